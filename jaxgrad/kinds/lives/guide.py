"""Where a fit of a hazard starts, and what its failure means."""

import functools
import warnings

import numpy as np

from jaxgrad.engine.units import Totals, Units
from jaxgrad.errors import DataWarning
from jaxgrad.fitting.search.bends.breakpoints import may_move
from jaxgrad.fitting.search.guide import Guide
from jaxgrad.hazards.base import has_default_values, is_own, nodes, writes
from jaxgrad.hazards.decrements import Decrements
from jaxgrad.hazards.graduated.causes import rests_on_table, warn_of_causes
from jaxgrad.hazards.graduated.scales import warn_of_scale
from jaxgrad.hazards.graduated.selection import warn_of_selection
from jaxgrad.hazards.surfaces.lexis import Lexis
from jaxgrad.hazards.surfaces.sexes import warn_of_sexes
from jaxgrad.kinds.lives import sketching
from jaxgrad.kinds.lives.consistency import require_consistent
from jaxgrad.kinds.lives.foresight import warn_of_outcomes
from jaxgrad.models.modules import listed
from jaxgrad.observations.sampling import subsample
from jaxgrad.observations.sketch import sketch

# The rows from which families take their starts.
_SKETCH_ROWS = 2_048
_IDLE = ("0", "none", "alive", "active", "in force", "inforce", "in-force", "censor", "censored")


class HazardGuide(Guide):
    """For a hazard, whose families know their own starts and failures."""

    subject = "law"
    hidden_jump = "a jump that jump_times does not give"
    for_bends = "If the hazard jumps or bends at a time that is fitted, give that time in jump_times."
    adapted = staticmethod(sketching.adapted)

    @property
    def wary(self) -> bool:  # type: ignore[override]
        return any(is_own(node) and writes(node, "cumulative_hazard") for node in nodes(self.flat.model))

    def warn_of_data(self, data: Units) -> None:
        warn_of_selection(self.flat.model, data)
        warn_of_scale(self.flat.model, data)
        warn_of_sexes(self.flat.model, data)
        warn_of_outcomes(self.flat.model, data)
        if rests_on_table(self.flat.model):
            warn_of_causes(data, stacklevel=4)
        # One decrement takes every cause as an event, also a label that was meant to say there was none.
        idle = [label for label in data.causes if label.casefold() in _IDLE]
        if idle and not self.causes:
            message = f"The cause {idle[0]!r} is counted as an event. If it means none, name it as censored."
            warnings.warn(message, DataWarning, stacklevel=3)

    def obstacle(self, totals: Totals, moving: np.ndarray) -> str | None:
        if totals.events == 0:
            return "There is no event in the data, so the hazard runs to 0. Check the event column."
        if not np.all(possible := totals.details["possible"]):
            own = self.moving_parts(moving)
            if empty := [repr(c) for c, events in zip(self.causes, possible, strict=True) if events == 0 and own[c]]:
                advice = "Leave it out of Decrements, or check that the data give causes and spell them the same way."
                return f"The cause {listed(empty)} has no event, so its hazard runs to 0. {advice}"
        if totals.details["informative"] == 0:
            return (
                "There is no finite maximum: every life died in its first interval, so a higher hazard always fits "
                "better. Add the survivors, or use finer intervals."
            )
        return None

    def starts(self) -> list[np.ndarray]:
        rows = subsample(self.sample, _SKETCH_ROWS)
        return sketching.family_starts(self.flat, lambda: sketching.cause_sketches(self.flat.model, rows))

    @property
    def untouched(self) -> bool:
        return has_default_values(self.flat.model)

    @property
    def needs_search(self) -> bool:
        return not all(writes(n, "starting_points") or isinstance(n, Decrements) for n in nodes(self.flat.model))

    @property
    def typical_time(self) -> float:
        return abs(sketch(self.sample).mean_time) or 1.0

    @property
    def is_unshaped(self) -> bool:
        return any(isinstance(node, Lexis) and node.ages is None for node in nodes(self.flat.model))

    @functools.cached_property
    def may_be_narrow(self) -> bool:
        return any(is_own(node) or node._peaked for node in nodes(self.flat.model))

    @property
    def may_bend(self) -> bool:
        return may_move(self.flat, self.sample)

    @functools.cached_property
    def causes(self) -> list[str]:  # type: ignore[override]
        return list(self.flat.model.by_cause())

    def is_unusable(self, free: np.ndarray) -> bool:
        return bool(self.fault(free))

    def fault(self, free: np.ndarray) -> str | None:
        return sketching.bad_hazard(self.flat, free, self.sample)

    def reason(self, involved: list[str]) -> str | None:
        return sketching.families_say(self.flat, sketching.cause_sketches(self.flat.model, self.sample), involved)

    def require_sound(self, free: np.ndarray) -> None:
        require_consistent(self.flat, free, self.sample)
