"""Probabilities and present values of a `MultiState`, for a life that is in the state `source` at `given`.

Where the clock is reset at each move, the life has just entered that state.
"""

import functools
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.compat.modes import in_both_modes
from jaxgrad.covariates.effects import Column, resolve
from jaxgrad.errors import DataError
from jaxgrad.hazards.multistate import StateModel, move_number, require_multistate, state_number
from jaxgrad.kinds.states import forward, renewal
from jaxgrad.kinds.states.income import Income
from jaxgrad.kinds.states.rules import shape_of
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.observations.panels import Panel
from jaxgrad.quantities.evaluation import Coded, by_row, quantity
from jaxgrad.quantities.grid import ByRow
from jaxgrad.quantities.history import life_rows
from jaxgrad.quantities.probabilities import require_order, up_to_t
from jaxgrad.quantities.tabulating import Need, between
from jaxgrad.quantities.values import Amount, require_interest
from jaxgrad.quantities.worth import Worth, YieldCurve

# The forward equations take the laws as they are, and each life has steps of its own.
OF_STATES = Need(lambda t, given, **_: between(given, t), require=require_multistate, tabled=False, block=4)


def is_constant(model: StateModel, row: Mapping[str, Array]) -> bool:
    """Whether the rates for a row of covariates do not change with time. This compiles nothing."""
    shapes = []
    jax.eval_shape(lambda row: shapes.append(shape_of(resolve(model, row))), dict(row))
    return shapes[0].stepwise and not shapes[0].jumps


def solved(model: StateModel, income: Income, source: Any, given: Scalar, t: Scalar) -> Array:
    """The probability of each state, followed by the present value of the income."""
    floats = [leaf for leaf in jax.tree.leaves(model) if eqx.is_inexact_array(leaf)]
    dtype = jnp.result_type(given, t, *map(jnp.asarray, floats))
    first = (np.arange(len(model.states), dtype=dtype) == jnp.asarray(source, dtype)).astype(dtype)
    solver = renewal if model.clock == "reset" and not is_constant(model, {}) else forward
    numbers = [jnp.asarray(number, dtype) for number in (given, t)]
    return in_both_modes(lambda *numbers: solver.solved(model, income, first, *numbers), numbers, "the model")


def _sources(model: StateModel, arguments: Mapping[str, Any], covariates: Any) -> dict[str, ByRow]:
    """Each row's own state, if `source` names a column."""
    if not isinstance(source := arguments["source"], Column):
        return {}
    table = None if covariates is None else life_rows(covariates).table
    if table is None or not isinstance(source.source, str):
        raise DataError(f"source={source!r} must name a column of states in a table, which is given as covariates=.")
    codes, labels = table.labels(source.source)
    if (codes < 0).any():
        raise DataError(f"The state '{source.source}' is missing in {table.describe_rows(codes < 0)}.")
    return {"source": ByRow(np.array([state_number(model, label) for label in labels], float)[codes])}


def _number(model: StateModel, source: Any) -> Any:
    return source.number if isinstance(source, Coded) else state_number(model, source)


def _occupancy(model: StateModel, t: Scalar, given: Scalar, source: Scalar) -> Array:
    return solved(model, Income(), source, given, t)[:-1]


def occupancy(model: StateModel, rows: Panel, source: np.ndarray, given: np.ndarray, t: np.ndarray) -> Array:
    """By row and state, the probabilities at `t` for a life with that row's covariates, from the state `source`."""
    return by_row(_occupancy, OF_STATES, model, {"t": t, "given": given, "source": source.astype(float)}, rows)


def _require_sound(
    t: np.ndarray, given: np.ndarray, interest: Any = 0.0, waiting: np.ndarray | None = None, **_: Any
) -> None:
    require_order(t, given)
    if np.isinf(given).any():
        raise DataError("'given' must be finite.")
    require_interest(interest)
    if waiting is not None and ((waiting < 0) | np.isinf(waiting)).any():
        raise DataError("'waiting' must be finite, and not negative.")


def _income_bounds(amount: Amount, **_: Any) -> tuple[float, float]:
    return 0.0 if amount is None else -np.inf, np.inf


_of_states = functools.partial(quantity, need=OF_STATES, ages=up_to_t, check=_require_sound, by_label=_sources)


@_of_states("t", "given", bounds=lambda **_: (0.0, 1.0))
def transition_probability(model: StateModel, t: Scalar, given: Scalar = 0.0, *, source: Any, target: Any) -> Scalar:
    """The probability of being in the state `target` at `t`. `source` may be a `Column` of each row's own state."""
    value = solved(model, Income(), _number(model, source), given, t)[state_number(model, target)]
    return jnp.where(value > 1, 1.0, value)


@_of_states("t", "given", "interest", "waiting", bounds=_income_bounds)
def time_in_state(
    model: StateModel,
    t: Scalar,
    given: Scalar = 0.0,
    *,
    source: Any,
    target: Any,
    interest: Scalar | YieldCurve = 0.0,
    amount: Amount = None,
    waiting: Scalar | None = None,
) -> Scalar:
    """The expected time in the state `target` up to `t`, which may be infinite.

    With `interest` or an `amount`, as for `annuity`, it is the value at `given` of what is paid continuously in that
    state. With `waiting`, only the time beyond that much of each unbroken stay counts. A life that is in the state at
    `given` begins its stay then.
    """
    income = Income(state=state_number(model, target), worth=Worth(interest, amount), waiting=waiting)
    return solved(model, income, _number(model, source), given, t)[-1]


@_of_states("t", "given", "interest", bounds=_income_bounds)
def expected_moves(
    model: StateModel,
    t: Scalar,
    given: Scalar = 0.0,
    *,
    source: Any,
    move: Any,
    interest: Scalar | YieldCurve = 0.0,
    amount: Amount = None,
) -> Scalar:
    """How often a `move`, such as `("well", "ill")`, is expected to be made up to `t`, which may be infinite.

    With `interest` or an `amount`, as for `assurance`, it is the value at `given` of what is paid each time.
    """
    income = Income(move=move_number(model, move), worth=Worth(interest, amount))
    return solved(model, income, _number(model, source), given, t)[-1]
