"""The log-F distribution in Prentice's form, whose tails are incomplete beta functions. It is smooth in its shapes
`q` and `p` down to the log-gamma at `p = 0`, and through the normal.

With `a - b = q`, `a b = p / 2` and `d = a + b`, the beta's shapes are `1 / (d a)` and `1 / (d b)`, and the density is
`exp(c - K(w))` with `K(w) = log((a exp(-b w) + b exp(a w)) / d) / (a b)`. That is log-concave with its mode at 0, so
the tail beyond any point is one Gauss rule. Unlike `betainc`, it has derivatives in the shapes, and does not underflow.

The slope of `K` is simply `1 / (d coth(d w / 2) / 2 - q / 2)`. So its derivatives are written out, and those of `K`
are their integrals on the same nodes. Autodiff of `K` itself takes twenty times as long to compile and to run.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import legendre

from jaxgrad.compat.constants import constants_by_precision
from jaxgrad.numerics.gamma import _STIRLING, log_mode_density
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.numerics.special import LOG_ROOT_TWO_PI, expm1_over_x, log, log1p_over_x, log_sum, polynomial

_SIZE = 64
# A tail is followed until the density has fallen by this many e-folds.
_DEPTH = 45.0
# The series of (sqrt(z) coth(sqrt(z)) - 1) / z.
_COTH = [1 / 3]
for _k in range(1, 14):
    _COTH.append(-sum(x * y for x, y in zip(_COTH, _COTH[::-1], strict=True)) / (2 * _k + 3))
# Where each second derivative in (w, q, p) lies among ww, wq, wp, qq, qp and pp.
_PAIRS = np.array([[0, 1, 2], [1, 3, 4], [2, 4, 5]])


@functools.cache
def _gauss() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Nodes and weights on (0, 1), and the matrix that turns weighted values into integrals up to each node."""
    nodes, weights = legendre.leggauss(_SIZE)
    coefficients = legendre.legvander(nodes, _SIZE - 1) * (np.arange(_SIZE) + 0.5)
    return (nodes + 1) / 2, weights / 2, legendre.legval(nodes, legendre.legint(coefficients.T, lbnd=-1))


def roots(q: Scalar, p: Scalar) -> tuple[Scalar, Scalar]:
    """`a` and `b`, the reciprocals of the rates at which the lower and the upper tail decay. Not for `q = p = 0`."""
    large = (jnp.sqrt(q * q + 2 * p) + jnp.where(q > 0, q, -q)) / 2
    small = p / (2 * large)
    return jnp.where(q > 0, large, small), jnp.where(q > 0, small, large)


def _stirling_error(inverse: Array) -> Array:
    """The error of Stirling's formula at `1 / inverse`."""
    near = inverse < 0.1
    far = -LOG_ROOT_TWO_PI - jnp.vectorize(log_mode_density)(jnp.sqrt(jnp.where(near, 1.0, inverse)))
    return jnp.where(near, inverse * polynomial(_STIRLING, inverse * inverse), far)


def log_peak(q: Scalar, p: Scalar) -> Scalar:
    """`c`, the log of the density at 0."""
    total = q * q + 2 * p
    near = total < 0.1
    a, b = roots(jnp.where(near, 1.0, q), p)
    errors = _stirling_error(jnp.stack([a * (a + b), b * (a + b), p / 2]))
    # The two series add up to one in sums of odd powers, and those follow from the sum and the product.
    total, product = jnp.where(near, total, 0.0), jnp.where(near, total * p / 2, 0.0)
    sums = [total, total * (total * total - 3 * product)]
    while len(sums) < len(_STIRLING):
        sums.append((total * total - 2 * product) * sums[-1] - product * product * sums[-2])
    series = sum(coefficient * power for coefficient, power in zip(_STIRLING, sums, strict=True))
    return errors[2] - jnp.where(near, series, errors[0] + errors[1]) - LOG_ROOT_TWO_PI


def _fall(w: Scalar, q: Scalar, p: Scalar) -> Scalar:
    """`K(w)`, for a `w` that is not negative. It is `log(1 + a b G) / (a b)`, and `G` has a series in `q` and `p`."""
    near = (q * q + 2 * p) * w * w < 0.01
    small = jnp.where(near, w, 0.0)
    series: Array | float = 0.0
    before: Array | float = 0.0
    for k in range(11, 1, -1):
        series, before = 1 / math.factorial(k) + q * small * series + p * small * small / 2 * before, series
    a, b = roots(jnp.where(near, 1.0, q), p)
    mixed = a * w + log((b + a * jnp.exp(-(a + b) * w)) / (a + b))
    large = ~near & (mixed > 0.5) & (a * w > 1) & (p > 0)
    far = jnp.where(large | near, 0.0, w)
    grown = small * small * series + far * (expm1_over_x(a * far) - expm1_over_x(-b * far)) / (a + b)
    return jnp.where(large, 2 * mixed / jnp.where(large, p, 1.0), grown * log1p_over_x(p * grown / 2))


