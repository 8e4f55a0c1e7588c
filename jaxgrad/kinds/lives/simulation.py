"""Drawing a cohort of lives, and recording what would be seen of them."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgrad.covariates.effects import Column
from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.families.piecewise import increasing
from jaxgrad.kinds.lives.drawing import draw, group
from jaxgrad.kinds.lives.splitting import as_histories
from jaxgrad.numerics.precision import Array, as_float, is_traced, namespace, tracing
from jaxgrad.observations import Observations, intervals, lifetimes
from jaxgrad.quantities.history import History, life_rows, of_lives

# Folded into a caller's key, and far from the small numbers that the caller may fold in for other replicates.
_FURTHER = 0x6A617867


class Cohort(NamedTuple):
    """The lives that are to be drawn, and how they will be seen.

    Attributes:
        entry: When each enters.
        limit: When its observation ends, unless its event comes first.
        horizon: By when its event comes; None without right truncation.
        edges: The times between which events are seen; None if they are seen exactly.
        rows: Each life's covariates; of a history, its first.
        covariates: What the model reads: those rows, or the whole `History`.
        uniforms: Four rows of uniform numbers: for each life's time and cause, and then for its withdrawal.
    """

    entry: Array
    limit: Array
    horizon: Array | None
    edges: Array | None
    rows: Observations | None
    covariates: Any
    uniforms: Array


def simulate(model: Hazard, n: int | None, seed: Any, options: dict[str, Any]) -> Observations:
    return drawn_lives(model, cohort_of(n, functools.partial(seeded_uniforms, seed), **options))


def cohort_of(
    n: int | None, draws: Callable[[int], Array], *, entry: Any, withdrawal: Any, horizon: Any, edges: Any,
    covariates: Any,
) -> Cohort:  # fmt: skip
    """From the arguments of `simulate`, and what gives four rows of uniform numbers for a number of lives."""
    follows = isinstance(covariates, History)
    if follows and horizon is not None:
        raise TypeError(
            "A History is simulated with no horizon. Right truncation selects a life by its covariates up to the "
            "horizon, and its rows would end at its event."
        )
    if follows and len(covariates) == 1 and n is not None and n > 1:
        covariates = of_lives(covariates, np.zeros(n, int))
    rows = None if covariates is None else life_rows(covariates)
    covariates = covariates if follows else rows
    times = [entry, np.inf if horizon is None else horizon, np.inf if isinstance(withdrawal, Hazard) else withdrawal]
    entry, last, limit = lined_up([life_numbers(value, rows) for value in times], n, rows)
    uniforms = draws(len(entry))
    if isinstance(withdrawal, Hazard):
        limit = draw(withdrawal, entry, limit, uniforms[2:], covariates)[0]
    if edges is not None:
        edges = increasing(edges, "edges")
        limit = namespace(limit, edges).minimum(limit, edges[-1])
    return Cohort(entry, limit, None if horizon is None else last, edges, rows, covariates, uniforms)


def drawn_lives(model: Hazard, cohort: Cohort, covariates: Any = None) -> Observations:
    """What is seen of a cohort. `covariates` replaces the cohort's in the draw, with inputs that nobody sees."""
    entry, limit, horizon, edges, rows = cohort[:5]
    last = np.full(len(entry), np.inf) if horizon is None else horizon
    time, cause = draw(model, entry, last, cohort.uniforms[:2], covariates or cohort.covariates, limit)
    if not is_traced(time, limit):
        _require_observable(entry, time, limit)
    xp = namespace(time, limit)
    event = time <= limit
    shared: dict[str, Any] = {
        "entry": entry,
        "horizon": horizon,
        "covariates": None if rows is None else rows.covariates,
    }
    if labels := list(model.by_cause()):
        shared |= {"cause": xp.where(event, cause, -1), "causes": labels}
    table = None if rows is None else rows.table
    if edges is None:
        data = lifetimes(table, exit=xp.minimum(time, limit), event=event, **shared)
    else:
        lower, upper = group(entry, time, limit, edges)
        # A time that could not be drawn must not pass for a life that withdrew.
        censored_at = xp.where(xp.isnan(time), xp.nan, limit)
        data = intervals(
            table, lower=xp.where(event, lower, censored_at), upper=xp.where(event, upper, xp.inf), **shared
        )
    if isinstance(cohort.covariates, History):
        return as_histories(data, cohort.covariates)
    return data if rows is None else data.replace(design=rows.design)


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


def further_randomness(seed: Any, uniforms: Array) -> np.random.Generator | jax.Array:
    """For draws beside a cohort's own: a JAX key if the seed is one or the call is traced, and else a generator.

    Any other seed has been used up, so this is seeded from some of the `uniforms` that it gave.
    """
    if isinstance(seed, jax.Array):
        return jax.random.fold_in(seed, _FURTHER)
    generator = np.random.default_rng((uniforms * 2**53).astype(np.uint64))
    return jax.random.key(int(generator.integers(2**31))) if tracing() else generator


def _require_observable(entry: Array, time: Array, limit: Array) -> None:
    if np.isnan(time).any():
        raise DataError(f"The model's hazard is negative or NaN after the entry at {entry[np.isnan(time)][0]:g}.")
    if (limit < entry).any():
        raise DataError(f"A life enters at {entry[limit < entry][0]:g}, after its withdrawal or the last edge.")
    if (np.isinf(time) & np.isinf(limit)).any():
        raise DataError("Under this model some lives never leave. Give a withdrawal time, or edges.")
