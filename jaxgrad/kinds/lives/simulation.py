"""Drawing a cohort of lives, and recording what would be seen of them."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxgrad.covariates.effects import Column
from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.families.piecewise import increasing
from jaxgrad.hazards.multistate import StateModel
from jaxgrad.hazards.parts.shared import SharedFrailty
from jaxgrad.kinds.frailty.simulation import given_groups
from jaxgrad.kinds.lives.drawing import draw, group
from jaxgrad.kinds.states.simulation import simulated
from jaxgrad.numerics.precision import Array, as_float, float64, is_traced, namespace, tracing
from jaxgrad.observations import Observations, intervals, lifetimes
from jaxgrad.quantities.history import History, as_histories, life_rows, repeated


def simulate(model: Any, n: int | None, seed: Any, options: dict[str, Any]) -> Any:
    return drawn_lives(model, n, functools.partial(seeded_uniforms, seed), **options)


def drawn_lives(
    model: Any, n: int | None, draws: Callable[[int], Array], *, entry: Any, withdrawal: Any, horizon: Any, edges: Any,
    covariates: Any, source: Any = None, visits: Any = None, exact: Any = None,
) -> Any:  # fmt: skip
    """`simulate`, with what gives four rows of uniform numbers for a number of lives."""
    if isinstance(model, StateModel) and (tracing() or horizon is not None):
        raise TypeError("A MultiState is simulated with no horizon, and not under jit, vmap or grad.")
    follows = isinstance(covariates, History)
    if follows and (tracing() or horizon is not None or isinstance(model, StateModel)):
        raise TypeError("A History is simulated for a Hazard, with no horizon, and not under jit, vmap or grad.")
    if isinstance(model, SharedFrailty) and horizon is not None:
        raise TypeError("A SharedFrailty is simulated with no horizon.")
    if follows and len(covariates) == 1 and n is not None and n > 1:
        covariates = repeated(covariates, n)
    with float64():
        rows = None if covariates is None else life_rows(covariates)
        path = covariates if follows else rows
        times = [
            entry,
            np.inf if horizon is None else horizon,
            np.inf if isinstance(withdrawal, Hazard) else withdrawal,
        ]
        entry, last, limit = lined_up([life_numbers(value, rows) for value in times], n, rows)
        uniforms = draws(len(entry))
        if isinstance(withdrawal, Hazard):
            limit = draw(withdrawal, entry, limit, uniforms[2:], path)[0]
        edges = None if edges is None else increasing(edges, "edges")
        limit = limit if edges is None else namespace(limit).minimum(limit, edges[-1])
        if isinstance(model, StateModel):
            looks = _visit_times(entry, visits, edges)
            limit = limit if looks is None else np.minimum(limit, looks.max(axis=1))
            # Seeded from the first draws, so that any kind of seed serves.
            generator = np.random.default_rng((uniforms[:2, 0] * 2**53).astype(np.uint64))
            return simulated(model, entry, limit, looks, rows, generator, source, exact)
        law = model
        if isinstance(model, SharedFrailty):
            law, path = given_groups(model, entry, rows, path, uniforms[:, 0])
        time, cause = draw(law, entry, last, uniforms[:2], path, limit)
    xp = namespace(time, limit)
    if not is_traced(time, limit):
        _require_observable(entry, time, limit)
    event, labels = time <= limit, list(model.by_cause())
    shared = {
        "entry": entry,
        "horizon": None if horizon is None else last,
        "covariates": None if rows is None else rows.covariates,
        **({"cause": xp.where(event, cause, -1), "causes": labels} if labels else {}),
    }
    table = None if rows is None else rows.table
    if edges is None:
        data = lifetimes(table, exit=xp.minimum(time, limit), event=event, **shared)
    else:
        lower, upper = group(entry, time, limit, edges)
        data = intervals(table, lower=xp.where(event, lower, limit), upper=xp.where(event, upper, xp.inf), **shared)
    if follows:
        return as_histories(data, covariates)
    return data if rows is None else data.replace(design=rows.design)


def _visit_times(entry: np.ndarray, visits: Any, edges: Any) -> np.ndarray | None:
    if visits is None:
        return None if edges is None else np.broadcast_to(edges, (len(entry), len(edges)))
    since = np.atleast_2d(np.asarray(visits, float))
    if edges is not None or since.ndim > 2 or len(since) not in (1, len(entry)) or not np.isfinite(since).all():
        raise DataError(
            "'visits' must be finite times since entry, or a row of them for each life, and not with edges."
        )
    return entry[:, None] + since


def life_numbers(value: Any, rows: Observations | None) -> Array:
    if not isinstance(value, Column):
        return as_float(value)
    if rows is None or (rows.table if isinstance(value.source, str) else rows.covariates) is None:
        raise DataError(f"{value!r} needs covariates.")
    return rows.table.numbers(value.source) if isinstance(value.source, str) else rows.covariates[:, value.source]  # type: ignore[union-attr,index]


def lined_up(times: list[Array], n: int | None, rows: Observations | None) -> list[Array]:
    lengths = {len(value) for value in times if value.ndim} | {n, None if rows is None else len(rows)}
    given = sorted(length for length in lengths if length is not None)
    if len(given) != 1 or given[0] < 1:
        raise DataError(
            f"Give one positive number of lives, by n, arrays or covariates. These give: {given or 'none'}."
        )
    return [namespace(value).broadcast_to(value, given[0]) for value in times]


def seeded_uniforms(seed: Any, n: int) -> Array:
    if isinstance(seed, jax.Array):
        values = jax.random.uniform(seed, (4, n))
        return values if tracing() else np.asarray(values)
    return np.random.default_rng(seed).random((4, n))


def _require_observable(entry: np.ndarray, time: np.ndarray, limit: np.ndarray) -> None:
    if np.isnan(time).any():
        raise DataError(f"The model's hazard is negative or NaN after the entry at {entry[np.isnan(time)][0]:g}.")
    if (limit < entry).any():
        raise DataError(f"A life enters at {entry[limit < entry][0]:g}, after its withdrawal or the last edge.")
    if (np.isinf(time) & np.isinf(limit)).any():
        raise DataError("Under this model some lives never leave. Give a withdrawal time, or edges.")
