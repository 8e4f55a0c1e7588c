"""The partial likelihood as a pure function. Its risk sets are those of the rows that it is given."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxgrad.covariates.effects import inputs
from jaxgrad.hazards.base import Hazard
from jaxgrad.integration.meshes.meshing import Panels
from jaxgrad.kinds.histories.carried import traced_rows
from jaxgrad.kinds.lives.columns import multiplicity
from jaxgrad.kinds.partial.causes import Cause, causes_of, faults, without_baselines
from jaxgrad.kinds.partial.design import Design
from jaxgrad.kinds.partial.terms import Terms
from jaxgrad.numerics.arrays import (
    ByRow,
    array_module,
)
from jaxgrad.numerics.precision import Array
from jaxgrad.observations.rows import Observations


def _terms(cause: Cause, data: Observations[Array], dtype: Any) -> tuple[Terms, Any]:
    """With a design whose one column is the predictors; and the events that have no term."""
    predictors = jnp.zeros(len(data), dtype)
    for effect in cause.effects:
        predictors += jax.vmap(lambda row, effect=effect: effect(row))(inputs(effect, data)[effect.key])  # type: ignore[misc]
    if array_module(*jax.tree.leaves(data)) is jnp:
        # If any column may be traced, the risk sets are found in JAX.
        data = data.replace(entry=jnp.asarray(data.entry))
    sets, undefined = cause.risk_sets(data)
    sets, tallies = jax.tree.map(jnp.asarray, (dataclasses.replace(sets, by_tree=True), cause.tallies(sets, data)))
    return Terms(sets, tallies, predictors, Design(1, predictors[:, None])), undefined


def row_influences(terms: Terms) -> ByRow:
    """For each row, a number whose gradient is the row's score. The score is linear in the design."""
    frozen = jax.lax.stop_gradient((terms.sets, terms.tallies, terms.predictors))
    return Terms(*frozen, terms.design).scores(None)[:, 0]


def traced_partial(
    model: Hazard,
    data: Observations[Array],
    panels: Panels,
    verified: bool,
    of_terms: Callable[[Terms], ByRow] = Terms.values,
) -> ByRow:
    """Each row's multiplier times a function of each cause's terms, plus the contribution of any causes with a law."""
    faulty = faults(model, data)
    causes, other_rows = causes_of(model, data)
    multipliers = jnp.asarray(multiplicity(data), jnp.result_type(data.lower, 1.0))
    values: Any = 0.0 if other_rows is None else traced_rows(without_baselines(model), other_rows, panels, verified)
    for cause in causes:
        terms, undefined = _terms(cause, data, multipliers.dtype)
        values = values + multipliers * of_terms(terms)
        faulty = faulty | undefined
    return values * jnp.where(faulty, jnp.nan, 1.0)
