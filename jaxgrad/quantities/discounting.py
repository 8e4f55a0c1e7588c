"""Sums and integrals of discounted survival for a few lives, worked out on the host.

Only the cumulative hazard is compiled, which takes a fraction of the time that a kernel with its searches does. Each
figure has its gradient after it, along a last axis. What cannot be vouched for here is left to the kernel.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial import legendre

from jaxgrad.integration.rules import panels
from jaxgrad.integration.rules.panels import ORDER, SPENT
from jaxgrad.integration.rules.traced_mesh import forever

_EPS = float(np.finfo(float).eps)
# The durations tried at once, in the search for the end of life.
_RUNGS = np.arange(1.0, 17.0)
# A panel's nodes, and a point just inside each end, where a steep fall could hide from them.
_ENDS = np.array([1e-12, 1 - 1e-12])
_FRACTIONS = np.append(panels.gauss(ORDER)[0], _ENDS)
_AT_ENDS = legendre.legvander(2 * _ENDS - 1, ORDER - 1)
# Where a panel that fails is cut: evenly, or in a run if it starts at 0, where a power of time may be singular.
_EVEN, _RUN = np.linspace(0, 1, 5), np.append(0.0, np.exp([-13.0, -7.0, -3.0, 0.0]))
# How far a panel's polynomial may be from the integrand, and from its gradient, as a share of the whole integral.
_TOLERANCE, _GRADIENT_TOLERANCE = 1e-11, 1e-8
# How far survival may be from a panel's polynomial, where a density is integrated.
_STEP = 1e-9
_MOST_ROUNDS, _MOST_FAILING = 20, 64
# The share of a result that may be left out after the end of life, and that may be extrapolated from there.
_NEGLIGIBLE, _EXTRAPOLATED = 1e-14, 1e-6


class Unsure(Exception):
    """Some life's figure may be infinite, undefined or inaccurate, or would take too long."""


Levels = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]


class Laws(NamedTuple):
    """The laws of some lives, which are numbered from 0.

    Attributes:
        accrued: From vectors of lives, starts and ends, the cumulative hazards with their gradients.
        edges: A row for each life, of its law's jumps and the edges of any mesh.
        leaving: For a cause, what gives likewise minus the logarithm of the density of leaving by it.
    """

    accrued: Levels
    edges: Callable[[], np.ndarray]
    leaving: Callable[[Any], Levels] | None = None


