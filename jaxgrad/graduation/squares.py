"""Graduation by weighted least squares."""

import dataclasses
import warnings
from typing import Any, Literal

import numpy as np

from jaxgrad.covariates.effects import effects
from jaxgrad.crude.confidence import divide
from jaxgrad.engine.flat import flatten
from jaxgrad.errors import DataError, DataWarning, FitError, FitWarning
from jaxgrad.fitting.fit import fit
from jaxgrad.fitting.fitted import Fit
from jaxgrad.fitting.search.objective import inverse
from jaxgrad.graduation.experience import experience
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.graduated.causes import ALL_COUNTED, PASS_CAUSE, rests_on_table, warn_of_causes
from jaxgrad.kinds.lives.causes import of_cause
from jaxgrad.likelihood import log_likelihood
from jaxgrad.models.modules import describe
from jaxgrad.observations import INITIAL, Observations


def least_squares(
    model: Hazard,
    data: Observations,
    *,
    weights: Literal["exposure", "inverse_variance"] = "exposure",
    cause: Any = None,
) -> Fit:
    """Fit a model, usually a `Relation`, by the least weighted sum of squares of crude less graduated rates.

    The rates are q for initial exposures, and otherwise hazards. The covariance is the sandwich that the Poisson or
    binomial variance gives, and the log-likelihood is that at these estimates.

    Args:
        model: A model without covariates.
        data: Exposures, or records.
        weights: "exposure", or "inverse_variance" for one over the crude rate's estimated variance. Where no one or
            everyone died that estimate is 0, so the variance under the fit by likelihood is used. This weighting
            favors ages with few deaths, and lowers the rates by about one death an age.
        cause: The cause, or list of causes, to count as deaths. The default is all together.
    """
    from scipy import optimize

    if weights not in ("exposure", "inverse_variance"):
        raise ValueError(f'weights must be "exposure" or "inverse_variance", not {weights!r}.')
    if effects(model) or model.by_cause():
        raise ValueError("Least squares fits one rate at each age, so the model can have no covariates or causes.")
    data = of_cause(data, cause)[0]
    if cause is None and rests_on_table(model):
        warn_of_causes(data, PASS_CAUSE)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ALL_COUNTED, DataWarning)
        warnings.simplefilter("ignore", FitWarning)
        start = fit(model, data)
    if start.status != "converged":
        raise FitError(f"Least squares starts from the fit by likelihood, which is at a limit. {start.message}")
    found, flat = experience(data), flatten(start.model)
    seen = found.exposure > 0
    exposure, crude = found.exposure[seen], divide(found.deaths, found.exposure)[seen]
    weight = exposure
    if weights == "inverse_variance":
        variance = found.ratio[seen] * crude * (1 - crude if found.kind == INITIAL else 1.0) / exposure
        weight = 1 / np.where(variance > 0, variance, found.expected(start.model).variance[seen] / exposure**2)
    # In units of the first fit's standard errors, and with a sum of squares near 1, so that tolerances mean something.
    moving = start.free_covariance.diagonal() > 0
    axes = np.eye(len(moving))[:, moving] @ np.linalg.cholesky(start.free_covariance[np.ix_(moving, moving)])
    root = np.sqrt(weight / (weight @ (found.expected(start.model).variance[seen] / exposure**2)))

    def residuals(point: np.ndarray) -> np.ndarray:
        try:
            return root * (found.expected(flat.at(start.free + axes @ point)).deaths.values[seen] / exposure - crude)
        except DataError:
            # A rate out of range: the search steps back from it.
            return np.full(len(crude), np.inf)

    def slopes(point: np.ndarray) -> np.ndarray:
        return (
            (root / exposure)[:, None] * found.expected(flat.at(start.free + axes @ point)).deaths.slopes[seen] @ axes
        )

    best = optimize.least_squares(residuals, np.zeros(axes.shape[1]), slopes, ftol=1e-15, xtol=1e-12, gtol=1e-12)
    free = start.free + axes @ best.x
    solver = inverse(best.jac.T @ best.jac) @ best.jac.T
    if np.abs(solver @ best.fun).max() > 1e-3:
        raise FitError(
            f"Least squares has no minimum for {describe(model)} with every rate in range: it would make some rate "
            "negative or 1. Use the other weights, or maximum likelihood."
        )
    fitted = flat.at(free)
    spread = axes @ solver * (root * np.sqrt(found.expected(fitted).variance[seen]) / exposure)
    covariance, estimates = spread @ spread.T, flat.natural(free)
    return dataclasses.replace(
        start,
        model=fitted,
        estimates=dict(zip(flat.names, estimates.tolist(), strict=True)),
        standard_errors=dict(zip(flat.names, flat.standard_errors(free, covariance).tolist(), strict=True)),
        log_likelihood=float(log_likelihood(fitted, data)),
        message=f"Fitted by least squares, weighted by {weights.replace('_', ' ')}.",
        covariance_type="sandwich",
        free=free,
        free_covariance=covariance,
    )
