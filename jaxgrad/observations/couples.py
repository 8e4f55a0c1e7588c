"""`Couples`: two lives in each unit."""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Generic

import jax
import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.files import Table
from jaxgrad.files.grouping import levels_of
from jaxgrad.numerics.precision import ArrayT, is_traced
from jaxgrad.observations.combining import combine
from jaxgrad.observations.rows import LIVES, Observations, column, describe_rows, drop_rows, unlinked
from jaxgrad.observations.sampling import subsample

ROLES = ("first", "second")
_LEAVES = (*ROLES, "design")
# The key under which each row's position travels with it.
PLACE = "#place"


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Couples(Generic[ArrayT]):
    """What `couples` returns: a pytree of arrays, indexed by couple.

    Attributes:
        first: The first life of each couple, with its own covariates.
        second: The second.
        design: Columns that describe whole couples, such as their clusters.
        dropped: How many invalid couples were left out at the caller's request.
    """

    first: Observations[ArrayT]
    second: Observations[ArrayT]
    design: Mapping[str, tuple[ArrayT, ...]] = dataclasses.field(default_factory=dict)
    dropped: int = 0

    _for_one_law = "Couples need JointLives(first, second). For one life alone, fit data.first or data.second."

    def __len__(self) -> int:
        return len(self.first)

    def __getitem__(self, rows: Any) -> "Couples[ArrayT]":
        traced = is_traced(rows)
        if not (traced or isinstance(rows, slice)):
            rows = np.atleast_1d(np.asarray(rows))
        design = jax.tree.map(lambda values: (jax.numpy.asarray(values) if traced else values)[rows], self.design)
        return Couples(self.first[rows], self.second[rows], design, self.dropped)

    def __repr__(self) -> str:
        if not isinstance(self.count, np.ndarray) or self.count.ndim != 1:
            return "Couples()"
        dropped = f", {self.dropped:,} dropped" if self.dropped else ""
        return f"Couples({len(self):,} rows, {self.first.events:,.10g} and {self.second.events:,.10g} events{dropped})"

    @property
    def lives(self) -> tuple[Observations[ArrayT], Observations[ArrayT]]:
        """The first lives, and the second."""
        return self.first, self.second

    @property
    def count(self) -> ArrayT:
        """How many couples each row stands for."""
        return self.first.count

    @property
    def weight(self) -> ArrayT | None:
        """Each couple's sampling or amount weight, or None."""
        return self.first.weight

    @property
    def table(self) -> Table | None:
        """The table in which `cluster` and `by` find their columns: that of the first lives, if they have one."""
        return self.second.table if self.first.table is None else self.first.table

    def replace(self, **changes: Any) -> "Couples[ArrayT]":
        """A copy with some attributes changed, unchecked. A count or a weight is given to both lives."""
        shared: dict[str, Any] = {name: changes.pop(name) for name in ("count", "weight") if name in changes}
        # One table cannot stand for both, so tables can only be let go.
        shared |= {"table": None} if changes.pop("table", self) is None else {}
        lives = {role: changes.pop(role, getattr(self, role)).replace(**shared) for role in ROLES}
        return dataclasses.replace(self, **lives, **changes)

    def without(self, bad: np.ndarray, reasons: Sequence[str]) -> "Couples[ArrayT]":
        return drop_rows(self, bad, reasons, "couples")

    def require_constant(self, names: Iterable[str]) -> None:
        """Refuse a column that is to describe whole couples, if the two lives differ in it."""
        tables = [life.table for life in self.lives if life.table is not None]
        for name in names:
            found = [levels_of(table, name) for table in tables if name in table]
            values = [_labels(*each) for each in found]
            if len(values) == 2 and (differ := values[0] != values[1]).any():
                where = describe_rows(self.first, differ)
                raise DataError(f"'{name}' must be the same for both lives of a couple, and differs in {where}.")

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], None]:
        return [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _LEAVES], None

    @classmethod
    def tree_unflatten(cls, _: None, leaves: Iterable[Any]) -> "Couples[ArrayT]":
        return cls(*leaves)


def _labels(codes: np.ndarray, levels: Iterable[Any]) -> np.ndarray:
    return np.array([*levels, None], object)[codes]