def _slope(w: Array, q: Scalar, p: Scalar) -> tuple[Array, list[Array], list[Array]]:
    """The slope `k` of `K`, its derivatives in w, q and p, and those in ww, wq, wp, qq, qp and pp."""
    square = q * q + 2 * p
    # Near 0 a series avoids the square root in d, which has no derivative there.
    near = square * w * w < 1
    v = jnp.where(near, w, 0.0)
    z = square * v * v / 4
    rest = polynomial(_COTH, z)
    first = polynomial([(i + 1) * c for i, c in enumerate(_COTH)], z) * v / 2
    second = polynomial([(i + 1) * i * c for i, c in enumerate(_COTH)][1:], z) * v**3 / 4
    close = v / (1 + z * rest - q * v / 2)

    a, b = roots(jnp.where(square > 1e-30, q, 1.0), p)
    d, over = a + b, 1 / (a + b)
    x = jnp.where(near, 1.0, d * w)
    n = 1 / (jnp.exp(jnp.minimum(x, 0.9 * math.log(jnp.finfo(x.dtype).max))) - 1)
    m = n * (1 + n)
    by_d, by_dd = n - x * m, x * m * (x * (1 + 2 * n) - 2) * over
    k = jnp.where(near, close, 1 / (b + d * n))

    # Derivatives of 1 / k, each times k.
    r_p = k * jnp.where(near, first, (0.5 + by_d) * over)
    r_q = k * jnp.where(near, q * first - 0.5, (q * by_d - b) * over)
    r_pp = k * jnp.where(near, second, (by_dd - (0.5 + by_d) * over) * over**2)
    r_qq = k * jnp.where(near, first + q * q * second, (p * (1 + 2 * by_d) * over + q * q * by_dd) * over**2)
    bend = jnp.where(near, 1 + q * k - p * k * k / 2, m * (d * k) ** 2)
    excess = jnp.where(near, rest * v * v / 4, (x * (0.5 + n) - 1) * over**2)
    in_w = [bend * (q - p * k), -2 * bend * (q * excess + r_q), -2 * bend * (excess + r_p)]
    in_shapes = [k * (2 * r_q * r_q - r_qq), k * (2 * r_q * r_p - q * r_pp), k * (2 * r_p * r_p - r_pp)]
    return k, [bend, -k * r_q, -k * r_p], in_w + in_shapes


def _reach(w: Scalar, q: Scalar, p: Scalar) -> Scalar:
    """How far beyond `w` the density has fallen by `_DEPTH`."""
    slope, (bend, _, _), _ = _slope(w, q, p)

    def halve(step: Array, reach: Scalar) -> Scalar:
        trial = reach * jnp.exp(-12 * 0.5 ** step.astype(reach.dtype))
        # K(w + u) - K(w) is a line and a multiple of K(u) with other shapes, so nothing cancels however far out w is.
        return jnp.where(slope * trial + bend * _fall(trial, q - p * slope, p * bend) < _DEPTH, reach, trial)

    bound = _DEPTH * jnp.sqrt(q * q + 2 * p) + math.sqrt(2 * _DEPTH)
    return lax.fori_loop(0, 12, halve, jnp.minimum(_DEPTH / jnp.abs(slope), bound))


def _rule(start: Array, length: Array, q: Scalar, p: Scalar) -> tuple[Array, Array]:
    """Nodes and weights for ranges, as shares of their lengths. The slope of `K` turns within `1 / d` of a knee and
    is nearly exponential elsewhere, so the nodes crowd there."""
    a, b = roots(jnp.where(q > 0, q, -1.0), p)
    length = jnp.maximum(length, 1e-30)
    knee = jnp.where(q > 0, jnp.clip((jnp.log(a / b) / (a + b) - start) / length, 0.0, 1.0), 0.0)
    unit = 3 / jnp.maximum(jnp.sqrt(q * q + 2 * p) * length, 0.3)
    first, last = jnp.arcsinh(-knee / unit), jnp.arcsinh((1 - knee) / unit)
    nodes, weights = (jnp.asarray(part.astype(length.dtype))[None] for part in _gauss()[:2])
    grown = jnp.exp(first + (last - first) * nodes)
    return knee + unit * (grown - 1 / grown) / 2, unit * (last - first) * weights * (grown + 1 / grown) / 2


