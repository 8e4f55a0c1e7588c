"""Turnbull's estimate: the hazards on the innermost intervals that make interval and truncated data most likely."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import scipy

from jaxgrad.crude.curves import from_time, warn_of_early_zero
from jaxgrad.crude.limits import divide, log_log_limits, tail_of
from jaxgrad.crude.spells import require_lives, running_total
from jaxgrad.errors import DataError, FitError
from jaxgrad.observations import Observations
from jaxgrad.observations.rows import column

_TOLERANCE = 1e-9
_MOST_STEPS = 20_000
# The information matrix is dense once inverted, so it is taken at no more points than this.
_MOST_NODES = 1500


class Runs(NamedTuple):
    """Runs of cells `first <= cell < stop`, each with a weight."""

    first: np.ndarray
    stop: np.ndarray
    mass: np.ndarray

    def merged(self, size: int) -> "Runs":
        used = (self.stop > self.first) & (self.mass > 0)
        keys, index = np.unique((self.first * (size + 1) + self.stop)[used], return_inverse=True)
        return Runs(keys // (size + 1), keys % (size + 1), np.bincount(index, self.mass[used], len(keys)))

    def across(self, cumulative: np.ndarray) -> np.ndarray:
        return cumulative[self.stop] - cumulative[self.first]

    def spread(self, values: np.ndarray | float, size: int) -> np.ndarray:
        return running_total(self.first, self.stop, self.mass * values, size)


def _cells(data: Observations) -> tuple[np.ndarray, np.ndarray, Runs, Runs, Runs]:
    """The ends of the cells that can hold mass, and the cells that each row survived, left in and was sampled in."""
    horizon, mass = column(data, "horizon"), data.count * column(data, "weight")
    times, ranks = np.unique(np.stack([data.entry, data.lower, data.upper, horizon]), return_inverse=True)
    # An exact time t is the interval (2 rank - 1, 2 rank], which holds no other time.
    entry, lower, upper, end = 2 * ranks.reshape(4, -1)
    lower = lower - (lower == upper)
    entry = entry - np.isin(entry, entry[lower < entry])
    event, truncated = np.isfinite(data.upper), np.isfinite(horizon)
    # Hazard gains by moving left past an upper end or an entry, and loses by moving left past the others.
    opening = np.concatenate([lower, end[truncated]])
    closing = np.concatenate([upper[event], entry[(entry < lower) | truncated]])
    points = np.unique(np.concatenate([2 * opening + 1, 2 * closing]))
    inner = np.flatnonzero((points[:-1] % 2 == 1) & (points[1:] % 2 == 0))
    left, right = points[inner] // 2, points[inner + 1] // 2

    def runs(start: np.ndarray, stop: np.ndarray, rows: np.ndarray | bool) -> Runs:
        return Runs(
            np.searchsorted(right, start, side="right"), np.searchsorted(right, stop, side="right"), mass * rows
        )

    possible = runs(lower, upper, event).spread(1.0, len(right)) > 0
    left, right = left[possible], right[possible]
    found = runs(entry, lower, True), runs(lower, upper, event), runs(entry, end, truncated)
    return times[(left + 1) // 2], times[right // 2], *found


def _odds(hazard: np.ndarray) -> np.ndarray:
    """The derivative of `log(1 - exp(-hazard))`."""
    return np.exp(-hazard) / -np.expm1(-hazard)


def _cumulate(hazard: np.ndarray) -> np.ndarray:
    return np.concatenate([[0.0], np.cumsum(hazard)])


def _maximize(survivors: np.ndarray, events: Runs, sampled: Runs, free: np.ndarray) -> np.ndarray:
    """The cumulative hazard across each cell, by EM steps alternating with steps of the iterative convex minorant.

    EM alone takes ever longer to empty a cell, and the minorant alone is slow where many times are exact.
    """
    size = len(survivors)
    leaving = events.spread(1.0, size)

    def log_likelihood(hazard: np.ndarray) -> float:
        gained, lost = (runs.across(_cumulate(hazard)) for runs in (events, sampled))
        if not (gained > 0).all():
            return -np.inf
        return events.mass @ np.log(-np.expm1(-gained)) - sampled.mass @ np.log(-np.expm1(-lost)) - survivors @ hazard

    def slopes(hazard: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        odds = _odds(events.across(_cumulate(hazard)))
        return (
            events.spread(odds, size),
            survivors + sampled.spread(_odds(sampled.across(_cumulate(hazard))), size),
            odds,
        )

    hazard = free * divide(events.spread(1 / (events.stop - events.first), size), survivors + leaving, 0.0)
    for _ in range(_MOST_STEPS):
        gain, loss, _ = slopes(hazard)
        hazard = hazard * divide(gain + leaving, loss + leaving, 0.0)
        gain, loss, odds = slopes(hazard)
        excess = free * divide(gain - loss, loss + leaving, 0.0)
        if np.where(hazard > 1e-12, np.abs(excess), excess).max() < _TOLERANCE:
            return np.where((hazard > 1e-12) | (excess > -_TOLERANCE), hazard, 0.0)
        bend = events.mass * odds * (1 + odds)
        weights = np.bincount(events.first, bend, size + 1) + np.bincount(events.stop, bend, size + 1)
        weights = np.add.reduceat(weights[1:], np.flatnonzero(free)) + 1e-9 * leaving.max()
        gradient = -np.diff((gain - loss)[free], append=0.0)
        target = scipy.optimize.isotonic_regression(np.cumsum(hazard[free]) + gradient / weights, weights=weights).x
        proposal, reached = np.zeros(size), log_likelihood(hazard)
        proposal[free] = np.diff(target.clip(0), prepend=0.0)
        for _ in range(8):
            if log_likelihood(proposal) >= reached - 1e-15 * abs(reached):
                hazard = proposal
                break
            proposal = (proposal + hazard) / 2
    raise FitError(
        "Turnbull's estimate reached no maximum. With truncation there is none where the lives' windows do not link "
        "all the times of event. Restrict the data to times that many windows share, or fit a model."
    )


def _invert(information: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The inverse, and which coordinates the data leave undetermined."""
    scale = np.sqrt(divide(1.0, np.abs(np.diag(information)), 1.0))
    scale = np.outer(scale, scale)
    factor, failed = scipy.linalg.lapack.dpotrf(information * scale)
    if not failed and np.diag(factor).min() > 1e-5:
        upper = scipy.linalg.lapack.dpotri(factor)[0]
        return (upper + np.triu(upper, 1).T) * scale, np.zeros(len(scale), bool)
    values, vectors = np.linalg.eigh(information * scale)
    flat = values < 1e-11
    return (vectors * divide(1.0, values * ~flat, 0.0)) @ vectors.T * scale, (vectors[:, flat] ** 2).sum(axis=1) > 1e-10


