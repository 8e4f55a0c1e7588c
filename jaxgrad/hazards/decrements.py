"""Hazards that add up: the terms of one decrement, or several decrements that compete."""

from collections.abc import Mapping, Sequence
from typing import Any, Self

import equinox as eqx

from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard, joint_jump_times, require_hazard
from jaxgrad.models.modules import replace
from jaxgrad.models.parameters import anonymous
from jaxgrad.numerics.arrays import Times
from jaxgrad.numerics.precision import Scalar
from jaxgrad.numerics.special import log_sum
from jaxgrad.observations.arguments import label
from jaxgrad.observations.sketch import Sketch


def require_single(model: Any, role: str) -> None:
    """Refuse anything but the hazard of one decrement."""
    require_hazard(model, role)
    if model.by_cause():
        raise TypeError(
            f"{role} must be a single decrement, since nothing there says which of several causes is meant. Put "
            "Decrements outermost, around the model of each cause."
        )


def part_of(model: Hazard, cause: Any) -> Hazard:
    """One cause's hazard, or the whole."""
    causes = model.by_cause()
    if cause is not None and label(cause) not in causes:
        known = f"Its causes are: {', '.join(causes)}." if causes else "It has a single decrement."
        raise DataError(f"The model has no cause {cause!r}. {known}")
    return model if cause is None else causes[label(cause)]


class Additive(Hazard):
    """Named hazards that add up. They are held in a tuple, since a pytree would sort a dict."""

    terms: tuple[Hazard, ...] = anonymous(labels="labels")
    labels: tuple[str, ...] = eqx.field(static=True, default=())

    def __init__(self, terms: Mapping[Any, Hazard] | None = None, /, **named: Hazard) -> None:
        kind = type(self).__name__
        if terms is not None and not isinstance(terms, Mapping):
            raise TypeError(f"{kind} takes its parts by name, as in {kind}(a=Gompertz(), b=Weibull()), or in one dict.")
        pairs = [*(terms or {}).items(), *named.items()]
        self.labels, self.terms = tuple(label(name) for name, _ in pairs), tuple(term for _, term in pairs)
        if not pairs or len(set(self.labels)) < len(pairs):
            raise ValueError(f"{kind} needs one or more parts with different names, not {list(self.labels)}.")
        for name, term in pairs:
            require_single(term, f"{kind}'s part {name!r}")

    def __repr__(self) -> str:
        named = dict(zip(self.labels, self.terms, strict=True))
        if not all(name.isidentifier() for name in named):
            return f"{type(self).__name__}({named!r})"
        return f"{type(self).__name__}({', '.join(f'{name}={term!r}' for name, term in named.items())})"

    def __getitem__(self, name: Any) -> Hazard:
        if label(name) not in self.labels:
            raise KeyError(f"There is no {name!r} among {', '.join(self.labels)}.")
        return self.terms[self.labels.index(label(name))]

    def log_hazard(self, t: Scalar) -> Scalar:
        return log_sum([term.log_hazard(t) for term in self.terms])

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        first, *rest = (term.cumulative_hazard(start, end) for term in self.terms)
        return sum(rest, first)

    def jump_times(self) -> Times:
        return joint_jump_times(*(term.jump_times() for term in self.terms))

    def started_from(self, sketches: Sequence[Sketch]) -> Sequence[Self]:
        """Starting points, given a sketch for each term."""
        points = [
            term.starting_points(part) if part.events.any() else ()
            for term, part in zip(self.terms, sketches, strict=True)
        ]
        return [
            replace(
                self,
                terms=tuple(
                    own[min(i, len(own) - 1)] if own else term for own, term in zip(points, self.terms, strict=True)
                ),
            )
            for i in range(max(map(len, points)))
        ]


class Decrements(Additive):
    """Several causes that compete, each with a model of its own: `Decrements(death=Makeham(), lapse=Weibull())`.

    Pass one dict for labels that are no identifiers. `model["death"]` is one cause's model.
    """

    def __init__(self, causes: Mapping[Any, Hazard] | None = None, /, **named: Hazard) -> None:
        super().__init__(causes, **named)

    def by_cause(self) -> dict[str, Hazard]:
        return dict(zip(self.labels, self.terms, strict=True))

    def _adapted_by_cause(self, sketches: Sequence[Sketch]) -> Self:
        pairs = zip(self.terms, sketches, strict=True)
        return replace(self, terms=tuple(term._adapted_by_cause([sketch]) for term, sketch in pairs))

    def _starts_by_cause(self, sketches: Sequence[Sketch]) -> Sequence[Self]:
        return self.started_from(sketches)
