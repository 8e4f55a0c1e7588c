"""The trust-region Newton step, and the test for a maximum.

It is written for NumPy and `jax.numpy` alike, with any leading batch axes, so that one fit on the host, a batch of
fits, and a fit under `jit` all take the same steps. Steps are measured against the Hessian's own diagonal, which
makes them independent of the unit of time and of the scale of any covariate.
"""

from collections.abc import Callable
from typing import Any, Generic, NamedTuple, TypeAlias

import numpy as np

from jaxgrad.numerics import definite
from jaxgrad.numerics.precision import Array, ArrayT, absolute, namespace

# RUNNING: go on. MAXIMUM: checked. FLAT: nothing left to gain, yet the Hessian is singular or still changing, as
# when a parameter runs to a limit. STALLED: no step helps. UNDEFINED: not finite at the start.
RUNNING, MAXIMUM, FLAT, STALLED, UNDEFINED = range(5)
MAX_STEPS = 500

Derivatives: TypeAlias = tuple[ArrayT, ArrayT, ArrayT]


class State(NamedTuple, Generic[ArrayT]):
    """A point with its derivatives, and what the search remembers.

    Attributes:
        newton: The full Newton step from here, turned uphill along any direction of positive curvature.
        decrement: Twice the gain that it promises.
        metric: The length of a unit step in each parameter.
        radius: How long a step may be.
        drift: The relative change of the Hessian's diagonal over the last accepted step.
        quiet: For how many steps in a row there was nothing to gain.
    """

    point: ArrayT
    value: ArrayT
    gradient: ArrayT
    hessian: ArrayT
    newton: ArrayT
    decrement: ArrayT
    metric: ArrayT
    radius: ArrayT
    drift: ArrayT
    quiet: ArrayT
    status: ArrayT


class Earlier(NamedTuple):
    """An estimate of the Hessian at a point farther from the maximum, and the decrement there."""

    hessian: np.ndarray
    decrement: float


def _dot(a: ArrayT, b: ArrayT) -> ArrayT:
    return a.dot(b) if type(a) is type(b) is np.ndarray and a.ndim == b.ndim == 1 else (a * b).sum(-1)


def _apply(matrix: ArrayT, vector: ArrayT) -> ArrayT:
    return matrix @ vector if vector.ndim == 1 else (matrix @ vector[..., None])[..., 0]


def _diagonal(matrix: ArrayT) -> ArrayT:
    return absolute(matrix.diagonal(0, -2, -1))


def _finite(xp: Any, derivatives: Derivatives[ArrayT]) -> ArrayT:
    value, gradient, hessian = derivatives
    return xp.isfinite(value + gradient.sum(-1) + hessian.sum((-2, -1)))


def _spectrum(xp: Any, gradient: ArrayT, hessian: ArrayT, scale: ArrayT) -> tuple[ArrayT, ArrayT, ArrayT]:
    """Curvatures, their directions in the parameters, and the uphill slope along each."""
    scaled = -hessian / scale[..., None] / scale[..., None, :]
    curvatures, vectors = xp.linalg.eigh(xp.where(xp.isfinite(scaled), scaled, 0.0))
    directions = vectors / scale[..., None]
    slopes = _apply(directions.swapaxes(-1, -2), gradient)
    if xp is np and (curvatures[..., 0] > 0).all():
        return curvatures, directions, slopes
    # A saddle has no slope to follow, so one is supplied along any direction that curves upward.
    kick = xp.sqrt(xp.maximum(-curvatures - 1e-6, 0.0))
    return curvatures, directions, xp.where(absolute(slopes) < kick, xp.where(slopes < 0, -kick, kick), slopes)


