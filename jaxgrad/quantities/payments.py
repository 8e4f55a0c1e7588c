"""The sum of an annuity's payments, one by one, for as long as they are worth anything."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxgrad.compat.loops import open_ended_sum
from jaxgrad.integration.rules.panels import SPENT
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.quantities.cash_flows import Flow

# Past this many periods, one more or less is so small a part of the whole that the rest is taken as an integral.
MOST_PERIODS = 2**16
# The payments in one round of the loop.
_ROUND = 8

# The cumulative hazards from the valuation to some durations.
Accrued = Callable[[Array], Array]


def tolerance(dtype: Any) -> float:
    """The relative error that a value may have."""
    return 1e-10 if dtype == jnp.float64 else 1e-5


def checked(accrued: Array) -> Array:
    """NaN for a cumulative hazard that is negative."""
    return jnp.where(accrued < -1e-9, jnp.nan, accrued)


def depth(accrued: Array, decay: Array, amounts: Array) -> Array:
    """Minus the logarithm of a bound on what a payment is worth. An amount that is small now may be large later."""
    return accrued + decay - jnp.log(jnp.maximum(jnp.where(jnp.isinf(amounts), jnp.nan, jnp.abs(amounts)), 1.0))


class _Round(NamedTuple):
    goes_on: Array
    first: Scalar


def _first_worthless(depth_at: Callable[[Scalar], Scalar], due: Scalar, endless: Array) -> tuple[Scalar, Scalar]:
    """The number of payments before the first that is negligible, undefined or boundless; and that one's depth."""
    closed, constants = jax.closure_convert(depth_at, due)
    constants, due = lax.stop_gradient((constants, due))
    least = jnp.where(endless, -SPENT, -jnp.inf)

    def narrowed(state: tuple[Scalar, Scalar, Scalar]) -> tuple[Scalar, Scalar, Scalar]:
        good, bad, bad_depth = state
        trial = jnp.where(bad < due, jnp.floor((good + bad) / 2), jnp.minimum(2 * good + 31, due - 1))
        found = closed(trial, *constants)
        counts = (found < SPENT) & (found > least)
        return jnp.where(counts, trial + 1, good), jnp.where(counts, bad, trial), jnp.where(counts, bad_depth, found)

    zero = jnp.zeros_like(due)
    return lax.while_loop(lambda state: state[0] < state[1], narrowed, (zero, due, zero))[1:]


def summed(accrued: Accrued, flow: Flow) -> tuple[Scalar, Flow]:
    """The value of up to `MOST_PERIODS` payments, and a continuous flow that is worth what any later ones are."""
    assert flow.frequency is not None
    period = 1 / flow.frequency
    first = flow.start + period * flow.in_arrears
    due = jnp.round(lax.stop_gradient(flow.term) * flow.frequency)

    def depth_at(number: Scalar) -> Scalar:
        date = (first + number * period)[None]
        return depth(checked(accrued(date)), flow.worth.decay(date), flow.worth.amounts(date))[0]

    count, beyond = _first_worthless(depth_at, jnp.clip(due, 0, MOST_PERIODS), jnp.isinf(due))

    # An amount that grows may overflow when the payments, though not yet negligible, no longer show in the total.
    last = lax.stop_gradient(depth_at(jnp.maximum(count - 1, 0))) if flow.worth.amount is not None else SPENT
    overflows = jnp.isinf(flow.worth.amounts((first + count * period)[None])[0])
    beyond = jnp.where(overflows & (count * jnp.exp(-last) < tolerance(count.dtype)), SPENT, beyond)

    def advance(state: _Round) -> _Round:
        return _Round(state.first + 2 * _ROUND < count, state.first + _ROUND)

    def term(state: _Round) -> Scalar:
        numbers = state.first + jnp.arange(_ROUND, dtype=count.dtype)
        is_made = numbers < count
        dates = jnp.where(is_made, first + numbers * period, jnp.where(count > 0, first, 0.0))
        values = flow.worth.amounts(dates) * jnp.exp(-checked(accrued(dates)) - flow.worth.decay(dates))
        return jnp.sum(jnp.where(is_made, values, 0.0))

    total = period * open_ended_sum(advance, term, _Round(count > 0, jnp.full_like(count, -_ROUND)))
    total += jnp.where(beyond < 0, jnp.sign(lax.stop_gradient(total)) * jnp.inf, 0.0)
    total += jnp.where(jnp.isnan(beyond + due), jnp.nan, 0.0)
    lasts = (count == MOST_PERIODS) & (due > count)
    start = jnp.where(lasts, first + (count - 0.5) * period, 0.0)
    return total, Flow(flow.age, start, jnp.where(lasts, (due - count) * period, 0.0), flow.worth)
