"""What the events in some observations are: of which causes, and whether lives or amounts."""

from collections.abc import Iterator

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.observations.rows import LIVES, Observations, column

# Between the causes that one label stands for, once they have been taken together. No user's label holds it.
JOINED = "\N{NO-BREAK SPACE}+\N{NO-BREAK SPACE}"


def holds(data: Observations, name: str, values: np.ndarray) -> bool:
    """Whether the data's table has a column of this name, with these values."""
    table = data.table
    if table is None or name not in table:
        return False
    try:
        # As ages, so that 110+ and 60-64 count too.
        return np.allclose(table.ages(name)[0], values)
    except DataError:
        return False


def by_amounts(data: Observations) -> bool:
    """Whether these are the exposures by amounts of a table from `exposure_table`."""
    if data.exposure is None or holds(data, "central", data.exposure):
        return False
    names = () if data.table is None else data.table.names
    return any(holds(data, name, data.exposure) for name in names if name.startswith(("amount_cent", "amount_init")))


def tabulated(data: Observations) -> dict[str, np.ndarray]:
    """The deaths by cause that a table from `exposure_table` holds, beside those that were read from it."""
    if data.causes or data.table is None or (column(data, "kind") == LIVES).any():
        return {}
    table, prefix = data.table, "amount_" * by_amounts(data)
    names = [name.removeprefix(f"{prefix}deaths_") for name in table.names if name.startswith(f"{prefix}deaths_")]
    return {name: table.numbers(f"{prefix}deaths_{name}") for name in names if f"{prefix}initial_{name}" in table}


def _likely_sets(matrix: np.ndarray, deaths: np.ndarray) -> Iterator[np.ndarray]:
    """Sets of the columns that may add up to the deaths. Least squares alone fails where columns are in proportion."""
    from scipy.optimize import nnls

    alone = np.eye(matrix.shape[1], dtype=bool)
    yield np.ones(len(alone), bool)
    yield from alone
    yield from ~alone
    yield nnls(matrix, deaths)[0] > 0.5


def counted(data: Observations) -> tuple[str, ...]:
    """The causes whose events the data hold; empty if they name none."""
    if parts := {name: deaths for name, deaths in tabulated(data).items() if deaths.any()}:
        matrix = np.nan_to_num(np.stack(list(parts.values()), axis=1))
        for among in _likely_sets(matrix, data.count):
            if np.allclose(matrix @ among, data.count):
                return tuple(name for name, inside in zip(parts, among, strict=True) if inside)
    codes = np.unique(data.cause[np.isfinite(data.upper) & (data.count > 0)]) if data.causes else ()
    names = [data.causes[code] if code >= 0 else "unknown" for code in codes] or list(data.causes)
    return tuple(part for name in names for part in name.split(JOINED))
