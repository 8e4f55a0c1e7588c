"""A standard table as a hazard."""

from collections.abc import Sequence
from types import ModuleType
from typing import Any, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard
from jaxgrad.models.parameters import known
from jaxgrad.numerics.arrays import Times
from jaxgrad.numerics.precision import Array, Scalar, as_float, tracing
from jaxgrad.observations.sketch import Sketch


def age_ranges(ages: Any) -> str:
    """Ages for a message, such as "17, 101 to 110"."""
    ages = np.unique(ages)
    runs = np.split(ages, np.flatnonzero(np.abs(np.diff(ages) - 1) > 1e-9) + 1)
    shown = [f"{run[0]:g}" if len(run) == 1 else f"{run[0]:g} to {run[-1]:g}" for run in runs if len(run)]
    return ", ".join(shown[:8]) + ", ..." * (len(shown) > 8)


def _arrays() -> ModuleType:
    """NumPy outside compiled code, where a table as it stands is read without compiling anything."""
    return jnp if tracing() else np


def yearly_hazards(q: Array) -> Array:
    """`-log(1 - q)`: infinite from 1 up, NaN below 0, and in both cases with no NaN in its derivative."""
    xp, inside = _arrays(), (q >= 0) & (q < 1)
    return xp.where(inside, -xp.log1p(-xp.where(inside, q, 0.0)), xp.where(q >= 1, xp.inf, xp.nan))


def _tilts(q: np.ndarray) -> np.ndarray:
    """Each year's relative slope: the gentler of those on its two sides, and none at a peak or a trough."""
    with np.errstate(all="ignore"):
        steps = np.diff(np.log(-np.log1p(-q)))
        before, after = np.append(np.nan, steps), np.append(steps, np.nan)
        before, after = np.where(np.isfinite(before), before, after), np.where(np.isfinite(after), after, before)
        gentler = np.sign(before) * np.minimum(np.abs(before), np.abs(after)).clip(max=1.0)
        return np.where((before * after > 0) & np.isfinite(before), gentler, 0.0)


class _Tabular(Hazard):
    """A hazard given by its integral over each year of a table. A negative or NaN one spoils only its year."""

    def _standard(self) -> "StandardTable":
        raise NotImplementedError

    def _yearly(self, years: Any) -> Array:
        """The integral over the year at an index of the standard, or over each for `...`."""
        raise NotImplementedError

    def _pieces(self, years: Any) -> tuple[Array, ...]:
        xp, table, hazards = _arrays(), self._standard(), self._yearly(years)
        usable = (hazards >= 0) & xp.isfinite(hazards)
        faults = xp.where(usable, 0.0, xp.where(hazards > 0, xp.inf, xp.nan))
        return xp.asarray(table.ages)[years], xp.where(usable, hazards, 0.0), xp.asarray(table.tilts)[years], faults

    def _at(self, t: Array) -> Array:
        xp = _arrays()
        ages = xp.asarray(self._standard().ages)
        age, hazard, tilt, fault = self._pieces(xp.sum(ages[1:] < xp.expand_dims(t, -1), axis=-1))
        outside = (t < ages[0]) | ((t > ages[-1] + 1) & (fault != xp.inf))
        return xp.where(outside, xp.nan, hazard * (1 + tilt * (t - age - 0.5)) + fault)

    def _between(self, start: Array, end: Array) -> Array:
        xp, (ages, hazards, tilts, faults) = _arrays(), self._pieces(...)
        low, high = xp.expand_dims(start, -1), xp.expand_dims(end, -1)
        first = xp.where(low < ages, 0.0, xp.where(low >= ages + 1, 1.0, low - ages))
        last = xp.where(high <= ages, 0.0, xp.where(high > ages + 1, 1.0, high - ages))
        parts = hazards * (last - first) * (1 + tilts * (first + last - 1) / 2) + xp.where(last > first, faults, 0.0)
        beyond = xp.where(end > ages[-1] + 1, xp.where(faults[-1] == xp.inf, xp.inf, xp.nan), 0.0)
        return xp.sum(parts, axis=-1) + xp.where(end > start, xp.where(start < ages[0], xp.nan, beyond), 0.0)

    def hazard(self, t: Scalar) -> Scalar:
        return self._at(t)

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        return self._between(start, end)

    def jump_times(self) -> Times:
        ages = self._standard().ages
        return jnp.append(ages, ages[-1] + 1)


