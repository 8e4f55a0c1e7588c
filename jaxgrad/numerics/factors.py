"""A random factor `Z` on a hazard, and the integrals over it. `u` is its logarithm.

In both distributions the log density of `u` is `constant(variance) - distance(u) / variance`.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.scipy.special
import numpy as np

from jaxgrad.numerics.precision import Array, Scalar, namespace
from jaxgrad.numerics.special import polynomial

DISTRIBUTIONS = ("gamma", "lognormal")
# Enough for any posterior.
NODES = 128

_STIRLING = np.array([1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188, -691 / 360360])
_POWERS = 1 + 2 * np.arange(len(_STIRLING))
# How far a posterior's log density has fallen at the last nodes, and the widest step where it still bends.
_DROP, _STEP = 34.0, 0.25


def stirling(x: Array, order: int = 0) -> Array:
    """`log Γ(x)` less Stirling's leading terms, or on the host a derivative of that."""
    xp, large = namespace(x), x > 15
    far, near = xp.where(large, x, 15.0), xp.where(large, 15.0, x)
    terms = _STIRLING * [1, -_POWERS, _POWERS * (_POWERS + 1)][order]
    series = polynomial(terms.tolist(), (1 / far) ** 2) * (1 / far) ** (1 + order)
    if xp is np:
        from scipy import special

        # Counts of events repeat, and these functions are slow.
        near, places = np.unique(near, return_inverse=True)
    if order == 0:
        whole = (special if xp is np else jax.scipy.special).gammaln(near)
        direct = whole - (near - 0.5) * xp.log(near) + near - 0.5 * math.log(2 * math.pi)
    elif order == 1:
        direct = special.digamma(near) - np.log(near) + 0.5 / near
    else:
        direct = special.zeta(2, near) - 1 / near - 0.5 / near**2
    return xp.where(large, series, direct[places].reshape(large.shape) if xp is np else direct)


def distance(distribution: str, u: Array) -> tuple[Array, Array, Array]:
    """With its two derivatives."""
    xp = namespace(u)
    if distribution == "lognormal":
        return u * u / 2, u, xp.ones_like(u)
    grown, small = xp.expm1(u), xp.where(abs(u) < 0.02, u, 0.0)
    series = small * small * polynomial([1 / math.factorial(n) for n in range(2, 9)], small)
    return xp.where(abs(u) < 0.02, series, grown - u), grown, grown + 1


def log_density(distribution: str, variance: Scalar, u: Array) -> Array:
    constant = -0.5 * namespace(variance).log(2 * math.pi * variance)
    constant = constant - stirling(1 / variance) if distribution == "gamma" else constant
    return constant - distance(distribution, u)[0] / variance


def density_slopes(distribution: str, variance: float, u: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two derivatives of `log_density` in the log of the variance."""
    away, shape = distance(distribution, u)[0] / variance, np.array(1 / variance)
    first, second = (shape**n * stirling(shape, n) if distribution == "gamma" else 0.0 for n in (1, 2))
    return away - 0.5 + first, -away - first - second


def gamma_log_mean(variance: Scalar, events: Array, expected: Array) -> Array:
    """`log E[Z^events exp(-Z expected)]` for a gamma factor, with no cancellation as the variance goes to 0."""
    xp, shape = namespace(variance, events, expected), 1 / variance
    rising = (shape + events - 0.5) * xp.log1p(events * variance) - events
    return rising + stirling(shape + events) - stirling(shape) - (shape + events) * xp.log1p(expected * variance)


class Moments(NamedTuple):
    """Each group's `log E[Z^events exp(-Z expected)]`, and what its derivatives are made of.

    Attributes:
        value: That logarithm.
        mean: The posterior mean of `Z`, which is minus its derivative in `expected`.
        spread: The posterior variance, which is its second.
        slope: Its derivative in the log of the variance.
        curvature: Its second.
        cross: That of the mean.
    """

    value: np.ndarray
    mean: np.ndarray
    spread: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray
    cross: np.ndarray


def gamma_moments(variance: float, events: np.ndarray, expected: np.ndarray) -> Moments:
    k = np.array(1 / variance)
    shape, rate = k + events, k + expected
    excess = (events - expected) / rate
    logarithm = np.where(excess > -0.5, np.log1p(excess), np.log(shape / rate))
    first = logarithm - excess + events / (2 * k * shape) + stirling(shape, 1) - stirling(k, 1)
    second = excess**2 / shape - events * (k + shape) / (2 * (k * shape) ** 2) + stirling(shape, 2) - stirling(k, 2)
    value = gamma_log_mean(variance, events, expected)
    return Moments(value, shape / rate, shape / rate**2, -k * first, k * (k * second + first), k * excess / rate)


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
    others: Callable[[Array], tuple[Array, ...]] = lambda u: (0.0, 0.0, 0.0),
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


def nodes_needed(low: np.ndarray, high: np.ndarray) -> int:
    """Fewer serve where every posterior is narrow, and so nearly normal."""
    return NODES // (4 if (high - low).max() < 4 else 2 if (high - low).max() < 16 else 1)


def nodes(low: Array, high: Array, count: int = NODES) -> tuple[Array, Array]:
    """A row for each node of the trapezoid rule over those ranges, and one for its log weight.

    With few events the left tail is long and plain, so there the steps grow.
    """
    xp, share = namespace(low, high), np.linspace(0, 1, count)[:, None]
    share, even = xp.asarray(share, low.dtype), xp.minimum(high - low, _STEP * (count - 1))[None]
    rest = (high - low)[None] - even
    return high[None] - even * share - rest * share**6, xp.log((even + 6 * rest * share**5) / (count - 1))