def _newton(
    xp: Any, gradient: ArrayT, hessian: ArrayT
) -> tuple[ArrayT, ArrayT, ArrayT | np.float64, Callable[[ArrayT], ArrayT]]:
    """The Newton step, the decrement, the least scaled curvature, and what whitens a change of the Hessian."""
    scale = xp.sqrt(_diagonal(hessian))
    scale = xp.where(scale > 0, scale, 1.0)
    if (factor := definite.factor(hessian, -scale)) is not None and (least := factor.least()) > 1e-11:
        step = factor.solve(gradient)
        return step, step @ gradient, np.float64(least), factor.whitened
    curvatures, directions, slopes = _spectrum(xp, gradient, hessian, scale)
    sizes = xp.maximum(absolute(curvatures), 10 * xp.finfo(gradient.dtype).eps)
    lengths = slopes / sizes

    def whitened(matrix: ArrayT) -> ArrayT:
        whiten = directions / xp.sqrt(sizes)[..., None, :]
        return whiten.swapaxes(-1, -2) @ matrix @ whiten

    return _apply(directions, lengths), _dot(slopes, lengths), curvatures[..., 0], whitened


def begin(point: ArrayT, derivatives: Derivatives[ArrayT], size: Array | float) -> State[ArrayT]:
    """The state at a starting point. `size` is about the number of events."""
    value, gradient, hessian = derivatives
    xp = namespace(point, value)
    newton, decrement, _, _ = _newton(xp, gradient, hessian)
    status = xp.where(_finite(xp, derivatives), RUNNING, UNDEFINED)
    metric, radius = xp.sqrt(_diagonal(hessian)), 2 * xp.sqrt(absolute(value) + size)
    return State(point, *derivatives, newton, decrement, metric, radius, xp.zeros_like(point), 0 * status, status)


def confirmed(state: State, earlier: Earlier, reach: np.ndarray) -> State:
    """The state as a maximum, if it passes the test of `advance` against an earlier point that took no exact Hessian.

    The estimate's own error then counts as change, so more is allowed; and the step that is left must be tiny, which
    it never is on a path to infinity.
    """
    if state.status != RUNNING or not state.decrement < 1e-3:
        return state
    _, _, least, whitened = _newton(np, state.gradient, state.hessian)
    change = absolute(whitened(state.hessian - earlier.hessian)).max()
    settled = change < 0.5 and change * np.sqrt(state.decrement / earlier.decrement) < 1e-6
    top = settled and least > 1e-12 and (absolute(state.newton) < 1e-4 * reach).all()
    return state._replace(status=np.array(MAXIMUM)) if top else state


def propose(state: State[ArrayT], reach: Array) -> tuple[ArrayT, ArrayT]:
    """The next step, and whether it is the full Newton step. No parameter moves by more than its `reach`."""
    xp = namespace(state.point, state.value)
    radius = state.radius[..., None]
    scale = xp.maximum(state.metric, radius / reach)
    scale = xp.where(scale > 0, scale, 1.0)
    inside = _dot(scale * state.newton, scale * state.newton) <= state.radius**2
    if xp is np and inside.all():
        return state.newton, inside
    if (damped := definite.damped(state.gradient, state.hessian, scale, state.radius)) is not None:
        return damped, inside
    curvatures, directions, slopes = _spectrum(xp, state.gradient, state.hessian, scale)
    # Of a fine grid of dampings, the least that keeps the step inside the region.
    grid = (1.25 ** -np.arange(150.0))[:, None].astype(slopes.dtype)
    most = xp.sqrt(_dot(slopes, slopes))[..., None] / radius + xp.finfo(slopes.dtype).tiny
    dampings = most[..., None, :] * grid.reshape((1,) * state.value.ndim + grid.shape)
    lengths = slopes[..., None, :] / (absolute(curvatures)[..., None, :] + dampings)
    damping = xp.where(_dot(lengths, lengths) <= radius**2, dampings[..., 0], most).min(-1)
    step = _apply(directions, slopes / (absolute(curvatures) + damping[..., None]))
    return xp.where(inside[..., None], state.newton, step), inside


