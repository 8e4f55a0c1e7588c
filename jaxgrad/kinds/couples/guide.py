"""The guide for `JointLives`, which asks the guide of each life."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxgrad.engine.units import Totals, Units
from jaxgrad.errors import DataError
from jaxgrad.fitting.search.bends.breakpoints import Breakpoints
from jaxgrad.fitting.search.guide import Guide
from jaxgrad.fitting.search.subspace import Subspace, subspace
from jaxgrad.kinds.couples.margins import KEPT, margins
from jaxgrad.kinds.lives.guide import HazardGuide
from jaxgrad.likelihood.kind import Margin
from jaxgrad.models.modules import listed, replace
from jaxgrad.models.slips import require_single_values
from jaxgrad.observations.couples import ROLES


def _of(role: str | None, sentence: str | None) -> str | None:
    return sentence and f"For the {role} life: {sentence}"


class CoupleGuide(Guide):
    subject = HazardGuide.subject
    hidden_jump = HazardGuide.hidden_jump

    @staticmethod
    def adapted(model: Any, data: Units) -> Any:
        require_single_values(model)
        laws = {role: HazardGuide.adapted(getattr(model, role), getattr(data, role)) for role in ROLES}
        return model if all(law is getattr(model, role) for role, law in laws.items()) else replace(model, **laws)

    @functools.cached_property
    def _lives(self) -> list[tuple[Margin, HazardGuide]]:
        return [(own, HazardGuide(own.flat, own.of(self.sample))) for own in margins(self.flat)]

    @property
    def wary(self) -> bool:  # type: ignore[override]
        return any(guide.wary for _, guide in self._lives)

    def warn_of_data(self, data: Units) -> None:
        for own, guide in self._lives:
            guide.warn_of_data(own.of(data))

    def obstacle(self, totals: Totals, moving: np.ndarray) -> str | None:
        for own, guide in self._lives:
            details = {name: totals.details[f"{own.role}.{name}"] for name in KEPT}
            alone = dataclasses.replace(totals, events=totals.details[f"{own.role}.events"], details=details)
            # A life whose parameters are all fixed needs no events of its own.
            if (moving[own.span].any() or not totals.events) and (found := guide.obstacle(alone, moving[own.span])):
                return _of(own.role, found)
        return None

    def require_searchable(self, space: Subspace) -> None:
        free = space.free(space.point(np.nan_to_num(self.flat.free, posinf=10.0, neginf=-10.0)))
        for own, guide in self._lives:
            if not (space.moving[own.span].any() and np.isfinite(guide.sample.upper).any() and guide.may_bend):
                continue
            each = zip(own.flat.names, own.flat.natural(free[own.span]), space.moving[own.span], strict=True)
            part = subspace(own.flat, {name: value for name, value, moves in each if not moves}, None)
            breakpoints = Breakpoints(own.flat, guide.sample, lambda lives=guide.sample: [lives], {})  # type: ignore[misc]
            if (rough := breakpoints.kinds(part, free[own.span]).rough).any():
                raise DataError(
                    f"{listed([f'{own.role}.{own.flat.names[i]}' for i in part.leaders[rough]])} moves a jump or bend "
                    "in a hazard, so the likelihood is not smooth. For JointLives, fix it at each of some values and "
                    "compare the fits."
                )

    def starts(self) -> list[np.ndarray]:
        offered = [(own.span, guide.starts()) for own, guide in self._lives]
        found = np.tile(np.nan_to_num(self.flat.free, posinf=10.0, neginf=-10.0), (max(len(o) for _, o in offered), 1))
        for span, points in offered:
            for i in range(len(found) if points else 0):
                found[i, span] = points[min(i, len(points) - 1)]
        return list(found)

    @property
    def untouched(self) -> bool:
        return all(guide.untouched for _, guide in self._lives)

    @property
    def needs_search(self) -> bool:
        return any(guide.needs_search for _, guide in self._lives)

    @property
    def typical_time(self) -> float:
        return float(np.mean([guide.typical_time for _, guide in self._lives]))

    @property
    def causes(self) -> list[str]:
        each = {role: getattr(self.flat.model, role).by_cause() for role in ROLES}
        return [name for role, causes in each.items() for name in [f"{role}.{cause}" for cause in causes] or [role]]

    def is_unusable(self, free: np.ndarray) -> bool:
        return any(guide.is_unusable(free[own.span]) for own, guide in self._lives)

    def fault(self, free: np.ndarray) -> str | None:
        found = (_of(own.role, guide.fault(free[own.span])) for own, guide in self._lives)
        return next(filter(None, found), None) or super().fault(free)

    def reason(self, involved: list[str]) -> str | None:
        if involved == ["dependence"]:
            return (
                "The data do not bound the dependence: the likelihood is flat in it, or keeps rising as one life comes "
                'to decide the other. Check that the two lives are not the same rows, or use copula="independent".'
            )
        for own, guide in self._lives:
            names = [name.removeprefix(f"{own.role}.") for name in involved if name.startswith(f"{own.role}.")]
            if (names or not involved) and (found := guide.reason(names)):
                return _of(own.role, found)
        return None

    def require_sound(self, free: np.ndarray) -> None:
        for own, guide in self._lives:
            guide.require_sound(free[own.span])
