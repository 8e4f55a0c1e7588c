"""Probabilities and present values of a `MultiState`, for a life that is in the state `source` at `given`.

Where the clock is reset at each move, the life has just entered that state.
"""

from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.compat.modes import in_both_modes
from jaxgrad.covariates.effects import resolve
from jaxgrad.errors import DataError
from jaxgrad.hazards.multistate import StateModel, move_number, require_multistate, state_number
from jaxgrad.kinds.states import forward, renewal
from jaxgrad.kinds.states.forward import Income
from jaxgrad.kinds.states.rules import shape_of
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.observations.panels import Panel
from jaxgrad.quantities.evaluation import by_row, quantity
from jaxgrad.quantities.probabilities import require_order, up_to_t
from jaxgrad.quantities.tabulating import Need, between

# The forward equations take the laws as they are, and each life has steps of its own.
OF_STATES = Need(lambda t, given, **_: between(given, t), require=require_multistate, tabled=False, block=4)


def is_constant(model: StateModel, row: Mapping[str, Array]) -> bool:
    """Whether the rates for a row of covariates do not change with time. This compiles nothing."""
    shapes = []
    jax.eval_shape(lambda row: shapes.append(shape_of(resolve(model, row))), dict(row))
    return shapes[0].stepwise and not shapes[0].jumps


def solved(model: StateModel, income: Income, source: Any, given: Scalar, t: Scalar, interest: Scalar = 0.0) -> Array:
    """The probability of each state, followed by the present value of the income."""
    floats = [leaf for leaf in jax.tree.leaves(model) if eqx.is_inexact_array(leaf)]
    dtype = jnp.result_type(given, t, *map(jnp.asarray, floats))
    first = (np.arange(len(model.states), dtype=dtype) == jnp.asarray(source, dtype)).astype(dtype)
    solver = renewal if model.clock == "reset" and not is_constant(model, {}) else forward
    numbers = [jnp.asarray(number, dtype) for number in (given, t, jnp.log1p(interest))]
    return in_both_modes(lambda *numbers: solver.solved(model, income, first, *numbers), numbers, "the model")


def _occupancy(model: StateModel, t: Scalar, given: Scalar, source: Scalar) -> Array:
    return solved(model, Income(), source, given, t)[:-1]


def occupancy(model: StateModel, rows: Panel, source: np.ndarray, given: np.ndarray, t: np.ndarray) -> Array:
    """By row and state, the probabilities at `t` for a life with that row's covariates, from the state `source`."""
    return by_row(_occupancy, OF_STATES, model, {"t": t, "given": given, "source": source.astype(float)}, rows)


def _require_sound(t: np.ndarray, given: np.ndarray, interest: np.ndarray | float = 0.0, **_: Any) -> None:
    require_order(t, given)
    if np.isinf(given).any():
        raise DataError("'given' must be finite.")
    if np.any((interest <= -1) | np.isinf(interest)):
        raise DataError("'interest' must be a finite rate above -1, such as 0.05.")


@quantity("t", "given", need=OF_STATES, ages=up_to_t, check=_require_sound, bounds=lambda **_: (0.0, 1.0))
def transition_probability(model: StateModel, t: Scalar, given: Scalar = 0.0, *, source: Any, target: Any) -> Scalar:
    """The probability of being in the state `target` at `t`."""
    value = solved(model, Income(), state_number(model, source), given, t)[state_number(model, target)]
    return jnp.where(value > 1, 1.0, value)


@quantity(
    "t", "given", "interest", need=OF_STATES, ages=lambda _, t, given, **__: (given, t, np.nan), check=_require_sound
)
def time_in_state(
    model: StateModel, t: Scalar, given: Scalar = 0.0, *, source: Any, target: Any, interest: Scalar = 0.0
) -> Scalar:
    """The expected time in the state `target` up to `t`, which may be infinite.

    With an effective rate of `interest`, it is the value at `given` of 1 a year, paid continuously in that state.
    """
    income = Income(state=state_number(model, target))
    return solved(model, income, state_number(model, source), given, t, interest)[-1]


@quantity(
    "t", "given", "interest", need=OF_STATES, ages=lambda _, t, given, **__: (given, t, np.nan), check=_require_sound
)
def expected_moves(
    model: StateModel, t: Scalar, given: Scalar = 0.0, *, source: Any, move: Any, interest: Scalar = 0.0
) -> Scalar:
    """How often a `move`, such as `("well", "ill")`, is expected to be made up to `t`, which may be infinite.

    With an effective rate of `interest`, it is the value at `given` of 1 paid each time.
    """
    return solved(model, Income(move=move_number(model, move)), state_number(model, source), given, t, interest)[-1]
