"""Who is at risk at each event's time, and sums between those times and the rows."""

from collections.abc import Callable

import numpy as np

from jaxgrad.numerics import ranges
from jaxgrad.observations.rows import Observations
from jaxgrad.observations.ties import ranked


class RiskSets:
    """A *slot* for each time of an event in each stratum, in order, and a spare one before each stratum's.

    Args:
        data: The rows, each at risk after its entry, and up to and at its exit.
        events: Which are events that count.
        strata: Each row's, numbered from 0; or None.
        competing: For a subdistribution: which rows stay at risk after their exit, by the chance of being seen still.
        times: For that chance, what each row counts for.

    Attributes:
        count: The number of slots.
        starts: The spare slots.
        high: Each row's last slot, which for an event is its own.
        low: The slot before its first; None if no row enters late.
        event_times: Each slot's time.
        by_tree: Whether sums are taken in the slow way that loses no digits.
    """

    def __init__(
        self,
        data: Observations,
        events: np.ndarray,
        strata: np.ndarray | None,
        competing: np.ndarray | None,
        times: np.ndarray,
    ) -> None:
        size, late = len(data), data.entry.strides != (0,) and data.entry.max() > data.entry.min()
        ranks, distinct = ranked(np.concatenate([data.lower, data.entry]) if late else data.lower)
        self.strata, width = np.zeros(1, int) if strata is None else strata.astype(int), len(distinct) + 1
        exits = ranks[:size] + 1 + self.strata * width
        self.rows = np.flatnonzero(events)
        spare = np.arange(self.strata.max() + 1) * width
        if strata is None:
            held = np.bincount(exits[self.rows], minlength=width) > 0
            held[0] = True
            keys, table = np.flatnonzero(held), np.cumsum(held) - 1
            slot: Callable[[np.ndarray], np.ndarray] = table.__getitem__
        else:
            keys = np.union1d(exits[self.rows], spare)
            slot = lambda wanted: np.searchsorted(keys, wanted, "right") - 1  # noqa: E731
        self.count, self.starts, self.high, self.by_tree = len(keys), slot(spare), slot(exits), False
        self.slots, self.event_times = self.high[self.rows], np.append(np.nan, distinct)[keys % width]
        self.low = None
        if late:
            # Those who are there from time 0 are at risk of an event at 0.
            entries = np.where((data.entry == 0) & (distinct[0] == 0), 0, ranks[size:] + 1)
            # An exit may tie with its own entry by round-off, and its event is still in its own risk set.
            self.low = np.minimum(slot(entries + self.strata * width), self.high - events)
        self.competing = None if competing is None or not competing.any() else np.flatnonzero(competing)
        if self.competing is not None:
            seen, places = _still_seen(exits, exits // width, times, data.upper == np.inf)
            self.seen_at_exit = seen[places[self.competing]]
            sums = np.bincount(self.slots, seen[places[self.rows]], self.count)
            self.seen = sums / np.maximum(np.bincount(self.slots, minlength=self.count), 1)

    def at_risk(self, sizes: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """For each slot, the sum of the sizes of those at risk; or of their sizes times their rows of a matrix."""
        if self.low is not None and self.by_tree:
            return ranges.covering(self.low, self.high, sizes, self.count, columns)
        net = ranges.scattered(self.high, sizes, self.count, columns)
        if self.low is not None:
            net -= ranges.scattered(self.low, sizes, self.count, columns)
        found = ranges.running(net, self.starts, backward=True)
        if (rows := self.competing) is not None:
            own = None if columns is None else columns[rows]
            left = ranges.scattered(self.high[rows] + 1, sizes[rows] / self.seen_at_exit, self.count + 1, own)
            found += (ranges.running(left[:-1], self.starts).T * self.seen).T
        return found

    def checked_at_risk(self, sizes: np.ndarray) -> np.ndarray:
        """The same, which also settles how these sizes, and what follows from them, are to be summed."""
        self.by_tree = False
        found = self.at_risk(sizes)
        if self.low is not None:
            later = ranges.running(ranges.scattered(self.low, sizes, self.count), self.starts, backward=True)
            self.by_tree = bool((later[self.slots] > 1e3 * len(sizes) * found[self.slots]).any())
        return self.at_risk(sizes) if self.by_tree else found

    def while_at_risk(self, values: np.ndarray) -> np.ndarray:
        """For each row, the sum of the values of the slots in which it is at risk."""
        if self.low is not None and self.by_tree:
            return ranges.covered(self.low, self.high, values)
        sums = ranges.running(values.copy(), self.starts)
        found = sums.take(self.high, axis=0)
        if self.low is not None:
            found -= sums.take(self.low, axis=0)
        if (rows := self.competing) is not None:
            later = ranges.running((values.T * self.seen).T.copy(), self.starts, backward=True)
            later[self.starts] = 0
            found[rows] += (later[(self.high[rows] + 1) % self.count].T / self.seen_at_exit).T
        return found

    def of_events(self, sizes: np.ndarray, columns: np.ndarray | None = None) -> np.ndarray:
        """As `at_risk`, over each slot's own events."""
        return ranges.scattered(
            self.slots, sizes[self.rows], self.count, None if columns is None else columns[self.rows]
        )


def _still_seen(
    exits: np.ndarray, strata: np.ndarray, times: np.ndarray, withdrawn: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The product-limit chance of no withdrawal before each distinct exit, and each row's among those.

    A withdrawal that ties with an event comes after it.
    """
    _, firsts, places = np.unique(exits, return_index=True, return_inverse=True)
    own, leaving, lost = strata[firsts], np.bincount(places, times), np.bincount(places, times * withdrawn)
    heads, tails = np.searchsorted(own, own), np.searchsorted(own, own, "right") - 1
    gone = np.cumsum(leaving)
    staying = gone[tails] - gone
    logs = -np.log1p(np.divide(lost, staying, out=np.zeros(len(lost)), where=staying > 0))
    before = np.cumsum(logs) - logs
    return np.exp(before - before[heads]), places
