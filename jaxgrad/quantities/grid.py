"""Laying out a quantity's arguments and rows of covariates, as the elements to be evaluated."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.covariates.binding import bind_columns
from jaxgrad.covariates.effects import MATRIX, Column, Formula, effects, inputs
from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard
from jaxgrad.likelihood.kind import kind_of
from jaxgrad.models.modules import require_fittable
from jaxgrad.numerics.precision import Array, namespace
from jaxgrad.quantities import tabulating
from jaxgrad.quantities.history import History, on_path
from jaxgrad.quantities.rows import covariate_rows, require_setting
from jaxgrad.quantities.tabulating import Need


@dataclasses.dataclass(frozen=True, eq=False)
class Grid:
    """A function to evaluate for every row of covariates and every element of some broadcast arguments.

    Attributes:
        function: Of a law, and of `numbers` and `options` by name.
        need: What it asks of a law that has no closed form; None for a user's function, which gets the law as it is.
        numbers: Each with a leading axis for the rows and a second for the elements; either may have length 1.
        inputs: The covariates by key, or None if none were given.
        shape: The rows, if any, and then the arguments' shape.
    """

    function: Callable[..., Array]
    need: Need | None
    model: Hazard
    numbers: Mapping[str, Array]
    options: tuple[tuple[str, Any], ...]
    inputs: Mapping[str, Array]
    rows: int
    shape: tuple[int, ...]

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
        if covariates is not None:
            model, covariates = kind_of(model).with_covariates(model, covariates)
        columns = {name: value for name, value in numbers.items() if isinstance(value, Column)}
        needed = [*effects(model), *columns.values()]
        for effect in needed:
            if isinstance(effect, Formula) and effect.encoding is None:
                raise DataError(f"The formula {effect!r} has no coefficients yet. Fit the model, or bind it to data.")
            if covariates is None:
                source = "a matrix" if effect.key == MATRIX else "a table or a dict of columns"
                raise DataError(f"This depends on covariates through {effect!r}: pass covariates=, as {source}.")
        given: dict[str, Array] = {}
        rows = 1
        if isinstance(covariates, History):
            (model, given), rows = on_path(model, needed, covariates), len(covariates)
        elif covariates is not None:
            data = bind_columns(needed, covariate_rows(covariates), None)[1]
            given, rows = inputs(needed, data), len(data)
        shape = np.broadcast_shapes(*(value.shape for name, value in numbers.items() if name not in columns))
        laid = {name: column(given[column.key].T)[:, None] for name, column in columns.items()}
        for name, value in numbers.items():
            if name not in columns:
                laid[name] = namespace(value).broadcast_to(value, shape).reshape(1, -1)
        own = {effect.key: given[effect.key] for effect in effects(model)}
        return cls(
            function,
            need,
            model,
            laid,
            tuple(options.items()),
            own,
            rows,
            shape if covariates is None else (rows, *shape),
        )

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def some(self, elements: np.ndarray) -> "Grid":
        """The grid with a row for each of these elements."""
        row, element = np.divmod(elements, self.size // self.rows)
        numbers = {name: v[row % len(v), element % v.shape[1]][:, None] for name, v in self.numbers.items()}
        own = {key: matrix[row] for key, matrix in self.inputs.items()}
        return dataclasses.replace(self, numbers=numbers, inputs=own, rows=len(row), shape=(len(row),))

    def traced(self) -> Array:
        full = (self.rows, self.size // self.rows)
        floats = (leaf for leaf in jax.tree.leaves(self.model) if eqx.is_inexact_array(leaf))
        dtype = jnp.result_type(*(jnp.asarray(value) for value in self.numbers.values()), *floats)
        numbers = {name: jnp.broadcast_to(value, full).astype(dtype) for name, value in self.numbers.items()}
        effort = tabulating.effort_in_use(self.model)
        values = tabulating.evaluate(
            self.function, self.need, dict(self.options), effort, self.model, self.inputs, numbers
        )
        return values.reshape(self.shape + values.shape[2:])
