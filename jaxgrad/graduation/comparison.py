"""Two experiences side by side: by their curves, and by their parameters."""

import dataclasses
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy import special

from jaxgrad.engine.flat import flatten
from jaxgrad.errors import DataError
from jaxgrad.fitting.fitted import Fit
from jaxgrad.graduation.tables import Curve, limits
from jaxgrad.hazards.base import Hazard
from jaxgrad.kinds.lives.causes import choose


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class ExperienceComparison:
    """The result of `compare_experiences`.

    Attributes:
        curves: By `age`: the hazards `first` and `second` at the middle of the year, and their `ratio` with `lower`
            and `upper`.
        crossings: The exact ages at which the curves cross.
        parameters: By parameter: `first`, `second`, `difference`, `standard_error` and `p_value`. None unless both
            are fits of one formula, with the same scaling, knots or table.
        p_value: That of Wald's test that all the parameters are equal, or None.
        message: The findings in words.
    """

    curves: pd.DataFrame
    crossings: tuple[float, ...]
    parameters: pd.DataFrame | None
    p_value: float | None
    message: str

    def __repr__(self) -> str:
        return self.message if self.parameters is None else f"{self.message}\n\n{self.parameters}"


def compare_experiences(
    first: Fit | Hazard,
    second: Fit | Hazard,
    ages: Any = None,
    *,
    covariates: Any = None,
    level: float = 0.95,
    cause: Any = None,
) -> ExperienceComparison:
    """Compare the graduations of two independent experiences, such as men and women, and flag any crossing.

    Args:
        first: A fit; or a model or standard table, which is taken to have no error.
        second: Another.
        ages: Exact ages. The default is those that both cover.
        covariates: One row of covariates, if either model has any.
        level: The confidence level of the limits of the ratio.
        cause: The one cause to compare, of a model that has several. The default is all together.
    """
    pair = Curve(first, cause), Curve(second, cause)
    for curve in pair:
        if cause is not None and curve.causes and choose(cause, curve.causes) != curve.causes:
            raise DataError(f"A graduation of {', '.join(curve.causes)} together cannot be taken apart by cause.")
    if ages is None:
        own = [curve.ages(None) for curve in pair if curve.has_ages] or [pair[0].ages(None)]
        if not len(ages := np.intersect1d(own[0], own[-1])):
            raise DataError("The two have no age in common. Give ages, to compare them by extrapolation.")
    ages = pair[0].ages(ages)
    for curve in pair:
        curve.warn_if_extrapolated(ages)
        curve.warn_of_steps(ages)
    (one, one_error), (other, other_error) = (curve.hazards(ages, covariates, cumulative=False) for curve in pair)
    with np.errstate(all="ignore"):
        ratio = one / other
        error = ratio * np.hypot(np.nan_to_num(one_error / one), np.nan_to_num(other_error / other))
        log = np.log(ratio)
    lower, upper = limits(ratio, error, level)
    curves = pd.DataFrame({"age": ages, "first": one, "second": other, "ratio": ratio, "lower": lower, "upper": upper})
    differ = np.isfinite(log) & (np.abs(log) > 1e-12)
    middle, log = ages[differ] + 0.5, log[differ]
    before = np.flatnonzero(log[:-1] * log[1:] < 0)
    crossings = middle[before] + np.diff(middle)[before] * log[before] / (log[before] - log[before + 1])

    extent = f"from {ages[0]:g} to {ages[-1]:g}"
    if len(crossings):
        clear = (lower > 1).any() and (upper < 1).any()
        message = f"The curves cross at age {', '.join(f'{age:.1f}' for age in crossings)}. " + (
            "Each is significantly above the other at some ages."
            if clear
            else "On one side at least the difference is within sampling error, so the crossing may not be real."
        )
    elif len(log):
        apart = np.count_nonzero((lower > 1) | (upper < 1))
        side = "above" if log[0] > 0 else "below"
        message = f"The first lies {side} the second {extent}, significantly at {apart} of {len(ages)} ages."
    else:
        message = f"The curves do not differ {extent}."
    whole = not any(curve.cause for curve in pair)
    parameters, p_value = _parameters(pair[0].fit, pair[1].fit) if whole else (None, None)
    if p_value is not None:
        message += f" The test that all parameters are equal has p = {p_value:.2g}."
    elif whole and parameters is None and pair[0].fit and pair[1].fit:
        message += " The formulas differ in form or scaling, so their parameters cannot be compared."
    for place, curve in zip(("first", "second"), pair, strict=True):
        message += f" The {place} counts {', '.join(curve.causes)}." * bool(curve.causes)
    return ExperienceComparison(curves, tuple(crossings.tolist()), parameters, p_value, message)


def _parameters(first: Fit | None, second: Fit | None) -> tuple[pd.DataFrame | None, float | None]:
    if first is None or second is None or list(first.estimates) != list(second.estimates):
        return None, None
    knowns = [flatten(fit.model).knowns for fit in (first, second)]
    alike = type(first.model) is type(second.model) and len(knowns[0]) == len(knowns[1])
    if not (alike and all(jax.tree.map(np.array_equal, *knowns))):
        return None, None
    frame = pd.DataFrame({"first": dict(first.estimates), "second": dict(second.estimates)}).rename_axis("parameter")
    covariance, difference = first.covariance + second.covariance, (frame["first"] - frame["second"]).to_numpy()
    error = np.sqrt(covariance.diagonal())
    moving = error > 0
    z = difference / np.where(moving, error, np.nan)
    frame = frame.assign(difference=difference, standard_error=error, p_value=2 * special.ndtr(-np.abs(z)))
    if not moving.any():
        return frame, None
    correlation = covariance[np.ix_(moving, moving)] / np.outer(error[moving], error[moving])
    return frame, float(special.chdtrc(moving.sum(), z[moving] @ np.linalg.solve(correlation, z[moving])))
