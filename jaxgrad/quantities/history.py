"""`History`: covariates that change at known times, for quantities and `simulate`."""

import copy
import functools
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgrad.covariates.binding import bind_columns
from jaxgrad.covariates.effects import Effect, inputs
from jaxgrad.errors import DataError
from jaxgrad.files.grouping import levels_of
from jaxgrad.hazards.paths import STARTS, path_key
from jaxgrad.numerics.precision import Array, is_traced, namespace
from jaxgrad.observations import Observations
from jaxgrad.observations.arguments import Arguments, Column
from jaxgrad.observations.rows import describe_rows
from jaxgrad.observations.ties import tidied
from jaxgrad.quantities.rows import blank_rows, covariate_rows, parted_columns


def _runs(given: Arguments) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Where each run of rows with one id begins, and its life; and the lives' ids, as they first appear."""
    if "id" not in given.given:
        return np.zeros(1, int), np.zeros(1, int), np.zeros(1, int)
    table, name = given.source("id")
    cells = table._column(name).array
    heads = np.append(0, np.flatnonzero(cells[1:] != cells[:-1]) + 1)
    codes, labels = levels_of(table.take(heads), name)
    if (codes < 0).any():
        given.forbid(np.repeat(codes < 0, np.diff(heads, append=len(table))), "{id} is missing")
    order = np.argsort(np.unique(codes, return_index=True)[1])
    return heads, np.argsort(order)[codes], np.array(labels)[order]


class History:
    """A path of covariates for one life or for many, to give as `covariates=`. Results have a row for each life.

    Each row's values hold from its start to the next of its life. A life's first row also holds before its start,
    and its last for ever. An argument given as a `Column` takes the value in the life's first row.

    Args:
        table: Any table. In a dict, single values are repeated, and columns of numbers may be traced.
        start: When each row's values begin to hold, on the model's clock: a column's name or an array.
        id: Which life each row belongs to, likewise. Without it, all are one life's.
        covariates: A matrix, or column names, for `Linear` and module effects.

    Attributes:
        ids: The lives, in the order of the results, which is that in which they first appear.
    """

    def __init__(self, table: Any = None, start: Column = None, *, id: Column = None, covariates: Any = None) -> None:
        if start is None:
            raise TypeError("History needs start=, the column that says when each row's values begin to hold.")
        table, traced = (None, {}) if table is None else parted_columns(table)
        start = traced.get(start, start) if isinstance(start, str) else start
        given = Arguments(table, "raise", start=start, id=id, covariates=covariates)
        given.droppable = False
        starts = tidied(given.numbers("start"))
        given.require_finite("start")
        # The rows stay as they were given, and are copied only a block of lives at a time.
        self._source = blank_rows(given.length, table, given.matrix(), traced).replace(entry=starts, lower=starts)
        heads, lives, self.ids = _runs(given)
        sizes = np.diff(heads, append=given.length)
        self._order: Array | None = None
        if is_traced(starts) or len(heads) > len(self.ids) or self._falls(starts, heads).any():
            life = np.repeat(lives, sizes)
            self._order = (jnp if is_traced(starts) else np).lexsort((starts, life))
            sizes = np.bincount(life)
        self._sizes = sizes
        self._heads = np.cumsum(sizes) - sizes
        if not is_traced(starts):
            self._require_sound(starts, "Keep one" if id is not None else "Give id=")

    @staticmethod
    def _falls(starts: np.ndarray, heads: np.ndarray) -> np.ndarray:
        """Which rows start no later than the one before them in their life."""
        falls = np.append(False, starts[1:] <= starts[:-1])
        falls[heads] = False
        return falls

    def _require_sound(self, starts: np.ndarray, advice: str) -> None:
        def where(marked: np.ndarray) -> str:
            rows = np.zeros(len(starts), bool)
            rows[self._places(np.flatnonzero(marked))] = True
            return describe_rows(self._source, rows, start=starts)

        ordered = starts if self._order is None else starts[self._order]
        if (twice := self._falls(ordered, self._heads)).any():
            raise DataError(f"A life has two rows with the same start in {where(twice)}. {advice}.")
        early = ordered < 0
        early[self._heads] = False
        if early.any():
            raise DataError(f"The covariates change before time 0 in {where(early)}.")

    def _places(self, positions: np.ndarray) -> Array:
        """Where rows lie in the source, from their positions in the order of lives and starts."""
        return positions if self._order is None else self._order[positions]

    @functools.cached_property
    def _rows(self) -> Observations:
        """All the rows, in that order."""
        rows = self._source[self._places(np.arange(len(self._source)))]
        return rows.replace(life=np.arange(len(self)).repeat(self._sizes), ids=self.ids, histories=True)

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"History({len(self):,} {'life' if len(self) == 1 else 'lives'}, {len(self._source):,} rows)"