# JAX may trace this for a derivative after our call has returned, and both precisions share its tables.
@jax.jit
@constants_by_precision()
def _jets(point: Array) -> tuple[Array, Array, Array]:
    """At `(w, q, p)` with `w` not negative: the logs of the density and of the probability beyond over the density,
    their gradients and their Hessians. Those of the second are means and covariances over the tail."""
    w, q, p = point
    starts = jnp.stack([jnp.zeros_like(w), w])[:, None]
    lengths = jnp.stack([w, _reach(*lax.stop_gradient(point))])[:, None]
    shares, weights = _rule(*lax.stop_gradient((starts, lengths, q, p)))
    k, first, second = _slope(starts + lengths * shares, q, p)
    before, after = jnp.moveaxis(jnp.stack([k, *first, *second]) * (lengths * weights)[None], 1, 0)

    running = jnp.matmul(after, _gauss()[2].astype(after.dtype), precision="highest")
    mass = lengths[1] * weights[1] * jnp.exp(-running[0])
    total = jnp.sum(mass)
    weighted = running[1:] * (mass / total)[None]
    means = jnp.sum(weighted, axis=1)
    products = jnp.sum(weighted[:3, None] * running[None, 1:4], axis=2)
    spread = products - means[:3, None] * means[None, :3] - means[3:][_PAIRS]

    def peak(shapes: Array) -> tuple[Array, tuple[Scalar, Array]]:
        slopes, value = jax.jacfwd(lambda shapes: (log_peak(*shapes),) * 2, has_aux=True)(shapes)
        return slopes, (value, slopes)

    c_second, (c, c_first) = jax.jacfwd(peak, has_aux=True)(point[1:])
    (k, first, _), sums = _slope(w, q, p), jnp.sum(before, axis=1)
    gradient = jnp.pad(c_first, (1, 0)) - jnp.stack([k, sums[2], sums[3]])
    hessian = jnp.pad(c_second, (1, 0)) - jnp.stack([*first, *sums[7:]])[_PAIRS]
    values = jnp.stack([c - _fall(w, q, p), log(total)])
    return values, jnp.stack([gradient, -means[:3]]), jnp.stack([hessian, spread])


def _along(derivatives: Array, change: Array) -> Scalar:
    return sum(derivatives[..., i] * change[i] for i in range(3))


@jax.custom_jvp
def _sloped(point: Array) -> tuple[Array, Array]:
    return _jets(point)[:2]


@_sloped.defjvp
def _sloped_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    values, slopes, curvatures = _jets(*primals)
    return (values, slopes), (_along(slopes, *tangents), _along(curvatures, *tangents))


@jax.custom_jvp
def _logs(point: Array) -> Array:
    return _jets(point)[0]


@_logs.defjvp
def _logs_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    values, slopes = _sloped(*primals)
    return values, _along(slopes, *tangents)


@jax.jit
def log_hazard_and_survival(w: Scalar, q: Scalar, p: Scalar) -> tuple[Scalar, Scalar]:
    """The logs of the hazard and of the survival function at `w`, to nearly full precision in both tails."""
    dtype = jnp.result_type(w, q, p, 1.0)
    w, q, p = (jnp.asarray(value, dtype) for value in (w, q, p))
    upper = w > 0
    w, q = jnp.where(upper, w, -w), jnp.where(upper, q, -q)
    # Where K is so steep that its derivatives in p overflow, nobody is left, and the tail ratio is 1 over its slope.
    steep = q * w > 10
    a, b = roots(jnp.where(steep, q, 1.0), p)
    log_slope = -log_sum([log(b), log(a) - (a + b) * w])
    vanished = steep & (log_slope > 0.15 * math.log(jnp.finfo(dtype).max))
    log_density, ratio = _logs(jnp.stack([jnp.where(vanished, 0.0, w), q, p]))
    log_density, ratio = jnp.where(vanished, -jnp.inf, log_density), jnp.where(vanished, -log_slope, ratio)
    log_tail = log_density + ratio
    rest = jnp.log1p(-jnp.exp(jnp.where(upper, -1.0, log_tail)))
    return jnp.where(upper, -ratio, log_density - rest), jnp.where(upper, log_tail, rest)
