"""Cutting observations along time: an age window, a select period, and spells split at given times."""

import functools
from typing import Any, Literal

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.files.limits import MAX_RESULT_FIGURES
from jaxgrad.numerics.precision import as_float
from jaxgrad.observations.combining import combine
from jaxgrad.observations.histories import course
from jaxgrad.observations.rows import (
    LIVES,
    Observations,
    column,
    describe_rows,
    last_seen,
    require_observations,
    source_table,
    unlinked,
)
from jaxgrad.observations.ties import at_edge, at_nearest, tidied, with_times

# More pieces of a spell than it has years, in a split that is large anyway.
_MOST_PIECES = 200


def _times(data: Observations, value: Any, role: str) -> np.ndarray:
    """A time for each row, from a column name, an array or a number."""
    values = source_table(data).numbers(value) if isinstance(value, str) else np.asarray(value, dtype=float)
    if values.shape not in ((), (len(data),)):
        raise DataError(f"'{role}' must be one time, or one for each of the {len(data):,} rows.")
    values = np.broadcast_to(values, len(data))
    if np.isnan(values).any():
        raise DataError(f"'{role}' is missing (NaN) in {describe_rows(data, np.isnan(values))}.")
    return tidied(values)


def _refuse_inside(data: Observations, inside: np.ndarray, what: str) -> None:
    inside = inside & np.isfinite(data.upper) & ((data.count > 0) | (column(data, "exposure") > 0))
    if inside.any():
        where = describe_rows(data, inside, lower=data.lower, upper=data.upper)
        raise DataError(
            f"{what} falls inside the interval in {where}, so it is not known on which side the event came. "
            "Choose a time at which the intervals begin or end."
        )


def restrict(data: Observations, start: Any = -np.inf, end: Any = np.inf) -> Observations:
    """Keep what happened in the window (`start`, `end`].

    Lives in force at `start` enter there, and those in force at `end` withdraw there. A right-truncated life
    instead has its horizon brought forward to `end`, and is left out if its event came later. A history keeps its
    earlier rows with no length, since they still say what its covariates were.

    Args:
        data: The observations.
        start: The window's lower limit: a number, an array or a column name.
        end: Its upper limit, likewise.
    """
    require_observations(data)
    start, end = _times(data, start, "start"), _times(data, end, "end")
    data = with_times(data, lambda times: at_edge(at_edge(times, start), end))
    for limit, name in ((start, "The window's start"), (end, "The window's end")):
        _refuse_inside(data, (data.lower < limit) & (limit < data.upper), name)
    entry = np.maximum(data.entry, start)
    beyond = last_seen(data) > end
    truncated = np.isfinite(column(data, "horizon"))
    # An event at the very moment of entry belongs to the window only if that entry lies inside it.
    seen = (last_seen(data) > start) | (data.entry > start)
    keep = seen & ~(beyond & (truncated | (entry >= end) | (column(data, "kind") != LIVES)))
    if not keep.any():
        raise DataError("No life was observed inside the window.")
    cut = data.replace(
        entry=entry,
        lower=np.where(beyond, end, data.lower),
        upper=np.where(beyond, np.inf, data.upper),
        cause=np.where(beyond, -1, data.cause),
        horizon=None if data.horizon is None else np.where(truncated, np.minimum(data.horizon, end), np.inf),
    )
    if not data.histories or data.life is None:
        return cut[keep]
    past = ~keep & ~beyond & np.isin(data.life, data.life[keep])
    # Where the window cuts a row, a gap opens, across which the row before would hold.
    opened = keep & (entry > data.entry) & (course(data).of_previous(data.entry, -np.inf) > -np.inf)
    marks = data[past | opened]
    marks = marks.replace(lower=marks.entry, upper=np.full(len(marks), np.inf), cause=np.full(len(marks), -1))
    if not len(marks):
        return cut[keep]
    whole = combine(unlinked(marks), unlinked(cut[keep]))
    life = np.append(data.life[past | opened], data.life[keep])
    return whole.replace(life=life, histories=True, ids=data.ids, dropped=data.dropped)


