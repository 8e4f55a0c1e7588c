"""Who is at risk at each event's time, and the linear map between those times and the rows."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.numerics import ranges
from jaxgrad.numerics.arrays import (
    ByRow,
    BySlot,
    RowCodes,
    RowMask,
    RowTable,
    array_module,
    set_at,
    subtract_at,
    times_rows,
)
from jaxgrad.numerics.precision import Array
from jaxgrad.observations.rows import Observations
from jaxgrad.observations.ties import follows_closely, ranked


class Lingering(NamedTuple):
    """For a subdistribution: the rows that stay at risk after a competing event, by the chance of being seen still.

    Attributes:
        rows: Which they are.
        inverse_chance: For each, 1 over that chance at its exit; or 0 for one that only pads.
        chance: The chance in each slot.
    """

    rows: RowCodes
    inverse_chance: ByRow
    chance: BySlot


@functools.partial(
    jax.tree_util.register_dataclass,
    data_fields=["spare", "times", "high", "low", "is_event", "strata", "lingering"],
    meta_fields=["stratum_count", "by_tree"],
)
@dataclasses.dataclass(frozen=True, eq=False)
class RiskSets:
    """A *slot* for each time of an event in each stratum, in order, and a spare one before each stratum's.

    Attributes:
        spare: Which slots are those.
        times: Each slot's time.
        high: Each row's last slot, which for an event is its own.
        low: The slot before its first; None if no row enters late.
        is_event: Which rows are events that count.
        strata: Each row's, numbered below `stratum_count`; None if there is one.
        by_tree: Whether sums are taken in the slow way that loses no digits.
    """

    spare: Any
    times: BySlot
    high: RowCodes
    low: RowCodes | None
    is_event: RowMask
    strata: RowCodes | None
    stratum_count: int
    lingering: Lingering | None = None
    by_tree: bool = False

    @property
    def size(self) -> int:
        return len(self.spare)

    def ever_at_risk(self) -> RowMask:
        """Which rows may lie in some slot."""
        inside = ~self.spare[self.high] if self.low is None else self.high > self.low
        if self.lingering is None:
            return inside
        rows, inverse_chance, _ = self.lingering
        return set_at(inside, rows, inside[rows] | (inverse_chance > 0))

    def at_risk(self, sizes: ByRow, columns: RowTable | None = None) -> Any:
        """For each slot, the sum of the sizes of those at risk; or of their sizes times their rows of a matrix."""
        if self.low is not None and self.by_tree:
            sums = ranges.covering(self.low, self.high, sizes, self.size, columns)
        else:
            net = ranges.scattered(self.high, sizes, self.size, columns)
            if self.low is not None:
                net -= ranges.scattered(self.low, sizes, self.size, columns)
            sums = ranges.running(net, self.spare, backward=True)
        if self.lingering is not None:
            rows, inverse_chance, chance = self.lingering
            their_columns = None if columns is None else columns[rows]
            left = ranges.scattered(self.high[rows] + 1, sizes[rows] * inverse_chance, self.size + 1, their_columns)
            sums += times_rows(ranges.running(left[:-1], self.spare), chance)
        return sums

    def while_at_risk(self, values: Any) -> Any:
        """The transpose: for each row, the sum of the values of the slots in which it is at risk."""
        if self.low is not None and self.by_tree:
            sums = ranges.covered(self.low, self.high, values)
        else:
            so_far = ranges.running(values.copy(), self.spare)
            sums = so_far.take(self.high, axis=0)
            if self.low is not None:
                sums -= so_far.take(self.low, axis=0)
        if self.lingering is not None:
            rows, inverse_chance, chance = self.lingering
            later = ranges.running(times_rows(values, chance), self.spare, backward=True)
            sums = subtract_at(sums, rows, times_rows(later[(self.high[rows] + 1) % self.size], -inverse_chance))
        return sums

    def of_events(self, sizes: ByRow) -> BySlot:
        """As `at_risk`, over each slot's own events."""
        return ranges.scattered(self.high, array_module(sizes, self.high).where(self.is_event, sizes, 0.0), self.size)

    def loses_digits(self, sizes: ByRow, totals: BySlot) -> Any:
        """Whether far more has passed through the running sums of these sizes than some event's slot holds."""
        assert self.low is not None
        later = ranges.running(ranges.scattered(self.low, sizes, self.size), self.spare, backward=True)
        return (self.is_event & (later > 1e3 * len(sizes) * totals)[self.high]).any()


