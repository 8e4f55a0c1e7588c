"""The table of deaths, exposures and crude rates."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxgrad.crude.clocks import SCALES, Clock, clock_for, own_scale
from jaxgrad.crude.confidence import divide, poisson_rate, tail_of
from jaxgrad.crude.spells import Spells, arguments_beside, check_size, check_span, read_spells
from jaxgrad.crude.time_lived import classes, time_lived
from jaxgrad.errors import DataError
from jaxgrad.observations import Observations
from jaxgrad.observations.aggregates import AGE_OFFSETS
from jaxgrad.observations.arguments import Column
from jaxgrad.observations.rows import describe_rows, source_table


def exposure_table(
    data: Observations,
    by: str | Sequence[str] | None = None,
    *,
    age_definition: Literal["last", "nearest", "next"] = "last",
    cause: Any = None,
    amount: Column = None,
    birth: Column = None,
    issue: Column = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Deaths, central and initial exposure and crude rates, ready for `exposures` and for graduation.

    An event on a boundary belongs to the year that ends there. Initial exposure adds to the time lived the rest of
    each death's year: that of age if the table is by age, else of duration, else of the calendar.

    Args:
        data: Lives with exact times in years, as from `from_dates` or `lifetimes`.
        by: Any of "age", "duration" (completed years), "year" (of the calendar) and columns of the data. The default
            is the data's own time scale.
        age_definition: Whether ages are those last, nearest or next birthday.
        cause: The cause, or list of causes, that `deaths` and the rates are of. The default is all together.
        amount: A column name or array of amounts. Every figure is then given by amounts too, as `amount_deaths` and
            so on.
        birth: For "year" where the data are not from `from_dates`: the date or decimal year of time 0.
        issue: For "duration" where the data are not from `from_dates`: the age at issue.
        level: The confidence level of the limits.

    Returns:
        A row for each cell that was lived in, with the columns of `by`, `deaths`, `central` and `initial`; `hazard`
        (deaths over central exposure) with `standard_error` and the exact Poisson `lower` and `upper`; `q`
        (`1 - exp(-hazard)`) with `q_standard_error`, `q_lower` and `q_upper`; `deaths_X` and `initial_X` for each
        cause X; and `age_definition`. With weights all are weighted, and `variance_ratio` says how many times its
        Poisson value the variance of the deaths is. A table by one time scale alone has every year in its range,
        with no rate (NaN) where no one was at risk.
    """
    tail, spells = tail_of(level), read_spells(data, "exposure_table", cause=cause)
    if age_definition not in AGE_OFFSETS:
        raise DataError(f"age_definition must be one of {', '.join(AGE_OFFSETS)}, not {age_definition!r}.")
    names = [own_scale(data)] if by is None else [by] if isinstance(by, str) else list(by)
    names = list(dict.fromkeys(name.strip().lower() if name.strip().lower() in SCALES else name for name in names))
    scales = [scale for scale in SCALES if scale in names]
    offsets = {"age": AGE_OFFSETS[age_definition]}
    clocks = [clock_for(data, scale, offsets.get(scale, 0.0), birth, issue) for scale in scales] or [Clock(0.0)]
    codes = {name: group_codes(data, name) for name in names if name not in SCALES}
    group, example = classes(list(codes.values()), len(data))

    bases = {"": (spells.mass, None if data.weight is None else spells.square)}
    if amount is not None:
        amounts = arguments_beside(data, amount=amount).amounts("amount")
        bases["amount_"] = (spells.mass * amounts, spells.square * amounts**2)
    grid = _Grid(spells, clocks, group, by_time=bool(scales), complete=len(names) == len(scales) == 1)
    check = functools.partial(
        check_size,
        columns=len(names) + len(bases) * (11 + 2 * len(data.causes)),
        what=f"The table by {', '.join(names)}" + (f" with {len(data.causes):,} causes" if data.causes else ""),
        advice="Make it by fewer columns, none of them an identifier, or with fewer causes",
    )
    weights = np.stack([values for pair in bases.values() for values in pair if values is not None])
    lived = iter(grid.sweep(weights, check))

    place, *years = np.unravel_index(grid.cells, grid.shape)
    order = dict(zip(scales, (year + low for year, low in zip(years, grid.lows, strict=True)), strict=False))
    frame = group_values(data, example, list(codes)).iloc[place].reset_index(drop=True).assign(**order)[names]
    order |= {name: values[example][place] for name, values in codes.items()}

    figures: dict[str, Any] = {}
    for prefix, (mass, square) in bases.items():
        central = next(lived)
        columns = _figures(data, grid, mass, central, None if square is None else next(lived), tail)
        figures |= {prefix + name: values for name, values in columns.items()}
    if "age" in scales:
        figures["age_definition"] = age_definition
    if taken := [name for name in names if name.casefold() in figures]:
        raise DataError(f"The table has a column {taken[0]!r} of its own, so it cannot be by one. Rename that column.")
    frame = pd.concat([frame, pd.DataFrame(figures)], axis=1)
    return frame.iloc[np.lexsort([order[name] for name in names[::-1]])].reset_index(drop=True) if names else frame