def life_rows(covariates: Any) -> Any:
    """A row for each life of any `covariates`: of a history, its first."""
    if not isinstance(covariates, History):
        return covariate_rows(covariates)
    rows = covariates._source[covariates._places(covariates._heads)]
    return rows.replace(life=np.arange(len(covariates)), ids=covariates.ids, histories=True)


def with_source(history: History, source: Observations) -> History:
    """The same paths, whose rows have gained some inputs."""
    other = copy.copy(history)
    vars(other).pop("_rows", None)
    other._source = source
    return other


def history_of(rows: Observations) -> History:
    """The history whose rows these are: in order of `life`, which is numbered from 0, and each from its `entry`."""
    history = object.__new__(History)
    assert rows.life is not None
    history._sizes = np.bincount(rows.life)
    history._heads = np.cumsum(history._sizes) - history._sizes
    history._source = rows
    history._order = None
    history.ids = np.arange(len(history._sizes))
    return history


def of_lives(history: History, lives: np.ndarray) -> History:
    """The paths of some lives, by their positions, as those of new lives."""
    sizes = history._sizes[lives]
    rows = history._source[history._places(ranges(history._heads[lives], sizes))]
    return history_of(rows.replace(life=np.arange(len(lives)).repeat(sizes)))


def ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Several runs of consecutive numbers, end to end."""
    return np.repeat(starts - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())


def with_input(history: History, key: str, values: Array) -> History:
    """The history with a further input, which has one value for each life."""
    rows = history._rows
    with_values = history_of(rows.replace(design={**rows.design, key: (values[rows.life],)}))
    with_values.ids = history.ids
    return with_values


class Paths:
    """The inputs of some effects along each life's path.

    Attributes:
        pieces: How many pieces every path is padded to: 2 or 3 times a power of 2, so that few widths are compiled.
        history: The paths.
    """

    def __init__(self, history: History, effects: Sequence[Effect]) -> None:
        self.effects = list(effects)
        if is_traced(history._order):
            # No table can be taken in a traced order.
            history = with_source(history, bind_columns(self.effects, history._source, None)[1])
        self.history = history
        longest = int(history._sizes.max())
        power = 1 << max(longest - 1, 1).bit_length()
        self.pieces = 3 * power // 4 if power > 16 and longest <= 3 * power // 4 else power

    def inputs(self, lives: np.ndarray) -> dict[str, Array]:
        """For each effect a row for each of these lives, with the inputs of its pieces end to end."""
        distinct, positions = np.unique(lives, return_inverse=True)
        some = of_lives(self.history, distinct)
        rows = bind_columns(self.effects, some._source, None)[1]
        sizes = some._sizes[positions, None]
        places = some._heads[positions, None] + np.minimum(np.arange(self.pieces), sizes - 1)
        given = inputs(self.effects, rows)
        paths = {path_key(key): matrix[places].reshape(len(lives), -1) for key, matrix in given.items()}
        starts = namespace(rows.entry).where(np.arange(self.pieces) < sizes, rows.entry[places], np.inf)
        return paths | {path_key(STARTS.key): starts}
