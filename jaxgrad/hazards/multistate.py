"""Decrements that lives can return from."""

from collections.abc import Mapping
from typing import Any, Literal

import equinox as eqx

from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.decrements import Decrements, require_single
from jaxgrad.integration.rules.generators import Graph
from jaxgrad.models.modules import Fittable
from jaxgrad.models.parameters import anonymous
from jaxgrad.observations.arguments import label

Clock = Literal["forward", "reset"]


class MultiState(Fittable):
    """A law or regression on each move between states: `MultiState({("well", "ill"): Gompertz(), ...})`.

    `model["well", "ill"]` is one move's model, and its parameters have names such as `well>ill.mode`.

    Args:
        moves: A model for each pair of a source and a target. Labels are compared as text.
        clock: With "forward" the laws read the data's time. With "reset" they read the time since the life entered
            its present state, which needs exactly observed paths.
    """

    terms: tuple[Hazard, ...] = anonymous(labels="labels")
    moves: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())
    clock: Clock = eqx.field(static=True, default="forward")

    def __init__(self, moves: Mapping[tuple[Any, Any], Hazard], clock: Clock = "forward") -> None:
        if not isinstance(moves, Mapping) or not all(isinstance(move, tuple) and len(move) == 2 for move in moves):
            raise TypeError('MultiState takes a dict by pairs of states, as in {("well", "ill"): Exponential()}.')
        self.moves, self.terms = tuple((label(a), label(b)) for a, b in moves), tuple(moves.values())
        self.clock = clock
        self._require_sound()

    def _require_sound(self) -> None:
        if self.clock not in ("forward", "reset"):
            raise ValueError(f'clock must be "forward" or "reset", not {self.clock!r}.')
        if not self.moves or len(set(self.labels)) < len(self.moves):
            raise ValueError(f"MultiState needs one or more moves that differ, not {list(self.labels)}.")
        for (source, target), name, term in zip(self.moves, self.labels, self.terms, strict=True):
            if source == target:
                raise ValueError(f"The move {name} leads nowhere. Staying in a state needs no model: leave it out.")
            require_single(term, f"The model of the move {name}")

    def __repr__(self) -> str:
        clock = f", clock={self.clock!r}" * (self.clock != "forward")
        return f"MultiState({dict(zip(self.moves, self.terms, strict=True))!r}{clock})"

    def __getitem__(self, move: Any) -> Hazard:
        try:
            return self.terms[move_number(self, move)]
        except DataError as error:
            raise KeyError(str(error)) from None

    @property
    def labels(self) -> tuple[str, ...]:
        """Each move as it is in parameters' names."""
        return tuple(f"{source}>{target}" for source, target in self.moves)

    @property
    def states(self) -> tuple[str, ...]:
        """Those that can be left, and then the absorbing ones; each in the order in which the moves first name them."""
        return tuple(dict.fromkeys(move[end] for end in (0, 1) for move in self.moves))


def graph_of(model: MultiState) -> Graph:
    states = model.states
    return Graph(len(states), *(tuple(states.index(move[end]) for move in model.moves) for end in (0, 1)))


def state_number(model: MultiState, state: Any) -> int:
    if label(state) not in model.states:
        raise DataError(f"The model has no state {state!r}. Its states are: {', '.join(model.states)}.")
    return model.states.index(label(state))


def move_number(model: MultiState, move: Any) -> int:
    """The position of a move, given as a pair or as `source>target`."""
    name = ">".join(map(label, move)) if isinstance(move, tuple | list) else move
    if name not in model.labels:
        raise DataError(f"The model has no move {move!r}. Its moves are: {', '.join(model.labels)}.")
    return model.labels.index(name)


def as_causes(model: MultiState, source: str | None = None) -> Decrements:
    """The moves out of one state as competing causes; or all the moves, with the same parameters in the same order."""
    each = zip(model.moves, model.labels, model.terms, strict=True)
    return Decrements({name: term for move, name, term in each if source in (None, move[0])})


def require_multistate(model: Any) -> None:
    if not isinstance(model, MultiState):
        raise TypeError(f"The model must be a MultiState, not {type(model).__name__}.")
