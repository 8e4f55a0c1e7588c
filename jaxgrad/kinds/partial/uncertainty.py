"""What the estimate of a free baseline adds to a prediction's gradient and variance.

Its steps move with the coefficients. Apart from that each has a variance of its own, and they are uncorrelated.
"""

import dataclasses
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.partial import Steps, baselines, map_baselines
from jaxgrad.hazards.regression import Regression
from jaxgrad.models.modules import replace
from jaxgrad.numerics.compilation import kept
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.quantities.evaluator import Evaluator
from jaxgrad.quantities.grid import Grid

# The numbers that are held at once.
_MOST = 2**24


def _steps(law: Hazard) -> list[Steps]:
    return [node.steps for node in baselines(law) if node.steps is not None]


def _with_tables(law: Hazard, tables: list[Array]) -> Hazard:
    each = iter(tables)
    return map_baselines(lambda node: replace(node, steps=replace(node.steps, cumulative=next(each))), law)


def _squared(law: Any, moved: Scalar = 0.0) -> Any:
    """The law in which everything that multiplies a free baseline is squared.

    The baseline's level is `moved` into the effect, since they may be too far from 0 to square apart.
    """
    if isinstance(law, Regression) and law.effects and baselines(law):
        (effect,) = law.effects
        level = _steps(law)[0].level - moved
        doubled = jax.tree.map(lambda each: 2 * (each + level), effect)
        return replace(law, family=_squared(law.family, moved + level), effects=(doubled,))
    if isinstance(law, Steps):
        return replace(law, level=2 * (law.level - moved))

    def stops(node: Any) -> bool:
        return node is not law and isinstance(node, Hazard | Steps)

    return jax.tree.map(lambda node: _squared(node, moved) if stops(node) else node, law, is_leaf=stops)


def _slopes(steps: Steps) -> Array:
    return jnp.full((len(steps.times), len(steps.movers)), jnp.nan) if steps.slopes is None else steps.slopes


@kept
def _of_cumulative_hazard(function: Callable[..., Array], size: int) -> Callable[..., Array]:
    """For a function that is linear in the tables, and so needs no pass over the steps. Its noise is one column."""

    def found(law: Hazard, **arguments: Any) -> Array:
        def along(law: Hazard, tangents: list[Array]) -> Array:
            tables = [steps.cumulative for steps in _steps(law)]
            return jax.jvp(lambda tables: function(_with_tables(law, tables), **arguments), (tables,), (tangents,))[1]

        gradient = jnp.zeros(size)
        each = _steps(law)
        for index, steps in enumerate(each):

            def moved(column: Array, index: int = index) -> Array:
                return along(law, [column if i == index else jnp.zeros_like(s.cumulative) for i, s in enumerate(each)])

            gradient = gradient.at[steps.movers].add(jax.vmap(moved, 1)(_slopes(steps)))
        return jnp.append(gradient, jnp.sqrt(along(_squared(law), [steps.variance for steps in each])))

    return found


@kept
def _of_any(function: Callable[..., Array], size: int) -> Callable[..., Array]:
    """With a column for each step: the function's derivative in it, times its standard deviation."""

    def found(law: Hazard, **arguments: Any) -> Array:
        each = _steps(law)
        jacobians = jax.jacrev(lambda tables: jnp.asarray(function(_with_tables(law, tables), **arguments)))(
            [steps.cumulative for steps in each]
        )
        gradient = jnp.zeros((*jacobians[0].shape[:-1], size))
        columns = []
        for steps, jacobian in zip(each, jacobians, strict=True):
            gradient = gradient.at[..., steps.movers].add(jacobian @ _slopes(steps))
            places = jnp.arange(len(steps.times))
            stratum = jnp.searchsorted(steps.ends, places, "right")
            later = jax.lax.cumsum(jacobian, jacobian.ndim - 1, reverse=True)
            # A step raises the table from its own time to the end of its stratum, and padding always follows.
            later = later - later[..., steps.ends[jnp.minimum(stratum, len(steps.ends) - 1)]]
            own = steps.variance - jnp.where(places == steps.ends[stratum - 1], 0.0, jnp.roll(steps.variance, 1))
            columns.append(later * jnp.sqrt(jnp.maximum(own, 0.0)))
        return jnp.concatenate([gradient, *columns], axis=-1)

    return found


def with_baselines(
    blocks: Iterator[tuple[np.ndarray, Any]], grid: Grid, free: np.ndarray, linear: bool
) -> Iterator[tuple[np.ndarray, Any]]:
    """An evaluator's blocks, with gradients that allow for the baselines and go on with columns of unit variance.

    If the function is `linear` in the cumulative hazard there is one such column, which serves each value alone.
    """
    function = (_of_cumulative_hazard if linear else _of_any)(grid.function, len(free))
    size = len(free)
    width = size + (1 if linear else sum(len(steps.times) for steps in _steps(grid.model)))
    block = 1 if grid.size == 1 else 1024 if linear and grid.size > 2048 else 16
    evaluator = Evaluator(dataclasses.replace(grid, function=function), free, block=block)
    for elements, (values, gradients) in blocks:
        for start in range(0, len(elements), step := max(_MOST // width, 16)):
            own = slice(start, start + step)
            found = evaluator.values_of(elements[own])
            found[..., :size] += gradients[own]
            yield elements[own], (values[own], found)
