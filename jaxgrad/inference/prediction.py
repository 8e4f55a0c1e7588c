"""Any quantity of a fit, or a contrast between two sets of covariates, with its standard error and interval."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal, NamedTuple

import numpy as np

from jaxgrad.covariates.effects import Column
from jaxgrad.engine.flat import flatten
from jaxgrad.errors import DataError, FitWarning
from jaxgrad.fitting.fitted import Fit, normal_quantile
from jaxgrad.fitting.holding import freedom, holding, usual_free
from jaxgrad.hazards.surfaces.lexis import Lexis
from jaxgrad.inference.bootstrap import Bootstrap
from jaxgrad.inference.extrapolation import warn_if_extrapolated
from jaxgrad.inference.refitting import require_fit
from jaxgrad.inference.scales import interval
from jaxgrad.likelihood.kind import kind_of
from jaxgrad.models.modules import listed, replace
from jaxgrad.numerics.devices import MANY_ROWS
from jaxgrad.numerics.precision import Array, precise
from jaxgrad.observations.couples import Couples
from jaxgrad.observations.panels import Panel
from jaxgrad.observations.rows import Observations
from jaxgrad.quantities.durations import with_durations
from jaxgrad.quantities.eager import MOST_ROWS, Stepwise
from jaxgrad.quantities.evaluation import Quantity
from jaxgrad.quantities.evaluator import Evaluator
from jaxgrad.quantities.grid import Grid
from jaxgrad.quantities.rows import covariate_table
from jaxgrad.quantities.undefined import warn_if_undefined

Method = Literal["delta", "simulation"] | Bootstrap

# The most values for which limits are simulated unasked.
_SIMULATED = 1024


class Prediction(NamedTuple):
    """A value with its standard error and interval. Each is a number, or an array of the same shape."""

    value: np.ndarray
    standard_error: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


def _grid(fit: Fit, quantity: Callable[..., Array], args: tuple[Any, ...], options: Any, covariates: Any) -> Grid:
    model = fit.model
    if isinstance(spec := getattr(quantity, "spec", None), Quantity):
        return spec.grid(model, args, options, covariates)
    if not callable(quantity):
        raise TypeError(f"The quantity must be a function of a model, such as jaxgrad.survival, not {quantity!r}.")
    if any(isinstance(value, Column) for value in (*args, *options.values())):
        raise TypeError(
            "A Column serves as an argument only of jaxgrad's own quantities. For a book of couples, give the ages to "
            "the law, and the covariates to the quantity: annuity(model.joint_life(Column('x'), Column('y')), 0, ...)."
        )
    model, covariates = with_durations(model, covariates)
    if isinstance(model, Lexis) and covariates is None:
        # The function is to choose a year or a cohort.
        model = replace(model, year=np.array(np.nan))
    # A new function each time, since what the user's function reads from outside may have changed.
    return Grid.make(lambda law: quantity(law, *args, **options), None, model, {}, {}, covariates)


def _device(fit: Fit, grid: Grid) -> Any:
    """Many values are worked out where the fit was, and a few on the host."""
    devices = None if fit._source is None else fit._source.devices
    return devices[0] if devices and grid.size >= MANY_ROWS else None


class _Target:
    """A grid of values under a fit, or their mean over the rows of covariates.

    Attributes:
        each: Once they have been worked out, the values at the estimates, before any mean.
    """

    def __init__(self, fit: Fit, grid: Grid, average: bool, has_rows: bool) -> None:
        if average and not has_rows:
            raise DataError("An average needs covariates: the population to average over.")
        self.fit = fit
        self.grid = grid
        self.average = average
        self.kind = kind_of(fit.model)
        stepwise = (
            (self.kind.compiles_slowly or isinstance(fit.model, Lexis)) and grid.need is None and grid.rows <= MOST_ROWS
        )
        self.evaluator = (Stepwise if stepwise else Evaluator)(grid, fit.free, device=_device(fit, grid))
        self.moving = fit.free_covariance.diagonal() > 0
        self.covariance = fit.free_covariance[np.ix_(self.moving, self.moving)]
        self.each = np.zeros(0)
        self.differentiated = False
        self.held = np.flatnonzero(np.isin(list(fit.estimates), fit.boundary))
        self.endless = np.zeros(len(self.held), bool)

    def values(self, free: np.ndarray | None = None) -> np.ndarray:
        values = self.evaluator.values(free)
        self.each = values if free is None or free is self.fit.free else self.each
        return values.mean(axis=0) if self.average else values

    def _blocks(self, alone: bool = False) -> Any:
        """With `alone`, the gradients serve only for each value's own error."""
        found = []
        blocks = self.kind.with_noise(self.evaluator.blocks(True), self.grid, self.fit.free, alone)
        for elements, (values, gradients) in blocks:
            found.append(values)
            # A parameter is held far towards its limit, so a value that it still pushes up has no limit itself.
            growth = gradients[..., self.held] * self.fit.free[self.held] / values[..., None]
            self.endless |= (np.isfinite(growth) & (growth > 3)).any(axis=tuple(range(values.ndim)))
            kept = np.append(self.moving, np.ones(gradients.shape[-1] - len(self.moving), bool))
            yield elements, values, np.where(np.isinf(values)[..., None], np.nan, gradients[..., kept])
        self.each = np.concatenate(found)
        self.differentiated = True

    def comment(self, quantity: Callable[..., Array]) -> None:
        """Warn of values that are NaN or infinite at a limit, or that rest on ages outside the data."""
        if self.endless.any():
            names = listed([list(self.fit.estimates)[i] for i in self.held[self.endless]])
            message = f"Some values grow without end towards the limit of {names}. Take the huge ones as infinite."
            warnings.warn(message, FitWarning, stacklevel=4)
        warn_if_undefined(getattr(quantity, "__name__", "quantity").strip("<>"), self.fit.model, self.each)
        if isinstance(spec := getattr(quantity, "spec", None), Quantity):
            warn_if_extrapolated(self.fit, spec, self.evaluator, self.differentiated, self.each)

    def _shaped(self, parts: list[np.ndarray]) -> np.ndarray:
        return np.concatenate(parts).reshape((*self.grid.shape, *parts[0].shape[1:]))

    def linearized(self) -> tuple[np.ndarray, np.ndarray]:
        """The values, and their gradients in the parameters that have a variance."""
        if not self.average:
            _, values, gradients = zip(*self._blocks(), strict=True)
            return self._shaped(list(values)), self._shaped(list(gradients))
        width = self.grid.size // self.grid.rows
        sums: list[np.ndarray] = []
        for elements, *parts in self._blocks():
            sums = sums or [np.zeros((width, *part.shape[1:])) for part in parts]
            for total, part in zip(sums, parts, strict=True):
                np.add.at(total, elements % width, part / self.grid.rows)
        value, gradient = (total.reshape((*self.grid.shape[1:], *total.shape[1:])) for total in sums)
        return value, gradient

    def error(self, gradient: np.ndarray) -> np.ndarray:
        # Scaled first, since a gradient's square may overflow or vanish where the error itself does not.
        size = np.abs(gradient).max(axis=-1, keepdims=True, initial=np.finfo(float).tiny)
        own, noise = np.split(gradient / size, [len(self.covariance)], axis=-1)
        return size[..., 0] * np.sqrt(np.maximum((own @ self.covariance * own).sum(-1) + (noise**2).sum(-1), 0.0))

    def delta(self) -> tuple[np.ndarray, np.ndarray]:
        """The values and their standard errors, without holding all gradients at once."""
        if self.average:
            value, gradient = self.linearized()
            return value, self.error(gradient)
        values, errors = zip(
            *((values, self.error(gradients)) for _, values, gradients in self._blocks(True)), strict=True
        )
        return self._shaped(list(values)), self._shaped(list(errors))


