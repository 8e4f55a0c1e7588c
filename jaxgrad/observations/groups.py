"""Numbering the groups that some columns divide the rows into."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.files import as_table
from jaxgrad.files.grouping import Groups as Groups
from jaxgrad.files.grouping import table_groups
from jaxgrad.numerics.precision import ArrayT, is_traced


def groups(data: Any, by: Any, role: str) -> Groups:
    """The groups by a column's name, a list of names, or an array with a value for each row."""
    names = [by] if isinstance(by, str) else by
    several = isinstance(names, list | tuple) and all(isinstance(name, str) for name in names)
    several = several and (len(names) != len(data) or all(name in (data.table or ()) for name in names))
    if isinstance(by, str) or several:
        if data.table is None:
            raise DataError(f"{role}={by!r} names a column, but the observations were not made from a table.")
        if hasattr(data, "require_constant"):
            data.require_constant(names)
        return table_groups(data.table, list(names))
    table, units = as_table({"group": by}), "groups" if getattr(data, "grouped", False) else "rows"
    if len(table) != len(data):
        raise DataError(f"'{role}' has {len(table):,} values, but the data have {len(data):,} {units}.")
    return table_groups(table, ["group"], data.table)


def varies(values: ArrayT, codes: ArrayT) -> ArrayT:
    """Which rows differ from another of their group."""
    if is_traced(values, codes):
        return values != jax.ops.segment_max(values, codes, len(codes))[codes]
    own = np.zeros(codes.max() + 1, values.dtype)
    own[codes] = values
    return values != own[codes]


def with_values(data: Any, names: Iterable[Any]) -> Any:
    """The units less those that lack a value in one of these columns, with a warning that counts them."""
    table, bad, reasons = data.table, np.zeros(len(data), bool), []
    for name in dict.fromkeys(name for name in names if isinstance(name, str) and name in (table or ())):
        if table.is_date(name):
            lacking = np.isnat(table.dates(name))
        else:
            lacking = ~np.isfinite(table.numbers(name)) if table.is_numeric(name) else table.labels(name).codes < 0
        if lacking.any():
            bad |= lacking
            reasons.append(f"{name!r} is missing in {table.describe_rows(lacking)}")
    return data.without(bad, reasons) if reasons else data