class StandardTable(_Tabular):
    """A published table of one-year rates `q`, as a hazard with no parameters. `read_standard_table` makes one.

    The rate at age x covers exact ages x to x + 1. Over that year the hazard integrates to `-log(1 - q)`, which is
    also its value at x + 1/2, and it follows a straight line with the slope of the neighboring years. A table that
    ends with a rate of 1 is closed. Outside any other the hazard is NaN.

    Args:
        ages: Consecutive ages.
        q: The aggregate or ultimate rate at each.
        name: What reports call it.
        select_ages: For a select table, the ages at selection.
        select: For each of those, the rates in the first, second and later years, with NaN where there is none.
    """

    name: str = eqx.field(static=True)
    ages: Array = known()
    q: Array = known()
    select_ages: Array | None = known()
    select: Array | None = known()
    tilts: Array = known()

    def __init__(self, ages: Any, q: Any, name: str = "", *, select_ages: Any = None, select: Any = None) -> None:
        self.ages, self.q, self.name = as_float(ages), as_float(q), name
        self.select_ages, self.select = (None if v is None else as_float(v) for v in (select_ages, select))
        if self.ages.ndim != 1 or not len(self.ages) or self.q.shape != self.ages.shape:
            raise DataError(f"A table needs one rate for each age, not {self.q.size} for {self.ages.size}.")
        if select is not None and (np.ndim(select) != 2 or np.shape(select)[:1] != np.shape(select_ages)):
            raise DataError("select must have a row of rates for each of select_ages.")
        if len(gaps := np.flatnonzero(~(np.abs(np.diff(self.ages) - 1) < 1e-9))):
            before, after = self.ages[gaps[0] : gaps[0] + 2]
            raise DataError(f"A table needs a rate for every single age in order, but {after:g} follows {before:g}.")
        bad = self.ages[~((self.q >= 0) & (self.q <= 1))]
        if self.select is not None and self.select_ages is not None:
            bad = np.append(bad, self.select_ages[((self.select < 0) | (self.select > 1)).any(axis=1)])
        if len(bad):
            raise DataError(
                f"The table's rate is missing or not between 0 and 1 at age {age_ranges(bad)}. "
                "If the rates are per thousand, divide them by 1000."
            )
        self.tilts = _tilts(self.q)

    def __repr__(self) -> str:
        period = "" if self.select is None else f", select for {self.select.shape[1]} years"
        name = f"{self.name!r}, " * bool(self.name)
        return f"StandardTable({name}ages {self.ages[0]:g} to {self.ages[-1]:g}{period})"

    def _standard(self) -> "StandardTable":
        return self

    def _yearly(self, years: Any) -> Array:
        return yearly_hazards(_arrays().asarray(self.q)[years])

    def _outside(self, ages: np.ndarray, what: str) -> DataError:
        name = f" {self.name!r}" * bool(self.name)
        return DataError(
            f"Age {age_ranges(ages)} is outside the standard table{name}, {what}. "
            "Leave those ages out, or use another table."
        )

    def rates(self, ages: Any, durations: Any = None) -> np.ndarray:
        """The rates at attained ages; with `durations`, for lives selected that many whole years before."""
        ages, durations = np.broadcast_arrays(as_float(ages), as_float(np.inf if durations is None else durations))
        if not ((durations >= 0) & (durations == np.floor(durations))).all():
            raise DataError("Durations are whole years since selection, counted from 0.")
        found = self._lookup(ages.ravel(), durations.ravel()).reshape(ages.shape)
        if np.isnan(found).any():
            extent = f"which has single ages from {self.ages[0]:g} to {self.ages[-1]:g}"
            select = self.select is not None and np.isfinite(durations[np.isnan(found)]).any()
            raise self._outside(ages[np.isnan(found)], "which has no rate there at that duration" if select else extent)
        return found

    def _lookup(self, ages: np.ndarray, durations: np.ndarray) -> np.ndarray:
        rates = dict(zip(self.ages.tolist(), self.q, strict=True))
        select = {}
        if self.select is not None and self.select_ages is not None:
            select = dict(zip(self.select_ages, self.select, strict=True))
        absent = np.full(0 if self.select is None else self.select.shape[1], np.nan)
        pairs = zip(ages.tolist(), durations.tolist(), strict=True)
        return np.array(
            [select.get(x - t, absent)[int(t)] if t < len(absent) else rates.get(x, np.nan) for x, t in pairs]
        )

    def _part(self, ages: np.ndarray, durations: np.ndarray, name: str) -> "StandardTable":
        q = self._lookup(ages, durations)
        if not len(given := np.flatnonzero(~np.isnan(q))):
            raise DataError(f"The standard table has no rates for lives {name}.")
        kept = slice(given[0], given[-1] + 1)
        return StandardTable(ages[kept], q[kept], f"{self.name}, {name}".lstrip(", "))

    def selected_at(self, age: float) -> "StandardTable":
        """The table, by attained age, of a life selected at this age: select at first, and then ultimate."""
        if self.select is not None and self.select_ages is not None and age not in self.select_ages:
            raise self._outside(np.array([age]), f"whose ages at selection are {age_ranges(self.select_ages)}")
        ages = np.arange(age, float(self.ages[-1]) + 1)
        return self._part(ages, ages - age, f"selected at {age:g}")

    def at_duration(self, duration: int) -> "StandardTable":
        """The table, by attained age, of lives selected `duration` whole years before: 0 in their first year."""
        if duration < 0 or duration != int(duration):
            raise DataError(f"A duration is whole years since selection, counted from 0, not {duration}.")
        ages = np.arange(float(self.ages[0]) % 1, float(self.ages[-1]) + 1)
        return self._part(ages, np.full(len(ages), duration), f"at duration {duration:g}")

    def require_ages(self, start: np.ndarray, end: np.ndarray) -> None:
        """Raise `DataError` unless the table gives a finite hazard from each `start` to its `end`."""
        certain = self.ages[self.q == 1]
        low = float(self.ages[0])
        high = float(certain[0] if len(certain) else self.ages[-1] + 1)
        early, late = start < low - 1e-9, end > high + 1e-9
        ages = [np.arange(np.floor(start[early].min()), min(low, end[early].max()))] if early.any() else []
        if late.any():
            ages.append(np.arange(max(high, np.floor(start[late].min())), min(end[late].max(), high + 1e4)))
        if ages:
            closed = f" before it closes with a rate of 1 at {high:g}" * bool(len(certain))
            raise self._outside(np.concatenate(ages), f"which runs from {low:g} to {high - 1:g}{closed}")

    def adapted(self, sketch: Sketch) -> Self:
        seen = (sketch.exit > sketch.entry) & (sketch.lives > 0)
        self.require_ages(sketch.entry[seen], sketch.exit[seen])
        return self

    def starting_points(self, sketch: Sketch) -> Sequence[Self]:
        return [self]


class DurationTable(StandardTable):
    """A standard table by completed years since issue, such as one of lapses. Its `ages` are those, from 0."""

    def __init__(self, durations: Any, q: Any, name: str = "") -> None:
        super().__init__(durations, q, name)

    def __repr__(self) -> str:
        return super().__repr__().replace("ages ", "durations ")
