"""What some times and ranges ask of the Legendre series on a mesh, whatever function those describe."""

from typing import NamedTuple

import numpy as np

from jaxgrad.numerics import panels
from jaxgrad.numerics.panels import ORDER

# From the polynomials up to one degree more, to the integral of each from -1, in a fraction of the panel.
INTEGRALS = np.polynomial.legendre.legint(np.eye(ORDER), lbnd=-1) / 2


def _polynomials(edges: np.ndarray, panel: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Each Legendre polynomial up to the degree `ORDER`, at these times in these panels."""
    low, high = edges[:-1], edges[1:]
    wide = panels.is_wide(low, high)
    origin, width = np.where(wide, np.log(low), low), np.where(wide, np.log(high / low), high - low)
    x = (np.where(wide[panel], np.log(times), times) - origin[panel]) * (2 / width)[panel] - 1
    found = np.empty((ORDER + 1, len(x)))
    found[0], found[1] = 1.0, x
    for k in range(1, ORDER):
        found[k + 1] = (2 * k + 1) / (k + 1) * x * found[k] - k / (k + 1) * found[k - 1]
    return found


def at_times(edges: np.ndarray, times: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """For each row of weights on some times in order, and each panel: the weighted sum of each polynomial."""
    ends = np.concatenate([[0], np.searchsorted(times, edges[1:-1], "right"), [len(times)]])
    values = _polynomials(edges, np.repeat(np.arange(len(edges) - 1), np.diff(ends)), times)
    found = np.zeros((len(weights), len(edges) - 1, ORDER + 1))
    for panel in np.flatnonzero(np.diff(ends)).tolist():
        own = slice(ends[panel], ends[panel + 1])
        found[:, panel] = weights[:, own] @ values[:, own].T
    return found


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
        found, ends = np.empty((series.shape[1], len(self.owners))), [*self.starts.tolist(), len(self.owners)]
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
    owners, panel, cell = owners[order], panel[order], cell[order]
    start, end = np.maximum(low[owners], edges[panel]), np.minimum(high[owners], edges[panel + 1])
    weights = INTEGRALS.T @ (_polynomials(edges, panel, end) - _polynomials(edges, panel, start))
    starts = np.flatnonzero(np.diff(cell, prepend=-1))
    return Pieces(owners, weights, cell[starts], starts, len(low))