class Discounted:
    """Survival from each life's age times the discount factor, as a function of duration, up to `longest`.

    Attributes:
        span: `longest`, or the duration at which it has vanished or life ends suddenly, if that comes sooner.
        vanished: Whether it has vanished there.
        scale: Roughly the duration over which it first falls.
    """

    def __init__(self, laws: Laws, age: np.ndarray, force: np.ndarray, longest: np.ndarray) -> None:
        self.laws, self.age, self.force = laws, age, force
        self.span, self.scale, self.vanished = np.zeros(len(age)), np.zeros(len(age)), np.zeros(len(age), bool)
        self._find_span(np.minimum(longest, forever(1.0)))

    def _level(self, lives: np.ndarray, durations: np.ndarray, levels: Levels | None = None) -> np.ndarray:
        """Minus its logarithm."""
        lives, durations = np.broadcast_arrays(lives, durations)
        age = self.age[lives.ravel()]
        found = (levels or self.laws.accrued)(lives.ravel(), age, age + durations.ravel())
        found = found.reshape(*lives.shape, found.shape[-1])
        found[..., 0] += self.force[lives] * durations
        return found

    def _at(self, lives: np.ndarray, durations: np.ndarray, levels: Levels | None = None) -> np.ndarray:
        found = self._level(lives, durations, levels)
        value = np.exp(-found[..., :1])
        return np.concatenate([value, -value * found[..., 1:]], axis=-1)

    def _find_span(self, longest: np.ndarray) -> None:
        """Upward from almost nothing, so that no unit of time is assumed; and then by ever finer steps."""
        lives, high = np.arange(len(longest)), np.full(len(longest), np.inf)
        reached, beyond = np.zeros(len(longest)), np.zeros(len(longest))
        while len(lives):
            low, top, each = self.span[lives, None], high[lives, None], np.arange(len(lives))
            upward = np.minimum(np.maximum(low, 1e-15) * 4**_RUNGS, longest[lives, None])
            trials = np.where(np.isinf(top), upward, low + (top - low) * _RUNGS / (len(_RUNGS) + 1))
            levels = self._level(lives[:, None], trials)[..., 0]
            below = np.logical_and.accumulate(levels < SPENT, axis=1)
            self.scale[lives] = np.maximum(self.scale[lives], (trials * (below & (levels < 1))).max(axis=1))
            count = below.sum(axis=1)
            some, over = each[count > 0], each[count < len(_RUNGS)]
            self.span[lives[some]], reached[lives[some]] = trials[some, count[some] - 1], levels[some, count[some] - 1]
            high[lives[over]], beyond[lives[over]] = trials[over, count[over]], levels[over, count[over]]
            self.vanished = (reached > SPENT - 5) & (self.span < longest)
            closed = high - self.span <= 2 * _EPS * (abs(self.age) + self.span) + 1e-300
            lives = np.flatnonzero(~(self.vanished | closed | (self.span >= longest)))
        sudden = closed & (beyond == np.inf)
        if not ((self.vanished | sudden | (self.span >= longest)) & (self.span < forever(1.0))).all():
            raise Unsure

    def total(self, durations: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The weighted sum of its values, over a row of durations for each life."""
        durations, weights = np.broadcast_arrays(durations, weights)
        # The span stops just short of a sudden end, as in a table closed by q = 1, and a payment due then is made.
        last = self.span + 16 * _EPS * (abs(self.age) + self.span)
        lives, places = np.nonzero((durations <= last[:, None]) & (weights != 0))
        values = self._at(lives, np.minimum(durations[lives, places], self.span[lives]))
        return self._by_life(lives, values * weights[lives, places, None])

    def _by_life(self, lives: np.ndarray, values: np.ndarray) -> np.ndarray:
        """The sum for each life, of values that are in the order of the lives."""
        found, starts = np.zeros((len(self.age), values.shape[1])), np.flatnonzero(np.diff(lives, prepend=-1))
        found[lives[starts]] = np.add.reduceat(values, starts)
        return found

    def _panels(
        self, lives: np.ndarray, low: np.ndarray, high: np.ndarray, density: Levels | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Each panel's integral, and how far its polynomial may be from the integrand."""
        durations, slopes = panels.place(low, high, _FRACTIONS)
        values = self._at(lives[:, None], durations, density) * slopes[..., None]
        series = panels.to_series(ORDER).T @ values[:, :ORDER]
        error = abs(series[:, -2:]).sum(axis=1)
        error[:, 0] += abs(series[..., 0] @ _AT_ENDS.T - values[:, ORDER:, 0]).max(axis=1) / 4
        if density is not None:
            # A spike of the hazard may lie between the nodes, but it leaves a step in survival.
            has_step = self._panels(lives, low, high, None)[1][:, 0] > _STEP * (high - low)
            error[has_step, 0] += abs(series[has_step, 0, 0]) + 1
        return series[:, 0], error

    def integral(self, start: np.ndarray, end: np.ndarray, density: Levels | None = None) -> np.ndarray:
        """Its integral between two durations, as far as the span; or that of a discounted `density` of leaving.

        Panels are cut until their series have died away.
        """
        start, end = (np.minimum(part, self.span)[:, None] for part in (start, end))
        jumps = self.laws.edges() - self.age[:, None] if (end > start).any() else start
        edges = np.sort(np.fmin(np.fmax(np.hstack([start, end, self.scale[:, None], jumps]), start), end))
        lives, places = np.nonzero(edges[:, 1:] > edges[:, :-1])
        low, high = edges[lives, places], edges[lives, places + 1]
        total = size = np.zeros((len(self.age), 1))
        for _ in range(_MOST_ROUNDS):
            mass, error = self._panels(lives, low, high, density)
            whole = size + self._by_life(lives, abs(mass))
            allowed = np.hstack([_TOLERANCE * whole[:, :1], _GRADIENT_TOLERANCE * (whole[:, 1:] + 1e-6 * whole[:, :1])])
            good = (error <= allowed[lives]).all(axis=1)
            total = total + self._by_life(lives[good], mass[good])
            size = size + self._by_life(lives[good], abs(mass[good]))
            if good.all():
                return total
            if not np.isfinite(error).all() or np.bincount(lives[~good]).max() > _MOST_FAILING:
                break
            low, high = low[~good], high[~good]
            cuts = np.where(low[:, None] == 0, high[:, None] * _RUN, panels.place(low, high, _EVEN)[0])
            cuts[:, 0], cuts[:, -1] = low, high
            lives, low, high = np.repeat(lives[~good], len(_EVEN) - 1), cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
        raise Unsure

    def completed(self, value: np.ndarray, endless: np.ndarray) -> np.ndarray:
        """A sum up to the span, and if it is `endless` the rest too, which falls at least like a power of time."""
        lives = np.flatnonzero(self.vanished)
        last = self.span[lives, None]
        before, level = self._level(lives[:, None], last * np.array([[0.99, 1.0]])).transpose(1, 0, 2)
        exponent = (before - level) / np.log(0.99)
        excess = np.where(exponent[:, :1] > 1, exponent[:, :1] - 1, np.nan)
        rest = np.exp(-level[:, :1]) * last / excess
        if not (rest <= np.where(endless[lives, None], _EXTRAPOLATED, _NEGLIGIBLE) * value[lives, :1]).all():
            raise Unsure
        value[lives] += np.hstack([rest, -rest * (level[:, 1:] + exponent[:, 1:] / excess)]) * endless[lives, None]
        return value

    def lived(self, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """Its whole integral between two durations, of which the second may be infinite."""
        return self.completed(self.integral(start, end), np.isinf(end))
