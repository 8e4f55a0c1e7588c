"""What the estimate of a free baseline adds to a prediction's gradient and variance.

Its steps move with the coefficients. Apart from that each has a variance of its own, and they are uncorrelated.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.partial import Steps, baselines, map_baselines
from jaxgrad.hazards.regression import Regression
from jaxgrad.likelihood.kind import Noise
from jaxgrad.models.modules import replace
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.quantities.evaluator import Evaluator
from jaxgrad.quantities.grid import Grid
from jaxgrad.quantities.own import on_rebuilt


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


@dataclasses.dataclass(frozen=True)
class _OfCumulativeHazard:
    """For a function that is linear in the tables, and so needs no pass over the steps. Its noise is one column."""

    function: Callable[..., Array]
    size: int

    def __call__(self, law: Hazard, **arguments: Any) -> Array:
        def along(law: Hazard, tangents: list[Array]) -> Array:
            def of_tables(tables: list[Array]) -> Array:
                return self.function(_with_tables(law, tables), **arguments)

            return jax.jvp(of_tables, ([steps.cumulative for steps in _steps(law)],), (tangents,))[1]

        gradient = jnp.zeros(self.size)
        each = _steps(law)
        for index, steps in enumerate(each):

            def moved(column: Array, index: int = index) -> Array:
                return along(law, [column if i == index else jnp.zeros_like(s.cumulative) for i, s in enumerate(each)])

            gradient = gradient.at[steps.movers].add(jax.vmap(moved, 1)(_slopes(steps)))
        return jnp.append(gradient, jnp.sqrt(along(_squared(law), [steps.variance for steps in each])))


@dataclasses.dataclass(frozen=True)
class _OfAny:
    """With a column for each step: the function's derivative in it, times its standard deviation."""

    function: Callable[..., Array]
    size: int

    def __call__(self, law: Hazard, **arguments: Any) -> Array:
        def of_tables(tables: list[Array]) -> Array:
            return jnp.asarray(on_rebuilt(self.function, law, _with_tables(law, tables), **arguments))

        each = _steps(law)
        jacobians = jax.jacrev(of_tables)([steps.cumulative for steps in each])
        gradient = jnp.zeros((*jacobians[0].shape[:-1], self.size))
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


def of_baselines(grid: Grid, free: np.ndarray, linear: bool) -> Noise:
    """If the function is `linear` in the cumulative hazard, one column of noise serves each value alone."""
    function = (_OfCumulativeHazard if linear else _OfAny)(grid.function, len(free))
    columns = len(free) + (1 if linear else sum(len(steps.times) for steps in _steps(grid.model)))
    block = 1 if grid.size == 1 else 1024 if linear and grid.size > 2048 else 16
    return Noise(columns, Evaluator(dataclasses.replace(grid, function=function), free, block=block).values_of)
