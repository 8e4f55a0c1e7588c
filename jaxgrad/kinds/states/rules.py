"""The ladder of rules, and which of them a run needs. Each rule is compiled, so the ladder has few rungs."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.covariates.effects import inputs, resolve
from jaxgrad.engine.flat import Flat, Layout
from jaxgrad.hazards import accrual
from jaxgrad.hazards.base import integrates
from jaxgrad.hazards.multistate import StateModel
from jaxgrad.integration.rules.generators import SCALED
from jaxgrad.kinds.states.runs import Evidence
from jaxgrad.kinds.states.terms import Rule
from jaxgrad.numerics.compilation import kept
from jaxgrad.observations.panels import Panel

_CELLS, _JUMPS, _SQUARINGS = (0, 4, 16, 64, 256, 1024), (0, 1, 4, 16, 64, 512), (0, 8, 64)
_SHAPE = len(_CELLS), len(_JUMPS), len(_SQUARINGS)
RULES = [Rule(*each) for each in itertools.product(_CELLS, _JUMPS, _SQUARINGS)]
# The error that a run's log-likelihood may have, and that up to which the finest rule is still accepted.
_TOLERANCE, _AT_WORST = 1e-9, 1e-7
# Up to this many cells, shorter steps are cheaper than squaring.
_UNSQUARED = 64


class Shape(NamedTuple):
    """Whether the laws are constant between jumps, whether all have closed forms, and how many jumps they have."""

    stepwise: bool
    closed: bool
    jumps: int

    def first_rule(self, path: bool) -> int:
        if path and self.closed:
            return 0
        return RULES.index(Rule(_CELLS[not self.stepwise], min(self.jumps, 1), 0))


def shape_of(law: StateModel) -> Shape:
    """That of one row's law."""
    jumps = jax.eval_shape(lambda: accrual.jump_times(law.terms, jnp.result_type(float))).size
    return Shape(accrual.is_stepwise(law.terms), not any(map(integrates, law.terms)), jumps)


@kept
def _traced_shape(layout: Layout, knowns: Any, widths: Any) -> Shape:
    found = []
    own = {name: jax.ShapeDtypeStruct((width,), float) for name, width in widths}
    free = jax.ShapeDtypeStruct((layout.size,), float)
    jax.eval_shape(
        lambda z, arrays, row: found.append(shape_of(resolve(layout.build(z, arrays), row))), free, knowns, own
    )
    return found[0]


def shape_for(flat: Flat, data: Panel) -> Shape:
    """That of a model with effects."""
    given = inputs(flat.model, data.replace(table=None, later=None, longest=1)[:1])
    knowns = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in flat.knowns)
    return _traced_shape(flat.generic, knowns, tuple((name, given[key].shape[1]) for name, key in flat.keys.items()))


def work(rules: np.ndarray) -> np.ndarray:
    """About how many plain exponentials each rule costs."""
    return np.array([(2 * r.cells + (1 + bool(r.cells)) * r.jumps + 1) * (1 + r.squarings) for r in RULES])[rules]


def needed(rule: Rule, found: Evidence) -> tuple[np.ndarray, np.ndarray]:
    """For runs that had this rule: the number of the rule that each should have, and any error that none would mend."""
    value, error, largest, jumps = found
    error = np.where(np.isnan(error), np.where(np.isfinite(value), np.inf, 0.0), error)
    # Where the model is undefined, no rule helps.
    largest, error = (np.where(np.isfinite(found.largest), each, 0.0) for each in (largest, error))
    too_long, unheeded = largest > rule.most, jumps > rule.jumps
    shorter = rule.cells * largest / rule.most
    unsquared = too_long & (shorter > 0) & (shorter <= _UNSQUARED) & (not rule.squarings)
    squarings = np.where(too_long & ~unsquared, np.log2(np.maximum(largest / SCALED, 1.0)), 0)
    # The error means something only once those two are in order. It falls as the fourth power of the step.
    off = (error > _TOLERANCE) & ~too_long & ~unheeded
    finer = np.clip(rule.cells * (error / _TOLERANCE) ** 0.25 if rule.cells else 0, rule.cells + 1, 16 * rule.cells + 4)
    wanted = np.select([unsquared, off], [shorter, finer], 0), jumps, squarings
    rungs = [
        np.minimum(np.searchsorted(ladder, np.maximum(each, now)), len(ladder) - 1)
        for ladder, each, now in zip((_CELLS, _JUMPS, _SQUARINGS), wanted, rule, strict=False)
    ]
    return np.ravel_multi_index(rungs, _SHAPE), np.where(too_long, np.inf, np.where(error > _AT_WORST, error, 0.0))
