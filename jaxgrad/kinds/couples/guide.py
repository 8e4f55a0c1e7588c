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
        return [(margin, HazardGuide(margin.flat, margin.of(self.sample))) for margin in margins(self.flat)]

    @property
    def wary(self) -> bool:  # type: ignore[override]
        return any(guide.wary for _, guide in self._lives)

    def warn_of_data(self, data: Units) -> None:
        for margin, guide in self._lives:
            guide.warn_of_data(margin.of(data))

    def obstacle(self, totals: Totals, moving: np.ndarray) -> str | None:
        for margin, guide in self._lives:
            details = {name: totals.details[f"{margin.role}.{name}"] for name in KEPT}
            alone = dataclasses.replace(totals, events=totals.details[f"{margin.role}.events"], details=details)
            # A life whose parameters are all fixed needs no events of its own.
            needs_events = moving[margin.span].any() or not totals.events
            if needs_events and (obstacle := guide.obstacle(alone, moving[margin.span])):
                return _of(margin.role, obstacle)
        return None

    def require_searchable(self, space: Subspace) -> None:
        free = space.free(space.point(np.nan_to_num(self.flat.free, posinf=10.0, neginf=-10.0)))
        for margin, guide in self._lives:
            if not (space.moving[margin.span].any() and np.isfinite(guide.sample.upper).any() and guide.may_bend):
                continue
            values = margin.flat.natural(free[margin.span])
            named = zip(margin.flat.names, values, space.moving[margin.span], strict=True)
            part = subspace(margin.flat, {name: value for name, value, moves in named if not moves}, None)
            breakpoints = Breakpoints(margin.flat, guide.sample, lambda lives=guide.sample: [lives], {})  # type: ignore[misc]
            if (rough := breakpoints.kinds(part, free[margin.span]).rough).any():
                names = [f"{margin.role}.{margin.flat.names[i]}" for i in part.leaders[rough]]
                raise DataError(
                    f"{listed(names)} moves a jump or bend in a hazard, so the likelihood is not smooth. For "
                    "JointLives, fix it at each of some values and compare the fits."
                )

    def starts(self) -> list[np.ndarray]:
        """The lives' first starts together, then their second, and so on. One with fewer repeats its last."""
        offered = [(margin.span, guide.starts()) for margin, guide in self._lives]
        count = max(len(points) for _, points in offered)
        starts = np.tile(np.nan_to_num(self.flat.free, posinf=10.0, neginf=-10.0), (count, 1))
        for span, points in offered:
            for i in range(count if points else 0):
                starts[i, span] = points[min(i, len(points) - 1)]
        return list(starts)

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
        names = []
        for role in ROLES:
            names += [f"{role}.{cause}" for cause in getattr(self.flat.model, role).by_cause()] or [role]
        return names

    def is_unusable(self, free: np.ndarray) -> bool:
        return any(guide.is_unusable(free[margin.span]) for margin, guide in self._lives)

    def fault(self, free: np.ndarray) -> str | None:
        faults = (_of(margin.role, guide.fault(free[margin.span])) for margin, guide in self._lives)
        return next(filter(None, faults), None) or super().fault(free)

    def reason(self, involved: list[str]) -> str | None:
        if involved == ["dependence"]:
            return (
                "The data do not bound the dependence: the likelihood is flat in it, or keeps rising as one life comes "
                'to decide the other. Check that the two lives are not the same rows, or use copula="independent".'
            )
        for margin, guide in self._lives:
            names = [name.removeprefix(f"{margin.role}.") for name in involved if name.startswith(f"{margin.role}.")]
            if (names or not involved) and (reason := guide.reason(names)):
                return _of(margin.role, reason)
        return None

    def require_sound(self, free: np.ndarray) -> None:
        for margin, guide in self._lives:
            guide.require_sound(free[margin.span])
