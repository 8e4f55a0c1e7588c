"""A panel's log-likelihood under a transformation: one rule for all runs, and NaN where it fails its check."""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.covariates.effects import inputs, resolve
from jaxgrad.hazards.multistate import StateModel
from jaxgrad.kinds.states import columns
from jaxgrad.kinds.states.carried import Past, may_carry, opens_spell, past_of
from jaxgrad.kinds.states.packed import multipliers_of, padded
from jaxgrad.kinds.states.rules import Shape, shape_of
from jaxgrad.kinds.states.runs import Run, Seen, evidence, run_terms
from jaxgrad.kinds.states.terms import Pair, Rule
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.numerics.ranges import running
from jaxgrad.observations.panels import Panel

_CELLS = 32
_JUMPS = 32
_SQUARINGS = 24
# The runs that are worked out at once.
_ABREAST = 256


def _past(model: StateModel, data: Panel[Array], pairs: Pair, covariates: Mapping[str, Array]) -> Past:
    """What each row takes from the rows before it."""
    opens = jnp.asarray(opens_spell(model, data))
    since = jnp.where(opens, 0.0, pairs.start)
    until = jnp.where(jnp.roll(opens, -1), pairs.end, jnp.roll(pairs.start, -1))
    # A history accumulates from time 0, so it cannot begin before.
    since = jnp.where(pairs.start < 0, jnp.nan, since)
    return past_of(model, covariates, since, until, lambda gains: running(jnp.roll(gains, 1), opens))


def _runs(model: StateModel, data: Panel[Array], dtype: Any) -> Run:
    """A run for each row, of which those inside another are all padding."""
    pairs = jax.tree.map(jnp.asarray, columns.pairs_of(model, data, dtype))
    covariates = {key: jnp.asarray(matrix, dtype) for key, matrix in inputs(model, data).items()}
    past = _past(model, data, pairs, covariates) if may_carry(model, data) else None
    span = pairs.end.max() - pairs.start.min()

    places, present = padded(jnp.maximum(data.run, 1), jnp.arange(len(data), dtype=np.int32), data.longest)
    # A row that stands for nobody may hold a move that the model forbids, so it is made padding too.
    present &= (jnp.asarray(data.run > 0) & jnp.asarray(multipliers_of(data) != 0))[:, None]
    pairs, covariates, past = jax.tree.map(lambda column: column[places], (pairs, covariates, past))

    def or_padding(column: Array, filler: Array) -> Array:
        return jnp.where(present if column.ndim == 2 else present[..., None], column, filler)

    pairs = jax.tree.map(or_padding, pairs, pairs.padding())
    share = lax.stop_gradient((pairs.end - pairs.start).max(axis=1) / span)
    return Run(share, pairs, covariates, past)


def _rule_for(shape: Shape, panels: int | None) -> Rule:
    jumps = min(shape.jumps, max(_JUMPS, panels or 0))
    return Rule(0, jumps, _SQUARINGS) if shape.stepwise and panels is None else Rule(panels or _CELLS, jumps, 0)


def traced_values(model: StateModel, data: Panel[Array], panels: Any, *, verified: bool) -> Array:
    """Each row's contribution. A run's stands in its first row."""
    if not (panels is None or (isinstance(panels, int) and panels > 0)):
        raise TypeError("For a MultiState, panels is the number of steps between two visits.")
    arrays, rest = eqx.partition(model, eqx.is_inexact_array)
    dtype = jnp.result_type(jnp.asarray(data.start), *map(jnp.asarray, jax.tree.leaves(arrays)))
    runs = _runs(model, data, dtype)
    seen = Seen(columns.exact_states(model, data), columns.is_path(model, data))
    shape = shape_of(resolve(model, {key: matrix[0, 0] for key, matrix in runs.inputs.items()}))
    rule = _rule_for(shape, panels)
    frozen = eqx.combine(lax.stop_gradient(arrays), rest)

    def one(run: Run) -> Scalar:
        value = sum(run_terms(model, run, rule, seen))
        if not verified or (seen.path and shape.closed):
            return value
        check = evidence(frozen, lax.stop_gradient(run), rule, seen)
        tolerance = 1e-6 if dtype == np.float64 else 1e-3
        good = ~(check.error > tolerance) & (check.largest <= rule.most) & (check.jumps <= rule.jumps)
        # As a factor, so that the derivatives are NaN too.
        return value * jnp.where(good, 1.0, jnp.nan)

    values = jax.vmap(one)(runs) if len(data) <= _ABREAST else lax.map(jax.checkpoint(one), runs, batch_size=_ABREAST)
    return jnp.asarray(multipliers_of(data), dtype) * values
