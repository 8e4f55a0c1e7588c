"""`residuals`: a kind's own, and the scores and influences that every kind has."""

from typing import Any, Literal

import numpy as np

from jaxgrad.engine.flat import Flat, flatten
from jaxgrad.engine.placement import CORES
from jaxgrad.errors import DataError
from jaxgrad.fitting.fitted import Fit
from jaxgrad.hazards.base import Hazard, require_hazard
from jaxgrad.inference.refitting import data_of, inverse_information, require_fit
from jaxgrad.likelihood.kind import Independent, kind_of
from jaxgrad.numerics.precision import precise
from jaxgrad.observations.rows import Observations

_OF_LIVES = ("cox_snell", "martingale", "deviance")
_OF_RISK_SETS = ("schoenfeld", "scaled_schoenfeld")
_OF_ANY = ("score", "dfbeta")


def _unit_scores(fit: Fit, flat: Flat, units: Independent) -> tuple[np.ndarray, np.ndarray]:
    """Each independent unit's gradient in the free parameters before its weight, and that weight: its rows' mean."""
    kind = kind_of(fit.model)
    data = fit.data
    multipliers = kind.multipliers(data)
    squares = kind.sandwich_weights(data)
    # A row's multiplier holds its count, and the sandwich's holds its weight once more.
    weights = np.ones(len(data)) if squares is None else squares / np.where(multipliers > 0, multipliers, 1.0)
    unit_weights = np.bincount(units.codes, weights) / np.bincount(units.codes)
    shares = np.where(unit_weights[units.codes] > 0, weights / unit_weights[units.codes], 1.0)
    # Rows of weight 0 would not be packed. Only a nonparametric fit's scores depend on the other units' weights.
    packed = kind.packed(flat, data if kind.nonparametric else data.replace(weight=None), {}, CORES, None)
    packed.refine(fit.free)
    return np.asarray(packed.summed(fit.free, packed.clustering(units.codes, shares)))[:, 1:], unit_weights


def _in_natural_parameters(flat: Flat, free: np.ndarray, scores: np.ndarray) -> np.ndarray:
    jacobian = flat.jacobian(free)
    natural = scores / jacobian.diagonal()
    for piece, _ in flat.layout.joint:
        natural[:, piece.span] = scores[:, piece.span] @ np.linalg.pinv(jacobian[piece.span, piece.span])
    return natural


@np.errstate(all="ignore")
def _by_parameter(fit: Fit, name: str) -> Any:
    import pandas as pd

    require_fit(fit, any_model=True)
    flat = flatten(fit.model)
    units = kind_of(fit.model).independent_units(fit.model, data_of(fit))
    scores, weights = _unit_scores(fit, flat, units)
    if name == "score":
        values = _in_natural_parameters(flat, fit.free, scores)
    else:
        covariance = inverse_information(fit, "The dfbeta residual")
        values = (
            (scores * weights[:, None])
            @ covariance
            @ np.where(covariance.diagonal() == 0, 0.0, flat.jacobian(fit.free)).T
        )
    values[:, np.isnan(list(fit.standard_errors.values())) & (fit.covariance_type != "none")] = np.nan
    if isinstance(units.name, list):
        index = pd.MultiIndex.from_tuples(units.labels, names=units.name)
    else:
        index = None if units.labels is None else pd.Index(units.labels, name=units.name)
    return pd.DataFrame(values, index, list(fit.estimates))


@precise
def residuals(
    fit: Fit | Hazard,
    kind: Literal[
        "cox_snell", "martingale", "deviance", "score", "dfbeta", "schoenfeld", "scaled_schoenfeld"
    ] = "martingale",
    *,
    cause: Any = None,
    data: Observations | None = None,
) -> Any:
    """A residual for each row: that of one of its lives, or of its deaths on its exposure.

    Args:
        fit: A fit, or a model.
        kind: "cox_snell" is the cumulative hazard from entry to exit, or its mean over the row's interval; for
            exposures, the expected deaths. "martingale" is events less that. "deviance" is the signed root of the
            row's deviance, and is nearer to normal.

            Every fit has two more, which give a pandas frame with a column for each parameter and a row for each
            independent unit: a life, a group that shares a frailty, a couple or a record. "score" is the unit's
            gradient, before its weight. "dfbeta" is about how much the estimates would fall without it.

            For `Cox` and `FineGray`, "score" has a row for each row of the data, and the columns of one cause.
            "schoenfeld" has a row for each event, by stratum and time: its covariates less their mean among those at
            risk. "scaled_schoenfeld" estimates the coefficient at that time.
        cause: A cause or a list of them, rather than all together.
        data: Other observations than the fit's own.
    """
    name = kind.lower().replace("-", "_")
    if name not in (*_OF_LIVES, *_OF_ANY, *_OF_RISK_SETS):
        raise ValueError(
            f'kind must be "cox_snell", "martingale", "deviance", "score" or "dfbeta", not {kind!r}. '
            'For Cox there are also "schoenfeld" and "scaled_schoenfeld".'
        )
    if not isinstance(fit, Hazard):
        require_fit(fit, checked=False, any_model=True)
    model = fit.model if isinstance(fit, Fit) else fit
    if (found := kind_of(model).residuals(fit, name, cause, data)) is not NotImplemented:
        return found
    if name in _OF_RISK_SETS:
        raise TypeError(
            f"The {name} residual is for a fit of Cox or FineGray. Fit Regression(Cox(), ph=...) to the same rows."
        )
    if name in _OF_LIVES:
        require_hazard(model, f'Any fit has "score" and "dfbeta" residuals. For the {name} residual, its model')
    if isinstance(fit, Fit):
        data_of(fit)
    if data is not None or cause is not None:
        raise DataError(
            f"The {name} residuals are those of the fit's own rows and all causes. Leave out data= and cause=."
        )
    return _by_parameter(fit, name)  # type: ignore[arg-type]
