"""Integrals of what is built from a law, such as a density or survival: Gauss-Legendre panels for each row.

Segments end at the law's jumps, or at the edges of its mesh. A panel is a pair of fractions of a segment. Any search
for panels has its gradients stopped and a fixed length, so an integral is a plain weighted sum to `jit` and `grad`.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import legendre

from jaxgrad.integration.rules import panels
from jaxgrad.numerics.arrays import Times
from jaxgrad.numerics.precision import Array, Scalar, absolute, tiny

Integrand = Callable[[Scalar], Scalar]


class Rule(NamedTuple):
    """How finely to integrate.

    Attributes:
        splits: How many times the worst panel is cut in two.
        breaks: How many of the breaks inside the range are heeded; None for all.
        graded: With no splits, use three times the nodes, evenly spread in the sixth root of time. That copes
            with a power of time at 0, and compiles far faster than a search.
        meshed: The breaks are the edges of a mesh, which may be many and may run towards 0.
        checking: Use finer nodes that include each panel's ends, where no jump or singularity can hide from them.
        verified: Give NaN unless those finer nodes agree.
        dense: With no splits, use six times the nodes, and give NaN unless their own Legendre series has died away.
            That is enough between the edges of a mesh, and compiles far faster than a search and its check.
    """

    splits: int
    breaks: int | None = None
    graded: bool = False
    meshed: bool = False
    checking: bool = False
    verified: bool = False
    dense: bool = False

    @property
    def points(self) -> tuple[np.ndarray, np.ndarray]:
        """A panel's nodes and weights."""
        return panels.gauss(_DENSE) if self.dense else _POINTS[self.graded, self.checking]

    @property
    def fixed(self) -> bool:
        """Whether it is a plain weighted sum, at nodes that do not depend on the integrand."""
        return not (self.splits or self.meshed or self.verified or self.dense)

    @property
    def nodes(self) -> int:
        """About how many times it evaluates the integrand."""
        segments = 1 if not self.meshed else 64 if self.breaks is None else self.breaks + 1
        return (self.splits + segments) * len(self._replace(checking=False).points[0])


# A traced call cannot try one rule after another.
TRACED = Rule(23, verified=True)

_RULE: contextvars.ContextVar[Rule | None] = contextvars.ContextVar("rule", default=None)


@contextlib.contextmanager
def using(rule: Rule) -> Iterator[None]:
    """Set the rule for integrals traced inside, which users' own code may stand between us and."""
    token = _RULE.set(rule)
    try:
        yield
    finally:
        _RULE.reset(token)


def rule_in_use() -> Rule | None:
    """The rule of the kernel being traced; None outside any."""
    return _RULE.get()


def _lobatto(n: int) -> tuple[np.ndarray, np.ndarray]:
    last = legendre.Legendre.basis(n - 1)
    nodes = np.concatenate([[-1.0], np.sort(last.deriv().roots().real), [1.0]])
    # Just inside the ends, where the integrand may be infinite or belong to the neighbouring piece.
    return np.clip((nodes + 1) / 2, 1e-12, 1 - 1e-12), 1 / (n * (n - 1) * last(nodes) ** 2)


# Nodes and weights, by whether the rule is graded and whether it is checking.
_POINTS = {
    (False, False): panels.gauss(8),
    (False, True): _lobatto(11),
    (True, False): panels.gauss(24),
    (True, True): _lobatto(29),
}
_DENSE = 48
# From weighted values to their sum, and to their two highest Legendre coefficients.
_DENSE_SERIES = (panels.to_series(_DENSE) / panels.gauss(_DENSE)[1][:, None])[:, [0, -2, -1]]
_PROBE = _lobatto(9)
# The two highest Legendre coefficients of the probed values: both are small only if the panel is resolved.
_NULL = np.linalg.inv(legendre.legvander(2 * _PROBE[0] - 1, 8))[-2:]


class _Mesh(NamedTuple):
    """Panels as `start + width * [low, high]`. Those not `used` repeat a harmless panel, and carry no weight."""

    start: Array
    width: Array
    low: Array
    high: Array
    used: Array


def _constant(values: np.ndarray, like: Array) -> Array:
    return jnp.asarray(values.astype(jnp.result_type(like)))


def _place(low: Array, high: Array, nodes: Array) -> tuple[Array, Array]:
    """Fractions at the nodes of each panel, and their Jacobian. Geometric spacing makes a power of time smooth."""
    low = low[:, None]
    high = high[:, None]
    nodes = nodes[None, :]
    inner = low > 0
    span = jnp.log1p((high - low) / jnp.where(inner, low, 1.0))
    fraction = jnp.where(inner, low * jnp.exp(span * nodes), high * nodes)
    return fraction, jnp.where(inner, fraction * span, high)


