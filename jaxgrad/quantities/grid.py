"""Laying out a quantity's arguments and rows of covariates, as the elements to be evaluated."""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.covariates.binding import bind_columns
from jaxgrad.covariates.effects import MATRIX, Column, Effect, Formula, effects, inputs
from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.paths import along
from jaxgrad.likelihood.kind import kind_of
from jaxgrad.models.modules import require_fittable
from jaxgrad.numerics.precision import Array, namespace
from jaxgrad.quantities import tabulating
from jaxgrad.quantities.history import History, Paths, life_rows, with_source
from jaxgrad.quantities.rows import covariate_rows, require_setting
from jaxgrad.quantities.tabulating import Need


class ByRow(NamedTuple):
    """An argument that has been given a value for each row of covariates."""

    values: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """A function to evaluate for every row of covariates and every element of some broadcast arguments.

    Attributes:
        function: Of a law, and of `numbers` and `options` by name.
        need: What it asks of a law that has no closed form; None for a user's function, which gets the law as it is.
        numbers: Each with a leading axis for the rows and a second for the elements; either may have length 1.
        inputs: The covariates by key; along a `History`, those of each life's first row.
        shape: The rows, if any, and then the arguments' shape.
        paths: What gives the further inputs along a `History`.
    """

    function: Callable[..., Array]
    need: Need | None
    model: Hazard
    numbers: Mapping[str, Array]
    options: tuple[tuple[str, Any], ...]
    inputs: Mapping[str, Array]
    rows: int
    shape: tuple[int, ...]
    paths: Paths | None = None

    @classmethod
    def make(
        cls,
        function: Callable[..., Array],
        need: Need | None,
        model: Hazard,
        numbers: dict[str, Any],
        options: Mapping[str, Any],
        covariates: Any,
    ) -> "Grid":
        (require_fittable if need is None else need.require)(model)
        require_setting(model, covariates)
        by_row = {name: value for name, value in numbers.items() if isinstance(value, Column | ByRow)}
        read = [column for column in by_row.values() if isinstance(column, Column)]
        _require_readable([*effects(model), *read], covariates, of_user=need is None and not by_row)
        given: dict[str, Array] = {}
        rows, paths = 1, None
        if isinstance(covariates, History):
            model, source = kind_of(model).with_covariates(model, covariates._source)
            paths = Paths(with_source(covariates, source), effects(model))
            covariates = life_rows(paths.history)
        elif covariates is not None:
            model, covariates = kind_of(model).with_covariates(model, covariates)
        if covariates is not None:
            needed = [*effects(model), *read]
            data = bind_columns(needed, covariate_rows(covariates), None)[1]
            given, rows = inputs(needed, data), data.count.shape[0]
        shape = jnp.broadcast_shapes(*(value.shape for name, value in numbers.items() if name not in by_row))
        laid = {}
        # Under `jax.export` a size may be a symbol.
        is_symbolic = not all(isinstance(size, int) for size in shape)
        for name, value in numbers.items():
            if isinstance(value, Column):
                laid[name] = value(given[value.key].T)[:, None]
            elif isinstance(value, ByRow):
                laid[name] = value.values[:, None]
            else:
                xp = jnp if is_symbolic else namespace(value)
                laid[name] = xp.broadcast_to(value, shape).reshape(1, math.prod(shape))
        own = {effect.key: given[effect.key] for effect in effects(model) if given}
        model = model if paths is None else along(model, paths.pieces)
        shape = shape if covariates is None else (rows, *shape)
        return cls(function, need, model, laid, tuple(options.items()), own, rows, shape, paths)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def width(self) -> int:
        """The number of elements in a row."""
        return self.size // self.rows

    def inputs_of(self, rows: np.ndarray) -> dict[str, Array]:
        own = {key: _rows_of(matrix, rows) for key, matrix in self.inputs.items()}
        return own if self.paths is None else own | self.paths.inputs(rows)

    def some(self, elements: np.ndarray) -> "Grid":
        """The grid with a row for each of these elements."""
        row, element = np.divmod(elements, self.width)
        numbers = {name: _picked(values, row, element) for name, values in self.numbers.items()}
        own = self.inputs_of(row)
        return dataclasses.replace(self, numbers=numbers, inputs=own, rows=len(row), shape=(len(row),), paths=None)

    def traced(self) -> Array:
        full = (self.rows, self.width)
        floats = (leaf for leaf in jax.tree.leaves(self.model) if eqx.is_inexact_array(leaf))
        dtype = jnp.result_type(*(jnp.asarray(value) for value in self.numbers.values()), *floats)
        numbers = {name: jnp.broadcast_to(value, full).astype(dtype) for name, value in self.numbers.items()}
        effort = tabulating.effort_in_use(self.model)
        own = self.inputs if self.paths is None else self.inputs_of(np.arange(self.rows))
        values = tabulating.evaluate(self.function, self.need, dict(self.options), effort, self.model, own, numbers)
        return values.reshape(self.shape + values.shape[2:])


def _rows_of(matrix: Array, rows: np.ndarray) -> Array:
    """`take` is several times as fast as indexing, unless it must first copy the whole matrix into order."""
    return matrix.take(rows, axis=0) if isinstance(matrix, np.ndarray) and matrix.flags.c_contiguous else matrix[rows]


def _picked(values: Array, rows: np.ndarray, elements: np.ndarray) -> Array:
    """A column of a number's values, which may be the same in all rows or in all their elements."""
    if values.size == 1:
        return np.full((len(rows), 1), values[0, 0])
    if values.shape[1] == 1:
        return values[:, 0][rows][:, None]
    return values[rows if len(values) > 1 else 0, elements][:, None]


def _require_readable(needed: Sequence[Effect], covariates: Any, of_user: bool) -> None:
    """A user's function may ask only about the parameters, or bring covariates of its own."""
    for effect in needed:
        if isinstance(effect, Formula) and effect.encoding is None:
            raise DataError(f"The formula {effect!r} has no coefficients yet. Fit the model, or bind it to data.")
        if covariates is None and not of_user:
            source = "a matrix" if effect.key == MATRIX else "a table or a dict of columns"
            raise DataError(f"This depends on covariates through {effect!r}: pass covariates=, as {source}.")