def _normal_draws(fit: Fit, draws: int, seed: int) -> np.ndarray:
    deviation = np.sqrt(np.abs(fit.free_covariance.diagonal()))
    scale = np.where(deviation > 0, deviation, 1.0)
    correlation = fit.free_covariance / np.outer(scale, scale)
    normal = np.random.default_rng(seed).multivariate_normal(0 * scale, correlation, draws, method="eigh")
    points = fit.free + normal * deviation
    flat = flatten(fit.model)
    if (held := holding(flat, fit.fixed, fit.tied)).layout == flat.layout:
        return points
    # The draws keep a vector's fixed and tied elements only to first order, so those are put back.
    offset, coordinates = freedom(held, fit.fixed, fit.tied)
    return usual_free(held, np.where(coordinates < 0, offset, [held.free_of(flat.at(point)) for point in points]))


def _by_draws(
    fit: Fit, values: Callable[[np.ndarray], np.ndarray], method: Any, level: float, draws: int, seed: int
) -> Prediction:
    kind_of(fit.model).require("draws")
    if isinstance(method, Bootstrap):
        if method.names != tuple(fit.estimates):
            raise DataError("The bootstrap was made from a fit with other parameters.")
        points = method.free
    elif method == "simulation":
        points = _normal_draws(fit, draws, seed)
    else:
        raise ValueError(f'method must be "delta", "simulation" or the result of bootstrap, not {method!r}.')
    drawn = np.stack([values(point) for point in points])
    value = values(fit.free)
    invalid = (np.isnan(drawn) & ~np.isnan(value)).reshape(len(drawn), -1).any(axis=1)
    if invalid.any() and invalid.sum() < len(drawn) - 1:
        message = f"{invalid.sum():,} of {len(drawn):,} draws gave no valid law, and are left out."
        warnings.warn(message, FitWarning, stacklevel=4)
        drawn = drawn[~invalid]
    lower, upper = np.quantile(drawn, [(1 - level) / 2, (1 + level) / 2], axis=0, method="closest_observation")
    error = np.where((drawn == drawn[0]).all(axis=0), 0.0, drawn.std(axis=0, ddof=1))
    infinite = np.isinf(drawn)
    return Prediction(
        value, np.select([infinite.all(axis=0), infinite.any(axis=0)], [np.nan, np.inf], error), lower, upper
    )


