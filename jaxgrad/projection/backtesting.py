"""Forecasting years that are known, from the years before them."""

from typing import Any

import numpy as np

from jaxgrad.covariates.effects import Column
from jaxgrad.errors import DataError
from jaxgrad.fitting.fit import fit
from jaxgrad.fitting.fitted import normal_quantile
from jaxgrad.hazards.surfaces.terms import Surface
from jaxgrad.inference.prediction import predict
from jaxgrad.observations.rows import CENTRAL, INITIAL, Observations, column, require_observations, source_table
from jaxgrad.projection.forecasting import forecast
from jaxgrad.quantities import hazard, independent_rate


def backtest(model: Surface, data: Observations, last_year: int, *, level: float = 0.95, **options: Any) -> Any:
    """Fit a surface to the years up to one, and set its forecast against the later ones.

    Args:
        model: The surface.
        data: Central or initial exposures of all the years.
        last_year: The last that the fit sees.
        level: That of the limits.
        **options: Those of `forecast`.

    Returns:
        A pandas frame by year, of `actual` and `expected` deaths and their `ratio`; the `error`, which is the root
        mean square of the log of that ratio by age, weighted by deaths; and the share of ages `covered` by limits that
        allow for the forecast and for chance in the deaths.
    """
    import pandas as pd

    if not isinstance(model, Surface):
        raise TypeError(f"backtest takes a surface such as LeeCarter(), not {type(model).__name__}.")
    require_observations(data)
    years = source_table(data).numbers(model.year.source)
    held = (years > last_year) & (column(data, "exposure") > 0)
    kinds = set(column(data, "kind").tolist())
    if not held.any() or (years > last_year).all() or kinds not in ({CENTRAL}, {INITIAL}) or len(data.causes) > 1:
        raise DataError(f"A back-test needs exposures of one kind and one cause, both up to {last_year} and after it.")
    later, future = data[held], forecast(fit(model, data[years <= last_year]), int(years[held].max()), **options)
    bands = {"#start": later.lower, "#middle": (later.lower + later.upper) / 2, "#width": later.upper - later.lower}
    rows, initial = source_table(later).with_columns(bands), kinds == {INITIAL}
    if initial:
        rate = predict(future, independent_rate, Column("#start"), width=Column("#width"), covariates=rows)
    else:
        rate = predict(future, hazard, Column("#middle"), covariates=rows)
    deaths, expected = later.count, rate.value * column(later, "exposure")
    # On the scale of square roots, where a count's variance is steady.
    chance = column(later, "variance_ratio") * (1 - rate.value * initial)
    spread = np.sqrt(chance + expected * (rate.standard_error / rate.value) ** 2) / 2
    covered = abs(np.sqrt(deaths) - np.sqrt(expected)) <= normal_quantile(level) * spread
    squares = deaths * np.log(np.where(deaths > 0, deaths, expected) / expected) ** 2
    frame = pd.DataFrame({"actual": deaths, "expected": expected, "error": squares, "covered": covered})
    frame = frame.groupby(pd.Index(years[held].astype(int), name="year")).agg(
        {"actual": "sum", "expected": "sum", "error": "sum", "covered": "mean"}
    )
    frame.insert(2, "ratio", frame.actual / frame.expected)
    return frame.assign(error=np.sqrt(frame.error / frame.actual))
