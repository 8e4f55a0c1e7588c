"""Copulas as the textbooks write them, in many digits, and couples drawn without the package."""

import os

import mpmath as mp
import numpy as np
import pytest

import jaxgrad as jg

SLOW = pytest.mark.skipif(not os.environ.get("JAXGRAD_EXHAUSTIVE"), reason="slow to compile: set JAXGRAD_EXHAUSTIVE=1")


def copula(name, d, u, v):
    if u == 0 or v == 0 or name == "independent" or d == (name == "gumbel"):
        return u * v
    if name == "frank":
        return -mp.log1p(mp.expm1(-d * u) * mp.expm1(-d * v) / mp.expm1(-d)) / d
    if name == "clayton":
        return (u**-d + v**-d - 1) ** (-1 / d)
    return mp.exp(-(((-mp.log(u)) ** d + (-mp.log(v)) ** d) ** (1 / d)))


def log_mass(name, d, first, second):
    """Of a rectangle of cumulative hazards, over its gaps. A gap of 0 is taken as one far below any float's digits."""
    corners, size = [], 1
    for level, gap in (first, second):
        gap = mp.mpf(gap) or mp.mpf("1e-50")
        corners.append((mp.exp(-mp.mpf(level)), mp.exp(-level - gap)))
        size *= 1 if gap == mp.inf else gap
    mass = sum((-1) ** (i + j) * copula(name, mp.mpf(d), corners[0][i], corners[1][j]) for i in (0, 1) for j in (0, 1))
    return mp.log(mass / size)


def clayton(d, u, v):
    """`C`, its slope in each argument, and its density."""
    base = u**-d + v**-d - 1
    slopes = [w ** (-d - 1) * base ** (-1 / d - 1) for w in (u, v)]
    return base ** (-1 / d), *slopes, (1 + d) * (u * v) ** (-d - 1) * base ** (-1 / d - 2)


def gompertz(t, mode, scale):
    """The survival from 0, and the hazard."""
    return np.exp(np.exp(-mode / scale) * (1 - np.exp(t / scale))), np.exp((t - mode) / scale) / scale


def table(n=500, seed=0, dependence=1.5):
    """Gompertz lives that share a gamma factor, which makes Clayton's copula; seen for 25 years if both enter."""
    generator = np.random.default_rng(seed)
    x, entry = generator.normal(size=(2, 4 * n)), generator.uniform(55, 75, (2, 4 * n))
    levels = generator.exponential(size=(2, 4 * n))
    if dependence:
        levels = np.log1p(levels / generator.gamma(1 / dependence, size=4 * n)) / dependence
    modes, effects = np.array([[82.0], [87.0]]), np.array([[0.3], [-0.2]])
    age = 10 * np.log1p(levels * np.exp(modes / 10 - effects * x))
    kept = np.flatnonzero((age > entry).all(axis=0))[:n]
    columns = {"entry": entry, "exit": np.minimum(age, entry + 25), "event": age <= entry + 25, "x": x}
    return [{name: values[i, kept] for name, values in columns.items()} | {"town": np.arange(n) % 2} for i in (0, 1)]


def exact(tables, **options):
    return jg.couples(*(jg.lifetimes(each, entry="entry", exit="exit", event="event", **options) for each in tables))


def clayton_rows(tables, modes, scales, effects, d):
    """Each couple's log-likelihood under Gompertz laws with an effect of x."""
    at_entry, at_exit, densities = [], [], []
    for own, mode, scale, effect in zip(tables, modes, scales, effects, strict=True):
        ratio, (survival, hazard) = np.exp(effect * own["x"]), gompertz(own["exit"], mode, scale)
        at_entry.append(gompertz(own["entry"], mode, scale)[0] ** ratio)
        at_exit.append(survival**ratio)
        densities.append(np.where(own["event"], hazard * ratio * survival**ratio, 1.0))
    seen = np.choose(tables[0]["event"] + 2 * tables[1]["event"], clayton(d, *at_exit))
    return np.log(seen * densities[0] * densities[1] / clayton(d, *at_entry)[0])