def _grade(start: Array, width: Array, nodes: Array) -> tuple[Array, Array]:
    """Fractions that are evenly spread in the sixth root of time, and their Jacobian; free of cancellation."""
    positive = (start >= 0) & (width > 0)
    first = jnp.exp(jnp.log(jnp.where(positive, start / (start + width), 1.0)) / 6)
    root = first + (1 - first) * nodes

    def quotient(x: Array | float) -> Array:
        """`(x^6 - first^6) / (x - first)`."""
        return (x * x * x + first * first * first) * (x * x + x * first + first * first)

    scale = 1 / quotient(1.0)
    return nodes * quotient(root) * scale, 6 * root**5 * scale


def _times(start: Array, width: Array, fraction: Array, rule: Rule) -> tuple[Array, Array]:
    """The times at fractions of segments, with the segments along the first axis; and their Jacobian."""
    if rule.meshed:
        return panels.place(start, start + width, fraction)
    return start[:, None] + width[:, None] * fraction, width[:, None]


def _search(log_f: Integrand, starts: Array, widths: Array, rule: Rule) -> tuple[jax.Array, ...]:
    """Split the panel with the largest error again and again. Returns each panel's segment, ends and log size."""
    first = len(starts)
    floor = tiny(starts.dtype)
    nodes = _constant(_PROBE[0], starts)
    null = _constant(_NULL, starts)

    def assess(segments: Array, lows: Array, highs: Array) -> tuple[jax.Array, jax.Array]:
        fraction, jacobian = _place(lows, highs, nodes)
        times, slopes = _times(starts[segments], widths[segments], fraction, rule)
        logs = jnp.vectorize(log_f)(times)
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs + jnp.log(jacobian * jnp.abs(slopes)))
        size = jnp.max(logs, axis=1)
        scaled = jnp.exp(logs - size[:, None])
        errors = size + jnp.log(jnp.sum(jnp.abs(jnp.sum(scaled[:, None, :] * null[None], axis=2)), axis=1))
        return size, jnp.where(jnp.isnan(errors) | (highs <= floor), -jnp.inf, errors)

    # Without a mesh the segments are few, and splitting each once is quicker to compile than assessing them first.
    steps = rule.splits + (0 if rule.meshed else first - 1)
    index = jnp.arange(first + steps)
    segment = jnp.minimum(index, first - 1)
    zeros = jnp.zeros(len(index), starts.dtype)
    size = zeros - jnp.inf
    error = jnp.where((index < first) & (widths[segment] != 0), jnp.inf, zeros - jnp.inf)
    if rule.meshed:
        size, found = assess(segment, zeros, zeros + 1)
        closing = panels.is_last_step(starts, starts + widths, starts[-1] + widths[-1])[segment]
        size = jnp.where(error > 0, size, -jnp.inf)
        error = jnp.where((error > 0) & ~closing, found, -jnp.inf)

    def step(i: jax.Array, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        segment, low, high, _, error = state
        worst = jnp.argmax(error)
        s = segment[worst]
        a = low[worst]
        b = high[worst]
        # Towards the start of a segment the cuts close in faster than geometrically, to reach a singularity soon.
        cut = jnp.where(a > 0, jnp.sqrt(a) * jnp.sqrt(b), jnp.maximum(b * b / 4, floor))
        segments = jnp.stack([s, s])
        lows = jnp.stack([a, cut])
        highs = jnp.stack([cut, b])
        children = (segments, lows, highs, *assess(segments, lows, highs))
        return tuple(
            jnp.where(index == worst, new[0], jnp.where(index == first + i, new[1], old))
            for old, new in zip(state, children, strict=True)
        )

    return lax.fori_loop(0, steps, step, (segment, zeros, zeros + 1, size, error))[:4]


def _mesh(log_f: Integrand, starts: Array, widths: Array, rule: Rule, prune: bool) -> _Mesh:
    if rule.splits == 0:
        segment = jnp.arange(len(starts))
        size = widths
        low = jnp.zeros_like(starts)
        high = jnp.ones_like(starts)
        used = widths != 0
    else:
        # Gradients stop at the integrand's own inputs too, so that the search is never differentiated.
        closed, constants = jax.closure_convert(log_f, starts[0])
        frozen = lax.stop_gradient(constants)
        inputs = lax.stop_gradient((starts, widths))
        found = _search(lambda t: closed(t, *frozen), *inputs, rule)
        segment, low, high, size = lax.stop_gradient(found)
        used = widths[segment] != 0
        if prune:
            # Where the integrand has vanished, the terms that make it vanish may overflow in a derivative.
            used &= size >= jnp.max(size) - 60
    best = jnp.argmax(jnp.where(used, jnp.maximum(size, jnp.finfo(size.dtype).min), -jnp.inf))
    segment, low, high = (jnp.where(used, part, part[best]) for part in (segment, low, high))
    return _Mesh(starts[segment], widths[segment], low, high, used | ~jnp.any(used))


def _nodes(mesh: _Mesh, rule: Rule) -> tuple[Array, Array]:
    nodes, weights = (_constant(part, mesh.start) for part in rule.points)
    fraction, jacobian = _place(mesh.low, mesh.high, nodes) if rule.splits else (nodes[None, :], 1.0)
    if rule.graded:
        fraction, jacobian = _grade(*lax.stop_gradient((mesh.start[:, None], mesh.width[:, None])), fraction)
    times, slopes = _times(mesh.start, mesh.width, fraction, rule)
    # Only an empty range has nodes at exactly 0, where the integrand may be infinite.
    times = jnp.where(times == 0, tiny(times.dtype), times)
    return times, jnp.where(mesh.used[:, None], slopes * jacobian * weights[None, :], 0.0)


def _panels(log_f: Integrand, start: Scalar, end: Scalar, breaks: Times, rule: Rule, prune: bool) -> _Mesh:
    if len(breaks) or rule.splits:
        edges = panels.cut(start, end, breaks, rule.breaks)
        return _mesh(log_f, edges[:-1], jnp.diff(edges), rule, prune)
    return _Mesh(start[None], (end - start)[None], np.zeros(1), np.ones(1), np.ones(1, bool))


def log_weighted_nodes(start: Scalar, end: Scalar, breaks: Times = ()) -> tuple[Array, Array]:
    """The times and the logs of the weights of the rule in use, which must be `fixed`."""
    rule = _RULE.get() or TRACED
    times, weights = (part.ravel() for part in _nodes(_panels(jnp.zeros_like, start, end, breaks, rule, False), rule))
    return times, jnp.where(weights > 0, jnp.log(jnp.where(weights > 0, weights, 1.0)), -jnp.inf)


def _integrate(
    total: Callable[[Array, Callable[[Array], Array]], Scalar],
    log_f: Integrand,
    start: Scalar,
    end: Scalar,
    breaks: Times,
    prune: bool,
) -> tuple[Scalar, Scalar | None]:
    """`total(times, weigh)` on the rule in use, and on its check if it is verified. `weigh` adds up values there."""
    rule = _RULE.get() or TRACED
    dtype = jnp.result_type(start, end, 1.0)
    start = jnp.asarray(start, dtype)
    end = jnp.asarray(end, dtype)
    mesh = _panels(log_f, start, end, breaks, rule, prune)

    def by(rule: Rule) -> Scalar:
        times, weights = _nodes(mesh, rule)

        def weigh(values: Array) -> Scalar:
            if rule.meshed:
                closing = panels.is_last_step(mesh.start, mesh.start + mesh.width, end) & mesh.used
                closing &= (mesh.low == 0) & (mesh.high == 1)
                values = panels.closed_as_power(values, closing, rule.points[0])
            if rule.dense:
                series = panels.product(weights * values, _constant(_DENSE_SERIES, values))
                whole = series[:, 0].sum()
                tail = lax.stop_gradient(absolute(series[:, 1:]).sum())
                return whole + jnp.where(tail > _tolerance(whole) / 10 * whole, jnp.nan, 0.0)
            return jnp.sum(weights * values)

        return total(times, weigh)

    return by(rule), lax.stop_gradient(by(rule._replace(checking=True))) if rule.verified and not rule.dense else None


def _tolerance(value: Scalar) -> float:
    return 1e-6 if value.dtype == np.float64 else 3e-4


def integral(f: Integrand, start: Scalar, end: Scalar, breaks: Times = ()) -> Scalar:
    """The integral of a non-negative function over a finite range. It is NaN if the function is negative."""

    def total(times: Array, weigh: Callable[[Array], Array]) -> Scalar:
        values = jnp.vectorize(f)(times)
        return weigh(jnp.where(values < 0, jnp.nan, values))

    value, check = _integrate(total, lambda t: jnp.log(f(t)), start, end, breaks, False)
    return value if check is None else value + jnp.where(abs(value - check) > _tolerance(value) * value, jnp.nan, 0.0)


def log_integral(log_f: Integrand, start: Scalar, end: Scalar, breaks: Times = ()) -> Scalar:
    """The log of the integral of `exp(log_f)`, which may be far below the least float."""

    def total(times: Array, weigh: Callable[[Array], Array]) -> Scalar:
        logs = jnp.vectorize(log_f)(times)
        top = lax.stop_gradient(jnp.max(logs))
        top = jnp.where(jnp.isfinite(top), top, 0.0)
        # Lengths are taken relative to the whole, so that no unit of time can overflow the derivatives of the log.
        length = lax.stop_gradient(end - start)
        return top + jnp.log(length) + jnp.log(weigh(jnp.exp(logs - top) / length))

    value, check = _integrate(total, log_f, start, end, breaks, True)
    if check is None:
        return value
    allowed = _tolerance(value) + 10 * jnp.finfo(value.dtype).eps * abs(check)
    return value + jnp.where(abs(value - check) > jnp.minimum(allowed, 1.0), jnp.nan, 0.0)
