"""One cause's partial likelihood at given linear predictors, and all that follows from it.

It is written once, for NumPy on the host, for a device, and for a caller's transformation.

A slot has the total risk `S`, and `d` events of total risk `E` and mean weight `w`. By Breslow it takes away
`w d log S`. By Efron it takes away `w` times the sum of `log(S - l E / d)` for `l` below `d`. With `e = E / d` those
denominators are `e (k + i)` for `i` below `d`, where `k = (S - E) / e + 1`. So every sum over them has a closed form,
however large the counts.

A method's `shape` is a multiplier for each slot, which makes a covariate change with time. Its `directions` are a
matrix with a row for each coefficient, and take those combinations of the design's columns; None takes the dense ones.
"""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgrad.kinds.partial.design import Design
from jaxgrad.kinds.partial.risk_sets import RiskSets
from jaxgrad.numerics import ranges
from jaxgrad.numerics.arrays import (
    ByRow,
    BySlot,
    RowCodes,
    RowTable,
    SlotTable,
    array_module,
    set_at,
    subtract_at,
    times_rows,
    weighted_products,
)
from jaxgrad.numerics.factors import gamma_log_mean, stirling
from jaxgrad.numerics.precision import largest_exponent


class Tallies(NamedTuple):
    """What the rows and the slots hold, whatever the predictors.

    Attributes:
        multipliers: Each row's count times its weight.
        counted: The same, with 0 for a row that is in no risk set.
        events: The same, with 0 for a row that has no event.
        weights: The sum of the multipliers of each slot's events.
        tied: The slots whose denominators may differ.
        tied_counts: How many events each has.
        tied_rows: Their events.
        tied_places: The place of each one's slot among `tied`.
    """

    multipliers: ByRow
    counted: ByRow
    events: ByRow
    weights: BySlot
    tied: Any
    tied_counts: Any
    tied_rows: RowCodes
    tied_places: RowCodes

    def of_tied(self, sizes: ByRow, columns: RowTable | None = None) -> Any:
        """As the sets' `at_risk`, over each tied slot's own events."""
        their_columns = None if columns is None else columns[self.tied_rows]
        return ranges.scattered(self.tied_places, sizes[self.tied_rows], len(self.tied), their_columns)


def tallies(sets: RiskSets, multipliers: ByRow, counts: ByRow | None) -> Tallies:
    """With each row's count for Efron's rule, and None for Breslow's."""
    xp = array_module(sets.high, multipliers, counts)
    common = multipliers, multipliers * sets.ever_at_risk(), multipliers * sets.is_event, sets.of_events(multipliers)
    if counts is None:
        none = np.zeros(0, int)
        return Tallies(*common, none, np.ones(0), none, none)
    events = sets.of_events(counts)
    if xp is not np:
        # Any slot may be tied. The first, which is spare, takes the rows that have no event.
        places = xp.where(sets.is_event, sets.high, 0)
        return Tallies(*common, xp.arange(sets.size), xp.where(events > 0, events, 1.0), xp.arange(len(places)), places)
    is_tied = (events != 1) & (events > 0)
    rows = np.flatnonzero(sets.is_event & is_tied[sets.high])
    tied = np.flatnonzero(is_tied)
    return Tallies(*common, tied, events[tied], rows, np.searchsorted(tied, sets.high[rows]))


def mean_log_denominator(totals: BySlot, of_events: BySlot, d: BySlot) -> BySlot:
    """By Efron's rule, from `S`, `E` and `d`."""
    xp = array_module(totals)
    each = of_events / d
    others = totals - of_events
    least = xp.where(others > 0, others, 0.0) + each
    return xp.log(least) + xp.where(d == 1, 0.0, gamma_log_mean(each / least, d, 0.0) / d)


class Ties(NamedTuple):
    """For each tied slot: `E` and `k`, and the sums over `i` of `1 / (k + i)` and of its square."""

    risk: Any
    k: Any
    first: Any
    second: Any


class Means(NamedTuple):
    """Of some columns in each slot.

    Attributes:
        plain: The mean over the risk set, and over Efron's denominators.
        hazard: In the tied slots, the same with each denominator counted by its part of the hazard, and not divided
            by their sum. Elsewhere that is `plain` times the slot's step.
        spared: There, the part of that which the slot's own events are not exposed to.
        gaps: There, how the mean changes from one denominator to the next.
    """

    plain: SlotTable
    hazard: Any
    spared: Any
    gaps: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False)
