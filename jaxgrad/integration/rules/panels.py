"""Panels: where a function is sampled between two edges, and whether those samples describe it.

It is written for NumPy and `jax.numpy` alike, so that the search on the host and the one under `jit` judge a panel
in the same way, and a kernel puts its nodes where the host saw them.
"""

import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import legendre

from jaxgrad.numerics.arrays import Times
from jaxgrad.numerics.precision import Array, ArrayT, Scalar, absolute, namespace

# The nodes of a panel whose Legendre series is judged.
ORDER = 16
# A panel whose ends are further apart than this factor is sampled evenly in log time, where a power is smooth.
WIDE = 4.0
# A cumulative hazard past which survival adds nothing to any sum.
SPENT = 60.0
# Each step of the hunt for a break samples this many gaps, and keeps four of them.
_GAPS = 32


class Span(NamedTuple):
    """The times at which a cumulative hazard will be asked for.

    Attributes:
        low: The earliest.
        early: The earliest end of an integral that must be right in proportion to its own size.
        high: The latest that must be right however large the integral has become.
        reach: The latest of all, which may be infinite.
        depth: How much the integral may grow after `high` before nothing more depends on it.
    """

    low: Scalar
    early: Scalar
    high: Scalar
    reach: Scalar
    depth: Scalar = SPENT

    @property
    def scale(self) -> Scalar:
        """Of a concrete span: the time that a run towards 0 is measured against."""
        return self.high if 0 < self.high < self.reach else self.reach

    def on_clock(self, clock: Callable[[Scalar], Scalar]) -> "Span":
        return Span(clock(self.low), clock(self.early), clock(self.high), clock(self.reach), self.depth)

    def within(self, first: Scalar, last: Scalar) -> "Span":
        return self.on_clock(lambda t: jnp.where(t < first, first, jnp.where(t > last, last, t)))

    def from_zero(self) -> "Span":
        return self._replace(low=jnp.minimum(self.low, 0.0))

    def over_all(self) -> "Span":
        """The one span that holds all those in these arrays. One that is NaN is left out."""
        least, most = (np.fmin.reduce, np.fmax.reduce) if namespace(*self) is np else (jnp.nanmin, jnp.nanmax)
        return Span(least(self.low), least(self.early), *map(most, self[2:]))


