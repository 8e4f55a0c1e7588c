"""What a prediction is of: a quantity for each row, a sum over rows, or two of those combined.

Each gives its values and gradients a slab of elements at a time, so that no memory grows with rows times parameters.
"""

import abc
import functools
import math
import warnings
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxgrad.errors import FitWarning
from jaxgrad.fitting.fitted import Fit
from jaxgrad.hazards.surfaces.lexis import Lexis
from jaxgrad.inference.extrapolation import warn_if_extrapolated
from jaxgrad.likelihood.kind import kind_of
from jaxgrad.models.modules import listed
from jaxgrad.numerics.devices import MANY_ROWS, accelerator_for
from jaxgrad.quantities.eager import MOST_ROWS, Stepwise
from jaxgrad.quantities.evaluation import Quantity
from jaxgrad.quantities.evaluator import Evaluator
from jaxgrad.quantities.grid import Grid
from jaxgrad.quantities.undefined import warn_if_undefined

# The numbers in a slab's gradients; and the most elements in a slab of a user's function, which may give arrays.
_SLAB, _OWN_SLAB = 2**21, 2**12

Bounds = tuple[Any, Any]


class Sloped(NamedTuple):
    """Values, and along a last axis their gradients in the parameters that vary, and in any noise of unit variance."""

    values: np.ndarray
    gradients: np.ndarray


