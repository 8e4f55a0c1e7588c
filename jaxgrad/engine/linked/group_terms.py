"""The derivatives of a term of each group's sum, which may also read one parameter: the model's last."""

import dataclasses
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.engine.placement import Placement
from jaxgrad.numerics.arrays import (
    ByGroup,
    GroupTable,
    array_module,
    times_rows,
    weighted_products,
)

# The pairs of directions of the second derivatives: 0 is along the sum, and 1 along the parameter.
_PAIRS = np.array([[0, 0], [0, 1], [1, 1]])


class TermDerivatives(NamedTuple):
    """For each group: its term, with first and second derivatives in its sum and in the parameter."""

    value: ByGroup
    slope: ByGroup
    parameter_slope: ByGroup
    curvature: ByGroup
    cross: ByGroup
    parameter_curvature: ByGroup

    def gradients(self, sums: GroupTable) -> GroupTable:
        """Each term's gradient, from a row of `Packed.summed` for each group."""
        xp = array_module(sums)
        return xp.column_stack([times_rows(sums[:, 1:], self.slope), self.parameter_slope])

    def products(self, sums: GroupTable, weights: ByGroup) -> Any:
        """The Hessian of the weighted terms, but for the part that is the rows' own Hessians times `slope`."""
        xp = array_module(sums)
        gradients = sums[:, 1:]
        across = (weights * self.cross) @ gradients
        corner = weights @ self.parameter_curvature
        inner = weighted_products(gradients, weights * self.curvature)
        return xp.vstack([xp.column_stack([inner, across]), xp.append(across, corner)[None]])


@dataclasses.dataclass(frozen=True)
class _Differentiated:
    """Equal for equal terms, so that it is compiled once."""

    term: Callable[..., ByGroup]
    options: tuple[Hashable, ...]

    def __call__(self, parameter: jax.Array, sums: jax.Array, *constants: jax.Array) -> jax.Array:
        def tangents(direction: jax.Array) -> tuple[jax.Array, jax.Array]:
            # Groups are independent, so moving all their sums at once gives each one's own derivative.
            return jnp.full_like(sums, direction == 0), jnp.full_like(parameter, direction == 1)

        def term(sums: jax.Array, parameter: jax.Array) -> ByGroup:
            return self.term(*self.options, sums, parameter, *constants)

        def along(pair: Any) -> Any:
            def with_slope(*point: jax.Array) -> Any:
                return jax.jvp(term, point, tangents(pair[0]))

            (value, slope), (_, curvature) = jax.jvp(with_slope, (sums, parameter), tangents(pair[1]))
            return value, slope, curvature

        value, slopes, curvatures = jax.vmap(along, out_axes=(None, 0, 0))(_PAIRS)
        return jnp.stack([value, slopes[0], slopes[2], *curvatures], axis=1)


def first_column(table: GroupTable) -> ByGroup:
    return table[:, 0]


def _named(table: GroupTable) -> TermDerivatives:
    return TermDerivatives(*table.T)


def term_derivatives(
    placement: Placement,
    term: Callable[..., ByGroup],
    options: tuple[Hashable, ...],
    sums: GroupTable,
    parameter: float,
    constants: Sequence[ByGroup],
) -> TermDerivatives:
    """Those of `term(*options, sums[:, 0], parameter, *constants)`, by autodiff. All the arrays are resident."""
    columns = [placement.apply(first_column, sums), *constants]
    return placement.apply(_named, placement.apply_by_group(_Differentiated(term, options), parameter, columns))
