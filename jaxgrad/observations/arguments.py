"""Turning a constructor's keywords into columns, and reporting the rows that break its rules."""

from collections.abc import Mapping, Sequence
from typing import Any, Generic, Literal, TypeAlias, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.files import Table, as_table
from jaxgrad.files.grouping import label as label
from jaxgrad.numerics.precision import Array, ArrayT, as_float, is_traced
from jaxgrad.observations.rows import Observations

# A column name, an array or a number.
Column: TypeAlias = Any
Invalid: TypeAlias = Literal["raise", "drop"]
# The amounts that are never given as a total for several rows. A weight is not among them: it may be money.
_NOT_ADDED = ("variance_ratio",)

Kept = TypeVar("Kept")


def check_invalid(invalid: str) -> None:
    if invalid not in ("raise", "drop"):
        raise ValueError(f'invalid must be "raise" or "drop", not {invalid!r}.')


class Arguments(Generic[ArrayT]):
    """The keywords of one call, each a column name, an array or a number.

    Rules are stated once, through `forbid`. With concrete values a broken rule raises, or drops the rows if the
    caller asked. With traced values it makes the row's count NaN.
    """

    def __init__(self, table: Any, invalid: Invalid, **given: Column) -> None:
        check_invalid(invalid)
        self.table: Table | None = None if table is None else as_table(table)
        self.given = {role: value for role, value in given.items() if value is not None}
        self.invalid = invalid
        self.traced = is_traced(*self.given.values())
        self.xp = jnp if self.traced else np
        self.length = self._length()
        self.names: dict[str, str] = {}
        self.droppable = True
        self._values: dict[str, Any] = {}
        self._bad: Array | bool = False
        self._reasons: list[str] = []

    def _length(self) -> int:
        lengths = {} if self.table is None else {"the table": len(self.table)}
        for role, value in self.given.items():
            if isinstance(value, str):
                if self.table is None:
                    raise DataError(f"{role}={value!r} names a column, but no table was given.")
            elif role != "covariates" and not isinstance(value, list | tuple) and np.ndim(value) > 1:
                raise DataError(f"'{role}' must have one dimension, but its shape is {np.shape(value)}.")
            elif role != "covariates" and (isinstance(value, list | tuple) or np.ndim(value)):
                lengths[f"'{role}'"] = len(value)
        if len(set(lengths.values())) > 1:
            raise DataError(f"The lengths differ: {', '.join(f'{k} has {n:,}' for k, n in lengths.items())}.")
        length = next(iter(lengths.values()), 1)
        if length == 0:
            raise DataError("The data have no rows.")
        return length

    def name(self, role: str) -> str:
        """What the user calls this argument: its column, if it names one."""
        value = self.given.get(role)
        return value if isinstance(value, str) else self.names.get(role, role)

    def source(self, role: str) -> tuple[Table, str]:
        """A table and a name in it, so that arrays are parsed exactly as columns are."""
        value = self.given[role]
        if isinstance(value, str):
            assert self.table is not None
            return self.table, value
        if not isinstance(value, list | tuple) and np.ndim(value) == 0:
            value = np.broadcast_to(value, self.length)
        return as_table({role: value}), role

    @overload
    def numbers(self, role: str, default: float = ...) -> ArrayT: ...
    @overload
    def numbers(self, role: str, default: None) -> ArrayT | None: ...
    def numbers(self, role: str, default: float | None = None) -> ArrayT | None:
        """A column of numbers. For one that may be left out, pass the `default`, even if that is None."""
        value = self.given.get(role, default)
        if value is None:
            return None
        if is_traced(value):
            return self.keep(role, self.xp.broadcast_to(as_float(value), self.length))
        if isinstance(value, int | float):
            return self.keep(role, np.broadcast_to(float(value), self.length))
        table, name = self.source(role)
        return self.keep(role, table.numbers(name))

    def keep(self, role: str, values: Kept) -> Kept:
        """Remember a column, to quote it in messages."""
        self._values[role] = values
        return values

    @overload
    def amounts(self, role: str, default: float = ...) -> ArrayT: ...
    @overload
    def amounts(self, role: str, default: None) -> ArrayT | None: ...
    def amounts(self, role: str, default: float | None = None) -> ArrayT | None:
        """A column of finite numbers that are not negative."""
        values = self.numbers(role, default)
        if values is not None and role in self.given:
            self.require_finite(role)
            self.forbid(values < 0, f"{{{role}}} is negative", role)
            self.require_unmerged(role)
        return values

    def require_unmerged(self, role: str) -> None:
        """Refuse a column in which one cell may be the total of several rows."""
        name = self.given[role]
        if isinstance(name, str) and self.table and role not in _NOT_ADDED and self.table.is_merged(name):
            raise DataError(
                f"{name!r} has cells that are merged over several rows, so each could be the rows' total or the value "
                "of every one. Unmerge them in the workbook, and give each row its own."
            )

    def require_finite(self, role: str) -> None:
        if role in self.given:
            self.forbid(~self.xp.isfinite(self._values[role]), f"{{{role}}} is missing (NaN) or infinite", role)

    def matrix(self) -> ArrayT | None:
        """The `covariates`: a matrix, one column, or the names of some columns."""
        value = self.given.get("covariates")
        if value is None:
            return None
        names = [value] if isinstance(value, str) else value
        if isinstance(names, list | tuple) and names and all(isinstance(name, str) for name in names):
            if self.table is None:
                raise DataError(f"covariates={value!r} names columns, but no table was given.")
            matrix = np.stack([self.table.numbers(name) for name in names]).T
        else:
            try:
                matrix = as_float(value)
            except (TypeError, ValueError) as error:
                raise DataError(f"'covariates' must be a matrix of numbers: {error}. Use a formula for text.") from None
        matrix = matrix[:, None] if matrix.ndim == 1 else matrix
        if matrix.ndim != 2 or len(matrix) != self.length:
            raise DataError(f"'covariates' must be a matrix of {self.length:,} rows, but its shape is {matrix.shape}.")
        if is_traced(matrix) or not np.isfinite(matrix.sum()):
            self.forbid(~self.xp.isfinite(matrix).all(axis=1), "{covariates} has a missing (NaN) or infinite value")
        return matrix

    def forbid(self, bad: Array, problem: str, *shown: str, advice: str = "Correct it") -> None:
        """Refuse the rows where `bad` holds. In `problem`, `{role}` stands for that argument's name."""
        if not is_traced(bad):
            if not bad.any():
                return
            table = as_table({"row": np.zeros(self.length)}) if self.table is None else self.table
            values = {self.name(role): self._values[role] for role in shown if not is_traced(self._values[role])}
            where = table.describe_rows(np.flatnonzero(bad), values)
            reason = f"{problem.format_map(_Names(self))} in {where}"
            if self.invalid == "raise":
                raise DataError(f"{reason}. {advice}" + (', or pass invalid="drop".' if self.droppable else "."))
            self._reasons.append(reason)
        self._bad = self._bad | bad

    def any_bad(self) -> Array:
        return self.xp.any(self._bad)

    def faults(self) -> tuple[np.ndarray, list[str]]:
        """The concrete rows that are to be dropped, and why."""
        return np.broadcast_to(self._bad, self.length), self._reasons

    def finish(self, data: Observations[Array]) -> Observations[Any]:
        """Attach the table, and deal with the rows that broke a rule."""
        data = data.replace(table=self.table)
        if isinstance(self._bad, jax.core.Tracer):
            return data.replace(count=jnp.where(self._bad, jnp.nan, data.count.T).T)
        return data.without(*self.faults()) if self._reasons else data


class _Names(dict[str, str]):
    def __init__(self, arguments: Arguments[Array]) -> None:
        self.arguments = arguments

    def __missing__(self, role: str) -> str:
        return f"'{self.arguments.name(role)}'"


def frozen_sets(sets: Mapping[Any, Sequence[Any]] | None, of: str = "cause") -> tuple[tuple[str, tuple[str, ...]], ...]:
    for name, members in (sets or {}).items():
        if np.isscalar(members) or not len(members):
            raise DataError(f"{of}_sets[{name!r}] must be a list of {of}s, not {members!r}.")
    return tuple((label(name), tuple(map(label, members))) for name, members in (sets or {}).items())