def risk_sets(data: Observations[Array], is_event: RowMask, strata: RowCodes | None) -> RiskSets:
    """Those of rows that are each at risk after its entry, and up to and at its exit."""
    traced = array_module(data.entry, data.lower, is_event, strata) is jnp
    return (_every_time if traced else _event_times)(data, is_event, strata)


def _event_times(data: Observations[Any], is_event: Any, strata: Any) -> RiskSets:
    """Concrete rows need slots only where there are events."""
    late = data.entry.strides != (0,) and data.entry.max() > data.entry.min()
    ranks, distinct = ranked(np.concatenate([data.lower, data.entry]) if late else data.lower)
    # A key orders the times stratum by stratum. Each stratum's first key is its spare slot's.
    width = len(distinct) + 1
    strata = None if strata is None else strata.astype(int)
    stratum_count = 1 if strata is None else int(strata.max()) + 1
    first_keys = 0 if strata is None else strata * width
    exit_keys = ranks[: len(data)] + 1 + first_keys
    slot_of: Callable[[np.ndarray], Any]
    if strata is None:
        has_slot = np.bincount(exit_keys[is_event], minlength=width) > 0
        has_slot[0] = True
        keys = np.flatnonzero(has_slot)
        slot_of = (np.cumsum(has_slot) - 1).take
    else:
        keys = np.union1d(exit_keys[is_event], np.arange(stratum_count) * width)
        slot_of = functools.partial(np.searchsorted, keys[1:], side="right")
    high: Any = slot_of(exit_keys)
    low = None
    if late:
        # Those who are there from time 0 are at risk of an event at 0.
        entry_keys = np.where((data.entry == 0) & (distinct[0] == 0), 0, ranks[len(data) :] + 1) + first_keys
        # An exit may tie with its own entry by round-off, and its event is still in its own risk set.
        low = np.minimum(slot_of(entry_keys), high - is_event)
    times = np.append(np.nan, distinct)[keys % width]
    return RiskSets(keys % width == 0, times, np.asarray(high), low, is_event, strata, stratum_count)


def _every_time(data: Observations[Array], is_event: Any, strata: Any) -> RiskSets:
    """Traced rows get a slot for every entry and exit, and there is room for each row to have a stratum."""
    rows = len(data)
    times = jax.lax.stop_gradient(jnp.concatenate([data.entry, data.lower]))
    labels = jnp.zeros(2 * rows, int) if strata is None else jnp.tile(strata, 2)
    order = jnp.lexsort([times, labels])
    opens_stratum = jnp.append(True, jnp.diff(labels[order]) != 0)
    opens_time = opens_stratum | jnp.append(True, ~follows_closely(times[order], times.max() - times.min()))
    slots = jnp.cumsum(opens_time) + jnp.cumsum(opens_stratum) - 1
    size = 2 * rows + (1 if strata is None else rows)
    spare = jnp.zeros(size, bool).at[slots - 1].max(opens_stratum)
    entries, high = jnp.split(jnp.zeros_like(order).at[order].set(slots), 2)
    low = jnp.minimum(entries - ((data.entry == 0) & (times.min() == 0)), high - is_event)
    numbered = None if strata is None else jnp.cumsum(spare)[high] - 1
    slot_times = jnp.zeros(size, times.dtype).at[slots].set(times[order])
    count = 1 if strata is None else rows
    return RiskSets(spare, slot_times, high, low, jnp.asarray(is_event), numbered, count, by_tree=True)
