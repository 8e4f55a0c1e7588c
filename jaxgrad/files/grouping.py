"""Numbering the groups that some of a table's columns divide its rows into."""

from typing import Any, NamedTuple

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.files.table import Table


def label(value: Any) -> str:
    """A label as the reader of tables spells it, so that 1, 1.0 and "1" are the same."""
    whole = isinstance(value, float | np.floating) and float(value).is_integer()
    return str(int(value)) if whole else str(value)


class Groups(NamedTuple):
    """Each row's group, numbered from 0 in sorted order; and each group's label, a tuple for several columns."""

    codes: np.ndarray
    labels: list[Any]
    names: list[str]


def _by_counting(values: np.ndarray) -> tuple[np.ndarray, list[int]] | None:
    """For whole numbers that lie close together, as most identifiers do. It spares a sort."""
    low, high = values.min(initial=np.inf), values.max(initial=-np.inf)
    if (
        not (-(2**53) < low <= high < min(low + 4 * len(values), 2**53))
        or ((whole := values.astype(int)) != values).any()
    ):
        return None
    whole -= int(low)
    present = np.bincount(whole) > 0
    return (np.cumsum(present) - 1)[whole], (np.flatnonzero(present) + int(low)).tolist()


def levels_of(table: Table, name: str) -> tuple[np.ndarray, list[Any]]:
    if table.is_boolean(name) or table.is_numeric(name):
        values = table.numbers(name)
        # Past 2^53 a float would merge identifiers, which the labels keep apart.
        if not table.is_boolean(name) and (counted := _by_counting(values)):
            return counted
        if not (np.abs(values) >= 2**53).any():
            distinct, codes = np.unique(values, return_inverse=True)
            kind = bool if table.is_boolean(name) else int if (distinct == np.round(distinct)).all() else float
            return np.where(np.isnan(values), -1, codes), [kind(value) for value in distinct.tolist()]
    codes, levels = table.labels(name)
    return codes, list(levels)


def table_groups(table: Table, names: list[str], source: Table | None = None) -> Groups:
    """The groups by some of a table's columns. A message numbers the rows as `source` does, if that is given."""
    found = [levels_of(table, name) for name in names]
    for name, (codes, _) in zip(names, found, strict=True):
        if (codes < 0).any():
            where = (table if source is None else source).describe_rows(np.flatnonzero(codes < 0))
            raise DataError(f"'{name}' is missing in {where}.")
    if len(found) == 1:
        return Groups(*found[0], names)
    shape = [len(levels) for _, levels in found]
    distinct, codes = np.unique(np.ravel_multi_index([codes for codes, _ in found], shape), return_inverse=True)
    columns = [
        [levels[i] for i in index] for (_, levels), index in zip(found, np.unravel_index(distinct, shape), strict=True)
    ]
    return Groups(codes, list(zip(*columns, strict=True)), names)
