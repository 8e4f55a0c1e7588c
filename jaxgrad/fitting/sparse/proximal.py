"""Proximal Newton steps, which find the coordinates that are 0 at the maximum of `f(x) - costs @ abs(x)`."""

from collections.abc import Callable

import numpy as np

from jaxgrad.numerics.newton import Derivatives

STEPS = 300
# Added to a Hessian whose diagonal is 1, so that collinear columns leave it definite.
_LEAST_DAMPING = 1e-13
# A slope that exceeds its cost by less than this, in such units, is round-off.
_SLACK = 1e-10


class _Quadratic:
    """The gain `slope @ d - d @ curvature @ d / 2`, with `d = x - origin`, less the rise in `costs @ abs(x)`."""

    def __init__(self, origin: np.ndarray, slope: np.ndarray, curvature: np.ndarray, costs: np.ndarray) -> None:
        self.origin = origin
        self.slope = slope
        self.curvature = curvature
        self.costs = costs

    def slopes(self, x: np.ndarray) -> np.ndarray:
        return self.slope - self.curvature @ (x - self.origin)

    def gain(self, x: np.ndarray) -> float:
        return float((self.slope + self.slopes(x)) @ (x - self.origin) / 2 - self.costs @ (abs(x) - abs(self.origin)))

    def _settled(self, x: np.ndarray) -> np.ndarray:
        """Climb to where the coordinates that are not 0 have no slope left. One that reaches 0 stays there."""
        from scipy.linalg import cho_factor, cho_solve

        while len(active := np.flatnonzero((x != 0) | (self.costs == 0))):
            step = np.zeros(len(x))
            pull = self.slopes(x) - self.costs * np.sign(x)
            step[active] = cho_solve(cho_factor(self.curvature[np.ix_(active, active)]), pull[active])
            crossing = (self.costs > 0) & (np.sign(x + step) != np.sign(x))
            if not crossing.any():
                return x + step
            shares = np.where(crossing, -x / np.where(crossing, step, 1.0), np.inf)
            until_first = np.where(shares == shares.min(), 0.0, x + shares.min() * step)
            x = max(until_first, np.where(crossing, 0.0, x + step), key=self.gain)
        return x

    def maximum(self) -> np.ndarray:
        """By an active set. It raises `LinAlgError` unless the curvature is definite within that set."""
        x = self._settled(self.origin.copy())
        for _ in range(STEPS):
            slopes = self.slopes(x)
            excess = np.where((x == 0) & (self.costs > 0), abs(slopes) - self.costs * (1 + _SLACK) - _SLACK, 0.0)
            # The set at most doubles, so that with more columns than rows it stays near their number.
            steepest = np.argsort(-excess, kind="stable")[: max(8, np.count_nonzero(x))]
            if not len(entering := steepest[excess[steepest] > 0]):
                break
            for j in entering:
                if self.curvature[j, j] <= 0:
                    raise np.linalg.LinAlgError
                if (left := abs(slopes[j]) - self.costs[j]) > _SLACK:
                    x[j] = np.sign(slopes[j]) * left / self.curvature[j, j]
                    slopes -= self.curvature[j] * x[j]
            x = self._settled(x)
        return x


def _finite(derivatives: Derivatives) -> bool:
    return all(np.isfinite(part).all() for part in derivatives)


def climb(
    derivatives: Callable[[np.ndarray], Derivatives], point: np.ndarray, costs: np.ndarray, reach: np.ndarray
) -> np.ndarray:
    """A point near the maximum, with exact zeros. It is not checked. No step is longer than `reach`."""
    here = derivatives(point)
    damping = 1e-9
    quiet = 0
    for _ in range(STEPS if len(point) and _finite(here) else 0):
        value, gradient, hessian = here
        scale = np.maximum(np.sqrt(abs(hessian.diagonal())), 1 / reach)
        scale = np.where(scale > 0, scale, 1.0)
        curvature = -hessian / scale / scale[:, None]
        while damping < 1e12:
            model = _Quadratic(point * scale, gradient / scale, curvature + damping * np.eye(len(point)), costs / scale)
            try:
                target = model.maximum() / scale
                break
            except np.linalg.LinAlgError:
                damping *= 30
        else:
            break
        share = 1 / max((abs(target - point) / reach).max(), 1.0)
        target = target if share == 1 else point + share * (target - point)
        promised = model.gain(target * scale)
        noise = 1e-9 + 1e-14 * abs(value)
        quiet = quiet + 1 if promised < 1e-9 else 0
        if quiet and share == 1 and (damping <= 1e-9 or quiet > 5):
            return target
        there = derivatives(target)
        gained = there[0] - value - costs @ (abs(target) - abs(point)) if _finite(there) else -np.inf
        if gained > 1e-4 * promised - noise:
            point = target
            here = there
        if gained > promised / 2 - noise:
            damping = max(damping / 30, _LEAST_DAMPING)
        elif gained < promised / 10:
            damping = max(damping * 10, 1e-4)
    return point
