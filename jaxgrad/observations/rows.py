"""`Observations`: the one kind of row that all data becomes."""

import dataclasses
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Generic

import jax
import numpy as np

from jaxgrad.errors import DataWarning, NothingLeft
from jaxgrad.files import Table, as_table
from jaxgrad.numerics.precision import Array, ArrayT, is_traced, namespace

# What a row stands for: lives, or the deaths at one age with their central or initial exposure.
LIVES, CENTRAL, INITIAL = 0, 1, 2

# The columns that may be absent, with the value that their absence means.
_OPTIONAL = {
    "horizon": np.inf,
    "weight": 1.0,
    "kind": LIVES,
    "age": np.nan,
    "exposure": 0.0,
    "survivors": 0.0,
    "variance_ratio": 1.0,
}
COLUMNS = ("entry", "lower", "upper", "cause", "count", *_OPTIONAL)
_LEAVES = (*COLUMNS, "covariates", "design", "life")
_STATIC = ("causes", "cause_sets", "exact", "midpoints", "histories")


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Observations(Generic[ArrayT]):
    """Rows of `count` lives in force at `entry`, whose event came in (`lower`, `upper`] by `cause`.

    Make them with `lifetimes`, `intervals`, `grouped`, `exposures` or `combine`, and index them like an array.
    They are a pytree of arrays. The table does not pass through a JAX transformation: `bind` formulas first.

    Attributes:
        entry: When observation began.
        lower: The last time known to be in force, never below `entry`.
        upper: Equal to `lower` for an exact event, infinite for a life still in force.
        cause: A position in `causes`, or -1 for no event or an unknown cause.
        count: How many lives the row stands for; for exposures, the deaths.
        horizon: The right truncation time, or None.
        weight: The sampling or amount weight, or None.
        kind: For each row 0 (lives), 1 (central exposure) or 2 (initial exposure); None if all are lives.
        age: For exposures, the age as stated. The row covers `lower` to `upper`.
        exposure: For exposures, the exposed-to-risk.
        survivors: For initial exposures, those who left by no cause, held by one row of each age.
        variance_ratio: What divides the row's log-likelihood, or None.
        covariates: The matrix that `Linear` and module effects see, or None.
        design: The columns that `bind` made from formulas.
        causes: The labels of the causes.
        cause_sets: The labels that stand for a set of causes, each with its members.
        exact: Whether the constructor rules out interval rows, which spares traced code their cost.
        table: The source's columns, for formulas and messages.
        dropped: How many invalid rows were left out at the caller's request.
        midpoints: Whether the constructor rules out rows that need a central rate, which spares traced code their cost.
        life: A number that the rows of one life share, or None if each row is a life.
        histories: Whether those come from an `id`, so that what a life has been through acts on its later rows.
        ids: The id that each of those numbers stands for, by which `combine` finds a life in several parts.
    """

    entry: ArrayT
    lower: ArrayT
    upper: ArrayT
    cause: ArrayT
    count: ArrayT
    horizon: ArrayT | None = None
    weight: ArrayT | None = None
    kind: ArrayT | None = None
    age: ArrayT | None = None
    exposure: ArrayT | None = None
    survivors: ArrayT | None = None
    variance_ratio: ArrayT | None = None
    covariates: ArrayT | None = None
    design: Mapping[str, tuple[ArrayT, ...]] = dataclasses.field(default_factory=dict)
    causes: tuple[str, ...] = ()
    cause_sets: tuple[tuple[str, tuple[str, ...]], ...] = ()
    exact: bool = False
    table: Table | None = None
    dropped: int = 0
    midpoints: bool = False
    life: ArrayT | None = None
    histories: bool = False
    ids: np.ndarray | None = None

    def __len__(self) -> int:
        return self.lower.shape[0]

    @property
    def shape(self) -> tuple[int]:
        """The number of rows, as an array gives it, so that scikit-learn can split the rows into folds."""
        return (len(self),)

    def __getitem__(self, rows: Any) -> "Observations[ArrayT]":
        if isinstance(rows, tuple) and len(rows) == 2 and rows[1] is Ellipsis:
            rows = rows[0]
        if is_traced(rows):
            return jax.tree.map(lambda column: jax.numpy.asarray(column)[rows], self)
        if not isinstance(rows, slice):
            rows = np.atleast_1d(np.asarray(rows))
        taken = jax.tree.map(lambda column: column[rows], self)
        table = None if self.table is None else self.table.take(rows)
        return taken.replace(table=table, dropped=self.dropped, ids=self.ids)

    def __repr__(self) -> str:
        if not isinstance(self.count, np.ndarray) or self.count.ndim != 1:
            return f"Observations(causes={self.causes})"
        causes = f", causes {', '.join(self.causes)}" if self.causes else ""
        dropped = f", {self.dropped:,} dropped" if self.dropped else ""
        return f"Observations({len(self):,} rows, {self.events:,.10g} events{causes}{dropped})"

    def replace(self, **changes: Any) -> "Observations[ArrayT]":
        """A copy with some attributes changed, unchecked."""
        return dataclasses.replace(self, **changes)

    def without(self, bad: np.ndarray, reasons: Sequence[str]) -> "Observations[ArrayT]":
        """A copy less some invalid rows, with a warning that counts them and gives the reasons."""
        return drop_rows(self, bad, reasons)

    @property
    def events(self) -> float:
        """The number of events."""
        return float(np.dot(self.count, np.isfinite(self.upper)))

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        # The table is left behind: as static data it would make each new data set compile again.
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _LEAVES]
        return leaves, tuple(getattr(self, name) for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: Iterable[Any]) -> "Observations[ArrayT]":
        return cls(**dict(zip((*_LEAVES, *_STATIC), (*leaves, *static), strict=True)))


