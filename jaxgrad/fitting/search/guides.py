"""What a search can know of a model beyond its likelihood: where to start, and what a failure means."""

import functools
import warnings
from typing import Any

import numpy as np

from jaxgrad.engine.flat import Flat, flatten
from jaxgrad.engine.placement import CORES
from jaxgrad.engine.sources.base import SAMPLE_ROWS
from jaxgrad.engine.units import Totals, Units
from jaxgrad.errors import DataError, DataWarning
from jaxgrad.fitting.search import moves, sketching
from jaxgrad.fitting.search.bends.breakpoints import Breakpoints, may_move
from jaxgrad.fitting.search.subspace import Subspace
from jaxgrad.hazards.base import Hazard, has_default_values, is_own, nodes, writes
from jaxgrad.hazards.couples.model import JointLives
from jaxgrad.hazards.decrements import Decrements
from jaxgrad.hazards.graduated.causes import rests_on_table, warn_of_causes
from jaxgrad.hazards.graduated.selection import warn_of_selection
from jaxgrad.hazards.multistate import MultiState, as_causes
from jaxgrad.hazards.partial import baselines, without_steps
from jaxgrad.hazards.parts.shared import SharedFrailty
from jaxgrad.hazards.regression import Regression
from jaxgrad.likelihood.consistency import require_consistent
from jaxgrad.likelihood.kinds import kind_of
from jaxgrad.likelihood.linked.derived import derived
from jaxgrad.likelihood.partial.causes import without_baselines
from jaxgrad.likelihood.partial.packed import PackedPartial
from jaxgrad.likelihood.total import concrete_values
from jaxgrad.models.modules import listed, replace
from jaxgrad.models.parameters import parameters
from jaxgrad.models.slips import require_single_values
from jaxgrad.observations.sampling import subsample
from jaxgrad.observations.sketch import Sketch, sketch

# The rows from which families take their starts.
_SKETCH_ROWS = 2_048
_IDLE = ("0", "none", "alive", "active", "in force", "inforce", "in-force", "censor", "censored")


class Guide:
    """For a likelihood of which nothing else is known.

    Args:
        flat: The model.
        sample: Units that stand for all.
    """

    # What messages call the user's code, and what they say of a jump or bend that the search met in it.
    subject = "log_likelihood"
    hidden_jump = "a jump"
    for_bends = "Fix that parameter at each of some values, and compare the fits."
    for_coefficients = (
        "A reference level without an event does this: merge it with another, or choose another reference."
    )
    for_edges: str | None = None

    # Whether the code may lose all its digits far out towards a limit, as ours is written not to.
    wary = True

    def __init__(self, flat: Flat, sample: Units) -> None:
        self.flat, self.sample = flat, sample

    @staticmethod
    def adapted(model: Any, data: Units) -> Any:
        """The model with what it leaves to the data filled in."""
        return model

    def warn_of_data(self, data: Units) -> None:
        """Warn of what in some of the units looks like a mistake."""

    def obstacle(self, totals: Totals, moving: np.ndarray) -> str | None:
        """What rules out a maximum before any search."""
        return None

    def require_searchable(self, space: Subspace) -> None:
        """Raise if the search cannot vouch for a maximum in these directions."""

    def vanished(self, free: np.ndarray) -> list[str]:
        """The parts, by the prefix of their names, whose hazard is 0 at these parameters, and may be."""
        return []

    def starts(self) -> list[np.ndarray]:
        """Free vectors to start from, besides the model's own."""
        return []

    @property
    def untouched(self) -> bool:
        """Whether the model's own values are mere defaults, which any offered start beats."""
        return False

    @property
    def needs_search(self) -> bool:
        """Whether some parameters have no start but their own values."""
        return True

    @property
    def typical_time(self) -> float:
        """A size by which defaults may be off, if they were meant for another unit."""
        return 1.0

    @property
    def may_bend(self) -> bool:
        """Whether a parameter may move a jump or bend, which needs another search."""
        return False

    @property
    def causes(self) -> list[str]:
        """The parts that must each keep a parameter, by the prefix of their names. Without any, the whole must."""
        return []

    def is_unusable(self, free: np.ndarray) -> bool:
        """Whether values that give no likelihood are a fault to report, rather than to search around."""
        return False

    def fault(self, free: np.ndarray) -> str | None:
        """Where the model is undefined at these parameters."""
        model = self.flat.at(free)
        bad = np.flatnonzero(~np.isfinite(values := concrete_values(model, self.sample)[0]))
        if not len(bad):
            return None
        table = self.sample.table
        where = f"{len(bad):,} of {len(values):,} units tried" if table is None else table.describe_rows(bad)
        shown = listed([f"{name} = {number:.6g}" for name, number in parameters(model).items()])
        return f"The log-likelihood is {values[bad[0]]} in {where}, with {shown}"

    def reason(self, involved: list[str]) -> str | None:
        """Why the model has no maximum in these parameters, or in any, if it knows."""
        return None

    def require_sound(self, free: np.ndarray) -> None:
        """Raise if the model contradicts itself at these parameters."""

    def moving_parts(self, moving: np.ndarray) -> dict[str, list[int]]:
        """For each of `causes`, its parameters that the fit may move, besides coefficients."""
        linear = self.flat.layout.coefficients
        own = [(i, name) for i, name in enumerate(self.flat.names) if moving[i] and i not in linear]
        return {c: [i for i, name in own if not c or name.startswith(f"{c}.")] for c in self.causes or [""]}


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
        model = self.flat.model
        found = sketching.families_say(self.flat, sketching.cause_sketches(model, self.sample), involved)
        if (
            not found
            and isinstance(model, SharedFrailty)
            and model.selected
            and len(involved)
            and np.median(self.sample.entry) > 0
        ):
            return (
                f"No maximum was found in {listed(involved)}. Groups that were selected by a long survival of all "
                "their lives tell little of the hazard's level. If a group would have been in the data without some "
                "of its lives, as a scheme would, pass selected=False."
            )
        return found

    def require_sound(self, free: np.ndarray) -> None:
        require_consistent(self.flat, free, self.sample)


