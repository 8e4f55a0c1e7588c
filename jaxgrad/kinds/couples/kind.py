"""Couples as the engine's units."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxgrad.engine.flat import Flat
from jaxgrad.engine.placement import Placement
from jaxgrad.engine.units import Totals
from jaxgrad.hazards.couples.model import JointLives
from jaxgrad.hazards.couples.statuses import Status
from jaxgrad.kinds.couples.covariates import with_own_covariates
from jaxgrad.kinds.couples.guide import CoupleGuide
from jaxgrad.kinds.couples.margins import KEPT, bind_couples, complete_couples, margins
from jaxgrad.kinds.couples.packed import PackedCouples
from jaxgrad.kinds.couples.resampling import new_couples
from jaxgrad.kinds.couples.simulation import drawn_couples
from jaxgrad.kinds.couples.traced import traced_values
from jaxgrad.kinds.histories.kind import Histories
from jaxgrad.kinds.lives.columns import multiplicity, sandwich_weights
from jaxgrad.kinds.lives.kind import Lives
from jaxgrad.likelihood.kind import Kind, Margin, Sampler
from jaxgrad.numerics.distinct import fingerprints
from jaxgrad.numerics.precision import Array, ArrayT
from jaxgrad.observations.arguments import Invalid
from jaxgrad.observations.couples import Couples, joined, sample

_ALONE = Lives()


class Pairs(Kind):
    """Its totals count couples, and the events of both lives."""

    guide = CoupleGuide
    compiles_slowly = True

    @staticmethod
    def claims(model: Any) -> bool:
        return isinstance(model, JointLives)

    def require_units(self, model: Any, data: Any) -> None:
        if not isinstance(data, Couples):
            raise TypeError(
                f"JointLives takes couples(first, second), not {type(data).__name__}. For a stream, name the second "
                "life's columns too, as in second_exit=."
            )

    def valid_units(self, model: JointLives, data: Couples, invalid: Invalid) -> Couples:
        return complete_couples(model, data, invalid)

    def bind(self, model: Any, data: Couples, invalid: Invalid) -> tuple[Any, Couples]:
        return bind_couples(model, data, invalid)

    def margins(self, flat: Flat) -> list[Margin]:
        return margins(flat)

    def covariate_rows(self, data: Couples, parameter: str) -> Any:
        return getattr(data, parameter.partition(".")[0])

    def require_sound(self, flat: Flat, data: Couples) -> None:
        for margin in margins(flat):
            _ALONE.require_sound(margin.flat, margin.of(data))

    def unit_name(self, data: Couples, lives: float) -> str:
        return "couples" if lives == len(data) else "rows"

    def redrawn(self, model: JointLives, data: Couples, withdrawal: Any, edges: Any) -> Sampler:
        return new_couples(model, data, withdrawal, edges)

    def simulate(self, model: JointLives, n: int | None, seed: Any, options: dict[str, Any]) -> Couples:
        return drawn_couples(model, n, seed, options)

    def with_covariates(self, model: Any, covariates: Any) -> tuple[Any, Any]:
        return with_own_covariates(model, covariates)

    def multipliers(self, data: Couples[ArrayT]) -> ArrayT:
        return multiplicity(data.first)

    def sandwich_weights(self, data: Couples[ArrayT]) -> ArrayT | None:
        return sandwich_weights(data.first)

    def events(self, data: Couples[Array]) -> Array:
        return _ALONE.events(data.first) + _ALONE.events(data.second)

    def totals(self, flat: Flat, data: Couples) -> Totals:
        by_role = {margin.role: _ALONE.totals(margin.flat, margin.of(data)) for margin in margins(flat)}
        details = {f"{role}.{name}": life.details[name] for role, life in by_role.items() for name in KEPT}
        details |= {f"{role}.events": life.events for role, life in by_role.items()}
        details["certain"] = sum(float(np.sum(life.details["certain"])) for life in by_role.values())
        details["weighted"] = data.weight is not None
        first, second = by_role.values()
        return Totals(len(data), first.count, first.weight, first.events + second.events, details)

    def fingerprint(self, flat: Flat, data: Couples) -> float:
        read = []
        for law, life in zip((flat.model.first, flat.model.second), data.lives, strict=True):
            labels = life.causes if len(law.by_cause()) > 1 else [""] * len(life.causes)
            causes = np.array([zlib.crc32(label.encode()) for label in (*labels, "")])[life.cause]
            read += [life.entry, life.lower, life.upper, causes]
        return float(self.multipliers(data) @ (fingerprints([values + 0.0 for values in read]) / 2.0**64 - 0.5))

    def extent(self, data: Couples) -> tuple[float, float]:
        starts, ends = zip(*(_ALONE.extent(life) for life in data.lives), strict=True)
        return min(starts), max(ends)

    def is_expensive(self, flat: Flat, data: Couples) -> bool:
        return any(_ALONE.is_expensive(margin.flat, margin.of(data)) for margin in margins(flat))

    def sample(self, data: Couples, size: int) -> Couples:
        return sample(data, size)

    def joined(self, parts: Sequence[Couples]) -> Couples:
        return joined(parts)

    def packed(
        self, flat: Flat, data: Couples, centers: Mapping[str, np.ndarray], placement: Placement, whole: Totals | None
    ) -> PackedCouples:
        return PackedCouples(flat, data, centers, placement)

    def traced(self, model: JointLives, data: Couples[Array], panels: Any, *, verified: bool = True) -> Array:
        return traced_values(model, data, panels, verified=verified)


class Statuses(Histories):
    """The laws that a couple's model gives, such as its joint life. They are fitted and asked as any other law."""

    precedence = 2

    @staticmethod
    def claims(model: Any) -> bool:
        return isinstance(model, Status)

    def with_covariates(self, model: Any, covariates: Any) -> tuple[Any, Any]:
        return with_own_covariates(model, covariates)
