"""Newton's method for many groups at once, on units that are packed by group."""

import numpy as np

from jaxgrad.engine.kernels import derivative_kernel, products_kernel, split_derivatives
from jaxgrad.engine.packed import UNRESOLVED_TOLERANCE, Packed
from jaxgrad.fitting.search.objective import Objective, inverse
from jaxgrad.fitting.search.subspace import Subspace
from jaxgrad.numerics import newton

# A group that needs more steps than this is left to the ordinary fit, so that it does not hold up the rest.
_STEPS = 40


def climb_together(
    packed: Packed, objective: Objective, space: Subspace, start: np.ndarray, events: np.ndarray, robust: bool
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Which groups reached a checked maximum from `start`, and their free parameters, values and covariances."""
    points: np.ndarray = np.tile(space.point(start), (len(events), 1))
    longest = objective.max_step[space.leaders]
    size = len(start)

    def derivatives(points: np.ndarray, wanted: np.ndarray) -> newton.Derivatives:
        found = packed.total(derivative_kernel, space.free(points), lambda chunk: wanted[chunk.owners].any())
        return space.project(split_derivatives((found + np.zeros((len(events), 1 + size + size**2))) / objective.unit))

    changed = True
    unresolved = 0.0
    packed.refine(space.free(points))
    while changed:
        state = newton.begin(points, derivatives(points, np.ones(len(events), bool)), events)
        for _ in range(_STEPS):
            running = np.flatnonzero(state.status == newton.RUNNING)
            if not len(running):
                break
            active = newton.State(*(part[running] for part in state))
            step, full = newton.propose(active, longest)
            trial = state.point.copy()
            trial[running] += step
            found = derivatives(trial, state.status == newton.RUNNING)
            active = newton.advance(active, step, full, (found[0][running], found[1][running], found[2][running]))
            for whole, part in zip(state, active, strict=True):
                whole[running] = part
        state = newton.finish(state)
        reached = state.status == newton.MAXIMUM
        points = np.where(reached[:, None], state.point, space.point(start))
        changed, unresolved = packed.refine(space.free(points))

    reached &= unresolved <= UNRESOLVED_TOLERANCE
    information = np.where(reached[:, None, None], -state.hessian * objective.unit, np.eye(space.size))
    covariance = space.spread(inverse(information))
    if robust:
        middle = split_derivatives(packed.total(products_kernel, space.free(points)))[2]
        covariance = covariance @ np.where(np.outer(space.moving, space.moving), middle, 0.0) @ covariance
    return reached, space.free(points), state.value * objective.unit, covariance
