"""The cells of age and year that some exposures fill."""

from typing import Any, NamedTuple

import numpy as np

from jaxgrad.covariates.effects import Column
from jaxgrad.errors import DataError
from jaxgrad.observations.rows import LIVES, column
from jaxgrad.observations.sketch import Sketch


class Cells(NamedTuple):
    """Those that have exposure.

    Attributes:
        ages: The ages as stated, in order; `knots` has the exact ages between them.
        years: Likewise.
        cohorts: The first year of birth of each cohort that has an effect, if there are any.
        age: Each cell's position among the ages; `year` and `cohort` likewise.
        deaths: Each cell's, divided by any variance ratio; `exposure` likewise, and central.
    """

    ages: np.ndarray
    knots: np.ndarray
    years: np.ndarray
    cohorts: np.ndarray
    age: np.ndarray
    year: np.ndarray
    cohort: np.ndarray
    deaths: np.ndarray
    exposure: np.ndarray


def _cohorts(born: np.ndarray, deaths: np.ndarray, pool: int) -> np.ndarray:
    every = np.unique(born)
    dying = np.unique(born[deaths > 0])
    own = dying[(dying >= every[0] + pool) & (dying <= every[-1] - pool)]
    if len(own) < 4:
        raise DataError(f"Only {len(own)} cohorts are left with an effect of their own. Pool fewer, or give more data.")
    return np.append(every[0], own[1:])


def cells_of(sketch: Sketch, year: Any, name: str, pool: int | None, *, smoothed: bool = False) -> Cells:
    """`pool` is None without cohorts. If the rates are `smoothed`, an age or a year needs no deaths of its own."""
    data = sketch._rows
    if data is None or not isinstance(year, Column) or (column(data, "kind") == LIVES).any():
        raise DataError(
            f"{name} is fitted to exposures by age and year. Make those of records with crude.exposure_table."
        )
    exposure = sketch.lives * (sketch.exit - sketch.entry)
    seen = (column(data, "exposure") > 0) | smoothed
    (ages, age), (years, place) = (
        np.unique(each[seen], return_inverse=True) for each in (column(data, "age"), data.design[year.key][0])
    )
    if min(len(ages), len(years)) < 2:
        raise DataError(f"{name} needs several ages and several values of {year.source!r}.")
    if (years % 1).any():
        raise DataError(f"{year.source!r} must hold whole years, and has {years[years % 1 != 0][0]:g}.")
    ends = [np.full(len(ages), start) for start in (np.inf, -np.inf)]
    np.minimum.at(ends[0], age, data.upper[seen])
    np.maximum.at(ends[1], age, data.upper[seen])
    starts = np.full(len(ages), np.inf)
    np.minimum.at(starts, age, data.lower[seen])
    if (ends[0] != ends[1])[:-1].any() or (ends[1][:-2] > starts[1:-1] + 1e-9).any():
        raise DataError(f"{name} needs the same bands of age in every year, with none that overlap.")
    places, cell = np.unique(age * len(years) + place, return_inverse=True)
    deaths, exposure = (np.bincount(cell, each[seen]) for each in (sketch.events, exposure))
    age, place = np.divmod(places, len(years))
    for what, labels, codes in () if smoothed else (("age", ages, age), ("year", years, place)):
        if len(empty := labels[np.bincount(codes, deaths) == 0]):
            raise DataError(
                f"There are no deaths at all in the {what} {empty[0]:g}, so its rates run to 0. Leave it out."
            )
    cohorts, born = np.zeros(0), years[place] - ages[age]
    if pool is not None:
        if (np.diff(ages) != 1).any() or np.diff(years).min() != 1:
            raise DataError(f"{name} has cohorts, so it needs single years of age and of time, with no age left out.")
        cohorts = _cohorts(born, deaths, pool)
    return Cells(
        ages, ends[0][:-1], years, cohorts, age, place, np.searchsorted(cohorts, born, "right") - 1, deaths, exposure
    )
