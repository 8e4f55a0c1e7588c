"""Constructors for data with a row for each life, or for each spell of one: `lifetimes` and `intervals`."""

import difflib
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxgrad.errors import DataError, DataWarning
from jaxgrad.files import Table
from jaxgrad.files.limits import MAX_LEVELS
from jaxgrad.files.table import listing
from jaxgrad.numerics.precision import Array, is_traced
from jaxgrad.observations.arguments import Arguments, Column, Invalid, frozen_sets, label
from jaxgrad.observations.histories import identified
from jaxgrad.observations.rows import Observations
from jaxgrad.observations.ties import at_edge, tidied


def lifetimes(
    table: Any = None,
    *,
    exit: Column,
    event: Column = None,
    entry: Column = None,
    cause: Column = None,
    censored: Any = None,
    count: Column = None,
    weight: Column = None,
    horizon: Column = None,
    covariates: Any = None,
    event_value: Any = None,
    causes: Sequence[Any] | None = None,
    cause_sets: Mapping[Any, Sequence[Any]] | None = None,
    invalid: Invalid = "raise",
    id: Column = None,
) -> Observations[Any]:
    """Lives whose event or withdrawal came at a known time.

    Args:
        table: A pandas, polars or Arrow table, a dict of columns, or a path. Leave it out when passing arrays.
        exit: When the life left. This and the next keywords are each a column name, an array or a number.
        event: Whether it left by an event. Without `event` and `cause`, every exit is one.
        entry: When observation began, if not at 0.
        cause: The event's label; empty where it is unknown. Without `event`, an empty cause means no event.
        censored: The label in `cause`, or a list of them, that means no event. The default is "censored".
        count: How many identical lives the row stands for.
        weight: A sampling or amount weight. It makes the covariance a sandwich.
        horizon: The life is in the data only because its event came by this time.
        covariates: A matrix, or column names, for `Linear` and module effects. Formulas use the table.
        event_value: The value of `event` that means an event, for codings such as 1/2 or dead/alive.
        causes: Labels for a `cause` that holds positions in this list, with -1 for empty. Needed under tracing.
        cause_sets: For labels that mean "one of these causes", the members.
        invalid: "drop" leaves out invalid rows, with a warning that counts them, instead of raising `DataError`.
        id: Rows with the same value are one life's history, in any order. They may leave gaps, and may not overlap.
    """
    given: Arguments[Array] = Arguments(
        table, invalid, exit=exit, event=event, entry=entry, cause=cause, count=count, weight=weight,
        horizon=horizon, covariates=covariates, id=id,
    )  # fmt: skip
    xp = given.xp
    if censored is not None and cause is None:
        raise DataError("'censored' names a label in 'cause', but no cause was given. Use event_value for 'event'.")
    if event_value is not None and event is None:
        raise DataError("'event_value' names a value of 'event', but no event was given.")
    start = tidied(given.numbers("entry", 0.0))
    end = tidied(given.numbers("exit"))
    end = at_edge(end, start) if entry is not None else end
    given.require_finite("entry")
    given.require_finite("exit")
    given.forbid(end < start, "{exit} is before {entry}", "entry", "exit")

    codes, labels = _causes(given, causes)
    if event is None:
        codes, labels = _without(given, codes, labels, censored)
    if event is not None:
        happened = _events(given, event_value)
    else:
        happened = np.broadcast_to(True, given.length) if cause is None else codes >= 0
    upper = xp.where(happened, end, xp.inf)
    return _lives(given, start, end, upper, codes, labels, cause_sets, time="exit", exact=horizon is None)


def intervals(
    table: Any = None,
    *,
    lower: Column = None,
    upper: Column = None,
    entry: Column = None,
    cause: Column = None,
    count: Column = None,
    weight: Column = None,
    horizon: Column = None,
    covariates: Any = None,
    causes: Sequence[Any] | None = None,
    cause_sets: Mapping[Any, Sequence[Any]] | None = None,
    invalid: Invalid = "raise",
    id: Column = None,
) -> Observations[Any]:
    """Lives whose event came in (`lower`, `upper`], in any mix of exact, censored and interval rows.

    Equal ends mean an exact event. An empty or infinite `upper` means still in force at `lower`. An empty `lower`,
    or one below `entry`, means some time after `entry`. The other arguments are those of `lifetimes`.
    """
    if lower is None and upper is None:
        raise DataError("intervals needs 'lower', 'upper' or both.")
    given: Arguments[Array] = Arguments(
        table, invalid, lower=lower, upper=upper, entry=entry, cause=cause, count=count, weight=weight,
        horizon=horizon, covariates=covariates, id=id,
    )  # fmt: skip
    xp = given.xp
    start = tidied(given.numbers("entry", 0.0))
    low = at_edge(tidied(given.numbers("lower", np.nan)), start)
    high = at_edge(at_edge(tidied(given.numbers("upper", np.nan)), start), low)
    given.require_finite("entry")
    high = xp.where(xp.isnan(high), xp.inf, high)
    in_force = high == xp.inf
    given.forbid(xp.isnan(low) & in_force, "{lower} and {upper} are both missing (NaN)", "lower", "upper")
    given.forbid(low == xp.inf, "{lower} is infinite", "lower")
    given.forbid(high < low, "{upper} is before {lower}", "lower", "upper")
    given.forbid(in_force & (low < start), "{lower} is before {entry}, with no event,", "entry", "lower")
    given.forbid(high < start, "{upper} is before {entry}", "entry", "upper")
    given.forbid((high == start) & (low != high), "the interval ends at {entry}", "entry", "lower", "upper")
    low = xp.where(low >= start, low, start)
    return _lives(given, start, low, high, *_causes(given, causes), cause_sets, time="lower", exact=False)


