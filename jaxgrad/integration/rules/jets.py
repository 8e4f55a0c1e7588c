"""Jets: a value, its first derivatives in a few parameters, and its second derivatives by `pairs`, along one axis."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero

from jaxgrad.integration.rules.panels import product
from jaxgrad.numerics.precision import Array, Scalar


@functools.cache
def pairs(size: int) -> tuple[np.ndarray, np.ndarray]:
    i, j = np.tril_indices(size)
    return i, j


def length(size: int, order: int = 2) -> int:
    return math.comb(size + order, order)


def at_zero(function: Callable[[jax.Array], jax.Array], size: int) -> jax.Array:
    """The jets at 0 of a function from `size` numbers to a vector."""
    zero = jnp.zeros(size)
    directions = np.eye(size)
    i, j = pairs(size)
    if not size:
        return function(zero)[:, None]

    def along(first: jax.Array, second: jax.Array) -> tuple[Any, ...]:
        return jax.jvp(lambda change: jax.jvp(function, (change,), (first,)), (zero,), (second,))

    (values, slopes), (_, curvatures) = jax.vmap(along, out_axes=((None, 0), 0))(directions[i], directions[j])
    return jnp.concatenate([values[None], slopes[np.flatnonzero(i == j)], curvatures]).T


def composed(
    jet: np.ndarray, size: int, value: np.ndarray | float, slope: np.ndarray | float, curvature: np.ndarray | float
) -> np.ndarray:
    """The jets of a function of these ones, given that function's own values and derivatives."""
    i, j = pairs(size)
    result = np.asarray(slope)[..., None] * jet
    result[..., 0] = value
    if jet.shape[-1] > 1 + size:
        result[..., 1 + size :] += np.asarray(curvature)[..., None] * jet[..., 1 + i] * jet[..., 1 + j]
    return result


def log(jet: np.ndarray, size: int) -> np.ndarray:
    return composed(jet / jet[..., :1], size, np.log(jet[..., 0]), 1.0, -1.0)


def weights(change: Array, count: int) -> Array:
    """What the `count` numbers of a jet are multiplied by, to give its value after a small change.

    Any numbers after its second derivatives are padding.
    """
    i, j = pairs(len(change))
    parts = [jnp.ones(1, change.dtype), change]
    if count > 1 + len(change):
        # Products rather than indexing, whose derivative would be a slow scatter.
        first, second = (np.eye(len(change), dtype=change.dtype)[index] for index in (i, j))
        halves = np.where(i == j, 0.5, 1.0).astype(change.dtype)[:, None]
        parts.append(product(first * halves, change) * product(second, change))
    return jnp.concatenate([*parts, jnp.zeros(count - sum(map(len, parts)), change.dtype)])


@jax.custom_jvp
def weighed(jet: Array, weights: Array) -> Scalar:
    """`jet @ weights`, for a change that is zero. So a derivative that is not finite spoils no value."""
    return jet[0]


@functools.partial(weighed.defjvp, symbolic_zeros=True)
def _weighed_slope(point: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Scalar, Scalar]:
    both = zip(tangents, point[::-1], strict=True)
    first, *rest = (product(tangent, other) for tangent, other in both if not isinstance(tangent, SymbolicZero))
    return weighed(*point), sum(rest, first)
