"""Sums between rows and slots, where each row covers the slots in (`low`, `high`].

Running sums take linear time, and lose digits where a slot holds far less than has passed through them. Sums over a
binary tree of the slots subtract nothing, and take a further factor of its depth.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.numerics.arrays import array_module
from jaxgrad.numerics.precision import Array


def scattered(places: Array, sizes: Array, count: int, columns: Array | None = None) -> Array:
    """For each of some places, the sum of its rows' sizes; or of those times the rows of a matrix."""
    if array_module(places, sizes, columns) is not np:
        return jax.ops.segment_sum(sizes if columns is None else columns * sizes[:, None], places, count)
    if columns is None:
        return np.bincount(places, sizes, count)
    from scipy.sparse import csc_array

    return csc_array((np.ascontiguousarray(sizes), places, np.arange(len(places) + 1)), (count, len(places))) @ columns


def largest(places: Array, values: Array, count: int) -> Array:
    """For each of some places, the largest of its rows' values."""
    if array_module(places, values) is not np:
        return jax.ops.segment_max(values, places, count)
    result = np.full(count, -np.inf)
    np.maximum.at(result, places, values)
    return result


def running(values: Array, spare: Array, *, backward: bool = False) -> Array:
    """Running sums within stretches, each of which begins with a `spare` slot that is not read and has no sum.

    A NumPy array is overwritten.
    """
    if array_module(values, spare) is not np:
        return _running_in_jax(values, spare, backward)
    starts = np.flatnonzero(spare)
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
    values[starts] = 0
    return values


def _running_in_jax(values: Array, spare: Array, backward: bool) -> Array:
    """By doubling: each round adds the sum that lies twice as far back. As a loop it compiles in a moment."""
    length = len(values)
    flip = functools.partial(jnp.flip, axis=0) if backward else jnp.asarray
    stops = flip(jnp.asarray(spare)).reshape(-1, *[1] * (values.ndim - 1))
    places = jnp.arange(length).reshape(stops.shape)

    def doubled(turn: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        sums, complete = state
        distance = 1 << turn
        complete = complete | (places < distance)
        sums = sums + jnp.where(complete, 0.0, jnp.roll(sums, distance, axis=0))
        return sums, complete | jnp.roll(complete, distance, axis=0)

    first = jnp.where(stops, 0.0, flip(jnp.asarray(values))), stops
    return flip(jax.lax.fori_loop(0, (length - 1).bit_length(), doubled, first)[0])


def _branches(low: Array, high: Array, count: int) -> list[tuple[int, list[tuple[Array, Array]]]]:
    """For each level of the tree: its width, and at each end of the rows' ranges a node and whether it is theirs."""
    found, first, last = [], low + 1, high + 1
    for level in range(count.bit_length()):
        live = first < last
        ends = [(first, live & (first % 2 == 1)), (last - (last > 0), live & (last % 2 == 1))]
        found.append(((count >> level) + 2, ends))
        first, last = (first + 1) // 2, last // 2
    return found


def covering(low: Array, high: Array, sizes: Array, count: int, columns: Array | None = None) -> Array:
    """By the tree: for each slot, the sum over the rows that cover it."""
    xp = array_module(low, high, sizes, columns)
    total = None
    for width, ends in reversed(_branches(low, high, count)):
        own: Array = sum(scattered(node, xp.where(taken, sizes, 0.0), width, columns) for node, taken in ends)
        total = own if total is None else own + xp.repeat(total, 2, axis=0)[:width]
    assert total is not None
    return total[:count]


def covered(low: Array, high: Array, values: Array) -> Array:
    """By the tree: for each row, the sum over the slots that it covers."""
    xp = array_module(low, high, values)
    total: Array = 0.0
    for width, ends in _branches(low, high, len(values)):
        padding = xp.zeros((width + width % 2 - len(values), *values.shape[1:]), values.dtype)
        values = xp.concatenate([values, padding])
        for node, taken in ends:
            # The last node is padding, which stands for none.
            total = total + values[xp.where(taken, node, len(values) - 1)]
        values = values[::2] + values[1::2]
    return total
