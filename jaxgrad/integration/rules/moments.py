"""What some times and ranges ask of the Legendre series on a mesh, whatever function those describe."""

import itertools
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre

from jaxgrad.integration.rules import panels
from jaxgrad.integration.rules.panels import ORDER
from jaxgrad.numerics.compilation import in_parallel

# From the powers of a variable between -1 and 1 to each Legendre polynomial, and to its integral in a panel's fraction.
_POWERS = np.array(
    [np.pad(legendre.leg2poly(row[: k + 1]), (0, ORDER - k)) for k, row in enumerate(np.eye(ORDER + 1))]
).T
POLYNOMIALS, INTEGRALS = _POWERS[:, :ORDER], _POWERS @ legendre.legint(np.eye(ORDER), lbnd=-1) / 2
# The times that are worked on together, and of those the most whose powers fit the processor's cache.
_BATCH, _BLOCK = 2**16, 2**12


def _variable(edges: np.ndarray, panel: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Where some times lie in their panels, from -1 to 1."""
    low = edges[:-1]
    high = edges[1:]
    origin = low
    width = high - low
    if (wide := panels.is_wide(low, high)).any():
        with np.errstate(all="ignore"):
            origin = np.where(wide, np.log(low), low)
            width = np.where(wide, np.log(high / low), width)
            times = np.where(wide[panel], np.log(times), times)
    return (times - origin[panel]) * (2 / width)[panel] - 1


def powers(x: np.ndarray) -> np.ndarray:
    found = np.empty((ORDER + 1, len(x)))
    found[0], found[1] = 1.0, x
    for known in (1, 2, 4, 8):
        np.multiply(found[1 : known + 1], found[known], out=found[known + 1 : 2 * known + 1])
    return found


def at_times(edges: np.ndarray, times: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row of weights on some times, and each panel: the weighted sum of each of the `powers`."""

    def batch(start: int) -> np.ndarray:
        own = times[start : start + _BATCH]
        found = np.zeros((len(weights), len(edges) - 1, ORDER + 1))
        panel = np.searchsorted(edges[1:-1], own)
        order = np.argsort(panel.astype(np.uint16), kind="stable")
        x = _variable(edges, panel, own)[order]
        sizes = weights[:, start : start + _BATCH].take(order, axis=1)
        panel = panel[order]
        for first in range(0, len(x), _BLOCK):
            values = powers(x[first : first + _BLOCK])
            within = panel[first : first + _BLOCK]
            ends = [0, *(np.flatnonzero(within[1:] != within[:-1]) + 1).tolist(), len(within)]
            for a, b in itertools.pairwise(ends):
                found[:, within[a]] += sizes[:, first + a : first + b] @ values[:, a:b].T
        return found

    return sum(in_parallel(batch, range(0, len(times), _BATCH)), np.zeros((len(weights), len(edges) - 1, ORDER + 1)))


def up_to(sums: np.ndarray) -> np.ndarray:
    """From one row's `at_times`, the weight of each coefficient in the sum of the integrals up to those times."""
    found = sums @ INTEGRALS
    found[:-1, 0] += np.cumsum(sums[:0:-1, 0])[::-1]
    return found


class Pieces(NamedTuple):
    """Ranges of several kinds, cut at the edges. Each kind has series of its own, so a *cell* is a kind and a panel.

    Attributes:
        owners: The range of each piece. The pieces are in the order of their cells.
        weights: Of each coefficient, in each piece's integral.
        cells: Those that have pieces.
        starts: Where each one's begin.
        ranges: How many they are.
    """

    owners: np.ndarray
    weights: np.ndarray
    cells: np.ndarray
    starts: np.ndarray
    ranges: int

    def integrals(self, series: np.ndarray) -> np.ndarray:
        """From series by cell, function and coefficient: each function's integral over each range."""
        found = np.empty((series.shape[1], len(self.owners)))
        ends = [*self.starts.tolist(), len(self.owners)]
        for cell, start, end in zip(self.cells.tolist(), ends, ends[1:], strict=False):
            found[:, start:end] = series[cell] @ self.weights[:, start:end]
        return np.array([np.bincount(self.owners, each, self.ranges) for each in found])

    def summed(self, multipliers: np.ndarray, cells: int) -> np.ndarray:
        """The weight of each coefficient in each cell, in the sum of the integrals times these."""
        found = np.zeros((cells, ORDER))
        found[self.cells] = np.add.reduceat(self.weights * multipliers[self.owners], self.starts, axis=1).T
        return found


def pieces(edges: np.ndarray, low: np.ndarray, high: np.ndarray, kinds: np.ndarray, most: int) -> Pieces | None:
    """Those of some ranges within the edges; None if they would be more than `most`."""
    first = np.searchsorted(edges[1:-1], low, "right")
    counts = np.searchsorted(edges[1:-1], high) - first + 1
    if counts.sum() > most:
        return None
    owners = np.repeat(np.arange(len(low)), counts)
    panel = np.arange(len(owners)) + (first - np.cumsum(counts) + counts)[owners]
    cell = kinds[owners] * (len(edges) - 1) + panel
    order = np.argsort(cell, kind="stable")
    owners = owners[order]
    panel = panel[order]
    cell = cell[order]
    start = np.maximum(low[owners], edges[panel])
    end = np.minimum(high[owners], edges[panel + 1])
    weights = INTEGRALS.T @ (powers(_variable(edges, panel, end)) - powers(_variable(edges, panel, start)))
    starts = np.flatnonzero(np.diff(cell, prepend=-1))
    return Pieces(owners, weights, cell[starts], starts, len(low))
