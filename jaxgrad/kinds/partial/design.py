"""The derivatives of each row's linear predictor in the coefficients: a matrix, in which large factors are codes."""

from typing import Any, NamedTuple

from jaxgrad.numerics.arrays import (
    ByRow,
    RowCodes,
    RowTable,
    array_module,
    times_rows,
)
from jaxgrad.numerics.ranges import scattered


class Coded(NamedTuple):
    """A column in which each row has one value, and the place of the coefficient that it multiplies."""

    places: RowCodes
    values: ByRow


class Design(NamedTuple):
    """The first coefficients have a column of `dense` each, and the others appear in `coded`."""

    size: int
    dense: RowTable
    coded: tuple[Coded, ...] = ()

    def times(self, directions: Any) -> Any:
        """Its product with a vector or a matrix, which has a row for each coefficient."""
        product = self.dense @ directions[: self.dense.shape[1]]
        for places, values in self.coded:
            product += times_rows(directions.take(places, axis=0), values)
        return product

    def transposed_times(self, by_row: Any) -> Any:
        """Its transpose's product with a vector or a matrix."""
        product = self.dense.T @ by_row
        if not self.coded:
            return product
        of_levels: Any = sum(
            scattered(places, values * by_row, self.size)
            if by_row.ndim == 1
            else scattered(places, values, self.size, by_row)
            for places, values in self.coded
        )
        return array_module(product).concatenate([product, of_levels[len(product) :]])
