"""`simulate` for a `MultiState`: reading its arguments, and making a panel of the paths."""

import functools
from typing import Any

import jax
import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.hazards.multistate import StateModel, graph_of, state_number
from jaxgrad.kinds.lives.simulation import Cohort, cohort_of, further_randomness, seeded_uniforms
from jaxgrad.kinds.states import paths
from jaxgrad.kinds.states.paths import Sightings, Uniforms
from jaxgrad.kinds.states.traced_paths import traced_panel, uniforms_for_move
from jaxgrad.numerics.precision import Array, as_float, is_traced, namespace, tracing
from jaxgrad.observations import lifetimes
from jaxgrad.observations.panels import Panel
from jaxgrad.observations.visits import paired, rules
from jaxgrad.quantities.history import History


def _sources(model: StateModel, source: Any, lives: int) -> np.ndarray:
    """The number of each life's first state."""
    if is_traced(source):
        raise TypeError("'source' holds the labels of states, so it cannot be traced. Pass concrete values.")
    given = np.asarray(model.states[0] if source is None else source, object)
    if given.shape not in ((), (lives,)):
        raise DataError(f"'source' must be one state, or one for each of the {lives:,} lives.")
    numbers = {name: state_number(model, name) for name in set(given.ravel().tolist())}
    if ended := [name for name, number in numbers.items() if not graph_of(model).live[number]]:
        raise DataError(f"No life can begin in {ended[0]!r}, which is absorbing.")
    return np.broadcast_to([numbers[name] for name in given.ravel().tolist()], lives).copy()


def _planned_visits(cohort: Cohort, visits: Any) -> Array | None:
    """A row of times for each life; None if the whole path is seen."""
    lives = len(cohort.entry)
    if visits is None:
        edges = cohort.edges
        return None if edges is None else namespace(edges).broadcast_to(edges, (lives, len(edges)))
    since = as_float(visits)
    since = namespace(since).atleast_2d(since)
    finite = is_traced(since) or np.isfinite(since).all()
    if cohort.edges is not None or since.ndim > 2 or len(since) not in (1, lives) or not finite:
        raise DataError(
            "'visits' must be finite times since entry, or a row of them for each life, and not with edges."
        )
    return cohort.entry[:, None] + since


def _visits_made(cohort: Cohort, planned: Array | None) -> Array:
    """The planned visits and one at the end of observation, with infinity for each that does not take place."""
    xp = namespace(cohort.entry, cohort.limit, planned)
    limit = cohort.limit[:, None]
    times = limit if planned is None else xp.concatenate([planned, limit], axis=1)
    return xp.where((times > cohort.entry[:, None]) & (times <= limit), times, np.inf)


def _uniforms(randomness: np.random.Generator | jax.Array, size: int) -> Uniforms:
    """From a key they are those of a traced call, so that `jit` changes no path."""
    if isinstance(randomness, np.random.Generator):
        return lambda lives, _: randomness.random((2, len(lives)))

    def by_key(lives: np.ndarray, moves: np.ndarray) -> np.ndarray:
        drawn = np.zeros((2, len(lives)))
        for number in np.unique(moves).tolist():
            alike = moves == number
            drawn[:, alike] = np.asarray(uniforms_for_move(randomness, number, size))[:, lives[alike]]
        return drawn

    return by_key


def _require_options(options: dict[str, Any], max_moves: Any) -> None:
    if options["horizon"] is not None:
        raise TypeError("A MultiState is simulated with no horizon: a path has no one event by which to select lives.")
    if isinstance(options["covariates"], History):
        raise TypeError(
            "A panel holds covariates only from one visit to the next, so a MultiState is not simulated along a "
            "History. Give each life one row of covariates."
        )
    if max_moves is not None and not (isinstance(max_moves, int | np.integer) and max_moves > 0):
        raise ValueError(f"max_moves must be a positive whole number, not {max_moves!r}.")


def simulate(
    model: StateModel,
    n: int | None,
    seed: Any,
    *,
    source: Any = None,
    visits: Any = None,
    exact: Any = None,
    max_moves: int | None = None,
    **options: Any,
) -> Panel[Any]:
    """Lives that are seen at all times, or at visits."""
    _require_options(options, max_moves)
    cohort = cohort_of(n, functools.partial(seeded_uniforms, seed), **options)
    size = len(cohort.entry)
    planned = _planned_visits(cohort, visits)
    if planned is not None:
        cohort = cohort._replace(limit=namespace(cohort.limit, planned).minimum(cohort.limit, planned.max(axis=1)))
    made = _visits_made(cohort, planned)
    first = _sources(model, source, size)
    exact = rules(planned is None if exact is None else exact, None)["exact"]
    for name in () if exact is True else exact:
        state_number(model, name)
    randomness = further_randomness(seed, cohort.uniforms[:2, 0])

    if tracing():
        if not is_traced(cohort.entry, cohort.limit):
            paths.require_ending(model, first, np.asarray(cohort.entry), np.asarray(cohort.limit))
        assert isinstance(randomness, jax.Array)
        return traced_panel(model, cohort, first, made, exact, randomness, max_moves)
    entry, limit = np.asarray(cohort.entry), np.asarray(cohort.limit)
    start = Sightings(np.arange(size), entry, first)
    uniforms = _uniforms(randomness, size)
    path = paths.entries(model, start, limit, cohort.rows, uniforms, max_moves or paths.MOST_MOVES)
    lives, places = np.nonzero(np.isfinite(made))
    seen = paths.seen(model, path, lives, np.asarray(made[lives, places]), exact)
    rows = cohort.rows or lifetimes(exit=np.zeros(size))
    columns = {name: getattr(rows, name) for name in ("covariates", "design", "table")}
    fields = {"count": np.ones(size), "weight": None, "states": model.states, "exact": exact, "state_sets": ()}
    return paired(seen.life, seen.time, seen.state, seen.life, **columns, **fields)
