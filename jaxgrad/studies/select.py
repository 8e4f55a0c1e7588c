"""A standard table's hazard over parts of years: select at first, and then ultimate."""

import contextlib

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.hazards.graduated.standard import StandardTable, yearly_hazards


def select_period(table: StandardTable) -> int:
    return 0 if table.select is None else table.select.shape[1]


class YearlyHazards:
    """Each year of age's hazard and slope, in a row for each select duration and a last for the ultimate rates."""

    def __init__(self, table: StandardTable) -> None:
        self.period, self.offset = select_period(table), float(table.ages[0] % 1)
        starts = table.select_ages if self.period else ()
        # With a column at either end that stands for all the ages outside the table.
        self.low = int(np.floor(np.min([table.ages[0], *starts]))) - 1
        self.hazards, self.tilts = np.full((2, self.period + 1, int(np.floor(table.ages[-1])) - self.low + 2), np.nan)
        self._fill(table, np.full(len(table.ages), self.period), np.ones(len(table.ages), bool))
        for age in starts:
            # A row with no rates leaves its cells without any, and they are refused if a life reaches them.
            with contextlib.suppress(DataError):
                own = table.selected_at(age)
                durations = np.rint(own.ages - age).astype(int)
                self._fill(own, durations, durations < self.period)

    def _fill(self, table: StandardTable, rows: np.ndarray, used: np.ndarray) -> None:
        cells = rows[used], np.floor(table.ages[used]).astype(int) - self.low
        self.hazards[cells], self.tilts[cells] = yearly_hazards(table.q[used]), table.tilts[used]

    def between(self, age: np.ndarray, duration: np.ndarray | None, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The integral over exact ages that lie within a year of `age`; NaN or infinite where there is none."""
        rows = self.period if duration is None else duration.clip(0, self.period)
        cells = rows, (age - self.low).clip(0, self.hazards.shape[1] - 1)
        middle = (start + end) / 2 - (age + self.offset + 0.5)
        with np.errstate(invalid="ignore"):
            return self.hazards[cells] * (end - start) * (1 + self.tilts[cells] * middle)
