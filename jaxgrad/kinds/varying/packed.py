"""The sums of a partial likelihood whose effects change with time."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.engine.flat import Flat, Layout
from jaxgrad.engine.kernels import derivative_kernel, gradient_kernel
from jaxgrad.engine.linked.composite import Composite
from jaxgrad.engine.mapping import Grouping
from jaxgrad.engine.packed import Packed
from jaxgrad.engine.placement import Kernel, Placement
from jaxgrad.kinds.lives import columns as read
from jaxgrad.kinds.partial.baseline import rounded
from jaxgrad.kinds.partial.causes import causes_of, faults, regression_effects
from jaxgrad.kinds.varying.terms import Risks, risks_of, row_influences, row_values
from jaxgrad.numerics.arrays import ByRow, Free, GroupTable, KnownArrays, Square, Totalled
from jaxgrad.numerics.compilation import kept_jit
from jaxgrad.numerics.precision import Array
from jaxgrad.observations.rows import Observations


def over_causes(function: Callable[..., ByRow], model: Any, risks: list[Risks], multipliers: ByRow) -> Any:
    """The sum of a function from `terms` over the model's causes."""
    laws = list(model.by_cause().values()) or [model]
    coefficients = [jnp.concatenate([effect.coefficients for effect in regression_effects(law)]) for law in laws]
    return sum(function(*pair, multipliers) for pair in zip(risks, coefficients, strict=True))


def _of_free(function: Callable[..., ByRow], layout: Layout, knowns: KnownArrays, *rows: Any) -> Callable[[Any], Any]:
    return lambda free: over_causes(function, layout.build(free, knowns), *rows)


@kept_jit
def _sums(second_order: bool, free: Array, layout: Layout, knowns: KnownArrays, risks: Any, multipliers: ByRow) -> Any:
    values = _of_free(row_values, layout, knowns, risks, multipliers)

    def slopes(free: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(lambda free: multipliers @ values(free))(free)
        return gradient, jnp.append(value, gradient)

    if not second_order:
        return slopes(free)[1]
    hessian, first_order = jax.jacfwd(slopes, has_aux=True)(free)
    return jnp.append(first_order, hessian)


@kept_jit
def _by_row(scores: bool, free: Array, *arguments: Any) -> Array:
    values = _of_free(row_values, *arguments)(free)[:, None]
    return jnp.hstack([values, jax.jacfwd(_of_free(row_influences, *arguments))(free)]) if scores else values


def _padded(values: Any, filler: float = 0) -> np.ndarray:
    """To a round length, so that similar data, such as a bootstrap's, share compiled code."""
    margins = [(0, rounded(len(values)) - len(values))] + [(0, 0)] * (values.ndim - 1)
    return np.pad(values, margins, constant_values=filler)


class PackedVarying(Composite):
    def __init__(self, flat: Flat, data: Observations, centers: Mapping[str, np.ndarray], placement: Placement) -> None:
        super().__init__(flat, data, centers, placement, read.multiplicity(data), read.sandwich_weights(data))
        faults(flat.model, data)
        each_risks = [risks_of(cause, data) for cause in causes_of(flat.model, data)[0]]
        risks = [jax.tree.map(_padded, each)._replace(ties=_padded(each.ties, 1)) for each in each_risks]
        self._arguments = flat.generic, flat.knowns, *placement.put((risks, _padded(self.multipliers * 1.0)))

    def pieces(self) -> list[Packed]:
        return []

    def total(self, kernel: Kernel, free: Free, wanted: Any = None) -> Totalled:
        return np.array(_sums(kernel is not gradient_kernel, free, *self._arguments))

    def information(self, free: Free) -> Square:
        return -self.total(derivative_kernel, free)[1 + len(free) :].reshape(len(free), len(free))

    def summed(
        self, free: Free, grouping: Grouping, *, gradients: bool = True, projection: np.ndarray | None = None
    ) -> GroupTable:
        """The gradients are the rows' scores."""
        table = self.placement.get(grouping).sums(
            np.array(_by_row(gradients, free, *self._arguments))[: len(self.data)]
        )
        return table if projection is None else table @ projection

    def cluster_products(self, free: Free, labels: np.ndarray | None, multipliers: np.ndarray) -> Square:
        scores = np.asarray(self.summed(free, self.clustering(labels, multipliers)))[:, 1:]
        return scores.T @ scores

    def squared(self, free: Free) -> Totalled:
        return self.squared_by(free, self.data.life, read.score_multipliers(self.data))