class Target(abc.ABC):
    """Values under a fit.

    Attributes:
        shape: That of its elements. A user's function may give an array for each.
        slab: How many elements may be asked for at once.
    """

    shape: tuple[int, ...]
    slab: int

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @abc.abstractmethod
    def values(self, free: np.ndarray | None = None) -> np.ndarray:
        """All of them, at the estimates or at other parameters."""

    @abc.abstractmethod
    def at(self, elements: np.ndarray) -> Sloped:
        """Some of them, by their flat positions."""

    @abc.abstractmethod
    def bounds(self) -> Bounds:
        """The range of each."""

    @abc.abstractmethod
    def comment(self) -> None:
        """Warn of values that are NaN or infinite at a limit, or that rest on ages outside the data."""

    def slabs(self, multiple: int = 1) -> Iterator[np.ndarray]:
        step = max(self.slab // multiple, 1) * multiple
        return (np.arange(start, min(start + step, self.size)) for start in range(0, self.size, step))

    def shaped(self, flat: np.ndarray) -> np.ndarray:
        return flat.reshape((*self.shape, *flat.shape[1:]))


def _device(fit: Fit, grid: Grid) -> Any:
    """Many values are worked out where the fit was, or else on any accelerator; and a few on the host."""
    devices = None if fit._source is None else fit._source.devices
    return devices[0] if devices and grid.size >= MANY_ROWS else accelerator_for(grid.size)


class Each(Target):
    """A quantity for each element of a grid. With `alone`, the gradients serve only for each value's own error."""

    def __init__(self, fit: Fit, quantity: Callable[..., Any], grid: Grid, alone: bool = False) -> None:
        self.fit = fit
        self.quantity = quantity
        self.grid = grid
        self.shape = grid.shape
        kind = kind_of(fit.model)
        is_slow = kind.compiles_slowly or isinstance(fit.model, Lexis)
        stepwise = is_slow and grid.need is None and grid.rows <= MOST_ROWS
        self.evaluator = (Stepwise if stepwise else Evaluator)(grid, fit.free, device=_device(fit, grid))
        self.noise = kind.noise(grid, fit.free, alone)
        columns = self.noise.columns if self.noise else len(fit.free)
        self.slab = min(max(_SLAB // max(columns, 8), 16), _OWN_SLAB if grid.need is None else _SLAB)
        self.kept = np.append(fit.free_covariance.diagonal() > 0, np.ones(columns - len(fit.free), bool))
        self.held = np.flatnonzero(np.isin(list(fit.estimates), fit.boundary))
        self.endless = np.zeros(len(self.held), bool)
        self.estimated: np.ndarray | None = None
        self.differentiated = False

    def values(self, free: np.ndarray | None = None) -> np.ndarray:
        values = self.evaluator.values(free)
        if free is None or free is self.fit.free:
            self.estimated = values
        return values

    def at(self, elements: np.ndarray) -> Sloped:
        results = [result for _, result in self.evaluator.blocks(True, elements=elements)]
        values, gradients = map(np.concatenate, zip(*results, strict=True))
        if self.noise:
            with_noise = self.noise.gradients(elements)
            with_noise[..., : gradients.shape[-1]] += gradients
            gradients = with_noise
        if not self.differentiated:
            self.estimated = np.zeros((self.size, *values.shape[1:]))
            self.differentiated = True
        assert self.estimated is not None
        self.estimated.reshape(self.size, *values.shape[1:])[elements] = values
        if len(self.held):
            # A parameter is held far towards its limit, so a value that it still pushes up has no limit itself.
            growth = gradients[..., self.held] * self.fit.free[self.held] / values[..., None]
            self.endless |= (np.isfinite(growth) & (growth > 3)).any(axis=tuple(range(values.ndim)))
        gradients = gradients if self.kept.all() else gradients[..., self.kept]
        gradients[np.isinf(values)] = np.nan
        return Sloped(values, gradients)

    def bounds(self) -> Bounds:
        grid = self.grid
        if not isinstance(spec := getattr(self.quantity, "spec", None), Quantity):
            return -np.inf, np.inf
        found = spec.bounds(**grid.numbers, **dict(grid.options))
        low, high = (np.broadcast_to(bound, (grid.rows, grid.width)).reshape(grid.shape) for bound in found)
        return low, high

    def comment(self) -> None:
        if self.estimated is None:
            return
        if self.endless.any():
            names = listed([list(self.fit.estimates)[i] for i in self.held[self.endless]])
            message = f"Some values grow without end towards the limit of {names}. Take the huge ones as infinite."
            warnings.warn(message, FitWarning, stacklevel=5)
        warn_if_undefined(getattr(self.quantity, "__name__", "quantity").strip("<>"), self.fit.model, self.estimated)
        if isinstance(spec := getattr(self.quantity, "spec", None), Quantity):
            warn_if_extrapolated(self.fit, spec, self.evaluator, self.differentiated, self.estimated)


def _weighted_sum(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Over the first axis. A row of no weight adds nothing, whatever its value."""
    counted = weights != 0
    return np.tensordot(weights, values, 1) if counted.all() else np.tensordot(weights[counted], values[counted], 1)


class Total(Target):
    """The sum over a target's first axis, with a weight for each row."""

    def __init__(self, rows: Target, weights: np.ndarray) -> None:
        self.rows = rows
        self.weights = weights
        self.shape = rows.shape[1:]
        self.slab = rows.slab

    def values(self, free: np.ndarray | None = None) -> np.ndarray:
        return _weighted_sum(self.weights, self.rows.values(free))

    @functools.cached_property
    def _whole(self) -> Sloped:
        totals: Any = (0.0, 0.0)
        for elements in self.rows.slabs(self.size):
            weights = self.weights[elements[:: self.size] // self.size]
            parts = (part.reshape(len(weights), self.size, *part.shape[1:]) for part in self.rows.at(elements))
            totals = [total + _weighted_sum(weights, part) for total, part in zip(totals, parts, strict=True)]
        return Sloped(*totals)

    def at(self, elements: np.ndarray) -> Sloped:
        return Sloped(self._whole.values[elements], self._whole.gradients[elements])

    def bounds(self) -> Bounds:
        low, high = (np.broadcast_to(bound, self.rows.shape) for bound in self.rows.bounds())
        gains = np.maximum(self.weights, 0.0)
        losses = np.minimum(self.weights, 0.0)
        least = _weighted_sum(gains, low) + _weighted_sum(losses, high)
        return least, _weighted_sum(gains, high) + _weighted_sum(losses, low)

    def comment(self) -> None:
        self.rows.comment()


def difference(first: Sloped, second: Sloped) -> Sloped:
    return Sloped(first.values - second.values, first.gradients - second.gradients)


def ratio(first: Sloped, second: Sloped) -> Sloped:
    values = first.values / second.values
    return Sloped(values, (first.gradients - values[..., None] * second.gradients) / second.values[..., None])


def weighted(first: Sloped, weights: Sloped) -> Sloped:
    """The product, which is 0 wherever the weight is."""
    gradients = first.gradients * weights.values[..., None] + first.values[..., None] * weights.gradients
    counted = weights.values != 0
    return Sloped(np.where(counted, first.values * weights.values, 0.0), np.where(counted[..., None], gradients, 0.0))


def _level(values: np.ndarray) -> Sloped:
    return Sloped(values, np.zeros((*values.shape, 0)))


class Combined(Target):
    """A function of some targets, element by element. One that has a single row serves for every row of the others."""

    def __init__(self, function: Callable[..., Sloped], *parts: Target, bounds: Callable[[], Bounds]) -> None:
        self.function = function
        self.parts = parts
        self.shape = np.broadcast_shapes(*(part.shape for part in parts))
        self.slab = min(part.slab for part in parts)
        self._bounds = bounds

    def values(self, free: np.ndarray | None = None) -> np.ndarray:
        return self.function(*(_level(np.asarray(part.values(free))) for part in self.parts)).values

    def _of_part(self, part: Target, elements: np.ndarray) -> Sloped:
        if part.size == self.size:
            return part.at(elements)
        distinct, places = np.unique(elements % part.size, return_inverse=True)
        return Sloped(*(each[places] for each in part.at(distinct)))

    def at(self, elements: np.ndarray) -> Sloped:
        return self.function(*(self._of_part(part, elements) for part in self.parts))

    def bounds(self) -> Bounds:
        return self._bounds()

    def comment(self) -> None:
        for part in self.parts:
            part.comment()


def standard_error(fit: Fit, gradients: np.ndarray) -> np.ndarray:
    """By the delta method, from a target's gradients."""
    moving = fit.free_covariance.diagonal() > 0
    covariance = fit.free_covariance[np.ix_(moving, moving)]
    # Scaled first, since a gradient's square may overflow or vanish where the error itself does not.
    size = np.abs(gradients).max(axis=-1, keepdims=True, initial=np.finfo(float).tiny)
    own, noise = np.split(gradients / size, [len(covariance)], axis=-1)
    return size[..., 0] * np.sqrt(np.maximum((own @ covariance * own).sum(-1) + (noise**2).sum(-1), 0.0))


def with_errors(fit: Fit, target: Target) -> tuple[np.ndarray, np.ndarray]:
    """All its values and their standard errors."""
    slabs = ((slab.values, standard_error(fit, slab.gradients)) for slab in map(target.at, target.slabs()))
    values, errors = (target.shaped(np.concatenate(parts)) for parts in zip(*slabs, strict=True))
    return values, errors
