"""One cause's partial likelihood at given linear predictors, and all that follows from it.

A slot has the total risk `S`, and `d` events of total risk `E` and mean weight `w`. By Breslow it takes away
`w d log S`. By Efron it takes away `w` times the sum of `log(S - l E / d)` for `l` below `d`. With `e = E / d` those
denominators are `e (k + i)` for `i` below `d`, where `k = (S - E) / e + 1`. So every sum over them has a closed form,
however large the counts.
"""

import functools
from typing import NamedTuple

import numpy as np

from jaxgrad.kinds.partial.risk_sets import RiskSets
from jaxgrad.numerics.factors import gamma_log_mean, stirling
from jaxgrad.numerics.precision import Array, namespace
from jaxgrad.numerics.ranges import scattered

# Rows that fit the processor's cache.
_BLOCK = 4096


def efron_logs(total: Array, own: Array, count: Array) -> Array:
    """The mean of the logs of a slot's denominators."""
    xp, each = namespace(total, own, count), own / count
    rest = xp.where(total > own, total - own, 0.0) + each
    return xp.log(rest) + gamma_log_mean(each / rest, count, 0.0) / count


class Means(NamedTuple):
    """Of the covariates in each slot.

    Attributes:
        plain: The mean over the risk set, and over Efron's denominators.
        hazard: In the tied slots, the same with each denominator counted by its part of the hazard, and not divided
            by their sum. Elsewhere that is `plain` times the slot's step.
        spared: There, the part of that which the slot's own events are not exposed to.
        gaps: There, how the mean changes from one denominator to the next.
    """

    plain: np.ndarray
    hazard: np.ndarray
    spared: np.ndarray
    gaps: np.ndarray