def _events(given: Arguments[Array], event_value: Any) -> Array:
    if is_traced(given.given["event"]):
        flags = given.numbers("event")
        flags = flags if event_value is None else given.xp.where(flags == event_value, 1.0, 0.0 * flags)
    else:
        table, name = given.source("event")
        flags = given.keep("event", table.flags(name, event_value))
    given.forbid((flags != 0) & (flags != 1), "{event} is missing", "event")
    return flags == 1


def _causes(given: Arguments[Array], causes: Sequence[Any] | None) -> tuple[Array, tuple[str, ...]]:
    if "cause" not in given.given:
        return np.broadcast_to(np.int32(-1), given.length), ()
    if causes is not None:
        codes = given.numbers("cause")
        codes = given.xp.where(given.xp.isnan(codes), -1, codes)
        bad = (codes < -1) | (codes >= len(causes)) | (codes != given.xp.round(codes))
        given.forbid(bad, f"{{cause}} is not a position from -1 to {len(causes) - 1} in 'causes'", "cause")
        return given.xp.where(bad, -1, codes).astype(np.int32), tuple(map(label, causes))
    if is_traced(given.given["cause"]):
        raise DataError("A traced 'cause' has no labels to read. Pass positions, and their labels as causes=[...].")
    table, name = given.source("cause")
    codes, levels = table.labels(name)
    if len(levels) > MAX_LEVELS:
        raise DataError(
            f"{name!r} has {len(levels):,} different values, such as {listing(levels[:3])}, and there may be at most "
            f"{MAX_LEVELS:,} causes. If it is an identifier, name the column that says why each life left instead."
        )
    return codes, levels


def is_label(table: Table, column: str, name: str) -> bool:
    """Whether a label that no row has may yet be meant, as in a section where nobody died.

    It is if rows that were left out have it. Otherwise it is unless it looks like a slip, and there is a warning.
    """
    cells = table._column(column).cells
    known = {text.casefold(): text for text in (() if cells is None else cells.texts) if text}
    if name.casefold() in known:
        return True
    if cells is None or difflib.get_close_matches(name.casefold(), known, cutoff=0.6):
        return False
    warnings.warn(
        f"No row has the {column!r} {name!r}. Its labels are {listing(list(known.values()))}.",
        DataWarning,
        stacklevel=4,
    )
    return True


def _without(
    given: Arguments[Array], codes: Array, labels: tuple[str, ...], censored: Any
) -> tuple[Array, tuple[str, ...]]:
    """Make the labels that mean no event into empty causes."""
    named = ["censored"] if censored is None else censored if isinstance(censored, list | tuple | set) else [censored]
    wanted = {label(name).strip().casefold() for name in named}
    is_absent = censored is not None and not wanted & {name.casefold() for name in labels}
    if is_absent and (given.traced or not any(is_label(*given.source("cause"), label(name)) for name in named)):
        raise DataError(f"censored={censored!r} is not among the labels of 'cause': {', '.join(labels[:30])}.")
    return _recode(codes, labels, [name for name in labels if name.casefold() not in wanted])


def _recode(codes: Array, labels: tuple[str, ...], kept: list[str]) -> tuple[Array, tuple[str, ...]]:
    if len(kept) == len(labels):
        return codes, labels
    positions = np.array([*(kept.index(name) if name in kept else -1 for name in labels), -1], dtype=np.int32)
    return codes.__array_namespace__().asarray(positions)[codes], tuple(kept)


def _lives(
    given: Arguments[Array],
    entry: Array,
    lower: Array,
    upper: Array,
    codes: Array,
    labels: tuple[str, ...],
    cause_sets: Mapping[Any, Sequence[Any]] | None,
    *,
    time: str,
    exact: bool,
) -> Observations[Any]:
    """What the two constructors share: causes on rows without an event, the horizon, counts and weights."""
    xp = given.xp
    if labels:
        in_force = upper == xp.inf
        if not is_traced(codes, in_force) and (in_force & (codes >= 0)).any():
            # A label that no event has is the user's word for "in force". One that events have is a contradiction.
            of_events = set(np.unique(codes[~in_force]).tolist())
            codes, labels = _recode(codes, labels, [name for i, name in enumerate(labels) if i in of_events])
            given.keep("cause", np.array([*labels, ""], dtype=object)[codes])
            advice = "Empty the cause where there is no event"
            given.forbid(in_force & (codes >= 0), "{cause} is given without an event", "cause", advice=advice)
        codes = xp.where(in_force, -1, codes)

    horizon = given.numbers("horizon", None)
    if horizon is not None:
        horizon = at_edge(at_edge(tidied(xp.where(xp.isnan(horizon), xp.inf, horizon)), lower), upper)
        given.forbid(horizon <= entry, "{horizon} is not after {entry}", "entry", "horizon")
        late = (lower > horizon) | ((lower == horizon) & (upper > lower))
        given.forbid(late, "the event came after {horizon}", time, "horizon")
        upper = xp.where(upper > horizon, horizon, upper)

    data = Observations(
        entry, lower, upper, codes, given.amounts("count", 1.0), horizon=horizon, weight=given.amounts("weight", None),
        covariates=given.matrix(), causes=labels, cause_sets=frozen_sets(cause_sets), exact=exact,
    )  # fmt: skip
    return given.finish(identified(data, given) if "id" in given.given else data)
