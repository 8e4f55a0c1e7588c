"""Laws that add up powers of age, some with a negative sign."""

from collections.abc import Sequence
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.hazards.base import Hazard, has_default_values
from jaxgrad.hazards.families.log_time import nonzero
from jaxgrad.models.constraints import positive
from jaxgrad.models.modules import replace
from jaxgrad.models.parameters import known, parameter
from jaxgrad.numerics.precision import Scalar, as_float
from jaxgrad.numerics.special import log, polynomial
from jaxgrad.observations.sketch import Sketch


def _root(x: Scalar) -> Scalar:
    """The square root, with a derivative of 0 at 0."""
    return jnp.where(x == 0, 0.0, jnp.sqrt(nonzero(x)))


class Opperman(Hazard):
    """A fall and a rise through youth: `floor + (sqrt(infant) - sqrt(rise * t)) ** 2 / sqrt(t)`.

    This is `A / sqrt(t) - B + C sqrt(t)` with `A = infant`, `C = rise` and `B = 2 sqrt(infant rise) - floor`, written
    so that it is never negative. The hazard is least at `t = infant / rise`, where it equals `floor`.
    """

    infant: Scalar = parameter(0.005, positive)
    floor: Scalar = parameter(0.0002, positive)
    rise: Scalar = parameter(0.0005, positive)

    def log_hazard(self, t: Scalar) -> Scalar:
        root = jnp.sqrt(nonzero(t))
        later = log(self.floor + (_root(self.infant) - _root(self.rise) * root) ** 2 / root)
        return jnp.where(t == 0, jnp.where(self.infant > 0, jnp.inf, log(self.floor)), later)

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        # In the root of time the integrand is a square, whose mean has no terms that cancel.
        middle = (_root(start) + _root(end)) / 2
        width = (end - start) / (2 * nonzero(middle))
        mean = (_root(self.infant) - _root(self.rise) * middle) ** 2 + self.rise * width**2 / 12
        return self.floor * (end - start) + 2 * width * mean

    def starting_points(self, sketch: Sketch) -> Sequence["Opperman"]:
        points, half = [], sketch.share(0.5)
        for trough in sketch.exit.max() * np.array([0.05, 0.4, 2.0]):
            first, last = ((np.sqrt(t) - np.sqrt(trough)) ** 3 for t in (sketch.entry, sketch.exit))
            rise = 1.5 * half.events.sum() / (sketch.lives @ (last - first))
            points.append(Opperman(rise * trough, half.level(), rise))
        return points

    def explain_failure(self, sketch: Sketch) -> str | None:
        if (sketch.time[sketch.events > 0] == 0).any():
            return "an event came at time 0, where this hazard is infinite. Give it as an interval from 0."
        return None


