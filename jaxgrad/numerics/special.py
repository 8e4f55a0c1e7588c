"""Elementary and normal functions whose first and second derivatives stay finite and right."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxgrad.numerics.precision import Array

LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)


def polynomial(coefficients: Sequence[Any], x: Array) -> Array:
    """Horner's rule, lowest power first."""
    value = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        value = value * x + coefficient
    return value


def expm1_over_x(x: Array) -> Array:
    """`(exp(x) - 1) / x`. A series covers 0, where a constant would give wrong derivatives."""
    near = jnp.abs(x) < 0.05
    series = polynomial([1 / math.factorial(k + 1) for k in range(10)], jnp.where(near, x, 0.0))
    far = jnp.where(near, 1.0, x)
    return jnp.where(near, series, jnp.expm1(far) / far)


def log1p_over_x(x: Array) -> Array:
    """`log(1 + x) / x`, smooth through 0."""
    near = jnp.abs(x) < 0.01
    series = polynomial([(-1) ** k / (k + 1) for k in range(10)], jnp.where(near, x, 0.0))
    far = jnp.where(near, 1.0, x)
    return jnp.where(near, series, jnp.log1p(far) / far)


def log1mexp(x: Array) -> Array:
    """`log(1 - exp(-x))` for positive `x`."""
    return log(-jnp.expm1(-x))


@jax.custom_jvp
def log(x: Array) -> Array:
    """The logarithm, which at 0 is minus infinity with derivative 0, so that a sum of logs can hold a zero."""
    return jnp.log(x)


@log.defjvp
def _log_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    # Through exp(-log x), since the derivative of 1 / x squares x, which underflows where x itself does not.
    value = log(x)
    return value, dx * jnp.exp(-jnp.where(x == 0, jnp.inf, value))


def log_sum(logs: Sequence[Array]) -> Array:
    """`log(sum(exp(logs)))` over a few terms, any of which may be minus infinity."""
    if len(logs) == 1:
        return logs[0]
    top = logs[0]
    for term in logs[1:]:
        top = jnp.maximum(top, term)
    top = lax.stop_gradient(jnp.where(jnp.isfinite(top), top, 0.0))
    total = sum((jnp.exp(term - top) for term in logs[1:]), jnp.exp(logs[0] - top))
    return jnp.where(total == 0, -jnp.inf, top + jnp.log(jnp.where(total == 0, 1.0, total)))


def log_normal_density(x: Array) -> Array:
    return -0.5 * x * x - LOG_ROOT_TWO_PI


def _far_tail(x: Array) -> tuple[Array, Array]:
    """Whether `x` is so far below 0 that the asymptotic series is exact, and the series for `density / cdf`."""
    far = x < (-20.0 if jnp.result_type(x) == jnp.float64 else -8.0)
    z = jnp.where(far, -x, 1.0)
    return far, z * polynomial([1.0, 1.0, -2.0, 10.0, -74.0, 706.0, -8162.0, 110410.0], 1 / (z * z))


@jax.custom_jvp
def log_ndtr(x: Array) -> Array:
    """The log of the normal distribution function, with derivatives that are right in both tails."""
    far, ratio = _far_tail(x)
    tail = 0.5 * lax.erfc(jnp.abs(x) * math.sqrt(0.5))
    return jnp.where(
        x > 0,
        jnp.log1p(-tail),
        jnp.where(far, log_normal_density(x), 0.0) + jnp.log(jnp.where(far, 1 / ratio, tail)),
    )


@log_ndtr.defjvp
def _log_ndtr_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,), (dx,) = primals, tangents
    value = log_ndtr(x)
    far, ratio = _far_tail(x)
    return value, dx * jnp.where(far, ratio, jnp.exp(jnp.where(far, 0.0, log_normal_density(x) - value)))


def only_where(condition: Array, function: Callable[..., Array], *args: Any, otherwise: Array | float = 0.0) -> Array:
    """`where(condition, function(*args), otherwise)`, where the unused branch may be NaN without harm to gradients."""

    def gate(leaf: Any) -> Any:
        return (
            jnp.where(condition, leaf, lax.stop_gradient(leaf))
            if isinstance(leaf, jax.core.Tracer) and eqx.is_inexact_array(leaf)
            else leaf
        )

    return jnp.where(condition, function(*jax.tree.map(gate, args)), otherwise)
