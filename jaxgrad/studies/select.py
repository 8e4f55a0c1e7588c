"""A standard table's hazard over parts of years: select at first, and then ultimate."""

import numpy as np

from jaxgrad.hazards.graduated.select import select_grid
from jaxgrad.hazards.graduated.standard import StandardTable, yearly_hazards


class YearlyHazards:
    """Each year of age's hazard and slope, in a row for each select duration and a last for the ultimate rates."""

    def __init__(self, table: StandardTable) -> None:
        ages, q, tilts = select_grid(table)
        self.period, self.offset, self.low = len(q) - 1, float(table.ages[0] % 1), int(np.floor(ages[0])) - 1
        # With a column at either end that stands for all the ages outside the table.
        self.hazards, self.tilts = (
            np.pad(each, ((0, 0), (1, 1)), constant_values=np.nan) for each in (yearly_hazards(q), tilts)
        )

    def between(self, age: np.ndarray, duration: np.ndarray | None, start: np.ndarray, end: np.ndarray) -> np.ndarray:
        """The integral over exact ages that lie within a year of `age`; NaN or infinite where there is none."""
        rows = self.period if duration is None else duration.clip(0, self.period)
        cells = rows, (age - self.low).clip(0, self.hazards.shape[1] - 1)
        middle = (start + end) / 2 - (age + self.offset + 0.5)
        with np.errstate(invalid="ignore"):
            return self.hazards[cells] * (end - start) * (1 + self.tilts[cells] * middle)