def group_codes(data: Observations, name: str) -> np.ndarray:
    """Each row's place among the sorted values of a column that a table is by."""
    if data.table is None:
        raise DataError(f"by={name!r} is none of {', '.join(SCALES)}, and the data have no table of columns.")
    codes = data.table.labels(name).codes
    if (codes < 0).any():
        advice = data.table.missing_advice(name)
        raise DataError(f"{name!r} is missing in {describe_rows(data, codes < 0)}. Give those rows a value.{advice}")
    return codes


def group_values(data: Observations, rows: np.ndarray, names: list[str]) -> pd.DataFrame:
    """Some rows of the columns that a table is by, with whole numbers as integers."""
    frame = source_table(data).take(rows).to_pandas(names)
    for name in names:
        if frame[name].dtype == float and (frame[name].abs() < 2**53).all() and (frame[name] % 1 == 0).all():
            frame[name] = frame[name].astype(np.int64)
    return frame


class _Grid:
    """The cells of a table, numbered by group and then by the year of each clock."""

    def __init__(self, spells: Spells, clocks: list[Clock], group: np.ndarray, by_time: bool, complete: bool) -> None:
        self.spells, self.clocks, self.complete = spells, clocks, complete
        self.lows, sizes = [], []
        for clock in clocks:
            # A margin on either side, since the shift of a clock with dates is not exact.
            low, high = (spells.entry - clock.shift).min() - 2, (spells.exit - clock.shift).max() + 3
            check_span(low + 2, high - 3)
            self.lows.append(math.floor(low))
            sizes.append(math.ceil(high) - math.floor(low) if by_time else 1)
        self.shape = (int(group.max()) + 1, *sizes)
        self.strides = [math.prod(sizes[i + 1 :]) * by_time for i in range(len(sizes))]
        self.base = group * math.prod(sizes) - np.dot(self.lows, self.strides)

    def sweep(self, weights: np.ndarray, check: Callable[[int], None]) -> np.ndarray:
        """Find the cells in use and those of the exits that may be events, and return the weighted time in each."""
        spells = self.spells
        cells, lived = time_lived(spells.entry, spells.exit, weights, self.base, self.clocks, self.strides, check)
        cells, lived = cells[lived[0] > 0], lived[:, lived[0] > 0]
        self.rows = rows = np.flatnonzero((spells.event | (spells.cause >= 0)) & (spells.mass > 0))
        clocks = [clock.take(rows) for clock in self.clocks]
        years = [clock.years(spells.entry[rows], spells.exit[rows])[1] for clock in clocks]
        self.rest = (clocks[0].end(years[0]) - spells.exit[rows]).clip(0)
        exits = self.base[rows] + sum(year * stride for year, stride in zip(years, self.strides, strict=True))
        self.cells = np.union1d(cells, pd.unique(exits))
        if not len(self.cells):
            raise DataError("No time was lived: every life leaves as it enters.")
        if self.complete:
            self.cells = np.arange(self.cells[0], self.cells[-1] + 1)
        check(len(self.cells))
        self.place = np.searchsorted(self.cells, exits)
        totals = np.zeros((len(weights), len(self.cells)))
        totals[:, np.searchsorted(self.cells, cells)] = lived
        return totals

    def deaths(self, mass: np.ndarray, which: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The deaths among `rows` in each cell, and the rest of their years."""
        place, mass = self.place[which], mass[self.rows[which]]
        deaths, rest = (np.bincount(place, values, len(self.cells)) for values in (mass, mass * self.rest[which]))
        return deaths.astype(float), rest


def _figures(
    data: Observations, grid: _Grid, mass: np.ndarray, central: np.ndarray, square: np.ndarray | None, tail: float
) -> dict[str, np.ndarray]:
    deaths, rest = grid.deaths(mass, grid.spells.event[grid.rows])
    ratio = 1.0 if square is None else divide(square, central, 1.0)
    rate = poisson_rate(deaths, central, ratio, tail)
    columns = {"deaths": deaths, "central": central, "initial": central + rest, **rate}
    columns["q"] = -np.expm1(-rate["hazard"])
    columns["q_standard_error"] = np.exp(-rate["hazard"]) * rate["standard_error"]
    columns |= {f"q_{side}": -np.expm1(-rate[side]) for side in ("lower", "upper")}
    if square is not None:
        columns["variance_ratio"] = np.asarray(ratio)
    cause, causes = grid.spells.cause[grid.rows], dict(enumerate(data.causes))
    if causes and (cause < 0).any():
        causes[-1] = "unknown" if "unknown" not in data.causes else "(unknown)"
    for code, name in causes.items():
        deaths, rest = grid.deaths(mass, cause == code)
        columns |= {f"deaths_{name}": deaths, f"initial_{name}": central + rest}
    return columns
