"""Scales of improvement: reading them, and the factors that they make."""

import os
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from jaxgrad.errors import DataError, DataWarning
from jaxgrad.files import Table
from jaxgrad.files.options import fold
from jaxgrad.graduation.reading import RATES, Published, read_source
from jaxgrad.hazards.graduated.standard import StandardTable, age_ranges


def read_improvement_scale(path: Any, **options: Any) -> pd.Series | pd.DataFrame:
    """Read yearly rates of improvement for `project` or `forecast`: a series by age, or a frame of ages by years.

    Args:
        path: XTbML, the Society of Actuaries' CSV export, or a table with a column `age`. Beside that it has a column
            `improvement`, `rate` or `q`, and perhaps `year`; or else a column named for each year.
        **options: Those of `read_table`.
    """
    name = Path(path).name if isinstance(path, str | os.PathLike) else ""
    try:
        source = read_source(path, options)
        ages, years, rates = _published(source) if isinstance(source, Published) else _plain(source)
        if not (given := ~np.isnan(rates)).any() or np.isnan(ages[given]).any():
            raise DataError("A scale needs rates, and an age for each.")
        ages, years, rates = ages[given], years[given], rates[given]
        by_age = np.isnan(years).all()
        if not by_age and (years % 1 != 0).any():
            raise DataError("A scale by year needs a whole year for each rate.")
        scale = pd.Series(rates, ages if by_age else [ages, years.astype(int)]).sort_index()
        if (twice := scale.index.duplicated()).any():
            raise DataError(
                f"There is more than one rate at age {age_ranges(scale.index.get_level_values(0)[twice])}. "
                "Keep one scale's rows in the file."
            )
    except DataError as error:
        raise DataError(f"{name}: {error}" if name else str(error)) from None
    return scale if by_age else scale.unstack()


def _published(source: Published) -> np.ndarray:
    if len(source.parts) != 1 or not source.parts[0].cells:
        raise DataError("The file must hold one table of rates, to be a scale of improvement.")
    if "mortality" in fold(source.content):
        raise DataError(f"The file says that it holds {source.content}, so it is no scale of improvement.")
    part = source.parts[0]
    axes = [fold(axis).removeprefix("attained").removeprefix("calendar") for axis in part.axes]
    if axes not in (["age"], ["age", "year"], ["year", "age"]):
        raise DataError(f"The table is by {' and '.join(part.axes)}, and a scale is by age, or by age and year.")
    part.require_fractions()
    return np.array(part.cells).T[[1, 0, 2] if axes[0] == "year" else [0, 1, 2]]


def _plain(table: Table) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    ages, widths = table.ages("x" if "x" in table and "age" not in table else "age")
    if (wide := np.isfinite(widths) & (widths != 1)).any():
        raise DataError(f"A scale needs single ages, and has a band in {table.describe_rows(wide)}.")
    if rate := next((name for name in ("improvement", *RATES) if name in table), None):
        return ages, table.numbers("year") if "year" in table else np.full(len(ages), np.nan), table.numbers(rate)
    if not (years := [name for name in table.names if name.strip().removesuffix("+").isdecimal()]):
        raise DataError(f"A scale needs a column 'improvement', or one named for each year. It is {table!r}.")
    across = np.repeat([float(name.strip().removesuffix("+")) for name in years], len(ages))
    return np.tile(ages, len(years)), across, np.concatenate([table.numbers(name) for name in years])


def _at_ages(scale: pd.Series | pd.DataFrame, ages: np.ndarray) -> Any:
    """A scale's rows for these ages. Beyond its own, the nearest one's go on."""
    if not pd.api.types.is_numeric_dtype(scale.index) or scale.index.has_duplicates or not len(scale):
        raise DataError("A scale of improvement needs ages as its index, each of them once.")
    low, high = scale.index.min(), scale.index.max()
    if (outside := (ages < low) | (ages > high)).all():
        raise DataError(f"The scale of improvement is for ages {low:g} to {high:g}, and not {age_ranges(ages)}.")
    rows = scale.reindex(ages.clip(low, high))
    if (held := outside & (rows.to_numpy(float).reshape(len(ages), -1) != 0).any(axis=1)).any():
        warnings.warn(
            f"The scale of improvement runs from age {low:g} to {high:g}, so its nearest age's rates are used at age "
            f"{age_ranges(ages[held])}.",
            DataWarning,
            stacklevel=5,
        )
    return rows


def _in_year(given: Any, ages: np.ndarray, year: int) -> np.ndarray:
    if isinstance(given, pd.DataFrame):
        given = given.rename(columns=int)
        given = given.reindex(columns=[min(year, given.columns.max())]).iloc[:, 0]
    rates = np.asarray([given(age, year) for age in ages] if callable(given) else given, float)
    if rates.shape not in ((), ages.shape):
        raise DataError(f"improvement must be one number, or one for each of the {len(ages)} ages.")
    return np.broadcast_to(rates, ages.shape)


def improvement_factors(improvement: Any, ages: np.ndarray, first: int, last: int) -> np.ndarray:
    """A row for each age, of q in each year from the first to the last over q in the first."""
    if isinstance(improvement, StandardTable):
        improvement = pd.Series(improvement.q, improvement.ages)
    elif isinstance(improvement, Mapping):
        improvement = pd.Series(improvement, dtype=float)
    if isinstance(improvement, pd.Series | pd.DataFrame):
        improvement = _at_ages(improvement, ages)
    factors = [np.ones(len(ages))]
    for step in range(first + 1, last + 1):
        rates = _in_year(improvement, ages, step)
        if (bad := ~(np.abs(rates) < 0.5)).any():
            raise DataError(
                f"The improvement is missing, or not a fraction such as 0.015, at age {age_ranges(ages[bad])} "
                f"in {step}."
            )
        factors.append(factors[-1] * (1 - rates))
    return np.transpose(factors)
