"""Exits that are given as the time until them."""

from collections.abc import Container, Mapping
from typing import Literal, TypeAlias

import numpy as np

from jaxgrad.crude.anniversaries import Anniversaries, origin_of
from jaxgrad.errors import DataError
from jaxgrad.files import Table
from jaxgrad.files.options import option

Unit: TypeAlias = Literal["years", "quarters", "months", "days"]
PER_YEAR = {"years": 1, "quarters": 4, "months": 12, "days": 365.25}
# Longer than any life, so that it is refused as one or cut by the study's end; and short enough for the calendar.
_MOST_YEARS = 200


def counted_from(given: Container[str], since: str | None) -> str | None:
    """Which of the given roles, "entry" or "issue", a duration counts from. None if neither is given."""
    found = [role for role in ("entry", "issue") if role in given]
    if since is not None and since not in found:
        raise DataError(f"A duration counts from the entry or the issue, if that is given; not from {since!r}.")
    if since is None and len(found) > 1:
        raise DataError(
            f"The duration could count from the entry or from the issue. Say which with {option('duration_from')}."
        )
    return since or next(iter(found), None)


def exits_after(table: Table, names: Mapping[str, str], unit: str, since: str | None) -> np.ndarray:
    """The moment, in days, at which each row's duration ends. NaN where it or its first day is missing."""
    if unit not in PER_YEAR:
        raise DataError(f"duration_unit must be one of {', '.join(PER_YEAR)}, not {unit!r}.")
    if (role := counted_from(names, since)) is None:
        raise DataError(f"A duration needs a date to count from: give {option('entry')} or {option('issue')}.")
    dates, time = table.dates(names[role]), table.numbers(names["duration"])
    known = ~np.isnat(dates) & ~np.isnan(time)
    days, time = np.where(known, dates.view(np.int64), 0), np.nan_to_num(time).clip(0, _MOST_YEARS * PER_YEAR[unit])
    moments = days + time if unit == "days" else Anniversaries(origin_of(days)).day_at(time, 12 // int(PER_YEAR[unit]))
    return np.where(known, moments, np.nan)
