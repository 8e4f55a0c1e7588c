"""Graphical graduation: pooled crude rates to draw through, and adjustments by hand."""

import dataclasses
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxgrad.covariates.effects import effects
from jaxgrad.crude.confidence import binomial_limits, divide, poisson_rate, tail_of
from jaxgrad.errors import DataError
from jaxgrad.fitting.fitted import Fit
from jaxgrad.graduation.experience import Experience, experience
from jaxgrad.graduation.rates import model_rates
from jaxgrad.graduation.testing import own_data, require_maximum
from jaxgrad.hazards.graduated.drawn import Adjusted
from jaxgrad.kinds.lives.causes import of_cause
from jaxgrad.likelihood import log_likelihood
from jaxgrad.observations import INITIAL, Observations


def pool_ages(
    data: Observations,
    *,
    width: int | None = None,
    deaths: float = 5,
    mean_age: Literal["exposure", "plain"] = "exposure",
    level: float = 0.95,
    cause: Any = None,
) -> pd.DataFrame:
    """Crude rates with error bars, with sparse ages pooled.

    Args:
        data: Exposures, or records.
        width: Pool in even bands of this many years, from the first age.
        deaths: Without `width`, pool until each group has this many deaths, after division by the variance ratio.
            0 pools nothing.
        mean_age: Place a group at the mean of its ages weighted by "exposure", or at the "plain" mean.
        level: The confidence level of the bars.
        cause: The cause, or list of causes, to count as deaths. The default is all together.

    Returns:
        A row for each group: its `first` and `last` age; the mean exact `age`, taking each year at its middle;
        `deaths` and `exposure`; the `rate`, which is q for initial exposures and otherwise the hazard; its
        `standard_error`; and exact limits `lower` and `upper`, which for many deaths are 1.96 of those each side.
        `attrs["causes"]` names the causes that were counted.
    """
    if mean_age not in ("exposure", "plain"):
        raise ValueError(f'mean_age must be "exposure" or "plain", not {mean_age!r}.')
    if not (deaths >= 0 and (width is None or width >= 1)):
        raise ValueError(f"width must be at least 1 and deaths at least 0, not {width} and {deaths}.")
    return pooled(experience(of_cause(data, cause)[0]), width, deaths, mean_age, level)


def pooled(
    found: Experience, width: int | None = None, deaths: float = 5, mean_age: str = "exposure", level: float = 0.95
) -> pd.DataFrame:
    tail, exposure = tail_of(level), found.exposure
    group = found.pools(found.deaths, deaths) if width is None else ((found.age - found.age[0]) // width).astype(int)
    weight = exposure if mean_age == "exposure" else np.ones(len(exposure))
    columns = {"deaths": found.deaths, "exposure": exposure, "spread": exposure * found.ratio, "weight": weight}
    groups = pd.DataFrame({**columns, "age": found.age, "last": found.last, "moment": weight * found.middle}).groupby(
        group
    )
    sums = groups.sum().assign(first=groups.age.min(), last=groups["last"].max()).query("exposure > 0")
    died, exposed = sums.deaths.to_numpy(), sums.exposure.to_numpy()
    ratio = sums.spread.to_numpy() / exposed
    bars = poisson_rate(died, exposed, ratio, tail)
    rate = bars.pop("hazard")
    if found.kind == INITIAL:
        rate = np.minimum(rate, 1.0)
        lower, upper = np.array([binomial_limits(q, n, tail) for q, n in zip(rate, exposed / ratio, strict=True)]).T
        bars = {"standard_error": np.sqrt(divide(rate * (1 - rate) * ratio, exposed)), "lower": lower, "upper": upper}
    frame = sums[["first", "last"]].assign(age=sums.moment / sums.weight, deaths=died, exposure=exposed, rate=rate)
    frame = frame.assign(**bars).reset_index(drop=True)
    frame.attrs["causes"], frame.columns.name = found.causes, ", ".join(found.causes) or None
    return frame


def adjust(
    fit: Fit,
    *,
    factors: Mapping[float, float] | None = None,
    q: Mapping[float, float] | None = None,
    data: Observations | None = None,
) -> Fit:
    """A graduation with some ages changed by hand, to be tested, tabulated and saved like any fit.

    The parameters and their covariance stay as they were. The log-likelihood is that of the changed rates, and each
    changed age costs a degree of freedom.

    Args:
        fit: Any graduation.
        factors: For some ages, what to multiply the hazard by over that year of age, as the data define it.
        q: For some ages, the rate to put in place of the graduated one.
        data: The experience, for a fit that does not carry its own.
    """
    data, factors, q = own_data(require_maximum(fit), data), dict(factors or {}), dict(q or {})
    if both := set(factors) & set(q):
        raise DataError(f"Age {min(both):g} has both a factor and a rate. Give one.")
    if q and effects(fit.model):
        raise DataError("This graduation depends on covariates, so it has no one rate at an age. Give factors.")
    offset = 0.0 if data.age is None else float(np.nanmedian(data.lower - data.age))
    offset = min((0.0, -0.5, -1.0), key=lambda usual: abs(usual - offset))
    if q:
        starts, wanted = np.array(list(q), float) + offset, np.array(list(q.values()), float)
        with np.errstate(all="ignore"):
            ratios = -np.log1p(-wanted) / model_rates(fit.model, starts, starts + 1, cumulative=True).values
        factors |= dict(zip(q, ratios, strict=True))
    model = Adjusted(fit.model, {age + offset: factor for age, factor in factors.items()})
    value, freedom = float(log_likelihood(model, data)), fit.degrees_of_freedom + len(factors)
    message = f"Adjusted by hand at age {', '.join(f'{age:g}' for age in sorted(factors))}. {fit.message}".strip()
    return dataclasses.replace(fit, model=model, log_likelihood=value, degrees_of_freedom=freedom, message=message)