class VanDerMaen(Hazard):
    """A parabola and a pole at the end of life: with `u = t - center`, the hazard is
    `level + slope * u + curvature * u ** 2 + bend * u ** 2 * (limit - center) / (limit - t)`.

    This is `A + B t + C t^2 + I / (N - t)`, whose own coefficients nearly cancel; `from_paper` and `to_paper` convert.
    Fixing `curvature` at 0 gives Van der Maen's shorter law. Where the formula is negative, as it may be below the
    ages fitted, quantities are NaN.

    `center` is not fitted, and does not change the curves that the law can take. If no value is given for anything,
    a fit puts it near the mean age at death. Otherwise it is 0 unless you say.
    """

    level: Scalar = parameter(0.01)
    slope: Scalar = parameter(0.0)
    curvature: Scalar = parameter(0.0)
    bend: Scalar = parameter(1e-5, positive)
    limit: Scalar = parameter(120.0)
    center: Scalar | None = known(default=None, converter=lambda value: None if value is None else as_float(value))
    _scale_free: ClassVar[bool] = True

    @classmethod
    def from_paper(cls, a: float, b: float, c: float, i: float, n: float, center: float = 0.0) -> "VanDerMaen":
        """The law whose hazard is `a + b * t + c * t ** 2 + i / (n - t)`."""
        if not (i >= 0 and n > center):
            raise ValueError(f"Van der Maen needs i >= 0 and n above the center {center}, not i = {i} and n = {n}.")
        left = n - center
        level, slope = a + b * center + c * center**2 + i / left, b + 2 * c * center + i / left**2
        return cls(level, slope, c, i / left**3, n, center)

    def to_paper(self) -> dict[str, Scalar]:
        """The first five arguments of `from_paper`, by name."""
        center, left = self._origin(), self.limit - self._origin()
        b = self.slope - self.bend * left - 2 * self.curvature * center
        a = self.level - self.bend * left**2 - b * center - self.curvature * center**2
        return {"a": a, "b": b, "c": self.curvature, "i": self.bend * left**3, "n": self.limit}

    def _origin(self) -> Scalar:
        return 0.0 if self.center is None else self.center

    def _is_over(self, t: Scalar) -> Scalar:
        return (t >= self.limit) & (self.bend > 0)

    def _left(self, t: Scalar) -> Scalar:
        return jnp.where(t < self.limit, self.limit - t, 1.0)

    def _formula(self, t: Scalar) -> Scalar:
        u = t - self._origin()
        steep = self.bend * (self.limit - self._origin()) / self._left(t)
        return self.level + u * (self.slope + u * (self.curvature + steep))

    def _dips(self, start: Scalar, end: Scalar) -> Scalar:
        """Whether the formula is negative between two times. Times `limit - t` it is a cubic, with two turns."""
        left = self.limit - self._origin()
        a, b, c = -3 * self.curvature, (self.curvature + self.bend) * left - self.slope, self.slope * left - self.level
        far = -b - jnp.where(b > 0, 1.0, -1.0) * jnp.sqrt(jnp.maximum(b * b - a * c, 0.0))
        turns = self._origin() + jnp.stack([far / nonzero(a), c / nonzero(far), -self.slope / nonzero(-2 * a / 3)])
        times = jnp.clip(jnp.concatenate([jnp.stack([start, end]), turns]), start, end)
        return ((self._formula(times) < 0) & ~self._is_over(times)).any()

    def log_hazard(self, t: Scalar) -> Scalar:
        # Past the end of life the density is 0, and an infinite hazard would make it NaN.
        return jnp.where(self._is_over(t), -jnp.inf, log(jnp.where(self._is_over(t), 1.0, self._formula(t))))

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        over, u, left = self._is_over(end), end - self._origin(), self._left(end)
        width = jnp.where(over, 0.0, end - start)
        middle = u - width / 2
        mean = self.level + self.slope * middle + self.curvature * (middle**2 + width**2 / 12)
        first, second, third = _log_remainders(width / left)
        steep = self.bend * (self.limit - self._origin()) * (u * u * first - 2 * u * left * second + left**2 * third)
        negative = lax.stop_gradient(self)._dips(*lax.stop_gradient((start, end)))
        total = jnp.where(negative, jnp.nan, jnp.where(over, jnp.inf, width * mean + steep))
        return jnp.where(end == start, 0.0, total)

    def adapted(self, sketch: Sketch) -> Self:
        if self.center is not None:
            return self
        blank = has_default_values(self) and sketch.events.any()
        return replace(self, center=as_float(float(f"{sketch.mean_time:.2g}") if blank else 0.0))

    def starting_points(self, sketch: Sketch) -> Sequence["VanDerMaen"]:
        first, last = sketch.entry.min(), max(sketch.exit.max(), self._origin())
        return [self._with_limit(sketch, last + (last - first) * share) for share in (0.05, 0.3, 1.5)]

    def _with_limit(self, sketch: Sketch, limit: float) -> "VanDerMaen":
        """Roughly the best law with this limit. The hazard is linear in the rest, and each step keeps it positive."""
        first, last, center = sketch.entry.min(), sketch.exit.max(), self._origin()
        ages, rates, exposure = _binned(sketch)

        def basis(t: np.ndarray) -> np.ndarray:
            u = (t - center) / (last - first)
            return np.stack([np.ones_like(u), u, u * u, u * u * (limit - center) / (limit - t)], axis=1)

        terms = basis(ages)
        # The hazard at every age seen, and the bend.
        guarded = np.vstack([basis(np.linspace(first, last, 400)), [0.0, 0.0, 0.0, 1.0]])
        point = np.array([1.0, 0.0, 0.0, 0.3]) * sketch.level()
        for _ in range(8):
            weights = np.sqrt(exposure / (terms @ point))
            step = np.linalg.lstsq(terms * weights[:, None], rates * weights)[0] - point
            point = point + step / max(1.0, 2 * np.max(-(guarded @ step) / (guarded @ point)))
        level, slope, curvature, bend = point / (last - first) ** np.array([0, 1, 2, 2])
        return VanDerMaen(level, slope, curvature, bend, limit, self.center)

    def explain_failure(self, sketch: Sketch) -> str | None:
        ages, rates, exposure = _binned(sketch)
        if len(ages) < 5:
            return f"it has five parameters, and there are only {len(ages)} ages. Use a smaller law."
        u, weights = (ages - ages[-1]) / np.ptp(ages), exposure / np.sqrt(rates * exposure + 0.5)

        def misfit(gap: float) -> float:
            terms = np.stack([np.ones_like(u), u, u * u, u**3 / (gap - u)], axis=1) * weights[:, None]
            best = np.linalg.lstsq(terms, rates * weights)[0]
            return float(np.sum((terms @ best - rates * weights) ** 2)) if best[3] > 0 else np.inf

        misfits = [misfit(gap) for gap in np.geomspace(1e-4, 100, 19)]
        # They are roughly chi-squares, so a gain of less than 2 over the farthest limit may be none.
        if np.argmin(misfits) > 0 and min(misfits) < misfits[-1] - 2:
            return None
        return "the hazard does not steepen among the oldest as it would before a limit. Fix limit, or use GM(3, 0)."


def _binned(sketch: Sketch) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Middle ages, rates and exposures: of the data's own bands if they are few, and otherwise of even ones."""
    ends = np.unique([*sketch.entry, *sketch.exit])
    edges = ends if len(ends) < 150 else np.linspace(ends[0], ends[-1], 26)
    events, exposure = sketch.rates(edges)
    seen = exposure > 0
    return (edges[1:] + edges[:-1])[seen] / 2, events[seen] / exposure[seen], exposure[seen]


def _log_remainders(x: Scalar) -> tuple[Scalar, Scalar, Scalar]:
    """The integrals of `s ** k / (1 + s)` from 0 to `x`, for `k` of 0, 1 and 2."""
    near, first = jnp.abs(x) < 0.1, jnp.log1p(x)
    small = jnp.where(near, x, 0.0)
    third = small**3 * polynomial([(-1) ** k / (k + 3) for k in range(16)], small)
    return first, jnp.where(near, x * x / 2 - third, x - first), jnp.where(near, third, x * x / 2 - x + first)