class Tallies:
    """What the slots hold, whatever the predictors.

    Args:
        sets: The risk sets.
        times: Each row's count times its weight.
        counts: For Efron, each row's count; else None.

    Attributes:
        events: What each row counts for as an event.
        weights: The same for each slot.
        tied: The slots whose denominators differ, with `counts` events each.
        tied_rows: Their events, and in `tied_places` the place of each one's slot among them.
    """

    def __init__(self, sets: RiskSets, times: np.ndarray, counts: np.ndarray | None) -> None:
        self.sets, self.times, self.weights, self.events = sets, times, sets.of_events(times), np.zeros(len(times))
        self.events[sets.rows] = times[sets.rows]
        counts = np.ones(0) if counts is None else sets.of_events(counts)
        self.tied = np.flatnonzero((counts != 1) & (counts > 0))
        self.counts, self.tied_rows = counts[self.tied], sets.rows[np.isin(sets.slots, self.tied, kind="table")]
        self.tied_places = np.searchsorted(self.tied, sets.high[self.tied_rows])

    def of_tied(self, sizes: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """As the sets' `at_risk`, over each tied slot's own events."""
        rows = self.tied_rows
        return scattered(self.tied_places, sizes[rows], len(self.tied), None if columns is None else columns[rows])


class Terms:
    """Multipliers of the slots, where a method takes them, make a covariate change with time.

    Args:
        tallies: Those of the risk sets.
        predictors: Each row's linear predictor.
        design: Its derivatives, a row for each.

    Attributes:
        shifts: What is taken from the predictors in each stratum, so that none overflows.
        hazard: Each slot's step of the baseline, for a predictor equal to the shift.
    """

    def __init__(self, tallies: Tallies, predictors: np.ndarray, design: np.ndarray) -> None:
        sets, times = tallies.sets, tallies.times
        self.tallies, self.sets, self.design, self.times = tallies, sets, design, times
        self.shifts = np.full(len(sets.starts), predictors.max())
        if len(sets.starts) > 1 and self.shifts[0] - predictors.min() > 20:
            self.shifts[:] = predictors.min()
            np.maximum.at(self.shifts, sets.strata, predictors)
        self.predictors = predictors - self.shifts[sets.strata]
        self.risks = np.exp(self.predictors)
        self.sizes, self.weights = self.risks * times, tallies.weights
        self.total = sets.checked_at_risk(self.sizes)
        self.total[sets.starts] = 1.0
        self.hazard, self.logs = self.weights / self.total, np.log(self.total)
        tied, d = self.tied, self.counts = tallies.tied, tallies.counts
        self.own = tallies.of_tied(self.sizes)
        self.k = k = np.maximum(self.total[tied] - self.own, 0.0) * d / self.own + 1
        # The sums of 1 / (k + i) and of its square.
        self.first = np.log1p(d / k) + d / (2 * k * (k + d)) + stirling(k + d, 1) - stirling(k, 1)
        self.second = d / (k * (k + d)) * (1 + (2 * k + d) / (2 * k * (k + d))) + stirling(k, 2) - stirling(k + d, 2)
        self.logs[tied] = efron_logs(self.total[tied], self.own, d)
        self.hazard[tied] = self.weights[tied] * self.first / self.own
        self.spared = self.weights[tied] / self.own * (self.first * (d + k - 1) / d - 1)

    def value(self) -> float:
        """The sum of the terms."""
        return float(self.tallies.events @ self.predictors - self.weights @ self.logs)

    def values(self) -> np.ndarray:
        """Each row's term, before its multiplier."""
        found = np.zeros(len(self.risks))
        found[self.sets.rows] = self.predictors[self.sets.rows] - self.logs[self.sets.slots]
        return found

    def expected(self, multipliers: np.ndarray | None = None) -> np.ndarray:
        """The cumulative hazard of one life in each row."""
        found = self.sets.while_at_risk(self.hazard if multipliers is None else self.hazard * multipliers)
        spared = self.spared if multipliers is None else self.spared * multipliers[self.tied]
        found[self.tallies.tied_rows] -= spared[self.tallies.tied_places]
        return np.multiply(found, self.risks, out=found)

    @functools.cached_property
    def martingales(self) -> np.ndarray:
        """Each row's events less those expected, times its multiplier: the slope in its predictor."""
        return self.tallies.events - self.expected() * self.times

    @functools.cached_property
    def means(self) -> Means:
        sums, tied, d = self.sets.at_risk(self.sizes, self.design), self.tied, self.counts[:, None]
        own = self.tallies.of_tied(self.sizes, self.design) / self.own[:, None]
        gaps = (sums[tied] - self.total[tied, None] * own) * d / self.own[:, None]
        first, second, k, unit = (x[:, None] for x in (self.first, self.second, self.k, self.weights[tied] / self.own))
        plain = np.divide(sums, self.total[:, None], out=sums)
        plain[tied] = own + gaps * first / d
        hazard = unit * (own * first + gaps * second)
        exposed = unit * (own * (d - (k - 1) * first) + gaps * (first - (k - 1) * second)) / d
        return Means(plain, hazard, hazard - exposed, gaps)

    def step_slopes(self, multipliers: np.ndarray) -> np.ndarray:
        """How fast each slot's step falls with each coefficient, times its multiplier."""
        found = self.means.plain * (self.hazard * multipliers)[:, None]
        found[self.tied] = self.means.hazard * multipliers[self.tied, None]
        return found

    def information(self, multipliers: np.ndarray | None = None) -> np.ndarray:
        means, weights = self.means, self.weights if multipliers is None else self.weights * multipliers
        spread = weights[self.tied] / self.counts * (self.second - self.first**2 / self.counts)
        whole = _squared(self.design, self.times * self.expected(multipliers))
        return whole - _squared(means.plain, weights) - _squared(means.gaps, spread)

    def schoenfeld(self) -> np.ndarray:
        """For each event, its covariates less their mean among those at risk."""
        return self.design[self.sets.rows] - self.means.plain[self.sets.slots]

    def scores(self, multipliers: np.ndarray | None = None) -> np.ndarray:
        """Each row's part of the gradient, before its multiplier. Unlike its term's own, it has a mean of 0."""
        sets, means, scale = self.sets, self.means, np.ones(self.sets.count) if multipliers is None else multipliers
        found = sets.while_at_risk(self.step_slopes(scale))
        found[self.tallies.tied_rows] -= (means.spared * scale[self.tied, None])[self.tallies.tied_places]
        events = np.zeros(len(found))
        events[sets.rows] = scale[sets.slots]
        excess = events - self.expected(scale)
        for start in range(0, len(found), _BLOCK):
            own = slice(start, start + _BLOCK)
            found[own] *= self.risks[own, None]
            found[own] += self.design[own] * excess[own, None] - means.plain.take(sets.high[own], 0) * events[own, None]
        return found

    def variance(self, squares: np.ndarray) -> np.ndarray:
        """Of each step if the predictors were known, given each row's count times its squared weight."""
        found = self.sets.of_events(squares) / self.total**2
        found[self.tied] *= (self.total[self.tied] / self.own) ** 2 * self.counts * self.second
        return found


def _squared(matrix: np.ndarray, weights: np.ndarray) -> np.ndarray:
    starts = range(0, len(matrix), _BLOCK)
    parts = ((matrix[i : i + _BLOCK].T * weights[i : i + _BLOCK]) @ matrix[i : i + _BLOCK] for i in starts)
    return sum(parts, np.zeros((matrix.shape[1],) * 2))
