"""Sums between rows and slots, where each row covers the slots in (`low`, `high`].

Running sums take linear time, and lose digits where a slot holds far less than has passed through them. Sums over a
binary tree of the slots subtract nothing, and take a further factor of its depth.
"""

import jax
import numpy as np

from jaxgrad.numerics.precision import Array, namespace


def scattered(places: Array, sizes: Array, count: int, columns: np.ndarray | None = None) -> Array:
    """For each of some places, the sum of its rows' sizes; or of those times the rows of a matrix."""
    if namespace(places, sizes) is not np:
        return jax.ops.segment_sum(sizes, places, count)
    if columns is None:
        return np.bincount(places, sizes, count)
    from scipy.sparse import csc_array

    return csc_array((np.ascontiguousarray(sizes), places, np.arange(len(places) + 1)), (count, len(places))) @ columns


def running(values: np.ndarray, starts: np.ndarray, *, backward: bool = False) -> np.ndarray:
    """Running sums within the stretches that begin at `starts`, each with a spare slot. It overwrites the values."""
    values[starts] = 0
    if len(starts) > 1:
        # Brought back to about 0 between stretches, so that one's size costs the next no digits.
        totals = np.add.reduceat(values, starts)
        values[starts[1:]] = -(totals[1:] if backward else totals[:-1])
    # Each addition waits for the last. As complex numbers, two columns share that wait.
    paired = values.ndim == 2 and values.shape[1] % 2 == 0 and values.flags.c_contiguous and values.dtype == float
    ordered = (values.view(complex) if paired else values)[:: -1 if backward else 1]
    np.cumsum(ordered, axis=0, out=ordered)
    if len(starts) > 1:
        left = np.concatenate([values[starts[1:]], np.zeros_like(values[:1])]) if backward else values[starts]
        values -= np.repeat(left, np.diff(starts, append=len(values)), axis=0)
    return values


def _branches(low: Array, high: Array, count: int) -> list[tuple[int, list[tuple[Array, Array]]]]:
    """For each level of the tree: its width, and at each end of the rows' ranges a node and whether it is theirs."""
    found, first, last = [], low + 1, high + 1
    for level in range(count.bit_length()):
        live = first < last
        ends = [(first, live & (first % 2 == 1)), (last - (last > 0), live & (last % 2 == 1))]
        found.append(((count >> level) + 2, ends))
        first, last = (first + 1) // 2, last // 2
    return found


def covering(low: Array, high: Array, sizes: Array, count: int, columns: np.ndarray | None = None) -> Array:
    """By the tree: for each slot, the sum over the rows that cover it. This can be traced."""
    xp, total = namespace(low, high, sizes), None
    for width, ends in reversed(_branches(low, high, count)):
        own: Array = sum(scattered(node, xp.where(taken, sizes, 0.0), width, columns) for node, taken in ends)
        total = own if total is None else own + xp.repeat(total, 2, axis=0)[:width]
    assert total is not None
    return total[:count]


def covered(low: np.ndarray, high: np.ndarray, values: np.ndarray) -> np.ndarray:
    """By the tree: for each row, the sum over the slots that it covers."""
    total = np.zeros((len(low), *values.shape[1:]))
    for width, ends in _branches(low, high, len(values)):
        values = np.concatenate([values, np.zeros((width + width % 2 - len(values), *values.shape[1:]))])
        for node, taken in ends:
            total[taken] += values[node[taken]]
        values = values[::2] + values[1::2]
    return total
