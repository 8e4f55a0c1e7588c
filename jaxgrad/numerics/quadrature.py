"""Differentiable quadrature: Gauss-Legendre panels, on a mesh that adapts to the integrand.

The mesh is found with gradients stopped and has a fixed number of panels, so an integral is a plain weighted sum
to `jit`, `vmap` and `grad`. A panel is a pair of fractions of a segment, and segments end at the declared jumps.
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

from jaxgrad.numerics.precision import Array, Scalar, tiny

Integrand = Callable[[Scalar], Scalar]


class Rule(NamedTuple):
    """How finely to integrate.

    Attributes:
        splits: How many times the worst panel is cut in two.
        graded: With no splits, use three times the nodes, evenly spread in the sixth root of time. That copes
            with a power of time at 0, and compiles far faster than a search.
        checking: Use finer nodes that include each panel's ends, where no jump or singularity can hide from them.
    """

    splits: int
    graded: bool = False
    checking: bool = False

    @property
    def nodes(self) -> int:
        return (self.splits + 1) * len(_POINTS[self.graded, False][0])


# Concrete calls climb this ladder row by row until a rule agrees with its check. A traced call cannot.
LADDER = (Rule(0), Rule(0, graded=True), Rule(15), Rule(63), Rule(255))
TRACED = Rule(23)

_RULE = contextvars.ContextVar("rule", default=TRACED)


def with_panels(panels: int | None) -> Rule:
    if panels is not None and panels < 1:
        raise ValueError(f"panels must be at least 1, not {panels}.")
    return TRACED if panels is None else Rule(panels - 1)


@contextlib.contextmanager
def using(rule: Rule) -> Iterator[None]:
    """Set the rule for integrals traced inside, which users' own code may stand between us and."""
    token = _RULE.set(rule)
    try:
        yield
    finally:
        _RULE.reset(token)


def _gauss(n: int) -> tuple[np.ndarray, np.ndarray]:
    nodes, weights = legendre.leggauss(n)
    return (nodes + 1) / 2, weights / 2


def _lobatto(n: int) -> tuple[np.ndarray, np.ndarray]:
    last = legendre.Legendre.basis(n - 1)
    nodes = np.concatenate([[-1.0], np.sort(last.deriv().roots().real), [1.0]])
    # Just inside the ends, where the integrand may be infinite or belong to the neighbouring piece.
    return np.clip((nodes + 1) / 2, 1e-12, 1 - 1e-12), 1 / (n * (n - 1) * last(nodes) ** 2)


# Nodes and weights, by whether the rule is graded and whether it is checking.
_POINTS = {
    (False, False): _gauss(8),
    (False, True): _lobatto(11),
    (True, False): _gauss(24),
    (True, True): _lobatto(29),
}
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
    low, high, nodes = low[:, None], high[:, None], nodes[None, :]
    inner = low > 0
    span = jnp.log1p((high - low) / jnp.where(inner, low, 1.0))
    fraction = jnp.where(inner, low * jnp.exp(span * nodes), high * nodes)
    return fraction, jnp.where(inner, fraction * span, high)


def _grade(start: Array, width: Array, nodes: Array) -> tuple[Array, Array]:
    """Fractions that are evenly spread in the sixth root of time, and their Jacobian; free of cancellation."""
    positive = (start >= 0) & (width > 0)
    first = jnp.exp(jnp.log(jnp.where(positive, start / (start + width), 1.0)) / 6)
    root = first + (1 - first) * nodes

    def quotient(x: Array) -> Array:
        """`(x^6 - first^6) / (x - first)`."""
        return (x * x * x + first * first * first) * (x * x + x * first + first * first)

    scale = 1 / quotient(1.0)
    return nodes * quotient(root) * scale, 6 * root**5 * scale


def _segments(start: Scalar, end: Scalar, jumps: Array, rule: Rule) -> tuple[Array, Array]:
    jumps = jnp.sort(jnp.asarray(jumps, dtype=start.dtype))
    if rule.splits == 0 and len(jumps) > 2:
        # The cheapest rule heeds the next two jumps only. Its check finds any more.
        jumps = jumps[jnp.minimum(jnp.sum(jumps <= start) + jnp.arange(2), len(jumps) - 1)]
    jumps = jnp.where(jumps <= start, start, jnp.where(jumps >= end, end, jumps))
    edges = jnp.concatenate([start[None], jumps, end[None]])
    return edges[:-1], jnp.diff(edges)