class PartialGuide(HazardGuide):
    """For a model with a free baseline, which has no hazard to look at. Any other causes still have theirs."""

    for_coefficients = (
        "A covariate that puts the events in order does this, as does a reference level without an event. Leave it "
        "out, merge levels, or add a penalty."
    )
    for_edges = for_coefficients

    @staticmethod
    def adapted(model: Any, data: Units) -> Any:
        return sketching.adapted(without_steps(model), data)

    def obstacle(self, totals: Totals, moving: np.ndarray) -> str | None:
        whole_cohort = not totals.details["late"] and not any(each.strata for each in baselines(self.flat.model))
        if (found := super().obstacle(totals, moving)) or whole_cohort:
            return found
        if not len(flat := PackedPartial(self.flat, self.sample, {}, CORES).flat_directions(moving)):
            return None
        return (
            f"The partial likelihood says nothing of {listed([self.flat.names[i] for i in flat])}: that is the same "
            "for all who are at risk together, as a stratum or a period of time is. Leave it out. For an effect that "
            "differs by stratum or period, keep the interaction alone, as in x:C(stratum)."
        )

    def starts(self) -> list[np.ndarray]:
        return super().starts() if len(baselines(self.flat.model)) < len(self.causes) else []

    def fault(self, free: np.ndarray) -> str | None:
        others = derived(self.flat, without_baselines(self.flat.model), {})[0]
        return sketching.bad_hazard(others, free, self.sample) if self.causes else None


class StateGuide(Guide):
    """For a `MultiState`, whose moves are asked about as if they were causes."""

    subject = "law"
    hidden_jump = HazardGuide.hidden_jump

    @staticmethod
    def adapted(model: Any, data: Units) -> Any:
        require_single_values(model)
        if not any(writes(node, "adapted") and not isinstance(node, Regression) for node in nodes(as_causes(model))):
            return model
        sketches = moves.move_sketches(model, kind_of(model).sample(data, SAMPLE_ROWS))
        return replace(model, terms=sketching.adapted_to(as_causes(model), sketches).terms)  # type: ignore[attr-defined]

    @functools.cached_property
    def _causes(self) -> HazardGuide:
        model = self.flat.model
        flat = flatten(as_causes(model)).remapped({piece.start: piece.constraint for piece in self.flat.layout.pieces})
        return HazardGuide(flat, moves.as_lives(model, self.sample))

    def _sketches(self) -> list[Sketch]:
        return moves.move_sketches(self.flat.model, self.sample)

    @property
    def wary(self) -> bool:  # type: ignore[override]
        return self._causes.wary

    def obstacle(self, totals: Totals, moving: np.ndarray) -> str | None:
        return None if totals.events else "No life changes its state, so every hazard runs to 0. Check the states."

    def require_searchable(self, space: Subspace) -> None:
        flat, lives = self._causes.flat, self._causes.sample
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


def guide_type(model: Any) -> type[Guide]:
    if isinstance(model, JointLives):
        # Its guide is built of those in this file.
        from jaxgrad.fitting.search.couples import CoupleGuide

        return CoupleGuide
    if baselines(model):
        return PartialGuide
    return HazardGuide if isinstance(model, Hazard) else StateGuide if isinstance(model, MultiState) else Guide


def guide_for(flat: Flat, sample: Units) -> Guide:
    return guide_type(flat.model)(flat, sample)
