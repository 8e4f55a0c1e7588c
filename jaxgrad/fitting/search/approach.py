"""From the maximum of a sample to that of all units, by passes that take no Hessian."""

import numpy as np

from jaxgrad.fitting.search.objective import Objective, inverse
from jaxgrad.fitting.search.subspace import Subspace
from jaxgrad.numerics.newton import Earlier, State

_MOST_PASSES = 12
# The share of the first decrement at which one exact Hessian is enough to check the maximum.
_ENOUGH = 3e-11


def by_gradients(objective: Objective, space: Subspace, sample: State) -> tuple[np.ndarray, Earlier | None]:
    """A free vector near the maximum, by BFGS from the sample's Hessian; and what Newton's check may compare it with.

    It gives up at the first step that does not go as that Hessian promised, and leaves the rest to Newton's method.
    """
    point = sample.point
    reach = objective.max_step[space.leaders]
    # A sample may hold no row of a rare covariate.
    scaled = sample.hessian / np.outer(sample.metric, sample.metric)
    if not (np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled)[-1] < -1e-10):
        return space.free(point), None

    def slope(point: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = objective.slope(space.free(point))
        return value, space.gathered(gradient)

    spread = inverse(-sample.hessian)
    point = point + sample.newton
    value, gradient = slope(point)
    first = last = gradient @ spread @ gradient
    if not np.isfinite(value + first):
        return space.free(sample.point), None
    for _ in range(_MOST_PASSES):
        step = spread @ gradient
        decrement = step @ gradient
        if (abs(step) > reach / 4).any():
            break
        # The decrement falls by about the same factor at each step, so the last need not be measured.
        if decrement**2 <= _ENOUGH * first * last:
            return space.free(point + step), Earlier(sample.hessian, first)
        higher, after = slope(point + step)
        fall = gradient - after
        if not (higher >= value - 1e-13 * abs(value) and 0.3 * decrement < step @ fall < 3 * decrement):
            break
        keep = np.eye(len(step)) - np.outer(step, fall) / (step @ fall)
        spread = keep @ spread @ keep.T + np.outer(step, step) / (step @ fall)
        point = point + step
        value = higher
        gradient = after
        last = decrement
    return space.free(point), None
