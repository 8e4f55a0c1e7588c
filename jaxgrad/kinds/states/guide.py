"""Where a fit of a `MultiState` starts, and what its failure means."""

import functools
from typing import Any

import numpy as np

from jaxgrad.engine.flat import flatten
from jaxgrad.engine.sources.base import SAMPLE_ROWS
from jaxgrad.engine.units import Totals, Units
from jaxgrad.errors import DataError
from jaxgrad.fitting.search.bends.breakpoints import Breakpoints, may_move
from jaxgrad.fitting.search.guide import Guide
from jaxgrad.fitting.search.subspace import Subspace
from jaxgrad.hazards.base import nodes, writes
from jaxgrad.hazards.regression import Regression
from jaxgrad.kinds.lives import sketching
from jaxgrad.kinds.lives.guide import HazardGuide
from jaxgrad.kinds.states import sketching as moves
from jaxgrad.likelihood.kind import kind_of
from jaxgrad.models.modules import listed
from jaxgrad.models.slips import require_single_values
from jaxgrad.observations.sketch import Sketch


class StateGuide(Guide):
    """For a `MultiState`, whose moves are asked about as if they were causes."""

    subject = "law"
    hidden_jump = HazardGuide.hidden_jump

    @staticmethod
    def adapted(model: Any, data: Units) -> Any:
        require_single_values(model)
        causes = model._as_causes()
        if not any(writes(node, "adapted") and not isinstance(node, Regression) for node in nodes(causes)):
            return model
        sketches = moves.move_sketches(model, kind_of(model).sample(data, SAMPLE_ROWS))
        return model._from_causes(causes._adapted_by_cause(sketches))

    @functools.cached_property
    def _causes(self) -> HazardGuide:
        model = self.flat.model
        scales = {piece.start: piece.constraint for piece in self.flat.layout.pieces}
        flat = flatten(model._as_causes()).remapped(scales)
        return HazardGuide(flat, moves.as_lives(model, self.sample))

    def _sketches(self) -> list[Sketch]:
        return moves.move_sketches(self.flat.model, self.sample)

    @property
    def wary(self) -> bool:  # type: ignore[override]
        return self._causes.wary

    def obstacle(self, totals: Totals, moving: np.ndarray) -> str | None:
        return None if totals.events else "No life changes its state, so every hazard runs to 0. Check the states."

    def require_searchable(self, space: Subspace) -> None:
        flat = self._causes.flat
        lives = self._causes.sample
        if not (space.size and np.isfinite(lives.upper).any() and may_move(flat, lives)):
            return
        free = space.free(space.point(np.nan_to_num(flat.free, posinf=10.0, neginf=-10.0)))
        if (rough := Breakpoints(flat, lives, lambda: [lives], {}).kinds(space, free).rough).any():
            raise DataError(
                f"{listed([flat.names[i] for i in space.leaders[rough]])} moves a jump or bend in a hazard, so with "
                "exactly timed moves the likelihood is not smooth. For a MultiState, fix it at each of some values "
                "and compare the fits."
            )

    def vanished(self, free: np.ndarray) -> list[str]:
        return moves.never_made(self.flat.at(free), self._causes.sample)

    def starts(self) -> list[np.ndarray]:
        return sketching.family_starts(self._causes.flat, self._sketches)

    @property
    def untouched(self) -> bool:
        return self._causes.untouched

    @property
    def needs_search(self) -> bool:
        return self._causes.needs_search

    @property
    def typical_time(self) -> float:
        return float(np.abs(self._causes.sample.lower).mean()) or 1.0

    def is_unusable(self, free: np.ndarray) -> bool:
        return self._causes.is_unusable(free)

    def fault(self, free: np.ndarray) -> str | None:
        return self._causes.fault(free) or super().fault(free)

    def reason(self, involved: list[str]) -> str | None:
        return sketching.families_say(self._causes.flat, self._sketches(), involved, "move")
