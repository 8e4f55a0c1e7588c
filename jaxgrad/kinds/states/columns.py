"""A panel in a model's terms: its labels as the model's states, and the check that the model allows what was seen."""

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.hazards.multistate import StateModel, graph_of
from jaxgrad.kinds.states.terms import UNKNOWN, Pair
from jaxgrad.numerics.precision import Array, ArrayT, is_traced, namespace
from jaxgrad.observations.panels import Panel, enters
from jaxgrad.observations.visits import refuse


def membership(model: StateModel, data: Panel[Array]) -> np.ndarray:
    """For each of the data's labels, which of the model's states it may be."""
    sets = dict(data.state_sets)
    return np.array([[state in sets.get(name, (name,)) for state in model.states] for name in data.states])


def exact_states(model: StateModel, data: Panel[Array]) -> tuple[int, ...]:
    return tuple(i for i, state in enumerate(model.states) if data.exact is True or state in (data.exact or ()))


def is_path(model: StateModel, data: Panel[Array]) -> bool:
    """Whether every move is seen when it is made."""
    return not data.state_sets and set(graph_of(model).targets) <= set(exact_states(model, data))


def pairs_of(model: StateModel, data: Panel[Array], dtype: np.dtype) -> Pair:
    """Each row in the model's states and on its clock. The rows may be traced."""
    xp = namespace(data.start, data.end, data.source, data.target, data.run)
    members = xp.asarray(membership(model, data))
    origin = data.since if model.clock == "reset" else 0.0
    source = xp.where(data.run > 0, members.argmax(axis=1)[data.source], UNKNOWN)
    columns = (source, data.start - origin, data.end - origin, enters(data), members[data.target])
    return Pair(*(xp.asarray(column, dtype) for column in columns))


def _require_states(model: StateModel, data: Panel[Array]) -> None:
    known = f"The model's states are: {', '.join(model.states)}."
    named = {"exact": () if data.exact is True else data.exact or ()}
    named |= {f"state_sets[{name!r}]": members for name, members in data.state_sets}
    for role, states in named.items():
        if unknown := [state for state in states if state not in model.states]:
            raise DataError(f"{role} names {unknown[0]!r}, which is no state. {known}")
    if both := set(dict(data.state_sets)) & set(model.states):
        raise DataError(f"{min(both)!r} is a state of the model, so it cannot also stand for a set of states.")
    live = {source for source, _ in model.moves}
    timed = {model.states[i] for i in exact_states(model, data)}
    for name, members in data.state_sets:
        if (ending := set(members) & timed - live) and ending != set(members):
            raise DataError(
                f"The set {name!r} holds {min(ending)!r}, which ends a life at an exact time, with states that do not. "
                "So its rows could be either visits or entries. Take that state out of the set."
            )
    vague = any(live & set(members) for _, members in data.state_sets)
    if model.clock == "reset" and (vague or not {target for _, target in model.moves} <= timed):
        raise DataError(
            'With clock="reset" the time in a state must be known, so the paths must be fully observed: pass '
            'exact=True to panel if they are, or use clock="forward".'
        )


def _forbidden(model: StateModel, data: Panel[Array]) -> np.ndarray:
    """The first pair of each run that has no chance under the model."""
    graph = graph_of(model)
    members = membership(model, data)
    # From each state, those that can be reached unseen; and those that can then be entered by one move.
    unseen = np.isfinite(graph.barred(exact_states(model, data)).distances()[: graph.size, : graph.size])
    then_moving = unseen @ (graph.distances() == 1)
    possible = members[data.source]
    entered = enters(data)
    bad = np.zeros(len(data), bool)
    # All runs are followed at once, a pair at a time.
    rows = np.flatnonzero(data.run)
    pairs_left = data.run[rows]
    while len(rows):
        before = possible[rows]
        after = np.where(entered[rows, None], before @ then_moving, before @ unseen) & members[data.target[rows]]
        bad[rows] = ~after.any(axis=1)
        going = (pairs_left > 1) & ~bad[rows]
        rows = rows[going] + 1
        pairs_left = pairs_left[going] - 1
        possible[rows] = after[going]
    return bad


def allowed(model: StateModel, data: Panel[ArrayT], invalid: str) -> Panel[ArrayT]:
    """The panel, if the model can have made it. Traced rows that it forbids are left to give minus infinity."""
    _require_states(model, data)
    if is_traced(data.source, data.count):
        return data
    members = membership(model, data)
    live = graph_of(model).live

    is_unknown = members.sum(axis=1) == 0
    bad = (is_unknown[data.source] | is_unknown[data.target]) & (data.count > 0)
    advice = f"Its states are: {', '.join(model.states)}. Correct the label, or add it to the model or to state_sets"
    data = refuse(data, bad, "a state is not in the model", advice, invalid)

    is_absorbing = ~(members @ live)
    bad = is_absorbing[data.source] & (data.by_life | (data.source != data.target)) & (data.count > 0)
    advice = "End each life there, or give the model a move out of that state"
    data = refuse(data, bad, "a visit comes after an absorbing state", advice, invalid)

    advice = "Correct the states, or add the move to the model"
    if any(live[state] for state in exact_states(model, data)):
        advice = f"A state that is exactly timed cannot be passed through unseen. {advice}"
    return refuse(data, _forbidden(model, data) & (data.count > 0), "the model forbids a move", advice, invalid)
