"""Sums between rows and slots, where each row covers the slots in (`low`, `high`].

Running sums take linear time, and lose digits where a slot holds far less than has passed through them. Sums over a
binary tree of the slots subtract nothing, and take a further factor of its depth.
"""

import functools
from collections.abc import Callable
from typing import Any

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
    if isinstance(values, jax.Array) or isinstance(spare, jax.Array):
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


def _branches(low: Array, high: Array, level: Array) -> list[tuple[Array, Array]]:
    """At one level of the tree, for each end of the rows' ranges: a node, and whether it is part of the range."""
    first = (low >> level) + 1
    last = (high + 1) >> level
    inside = first < last
    return [(first, inside & (first % 2 == 1)), (last - (last > 0), inside & (last % 2 == 1))]


def _over_levels(xp: Any, count: int, step: Callable[[Any, Any], Any], state: Any) -> Any:
    """`step(level, state)` from the leaves up. In JAX it is a loop, so that it is compiled once."""
    if xp is not np:
        return jax.lax.fori_loop(0, count.bit_length(), step, state)
    for level in range(count.bit_length()):
        state = step(level, state)
    return state


def covering(low: Array, high: Array, sizes: Array, count: int, columns: Array | None = None) -> Array:
    """By the tree: for each slot, the sum over the rows that cover it."""
    xp = array_module(low, high, sizes, columns)

    def step(level: Array, total: Array) -> Array:
        ends = _branches(low, high, level)
        left, right = (scattered(node, xp.where(taken, sizes, 0.0), count + 2, columns) for node, taken in ends)
        by_node = left + right
        return total + by_node[xp.arange(count) >> level]

    like = sizes if columns is None else sizes[:1, None] * columns[:1]
    return _over_levels(xp, count, step, xp.zeros((count, *like.shape[1:]), like.dtype))


def covered(low: Array, high: Array, values: Array) -> Array:
    """By the tree: for each row, the sum over the slots that it covers."""
    xp = array_module(low, high, values)
    count = len(values)

    def step(level: Array, state: tuple[Array, Array]) -> tuple[Array, Array]:
        total, by_node = state
        for node, taken in _branches(low, high, level):
            total = total + by_node[xp.where(taken, node, -1)]
        parents = by_node[::2] + by_node[1::2]
        return total, xp.concatenate([parents, xp.zeros_like(parents)])

    # Padded to an even length with nodes of 0, of which the last stands for none.
    leaves = xp.concatenate([values, xp.zeros((2 + count % 2, *values.shape[1:]), values.dtype)])
    return _over_levels(xp, count, step, (xp.zeros((len(low), *values.shape[1:]), values.dtype), leaves))[0]
