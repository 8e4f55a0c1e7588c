"""A random factor `Z` on a hazard, and the integrals over it. `u` is its logarithm.

In both distributions the log density of `u` is `constant(variance) - distance(u) / variance`.
"""

import math
from collections.abc import Callable

import jax
import numpy as np

from jaxgrad.numerics.arrays import array_module
from jaxgrad.numerics.precision import Array, Scalar, absolute, namespace
from jaxgrad.numerics.special import polynomial

DISTRIBUTIONS = ("gamma", "lognormal")
# Enough for any posterior.
NODES = 128

_STIRLING = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360])
# From here on, that series has all the digits.
_RAISE = 12
_POWERS = 1 + 2 * np.arange(len(_STIRLING))
# How far a posterior's log density has fallen at the last nodes, and the widest step where it still bends.
_DROP, _STEP = 34.0, 0.25


def stirling(x: Array, order: int = 0) -> Array:
    """`log Γ(x)` less Stirling's leading terms, or a derivative of that.

    Γ(x + 1) = x Γ(x) takes a small `x` up to where the series holds. The libraries' polygamma functions would take
    longer to import, or to compile, than most fits.
    """
    return _stirling_in_jax(order, x) if isinstance(x, jax.Array) else _stirling(order, np.asarray(x, float))


def _stirling(order: int, x: Array) -> Array:
    xp = array_module(x)
    small = x < _RAISE
    far = xp.where(small, x + _RAISE, x)
    signed = _STIRLING * np.prod([-(_POWERS + k) for k in range(order)], axis=0)
    series = polynomial(signed.tolist(), (1 / far) ** 2) * (1 / far) ** (1 + order)
    if xp is not np:
        return series + xp.where(small, _less_raised(order, xp.where(small, x, 1.0)), 0.0)
    series = np.array(series)
    series[small] += _less_raised(order, x[small])
    return series


def _less_raised(order: int, x: Array) -> Array:
    """`stirling` at `x` less that at `x + _RAISE`."""
    raised = x + _RAISE
    log = array_module(x).log
    if order == 0:
        ratios = math.prod((x + k) * (1 / raised) for k in range(_RAISE))
        return (x - 0.5) * log(raised / x) - _RAISE - log(ratios)
    # The derivatives of the log of the rising product, and of Stirling's leading terms at the two ends.
    sign = (-1) ** order
    powers = (1 / (x[..., None] + np.arange(_RAISE, dtype=x.dtype)[(None,) * x.ndim])) ** order
    rising = sign * math.factorial(order - 1) * powers.sum(axis=-1)
    if order == 1:
        return rising + log(raised / x) + 0.5 / x - 0.5 / raised

    def leading(x: Array) -> Array:
        return sign * math.factorial(order - 2) * (1 + 0.5 * (order - 1) / x) * (1 / x) ** (order - 1)

    return rising + leading(raised) - leading(x)


_stirling_in_jax = jax.custom_jvp(_stirling, nondiff_argnums=(0,))


@_stirling_in_jax.defjvp
def _stirling_slope(order: int, primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return _stirling_in_jax(order, primals[0]), _stirling_in_jax(order + 1, primals[0]) * tangents[0]


def distance(distribution: str, u: Array) -> tuple[Array, Array, Array]:
    """With its two derivatives."""
    xp = namespace(u)
    if distribution == "lognormal":
        return u * u / 2, u, xp.ones_like(u)
    grown, small = xp.expm1(u), xp.where(absolute(u) < 0.02, u, 0.0)
    series = small * small * polynomial([1 / math.factorial(n) for n in range(2, 9)], small)
    return xp.where(absolute(u) < 0.02, series, grown - u), grown, grown + 1


def log_density(distribution: str, variance: Scalar, u: Array) -> Array:
    constant = -0.5 * namespace(variance).log(2 * math.pi * variance)
    constant = constant - stirling(1 / variance) if distribution == "gamma" else constant
    return constant - distance(distribution, u)[0] / variance


def gamma_log_mean(variance: Scalar, events: Array, expected: Array | float) -> Array:
    """`log E[Z^events exp(-Z expected)]` for a gamma factor, with no cancellation as the variance goes to 0."""
    xp, shape = namespace(variance, events, expected), 1 / variance
    rising = (shape + events - 0.5) * xp.log1p(events * variance) - events
    # In one call, which is half as much to compile.
    after, before = stirling(xp.stack(xp.broadcast_arrays(shape + events, shape)))
    return rising + after - before - (shape + events) * xp.log1p(expected * variance)


def interval_terms(accrued: Array, u: Array) -> tuple[Array, Array, Array]:
    """`log(1 - exp(-Z accrued))`, with its two derivatives in `u`."""
    xp = namespace(accrued, u)
    x = xp.clip(accrued * xp.exp(u), 1e-30, 80.0)
    slope = x / xp.expm1(x)
    return xp.log(-xp.expm1(-x)), slope, slope * (1 - x - slope)


def posterior_range(
    distribution: str,
    variance: Scalar,
    events: Array,
    expected: Array,
    others: Callable[[Array], tuple[Array | float, ...]] = lambda u: (0.0, 0.0, 0.0),
) -> tuple[Array, Array]:
    """For each group, the `u` between which its posterior lies. `others` adds concave terms, with their derivatives."""
    xp = namespace(variance, events, expected)

    def log_posterior(u: Array) -> list[Array]:
        lost = expected * xp.exp(u)
        terms = zip((events * u - lost, events - lost, -lost), distance(distribution, u), others(u), strict=True)
        return [own - prior / variance + other for own, prior, other in terms]

    mode = xp.log1p(events * variance) - xp.log1p(expected * variance)
    # The log density is concave, so Newton's method needs only a bound on its steps.
    for limit in (4.0, 2.0, 2.0, 2.0, 1.0, 1.0, 1.0, 1.0, 0.5, 0.5):
        top, slope, curvature = log_posterior(mode)
        mode = mode + xp.clip(slope / -curvature, -limit, limit)
    top, ends = log_posterior(mode)[0], []
    for side in (-1, 1):
        reach = xp.minimum(xp.sqrt(2 * _DROP / -curvature), 2 + xp.log1p(_DROP / -curvature))
        for _ in range(5):
            value, slope, _ = log_posterior(mode + side * reach)
            drop = xp.maximum(top - value, 1e-3)
            power = xp.maximum(-side * slope * reach / drop, 1.0)
            reach = reach * xp.minimum((_DROP / drop) ** (1 / power), 30.0 if side < 0 else 2.0)
        ends.append(mode + side * reach)
    return ends[0], ends[1]


def nodes_needed(widest: float) -> int:
    """Fewer serve where every posterior's range is narrow, and so nearly normal."""
    return NODES // (4 if widest < 4 else 2 if widest < 16 else 1)


def nodes(low: Array, high: Array, count: int = NODES) -> tuple[Array, Array]:
    """A row for each node of the trapezoid rule over those ranges, and one for its log weight.

    With few events the left tail is long and plain, so there the steps grow.
    """
    xp, share = namespace(low, high), np.linspace(0, 1, count)[:, None]
    share, even = xp.asarray(share, low.dtype), xp.minimum(high - low, _STEP * (count - 1))[None]
    rest = (high - low)[None] - even
    return high[None] - even * share - rest * share**6, xp.log((even + 6 * rest * share**5) / (count - 1))
