"""Exact derivatives of the log-likelihood over a chunk of blocks.

A row is differentiated in the family's parameters and in its few linear predictors. The coefficients' part of the
Hessian is then assembled as `X' W X`, so that the cost of autodiff does not grow with the number of covariates.
"""

import functools
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.hazards.effects import effects, map_effects, resolve
from jaxgrad.likelihood.blocks import Recipe, map_blocks, sum_blocks
from jaxgrad.likelihood.layout import is_linear
from jaxgrad.likelihood.terms import Row, row_log_likelihood
from jaxgrad.numerics.precision import Array, Scalar


def derivative_kernel(
    recipe: Recipe, free: Array, knowns: Sequence[Array], blocks: Array, used: Array, dtype: Any = np.float64
) -> Array:
    """The value, gradient and Hessian of the blocks in use, as one vector. Blocks are added up in float64."""
    layout, free = recipe.layout, free.astype(dtype)
    knowns = [array.astype(dtype) if jnp.issubdtype(array.dtype, jnp.floating) else array for array in knowns]
    direct_pieces = [piece for piece in layout.pieces if not piece.linear]
    linear_pieces = [piece for piece in layout.pieces if piece.linear]
    direct = jnp.concatenate([free[:0], *(free[piece.span] for piece in direct_pieces)])
    keys = [effect.key for effect in effects(layout.build(free, knowns)) if is_linear(effect)]
    n, m = len(direct), len(keys)

    def model_at(direct: Array) -> Any:
        ends = np.cumsum([piece.span.stop - piece.start for piece in direct_pieces], dtype=int)
        parts = iter(jnp.split(direct, ends[:-1]))
        return layout.from_pieces(
            [free[piece.span] if piece.linear else next(parts) for piece in layout.pieces], knowns
        )

    def block_sums(block: Array) -> Any:
        times, row, inputs = recipe.unpack(block.astype(dtype))
        designs = [inputs[key] for key in keys]

        def total(direct: Array, predictors: list[Array]) -> Scalar:
            model = model_at(direct)

            def one(row: Row, own: dict[str, Array], values: list[Scalar]) -> Scalar:
                given = iter(values)
                law = map_effects(lambda effect: next(given) if is_linear(effect) else effect(own[effect.key]), model)
                return row_log_likelihood(law, row, recipe.kind)

            return jnp.sum(times * recipe.over_rows(one, row, inputs, predictors))

        def along(direction: Array) -> Any:
            # Rows are independent, so moving all their predictors at once gives each row's own second derivative.
            tangents = (direction[:n], [jnp.broadcast_to(direction[n + j], times.shape) for j in range(m)])
            first, second = jax.jvp(jax.value_and_grad(total, (0, 1)), (direct, predictors), tangents)
            return first, second[1]

        predictors = [free[piece.span] @ design for piece, design in zip(linear_pieces, designs, strict=True)]
        directions = np.eye(n + m, dtype=dtype)
        (value, (gradient, slopes)), (hessian, curvatures) = jax.vmap(along, out_axes=(None, 0))(directions)
        products = [
            jnp.concatenate(
                [slopes[j][None], curvatures[j][:n], *(curvatures[j][n + k][None] * designs[k] for k in range(j + 1))]
            )
            @ designs[j].T
            for j in range(m)
        ]
        return value, gradient, hessian[:n], products

    value, gradient, hessian, products = sum_blocks(block_sums, blocks, used)
    # Each product extends the gradient and the symmetric Hessian by one effect's coefficients.
    for product in products:
        gradient, size = jnp.concatenate([gradient, product[0]]), len(hessian)
        cross = product[1 : 1 + size]
        hessian = jnp.concatenate(
            [jnp.concatenate([hessian, cross], 1), jnp.concatenate([cross, product[1 + size :]]).T]
        )
    order = np.argsort([i for piece in direct_pieces + linear_pieces for i in range(piece.start, piece.span.stop)])
    if (order != np.arange(len(order))).any():
        gradient, hessian = gradient[order], hessian[order][:, order]
    return jnp.concatenate([jnp.where(layout.in_range(free), value, jnp.nan)[None], gradient, hessian.ravel()])


single_kernel = functools.partial(derivative_kernel, dtype=np.float32)


def score_kernel(recipe: Recipe, free: Array, knowns: Sequence[Array], blocks: Array, used: Array) -> Array:
    """Each row's gradient, for one life."""

    def one(row: Row, own: dict[str, Array]) -> Array:
        def value(free: Array) -> Scalar:
            return row_log_likelihood(resolve(recipe.layout.build(free, knowns), own), row, recipe.kind)

        return jax.grad(value)(free)

    return map_blocks(lambda block: recipe.over_rows(one, *recipe.unpack(block)[1:]), blocks, used)


def split_derivatives(vector: Array) -> tuple[Array, Array, Array]:
    """The value, gradient and Hessian in the result of `derivative_kernel`, or in a batch of results."""
    size = int(np.sqrt(vector.shape[-1] - 1))
    return vector[..., 0], vector[..., 1 : 1 + size], vector[..., 1 + size :].reshape(*vector.shape[:-1], size, size)