def _single_lives(data: Any, role: str) -> Observations:
    """The rows, if each is the whole of a life that was not selected by its event."""
    if not isinstance(data, Observations):
        raise TypeError(f"The {role} lives must come from lifetimes or intervals, not be a {type(data).__name__}.")
    known = not is_traced(*jax.tree.leaves(data))
    if data.kind is not None and (not known or (data.kind != LIVES).any()):
        raise DataError(
            f"The {role} lives are deaths and exposures, which do not say who is whose partner. Give a row for each "
            "couple, from lifetimes or intervals."
        )
    if data.horizon is not None and (not known or np.isfinite(data.horizon).any()):
        raise DataError(
            f"The {role} lives have a 'horizon', and couples cannot be right truncated: that needs to know whether "
            "one death or both brought a couple into the data. Write that likelihood as a Model."
        )
    if data.life is not None and (not known or len(np.unique(data.life)) < len(data)):
        raise DataError(f"Some of the {role} lives have several rows, by 'id'. A couple takes one row for each.")
    if known and (early := data.entry < 0).any():
        where = describe_rows(data, early, entry=data.entry)
        raise DataError(f"A copula joins lifetimes from time 0, and the {role} life enters before that in {where}.")
    return unlinked(data).replace(kind=None, horizon=None)


def _realigned(first: Observations, second: Observations) -> tuple[Observations, Observations]:
    """The couples of which neither life was dropped, which only their numbers in one table can tell."""
    before = len(first) + first.dropped
    rows = [np.asarray(life.table._rows) for life in (first, second) if life.table is not None]
    in_order = len(rows) == 2 and all((np.diff(own) > 0).all() for own in rows)
    if not in_order or before != len(second) + second.dropped or len(np.union1d(*rows)) > before:
        raise DataError(
            f"{first.dropped:,} of the first lives and {second.dropped:,} of the second were dropped, so the rows may "
            "no longer be partners. Leave those couples out of both beforehand, or make both from one table."
        )
    first, second = first[np.isin(rows[0], rows[1])], second[np.isin(rows[1], rows[0])]
    return first.replace(dropped=before - len(first)), second.replace(dropped=before - len(second))


def couples(first: Observations[ArrayT], second: Observations[ArrayT]) -> Couples[ArrayT]:
    """Pairs of lives, as the data of `JointLives`. Each couple is conditional on both being alive at entry.

    Each life has its own entry, its own covariates, and an exit that is exact, censored or in an interval. A life that
    outlives its partner stays under observation until its own exit.

    Args:
        first: One life of each couple, from `lifetimes` or `intervals`.
        second: Their partners, in the same order and with the same counts and weights. If both come from one table
            with `invalid="drop"`, a couple is left out when either life is.
    """
    first, second = _single_lives(first, "first"), _single_lives(second, "second")
    if first.dropped or second.dropped:
        first, second = _realigned(first, second)
    if len(first) != len(second):
        raise DataError(f"There are {len(first):,} first lives and {len(second):,} second. Give each its partner.")
    for name in ("count", "weight"):
        one, other = column(first, name), column(second, name)
        if not is_traced(one, other) and (differ := np.asarray(one != other)).any():
            where = describe_rows(first, differ, first=one, second=other)
            raise DataError(f"The two lives' '{name}' differs in {where}. It is the couple's, so give both the same.")
    weight = second.weight if first.weight is None else first.weight
    return Couples(first, second, {}, first.dropped).replace(weight=weight)


def joined(parts: Sequence[Couples]) -> Couples:
    first, second = (combine(*lives) for lives in zip(*(part.lives for part in parts), strict=True))
    design = jax.tree.map(lambda *columns: np.concatenate(columns), *(part.design for part in parts))
    return Couples(first, second, design, sum(part.dropped for part in parts))


def sample(data: Couples, size: int) -> Couples:
    """About `size` couples that stand for all, chosen as lives are, by whether either had an event."""
    either = np.minimum(data.first.upper, data.second.upper)
    drawn = subsample(whole := data.first.replace(upper=either, design={PLACE: (np.arange(len(data)),)}), size)
    return data if drawn is whole else data.replace(table=None)[drawn.design[PLACE][0]].replace(count=drawn.count)
