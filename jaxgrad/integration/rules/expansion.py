"""An integral's table together with its derivatives in a few parameters, built on the host.

Compiled code then only reads the table. It multiplies the derivatives by a change of the parameters that is 0, but
that JAX differentiates. So the function is evaluated once for all rows, and its code is in no kernel of theirs.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.integration.rules import antiderivative, jets, panels
from jaxgrad.integration.rules.antiderivative import Antiderivative, Style
from jaxgrad.integration.rules.panels import ORDER, Span
from jaxgrad.numerics.precision import Array, Scalar

# With more parameters than this, a jet is so long that a table built inside the kernel costs less.
MOST_PARAMETERS = 12
# The panels times the length of a jet, up to which a table is cut into cells.
_SMALL = 4096


class Points(NamedTuple):
    """Where to evaluate a function whose jumps move. Each point is carried along by two of them.

    With `u` and `w` the moves of the jumps numbered `left` and `right`, a point stands for
    `function(time + by_left * u + by_right * w) * (factor + on_left * u + on_right * w)`. The number -1 never moves.
    """

    time: np.ndarray
    factor: np.ndarray | float
    left: np.ndarray | int
    right: np.ndarray | int
    by_left: np.ndarray | float
    by_right: np.ndarray | float
    on_left: np.ndarray | float
    on_right: np.ndarray | float

    def evaluate(self, function: Callable[[Scalar], Scalar], moves: Array) -> Array:
        if not len(moves):
            return jax.vmap(function)(self.time) * self.factor
        u, w = (jnp.append(moves, 0.0)[jnp.astype(index, np.int32)] for index in (self.left, self.right))
        values = jax.vmap(function)(self.time + self.by_left * u + self.by_right * w)
        return values * (self.factor + self.on_left * u + self.on_right * w)


def _closed_as_power(values: np.ndarray, size: int) -> np.ndarray:
    """As `panels.closed_as_power`, for the jets at one panel's nodes."""
    if not values[0, 0] > values[-1, 0]:
        return values
    nodes = panels.gauss(ORDER)[0]
    logs = jets.log(values, size)
    mean = panels.closed_as_power(values[:, 0], np.array(True), nodes)
    if mean[0] == values[0, 0]:
        return values
    power = np.eye(1, values.shape[1])[0] + (logs[-1] - logs[0]) / np.log(nodes[-1] / nodes[0])
    return jets.composed(logs[-1] - power * np.log(nodes[-1]) - jets.log(power, size), size, *mean[:3])[None]


class Moving(NamedTuple):
    """A function's jumps: their times, and how fast each moves with the parameters."""

    times: np.ndarray
    speeds: np.ndarray

    def anchors(self, low: float, high: float) -> tuple[np.ndarray, np.ndarray]:
        """The times and numbers of the jumps in a range, and of its ends. Of jumps that tie, the fastest is kept."""
        numbers = np.flatnonzero((self.times > low) & (self.times < high))
        numbers = numbers[np.argsort(self.times[numbers], kind="stable")]
        times = self.times[numbers]
        groups = np.cumsum(np.diff(times, prepend=-np.inf) > 64 * np.finfo(float).eps * np.abs(times))
        order = np.lexsort((-self.speeds[numbers], groups))
        numbers = numbers[order[np.diff(groups[order], prepend=0) > 0]]
        return np.hstack([low, self.times[numbers], high]), np.hstack([-1, numbers, -1])


