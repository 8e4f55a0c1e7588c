"""The log-gamma distribution in Prentice's form, smooth in its shape `q` through the normal at `q = 0`.

Its density is `exp(c(q) - w^2 r2(q w))`, with `r2(x) = (exp(x) - 1 - x) / x^2`. That is log-concave with its mode
at 0, so the tail beyond any point is one fixed Gauss rule. Unlike `gammainc`, it has derivatives of any order in
the shape, and does not underflow. The first two are written out, since autodiff of the series and the rule takes
several times as long to compile and to run.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.compat.constants import constants_by_precision
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.numerics.special import LOG_ROOT_TWO_PI, polynomial

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(40)
# A tail is followed until the density has fallen by this many e-folds.
_DEPTH = 40.0
_STIRLING = [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360, 1 / 156, -3617 / 122400]


def _with_derivatives(function: Callable[[Scalar, Scalar], tuple[Scalar, ...]]) -> Callable[[Scalar, Scalar], Scalar]:
    """Make a function of `w` and `q` from one that gives its value and its derivatives in w, q, ww, wq and qq."""

    @jax.custom_jvp
    def sloped(w: Scalar, q: Scalar) -> tuple[Scalar, ...]:
        return function(w, q)[:3]

    # JAX may trace a rule after our call has returned, and these read tables that both precisions share.
    @sloped.defjvp
    @constants_by_precision()
    def _sloped_jvp(
        primals: tuple[Scalar, Scalar], tangents: tuple[Scalar, Scalar]
    ) -> tuple[tuple[Scalar, ...], tuple[Scalar, ...]]:
        (value, by_w, by_q, by_ww, by_wq, by_qq), (dw, dq) = function(*primals), tangents
        return (value, by_w, by_q), (by_w * dw + by_q * dq, by_ww * dw + by_wq * dq, by_wq * dw + by_qq * dq)

    @jax.custom_jvp
    def plain(w: Scalar, q: Scalar) -> Scalar:
        return function(w, q)[0]

    @plain.defjvp
    @constants_by_precision()
    def _plain_jvp(primals: tuple[Scalar, Scalar], tangents: tuple[Scalar, Scalar]) -> tuple[Scalar, Scalar]:
        value, by_w, by_q = sloped(*primals)
        return value, by_w * tangents[0] + by_q * tangents[1]

    return plain


def _remainders(x: Array) -> list[Array]:
    """`r1` to `r4`: what is left of `exp(x)` after `k` terms of its series, over `x^k`. `rk' = rk - k r(k+1)`."""
    near = jnp.abs(x) < 0.7
    small, inverse = jnp.where(near, x, 0.0), 1 / jnp.where(near, 1.0, x)
    down, up = [polynomial([1 / math.factorial(k) for k in range(4, 17)], small)], [(jnp.exp(x) - 1) * inverse]
    for k in range(1, 4):
        down.insert(0, 1 / math.factorial(4 - k) + small * down[0])
        up.append((up[-1] - 1 / math.factorial(k)) * inverse)
    return [jnp.where(near, *pair) for pair in zip(down, up, strict=True)]


def log_mode_density(q: Scalar) -> Scalar:
    """`c(q)`: that of the normal, less the error of Stirling's formula at `1 / q^2`."""
    near = q * q < 0.1
    # Further out, ten steps of the gamma function's recurrence bring the series within reach.
    a = 1 / jnp.where(near, 1.0, q * q)
    inverse = jnp.where(near, q * q, 1 / (a + 10))
    ratios = (a + jnp.arange(1, 10, dtype=a.dtype)) / (a + 10)
    steps = (a + 0.5) * jnp.log1p(10 / a) - 10 - jnp.sum(jnp.log(ratios))
    return -LOG_ROOT_TWO_PI - inverse * polynomial(_STIRLING, inverse * inverse) - jnp.where(near, 0.0, steps)


@_with_derivatives
def _log_density(w: Scalar, q: Scalar) -> tuple[Scalar, ...]:
    def sloped(q: Scalar) -> tuple[Scalar, Scalar]:
        return jax.jvp(log_mode_density, (q,), (jnp.ones_like(q),))

    (c, c_q), (_, c_qq) = jax.jvp(sloped, (q,), (jnp.ones_like(q),))
    r1, r2, r3, r4 = _remainders(q * w)
    by_q, by_qq = c_q - w**3 * (r2 - 2 * r3), c_qq - w**4 * (r2 - 4 * r3 + 6 * r4)
    return c - w * w * r2, -w * r1, by_q, -jnp.exp(q * w), w * w * (r2 - r1), by_qq


def _rule(slope: Scalar, bend: Scalar, q: Scalar) -> tuple[Array, Array]:
    """Distances and weights for the tail from a point where minus the log density has this slope and curvature."""
    # Bounds from above on the distance at which the density has fallen far enough: the tangent's, and the bend's.
    least = jnp.maximum(bend, 1e-10)
    bound = _DEPTH * jnp.abs(q) / least + jnp.sqrt(2 * _DEPTH / least)
    bound = jnp.where(q * bound > 1e-3, jnp.log1p(q * bound) / q, bound)
    reach = jnp.minimum(_DEPTH / jnp.abs(slope), bound)
    # For a negative q the integrand bends within 1 / |q| and then decays slowly, so the nodes crowd to the start.
    grading = jnp.log(1.5 + jnp.maximum(-q, 0.0) * reach / 2)
    nodes, weights = (jnp.asarray(part.astype(reach.dtype)) for part in ((_NODES + 1) / 2, _WEIGHTS / 2))
    unit, grown = reach / jnp.expm1(grading), jnp.exp(grading * nodes)
    return unit * (grown - 1), unit * grading * weights * grown


@_with_derivatives
def _log_tail_ratio(w: Scalar, q: Scalar) -> tuple[Scalar, ...]:
    """The log of the probability beyond `w`, which is not negative, over the density there.

    That is the log of the integral of `exp(-fall(u))`, where the log density falls by `fall(u)` from `w` to `w + u`.
    So its derivatives are means and covariances, over the tail, of those of `fall`.
    """
    (s1, s2, s3, _), bend = _remainders(q * w), jnp.exp(q * w)
    u, weights = _rule(*lax.stop_gradient((w * s1, bend, q)))
    (r1, r2, r3, r4), curved = _remainders(q * u), bend * u * u
    mass = weights * jnp.exp(-u * w * s1 - curved * r2)
    by_w = bend * u * r1
    by_q = u * w**2 * (s1 - s2) + curved * (w * r2 + u * (r2 - 2 * r3))
    by_wq = w * by_w + curved * (r1 - r2)
    by_qq = u * w**3 * (s1 - 2 * s2 + 2 * s3) + curved * (
        w * w * r2 + 2 * w * u * (r2 - 2 * r3) + u * u * (r2 - 4 * r3 + 6 * r4)
    )
    total = jnp.sum(mass)
    terms = (by_w, by_q, by_w * by_w, by_w * by_q - by_wq, by_q * by_q - by_qq)
    m_w, m_q, m_ww, m_wq, m_qq = (jnp.sum(mass * term) / total for term in terms)
    return jnp.log(total), -m_w, -m_q, m_ww - m_w * (q + m_w), m_wq - m_w * m_q, m_qq - m_q * m_q


@jax.jit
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
    log_density = jnp.where(vanished, -jnp.inf, _log_density(jnp.where(vanished, 0.0, w), q))
    log_tail = log_density + ratio
    rest = jnp.log1p(-jnp.exp(jnp.where(upper, -1.0, log_tail)))
    return jnp.where(upper, -ratio, log_density - rest), jnp.where(upper, log_tail, rest)