def _search(log_f: Integrand, starts: Array, widths: Array, splits: int, damped: bool) -> tuple[Array, ...]:
    """Split the panel with the largest error again and again. Returns each panel's segment, ends and log size."""
    first, floor = len(starts), tiny(starts.dtype)
    steps = splits + first - 1
    index = jnp.arange(first + steps)
    segment = jnp.minimum(index, first - 1)
    nodes, null = _constant(_PROBE[0], starts), _constant(_NULL, starts)

    def step(i: Array, state: tuple[Array, ...]) -> tuple[Array, ...]:
        segment, low, high, _, error = state
        worst = jnp.argmax(error)
        s, a, b = segment[worst], low[worst], high[worst]
        # Towards the start of a segment the cuts close in faster than geometrically, to reach a singularity soon.
        cut = jnp.where(a > 0, jnp.sqrt(a) * jnp.sqrt(b), jnp.maximum(b * b / 4, floor))
        lows, highs = jnp.stack([a, cut]), jnp.stack([cut, b])
        fraction, jacobian = _place(lows, highs, nodes)
        logs = jnp.vectorize(log_f)(starts[s] + widths[s] * fraction)
        logs = jnp.where(jnp.isnan(logs), -jnp.inf, logs + jnp.log(jacobian * jnp.abs(widths[s])))
        size = jnp.max(logs, axis=1)
        scaled = jnp.exp(logs - size[:, None])
        errors = size + jnp.log(jnp.sum(jnp.abs(jnp.sum(scaled[:, None, :] * null[None], axis=2)), axis=1))
        if damped:
            errors -= 2 * jax.nn.softplus(jnp.min(logs, axis=1))
        errors = jnp.where(jnp.isnan(errors) | (highs <= floor), -jnp.inf, errors)
        children = (jnp.stack([s, s]), lows, highs, size, errors)
        return tuple(
            jnp.where(index == worst, new[0], jnp.where(index == first + i, new[1], old))
            for old, new in zip(state, children, strict=True)
        )

    zeros = jnp.zeros(len(index), starts.dtype)
    error = jnp.where((index < first) & (widths[segment] != 0), jnp.inf, zeros - jnp.inf)
    return lax.fori_loop(0, steps, step, (segment, zeros, zeros + 1, zeros - jnp.inf, error))[:4]


def _mesh(log_f: Integrand, starts: Array, widths: Array, rule: Rule, *, prune: bool, damped: bool) -> _Mesh:
    if rule.splits == 0:
        segment, size = jnp.arange(len(starts)), widths
        low, high, used = jnp.zeros_like(starts), jnp.ones_like(starts), widths != 0
    else:
        # Gradients stop at the integrand's own inputs too, so that the search is never differentiated.
        closed, constants = jax.closure_convert(log_f, starts[0])
        frozen, inputs = lax.stop_gradient(constants), lax.stop_gradient((starts, widths))
        found = _search(lambda t: closed(t, *frozen), *inputs, rule.splits, damped)
        segment, low, high, size = lax.stop_gradient(found)
        used = widths[segment] != 0
        if prune:
            # Where the integrand has vanished, the terms that make it vanish may overflow in a derivative.
            used &= size >= jnp.max(size) - 60
    best = jnp.argmax(jnp.where(used, jnp.maximum(size, jnp.finfo(size.dtype).min), -jnp.inf))
    segment, low, high = (jnp.where(used, part, part[best]) for part in (segment, low, high))
    return _Mesh(starts[segment], widths[segment], low, high, used | ~jnp.any(used))


