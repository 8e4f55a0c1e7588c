"""Drawing concrete lives' paths through the states, and seeing them at visits."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.hazards.multistate import StateModel, graph_of
from jaxgrad.kinds.lives.drawing import draw
from jaxgrad.numerics.precision import Array, namespace
from jaxgrad.quantities.history import History, of_lives

MOST_MOVES = 10_000

# Gives two rows of uniform numbers for the next move of some lives, each of which has made a number of moves.
Uniforms = Callable[[np.ndarray, np.ndarray], np.ndarray]


class Sightings(NamedTuple):
    """Lives in states at times."""

    life: np.ndarray
    time: np.ndarray
    state: np.ndarray

    def where(self, rows: np.ndarray) -> "Sightings":
        return Sightings(self.life[rows], self.time[rows], self.state[rows])


def timed_states(model: StateModel, exact: Any) -> np.ndarray:
    """Which states have their entries exactly timed, under a panel's `exact`."""
    return np.array([exact is True or name in exact for name in model.states])


def next_move(
    model: StateModel, source: int, time: Array, limit: Array, uniforms: Array, covariates: Any
) -> tuple[Array, Array]:
    """When lives that are in one state at `time` leave it, and for which. A time after `limit` may be infinite."""
    graph = graph_of(model)
    origin = time * (model.clock == "reset")
    causes = model._as_causes(model.states[source])
    when, cause = draw(causes, time - origin, np.full(len(time), np.inf), uniforms, covariates, limit - origin)
    targets = np.array(graph.targets, np.int32)[np.array(graph.sources) == source]
    return when + origin, namespace(cause).asarray(targets)[cause]


def require_ending(model: StateModel, state: np.ndarray, entry: np.ndarray, limit: np.ndarray) -> None:
    """Refuse lives whose observation would end before it began, or never."""
    if (limit < entry).any():
        raise DataError(f"A life enters at {entry[limit < entry][0]:g}, after its withdrawal or the last visit.")
    graph = graph_of(model)
    reaches = np.isfinite(graph.distances())
    trapped = ~reaches[:, ~graph.live].any(axis=1)
    if (reaches @ trapped)[state][np.isinf(limit)].any():
        raise DataError("Under this model some lives move for ever. Give a withdrawal time, or visits.")


def entries(
    model: StateModel,
    first: Sightings,
    limit: np.ndarray,
    covariates: Any,
    uniforms: Uniforms,
    max_moves: int = MOST_MOVES,
) -> Sightings:
    """Each entry to a state up to the limit, beginning with the `first` sighting of each life."""
    require_ending(model, first.state, first.time, limit)
    live = graph_of(model).live
    time = first.time.copy()
    state = first.state.copy()
    moves = np.zeros(len(time), int)
    going = np.ones(len(time), bool)
    made = [first]
    while going.any():
        for source in np.flatnonzero(live).tolist():
            lives = np.flatnonzero(going & (state == source))
            if not len(lives):
                continue
            drawn = uniforms(lives, moves[lives])
            when, state[lives] = next_move(model, source, time[lives], limit[lives], drawn, _of(covariates, lives))
            if np.isnan(when).any():
                after = time[lives][np.isnan(when)][0]
                raise DataError(f"A hazard out of {model.states[source]!r} is negative or NaN after {after:g}.")
            if (np.isinf(when) & np.isinf(limit[lives])).any():
                raise DataError("Under this model some lives never leave. Give a withdrawal time, or visits.")
            # Each move comes after the last, even where their times would round to the same number.
            time[lives] = np.maximum(when, np.nextafter(time[lives], np.inf))
            moved = time[lives] <= limit[lives]
            moves[lives] += moved
            going[lives] = moved & live[state[lives]]
            made.append(Sightings(lives, time[lives], state[lives]).where(moved))
        if moves.max() > max_moves:
            raise DataError(f"Some lives make over {max_moves:,} moves. Follow them for less time, or raise max_moves.")
    return Sightings(*map(np.concatenate, zip(*made, strict=True)))


def _of(covariates: Any, lives: np.ndarray) -> Any:
    if isinstance(covariates, History):
        return of_lives(covariates, lives)
    return None if covariates is None else covariates[lives]


def seen(model: StateModel, path: Sightings, life: np.ndarray, time: np.ndarray, exact: Any) -> Sightings:
    """The states at some visits, up to the first in an absorbing one; with the entries on the path that are timed."""
    visits = Sightings(life, time, np.full(len(life), -1))
    rows = Sightings(*map(np.concatenate, zip(path, visits, strict=True)))
    rows = rows.where(np.lexsort((rows.state < 0, rows.time, rows.life)))
    is_visit = rows.state < 0
    is_first = np.append(True, rows.life[1:] != rows.life[:-1])
    last_entry = np.maximum.accumulate(np.where(is_visit, 0, np.arange(len(is_visit))))
    kept = is_visit | is_first | timed_states(model, exact)[rows.state]
    rows = rows._replace(state=rows.state[last_entry]).where(kept)
    return rows.where(is_first[kept] | np.roll(graph_of(model).live[rows.state], 1))
