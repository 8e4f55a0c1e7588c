"""What each row did, in the form that scores read, and the chance of having stayed under observation."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.kinds.lives.causes import of_cause
from jaxgrad.observations.histories import Course, course
from jaxgrad.observations.rows import LIVES, Observations, column, describe_rows
from jaxgrad.observations.ties import tied


@dataclasses.dataclass(frozen=True, eq=False)
class Outcomes:
    """Rows with exact times, of which those that differ only by round-off are equal.

    Attributes:
        event: Whether the row ends in an event of the cause that is scored.
        ended: Whether it ends in an event of any cause.
        mass: Its count times its weight.
    """

    data: Observations
    entry: np.ndarray
    exit: np.ndarray
    event: np.ndarray
    ended: np.ndarray
    mass: np.ndarray

    @functools.cached_property
    def course(self) -> Course:
        return course(self.data)

    @functools.cached_property
    def start(self) -> float:
        """The first entry."""
        return float(self.entry.min())

    def times(self, times: Any, name: str) -> np.ndarray:
        """A vector of times, with each that misses an exit only by round-off set to it."""
        times = np.atleast_1d(np.asarray(times, float))
        if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
            raise DataError(f"'{name}' must be finite: a number, or a list of one or more.")
        exits = np.unique(self.exit)
        own, asked = tied(exits, times)
        nearest = np.searchsorted(own, asked).clip(max=len(own) - 1)
        times = np.where(own[nearest] == asked, exits[nearest], times)
        if times.min() < self.start:
            raise DataError(f"'{name}' has {times.min():g}, which is before the first entry at {self.start:g}.")
        return times

    def last_rows(self, what: str) -> np.ndarray:
        """For each row, the last of its life. Weights for censoring need lives that are all followed from one start."""
        found, data = self.course, self.data
        first, last = found.placed(found.opens), found.placed(found.closes)
        refusals = {
            f"enters later than {self.start:g}": first & (self.entry > self.start),
            "has a gap": ~first & (self.entry > found.of_previous(self.exit, np.inf)),
            "goes on after an event": ~last & self.ended,
            "changes its weight": ~first & (self.mass != found.of_previous(self.mass, np.nan)),
        }
        for problem, bad in refusals.items():
            if bad.any():
                raise DataError(
                    f"{what} needs lives that are all followed from one start to their first event, and a life "
                    f"{problem} in {describe_rows(data, bad)}. Score only those in force at one time, with "
                    "jaxgrad.landmark(data, time); give the rows of one life an id; or use Harrell's concordance."
                )
        return found.placed(found.order[found.closes][np.cumsum(found.opens) - 1])

    def uncensored(self, last_rows: np.ndarray, strata: np.ndarray | None = None) -> np.ndarray:
        """For each row, the product-limit chance in its stratum of not being censored before its exit.

        A life that is censored at the time of an event is censored after it.
        """
        mass = self.mass * (last_rows == np.arange(len(last_rows)))
        times, cell = np.unique(self.exit, return_inverse=True)
        stratum = np.zeros(len(times), int)
        if strata is not None:
            cells, cell = np.unique(strata * len(times) + cell, return_inverse=True)
            stratum = cells // len(times)
        first, end = (np.searchsorted(stratum, stratum, side) for side in ("left", "right"))
        leaving, censored = np.bincount(cell, mass), np.bincount(cell, mass * ~self.ended)
        onward = np.append(np.cumsum(leaving[::-1])[::-1], 0.0)
        staying = onward[1:] - onward[end]
        odds = np.divide(censored, staying, out=np.zeros(len(staying)), where=staying > 0)
        logs = np.append(0.0, np.cumsum(np.log1p(odds)))
        return np.exp(logs[first] - logs[:-1])[cell]


def outcomes(data: Observations, cause: Any) -> Outcomes:
    """Those of some observations, unless a kind of row leaves in doubt who outlived whom."""
    if not len(data):
        raise DataError("There are no rows to score.")
    ended = np.isfinite(data.upper)
    refusals = {
        "there are exposures": column(data, "kind") != LIVES,
        "the event is known only to lie in an interval": ended & (data.upper > data.lower),
        "the life is right-truncated": np.isfinite(column(data, "horizon")),
    }
    for problem, bad in refusals.items():
        if bad.any():
            raise DataError(
                f"This score needs lives with exact or right-censored times, but {problem} in "
                f"{describe_rows(data, bad)}. Score such data by their log_likelihood, or with actual_expected."
            )
    entry, exit = tied(np.asarray(data.entry, float), np.asarray(data.lower, float))
    event = np.isfinite(of_cause(data, cause)[0].upper)
    return Outcomes(data, entry, exit, event, ended, np.asarray(data.count * column(data, "weight"), float))
