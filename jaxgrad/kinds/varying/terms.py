"""The partial likelihood where each row's predictor differs from one event's time to the next.

No running sum serves then, so every row is set against every time, a block of times at once.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.kinds.lives.columns import multiplicity
from jaxgrad.kinds.partial.causes import Cause
from jaxgrad.kinds.partial.terms import mean_log_denominator
from jaxgrad.kinds.varying.columns import OF_ROWS, OF_TIMES
from jaxgrad.numerics import ranges
from jaxgrad.numerics.arrays import ByRow, BySlot, RowCodes, RowMask, RowTable, SlotTable, array_module
from jaxgrad.numerics.precision import Array
from jaxgrad.observations.rows import Observations

# The pairs of a row and a time in one block.
_PAIRS = 2**17


class Risks(NamedTuple):
    """One cause's rows, and the slots of its `RiskSets`.

    Attributes:
        of_rows: Each row's factor of each column, about its mean.
        of_slots: Each slot's.
        low: The slot before each row's first.
        high: Its last.
        is_event: Which rows are events that count.
        ties: How many events Efron's rule sees in each slot, or 1.
    """

    of_rows: RowTable
    of_slots: SlotTable
    low: RowCodes
    high: RowCodes
    is_event: RowMask
    ties: BySlot


def risks_of(cause: Cause, data: Observations[Array]) -> Risks:
    sets, _ = cause.risk_sets(data)
    xp = array_module(sets.high, *jax.tree.leaves(data.design))
    of_rows, of_times = (
        xp.stack([column for effect in cause.effects for column in data.design[factor + effect.key]], axis=1)
        for factor in (OF_ROWS, OF_TIMES)
    )
    is_traced = xp is not np
    events = sets.is_event * np.arange(len(data))
    spare_slots = xp.where(sets.spare, np.arange(sets.size), 0)
    event_row = ranges.largest(sets.high, events * 1.0, sets.size).clip(0).astype(int)
    spare_slot = lax.cummax(spare_slots) if is_traced else np.maximum.accumulate(spare_slots)
    low = spare_slot[sets.high] if sets.low is None else sets.low
    counts = sets.of_events(data.count * (multiplicity(data) > 0))
    ties = xp.where(counts > 0, counts, 1.0) if cause.baseline.ties == "efron" else np.ones(sets.size)
    of_slots = of_times[event_row]
    return Risks(of_rows - of_rows.mean(axis=0), of_slots, low, sets.high, sets.is_event, ties)


def row_values(risks: Risks, coefficients: Array, multipliers: ByRow) -> ByRow:
    """Each row's term, before its multiplier."""
    effects = risks.of_slots * coefficients
    counted = multipliers > 0

    @jax.checkpoint
    def at_risk(slot_and_effects: tuple[Array, Array]) -> Any:
        slot, own_effects = slot_and_effects
        present = (risks.low < slot) & (slot <= risks.high) & counted
        predictors = jnp.where(present, risks.of_rows @ own_effects, -jnp.inf)
        shift = lax.stop_gradient(jnp.where(present.any(), predictors.max(), 0.0))
        return multipliers @ jnp.exp(predictors - shift), shift

    slots = len(effects)
    totals, shifts = lax.map(at_risk, (jnp.arange(slots), effects), batch_size=max(_PAIRS // len(multipliers), 8))
    shifted = jnp.where(risks.is_event, jnp.sum(risks.of_rows * effects[risks.high], axis=1) - shifts[risks.high], 0.0)
    of_events = jnp.zeros_like(totals).at[risks.high].add(multipliers * risks.is_event * jnp.exp(shifted))
    totals = jnp.where(of_events > 0, totals, 1.0)
    logs = mean_log_denominator(totals, jnp.where((risks.ties == 1) | (of_events == 0), totals, of_events), risks.ties)
    return jnp.where(risks.is_event, shifted - logs[risks.high], 0.0)


def row_influences(risks: Risks, coefficients: Array, multipliers: ByRow) -> ByRow:
    """For each row, a number whose gradient is the row's score: the likelihood's slope in the row's multiplier."""
    return jax.grad(lambda multipliers: multipliers @ row_values(risks, coefficients, multipliers))(multipliers)
