"""`History`: covariates that change at known times, for quantities and `simulate`."""

from typing import Any

import numpy as np

from jaxgrad.covariates.binding import bind_columns
from jaxgrad.covariates.effects import Effect, inputs
from jaxgrad.errors import DataError
from jaxgrad.files import Table
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.paths import STARTS, along, path_key
from jaxgrad.numerics.precision import Array, namespace
from jaxgrad.observations import Observations, lifetimes
from jaxgrad.observations.arguments import Column
from jaxgrad.observations.histories import course
from jaxgrad.observations.rows import describe_rows
from jaxgrad.quantities.rows import covariate_rows, covariate_table


class History:
    """A path of covariates for one life or for many, to give as `covariates=`. Results have a row for each life.

    Each row's values hold from its start to the next of its life. A life's first row also holds before its start,
    and its last for ever. An argument given as a `Column` takes the value in the life's first row.

    Args:
        table: Any table. In a dict, single values are repeated.
        start: When each row's values begin to hold, on the model's clock: a column's name or an array.
        id: Which life each row belongs to, likewise. Without it, all are one life's.
        covariates: A matrix, or column names, for `Linear` and module effects.

    Attributes:
        ids: The lives, in the order of the results, which is that in which they first appear.
    """

    def __init__(self, table: Any = None, start: Column = None, *, id: Column = None, covariates: Any = None) -> None:
        if start is None:
            raise TypeError("History needs start=, the column that says when each row's values begin to hold.")
        source: Table | None = None if table is None else covariate_table(table)
        rows = lifetimes(source, entry=start, exit=start, event=0, id=0 if id is None else id, covariates=covariates)
        assert rows.life is not None
        order = np.argsort(np.unique(rows.life, return_index=True)[1])
        self.ids = np.asarray(rows.ids)[order]
        life = np.argsort(order)[rows.life]
        rows = rows.replace(life=life, ids=self.ids)
        found = course(rows)
        before = found.of_previous(rows.entry, np.nan)
        if namespace(before) is np and (twice := rows.entry == before).any():
            where, advice = describe_rows(rows, twice, start=rows.entry), "Keep one" if id is not None else "Give id="
            raise DataError(f"A life has two rows with the same start in {where}. {advice}.")
        if namespace(before) is np and (early := (rows.entry < 0) & ~np.isnan(before)).any():
            raise DataError(f"The covariates change before time 0 in {describe_rows(rows, early, start=rows.entry)}.")
        self._rows, self._sizes = rows[found.order], np.bincount(life)
        self._heads = np.cumsum(self._sizes) - self._sizes

    def __len__(self) -> int:
        return len(self.ids)

    def __repr__(self) -> str:
        return f"History({len(self):,} {'life' if len(self) == 1 else 'lives'}, {len(self._rows):,} rows)"


def life_rows(covariates: Any) -> Any:
    """A row for each life of any `covariates`: of a history, its first."""
    return covariates._rows[covariates._heads] if isinstance(covariates, History) else covariate_rows(covariates)


def history_of(rows: Observations) -> History:
    """The history whose rows these are: in order of `life`, which is numbered from 0, and each from its `entry`."""
    history = object.__new__(History)
    assert rows.life is not None
    sizes = np.bincount(rows.life)
    ids = np.arange(len(sizes))
    vars(history).update(ids=ids, _rows=rows.replace(ids=ids), _sizes=sizes, _heads=np.cumsum(sizes) - sizes)
    return history


def of_lives(history: History, lives: np.ndarray) -> History:
    """The paths of some lives, by their positions, as those of new lives."""
    sizes = history._sizes[lives]
    rows = history._rows[ranges(history._heads[lives], sizes)]
    return history_of(rows.replace(life=np.arange(len(lives)).repeat(sizes)))


def ranges(starts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Several runs of consecutive numbers, end to end."""
    return np.repeat(starts - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())


def with_input(history: History, key: str, values: Array) -> History:
    """The history with a further input, which has one value for each life."""
    copy = object.__new__(History)
    rows = history._rows
    vars(copy).update(vars(history), _rows=rows.replace(design={**rows.design, key: (values[rows.life],)}))
    return copy


def on_path(model: Any, needed: list[Effect], history: History) -> tuple[Hazard, dict[str, Array]]:
    """The model that follows each life's path; and by life the inputs of that, and of the first rows."""
    if not isinstance(model, Hazard):
        raise TypeError(
            "A History is for a Hazard, such as one move's model or one life's. The quantities of states, of couples "
            "and of your own Model take covariates that do not change: give a row of them."
        )
    rows, sizes = bind_columns(needed, history._rows, None)[1], history._sizes
    # A power of 2, so that few widths are compiled.
    pieces = 1 << max(int(sizes.max()) - 1, 1).bit_length()
    places = history._heads[:, None] + np.minimum(np.arange(pieces), sizes[:, None] - 1)
    given = inputs(needed, rows)
    paths = {path_key(key): matrix[places].reshape(len(sizes), -1) for key, matrix in given.items()}
    starts = namespace(rows.entry).where(np.arange(pieces) < sizes[:, None], rows.entry[places], np.inf)
    firsts = {key: matrix[history._heads] for key, matrix in given.items()}
    return along(model, pieces), firsts | paths | {path_key(STARTS.key): starts}
