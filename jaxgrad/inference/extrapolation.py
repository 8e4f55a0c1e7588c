"""Whether a prediction rests on ages that the data never reached."""

import dataclasses
import warnings

import numpy as np

from jaxgrad import quantities
from jaxgrad.errors import ExtrapolationWarning
from jaxgrad.fitting.fitted import Fit, observed_ages
from jaxgrad.hazards.base import Hazard, nodes
from jaxgrad.hazards.families.piecewise import PiecewiseConstant
from jaxgrad.hazards.graduated.closed import closing_of
from jaxgrad.hazards.surfaces.lexis import Improved, Lexis
from jaxgrad.likelihood.kind import kind_of
from jaxgrad.quantities.evaluation import Quantity
from jaxgrad.quantities.evaluator import Evaluator
from jaxgrad.quantities.grid import Grid

# The share of a quantity that may come from outside the data; and of their range, by which one age may lie outside.
MATERIAL = 0.05
# The elements that are looked into, where many reach outside.
_SOME = 48


def _evaluated(evaluator: Evaluator, gradient: bool = False) -> np.ndarray:
    return np.concatenate([result[0] if gradient else result for _, result in evaluator.blocks(gradient)])


def _alive(fit: Fit, grid: Grid, start: np.ndarray, *ends: np.ndarray) -> np.ndarray:
    """The survival of each of a grid's rows from its start to each of its ends."""
    spec = vars(quantities.survival)["spec"]
    numbers = {"t": np.stack(ends, axis=1), "given": start[:, None]}
    shape = (grid.rows, len(ends))
    wanted = dataclasses.replace(grid, function=spec.scalar, need=spec.need, numbers=numbers, options=(), shape=shape)
    return _evaluated(Evaluator(wanted, fit.free)).reshape(shape).T


def _shares(
    fit: Fit, spec: Quantity, evaluator: Evaluator, gradient: bool, elements: np.ndarray, values: np.ndarray
) -> np.ndarray:
    """For some elements, roughly the share of the quantity that is decided outside the data."""
    grid = evaluator.grid.some(elements)
    first, last = covered_ages(fit) or (0.0, 0.0)
    numbers = {name: value[:, 0] for name, value in grid.numbers.items()}
    start, end = np.broadcast_arrays(*spec.ages(values, **numbers)[:2])
    bounds = np.clip(first, start, end), np.clip(last, start, end)
    if not isinstance(fit.model, Hazard):
        # There is no one curve of survival to say how many lives get so far.
        if "interest" not in numbers | dict(grid.options):
            return np.maximum(bounds[0] - start, end - bounds[1]) / (last - first)
        seen = dataclasses.replace(grid, numbers={**grid.numbers, "t": bounds[1][:, None]})
        late = np.nan_to_num(1 - _evaluated(evaluator.like(seen), gradient) / values)
        return np.maximum(late, (bounds[0] - start) / (last - first))
    if spec.remainder is None:
        at_first, at_last, at_end = _alive(fit, grid, start, *bounds, end)
        return np.nan_to_num((1 - at_first) / (1 - at_end)) + np.nan_to_num((at_last - at_end) / (1 - at_end))
    # A sum over the time lived has its own remainder, which the code that is already compiled can work out.
    accrued = evaluator.like(grid).accrued(start, np.stack(bounds, axis=1), gradient and evaluator.on_host)
    at_first, at_last = np.exp(-accrued.T)
    rest, factor = spec.remainder(bounds[1], at_last, **numbers)
    later = dataclasses.replace(grid, numbers={name: value[:, None] for name, value in (numbers | rest).items()})
    late = np.where(end > last, factor * _evaluated(evaluator.like(later), gradient) / values, 0.0)
    return 1 - at_first + np.where(np.isinf(values), 1.0, np.abs(np.nan_to_num(late)))


def covered_ages(fit: Fit) -> tuple[float, float] | None:
    """The range of a fit's data, or of the table that it improves."""
    if (seen := observed_ages(fit)) is None and isinstance(fit.model, Improved):
        return float(fit.model.ages[0]), float(fit.model.ages[-1]) + 1
    return seen


def holds_flat(model: Hazard) -> bool:
    """Whether a model's first and last rates go on unchanged."""
    return any(isinstance(node, PiecewiseConstant | Lexis) for node in nodes(model))


def continuation(model: Hazard) -> str:
    """What a model does outside its data, in words."""
    if kind_of(model).nonparametric:
        return "the curve is held flat"
    if (closed := closing_of(model)) and closed.tail is not None:
        return f"{continuation(closed.base)} until the table passes into its tail"
    return "the first and the last rate are held flat" if holds_flat(model) else "the law's formula is simply continued"


def warn_if_extrapolated(fit: Fit, spec: Quantity, evaluator: Evaluator, gradient: bool, values: np.ndarray) -> None:
    """Warn if a material part of any of a quantity's values comes from outside the ages of the fit's data.

    Args:
        fit: The fit.
        spec: The quantity.
        evaluator: What gave the values.
        gradient: Whether it gave their gradients too.
        values: One for each element of its grid.
    """
    if (ages := covered_ages(fit)) is None:
        return
    kind = kind_of(fit.model)
    if not kind.reads_ages(fit.model, {key: matrix[0] for key, matrix in evaluator.grid.inputs.items()}):
        return
    first, last = ages
    values = values.ravel()
    grid = evaluator.grid
    numbers = {name: np.broadcast_to(v, (grid.rows, grid.width)).ravel() for name, v in grid.numbers.items()}
    start, end, point, known = np.broadcast_arrays(*spec.ages(values, **numbers), ~np.isnan(values))
    margin = MATERIAL * (last - first)
    material = (known & np.isfinite(point) & ((point < first - margin) | (point > last + margin))).any()
    outside = np.flatnonzero(known & (end > start) & ((start < first) | (end > last)))
    if kind.nonparametric:
        material = (known & (np.where(np.isinf(values), 0.0, end) > last * (1 + 1e-9))).any()
    elif len(outside) and not material:
        extremes = [pick(each[outside]) for each in (start, end, values) for pick in (np.argmin, np.argmax)]
        some = outside[np.union1d(np.linspace(0, len(outside) - 1, _SOME).astype(int), extremes)]
        material = (_shares(fit, spec, evaluator, gradient, some, values[some]) > MATERIAL).any()
    if material:
        there = continuation(fit.model)
        warnings.warn(
            f"This {spec.scalar.__name__.replace('_', ' ')} depends materially on ages outside the data, which run "
            f"from {first:.6g} to {last:.6g}. There {there}, and the interval does not allow for that being wrong.",
            ExtrapolationWarning,
            stacklevel=5,
        )
