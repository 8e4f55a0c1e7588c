"""A model's rates over bands of age, with their derivatives in its free parameters."""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxgrad.hazards.base import Hazard, integrates
from jaxgrad.hazards.effects import resolve
from jaxgrad.likelihood.layout import Layout, flatten
from jaxgrad.numerics import quadrature
from jaxgrad.numerics.compilation import compile_kernel
from jaxgrad.numerics.precision import Array
from jaxgrad.numerics.quadrature import LADDER, Rule

_BLOCK = 128


class Sloped(NamedTuple):
    """Values, and a row of derivatives in the free parameters for each."""

    values: np.ndarray
    slopes: np.ndarray

    def errors(self, covariance: np.ndarray) -> np.ndarray:
        """Standard errors, by the delta method."""
        return np.sqrt(np.maximum(np.sum(self.slopes @ covariance * self.slopes, axis=1), 0.0))

    def as_probability(self) -> "Sloped":
        """The probability of leaving, if these are cumulative hazards."""
        return Sloped(-np.expm1(-self.values), np.exp(-self.values)[:, None] * self.slopes)


@functools.lru_cache(maxsize=128)
def _compiled(layout: Layout, cause: str | None, rule: Rule | None, shapes: Any) -> Callable[..., Any]:
    """The kernel for cumulative hazards by a rule, with its check; or without a rule, for hazards."""

    def values(free: Array, knowns: Any, own: dict[str, Array], start: Array, end: Array) -> Array:
        def one(own: dict[str, Array], start: Array, end: Array) -> Array:
            law = resolve(layout.build(free, knowns), own)
            law = law if cause is None else law.by_cause()[cause]
            return law.hazard((start + end) / 2) if rule is None else law.cumulative_hazard(start, end)

        return jax.vmap(one)(own, start, end)

    def kernel(free: Array, *rest: Any) -> tuple[Array, Array, Array]:
        with quadrature.using(rule or LADDER[0]):
            slopes, found = jax.jacfwd(lambda free: (values(free, *rest),) * 2, has_aux=True)(free)
        if rule is None or not layout.integrates:
            return found, slopes, found
        with quadrature.using(rule._replace(checking=True)):
            return found, slopes, values(free, *rest)

    structure, leaves = shapes
    return compile_kernel(kernel, *structure.unflatten(jax.ShapeDtypeStruct(*leaf) for leaf in leaves))


def model_rates(
    model: Hazard,
    start: np.ndarray,
    end: np.ndarray,
    *,
    cumulative: bool,
    inputs: Mapping[str, np.ndarray] | None = None,
    cause: str | None = None,
) -> Sloped:
    """The hazard at the middle of each band, or its integral over the band; NaN where it is negative.

    This is what `predict` computes, for rows of covariates that each have their own band. Bands are short, so the
    coarsest quadrature nearly always passes its check, and it compiles many times faster than one for whole lives.
    """
    flat = flatten(model)
    knowns, own = tuple(map(np.array, flat.knowns)), {name: (inputs or {})[key] for name, key in flat.keys.items()}
    values, slopes = np.empty(len(start)), np.empty((len(start), len(flat.free)))
    with jax.enable_x64(True):
        for first in range(0, len(start), _BLOCK):
            rows = np.minimum(np.arange(first, first + _BLOCK), len(start) - 1)
            bands = (np.asarray(edge[rows], float) for edge in (start, end))
            arguments = (np.array(flat.free), knowns, {name: matrix[rows] for name, matrix in own.items()}, *bands)
            leaves, structure = jax.tree.flatten(arguments)
            shapes = (structure, tuple((leaf.shape, leaf.dtype) for leaf in leaves))
            for rule in LADDER if cumulative and integrates(model) else [LADDER[0] if cumulative else None]:
                found, slope, check = map(np.asarray, _compiled(flat.generic, cause, rule, shapes)(*arguments))
                # Where the hazard is negative or overflows, no finer rule helps.
                usable = np.isfinite(found) & np.isfinite(check) & (found < 700)
                if np.allclose(found[usable], check[usable], rtol=1e-9, atol=0):
                    break
            values[rows], slopes[rows] = np.where(np.isnan(check), np.nan, found), slope
    # A parameter at its limit has no variance, and may have no finite slope.
    return Sloped(np.where(values < 0, np.nan, values), np.where(np.isfinite(slopes), slopes, 0.0))
