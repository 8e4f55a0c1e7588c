"""Units in blocks of a fixed shape, so that memory is bounded and a new data set compiles nothing.

A block holds units of one recipe, column by column. A chunk is a stack of blocks, of which some are in use.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxgrad.engine.recipe import Recipe
from jaxgrad.numerics.arrays import RowCodes

# Each column with what is subtracted from it. Indexed by units, it gives a vector, or several as a matrix's rows.
Columns = Sequence[tuple[Any, float]]
# Which of the data's units some results belong to; None for all, in order. On a device a negative index marks padding,
# and counts from the end to the unit that it repeats.
Rows = slice | RowCodes | None


class Lot(NamedTuple):
    """Units that share a recipe. `variant` says which of `Packed.knowns` they take."""

    recipe: Recipe
    columns: Columns
    rows: np.ndarray | range
    variant: int = 0


class Chunk(NamedTuple):
    """Packed blocks, how many of them are in use, and which units of the data they hold.

    Where many groups are fitted at once, `owners` has each block's group, and padding shows in `rows` as -1.
    """

    recipe: Recipe
    blocks: Any
    used: Any
    rows: slice | np.ndarray
    variant: int = 0
    owners: np.ndarray | None = None


def as_index(rows: np.ndarray | range) -> slice | np.ndarray:
    return slice(rows.start, rows.stop) if isinstance(rows, range) else rows


def fill(blocks: np.ndarray, columns: Columns, rows: slice | np.ndarray, start: int = 0) -> int:
    """Copy some units of each column, less its centre, to blocks from their column `start`. Returns how many are used.

    The last unit is repeated to the end of its block, with 0 in the first column, which holds the multipliers.
    """
    size = blocks.shape[-1]
    full = rest = 0
    for column, center in columns:
        values = np.atleast_2d(column[rows] - center if center else column[rows])
        place = slice(start, start + len(values))
        full, rest = divmod(values.shape[1], size)
        if full:
            blocks[:full, place] = values[:, : full * size].reshape(-1, full, size).swapaxes(0, 1)
        if rest:
            blocks[full, place, :rest] = values[:, full * size :]
            blocks[full, place, rest:] = values[:, -1:] if start else 0.0
        start = place.stop
    return full + bool(rest)
