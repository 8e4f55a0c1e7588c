"""The partial likelihood as a pure function. Its risk sets are those of the rows that it is given."""

from typing import Any

import jax
import jax.numpy as jnp

from jaxgrad.covariates.effects import inputs
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.partial import FineGray
from jaxgrad.kinds.histories.kind import traced_rows
from jaxgrad.kinds.lives.columns import multiplicity
from jaxgrad.kinds.partial.causes import Cause, causes_of, faults, without_baselines
from jaxgrad.kinds.partial.terms import efron_logs
from jaxgrad.numerics import ranges
from jaxgrad.numerics.precision import Array
from jaxgrad.observations.rows import Observations
from jaxgrad.observations.ties import follows_closely


def _slots(data: Observations, strata: Array | None) -> tuple[Array, Array]:
    """Each row's entry and exit, by their ranks among all the times, stratum after stratum."""
    times = jax.lax.stop_gradient(jnp.concatenate([data.entry, data.lower]))
    keys = [times] if strata is None else [times, jnp.tile(strata, 2)]
    order = jnp.lexsort(keys)
    fresh = ~follows_closely(times[order], times.max() - times.min())
    fresh = fresh if strata is None else fresh | (jnp.diff(keys[1][order]) != 0)
    low, high = jnp.split(jnp.zeros_like(order).at[order].set(jnp.append(0, jnp.cumsum(fresh)) + 1), 2)
    return low - ((data.entry == 0) & (times.min() == 0)), high


def _values(cause: Cause, data: Observations, times: Array) -> Array:
    if isinstance(cause.baseline, FineGray):
        raise TypeError("FineGray is not traced, since its weights come from all the rows. Use fit, with no optimizer.")
    predictors = jnp.zeros(len(data), times.dtype)
    for effect in cause.effects:
        predictors += jax.vmap(lambda row, effect=effect: effect(row))(inputs(effect, data)[effect.key])  # type: ignore[misc]
    predictors -= jax.lax.stop_gradient(jnp.max(predictors, where=times > 0, initial=-1e30))
    sizes, events = (
        times * jnp.exp(jnp.where(times > 0, predictors, jnp.minimum(predictors, 0.0))),
        cause.events & (times > 0),
    )
    (low, high), count = _slots(data, cause.strata(data)), 2 * len(data) + 1
    total = jnp.where(events, ranges.covering(jnp.minimum(low, high - events), high, sizes, count)[high], 1.0)
    logs = jnp.log(total)
    if cause.baseline.ties == "efron":
        own, number = (
            ranges.scattered(high, jnp.where(events, each, 0.0), count)[high] for each in (sizes, data.count)
        )
        tied = events & (number != 1)
        logs = jnp.where(tied, efron_logs(*(jnp.where(tied, each, 2.0) for each in (total, own, number))), logs)
    return times * jnp.where(events, predictors - logs, 0.0)


def traced_partial(model: Hazard, data: Observations, panels: Any, verified: bool) -> Array:
    faulty, (causes, rows) = faults(model, data), causes_of(model, data)
    times = jnp.asarray(multiplicity(data), jnp.result_type(data.lower, 1.0))
    found = 0.0 if rows is None else traced_rows(without_baselines(model), rows, panels, verified)
    return sum((_values(cause, data, times) for cause in causes), found) * jnp.where(faulty, jnp.nan, 1.0)
