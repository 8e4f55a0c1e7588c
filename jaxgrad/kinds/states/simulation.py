"""Drawing lives' paths through the states, and seeing them at visits."""

from typing import Any

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.hazards.multistate import StateModel, graph_of, state_number
from jaxgrad.kinds.lives.drawing import draw
from jaxgrad.observations.panels import Panel
from jaxgrad.observations.rows import Observations
from jaxgrad.observations.visits import paired, rules

_MOST_MOVES = 10_000

# Each row's life, time and state.
Rows = tuple[np.ndarray, np.ndarray, np.ndarray]


def _sources(model: StateModel, source: Any, n: int) -> np.ndarray:
    given = np.asarray(model.states[0] if source is None else source, object)
    if given.shape not in ((), (n,)):
        raise DataError(f"'source' must be one state, or one for each of the {n:,} lives.")
    numbers = {name: state_number(model, name) for name in set(given.ravel().tolist())}
    if ended := [name for name, number in numbers.items() if not graph_of(model).live[number]]:
        raise DataError(f"No life can begin in {ended[0]!r}, which is absorbing.")
    return np.broadcast_to([numbers[name] for name in given.ravel().tolist()], n).copy()


def _entries(
    model: StateModel, state: np.ndarray, entry: np.ndarray, limit: np.ndarray, rows: Any, generator: Any
) -> Rows:
    """Each entry to a state up to the limit, the first included."""
    graph, time, going = graph_of(model), entry.copy(), np.ones(len(entry), bool)
    found = [(np.arange(len(entry)), entry, state.copy())]
    for _ in range(_MOST_MOVES):
        for source in np.flatnonzero(graph.live).tolist():
            lives = np.flatnonzero(going & (state == source))
            if not len(lives):
                continue
            origin, causes = time[lives] * (model.clock == "reset"), model._as_causes(model.states[source])
            start, own = time[lives] - origin, None if rows is None else rows[lives]
            uniforms, never = generator.random((2, len(lives))), np.full(len(lives), np.inf)
            when, cause = draw(causes, start, never, uniforms, own, limit[lives] - origin)
            if np.isnan(when).any():
                raise DataError(f"A hazard out of {model.states[source]!r} is negative or NaN after {start[0]:g}.")
            # Each move comes after the last, even where their times would round to the same number.
            when = np.maximum(when + origin, np.nextafter(time[lives], np.inf))
            if (np.isinf(when) & np.isinf(limit[lives])).any():
                raise DataError("Under this model some lives never leave. Give a withdrawal time, or visits.")
            moved = when <= limit[lives]
            time[lives] = when
            state[lives] = np.array(graph.targets)[np.array(graph.sources) == source][cause]
            going[lives] = moved & graph.live[state[lives]]
            found.append((lives[moved], when[moved], state[lives[moved]]))
        if not going.any():
            return tuple(map(np.concatenate, zip(*found, strict=True)))  # type: ignore[return-value]
    raise DataError(f"Some lives make over {_MOST_MOVES:,} moves. Follow them for a shorter time.")


def _seen(model: StateModel, entries: Rows, looks: tuple[np.ndarray, np.ndarray], exact: Any) -> Rows:
    """The states at some lives' visits, up to the first in an absorbing one; with the entries that are timed."""
    life, time = (np.concatenate(pair) for pair in zip(entries[:2], looks, strict=True))
    state = np.append(entries[2], np.full(len(looks[0]), -1))
    order = np.lexsort((state < 0, time, life))
    life, time, state = life[order], time[order], state[order]
    timed = np.array([exact is True or name in exact for name in model.states])
    kept = (state < 0) | timed[state] | np.append(True, life[1:] != life[:-1])
    state = state[np.maximum.accumulate(np.where(state < 0, 0, np.arange(len(state))))]
    life, time, state = life[kept], time[kept], state[kept]
    kept = np.append(True, (life[1:] != life[:-1]) | graph_of(model).live[state[:-1]])
    return life[kept], time[kept], state[kept]


def simulated(
    model: StateModel,
    entry: np.ndarray,
    limit: np.ndarray,
    visits: np.ndarray | None,
    rows: Observations | None,
    generator: np.random.Generator,
    source: Any,
    exact: Any,
) -> Panel:
    """Lives from `entry` to `limit`: seen at all times, or at a row of `visits` each."""
    graph, n = graph_of(model), len(entry)
    state, seen = _sources(model, source, n), rules(visits is None if exact is None else exact, None)
    for name in () if seen["exact"] is True else seen["exact"]:
        state_number(model, name)
    if (limit < entry).any():
        raise DataError(f"A life enters at {entry[limit < entry][0]:g}, after its withdrawal or the last visit.")
    reach = np.isfinite(graph.distances())
    if (reach @ ~reach[:, ~graph.live].any(axis=1))[state][np.isinf(limit)].any():
        raise DataError("Under this model some lives move for ever. Give a withdrawal time, or visits.")
    entries = _entries(model, state, entry, limit, rows, generator)
    times = limit[:, None] if visits is None else np.column_stack([visits, limit])
    lives, places = np.nonzero((times > entry[:, None]) & (times <= limit[:, None]) & np.isfinite(times))
    life, time, state = _seen(model, entries, (lives, times[lives, places]), seen["exact"])
    table, matrix = (None, None) if rows is None else (rows.table, rows.covariates)
    fields = {"count": np.ones(n), "weight": None, "covariates": matrix, "table": table, "states": model.states}
    return paired(life, time, state, life, **fields, **seen)
