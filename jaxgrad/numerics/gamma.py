"""The log-gamma distribution in Prentice's form, smooth in its shape `q` through the normal at `q = 0`.

Its density is `exp(c(q) - w^2 e2(q w))`, with `e2(x) = (exp(x) - 1 - x) / x^2`. That is log-concave with its mode
at 0, so the tail beyond any point is one fixed Gauss rule. Unlike `gammainc`, it has derivatives of any order in
the shape, and does not underflow.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.numerics.special import LOG_ROOT_TWO_PI, expm1_over_x, log1p_over_x, polynomial

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
# A tail is followed until the density has fallen by this many e-folds.
_DEPTH = 40.0
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156, -3617 / 122400]


def _e2(x: Array) -> Array:
    near = jnp.abs(x) < 0.3
    series = polynomial([1 / math.factorial(k + 2) for k in range(13)], jnp.where(near, x, 0.0))
    far = jnp.where(near, 1.0, x)
    return jnp.where(near, series, (jnp.exp(far) - 1 - far) / far**2)


def log_mode_density(q: Scalar) -> Scalar:
    """`c(q)`: that of the normal, less the error of Stirling's formula at `1 / q^2`."""
    near = q * q < 0.1
    # Further out, ten steps of the gamma function's recurrence bring the series within reach.
    a = 1 / jnp.where(near, 1.0, q * q)
    inverse = jnp.where(near, q * q, 1 / (a + 10))
    ratios = math.prod((a + k) / (a + 10) for k in range(1, 10))
    steps = (a + 0.5) * jnp.log1p(10 / a) - 10 - jnp.log(ratios)
    return -LOG_ROOT_TWO_PI - inverse * polynomial(_STIRLING, inverse * inverse) - jnp.where(near, 0.0, steps)


def _rise(u: Array, slope: Scalar, bend: Scalar, q: Scalar) -> Array:
    """How far the log density falls over a further distance `u`, from a point with this slope and curvature."""
    return u * (slope + bend * u * _e2(q * u))


def _reach(slope: Scalar, bend: Scalar, q: Scalar) -> Scalar:
    """The distance at which `_rise` is about `_DEPTH`: a bound from above, and a Newton step, which stays above."""
    least = jnp.maximum(bend, 1e-10)
    bound = _DEPTH * jnp.abs(q) / least + jnp.sqrt(2 * _DEPTH / least)
    u = jnp.minimum(_DEPTH / jnp.abs(slope), bound * log1p_over_x(jnp.maximum(q, 0.0) * bound))
    return u - (_rise(u, slope, bend, q) - _DEPTH) / (slope + bend * u * expm1_over_x(q * u))


def _partials_first(function: Callable[[Scalar, Scalar], Array]) -> Callable[[Scalar, Scalar], Array]:
    """The same function of two numbers, differentiated through its two partial derivatives.

    However many parameters lie behind the two, the nodes are then visited only for these, and never in reverse.
    """
    wrapped = jax.custom_jvp(function)

    @wrapped.defjvp
    def _(primals: tuple[Scalar, Scalar], tangents: tuple[Scalar, Scalar]) -> tuple[Array, Array]:
        def along(direction: Array) -> tuple[Array, Array]:
            return jax.jvp(function, primals, (direction[0], direction[1]))

        value, partials = jax.vmap(along, out_axes=(None, 0))(jnp.eye(2, dtype=jnp.result_type(*primals)))
        return value, partials[0] * tangents[0] + partials[1] * tangents[1]

    return wrapped


@_partials_first
def _log_tail_ratio(w: Scalar, q: Scalar) -> Scalar:
    """The log of the probability beyond `w`, which is not negative, over the density there."""
    slope, bend = w * expm1_over_x(q * w), jnp.exp(q * w)
    reach = _reach(*lax.stop_gradient((slope, bend, q)))
    # For a negative q the integrand bends within 1 / |q| and then decays slowly, so the nodes crowd to the start.
    grading = lax.stop_gradient(jnp.log1p(0.5 + jnp.maximum(-q, 0.0) * reach / 2))
    nodes, weights = (jnp.asarray(part.astype(reach.dtype)) for part in ((_NODES + 1) / 2, _WEIGHTS / 2))
    unit, grown = reach / jnp.expm1(grading), jnp.expm1(grading * nodes)
    total = jnp.sum(weights * (1 + grown) * jnp.exp(-_rise(unit * grown, slope, bend, q)))
    return jnp.log(total) + jnp.log(unit * grading)


def log_hazard_and_survival(w: Scalar, q: Scalar) -> tuple[Scalar, Scalar]:
    """The logs of the hazard and of the survival function at `w`, to nearly full precision in both tails."""
    dtype = jnp.result_type(w, q, 1.0)
    w, q = jnp.asarray(w, dtype), jnp.asarray(q, dtype)
    upper, x = w > 0, q * w
    # Past exp(30) the tail ratio is the reciprocal of the slope, which only scales with exp(q w) from there.
    steep = x > 30
    near = jnp.where(steep, 30 / jnp.where(steep, q, 1.0), w)
    sign = jnp.where(upper, 1.0, -1.0).astype(dtype)
    ratio = _log_tail_ratio(sign * near, sign * q) - jnp.where(steep, x - 30, 0.0)
    vanished = x > 0.8 * math.log(jnp.finfo(dtype).max)
    log_density = jnp.where(vanished, -jnp.inf, log_mode_density(q) - w * w * _e2(jnp.where(vanished, 0.0, x)))
    log_tail = log_density + ratio
    rest = jnp.log1p(-jnp.exp(jnp.where(upper, -1.0, log_tail)))
    return jnp.where(upper, -ratio, log_density - rest), jnp.where(upper, log_tail, rest)