def _nodes(mesh: _Mesh, rule: Rule) -> tuple[Array, Array]:
    nodes, weights = (_constant(part, mesh.start) for part in _POINTS[rule.graded, rule.checking])
    fraction, jacobian = _place(mesh.low, mesh.high, nodes) if rule.splits else (nodes[None, :], 1.0)
    if rule.graded:
        fraction, jacobian = _grade(*lax.stop_gradient((mesh.start[:, None], mesh.width[:, None])), fraction)
    width = mesh.width[:, None]
    return mesh.start[:, None] + width * fraction, jnp.where(
        mesh.used[:, None], width * jacobian * weights[None, :], 0.0
    )


def _prepare(
    log_f: Integrand, start: Scalar, end: Scalar, jumps: Array, prune: bool = False, damped: bool = False
) -> tuple[_Mesh, Array, Array]:
    rule = _RULE.get()
    dtype = jnp.result_type(start, end, 1.0)
    start, end = jnp.asarray(start, dtype), jnp.asarray(end, dtype)
    if len(jumps) or rule.splits:
        mesh = _mesh(log_f, *_segments(start, end, jumps, rule), rule, prune=prune, damped=damped)
    else:
        mesh = _Mesh(start[None], (end - start)[None], np.zeros(1), np.ones(1), np.ones(1, bool))
    times, weights = _nodes(mesh, rule)
    # Only an empty range has nodes at exactly 0, where the integrand may be infinite.
    return mesh, jnp.where(times == 0, tiny(dtype), times), weights


def integral(f: Integrand, start: Scalar, end: Scalar, jumps: Array = ()) -> Scalar:
    """The integral of a non-negative function over a finite range. It is NaN if the function is negative."""
    _, times, weights = _prepare(lambda t: jnp.log(f(t)), start, end, jumps)
    values = jnp.vectorize(f)(times)
    return jnp.sum(jnp.where(values < 0, jnp.nan, weights * values))


def log_integral(log_f: Integrand, start: Scalar, end: Scalar, jumps: Array = ()) -> Scalar:
    """The log of the integral of `exp(log_f)`, which may be far below the least float."""
    _, times, weights = _prepare(log_f, start, end, jumps, prune=True)
    logs = jnp.vectorize(log_f)(times)
    top = lax.stop_gradient(jnp.max(logs))
    top = jnp.where(jnp.isfinite(top), top, 0.0)
    # Lengths are taken relative to the whole, so that no unit of time can overflow the derivatives of the log.
    length = lax.stop_gradient(end - start)
    return top + jnp.log(length) + jnp.log(jnp.sum(weights / length * jnp.exp(logs - top)))


def antiderivative(f: Integrand, start: Scalar, end: Scalar, jumps: Array = ()) -> Integrand:
    """The function `t -> integral(f, start, t)` on [start, end], for one panel's work a call.

    It is accurate until the integral is so large that `exp(-integral)` has vanished.
    """
    rule = _RULE.get()
    mesh, times, weights = _prepare(lambda t: jnp.log(f(t)), start, end, jumps, damped=True)
    totals = jnp.sum(weights * jnp.vectorize(f)(times), axis=1)
    lefts = jnp.where(mesh.used, mesh.start + mesh.width * mesh.low, jnp.inf)
    # Each panel's predecessors, ordered by fraction within a segment since tiny panels may share one time.
    before = (mesh.start[None, :] < mesh.start[:, None]) | (
        (mesh.start[None, :] == mesh.start[:, None]) & (mesh.low[None, :] < mesh.low[:, None])
    )
    reached = jnp.sum(jnp.where(before, totals[None, :], 0.0), axis=1)

    def function(t: Scalar) -> Scalar:
        i = jnp.argmax(jnp.where(lefts <= t, lefts, -jnp.inf)) if len(totals) > 1 else 0
        high = (t - mesh.start[i]) / mesh.width[i]
        low = jnp.asarray(mesh.low)[i]
        part = _Mesh(mesh.start[i][None], mesh.width[i][None], low[None], high[None], np.ones(1, bool))
        if rule.splits == 0:
            part = part._replace(width=(t - mesh.start[i])[None])
        inner_times, inner_weights = _nodes(part, rule)
        inner_times = jnp.where(inner_times == 0, tiny(inner_times.dtype), inner_times)
        return reached[i] + jnp.sum(inner_weights * jnp.vectorize(f)(inner_times))

    return function
