"""One cause's linear predictor in each row, and its derivatives in the free parameters."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxgrad.covariates.effects import Column, design_columns
from jaxgrad.engine.flat import Flat, flatten, is_linear
from jaxgrad.engine.kernels import derivative_kernel, split_derivatives
from jaxgrad.engine.mapping import Grouping
from jaxgrad.engine.placement import Placement
from jaxgrad.kinds.lives.derived import survived
from jaxgrad.kinds.lives.packed import PackedLives
from jaxgrad.kinds.partial.causes import Cause, without_baselines
from jaxgrad.kinds.partial.design import Coded, Design
from jaxgrad.kinds.partial.terms import Terms
from jaxgrad.numerics.arrays import ByRow, Free, RowTable
from jaxgrad.observations.rows import Observations, unlinked


def _places(flat: Flat, parts: Sequence[object]) -> np.ndarray:
    """Where the parameters of some of the model's parts lie in its free vector."""
    leaves = jax.tree.leaves(flat.model)
    spans = {id(leaves[piece.leaf]): piece.span for piece in flat.layout.pieces}
    own = (spans[id(leaf)] for leaf in jax.tree.leaves(parts) if id(leaf) in spans)
    return np.array([i for span in own for i in range(span.start, span.stop)], int)


def _dense(columns: Sequence[np.ndarray], center: np.ndarray, rows: int) -> np.ndarray:
    """The columns less their centres, side by side; a block at a time, which stays in the processor's cache."""
    matrix = np.empty((rows, len(columns)))
    for start in range(0, rows if columns else 0, 2**13):
        block = slice(start, start + 2**13)
        np.subtract(np.array([column[block] for column in columns]).T, center, out=matrix[block])
    return matrix


def _linear_predictors(design: Design, coefficients: np.ndarray, offset: ByRow | None) -> ByRow:
    predictors = design.times(coefficients)
    return predictors if offset is None else predictors + offset


class Linear:
    """For formulas, `Linear` and offsets, which need nothing compiled on the host.

    Attributes:
        places: Those of its coefficients in the free vector, in the order of the design's columns.
        center: What has been taken from each column, which would otherwise cancel in the information.
        is_coded: Whether any factor is held as codes.
    """

    def __init__(self, flat: Flat, cause: Cause, data: Observations, placement: Placement, counted: ByRow) -> None:
        linear = list(filter(is_linear, cause.effects))
        places = [_places(flat, [effect]) for effect in linear]
        of_levels = np.concatenate([np.zeros(0, bool), *(effect.coding.coded for effect in linear)])
        order = np.argsort(of_levels, kind="stable")
        self.places = np.concatenate([np.zeros(0, int), *places])[order]
        column_of = np.zeros(flat.layout.size, np.int32)
        column_of[self.places] = np.arange(len(self.places))

        dense: list[np.ndarray] = []
        coded = []
        for effect, effect_places in zip(linear, places, strict=True):
            inputs = design_columns(data, effect.key)
            for bundle in effect.coding.bundles:
                if bundle.code is None:
                    dense += inputs[bundle.values]
                    continue
                for slots, values in zip(bundle.places.T, inputs[bundle.values], strict=True):
                    chosen = slots[inputs[bundle.code].astype(int)]
                    coded.append(Coded(column_of[effect_places[chosen]], np.where(chosen < 0, 0.0, values)))
        means = np.array([column @ counted for column in dense]) / (counted.sum() or 1.0)
        self.center = np.append(means, np.zeros(len(self.places) - len(dense)))
        self.is_coded = bool(coded)
        offsets = [effect(design_columns(data, effect.key)) for effect in cause.effects if not is_linear(effect)]
        self.placement = placement
        self.design = placement.put(Design(len(self.places), _dense(dense, means, len(data)), tuple(coded)))
        self.offset = placement.put(sum(offsets)) if offsets else None

    def at(self, free: Free) -> tuple[ByRow, Design, float]:
        """The predictors less a constant, and their derivatives less `center`, both resident; and that constant."""
        coefficients = free[self.places]
        predictors = self.placement.apply(_linear_predictors, self.design, coefficients, self.offset)
        return predictors, self.design, float(self.center @ coefficients)

    def curvature(self, free: Free, terms: Terms) -> Any:
        """The sum of the predictors' second derivatives, each times the log-likelihood's slope in it."""
        return 0.0


def _centered(table: RowTable) -> tuple[ByRow, RowTable, Any]:
    center = table[:, 1:].mean(axis=0)
    return table[:, 0], table[:, 1:] - center[None], center


class Nonlinear:
    """The same for any effects, from the engine: without a baseline, the term of an event is its predictor."""

    is_coded = False

    def __init__(self, flat: Flat, cause: Cause, data: Observations, placement: Placement) -> None:
        self.places = _places(flat, [cause.model])
        self.center = np.zeros(len(self.places))
        self.placement = placement
        ones = np.broadcast_to(1.0, len(data))
        events = survived(unlinked(data), 0 * ones, ones).replace(upper=ones)
        self.rows = PackedLives(flatten(without_baselines(cause.model)), events, {}, placement)

    def at(self, free: Free) -> tuple[ByRow, Design, float]:
        table = self.rows.summed(free[self.places], Grouping(len(self.rows.data)))
        predictors, derivatives, center = self.placement.apply(_centered, table)
        self.center = self.placement.get(center)
        return predictors, Design(len(self.places), derivatives), 0.0

    def curvature(self, free: Free, terms: Terms) -> Any:
        self.rows.rewrite({}, self.placement.apply(Terms.slopes, terms))
        return split_derivatives(self.rows.total(derivative_kernel, free[self.places]))[2]


def predictor(flat: Flat, cause: Cause, data: Observations, placement: Placement, counted: ByRow) -> Linear | Nonlinear:
    """`counted` is 0 in the rows that are in no risk set, whose covariates may be anything."""
    plain = all(is_linear(effect) or isinstance(effect, Column) for effect in cause.effects)
    return Linear(flat, cause, data, placement, counted) if plain else Nonlinear(flat, cause, data, placement)