def _carried(
    sample: Callable[[Points], np.ndarray], edges: np.ndarray, jumps: Moving, times: np.ndarray, slopes: np.ndarray
) -> tuple[np.ndarray, tuple[np.ndarray, np.ndarray]]:
    """The jets of an integral whose nodes stretch with the jumps on either side, so that they never cross one.

    That keeps them finite beside a threshold at which the function is a power. Returns the integrand at the nodes;
    the part of the integral that lies between a node and the place that it moved to; and each panel's step from a
    jump at its start that stays where it is.
    """
    anchors, numbers = jumps.anchors(edges[0], edges[-1])
    piece = np.searchsorted(anchors[1:-1], (edges[:-1] + edges[1:]) / 2)[:, None]
    start = anchors[piece]
    length = np.diff(anchors)[piece]
    share = (times - start) / length
    sides = (numbers[piece], numbers[piece + 1])
    stretched = Points(times, slopes, *sides, 1 - share, share, -slopes / length, slopes / length)
    passed = Points(times, 0.0, *sides, (1 - share) / 2, share / 2, 1 - share, share)
    both = np.stack([np.broadcast_arrays(*stretched), np.broadcast_arrays(*passed)], axis=1)
    values, overshoot = sample(Points(*both))
    overshoot = np.where(np.isfinite(overshoot[..., :1]), overshoot, 0.0)
    steps = np.zeros_like(values[:, 0])
    # Ties a rounding apart leave a sliver of a panel, whose edges belong to the jump.
    near = np.abs(np.stack([start, start + length])[:, 1:, 0] - edges[1:-1]) <= 1e-13 * np.abs(edges[1:-1])
    steps[1:] = np.where(near.any(axis=0)[:, None], 0.0, overshoot[1:, -2] - overshoot[:-1, -1])
    return values[:, :ORDER], (overshoot[:, :ORDER], steps)


