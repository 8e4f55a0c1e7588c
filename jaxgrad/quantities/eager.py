"""A user's function of a model, run step by step so that each quantity in it is worked out by itself.

Compiled as a whole, a function holds a copy of the law for every place at which a quantity reads it. For a couple's
laws that takes half a minute, and again for each new function. Alone, a quantity compiles the law once for all.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jaxgrad.compat.tracing import outside_transformations
from jaxgrad.engine.flat import flatten
from jaxgrad.numerics.precision import Array, is_traced, to_numpy
from jaxgrad.quantities.evaluator import Evaluator
from jaxgrad.quantities.grid import Grid
from jaxgrad.quantities.own import for_one_row

# More rows repay compiling.
MOST_ROWS = 32
STEPWISE = contextvars.ContextVar("stepwise", default=False)


class NeedsCompiling(Exception):
    """A quantity's arguments, or its law's given numbers, depend on the parameters."""


@contextlib.contextmanager
def _stepwise(value: bool) -> Iterator[None]:
    token = STEPWISE.set(value)
    try:
        yield
    finally:
        STEPWISE.reset(token)


def with_host_gradient(grid_of: Callable[[Any], Grid], model: Any, arguments: Any) -> Array:
    """A quantity under `jacrev`, whose value and gradient are those of a concrete call."""
    try:
        flat = flatten(model)
    except ValueError:
        raise NeedsCompiling from None
    # A function among the arguments could hold anything.
    leaves = jax.tree.leaves(arguments)
    if is_traced(*flat.knowns, *leaves) or any(map(callable, leaves)):
        raise NeedsCompiling

    def forward(free: Array) -> tuple[Array, Array]:
        if is_traced(free):
            raise NeedsCompiling
        with outside_transformations(), _stepwise(False):
            grid = grid_of(to_numpy(flat.at(np.asarray(free))))
            parts = zip(*(result for _, result in Evaluator(grid, np.asarray(free)).blocks(True)), strict=True)
            values, gradients = map(np.concatenate, parts)
        return values.reshape(grid.shape), gradients.reshape(*grid.shape, -1)

    quantity = jax.custom_vjp(lambda free: forward(free)[0])
    quantity.defvjp(forward, lambda gradients, pull: (jax.numpy.tensordot(pull, gradients, pull.ndim),))
    return quantity(flat.free)


class Stepwise(Evaluator):
    """For a user's function. It falls back on compiling the whole."""

    def _row(self, row: int, free: np.ndarray, gradient: bool) -> Any:
        grid = self.grid.some(np.array([row]))
        own = {key: matrix[0] for key, matrix in grid.inputs.items()}
        numbers = {name: values[0, 0] for name, values in grid.numbers.items()}

        def value(free: Array) -> tuple[Array, Array]:
            found = for_one_row(grid.function, self.flat.at(free), own, **numbers)
            return found, found

        with _stepwise(gradient):
            found = jax.jacrev(value, has_aux=True)(free)[::-1] if gradient else value(free)[0]
        return jax.tree.map(lambda part: np.asarray(part)[None], found)

    def blocks(
        self, gradient: bool, free: np.ndarray | None = None, elements: np.ndarray | None = None
    ) -> Iterator[tuple[np.ndarray, Any]]:
        point = self.free if free is None else free
        rows = range(self.grid.rows) if elements is None else elements
        try:
            return iter([(np.array([row]), self._row(row, point, gradient)) for row in rows])
        except NeedsCompiling:
            return super().blocks(gradient, free, elements)