class Terms:
    """On the host it keeps what it has worked out. A device works that out again in each call."""

    sets: RiskSets
    tallies: Tallies
    predictors: ByRow
    design: Design

    @property
    def xp(self) -> Any:
        return array_module(self.predictors)

    # The likelihood.

    @functools.cached_property
    def shifts(self) -> Any:
        """What is taken from the predictors in each stratum, so that none overflows."""
        sets = self.sets
        xp = self.xp
        counted = self.tallies.counted > 0
        if sets.strata is None:
            top = xp.max(self.predictors, where=counted, initial=-np.inf)[None]
        else:
            top = ranges.largest(sets.strata, xp.where(counted, self.predictors, -np.inf), sets.stratum_count)
        top = xp.where(top > -np.inf, top, xp.where(top.max() > -np.inf, top.max(), 0.0))
        return top if xp is np else jax.lax.stop_gradient(top)

    @functools.cached_property
    def shifted(self) -> ByRow:
        return self.predictors - (self.shifts if self.sets.strata is None else self.shifts[self.sets.strata])

    @functools.cached_property
    def risks(self) -> ByRow:
        # Only a row that is not counted can reach the limit.
        return self.xp.exp(self.xp.minimum(self.shifted, largest_exponent(self.shifted.dtype)))

    @functools.cached_property
    def sizes(self) -> ByRow:
        return self.risks * self.tallies.counted

    @functools.cached_property
    def totals(self) -> BySlot:
        """`S`, with 1 in a slot that has no event."""
        return self.xp.where(self.tallies.weights > 0, self.sets.at_risk(self.sizes), 1.0)

    @functools.cached_property
    def _tied_risk(self) -> Any:
        """`E`; where there is one event or none, a stand-in under which all the denominators are `S`."""
        tallies = self.tallies
        return self.xp.where(tallies.tied_counts == 1, self.totals[tallies.tied], tallies.of_tied(self.sizes))

    @functools.cached_property
    def logs(self) -> BySlot:
        """The mean of the logs of each slot's denominators."""
        tied = self.tallies.tied
        in_ties = mean_log_denominator(self.totals[tied], self._tied_risk, self.tallies.tied_counts)
        return set_at(self.xp.log(self.totals), tied, in_ties)

    def values(self) -> ByRow:
        """Each row's term, before its multiplier."""
        return self.xp.where(self.sets.is_event, self.shifted - self.logs[self.sets.high], 0.0)

    def total(self) -> Any:
        """The sum of `values` times the multipliers, taken by slot."""
        return self.tallies.events @ self.shifted - self.tallies.weights @ self.logs

    def loses_digits(self) -> Any:
        return self.sets.loses_digits(self.sizes, self.totals)

    # The baseline, and the derivatives in the predictors.

    @functools.cached_property
    def ties(self) -> Ties:
        xp = self.xp
        d = self.tallies.tied_counts
        k = xp.maximum(self.totals[self.tallies.tied] - self._tied_risk, 0.0) * d / self._tied_risk + 1
        first = xp.log1p(d / k) + d / (2 * k * (k + d)) + stirling(k + d, 1) - stirling(k, 1)
        second = d / (k * (k + d)) * (1 + (2 * k + d) / (2 * k * (k + d))) + stirling(k, 2) - stirling(k + d, 2)
        return Ties(self._tied_risk, k, first, second)

    @property
    def _tied_unit(self) -> Any:
        return self.tallies.weights[self.tallies.tied] / self.ties.risk

    @functools.cached_property
    def hazard(self) -> BySlot:
        """Each slot's step of the baseline, for a predictor equal to the shift."""
        return set_at(self.tallies.weights / self.totals, self.tallies.tied, self._tied_unit * self.ties.first)

    def _while_at_risk(self, steps: Any, spared: Any) -> Any:
        """For each row, the sum of some steps, less the part of its own slot's that a tied event is spared."""
        tallies = self.tallies
        return subtract_at(self.sets.while_at_risk(steps), tallies.tied_rows, spared[tallies.tied_places])

    def expected(self, shape: BySlot | None = None) -> ByRow:
        """The cumulative hazard of one life in each row."""
        if shape is None:
            return self._expected
        d = self.tallies.tied_counts
        spared = self._tied_unit * (self.ties.first * (d + self.ties.k - 1) / d - 1)
        expected = self._while_at_risk(self.hazard * shape, spared * shape[self.tallies.tied])
        expected *= self.risks
        return expected

    @functools.cached_property
    def _expected(self) -> ByRow:
        return self.expected(self._constant)

    @property
    def _constant(self) -> BySlot:
        return self.xp.broadcast_to(self.xp.ones((), self.totals.dtype), self.sets.size)

    def slopes(self) -> ByRow:
        """The log-likelihood's slope in each row's predictor: its events less those expected, times its multiplier."""
        return self.tallies.events - self.expected() * self.tallies.multipliers

    def variance(self, squares: ByRow) -> BySlot:
        """Of each step if the predictors were known, given each row's count times its squared weight."""
        tied = self.tallies.tied
        sums = self.sets.of_events(squares)
        in_ties = sums[tied] * self.tallies.tied_counts * self.ties.second / self.ties.risk**2
        return set_at(sums / self.totals**2, tied, in_ties)

    # The derivatives in the coefficients.

    def _means_of(self, columns: RowTable) -> Means:
        tied = self.tallies.tied
        d = self.tallies.tied_counts[:, None]
        risk, k, first, second = (part[:, None] for part in self.ties)
        sums = self.sets.at_risk(self.sizes, columns)
        of_events = self.xp.where(d == 1, sums[tied], self.tallies.of_tied(self.sizes, columns)) / risk
        gaps = (sums[tied] - self.totals[tied, None] * of_events) * d / risk
        sums /= self.totals[:, None]
        plain = set_at(sums, tied, of_events + gaps * first / d)
        unit = self._tied_unit[:, None]
        hazard = unit * (of_events * first + gaps * second)
        exposed = unit * (of_events * (d - (k - 1) * first) + gaps * (first - (k - 1) * second)) / d
        return Means(plain, hazard, hazard - exposed, gaps)

    @functools.cached_property
    def _dense_means(self) -> Means:
        return self._means_of(self.design.dense)

    def _columns(self, directions: Any) -> tuple[RowTable, Means]:
        if directions is None:
            return self.design.dense, self._dense_means
        columns = self.design.times(directions)
        return columns, self._means_of(columns)

    def _step_slopes(self, means: Means, shape: BySlot) -> SlotTable:
        tied = self.tallies.tied
        return set_at(times_rows(means.plain, self.hazard * shape), tied, times_rows(means.hazard, shape[tied]))

    def step_slopes(self, directions: Any, shape: BySlot) -> SlotTable:
        """How fast each slot's step falls in each direction, times the shape."""
        return self._step_slopes(self._columns(directions)[1], shape)

    def _expected_slopes(self, columns: RowTable, means: Means, shape: BySlot | None) -> RowTable:
        """How fast each row's `expected` grows as the predictors move along each column."""
        scale = self._constant if shape is None else shape
        slopes = self._while_at_risk(
            self._step_slopes(means, scale), times_rows(means.spared, scale[self.tallies.tied])
        )
        slopes *= -self.risks[:, None]
        slopes += times_rows(columns, self.expected(shape))
        return slopes

    def information(self, directions: Any, shape: BySlot | None = None) -> Any:
        """Minus the Hessian, if the predictors are linear, times the directions."""
        tallies = self.tallies
        columns, means = self._columns(directions)
        if directions is not None:
            slopes = self._expected_slopes(columns, means, shape)
            slopes *= tallies.multipliers[:, None]
            return self.design.transposed_times(slopes)
        # With the means of all the columns at hand, nothing need go back to the rows.
        weights = tallies.weights if shape is None else tallies.weights * shape
        d = tallies.tied_counts
        spread = weights[tallies.tied] / d * (self.ties.second - self.ties.first**2 / d)
        squares = weighted_products(columns, tallies.multipliers * self.expected(shape))
        return squares - weighted_products(means.plain, weights) - weighted_products(means.gaps, spread)

    def _departures(self, columns: RowTable, means: Means, shape: BySlot | None) -> RowTable:
        departures = means.plain.take(self.sets.high, axis=0)
        departures -= columns
        departures *= (self.sets.is_event * (-1.0 if shape is None else -shape[self.sets.high]))[:, None]
        return departures

    def schoenfeld(self, directions: Any) -> RowTable:
        """For each event, its covariates less their mean among those at risk; 0 in the other rows."""
        return self._departures(*self._columns(directions), None)

    def scores(self, directions: Any, shape: BySlot | None = None) -> RowTable:
        """Each row's part of the gradient, before its multiplier. Unlike its term's own, it has a mean of 0."""
        columns, means = self._columns(directions)
        scores = self._departures(columns, means, shape)
        scores -= self._expected_slopes(columns, means, shape)
        return scores

    def transposed_scores(self, columns: RowTable) -> Any:
        """The transpose of all the `scores`, times a matrix that is 0 in the rows that count for nothing."""
        tallies = self.tallies
        tied = self.tallies.tied
        risk, _, first, _ = self.ties
        # Times the multipliers, the map of `_expected_slopes` is a Hessian, and so its own transpose.
        plain = times_rows(columns, 1 / self.xp.where(tallies.multipliers > 0, tallies.multipliers, 1.0))
        by_row = times_rows(self._expected_slopes(plain, self._means_of(plain), None), -tallies.multipliers)
        by_row += times_rows(columns, self.sets.is_event)
        # A slot's mean is one multiple of the sum over its risk set, less another of the sum over its tied events.
        by_slot = ranges.scattered(self.sets.high, self.sets.is_event * 1.0, self.sets.size, columns)
        of_set = set_at(1 / self.totals, tied, first / risk)
        of_tied = (self.totals[tied] * first / risk - 1) / risk
        by_row -= times_rows(
            self._while_at_risk(times_rows(by_slot, of_set), times_rows(by_slot[tied], of_tied)), self.sizes
        )
        return self.design.transposed_times(by_row)
