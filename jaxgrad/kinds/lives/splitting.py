"""Simulated lives as histories: each cut wherever its covariates change."""

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.numerics.precision import ArrayT, is_traced, namespace
from jaxgrad.observations import Observations
from jaxgrad.observations.histories import course
from jaxgrad.quantities.history import History


def _candidates(lives: Observations[ArrayT], history: History) -> tuple[Observations[ArrayT], ArrayT]:
    """All the rows that the lives' histories could have, and which of them they do have.

    Each piece of a path may give a row that was seen. One that began before entry may also give a *mark*: a row of
    no length, which says when the covariates changed.
    """
    pieces = history._rows
    xp = namespace(pieces.entry, pieces.life, lives.entry, lives.lower, lives.upper)
    order = course(pieces)
    columns = (lives.entry, lives.lower, lives.upper, lives.cause, lives.count)
    entry, lower, upper, cause, count = (xp.asarray(column)[pieces.life] for column in columns)
    start = xp.where(order.opens, xp.minimum(entry, pieces.entry), pieces.entry)
    end = order.of_next(pieces.entry, np.inf)

    in_interval = xp.isfinite(upper) & (upper > lower)
    changes_inside = in_interval & ~order.opens & (start > lower) & (start < upper)
    if xp is np and changes_inside.any():
        raise DataError(
            f"The covariates change inside an event's interval, at {start[changes_inside][0]:g}, which observations "
            "cannot hold. Make every time at which they change one of the edges."
        )
    faulty = changes_inside | xp.isnan(count)
    reached = (start <= entry) | xp.where(in_interval, start <= lower, start < lower)
    is_seen = reached & (end > entry)
    is_last = xp.where(in_interval, lower < end, lower <= end)
    # A first row's covariates hold from time 0 without a mark.
    is_marked = (start < entry) & ~(is_seen & order.opens)

    size = len(pieces)
    marks = np.arange(size)
    if not is_traced(lives.entry, pieces.entry):
        marks = np.flatnonzero(np.asarray(pieces.entry) < np.asarray(lives.entry)[pieces.life])
    rows = pieces[np.append(marks, np.arange(size))].replace(
        entry=xp.concatenate([start[marks], xp.maximum(start, entry)]),
        lower=xp.concatenate([start[marks], xp.where(is_last, lower, end)]),
        upper=xp.concatenate([np.full(len(marks), np.inf), xp.where(is_last, upper, np.inf)]),
        cause=xp.concatenate([np.full(len(marks), -1, np.int32), xp.where(is_last, cause, -1)]),
        count=xp.concatenate([np.ones(len(marks)), xp.where(faulty, np.nan, 1.0)]),
        causes=lives.causes,
        exact=lives.exact,
    )
    return rows, xp.concatenate([is_marked[marks], is_seen | faulty])


def as_histories(lives: Observations[ArrayT], history: History) -> Observations[ArrayT]:
    """The histories of observations that have one row for each life of a `History`."""
    rows, happened = _candidates(lives, history)
    if not is_traced(happened):
        return rows[happened]
    # Left in its life, a row that did not happen could follow the life's event. So each is an empty life of its own.
    xp = namespace(happened)
    return rows.replace(
        entry=xp.where(happened, rows.entry, 0.0),
        lower=xp.where(happened, rows.lower, 0.0),
        upper=xp.where(happened, rows.upper, np.inf),
        cause=xp.where(happened, rows.cause, -1),
        count=xp.where(happened, rows.count, 0.0),
        life=xp.where(happened, rows.life, len(history) + np.arange(len(rows))),
        ids=None,
    )
