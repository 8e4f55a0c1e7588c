"""Drawing paths under a transformation, as a panel with the same number of rows for every life."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.hazards.multistate import StateModel, graph_of
from jaxgrad.integration.rules.generators import Graph
from jaxgrad.kinds.lives.simulation import Cohort
from jaxgrad.kinds.states.paths import MOST_MOVES, next_move, timed_states
from jaxgrad.numerics.precision import Array
from jaxgrad.observations.panels import Panel

# The moves that get room by default, where each may need a row and a life can go round and round.
_ROOM = 64


class _Lives(NamedTuple):
    """Lives part of the way along their paths.

    Attributes:
        time: When each entered its present state.
        state: That state.
        going: Whether it may move again.
        faulty: Whether its path could not be drawn.
        at_visits: By life and visit, its state then if it moves no more.
        entry_times: By life, the times of its exactly timed entries, padded with infinity.
        entry_states: The states that it entered then.
    """

    time: Array
    state: Array
    going: Array
    faulty: Array
    at_visits: Array
    entry_times: Array
    entry_states: Array


def uniforms_for_move(key: Array, number: jax.Array | int, lives: int) -> Array:
    """Two rows of uniform numbers for each life's first move, or its second, and so on."""
    return jax.random.uniform(jax.random.fold_in(key, number), (2, lives))


def _longest_path(graph: Graph, sources: np.ndarray) -> int | None:
    """The most moves that a life can make from these states; None if it can go round."""
    reached = set(sources.tolist())
    for moves in range(graph.size):
        reached = {target for source, target in zip(graph.sources, graph.targets, strict=True) if source in reached}
        if not reached:
            return moves
    return None


def _moved(
    model: StateModel, cohort: Cohort, visits: Array, timed: np.ndarray, lives: _Lives, uniforms: Array
) -> _Lives:
    """The lives after one more move each, if that comes in time."""
    live = graph_of(model).live
    when = jnp.full_like(lives.time, jnp.inf)
    target = lives.state
    for source in np.flatnonzero(live).tolist():
        here = lives.going & (lives.state == source)
        # The others are given no time in which to move.
        limit = jnp.where(here, cohort.limit, lives.time)
        leaving, reached = next_move(model, source, lives.time, limit, uniforms, cohort.covariates)
        when = jnp.where(here, leaving, when)
        target = jnp.where(here, reached, target)
    # Each move comes after the last, even where their times would round to the same number.
    when = jnp.maximum(when, jnp.nextafter(lax.stop_gradient(lives.time), jnp.inf))
    undefined = jnp.isnan(when) | (jnp.isinf(when) & jnp.isinf(cohort.limit))
    moved = jnp.isfinite(when) & (when <= cohort.limit)

    is_next_free = np.arange(lives.entry_times.shape[1])[None] == jnp.isfinite(lives.entry_times).sum(axis=1)[:, None]
    recorded = is_next_free & (moved & jnp.asarray(timed)[target])[:, None]
    return _Lives(
        time=jnp.where(moved, when, lives.time),
        state=jnp.where(moved, target, lives.state),
        going=moved & jnp.asarray(live)[target],
        faulty=lives.faulty | (lives.going & undefined),
        at_visits=jnp.where(moved[:, None] & (visits >= when[:, None]), target[:, None], lives.at_visits),
        entry_times=jnp.where(recorded, when[:, None], lives.entry_times),
        entry_states=jnp.where(recorded, target[:, None], lives.entry_states),
    )