@functools.cache
def gauss(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and weights on [0, 1]."""
    nodes, weights = legendre.leggauss(n)
    return (nodes + 1) / 2, weights / 2


@functools.cache
def to_series(n: int) -> np.ndarray:
    """The matrix that takes values at `n` Gauss nodes to their Legendre coefficients."""
    nodes, weights = gauss(n)
    return legendre.legvander(2 * nodes - 1, n - 1) * weights[:, None] * (2 * np.arange(n) + 1)


def like(constant: np.ndarray, array: ArrayT) -> ArrayT:
    return constant.astype(array.dtype)


def product(left: ArrayT, right: ArrayT) -> ArrayT:
    """A matrix product that an accelerator may not round to fewer digits."""
    xp = namespace(left, right)
    return left @ right if xp is np else xp.matmul(left, right, precision=lax.Precision.HIGHEST)


def floor(dtype: Any) -> float:
    """How near to 0 a mesh goes, as a share of its span. Any nearer, second derivatives of a power overflow."""
    return 1e-70 if np.dtype(dtype) == np.float64 else 1e-10


def is_wide(low: ArrayT, high: ArrayT) -> ArrayT:
    return (low > 0) & (high > WIDE * low)


def is_last_step(low: ArrayT, high: ArrayT, scale: Scalar) -> ArrayT:
    """Whether a panel is the one from 0 that a geometric run ends with."""
    return (low == 0) & (high > 0) & (high <= scale * floor(high.dtype) ** 0.5)


def place(low: ArrayT, high: ArrayT, fractions: ArrayT, curved: bool = True) -> tuple[ArrayT, ArrayT]:
    """The times at these fractions of each panel, along a new last axis, and their derivatives in the fraction."""
    xp = namespace(low, high, fractions)
    low = low[..., None]
    high = high[..., None]
    fractions = xp.reshape(fractions, (1,) * (low.ndim - fractions.ndim) + fractions.shape)
    times = low + (high - low) * fractions
    slopes = (high - low) * xp.ones_like(fractions)
    if curved:
        wide = is_wide(low, high)
        first = xp.where(wide, low, 1.0)
        folds = xp.log(xp.where(wide, high, 1.0)) - xp.log(first)
        grown = first * xp.exp(folds * fractions)
        times = xp.where(wide, grown, times)
        slopes = xp.where(wide, grown * folds, slopes)
    return times, slopes


def closed_as_power(values: ArrayT, closing: ArrayT, nodes: np.ndarray) -> ArrayT:
    """Values at the nodes, where those of a `closing` panel that rise towards 0 give way to the mean of their power."""
    xp = namespace(values, closing)
    closing = closing & (values[..., 0] > values[..., -1]) & (values[..., -1] > 0)
    first, last = (xp.where(closing, values[..., i], 1.0) for i in (0, -1))
    power = 1 + (xp.log(last) - xp.log(first)) / float(np.log(nodes[-1] / nodes[0]))
    diverges = power < 1e-4
    power = xp.where(diverges, 1.0, power)
    mean = xp.where(diverges, xp.inf, last * xp.exp((1 - power) * float(np.log(nodes[-1]))) / power)
    return xp.where(closing[..., None], mean[..., None], values)


def sampled(low: ArrayT, high: ArrayT, order: int, curved: bool, ends: bool) -> tuple[ArrayT, ArrayT]:
    """The nodes of each panel, and with `ends` two more just inside its ends, where a jump could hide from them."""
    xp = namespace(low, high)
    eps = float(np.finfo(low.dtype).eps)
    fractions = np.append(gauss(order)[0], [0.0, 1.0] if ends else [])
    times, slopes = place(low, high, like(fractions, low), curved)
    low = low[..., None]
    high = high[..., None]
    if ends:
        margin = xp.where(is_wide(low, high), 0.0, xp.maximum(abs(low), abs(high))) + abs(times)
        inwards = like(np.append(np.zeros(order), [1.0, -1.0]), low).reshape((1,) * (low.ndim - 1) + (-1,))
        times = times + inwards * xp.minimum(16 * eps * margin, (high - low) / 2)
    # An empty panel takes the value just before it, which a jump that ties with an edge needs for its derivative.
    times = xp.where(low == high, times - 16 * eps * absolute(times), times)
    return xp.where(times == 0, floor(low.dtype) ** 0.5, times), slopes


class Survey(NamedTuple, Generic[ArrayT]):
    """What the samples of some panels show. Each figure is in the unit of the integral.

    Attributes:
        mass: The integral over each panel: NaN where the function is negative or undefined.
        error: How far the panel's polynomial may be from the function.
        least: The integral if the function had its least value throughout.
        rounding: The error that rounding alone explains.
    """

    mass: ArrayT
    error: ArrayT
    least: ArrayT
    rounding: ArrayT


def usable(values: ArrayT) -> ArrayT:
    """Whether a hazard times a length is a number, not negative, and far enough from overflow to differentiate."""
    return (values >= 0) & (values < (1e150 if values.dtype == np.float64 else 1e30))


def survey(values: ArrayT, low: ArrayT, high: ArrayT, scale: Scalar) -> Survey[ArrayT]:
    """Judge panels from the function times the slope at the times of `sampled`, with their ends."""
    xp = namespace(values, low)
    eps = float(np.finfo(low.dtype).eps)
    order = values.shape[-1] - 2
    nodes, weights = gauss(order)
    closing = is_last_step(low, high, scale)
    inner = closed_as_power(values[..., :order], closing, nodes)
    good = usable(inner)
    good_ends = usable(values[..., order:]) | closing[..., None]
    fault = xp.where((inner >= 0).all(-1), xp.inf, xp.nan)
    inner = xp.where(good, inner, 0.0)
    series = product(inner, like(to_series(order), low))
    at_ends = product(series, like(np.array([[-1.0, 1.0]]) ** np.arange(order)[:, None], low))
    error = absolute(series[..., -2:]).sum(-1) + absolute(at_ends - values[..., order:]).max(-1) / 4
    # A panel that is partly unusable is cut, so that it spoils only the integrals that it should.
    partly = (good.any(-1) | good_ends.any(-1)) & ~(good.all(-1) & good_ends.all(-1))
    error = xp.where(partly, xp.inf, xp.where(good.all(-1), error, 0.0))
    least = inner.min(-1)
    most = inner.max(-1)
    size = xp.maximum(abs(low), abs(high))
    settled = closing | (high - low <= 128 * eps * size)
    rounding = 16 * eps * (4 * most + (most - least) * size / xp.where(settled, 1.0, high - low))
    mass = xp.where(good.all(-1), product(inner, like(weights, low)), xp.where(high > low, fault, 0.0))
    return Survey(mass, xp.where(settled & (partly | closing), 0.0, error), least, xp.where(settled, 0.0, rounding))


def excess(seen: Survey[ArrayT], low: ArrayT, high: ArrayT, span: Span) -> tuple[ArrayT, ArrayT]:
    """Each panel's error relative to what it could spoil, and the share of the span's depth used up before it."""
    xp = namespace(seen.mass, span.high)
    mass = xp.where(xp.isfinite(seen.mass), seen.mass, 0.0)
    before = xp.cumsum(mass) - mass
    early, core = (xp.sum(xp.where(high <= t, mass, 0.0)) for t in (span.early, span.high))
    later = xp.where(low >= span.high, mass, 0.0)
    spent = xp.append(xp.zeros_like(later[:1]), xp.cumsum(later)[:-1]) / span.depth
    scale = xp.maximum(seen.least, 1e-2 * xp.maximum(before, early) + 1e-10 * core)
    scale = scale * xp.exp(0.8 * SPENT * xp.minimum(spent, 1.0))
    error = seen.error - seen.rounding
    return xp.where((error > 0) & (spent < 1), error / xp.maximum(scale, np.finfo(low.dtype).tiny), 0.0), spent


def can_split(low: ArrayT, high: ArrayT, scale: Scalar) -> ArrayT:
    size = namespace(low, high).maximum(abs(low), abs(high))
    return (high - low > 128 * float(np.finfo(low.dtype).eps) * size) & ~is_last_step(low, high, scale)


def middle(low: ArrayT, high: ArrayT) -> ArrayT:
    return place(low, high, like(np.array([0.5]), low))[0][..., 0]


def narrowed(function: Callable[[ArrayT], ArrayT], low: ArrayT, high: ArrayT) -> tuple[ArrayT, ArrayT, ArrayT]:
    """The eighth of each range in which the function is roughest, and its fourth difference there."""
    xp = namespace(low, high)
    gap = (high - low) / _GAPS
    values = function(low[:, None] + gap[:, None] * like(np.arange(_GAPS + 1.0)[None], low))
    values = xp.where(usable(values), values, -1.0)
    rough = abs(xp.diff(values, 4, axis=1))
    first = low + gap * xp.argmax(rough, axis=1).astype(low.dtype)
    return first, first + 4 * gap, rough.max(axis=1)


def inside(low: ArrayT, high: ArrayT) -> tuple[ArrayT, ArrayT]:
    """A panel less a hair at each end, which leaves out a jump at its edge."""
    hair = 32 * float(np.finfo(low.dtype).eps) * namespace(low, high).maximum(abs(low), abs(high))
    return low + hair, high - hair


def narrowings(dtype: Any) -> int:
    """How often a range is `narrowed` to come within rounding of a break."""
    return 17 if np.dtype(dtype) == np.float64 else 7


def cut(start: Scalar, end: Scalar, breaks: Times, most: int | None = None) -> jax.Array:
    """The edges from `start` to `end`, with the breaks between them, or the first `most` of those. Spares are `end`."""
    dtype = jnp.result_type(start, end)
    breaks = jnp.asarray(breaks, dtype)
    breaks = jnp.where((breaks > start) & (breaks < end), breaks, end)
    if most is None or most >= len(breaks):
        breaks = breaks[jnp.argsort(lax.stop_gradient(breaks))] if len(breaks) > 1 else breaks
    elif most:
        # One at a time, since a sort for each row would take far longer. Of two that tie, the later is kept.
        frozen, last = lax.stop_gradient((breaks[::-1], end))

        def following(previous: Scalar, _: None) -> tuple[Scalar, tuple[Array, Array]]:
            later = jnp.where(frozen > previous + 8 * jnp.finfo(dtype).eps * jnp.abs(previous), frozen, jnp.inf)
            nearest = jnp.min(later)
            return nearest, (jnp.argmax(later == nearest), nearest < last)

        chosen, found = lax.scan(following, lax.stop_gradient(jnp.asarray(start, dtype)), None, most)[1]
        breaks = jnp.where(found, breaks[::-1][chosen], end)
    return jnp.concatenate([jnp.reshape(start, 1), breaks[:most], jnp.reshape(end, 1)])