def ignore_select(data: Observations, period: float, *, selected: Any = None) -> Observations:
    """Leave out a select period, by treating its survivors as entering at its end.

    Args:
        data: The observations.
        period: The length of the select period.
        selected: When each life was selected, as a column name or an array, if not at its entry.
    """
    require_observations(data)
    if not period >= 0:
        raise DataError(f"The select period must not be negative, but it is {period}.")
    return restrict(data, (data.entry if selected is None else _times(data, selected, "selected")) + period)


def _passed(cuts: np.ndarray, times: np.ndarray, side: Literal["left", "right"]) -> np.ndarray:
    """`searchsorted` of each time in its own row of cuts."""
    if not cuts.strides[0]:
        return np.searchsorted(cuts[0], times, side)
    return (np.less if side == "left" else np.less_equal)(cuts, times[:, None]).sum(axis=1)


def split(data: Observations, at: Any, *, name: str = "piece") -> Observations:
    """Cut each spell into pieces, so that covariates can change between them. The likelihood is unchanged.

    The pieces still count as one life. They are a history, over which `aft` accumulates, if the data have an `id`.

    Args:
        data: The observations.
        at: The times at which to cut every spell, or the names of columns that hold each life's own times,
            empty where it has none.
        name: The new column for formulas, which counts the times that have passed when a piece begins.
    """
    require_observations(data)
    table, n = source_table(data), len(data)
    at = as_float(at) if isinstance(at, range) else at
    cuts = [at] if isinstance(at, str) or np.ndim(at) == 0 else list(at)
    if name in table:
        raise DataError(f"The table already has a column {name!r}. Pass another name.")
    truncated = np.isfinite(column(data, "horizon"))
    if truncated.any():
        raise DataError(
            f"A right-truncated spell cannot be split, and there is a horizon in {describe_rows(data, truncated)}. Its "
            "chance of being in the data depends on its covariates up to the horizon, and its pieces end at its event."
        )
    if any(isinstance(cut, str) for cut in cuts):
        columns = [tidied(table.numbers(cut) if isinstance(cut, str) else np.full(n, float(cut))) for cut in cuts]
        times = np.sort(np.nan_to_num(np.stack(columns, axis=1), nan=np.inf, posinf=np.inf), axis=1)
        for own in columns:
            data = with_times(data, functools.partial(at_edge, edges=own))
    else:
        shared = np.unique(tidied(np.asarray(cuts, dtype=float)))
        if not cuts or np.isnan(shared).any():
            raise DataError("'at' must hold one or more times, none of them missing.")
        times = np.broadcast_to(shared, (n, len(shared)))
        data = with_times(data, functools.partial(at_nearest, edges=shared))

    interval = np.isfinite(data.upper) & (data.upper > data.lower)
    reached = _passed(times, data.lower, "right")
    _refuse_inside(data, _passed(times, data.upper, "left") > reached, "A time to split at")
    first, last = _passed(times, data.entry, "right"), np.where(interval, reached, _passed(times, data.lower, "left"))
    pieces = np.maximum(last, first) - first + 1
    if pieces.sum() > max(MAX_RESULT_FIGURES // 2, _MOST_PIECES * n):
        raise DataError(
            f"Splitting {n:,} rows at {times.shape[1]:,} times would make {pieces.sum():,} rows, over {_MOST_PIECES} "
            "for each. Split at fewer times."
        )
    row = np.repeat(np.arange(n), pieces)
    step = np.arange(len(row)) - np.repeat(np.cumsum(pieces) - pieces, pieces)
    piece, final = first[row] + step, step == pieces[row] - 1
    rows = data[row]
    return rows.replace(
        entry=np.where(step == 0, rows.entry, times[row, np.maximum(piece - 1, 0)]),
        lower=np.where(final, rows.lower, times[row, np.minimum(piece, times.shape[1] - 1)]),
        upper=np.where(final, rows.upper, np.inf),
        cause=np.where(final, rows.cause, -1),
        table=table.take(row).with_columns({name: piece}),
        life=row if data.life is None and len(row) > n else rows.life,
    )