def _followed(
    model: StateModel, cohort: Cohort, source: np.ndarray, visits: Array, exact: Any, key: Array, max_moves: int | None
) -> _Lives:
    """The lives at the ends of their paths."""
    graph = graph_of(model)
    timed = timed_states(model, exact)
    longest = _longest_path(graph, source)
    rows_by_move = (timed & graph.live).any()
    most = max_moves or longest or (_ROOM if rows_by_move else MOST_MOVES)
    most = min(most, longest or most)
    room = most if rows_by_move else int(timed.any())

    def advance(number: jax.Array | int, lives: _Lives) -> _Lives:
        uniforms = uniforms_for_move(key, number, len(source)).astype(visits.dtype)
        after = _moved(model, cohort, visits, timed, lives, uniforms)
        return after._replace(faulty=after.faulty | ((number == most) & (after.state != lives.state)))

    state = jnp.asarray(source, np.int32)
    lives = _Lives(
        time=jnp.asarray(cohort.entry, visits.dtype),
        state=state,
        going=jnp.ones(len(source), bool),
        faulty=~jnp.asarray(cohort.limit >= cohort.entry),
        at_visits=jnp.broadcast_to(state[:, None], visits.shape),
        entry_times=jnp.full((len(source), room), jnp.inf, visits.dtype),
        entry_states=jnp.zeros((len(source), room), np.int32),
    )
    # One step more shows whether any life would have made too many moves.
    steps = most if most == longest else most + 1
    if longest or max_moves:
        # A fixed number of steps, which reverse mode can differentiate.
        return lax.fori_loop(0, steps, advance, lives)
    return lax.while_loop(
        lambda loop: (loop[0] < steps) & loop[1].going.any(), lambda loop: (loop[0] + 1, advance(*loop)), (0, lives)
    )[1]


def _sightings(model: StateModel, entry: Array, source: Array, visits: Array, lives: _Lives) -> tuple[Array, Array]:
    """By life, the times and the states that are seen, in order. The last is repeated to fill the row."""
    times = jnp.concatenate([entry[:, None], lives.entry_times, visits], axis=1)
    states = jnp.concatenate([source[:, None], lives.entry_states, lives.at_visits], axis=1)
    order = jnp.argsort(lax.stop_gradient(times), axis=1, stable=True)
    times, states = (jnp.take_along_axis(column, order, axis=1) for column in (times, states))
    follows_live = jnp.asarray(graph_of(model).live)[states[:, :-1]]
    last = jnp.sum(follows_live & jnp.isfinite(times[:, 1:]), axis=1)
    places = jnp.minimum(np.arange(times.shape[1])[None], last[:, None])
    return jnp.take_along_axis(times, places, axis=1), jnp.take_along_axis(states, places, axis=1)


def traced_panel(
    model: StateModel, cohort: Cohort, source: np.ndarray, visits: Array, exact: Any, key: Array, max_moves: int | None
) -> Panel[Array]:
    """Lives that are seen at a row of `visits` each, of which those that do not take place are infinite."""
    floats = [leaf for leaf in jax.tree.leaves(model) if isinstance(leaf, jax.Array)]
    visits = jnp.asarray(visits)
    visits = visits.astype(jnp.result_type(visits, *floats))
    entry = jnp.asarray(cohort.entry, visits.dtype)
    lives = _followed(model, cohort, source, visits, exact, key, max_moves)
    times, states = _sightings(model, entry, jnp.asarray(source, np.int32), visits, lives)

    start = times[:, :-1]
    end = times[:, 1:]
    width = start.shape[1]
    changed = jnp.pad(states[:, 1:-1] != states[:, :-2], ((0, 0), (1, 0)))
    since = jnp.take_along_axis(start, lax.cummax(jnp.where(changed, np.arange(width)[None], 0), axis=1), axis=1)
    happened = end > start
    life = np.repeat(np.arange(len(source)), width)
    rows = None if cohort.rows is None else cohort.rows[life]
    return Panel(
        start=start.ravel(),
        end=end.ravel(),
        source=states[:, :-1].ravel(),
        target=states[:, 1:].ravel(),
        # A hazard may be infinite at a duration of 0, so an empty row counts from the life's entry.
        since=jnp.where(happened, since, entry[:, None]).ravel(),
        run=np.ones(len(life), np.int32),
        life=life,
        count=jnp.where(lives.faulty[:, None], jnp.nan, happened.astype(start.dtype)).ravel(),
        states=model.states,
        exact=exact,
        covariates=None if rows is None else rows.covariates,
        design={} if rows is None else rows.design,
        table=None if rows is None else rows.table,
    )
