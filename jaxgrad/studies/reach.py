"""Whether the times of a study look like those of its standard, in scale, unit and range."""

from typing import Any, NamedTuple

import numpy as np

from jaxgrad.crude.dated import LONGEST_LIFE
from jaxgrad.errors import DataError
from jaxgrad.files.options import option
from jaxgrad.fitting.fitted import Fit
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.surfaces.lexis import Improved
from jaxgrad.inference.extrapolation import MATERIAL, continuation, covered_ages
from jaxgrad.studies.standards import span_of

# Times that pass this are more likely ages than durations, and those from 0 that do not are more likely durations.
_OLD = 60
# The closest of the usual units, quarters and years, differ by more than this factor.
_OTHER_UNIT = 3


class Reach(NamedTuple):
    """The times that a fit had data for and those of a study, and the share of the study that lies beyond the fit's."""

    fitted: tuple[float, float]
    studied: tuple[float, float]
    beyond: float

    def compared(self, scale: str) -> str:
        (first, last), (low, high) = self.fitted, self.studied
        return f"The fit's data run from {first:.6g} to {last:.6g}, and these {scale}s from {low:.6g} to {high:.6g}"


def reach_of(standard: Any, start: np.ndarray, end: np.ndarray, exposure: np.ndarray) -> Reach | None:
    """None unless the standard is a fit that knows the range of its data, or of the table that it improves."""
    if not isinstance(standard, Fit):
        return None
    seen = covered_ages(standard)
    if seen is None or not (lived := exposure > 0).any():
        return None
    start, end, exposure = start[lived], end[lived], exposure[lived]
    inside = (np.minimum(end, seen[1]) - np.maximum(start, seen[0])).clip(0) / (end - start)
    return Reach(seen, (start.min(), end.max()), 1 - exposure @ inside / exposure.sum())


def require_fit_in_years(reach: Reach, scale: str) -> None:
    """For a study whose times are known to be years."""
    if reach.fitted[1] > LONGEST_LIFE:
        raise DataError(f"{reach.compared(scale)} years, so the fit is in another unit. Fit it again in years.")


def require_same_scale(reach: Reach, scale: str) -> None:
    """For a fit that does not say what its times measure: refuse to guess where its range suggests something else."""
    (first, last), high = reach.fitted, reach.studied[1]
    other = last > max(_OLD, 1.5 * high) if scale == "duration" else first == 0 and last < _OLD < high
    if other or reach.beyond > 0.5:
        raise DataError(
            f"{reach.compared(scale)}, so the two may not measure the same time. If they are in the same unit, say "
            f"whether the fit is by age or duration with {option('scale')}."
        )


def fit_notes(reach: Reach | None, model: Hazard, scale: str) -> list[str]:
    """Cautions if the exposure reaches materially beyond the times that a fit had data for, or falls far short."""
    # What lies beyond a table's own ages is refused or left out, and is counted there.
    span = span_of(model) if isinstance(model, Improved) else None
    if reach is None or (span is not None and reach.fitted[0] <= span[0] and span[1] <= reach.fitted[1]):
        return []
    (first, last), (low, high) = reach.fitted, reach.studied
    notes = [f"{reach.compared(scale)}. The two are taken to be in the same unit."] * bool(last > _OTHER_UNIT * high)
    if reach.beyond > MATERIAL or max(first - low, high - last) > MATERIAL * (last - first):
        notes.append(
            f"{reach.beyond:.2%} of the exposure lies outside the fit's data, which run from {first:.6g} to "
            f"{last:.6g}. There {continuation(model)}, and the limits do not allow for that being wrong."
        )
    return notes


def require_years(exit: np.ndarray, use: str) -> None:
    """Refuse times that cannot be years, for a `use` that needs them to be."""
    if (high := exit.max(initial=0.0)) > LONGEST_LIFE:
        raise DataError(
            f"{use} needs times in years, but these reach {high:.6g}. Correct them, or give them in years: "
            f"{option('duration_unit')} converts a duration."
        )


def newborn_notes(entry: np.ndarray, exit: np.ndarray) -> list[str]:
    """A caution for times that are taken as ages, but look like durations."""
    if entry.any() or exit.max(initial=0.0) >= _OLD:
        return []
    return [
        "The times are taken as ages, with every life observed from birth. If they are durations, give the ages, or "
        f"pass {option('scale', 'duration')} for a table by duration."
    ]