def drop_rows(data: Any, bad: np.ndarray, reasons: Sequence[str], units: str = "rows") -> Any:
    """Leave out rows because the caller asked, counting them and saying why."""
    if bad.all():
        raise NothingLeft(f"No valid row is left: {'; '.join(reasons)}.")
    number = int(bad.sum())
    warnings.warn(f"Dropped {number:,} of {len(data):,} {units}: {'; '.join(reasons)}.", DataWarning, stacklevel=5)
    return data[~bad].replace(dropped=data.dropped + number)


def column(data: Observations[ArrayT], name: str) -> ArrayT:
    """A column of the rows, with an absent one filled in by what its absence means."""
    values = getattr(data, name)
    return np.broadcast_to(_OPTIONAL[name], len(data)) if values is None else values


def last_seen(data: Observations[ArrayT]) -> ArrayT:
    """The end of each row: of its event's interval, or of its observation."""
    xp = namespace(data.lower, data.upper)
    return xp.where(xp.isfinite(data.upper), data.upper, data.lower)


def unlinked(data: Observations[ArrayT]) -> Observations[ArrayT]:
    """The rows, each as a life of its own."""
    return data if data.life is None else data.replace(life=None, histories=False, ids=None)


def needs_central_rate(start: ArrayT, end: ArrayT) -> ArrayT:
    """Which bands of central exposure the hazard at their middle cannot stand for: in infancy, or over a year wide."""
    # The margin is for round-off in the width of a single year, even in float32.
    return ((start >= 0) & (start < 1)) | (end - start > 1.0001)


def in_bands(data: Observations[ArrayT]) -> ArrayT:
    """Which rows are central exposures that take the model's central rate."""
    return (column(data, "kind") == CENTRAL) & needs_central_rate(data.lower, data.upper)


def source_table(data: Observations[Array]) -> Table:
    """The table behind the rows, or a stand-in that can still number them."""
    return as_table({"row": np.broadcast_to(0.0, len(data))}) if data.table is None else data.table


def describe_rows(data: Observations[Array], bad: Array, **values: Array) -> str:
    """Where the rows of a mask stand in the user's table, with some of their values."""
    return source_table(data).describe_rows(np.flatnonzero(bad), values)


def require_observations(data: Any, law: Any = None) -> None:
    """Refuse other data. Those that were given to a `law` may say which model they need instead."""
    if law is not None and (advice := getattr(data, "_for_one_law", None)):
        raise TypeError(advice.replace("LAW", type(law).__name__))
    if not isinstance(data, Observations):
        raise TypeError(
            f"The data must be Observations, not {type(data).__name__}. "
            "Make them with lifetimes, intervals, grouped or exposures."
        )
