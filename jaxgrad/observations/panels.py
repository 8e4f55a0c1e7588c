"""`Panel`: pairs of consecutive visits, at each of which a life's state was seen."""

import dataclasses
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, Generic

import jax
import numpy as np

from jaxgrad.covariates.fields import MATRIX, Effect
from jaxgrad.errors import DataError
from jaxgrad.files import Table
from jaxgrad.numerics.precision import Array, ArrayT, is_traced, namespace
from jaxgrad.observations.rows import drop_rows

_LEAVES = ("start", "end", "source", "target", "since", "run", "life", "count", "weight", "covariates", "design")
_STATIC = ("states", "state_sets", "exact", "longest", "by_life")


@jax.tree_util.register_pytree_with_keys_class
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Panel(Generic[ArrayT]):
    """What `panel` and `transitions` return: a pytree of arrays with a row for each pair of visits.

    A pair that ends in a set of states is tied to the next, until a state is known again. Such a *run* has one
    likelihood, which its first row holds, and indexing must keep it whole.

    Attributes:
        start: The time of the earlier visit.
        end: That of the later one.
        source: What was seen at `start`, as a position in `states`.
        target: What was seen at `end`.
        since: The first of the life's consecutive visits in `source`, from which a clock that resets counts.
        run: The length of the run that begins in this row, or 0 inside one.
        life: A number that is the same in a life's rows, which lie together.
        count: How many lives the row stands for.
        weight: Their sampling weight, or None.
        covariates: The matrix that `Linear` and module effects see, or None.
        design: The columns that `bind` made from formulas.
        states: The labels that were seen.
        state_sets: The labels that stand for a set of states, each with its members.
        exact: The states whose entry is exactly timed, or True for all.
        longest: The most rows in a run.
        by_life: Whether the rows are lives' visits, rather than the cells of a table of counts.
        table: The source's row at the earlier visit, whose covariates hold until the later.
        later: Its row at the later visit, for messages.
        ids: Each life's id by its number.
        dropped: How many invalid rows were left out at the caller's request.
        unmerged: Where like rows of different lives were made one, the rows as they were.
    """

    start: ArrayT
    end: ArrayT
    source: ArrayT
    target: ArrayT
    since: ArrayT
    run: ArrayT
    life: ArrayT
    count: ArrayT
    weight: ArrayT | None = None
    covariates: ArrayT | None = None
    design: Mapping[str, tuple[ArrayT, ...]] = dataclasses.field(default_factory=dict)
    states: tuple[str, ...] = ()
    state_sets: tuple[tuple[str, tuple[str, ...]], ...] = ()
    exact: tuple[str, ...] | bool = ()
    longest: int = 1
    by_life: bool = True
    table: Table | None = None
    later: Table | None = None
    ids: Sequence[Any] | None = None
    dropped: int = 0
    unmerged: "Panel | None" = None

    _for_one_law = "A panel needs a MultiState, such as MultiState({(1, 2): LAW()})."

    def __len__(self) -> int:
        return self.start.shape[0]

    def __getitem__(self, rows: Any) -> "Panel[ArrayT]":
        traced = is_traced(rows, self.run)
        if not (traced or isinstance(rows, slice)):
            rows = np.atleast_1d(np.asarray(rows))
        if self.longest > 1 and (traced or not _keeps_runs(self.run, np.arange(len(self))[rows])):
            raise DataError(
                "These rows would split the visits around a state that is known only to be in a set, which have one "
                "likelihood. Choose whole lives, and do not use minibatches."
            )
        if traced:
            return jax.tree.map(lambda column: jax.numpy.asarray(column)[rows], self)
        table, later = (None if each is None else each.take(rows) for each in (self.table, self.later))
        taken = jax.tree.map(lambda column: column[rows], self)
        return taken.replace(table=table, later=later, ids=self.ids, dropped=self.dropped)

    def __repr__(self) -> str:
        if not isinstance(self.count, np.ndarray) or self.count.ndim != 1:
            return f"Panel(states={self.states})"
        lives, dropped = self.count @ opens_life(self), f", {self.dropped:,} dropped" * bool(self.dropped)
        return f"Panel({len(self):,} pairs of visits, {lives:,.10g} lives, states {', '.join(self.states)}{dropped})"

    def replace(self, **changes: Any) -> "Panel[ArrayT]":
        """A copy with some attributes changed, unchecked. Without a `table` it has no `later` one either."""
        if changes.get("table", self) is None:
            changes["later"] = None
        return dataclasses.replace(self, **changes)

    def without(self, bad: np.ndarray, reasons: Sequence[str]) -> "Panel[ArrayT]":
        """A copy less some invalid rows and the rest of their runs, with a warning that gives the reasons."""
        runs = np.cumsum(self.run > 0)
        return drop_rows(self, np.isin(runs, runs[bad]), reasons, "pairs of visits")

    def to_pandas(self) -> Any:
        """A frame of the pairs: their `id`, `start`, `end`, `source`, `target`, `count` and any `weight`."""
        import pandas as pd

        labels = np.array(self.states, object)
        columns = {"id": self.life if self.ids is None else np.array(self.ids, object)[self.life]}
        columns |= {"start": self.start, "end": self.end, "source": labels[self.source], "target": labels[self.target]}
        columns |= {"count": self.count} | ({} if self.weight is None else {"weight": self.weight})
        return pd.DataFrame(columns).infer_objects()

    def tree_flatten_with_keys(self) -> tuple[list[tuple[Any, Any]], tuple[Any, ...]]:
        leaves = [(jax.tree_util.GetAttrKey(name), getattr(self, name)) for name in _LEAVES]
        return leaves, tuple(getattr(self, name) for name in _STATIC)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: Iterable[Any]) -> "Panel[ArrayT]":
        return cls(**dict(zip((*_LEAVES, *_STATIC), (*leaves, *static), strict=True)))


