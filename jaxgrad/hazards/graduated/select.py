"""Select tables of every kind, open, closed or improved: which models are one, and their law at a duration."""

import contextlib
from typing import Any, NamedTuple

import numpy as np

from jaxgrad.covariates.effects import Column, resolved
from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.graduated.closed import Closed
from jaxgrad.hazards.graduated.standard import StandardTable, _arrays, _Tabular, yearly_hazards
from jaxgrad.hazards.surfaces.lexis import FreeRates, ImprovedSelect, UltimateRates
from jaxgrad.models.modules import replace
from jaxgrad.models.parameters import known
from jaxgrad.numerics.precision import Array, Scalar, as_float

# The usual columns of durations, each with its value in the year of selection.
DURATIONS = {"duration": 0, "policy_year": 1}


class Selection(NamedTuple):
    """How a select table counts durations.

    Attributes:
        table: The part of the model that has the select rates.
        column: The column that it was fitted by, or else "duration".
        durations: The values of that column that have rates. The last one's are the ultimate rates.
    """

    table: StandardTable | FreeRates | ImprovedSelect
    column: str
    durations: Array

    @property
    def period(self) -> int:
        """The years for which selection lasts."""
        return int(self.durations[-1] - self.durations[0])

    @property
    def ages(self) -> Array:
        """The ages at selection. A life must reach the ultimate rates within the ages that were fitted."""
        if isinstance(self.table, StandardTable):
            assert self.table.select_ages is not None
            return self.table.select_ages
        return self.table.ages[self.table.ages + self.period <= self.table.ages[-1]]

    @property
    def first(self) -> float | None:
        """The column's value in the year of selection, unless neither its name nor its values show that."""
        start = float(self.durations[0])
        return DURATIONS.get(self.column.casefold(), start if start in (0, 1) else None)

    @property
    def reads_durations(self) -> bool:
        """Whether the column is a covariate of the table. If not, its law is the ultimate one."""
        return isinstance(self.table, FreeRates) and isinstance(self.table.year, Column)

    def source(self, columns: Any) -> tuple[str, float] | None:
        """The one of these columns that has durations, and what to add to it to count them as the table does."""
        if self.column in columns:
            return self.column, 0.0
        name = next((name for name in DURATIONS if name in columns), None)
        return None if name is None or self.first is None else (name, self.first - DURATIONS[name])


def selection_of(model: Any) -> Selection | None:
    """That of a model which is a select table, or was closed from one; None once a life or a duration is chosen."""
    base = model.base if isinstance(model, Closed) else model
    if isinstance(base, StandardTable) and base.select is not None:
        return Selection(base, "duration", np.arange(base.select.shape[1] + 1.0))
    if isinstance(base, ImprovedSelect) and base.duration is None:
        return Selection(base, base.column, base.durations)
    if isinstance(base, FreeRates) and base.by_duration and not base.by_cohort:
        if isinstance(base, UltimateRates):
            return Selection(base, base.column, base.years)
        if isinstance(base.year, Column):
            return Selection(base, str(base.year.source), base.years)
        if isinstance(model, Closed) and not model.setting and base.year >= base.years[-1]:
            return Selection(base, "policy_year" if base.years[0] == 1 else "duration", base.years)
    return None


def select_grid(table: StandardTable) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Attained ages, with q and its slope in a row for each select duration and a last for the ultimate rates."""
    period = 0 if table.select is None else table.select.shape[1]
    starts = () if table.select is None or table.select_ages is None else table.select_ages
    first = np.floor(np.min([table.ages[0], *starts]))
    last = np.floor(float(table.ages[-1]))
    ages = np.arange(first, last + 1) + table.ages[0] % 1
    q, tilts = np.full((period + 1, len(ages)), np.nan), np.zeros((period + 1, len(ages)))

    def fill(own: StandardTable, rows: np.ndarray, used: np.ndarray) -> None:
        cells = rows[used], (np.floor(own.ages[used]) - np.floor(ages[0])).astype(int)
        q[cells], tilts[cells] = own.q[used], own.tilts[used]

    fill(table, np.full(len(table.ages), period), np.ones(len(table.ages), bool))
    for age in starts:
        # A row with no rates leaves its cells without any, and they are refused if a life reaches them.
        with contextlib.suppress(DataError):
            own = table.selected_at(age)
            durations = np.rint(own.ages - age).astype(int)
            fill(own, durations, durations < period)
    return ages, q, tilts


class _AtDuration(_Tabular):
    """A standard table's rates in the year that holds `duration`, from a `grid` with a row for each such year."""

    grid: StandardTable = known()
    duration: Any = known()

    def _standard(self) -> StandardTable:
        xp, duration = _arrays(), resolved(self.duration)
        row = xp.clip(duration, 0, len(self.grid.q) - 1).astype(int)
        q = xp.where(duration >= 0, xp.asarray(self.grid.q)[row], xp.nan)
        return replace(self.grid, q=q, tilts=xp.asarray(self.grid.tilts)[row])

    def _yearly(self, years: Any) -> Array:
        return yearly_hazards(self._standard().q[years])


def at_duration(model: Hazard, duration: Column | Scalar) -> Hazard:
    """A select table's law in attained age, with the same parameters, at a duration as its `Selection` counts them."""
    duration = duration if isinstance(duration, Column) else as_float(duration)
    if isinstance(model, Closed):
        return replace(model, base=at_duration(model.base, duration))
    if isinstance(model, StandardTable):
        ages, q, tilts = select_grid(model)
        return _AtDuration(replace(model, ages=ages, q=q, tilts=tilts, select=None, select_ages=None), duration)
    if isinstance(model, ImprovedSelect):
        return replace(model, duration=duration)
    assert isinstance(model, FreeRates)
    return FreeRates(duration, model.ages, model.knots, model.years, False, model.log_rates, True)
