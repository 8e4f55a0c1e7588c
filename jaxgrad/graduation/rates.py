"""A model's rates over bands of age, with their derivatives in its free parameters."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxgrad.graduation.stand_ins import is_formula, is_relation, stand_in
from jaxgrad.hazards.base import Hazard, is_own
from jaxgrad.hazards.graduated.standard import StandardTable
from jaxgrad.integration.rules import panels
from jaxgrad.integration.rules.panels import ORDER
from jaxgrad.kinds.lives.expectation import OVER_BAND, central_rate
from jaxgrad.numerics.precision import Scalar, float64
from jaxgrad.observations.rows import needs_central_rate
from jaxgrad.quantities.evaluator import Evaluator
from jaxgrad.quantities.grid import Grid
from jaxgrad.quantities.tabulating import Need, between

_BLOCK, _FEW = 128, 4096
# How small the last terms of a band's Legendre series must be; and a rate near that at which a stand-in levels off.
_TOLERANCE, _HUGE = 1e-11, 1e100
_CUMULATIVE = Need(lambda start, end, **_: between(start, end), bounded=True)
_AT_MIDDLE = _CUMULATIVE._replace(cumulative=False)


class Sloped(NamedTuple):
    """Values, and a row of derivatives in the free parameters for each."""

    values: np.ndarray
    slopes: np.ndarray

    def errors(self, covariance: np.ndarray) -> np.ndarray:
        """Standard errors, by the delta method."""
        return np.sqrt(np.maximum(np.sum(self.slopes @ covariance * self.slopes, axis=1), 0.0))

    def as_probability(self) -> "Sloped":
        """The probability of leaving, if these are cumulative hazards."""
        return Sloped(-np.expm1(-self.values), np.exp(-self.values)[:, None] * self.slopes)


def _rate(law: Hazard, start: Scalar, end: Scalar, *, cause: str | None, cumulative: bool) -> Scalar:
    law = law if cause is None else law.by_cause()[cause]
    return law.cumulative_hazard(start, end) if cumulative else law.hazard((start + end) / 2)


def model_rates(
    model: Hazard,
    start: np.ndarray,
    end: np.ndarray,
    *,
    cumulative: bool,
    inputs: Mapping[str, np.ndarray] | None = None,
    cause: str | None = None,
) -> Sloped:
    """The hazard at the middle of each band, or its integral over the band; NaN where it is negative."""
    if isinstance(model, StandardTable) and not is_own(model) and len(start) <= _FEW:
        # With no parameters it has no slopes, and so nothing to compile.
        values = model._between(start, end) if cumulative else model._at((start + end) / 2)
        return Sloped(np.asarray(values), np.zeros((len(start), 0)))
    if cumulative and is_formula(model) and len(start) <= _FEW // ORDER and (found := _integrated(model, start, end)):
        return found
    need = _CUMULATIVE if cumulative else _AT_MIDDLE
    return _evaluated(_rate, need, model, start, end, inputs or {}, cause=cause, cumulative=cumulative)


def _integrated(formula: Hazard, start: np.ndarray, end: np.ndarray) -> Sloped | None:
    """A formula's integrals from the code for its hazard, if one polynomial describes that in each band."""
    times, slopes = panels.place(start, end, np.append(panels.gauss(ORDER)[0], [0.0, 1.0]), curved=False)
    found = np.column_stack(model_rates(formula, times.ravel(), times.ravel(), cumulative=False))
    found = found.reshape(*times.shape, found.shape[1]) * slopes[..., None]
    if not np.isfinite(found).all():
        return None
    series = panels.to_series(ORDER).T @ found[:, :ORDER]
    if (abs(series[:, -2:]).sum(axis=1) > _TOLERANCE * abs(found).max(axis=1)).any():
        return None
    return Sloped(series[:, 0, 0], series[:, 0, 1:])


def central_rates(
    model: Hazard, start: np.ndarray, end: np.ndarray, *, inputs: Mapping[str, np.ndarray], cause: str | None
) -> Sloped:
    """What the likelihood expects of a unit of central exposure in each band."""
    found = model_rates(model, start, end, cumulative=False, inputs=inputs, cause=cause)
    if (wide := needs_central_rate(start, end)).any():
        own = {key: matrix[wide] for key, matrix in inputs.items()}
        found.values[wide], found.slopes[wide] = _evaluated(
            central_rate, OVER_BAND, model, start[wide], end[wide], own, cause=cause
        )
    return found


def _evaluated(
    function: Callable[..., Scalar],
    need: Need,
    model: Hazard,
    start: np.ndarray,
    end: np.ndarray,
    inputs: Mapping[str, np.ndarray],
    **options: Any,
) -> Sloped:
    if is_formula(model) or is_relation(model):
        shared = stand_in(model)
        rates = _evaluated(function, need, shared.law, start, end, inputs, **options)
        if not (rates.values > _HUGE).any():
            return Sloped(rates.values, rates.slopes[:, shared.used])
    bands = {"start": np.asarray(start, float)[:, None], "end": np.asarray(end, float)[:, None]}
    grid = Grid(function, need, model, bands, tuple(options.items()), dict(inputs), len(start), (len(start),))
    with float64():
        evaluator = Evaluator(grid, block=None if need.meshed else _BLOCK)
        values, slopes = np.empty(len(start)), np.empty((len(start), len(evaluator.free)))
        for rows, found in evaluator.blocks(True) if len(start) else ():
            values[rows], slopes[rows] = found
    # A parameter at its limit has no variance, and may have no finite slope.
    return Sloped(np.where(values < 0, np.nan, values), np.where(np.isfinite(slopes), slopes, 0.0))
