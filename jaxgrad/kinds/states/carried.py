"""What a life takes from one pair of visits to the next, when covariates change under `aft`, `Frailty` or `Cure`.

A *spell* is the pairs over which the model's clock runs on: all of a life's, or with a clock that is reset those of
one stay. Within it each move's law carries its state as in a history, whichever state the life is in. So the hazards
still depend only on the time and the covariates' path, and the forward equations hold as before.
"""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.covariates.effects import resolve
from jaxgrad.errors import DataError
from jaxgrad.hazards.carrying import Continued, carriers, remembered, require_reachable
from jaxgrad.hazards.multistate import StateModel, with_laws
from jaxgrad.numerics.precision import Array, ArrayT, Scalar, is_traced, namespace
from jaxgrad.observations.groups import varies
from jaxgrad.observations.panels import Panel, columns_of, describe_pairs, differs_from_last, opens_life, run_lengths


class Past(NamedTuple):
    """What pairs take from the earlier pairs of their spells.

    Attributes:
        since: When each pair's covariates began to hold, on the model's clock; 0 in the first of a spell.
        states: By the number of each move that remembers, the state of each of its carriers at that time.
    """

    since: Array
    states: dict[int, tuple[Array, ...]]


def _remembered_columns(model: StateModel, data: Panel[ArrayT]) -> list[ArrayT]:
    """The covariates whose earlier values act on a hazard."""
    return columns_of(data, [effect for law in model.terms for effect in remembered(law)]) if data.by_life else []


def opens_spell(model: StateModel, data: Panel[ArrayT]) -> ArrayT:
    """Which rows are the first of their spells."""
    xp = namespace(data.start, data.end)
    # Rows that were drawn at random can put a life's pairs side by side in any order.
    opens = opens_life(data) | (data.start < xp.roll(data.end, 1))
    return opens | differs_from_last([data.since], len(data)) if model.clock == "reset" else opens


def carried_rows(model: StateModel, data: Panel) -> np.ndarray:
    """Which concrete rows lie in a spell within which a remembered covariate changes."""
    carried = np.zeros(len(data), bool)
    if columns := _remembered_columns(model, data):
        opens = opens_spell(model, data)
        spell = np.cumsum(opens)
        carried = np.isin(spell, spell[differs_from_last(columns, len(data)) & ~opens])
    if carried.any():
        _require_reachable(model)
        if model.clock == "forward" and (early := carried & (data.start < 0)).any():
            raise DataError(f"A history accumulates from time 0, and begins before it: {describe_pairs(data, early)}.")
    return carried


def may_carry(model: StateModel, data: Panel[Array]) -> bool:
    """Whether any row is carried; or if that cannot be told under a transformation, whether any could be."""
    columns = _remembered_columns(model, data)
    if not is_traced(data.start, data.end, data.since, data.life, *columns):
        return bool(carried_rows(model, jax.tree.map(_concrete_to_numpy, data)).any())
    if columns:
        _require_reachable(model)
    return bool(columns)


def _concrete_to_numpy(column: Array) -> Array:
    return column if is_traced(column) else np.asarray(column)


def _require_reachable(model: StateModel) -> None:
    for law in model.terms:
        require_reachable(law)


def tied_runs(model: StateModel, data: Panel, carried: np.ndarray) -> np.ndarray:
    """The panel's `run`, with each spell of these `carried_rows` made one run."""
    return run_lengths(np.where(carried, opens_spell(model, data), data.run > 0)) if carried.any() else data.run


def require_whole_spells(model: StateModel, data: Panel, codes: np.ndarray, role: str) -> None:
    """Refuse to part pairs of which the earlier act on the later."""
    carried = carried_rows(model, data)
    if carried.any() and (apart := carried & varies(codes, np.cumsum(opens_spell(model, data)))).any():
        raise DataError(
            f"'{role}' changes within a life ({describe_pairs(data, apart)}), and this model needs each life's "
            "whole history. Use a column that is the same in all of a life's rows."
        )


def past_of(
    model: StateModel, inputs: Mapping[str, Array], since: Array, until: Array, earlier_sums: Callable[[Array], Array]
) -> Past:
    """The past of some pairs.

    Args:
        model: The model, with its effects still in it.
        inputs: Each pair's covariates.
        since: When they began to hold.
        until: When they stopped.
        earlier_sums: For each pair, adds up a value of the earlier pairs of its spell.
    """

    def gains(move: int, carrier: int, states: list[Array]) -> Array:
        def one(row: Mapping[str, Array], since: Scalar, until: Scalar, states: tuple[Scalar, ...]) -> Scalar:
            law = Continued(resolve(model, row).terms[move], since, states)
            return law.gaining(carrier).cumulative_hazard(since, until)

        return jax.vmap(one)(inputs, since, until, tuple(states))

    by_move = {}
    for move, law in enumerate(model.terms):
        if remembered(law):
            states: list[Array] = [jnp.zeros_like(since)] * len(carriers(law))
            for carrier, _ in carriers(law):
                states[carrier] = earlier_sums(gains(move, carrier, states))
            by_move[move] = tuple(states)
    return Past(since, by_move)


def continued(law: StateModel, past: Past | None) -> StateModel:
    """One pair's laws, given what it takes from the pairs before it."""
    if past is None:
        return law
    laws = list(law.terms)
    for move, states in past.states.items():
        laws[move] = Continued(laws[move], past.since, states)._settled()
    return with_laws(law, laws)