def _where_infinite(
    found: Prediction, fit: Fit, values: Callable[[np.ndarray], np.ndarray], size: int, level: float, seed: int
) -> Prediction:
    """The delta method's result, with limits by simulation for infinite values, which have no slope."""
    infinite = np.isinf(found.value)
    if not infinite.any():
        return found
    drawn: Sequence[np.ndarray | float] = (
        _by_draws(fit, values, "simulation", level, 1000, seed)
        if size <= _SIMULATED and "draws" not in kind_of(fit.model).refusals
        else [np.nan] * 4
    )
    return Prediction(
        found.value, *(np.where(infinite, new, old) for new, old in zip(drawn[1:], found[1:], strict=True))
    )


def _has_no_errors(fit: Fit) -> bool:
    """As for one that was trained, or that chose its own covariates."""
    return fit.status == "unchecked" or bool(np.isnan(fit.free_covariance.diagonal()).any())


def _through(fit: Fit, spec: Any) -> Any:
    return kind_of(fit.model).through(fit.model, spec.through) if isinstance(spec, Quantity) else None


def _plain(*parts: np.ndarray) -> Prediction:
    return Prediction(*(np.asarray(part)[()] for part in parts))


def _bounds(grid: Grid, spec: Any, average: bool) -> tuple[Any, Any]:
    if not isinstance(spec, Quantity):
        return -np.inf, np.inf
    found = spec.bounds(**grid.numbers, **dict(grid.options))
    low, high = (np.broadcast_to(bound, (grid.rows, grid.size // grid.rows)).reshape(grid.shape) for bound in found)
    return (low.mean(axis=0), high.mean(axis=0)) if average else (low, high)


@precise
def predict(
    fit: Fit,
    quantity: Callable[..., Array],
    *args: Any,
    covariates: Any = None,
    level: float = 0.95,
    average: bool = False,
    method: Method = "delta",
    draws: int = 2000,
    seed: int = 0,
    bounds: tuple[float, float] | None = None,
    **options: Any,
) -> Prediction:
    """A quantity of the fitted model, with its standard error and interval.

    Args:
        fit: A fit. One trained by an optimizer gives values, with NaN for the rest.
        quantity: `survival`, `annuity` or another quantity, or your own JAX function of a model. It is given the
            law for one row of covariates, and then `args` and `options`.
        *args: The quantity's arguments. Those of ours may be arrays, or `Column(name)` for each row's own value.
        covariates: A table, a dict of columns, a matrix, or observations. The result has a first axis for its rows.
        level: The interval's coverage.
        average: Give the mean over the rows of `covariates`, which are taken as fixed.
        method: "delta" is symmetric on a scale that keeps the interval in range. "simulation" takes quantiles over
            normal draws of the free parameters. The result of `bootstrap` takes them over its replicates.
        draws: How many draws to simulate.
        seed: Seeds them.
        bounds: The range of your own quantity, such as (0, 1), for the delta method to keep to.
        **options: The quantity's keywords.
    """
    require_fit(fit, checked=False, any_model=True)
    z = normal_quantile(level)
    spec = getattr(quantity, "spec", None)
    grid = _grid(fit, quantity, args, options, covariates)
    if not grid.size:
        return _plain(*[np.zeros(grid.shape)] * 4)
    through = _through(fit, spec) if method == "delta" and not average else None
    bare = _has_no_errors(fit)
    if not bare and through is not None:
        grid = dataclasses.replace(grid, function=through[0])
    with np.errstate(all="ignore"):
        target = _Target(fit, grid, average, covariates is not None)
        if bare:
            value = target.values()
            found = Prediction(value, *[np.full_like(value, np.nan)] * 3)
        elif through is not None:
            # By way of the cumulative hazard, which still has an interval where the probability has underflowed.
            total, error = target.delta()
            error = np.where(np.isinf(total), 0.0, error)
            ends = [through[1](end) for end in interval(total, error, 0.0, np.inf, z)]
            found = Prediction(through[1](total), np.exp(-total) * error, np.minimum(*ends), np.maximum(*ends))
        elif method != "delta":
            found = _by_draws(fit, target.values, method, level, draws, seed)
        else:
            value, error = target.delta()
            low, high = bounds or _bounds(grid, spec, average)
            found = Prediction(value, error, *interval(value, error, low, high, z))
            found = _where_infinite(found, fit, target.values, grid.size, level, seed)
        target.comment(quantity)
    return _plain(*found)


def _set(population: Any, values: Any) -> Any:
    """The population with some columns set to given values."""
    if population is None:
        return values
    if isinstance(population, Couples):
        raise DataError("A population of couples must be one table, with columns such as first.x and second.x.")
    table = population.table if isinstance(population, Observations | Panel) else covariate_table(population)
    if table is None or not isinstance(values, Mapping):
        raise DataError("With a population, it must be a table, and the two sides dicts of the columns to set.")
    single = {
        name: value[0] if isinstance(value, list | tuple) and len(value) == 1 else value
        for name, value in values.items()
    }
    return table.with_columns({table.find(name) if name in table else name: value for name, value in single.items()})


@precise
def contrast(
    fit: Fit,
    quantity: Callable[..., Array],
    *args: Any,
    covariates: Any,
    versus: Any,
    kind: Literal["difference", "ratio"] = "difference",
    population: Any = None,
    level: float = 0.95,
    method: Method = "delta",
    draws: int = 2000,
    seed: int = 0,
    **options: Any,
) -> Prediction:
    """The difference or ratio of a quantity between `covariates` and `versus`, row by row.

    With a `population`, both are dicts of columns to set in it, such as `{"sex": "male"}`, and the quantity is
    averaged over its rows before it is compared. The other arguments are those of `predict`.
    """
    require_fit(fit, any_model=True)
    if kind not in ("difference", "ratio"):
        raise ValueError(f'kind must be "difference" or "ratio", not {kind!r}.')
    z = normal_quantile(level)
    ratio = kind == "ratio"
    grids = [_grid(fit, quantity, args, options, _set(population, side)) for side in (covariates, versus)]
    if len({grid.rows for grid in grids} - {1}) > 1:
        raise DataError(
            f"'covariates' has {grids[0].rows:,} rows and 'versus' {grids[1].rows:,}. Give equally many, or one."
        )
    first, second = (_Target(fit, grid, population is not None, True) for grid in grids)
    compare = np.divide if ratio else np.subtract
    largest = max(grids, key=lambda grid: grid.rows)

    def values(free: np.ndarray) -> np.ndarray:
        return compare(first.values(free), second.values(free))

    with np.errstate(all="ignore"):
        if _has_no_errors(fit):
            value = values(fit.free)
            found = Prediction(value, *[np.full_like(value, np.nan)] * 3)
        elif method != "delta":
            found = _by_draws(fit, values, method, level, draws, seed)
        else:
            a, da = first.linearized()
            b, db = second.linearized()
            value = compare(a, b)
            error = first.error((da - value[..., None] * db) / b[..., None] if ratio else da - db)
            low, high = _bounds(largest, getattr(quantity, "spec", None), population is not None)
            # Ratios of positive quantities are positive, and differences lie within the width of the range.
            low, high = (np.where(value > 0, 0.0, -np.inf), np.inf) if ratio else (low - high, high - low)
            found = Prediction(value, error, *interval(value, error, low, high, z))
            found = _where_infinite(found, fit, values, largest.size, level, seed)
        for target in (first, second):
            target.comment(quantity)
    return _plain(*found)