def _laid(parts: np.ndarray, panel_count: int, size: int) -> np.ndarray:
    """Polynomials by panel, place in a jet, cell and power, in the order of `Antiderivative.terms`."""
    used, length, cells, powers = parts.shape
    # The jets of a fit are read sooner if they fill a processor's vectors.
    width = -(-length // 4) * 4 if length > 1 + size else length
    terms = np.zeros((panel_count, cells, powers, width))
    terms[:used, ..., :length] = parts.transpose(0, 2, 3, 1)
    return terms.reshape((-1, powers, width) if length > 1 else (-1, powers))


@functools.lru_cache(maxsize=16)
def _sampled(edges: bytes, ends: bool) -> tuple[np.ndarray, np.ndarray]:
    """The nodes and their slopes. A fit asks for those of one mesh at step after step."""
    used = np.frombuffer(edges)
    return panels.sampled(used[:-1], used[1:], ORDER, True, ends=ends)


@functools.lru_cache(maxsize=16)
def _places(edges: bytes, fault: bytes, style: Style) -> np.ndarray:
    return antiderivative.places(np.frombuffer(edges), np.frombuffer(fault, int), style)


def unit(size: int, count: int) -> "Expansion":
    """That of the constant 1, with room for `count` edges. Its tables have the shapes that any function's would."""

    def sample(points: Points) -> np.ndarray:
        return np.expand_dims(points.factor, -1) * np.eye(1, jets.length(size))

    edges = np.append(0.0, np.ones(count + 1))
    return Expansion(sample, size, edges, Moving(np.zeros(0), np.zeros(0)), Span(0.0, 1.0, 1.0, 1.0))


class Expansion:
    """The jets of a function at the nodes of a mesh, and the tables that follow from them.

    Args:
        sample: The jets at an array of points. They may stop at any order.
        size: The number of parameters.
        edges: The panels' ends. The last may be repeated, to keep the table's shape from one mesh to the next.
        jumps: The function's jumps, all of which are edges.
        span: The span that the edges serve.
    """

    def __init__(
        self, sample: Callable[[Points], np.ndarray], size: int, edges: np.ndarray, jumps: Moving, span: Span
    ) -> None:
        self.size = size
        self.edges = edges
        self.span = span
        self.used = edges[: max(np.searchsorted(edges, edges[-1]), 1) + 1]
        self.low, self.high = low, high = self.used[:-1], self.used[1:]
        self.overshoot: tuple[np.ndarray, np.ndarray] | None = None
        moves = bool(jumps.speeds.any()) and low[0] < high[-1]
        times, self.slopes = _sampled(self.used.tobytes(), moves)
        if moves:
            self.values, self.overshoot = _carried(sample, self.used, jumps, times, self.slopes)
        else:
            self.values = sample(Points(times, self.slopes, -1, -1, 0.0, 0.0, 0.0, 0.0))

    @functools.cached_property
    def _logs(self) -> tuple[np.ndarray, np.ndarray]:
        """The Legendre series of the function's logarithm; and the panels, before all rows, where it cannot matter."""
        mass = self.values[..., 0] @ panels.gauss(ORDER)[1]
        before = self.high < self.span.early
        idle = before & (mass <= 1e-13 * mass[before].sum())
        series = jets.log(self.values / self.slopes[..., None], self.size).swapaxes(1, 2) @ panels.to_series(ORDER)
        series[idle] = 0.0
        series[idle, 0, 0] = np.log(np.maximum(mass / (self.high - self.low), 1e-300))[idle]
        return series, idle

    @property
    def log_series(self) -> np.ndarray:
        return self._logs[0]

    @functools.cached_property
    def closed(self) -> np.ndarray:
        """The values, with those of the last step of a run towards 0 giving way to their mean."""
        values = self.values.copy()
        for closing in np.flatnonzero(panels.is_last_step(self.low, self.high, self.span.scale)):
            values[closing] = _closed_as_power(values[closing], self.size)
        return values

    def log_errors(self) -> np.ndarray | None:
        """How far each panel's polynomials may be from the logarithm; None if no mesh would let a table stand for it.

        At a jump it must come from the function itself, which alone knows to which side that very time belongs.
        """
        if self.overshoot is not None or not np.isfinite(self._logs[0]).all():
            return None
        series, idle = self._logs
        errors = (abs(series[..., -2:]).sum(-1) / np.maximum(abs(series).sum(-1), 1.0)).max(-1)
        steps = abs(series[1:, 0] @ (-1.0) ** np.arange(ORDER) - series[:-1, 0].sum(-1))
        allowed = 1e-9 + 100 * (errors[1:] + errors[:-1]) * np.maximum(abs(series[:, 0]).sum(-1).max(), 1.0)
        return None if ((steps > allowed) & ~idle[1:] & ~idle[:-1]).any() else errors

    def table(self, curved: bool, *, clocked: bool, logs: bool = False) -> Antiderivative:
        values = self.closed.copy()
        count = len(self.edges) - 1
        low, high = (self.low, self.high)
        fault = np.zeros(count, int)
        fault[: len(low)] = antiderivative.faults_in(values[..., 0]) * (high > low)
        values[(fault[: len(low)] > 0) | (high <= low)] = 0.0

        cells = 16 if count * values.shape[-1] <= _SMALL else 1
        # Second derivatives are for a fit, which reads its tables in many passes.
        paired = values.shape[-1] <= 1 + self.size and not (logs or self.size == 0)
        style = Style(ORDER, cells, curved, verified=False, finite=bool(np.isfinite(values).all()), paired=paired)
        style = style._replace(clocked=clocked and values.shape[-1] > 1 + self.size)
        series = values.swapaxes(1, 2) @ panels.to_series(ORDER)
        mass = series[..., 0]
        parts = antiderivative.polynomials(series, style.cells)
        parts[1:, ..., 0] += np.cumsum(mass, axis=0)[:-1, :, None]
        if self.overshoot is not None:
            series = self.overshoot[0].swapaxes(1, 2) @ panels.to_series(ORDER)
            parts -= antiderivative.polynomials(series, style.cells, integrated=False)
            parts[..., 0] += np.cumsum(self.overshoot[1], axis=0)[..., None]
        return Antiderivative(
            self.edges,
            _places(self.edges.tobytes(), fault.tobytes(), style),
            _laid(parts, count, self.size),
            mass[:, 0].sum(),
            antiderivative.onward_rate(self.used, mass[:, 0], self.span),
            style,
            logs=_laid(antiderivative.polynomials(self.log_series, style.cells, integrated=False), count, self.size)
            if logs
            else None,
        )
