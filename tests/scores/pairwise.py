"""The scores from their definitions, a pair at a time."""

import numpy as np


def table(n=120, seed=0):
    """Two causes, with many ties in time and in the covariates."""
    generator = np.random.default_rng(seed)
    x, z = generator.integers(-2, 3, n) / 2, generator.integers(0, 2, n).astype(float)
    times = generator.exponential(size=(3, n)) * [8 * np.exp(-0.8 * x + 0.4 * z), 20 * np.exp(0.5 * x), np.full(n, 15)]
    time, cause = np.ceil(times.min(axis=0)), np.array(["death", "lapse", "censored"])[times.argmin(axis=0)]
    return {
        "time": time,
        "cause": cause,
        "event": cause != "censored",
        "x": x,
        "z": z,
        "entry": np.floor(time * generator.random(n)) * (generator.random(n) < 0.5),
        "weight": generator.choice([0.5, 1.0, 2.5], n),
        "count": generator.integers(0, 4, n),
        "site": generator.choice(["a", "b", "c"], n),
    }


def uncensored(time, ended, weight, before):
    """The product-limit estimate of censoring just before some times, with events leaving first."""
    steps = np.unique(time[~ended])
    lost = np.array([weight[(time == s) & ~ended].sum() for s in steps])
    staying = np.array([weight[time > s].sum() for s in steps])
    return np.array([np.prod((staying / (staying + lost))[steps < t]) for t in before])


def pairs(time, event, weight=1.0, entry=-1.0):
    """The weight of each pair of an event (rows) and one that is at risk and outlasts it (columns)."""
    t, weight = time[:, None], np.broadcast_to(weight, len(time))
    return np.outer(event * weight, weight) * (entry < t) * ((time > t) | ((time == t) & ~event))


def concordance(risk, weights, unit=None):
    """The value and the standard error, which is the root sum of squares of the slopes in the units' log weights."""
    agrees = (np.sign(risk[:, None] - risk) + 1) / 2
    value = (weights * agrees).sum() / weights.sum()
    slopes = weights * (agrees - value) / weights.sum()
    slopes = slopes.sum(axis=0) + slopes.sum(axis=1)
    return value, np.linalg.norm(slopes if unit is None else np.bincount(unit, slopes))


def known(time, ended, weight, at):
    """Each life's weight in a score at one time."""
    seen = ended | (time >= at)
    return weight * seen / np.where(seen, uncensored(time, ended, weight, np.minimum(time, at)), 1.0)