def advance(state: State[ArrayT], step: ArrayT, full: ArrayT, derivatives: Derivatives[ArrayT]) -> State[ArrayT]:
    """Accept or reject a step, given the derivatives at its end, and judge the new state."""
    value, gradient, hessian = derivatives
    xp = namespace(state.point, value)
    eps = float(xp.finfo(step.dtype).eps)
    tolerance, settled, singular = (1e-9, 1e-6, 1e-12) if eps < 1e-10 else (1e-3, 1e-2, 1e-6)

    promised = _dot(step, state.gradient + 0.5 * _apply(state.hessian, step))
    gained, noise = value - state.value, 100 * (tolerance + eps * absolute(state.value))
    # Near the top the gain drowns in rounding, while the derivatives still show the way.
    drowned = full & (absolute(promised) < noise) & (gained > -noise)
    accepted = _finite(xp, derivatives) & ((gained > 1e-4 * absolute(promised)) | drowned)
    length = xp.sqrt(_dot(state.metric * step, state.metric * step))
    good, poor = (gained > 0.6 * promised) | drowned, ~accepted | ((gained < 0.2 * promised) & ~drowned)
    shorter = xp.minimum(xp.maximum(length, state.radius / 30), state.radius) / 3
    radius = xp.where(poor, shorter, xp.where(good, xp.maximum(state.radius, 2.5 * length), state.radius))
    old = state._replace(radius=radius, status=xp.where(radius**2 < tolerance * 1e-4, STALLED, RUNNING))
    if xp is np and not accepted.any():
        return select(state.status == RUNNING, old, state)

    newton, decrement, least, whitened = _newton(xp, gradient, hessian)
    near = full & (decrement < 1e-3) & (least > singular)
    change = absolute(whitened(hessian - state.hessian)).max((-2, -1)) if xp is not np or near.any() else 1.0
    # Only at a true maximum does the Hessian settle. Along a path to infinity it keeps shrinking by a fixed factor.
    remaining = change * xp.sqrt(xp.minimum(decrement / (state.decrement + eps**2), 1.0))
    quiet = xp.where(decrement < tolerance, state.quiet + 1, 0)
    steady = (change < 0.05) & ((remaining < settled) | ((quiet > 2) & (change < 1e3 * settled)))
    diagonal = _diagonal(hessian)
    drift = absolute(diagonal - _diagonal(state.hessian)) / xp.where(diagonal > 0, diagonal, 1.0)
    metric = xp.maximum(xp.sqrt(diagonal), state.metric / 2)
    status = xp.where(near & steady, MAXIMUM, xp.where(quiet > 4, FLAT, RUNNING))
    new = State(state.point + step, *derivatives, newton, decrement, metric, radius, drift, quiet, status)
    return select(state.status == RUNNING, select(accepted, new, old), state)


def select(condition: Array, chosen: State[ArrayT], other: State[ArrayT]) -> State[ArrayT]:
    xp = namespace(condition)
    if xp is np and np.ndim(condition) == 0:
        return chosen if condition else other
    pairs = zip(chosen, other, strict=True)
    return State(
        *(xp.where(condition.reshape(condition.shape + (1,) * (a.ndim - condition.ndim)), a, b) for a, b in pairs)
    )


def finish(state: State[ArrayT]) -> State[ArrayT]:
    """At a maximum, take the last tiny Newton step, which needs no further pass."""
    xp = namespace(state.point, state.value)
    top = state.status == MAXIMUM
    point = state.point + xp.where(top[..., None], state.newton, 0.0)
    return state._replace(point=point, value=state.value + xp.where(top, state.decrement / 2, 0.0))


def climb(
    derivatives: Callable[[np.ndarray], Derivatives],
    state: State,
    reach: np.ndarray,
    *,
    enough: float = 0.0,
    steps: int = MAX_STEPS,
) -> State:
    """Step on the host until every search has ended, or has a decrement below `enough`."""
    for _ in range(steps):
        if not ((state.status == RUNNING) & (state.decrement >= enough)).any():
            break
        step, full = propose(state, reach)
        state = advance(state, step, full, derivatives(state.point + step))
    return finish(state)
