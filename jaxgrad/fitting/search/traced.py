"""The search of `maximize`: Newton's method and the trial of limits in one loop, which traces one Hessian."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.fitting.search import limit_trials
from jaxgrad.numerics import newton
from jaxgrad.numerics.precision import Array, Scalar, absolute, largest_exponent


class Ending(NamedTuple):
    """Where the search is.

    Attributes:
        state: Newton's, in which a coordinate that is held has no slope and a curvature of 1.
        sides: For each coordinate at a limit its direction, -1 or 1; otherwise 0.
        held: Those, and the coordinates that have no effect there.
        tried: Those that were pushed towards a limit in vain.
        slopes: The true gradient.
        turn: How many passes were made.
    """

    state: newton.State[Array]
    sides: Array
    held: Array
    tried: Array
    slopes: Array
    turn: Array


def _without(held: Array, found: newton.Derivatives[Array]) -> newton.Derivatives[Array]:
    value, gradient, hessian = found
    unit = jnp.eye(len(held), dtype=hessian.dtype)
    return value, jnp.where(held, 0.0, gradient), jnp.where(held[:, None] | held[None], -unit, hessian)


def search(
    objective: Callable[[Array], Scalar],
    start: Array,
    size: Scalar,
    max_step: np.ndarray,
    ranged: np.ndarray,
    steps: int,
) -> Ending:
    """As `climbing.solve`, with no derivatives of its own.

    Args:
        objective: What is maximized.
        start: Where to begin.
        size: About the number of events.
        max_step: The longest step in each coordinate.
        ranged: Which coordinates are logarithms or logits.
        steps: The most passes.
    """
    closed, constants = jax.closure_convert(objective, start)
    constants, start, size = lax.stop_gradient((constants, start, size))
    dtype = start.dtype
    max_step = max_step.astype(start.dtype)
    slack = 1e-8 if dtype == np.float64 else 1e-2
    edge = np.where(ranged, largest_exponent(dtype) - 1, np.inf).astype(dtype)

    def derivatives(point: Array) -> newton.Derivatives[Array]:
        def gradient(point: Array) -> tuple[Array, tuple[Scalar, Array]]:
            value, gradient = jax.value_and_grad(closed)(point, *constants)
            return gradient, (value, gradient)

        hessian, (value, slope) = jax.jacfwd(gradient, has_aux=True)(point)
        return value.astype(dtype), slope, hessian

    def suspects(now: Ending) -> Array:
        stuck = jnp.isin(now.state.status, np.array([newton.FLAT, newton.STALLED]))
        return stuck & limit_trials.suspects(now.state, max_step) & ~now.held & ~now.tried

    def iterate(now: Ending) -> Ending:
        state = now.state
        first = now.turn == 0
        pushing = suspects(now).any()
        ranks = jnp.where(suspects(now), limit_trials.ranks(state, ranged), jnp.inf)
        chosen = jnp.arange(len(start)) == jnp.argmin(ranks)
        pushed = jnp.where(chosen, jnp.clip(state.point + limit_trials.pushes(state, ranged), -edge, edge), state.point)

        step, full = newton.propose(state, max_step)
        point = jnp.where(first, start, jnp.where(pushing, pushed, state.point + step))
        found = derivatives(point)

        noise = slack + 10 * jnp.finfo(dtype).eps * absolute(state.value)
        vanished = (chosen & limit_trials.faded(state, found[2])).any() & jnp.isfinite(found[1]).all()
        pinned = pushing & vanished & (absolute(found[0] - state.value - 1e-3) <= 1e-3 + noise)
        held = now.held | (pinned & (chosen | limit_trials.idle(state, found[2])))
        stepped = newton.advance(state, step, full, _without(held, found))
        new = newton.select(first | pinned, newton.begin(point, _without(held, found), size), stepped)
        ending = Ending(
            new,
            jnp.where(pinned & chosen, limit_trials.directions(state), now.sides),
            held,
            (now.tried | (pushing & chosen)) & ~pinned,
            jnp.where((new.point == point).all(), found[1], now.slopes),
            now.turn + 1,
        )
        return jax.tree.map(lambda leaf, old: leaf.astype(old.dtype), ending, now)

    def unfinished(now: Ending) -> Array:
        return (now.turn <= steps) & ((now.state.status == newton.RUNNING) | suspects(now).any())

    zeros = jnp.zeros_like(start)
    none = jnp.zeros(len(start), bool)
    blank = newton.begin(start, (0 * size, zeros, -jnp.eye(len(start), dtype=dtype)), size)
    blank = blank._replace(status=jnp.full_like(blank.status, newton.RUNNING))
    last = lax.while_loop(unfinished, iterate, Ending(blank, zeros, none, none, zeros, jnp.zeros((), int)))
    return last._replace(state=newton.finish(last.state))
