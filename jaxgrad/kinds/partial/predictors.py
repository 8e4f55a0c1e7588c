"""One cause's linear predictor in each row, and its derivatives in the free parameters."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxgrad.covariates.effects import Column, design_columns
from jaxgrad.engine import products
from jaxgrad.engine.flat import Flat, flatten, is_linear
from jaxgrad.engine.kernels import derivative_kernel, split_derivatives
from jaxgrad.engine.placement import Placement
from jaxgrad.errors import DataError
from jaxgrad.kinds.lives.derived import survived
from jaxgrad.kinds.lives.packed import PackedLives
from jaxgrad.kinds.partial.causes import Cause, without_baselines
from jaxgrad.numerics.precision import Array
from jaxgrad.observations.rows import Observations, unlinked

# Rows times coefficients, which are held as one matrix.
_MOST_CELLS = 4 * 10**8


def _places(flat: Flat, parts: Sequence[object]) -> np.ndarray:
    """Where the parameters of some of the model's parts lie in its free vector."""
    leaves = jax.tree.leaves(flat.model)
    spans = {id(leaves[piece.leaf]): piece.span for piece in flat.layout.pieces}
    own = (spans[id(leaf)] for leaf in jax.tree.leaves(parts) if id(leaf) in spans)
    return np.array([i for span in own for i in range(span.start, span.stop)], int)


class Linear:
    """For formulas, `Linear` and offsets, which need nothing compiled.

    Attributes:
        places: Those of its parameters in the free vector.
        center: What has been taken from each column of derivatives, which would otherwise cancel in the information.
    """

    def __init__(self, flat: Flat, cause: Cause, data: Observations) -> None:
        linear = list(filter(is_linear, cause.effects))
        self.places, columns = _places(flat, linear), []
        if len(data) * len(self.places) > _MOST_CELLS:
            raise DataError(
                f"{len(self.places):,} coefficients on {len(data):,} rows are too many for a partial likelihood. Give "
                "a large factor as strata, or use BSpline in place of the free baseline."
            )
        for effect in linear:
            own = design_columns(data, effect.key)
            columns += list(own) if effect.coding.is_plain else list(effect.coding.matrix(own).toarray().T)
        self.center, self.design = np.array([each.mean() for each in columns]), np.empty((len(data), len(columns)))
        for start in range(0, len(data) * bool(columns), 2**13):
            rows = slice(start, start + 2**13)
            np.subtract(np.array([each[rows] for each in columns]).T, self.center, out=self.design[rows])
        offsets = (effect(design_columns(data, effect.key)) for effect in cause.effects if not is_linear(effect))
        self.offset: Array = sum(offsets)

    def at(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """The predictors less a constant, their derivatives less `center`, and that constant."""
        return self.design @ free[self.places] + self.offset, self.design, float(self.center @ free[self.places])

    def curvature(self, free: np.ndarray, slopes: np.ndarray) -> Array:
        """The sum of the predictors' second derivatives, each times a slope."""
        return 0.0


class Nonlinear:
    """The same for any effects, from the engine: without a baseline, the term of an event is its predictor."""

    def __init__(self, flat: Flat, cause: Cause, data: Observations, placement: Placement) -> None:
        self.places, ones = _places(flat, [cause.model]), np.broadcast_to(1.0, len(data))
        rows = survived(unlinked(data), 0 * ones, ones).replace(upper=ones)
        self.center, self.rows = (
            np.zeros(len(self.places)),
            PackedLives(flatten(without_baselines(cause.model)), rows, {}, placement),
        )

    def at(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        found = np.zeros((len(self.rows.data), 1 + len(self.places)))
        for layout, rows, scores in self.rows.unit_scores(free[self.places]):
            found[rows] = products.dense_scores(layout, scores)
        self.center = found[:, 1:].mean(axis=0)
        return found[:, 0], found[:, 1:] - self.center, 0.0

    def curvature(self, free: np.ndarray, slopes: np.ndarray) -> Array:
        self.rows.rewrite({}, slopes)
        return split_derivatives(self.rows.total(derivative_kernel, free[self.places]))[2]


def predictor(flat: Flat, cause: Cause, data: Observations, placement: Placement) -> Linear | Nonlinear:
    plain = all(is_linear(effect) or isinstance(effect, Column) for effect in cause.effects)
    return Linear(flat, cause, data) if plain else Nonlinear(flat, cause, data, placement)
