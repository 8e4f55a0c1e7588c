"""The kinds of unit, and the models that each goes with."""

from typing import Any, TypeVar

from jaxgrad.covariates.binding import bind_columns, complete
from jaxgrad.engine.units import Kind
from jaxgrad.hazards.base import Hazard, nodes
from jaxgrad.hazards.carrying import remembers
from jaxgrad.hazards.couples.model import JointLives
from jaxgrad.hazards.multistate import MultiState
from jaxgrad.hazards.partial import baselines
from jaxgrad.hazards.parts.shared import SharedFrailty
from jaxgrad.likelihood.couples.kind import Pairs
from jaxgrad.likelihood.couples.margins import bind_couples, complete_couples
from jaxgrad.likelihood.linked.frailty import Groups
from jaxgrad.likelihood.linked.groups import with_groups
from jaxgrad.likelihood.linked.histories import Histories
from jaxgrad.likelihood.lives.kind import Lives
from jaxgrad.likelihood.own import Own
from jaxgrad.likelihood.partial.causes import require_structure
from jaxgrad.likelihood.partial.kind import RiskedLives
from jaxgrad.likelihood.reading import without_missing
from jaxgrad.likelihood.states.columns import allowed
from jaxgrad.likelihood.states.kind import Visits
from jaxgrad.models.modules import require_fittable
from jaxgrad.models.own import Model
from jaxgrad.models.parameters import slots
from jaxgrad.observations.arguments import Invalid, check_invalid
from jaxgrad.observations.couples import Couples
from jaxgrad.observations.panels import Panel
from jaxgrad.observations.records import Records
from jaxgrad.observations.rows import require_observations

Fitted = TypeVar("Fitted")
Data = TypeVar("Data")

LIVES, HISTORIES, OWN, VISITS = Lives(), Histories(), Own(), Visits()
# By the class of the model. Any other takes lives.
_KINDS: dict[type, Kind] = {Model: OWN, MultiState: VISITS, JointLives: Pairs(), SharedFrailty: Groups()}


def kind_of(model: Any) -> Kind:
    require_fittable(model)
    found = next((kind for base, kind in _KINDS.items() if isinstance(model, base)), None)
    if found is None and baselines(model):
        return RiskedLives(model)
    return found or (HISTORIES if remembers(model) else LIVES)


def require_units(model: Any, data: Any) -> None:
    """Refuse data that are not of the model's kind."""
    require_fittable(model)
    require_structure(model)
    if isinstance(model, Model) and not isinstance(data, Records):
        raise TypeError(f"A Model takes records(table), not {type(data).__name__}.")
    if isinstance(model, MultiState) and not isinstance(data, Panel):
        raise TypeError(f"A MultiState takes panel(...) or transitions(...), not {type(data).__name__}.")
    if isinstance(model, JointLives) and not isinstance(data, Couples):
        raise TypeError(f"JointLives takes couples(first, second) held in memory, not {type(data).__name__}.")
    if isinstance(model, Hazard):
        if isinstance(data, Couples):
            raise TypeError(
                "Couples need JointLives(first, second). For one life alone, fit data.first or data.second."
            )
        if isinstance(data, Panel):
            raise TypeError(f"A panel needs a MultiState, such as MultiState({{(1, 2): {type(model).__name__}()}}).")
        require_observations(data)
        if any(isinstance(node, SharedFrailty) for node in nodes(model)[1:]) and any(
            isinstance(slot.owner, SharedFrailty) and slot.owner is not model for slot in slots(model)
        ):
            raise TypeError("SharedFrailty must be outermost, with any Regression or Decrements inside it.")


def bind(model: Fitted, data: Data, *, invalid: Invalid = "raise") -> tuple[Fitted, Data]:
    """Turn the model's formulas into arrays, so that both can go through `jit`, `vmap` and `grad`.

    A formula learns its categories, knots and means from the first data that it is bound to, and keeps them.

    Args:
        model: Any model.
        data: Observations or records whose table has the formulas' columns.
        invalid: "drop" leaves out rows with a missing covariate, with a warning, instead of raising `DataError`.
    """
    require_units(model, data)
    check_invalid(invalid)
    if isinstance(data, Couples):
        return bind_couples(model, data, invalid)  # type: ignore[arg-type,return-value]
    return bind_columns(model, _readable(model, data, invalid), invalid)


def _readable(model: Any, data: Any, invalid: Invalid) -> Any:
    if isinstance(data, Panel):
        return allowed(model, data, invalid)
    if isinstance(model, SharedFrailty):
        return with_groups(model, data, invalid)
    return without_missing(model, data, invalid) if isinstance(data, Records) else data


def valid_units(model: Any, data: Any, invalid: Invalid) -> Any:
    """The units that `bind` would keep."""
    if isinstance(data, Couples):
        return complete_couples(model, data, invalid)
    return complete(model, _readable(model, data, invalid), invalid)