def _variance(hazard: np.ndarray, survived: Runs, events: Runs, sampled: Runs, square: np.ndarray | None) -> np.ndarray:
    """The variance of the cumulative hazard after each cell, with the empty cells held empty."""
    cumulative, node = _cumulate(hazard), _cumulate(hazard > 0).astype(int)
    levels = _cumulate(hazard[hazard > 0])
    if len(levels) == 1:
        return np.zeros(len(hazard))
    knots = levels[np.unique(np.linspace(0, len(levels) - 1, _MOST_NODES + 1).round().astype(int))]
    place = np.interp(levels, knots, np.arange(len(knots)))
    below, rows = np.minimum(place.astype(int), len(knots) - 2), np.arange(len(levels))
    shares = np.concatenate([below + 1 - place, place - below])
    basis = scipy.sparse.csr_array((shares, (np.tile(rows, 2), np.concatenate([below, below + 1]))))[:, 1:]

    def design(runs: Runs) -> scipy.sparse.csr_array:
        return basis[node[runs.stop]] - basis[node[runs.first]]

    information, score = 0.0, -design(survived)
    for sign, runs in ((1, events), (-1, sampled)):
        odds, matrix = _odds(np.where(runs.mass > 0, runs.across(cumulative), np.inf)), design(runs)
        information = information + sign * (
            matrix.T @ (scipy.sparse.diags_array(runs.mass * odds * (1 + odds)) @ matrix)
        )
        score = score + sign * (scipy.sparse.diags_array(odds) @ matrix)
    inverse, undetermined = _invert(scipy.sparse.csr_array(information).toarray())
    if square is not None:
        inverse = inverse @ (score.T @ (scipy.sparse.diags_array(square) @ score)).toarray() @ inverse
    variance = np.where(undetermined, np.nan, np.diag(inverse).clip(0))
    return np.interp(cumulative[1:], knots, np.concatenate([[0.0], variance]))


