"""A panel's log-likelihood under a transformation: one rule for all runs, and NaN where it fails its check."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.covariates.effects import inputs, resolve
from jaxgrad.hazards.multistate import StateModel
from jaxgrad.kinds.states import columns
from jaxgrad.kinds.states.packed import padded, times_of
from jaxgrad.kinds.states.rules import shape_of
from jaxgrad.kinds.states.runs import Run, Seen, evidence, run_terms
from jaxgrad.kinds.states.terms import Pair, Rule
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.observations.panels import Panel

_CELLS, _JUMPS, _SQUARINGS = 32, 32, 24
# The runs that are worked out at once.
_ABREAST = 256


def _runs(model: StateModel, data: Panel, dtype: Any) -> Run:
    """A run for each row, of which those inside another are all padding."""
    source, pairs = jax.tree.map(jnp.asarray, columns.pairs_of(model, data, dtype))
    places, present = padded(jnp.maximum(data.run, 1), jnp.arange(len(data), dtype=np.int32), data.longest)
    present &= jnp.asarray(data.run > 0)[:, None]
    start, end, entered, target = (each[places] for each in pairs)
    pairs = Pair(
        jnp.where(present, start, end), end, jnp.where(present, entered, 0), jnp.where(present[..., None], target, 1)
    )
    share = lax.stop_gradient((pairs.end - pairs.start).max(axis=1) / (end.max() - start.min()))
    own = {key: jnp.asarray(matrix, dtype)[places] for key, matrix in inputs(model, data).items()}
    return Run(source.astype(dtype), share, pairs, own)


def traced_values(model: StateModel, data: Panel, panels: Any, *, verified: bool) -> Array:
    if not (panels is None or (isinstance(panels, int) and panels > 0)):
        raise TypeError("For a MultiState, panels is the number of steps between two visits.")
    floats = [leaf for leaf in jax.tree.leaves(model) if eqx.is_inexact_array(leaf)]
    dtype = jnp.result_type(jnp.asarray(data.start), *map(jnp.asarray, floats))
    runs, seen = _runs(model, data, dtype), Seen(columns.exact_states(model, data), columns.is_path(model, data))
    shape = shape_of(resolve(model, {key: matrix[0, 0] for key, matrix in runs.inputs.items()}))
    jumps = min(shape.jumps, max(_JUMPS, panels or 0))
    stepwise = shape.stepwise and panels is None
    rule = Rule(0, jumps, _SQUARINGS) if stepwise else Rule(panels or _CELLS, jumps, 0)
    arrays, rest = eqx.partition(model, eqx.is_inexact_array)
    frozen = eqx.combine(lax.stop_gradient(arrays), rest)

    def one(run: Run) -> Scalar:
        value = sum(run_terms(model, run, rule, seen))
        if not verified or (seen.path and shape.closed):
            return value
        found = evidence(frozen, lax.stop_gradient(run), rule, seen)
        tolerance = 1e-6 if dtype == np.float64 else 1e-3
        good = ~(found.error > tolerance) & (found.largest <= rule.most) & (found.jumps <= rule.jumps)
        # As a factor, so that the derivatives are NaN too.
        return value * jnp.where(good, 1.0, jnp.nan)

    each = functools.partial(lax.map, jax.checkpoint(one), batch_size=_ABREAST)
    times = jnp.asarray(times_of(data), dtype)
    # A row that stands for nobody may hold a move that the model forbids, so it is made one that stays.
    stay = Pair(runs.pairs.end, runs.pairs.end, jnp.zeros_like(runs.pairs.end), jnp.ones_like(runs.pairs.target))
    pairs = jax.vmap(lambda idle, *both: jax.tree.map(functools.partial(jnp.where, idle), *both))(
        times == 0, stay, runs.pairs
    )
    return times * (jax.vmap(one) if len(data) <= _ABREAST else each)(runs._replace(pairs=pairs))
