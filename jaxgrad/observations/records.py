"""`Records`: any table, as the units of a user's own likelihood."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Generic

import jax
import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.files import Table, as_table
from jaxgrad.files.grouping import Groups, table_groups
from jaxgrad.files.table import of_length
from jaxgrad.numerics.precision import Array, ArrayT, as_float, is_traced, namespace
from jaxgrad.observations.rows import drop_rows

_BY_UNIT = ("count", "weight", "starts", "sizes", "design")
_LEAVES = ("columns", *_BY_UNIT)


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Records(Generic[ArrayT]):
    """What `records` returns: a pytree of arrays, indexed by unit. A unit is a row, or a group of rows.

    Attributes:
        columns: The numeric columns. With groups, each group's rows lie together.
        count: How many like it each unit stands for.
        weight: Each unit's sampling weight, or None.
        starts: Where each group begins in the columns; None without groups.
        sizes: How many rows each has.
        longest: The most that any has.
        design: The columns that `bind` made from formulas.
        table: The source's columns. With groups, the first row of each.
        rows: With groups, the source's rows in the order of `columns`.
        dropped: How many invalid units were left out at the caller's request.
    """

    columns: Mapping[str, ArrayT]
    count: ArrayT
    weight: ArrayT | None = None
    starts: ArrayT | None = None
    sizes: ArrayT | None = None
    design: Mapping[str, tuple[ArrayT, ...]] = dataclasses.field(default_factory=dict)
    longest: int = 1
    table: Table | None = None
    rows: Table | None = None
    dropped: int = 0

    # Records have no matrix for `Linear` effects.
    covariates = None

    def __len__(self) -> int:
        return self.count.shape[0]

    def __getitem__(self, units: Any) -> "Records[ArrayT]":
        traced = is_traced(units)
        if not (traced or isinstance(units, slice)):
            units = np.atleast_1d(np.asarray(units))
        names = _BY_UNIT if self.grouped else _LEAVES
        own = {name: getattr(self, name) for name in names}
        taken = jax.tree.map(lambda column: (jax.numpy.asarray(column) if traced else column)[units], own)
        return self.replace(**taken, table=None if traced or self.table is None else self.table.take(units))

    def __repr__(self) -> str:
        return f"Records({len(self):,} {'groups' if self.grouped else 'rows'} of {', '.join(self.columns)})"

    @property
    def grouped(self) -> bool:
        return self.starts is not None

    def replace(self, **changes: Any) -> "Records[ArrayT]":
        """A copy with some attributes changed, unchecked."""
        return dataclasses.replace(self, **changes)

    def without(self, bad: np.ndarray, reasons: Sequence[str]) -> "Records[ArrayT]":
        return drop_rows(self, bad, reasons, "whole groups" if self.grouped else "rows")

    def padded(self, units: Any, width: int) -> tuple[ArrayT, ArrayT]:
        """Where the rows of some groups lie, with each group's last repeated to a width; and which are its own."""
        assert self.starts is not None and self.sizes is not None
        starts, sizes, places = self.starts[units][:, None], self.sizes[units][:, None], np.arange(width)[None]
        return starts + namespace(starts, sizes).minimum(places, sizes - 1), places < sizes

    def members(self) -> np.ndarray:
        """Where the rows of all the groups lie, in the groups' order."""
        assert self.starts is not None and self.sizes is not None
        return np.arange(int(self.sizes.sum())) + np.repeat(
            self.starts - (np.cumsum(self.sizes) - self.sizes), self.sizes
        )

    def require_constant(self, names: Iterable[str]) -> None:
        """Refuse a column that is to describe whole groups, if it varies within one."""
        for name in names if self.rows is not None else ():
            assert self.rows is not None and self.sizes is not None
            _by_group(name, table_groups(self.rows, [name]).codes[self.members()], self.sizes)

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], int]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _LEAVES], self.longest

    @classmethod
    def tree_unflatten(cls, longest: int, leaves: Iterable[Any]) -> "Records[ArrayT]":
        return cls(**dict(zip(_LEAVES, leaves, strict=True)), longest=longest)


def _by_group(name: str, values: np.ndarray, sizes: Array) -> np.ndarray:
    """Each group's value, from values that lie together by group."""
    firsts = values[np.cumsum(sizes) - sizes]
    if (varying := np.flatnonzero(values != np.repeat(firsts, sizes))).size:
        raise DataError(f"'{name}' must be the same in all rows of a group, and {len(varying):,} rows differ.")
    return firsts


def _multiplier(role: str, given: Any, table: Table | None, columns: Mapping[str, ArrayT], length: int) -> ArrayT:
    if isinstance(given, str):
        given = columns[given] if table is None else table.numbers(given)
    values = as_float(given)
    values = namespace(values).broadcast_to(of_length(role, values, length) if values.ndim else values, (length,))
    if not is_traced(values) and (bad := ~((values >= 0) & (values < np.inf))).any():
        where = f"{bad.sum():,} rows" if table is None else table.describe_rows(np.flatnonzero(bad))
        raise DataError(f"'{role}' is missing, negative or infinite in {where}.")
    return values


def _in_groups(data: Records, table: Table, groups: Groups) -> Records:
    order, sizes = np.argsort(groups.codes, kind="stable"), np.bincount(groups.codes)
    starts, rows = np.cumsum(sizes) - sizes, table.take(order)
    count = _by_group("count", data.count[order], sizes)
    weight = None if data.weight is None else _by_group("weight", data.weight[order], sizes)
    columns = {name: values[order] for name, values in data.columns.items()}
    return Records(columns, count, weight, starts, sizes, {}, int(sizes.max()), rows.take(starts), rows)


def records(table: Any, *, count: Any = 1.0, weight: Any = None, by: Any = None) -> Records[Any]:
    """Any table, as the data of a `Model`.

    Args:
        table: A file, a frame or a dict of columns. The model sees the numeric and boolean ones.
        count: How many like it each unit stands for: a column's name, an array or a number.
        weight: Sampling weights, likewise. They give the sandwich covariance.
        by: A column's name, or a list of names. Rows with the same values are then one unit.
    """
    traced = isinstance(table, Mapping) and is_traced(*table.values())
    if traced and by is not None:
        raise TypeError("Groups need concrete values. Make the records before jit, vmap or grad, and pass them in.")
    source = None if traced else as_table(table)
    if source is None:
        columns = {name: as_float(values) for name, values in table.items()}
    else:
        numeric = [name for name in source.names if source.is_numeric(name) or source.is_boolean(name)]
        columns = {name: source.numbers(name) for name in numeric}
    length = len(next(iter(columns.values()), ()))
    if not length:
        raise DataError("The table has no rows, or no numeric column.")
    weights = None if weight is None else _multiplier("weight", weight, source, columns, length)
    data = Records(columns, _multiplier("count", count, source, columns, length), weights, table=source)
    if by is None or source is None:
        return data
    return _in_groups(data, source, table_groups(source, [by] if isinstance(by, str) else list(by)))
