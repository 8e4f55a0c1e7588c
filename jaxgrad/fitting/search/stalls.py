"""Why no step from a point helps, as far as looking around it can establish."""

from collections.abc import Callable

import numpy as np

from jaxgrad.fitting.search.climbing import Solution
from jaxgrad.fitting.search.objective import Objective

# The most parameters whose derivatives are checked, at two passes each.
_CHECKED = 50


def _uphill(solution: Solution) -> list[np.ndarray]:
    """Free vectors ever further along the gradient, from a negligible gain to one of about 1."""
    state = solution.state
    curvature = np.abs(state.hessian.diagonal())
    direction = state.gradient / np.where(curvature > 0, curvature, np.inf)
    rate = float(direction @ state.gradient)
    gains = 10.0 ** np.arange(-8, 1, 2) if 0 < rate < np.inf else np.zeros(0)
    return [solution.space.free(state.point + direction * min(gain / rate, 1.0)) for gain in gains]


def edge(objective: Objective, solution: Solution, bad_hazard: Callable[[np.ndarray], str | None]) -> str | None:
    """What ceases to exist a step further uphill, if anything does."""
    beyond = [(free, solution.space.project(objective(free))) for free in _uphill(solution)]
    undefined = [free for free, (value, _, _) in beyond if not np.isfinite(value)]
    for free in undefined:
        if where := bad_hazard(free):
            return f"{where[0].lower()}{where[1:]}"
    if undefined:
        return "the log-likelihood is not finite"
    finite = all(np.isfinite(part).all() for _, derivatives in beyond for part in derivatives)
    return None if finite else "its derivatives are not finite"


def _slope_errors(objective: Objective, solution: Solution, j: int) -> np.ndarray | None:
    """How far one coordinate's differences to each side are from what its derivatives say, if beyond doubt."""
    space = solution.space
    state = solution.state
    slope = state.gradient[j]
    curvature = state.hessian[j, j]
    size = 1.0 if objective.flat.constraints[space.leaders[j]].bounded else abs(state.point[j]) or 1.0
    # Without curvature to go by, a long step may still reach a jump that a short one misses.
    for step in [1e-3 * min(abs(curvature) ** -0.5, size)] if curvature else [1e-6 * size, 0.05 * size]:
        signed = np.array([-step, step])
        values = np.array([objective(solution.free + each * space.basis[:, j])[0] for each in signed])
        errors = (values - state.value - signed * slope - step**2 * curvature / 2) * np.sign(signed)
        noise = 1e-8 + 1e-11 * abs(state.value) + 0.01 * step * (abs(slope) + step * abs(curvature))
        if np.isfinite(errors).all() and np.abs(errors).max() > noise:
            return errors
    return None


def false_slopes(objective: Objective, solution: Solution) -> tuple[list[int], list[int]]:
    """The parameters in which finite differences contradict the gradient: to both sides alike, and not alike."""
    wrong: list[int] = []
    kinked: list[int] = []
    for j in np.argsort(-np.abs(solution.state.gradient * solution.state.newton))[:_CHECKED].tolist():
        if (errors := _slope_errors(objective, solution, j)) is not None:
            alike = abs(errors[1] - errors[0]) < 0.2 * np.abs(errors).max()
            (wrong if alike else kinked).append(int(solution.space.leaders[j]))
    return sorted(wrong), sorted(kinked)