def _keeps_runs(run: Array, rows: np.ndarray) -> bool:
    lengths = np.asarray(run)[rows]
    heads = np.flatnonzero(lengths)
    whole = lengths.sum() == len(rows) and np.array_equal(np.diff(heads, append=len(rows)), lengths[heads])
    return bool(whole and (np.diff(rows)[lengths[1:] == 0] == 1).all())


def opens_life(data: Panel[ArrayT]) -> ArrayT:
    """Which rows are the first of their lives."""
    xp = namespace(data.life)
    return xp.concatenate([np.ones(min(len(data), 1), bool), data.life[1:] != data.life[:-1]])


def run_lengths(opens: np.ndarray) -> np.ndarray:
    """A panel's `run`, from which of its rows begin one."""
    heads = np.flatnonzero(opens)
    run = np.zeros(len(opens), np.int32)
    run[heads] = np.diff(heads, append=len(opens))
    return run


def columns_of(data: Panel[ArrayT], effects: Iterable[Effect]) -> list[ArrayT]:
    """The columns that some bound effects read."""
    keys = dict.fromkeys(effect.key for effect in effects)
    design = data.design if data.covariates is None else {**data.design, MATRIX: data.covariates.T}
    return [column for key in keys for column in design[key]]


def differs_from_last(columns: Iterable[ArrayT], rows: int) -> ArrayT:
    """Which rows differ from the one before in any of these columns."""
    differs: ArrayT = np.zeros(rows, bool)
    for column in columns:
        differs = differs | (column != namespace(column).roll(column, 1))
    return differs


def _by_labels(data: Panel[ArrayT], holds: Callable[[frozenset[str], frozenset[str]], bool]) -> ArrayT:
    """Whether something holds of each row's source and target, as sets of states."""
    members = [frozenset(dict(data.state_sets).get(name, (name,))) for name in data.states]
    table = [[holds(first, second) for second in members] for first in members]
    return namespace(data.source).asarray(table)[data.source, data.target]


def enters(data: Panel[ArrayT]) -> ArrayT:
    """Which rows end at the moment of entering their target; or one of a set, all of which are exactly timed."""

    def holds(source: frozenset[str], target: frozenset[str]) -> bool:
        timed = data.exact is True or target <= set(data.exact or ())
        return timed and (source != target if len(target) == 1 else not source & target)

    return _by_labels(data, holds)


def changes(data: Panel[ArrayT]) -> ArrayT:
    """Which rows show that the state has changed."""
    return _by_labels(data, lambda source, target: not source & target)


def describe_pairs(data: Panel[Array], bad: np.ndarray) -> str:
    """Where some pairs stand in the user's table, with their ids and states."""

    def one(i: int) -> str:
        ends = ((data.table, data.source, data.start), (data.later, data.target, data.end))
        first, second = (
            f"{data.states[state[i]]!r} at {time[i]:.12g}" + ("" if table is None else table.describe_rows([i])[5:])
            for table, state, time in ends
        )
        return ("" if data.ids is None else f"id {data.ids[int(data.life[i])]!r}: ") + f"{first}, then {second}"

    rows = np.flatnonzero(bad)
    return "; ".join([*map(one, rows[:3].tolist()), *[f"and {len(rows) - 3:,} more"] * (len(rows) > 3)])


def joined(parts: Sequence[Panel]) -> Panel:
    """The rows of several panels that were made by the same rules, with their lives kept apart."""
    states = tuple(dict.fromkeys(name for part in parts for name in part.states))
    shared: dict[str, Any] = {"states": states, "longest": max(part.longest for part in parts)}
    alike, lives = [], 0
    for part in parts:
        codes, life = np.array([states.index(name) for name in part.states], np.int32), np.cumsum(opens_life(part))
        alike.append(part.replace(source=codes[part.source], target=codes[part.target], life=lives + life, **shared))
        lives += len(part)
    return jax.tree.map(lambda *columns: np.concatenate(columns), *alike)
