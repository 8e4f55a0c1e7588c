"""One cause's partial likelihood over concrete rows, which stay where their placement puts them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxgrad.engine.flat import Flat
from jaxgrad.engine.placement import CORES, Placement
from jaxgrad.kinds.partial.causes import Cause
from jaxgrad.kinds.partial.predictors import Linear, Nonlinear, predictor
from jaxgrad.kinds.partial.terms import Terms
from jaxgrad.numerics.arrays import (
    Free,
    Square,
)
from jaxgrad.numerics.compilation import in_parallel
from jaxgrad.observations.rows import Observations

# The numbers in one block of a design's columns, where it has too many to take at once.
_BLOCK_NUMBERS = 2**19


def direction_blocks(size: int, rows: int) -> list[np.ndarray]:
    """The identity matrix, a few columns at a time. All have one shape, so the last may end in zeros."""
    width = min(max(_BLOCK_NUMBERS // rows, 4), 64, size)
    return [np.eye(size, width, -start) for start in range(0, size, width)]


def _value_and_gradient(terms: Terms) -> tuple[Any, Any]:
    return terms.total(), terms.design.transposed_times(terms.slopes())


class Part:
    """Its `sets` and `tallies` are resident."""

    def __init__(self, flat: Flat, cause: Cause, data: Observations, placement: Placement) -> None:
        self.cause = cause
        self.data = data
        self.placement = placement
        sets, _ = cause.risk_sets(data)
        tallies = cause.tallies(sets, data)
        self._predictor = functools.partial(predictor, flat, cause, data, placement, tallies.counted)
        self.sets, self.tallies = placement.put((sets, tallies))
        self._last: tuple[bytes, Terms, float] | None = None

    @functools.cached_property
    def predictor(self) -> Linear | Nonlinear:
        return self._predictor()

    @property
    def places(self) -> np.ndarray:
        """Those of its coefficients in the free vector, in the order of every result's columns."""
        return self.predictor.places

    def _worked_out(self, free: Free) -> tuple[Terms, float]:
        if self._last is None or self._last[0] != free.tobytes():
            # The old terms are let go first, since they are as large as the rows.
            self._last = None
            predictors, design, constant = self.predictor.at(free)
            terms = Terms(self.sets, self.tallies, predictors, design)
            if self.sets.low is not None and self.fetch(Terms.loses_digits, terms):
                terms = dataclasses.replace(terms, sets=dataclasses.replace(self.sets, by_tree=True))
            self._last = free.tobytes(), terms, constant
        return self._last[1:]

    def at(self, free: Free) -> Terms:
        return self._worked_out(free)[0]

    def constant(self, free: Free) -> float:
        """What has been taken from all the predictors."""
        return self._worked_out(free)[1]

    def fetch(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """A function of resident arrays, brought to the host."""
        return self.placement.get(self.placement.apply(function, *arguments))

    def by_coefficient(self, function: Callable[..., Any], free: Free, *arguments: Any) -> np.ndarray:
        """`function(terms, directions, *arguments)` on the host, with a column for each coefficient."""
        terms = self.at(free)
        if not self.predictor.is_coded:
            return self.fetch(function, terms, None, *arguments)

        @np.errstate(all="ignore")
        def block(directions: np.ndarray) -> np.ndarray:
            return self.fetch(function, terms, directions, *arguments)

        first, *rest = direction_blocks(len(self.places), len(self.data))
        # The first alone, since it works out what the others share.
        blocks = [block(first), *(in_parallel if self.placement is CORES else map)(block, rest)]
        return np.hstack(blocks)[:, : len(self.places)]

    def value_and_gradient(self, free: Free) -> tuple[float, np.ndarray]:
        return self.fetch(_value_and_gradient, self.at(free))

    def hessian(self, free: Free) -> Square:
        information = self.by_coefficient(Terms.information, free)
        return self.predictor.curvature(free, self.at(free)) - (information + information.T) / 2
