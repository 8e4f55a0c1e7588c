"""A fit as a life table or a multiple-decrement table."""

from typing import Any

import numpy as np

from jaxgrad import quantities
from jaxgrad.errors import DataError
from jaxgrad.fitting.fitted import Fit
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.families.piecewise import increasing
from jaxgrad.inference.prediction import predict
from jaxgrad.inference.refitting import with_estimates
from jaxgrad.numerics.precision import as_float
from jaxgrad.quantities.evaluator import HOST_ELEMENTS, HOST_SLOPES
from jaxgrad.quantities.history import life_rows


class _Columns:
    """Predictions at each age of a table, for one set of covariates."""

    def __init__(self, fit: Fit | Hazard, ages: Any, covariates: Any, level: float) -> None:
        fit = with_estimates(fit)
        self.ages = increasing(np.atleast_1d(as_float(ages)), "ages")
        if not len(self.ages) or (covariates is not None and len(life_rows(covariates)) != 1):
            raise DataError("A table needs one or more ages, and is for one row of covariates.")
        gaps = np.diff(self.ages)
        self.widths = np.append(gaps, gaps[-1] if len(gaps) else 1.0)
        self.fit = fit
        self.options = {"covariates": covariates, "level": level}

    def __call__(self, name: str, quantity: Any, factor: float = 1.0, **options: Any) -> dict[str, np.ndarray]:
        on_host = quantity.spec.need.on_host
        # More at a time would need a kernel with searches in it, which for a closed surface takes minutes.
        size = int(np.clip(HOST_SLOPES // max(len(self.fit.free), 1), 1, HOST_ELEMENTS)) if on_host else len(self.ages)
        parts = [
            predict(self.fit, quantity, self.ages[first : first + size], **options, **self.options)
            for first in range(0, len(self.ages), size)
        ]
        found = [np.concatenate([np.ravel(part) for part in each]) for each in zip(*parts, strict=True)]
        names = (name, f"{name}_standard_error", f"{name}_lower", f"{name}_upper")
        return {key: factor * values for key, values in zip(names, found, strict=True)}


def life_table(
    fit: Fit | Hazard,
    ages: Any,
    *,
    covariates: Any = None,
    radix: float = 100_000,
    level: float = 0.95,
    interest: float | None = None,
) -> Any:
    """A pandas frame by age of `q`, `hazard`, `survivors`, `deaths` and `life_expectancy`, with intervals.

    Args:
        fit: A fit; or a standard table or a law, which has no intervals. With several decrements, the table is for
            all of them together.
        ages: The increasing ages. Each row reaches to the next, and the last is as wide as the one before it.
        covariates: One row of covariates, if the model has any.
        radix: The survivors at the first age.
        level: The intervals' coverage.
        interest: An effective rate, which adds the whole-life `annuity_due` and `annuity_continuous` of 1 a year, and
            the `assurance` of 1 at the end of the year of leaving.
    """
    import pandas as pd

    column = _Columns(fit, ages, covariates, level)
    columns = column("q", quantities.independent_rate, width=column.widths) | column("hazard", quantities.hazard)
    columns |= column("survivors", quantities.survival, radix, given=column.ages[0])
    columns["deaths"] = columns["survivors"] * columns["q"]
    columns |= column("life_expectancy", quantities.life_expectancy)
    if interest is not None:
        columns |= column("annuity_due", quantities.annuity, interest=interest)
        columns |= column("annuity_continuous", quantities.annuity, interest=interest, timing="continuous")
        columns |= column("assurance", quantities.assurance, interest=interest)
    return pd.DataFrame(columns, index=pd.Index(column.ages, name="age"))


def decrement_table(
    fit: Fit | Hazard, ages: Any, *, covariates: Any = None, radix: float = 100_000, level: float = 0.95
) -> Any:
    """A pandas frame by age and cause of `survivors`, `exits`, and the `dependent` and `independent` rates.

    The arguments are as for `life_table`.
    """
    import pandas as pd

    column = _Columns(fit, ages, covariates, level)
    if not column.fit.model.by_cause():
        raise DataError("The model has a single decrement. Use life_table.")
    survivors = column("survivors", quantities.survival, radix, given=column.ages[0])
    frames = {}
    for cause in column.fit.model.by_cause():
        rates = column("dependent", quantities.dependent_rate, cause=cause, width=column.widths)
        rates |= column("independent", quantities.independent_rate, cause=cause, width=column.widths)
        exits = survivors["survivors"] * rates["dependent"]
        frames[cause] = pd.DataFrame({**survivors, "exits": exits, **rates}, index=pd.Index(column.ages, name="age"))
    table = pd.concat(frames, names=["cause"]).swaplevel()
    return table.iloc[np.argsort(table.index.get_level_values("age"), kind="stable")]