def turnbull(data: Observations, *, given: float | None = None, level: float = 0.95) -> pd.DataFrame:
    """The non-parametric maximum likelihood estimate of survival from all causes, for any rows of lives.

    It takes intervals, exact times, withdrawals, late entry and right truncation. If every life is right-truncated,
    it is the distribution given an event by the last time of event seen.

    The standard error comes from the observed information, with the intervals that hold mass taken as known. That is
    sound where lives share their times of inspection or many times are exact, and a rough guide elsewhere. Past
    1,500 intervals it is interpolated. The arguments are those of `kaplan_meier`.

    Returns:
        A row for each interval (`start`, `time`] that holds mass: its `probability`, and the `survival` at `time`
        with its `standard_error`, `lower` and `upper`. The data do not say how survival falls inside an interval.
    """
    tail, data = tail_of(level), from_time(data, given)
    require_lives(data, "turnbull")
    # A life sampled for an event in the very interval that it is known to lie in says nothing.
    silent = (data.lower == data.entry) & (data.upper == column(data, "horizon")) & np.isfinite(data.upper)
    telling = (data.count * column(data, "weight") > 0) & ~silent
    if not telling.any():
        raise DataError("Every event's interval is the whole of its window, so the data say nothing about survival.")
    data = data[telling]
    start, end, survived, events, sampled = _cells(data)
    size = len(end)
    survivors = survived.spread(1.0, size)
    # Where no one is known to get through a cell its hazard is infinite, and a run that holds it is certain.
    certain = (survivors == 0) & ((sampled.spread(1.0, size) == 0) | (np.arange(size) == size - 1))
    emptied = _cumulate(certain)
    leaving = events.spread(1.0, size)
    events, sampled = (runs._replace(mass=runs.mass * (runs.across(emptied) == 0)) for runs in (events, sampled))
    free = events.spread(1.0, size) > 0
    hazard = _maximize(survivors, events.merged(size), sampled.merged(size), free) if free.any() else np.zeros(size)

    survival = np.exp(-np.cumsum(hazard)) * (emptied[1:] == 0)
    square = None if data.weight is None else data.count * data.weight**2
    error = np.where(survival > 0, survival * np.sqrt(_variance(hazard, survived, events, sampled, square)), 0.0)
    lower, upper = log_log_limits(survival, error, tail)
    if certain.any():
        cell = int(np.argmax(certain))
        lives = leaving[cell] * (1.0 if square is None else survived.mass.sum() / square.sum())
        upper[cell:] = (upper[cell - 1] if cell else 1.0) * (1 - tail ** (1 / lives))
        if (data.entry >= end[cell]).any() and data.lower.max() > end[cell]:
            warn_of_early_zero(end[cell])
    probability = -np.diff(survival, prepend=1.0)
    columns = {
        "probability": probability,
        "survival": survival,
        "standard_error": error,
        "lower": lower,
        "upper": upper,
    }
    return pd.DataFrame({"start": start, "time": end, **columns})[probability > 0].reset_index(drop=True)
