"""Noticing that a select table's ultimate rates are being used for lives that may still be select."""

import re
import warnings

import numpy as np

from jaxgrad.errors import DataWarning
from jaxgrad.hazards.base import Hazard, nodes
from jaxgrad.hazards.graduated.select import Selection, selection_of
from jaxgrad.hazards.graduated.standard import StandardTable
from jaxgrad.observations.rows import LIVES, Observations, column

ULTIMATE = "The ultimate rates of the select table"
_DURATION = re.compile(r"(policy|pol|curtate|select)?(duration|dur)(years?|yrs?)?|(policy|pol)(year|yr)")
_AGE_AT_ISSUE = re.compile(r"(issue|selection|select)age|ageat(issue|selection)")
_ISSUE = re.compile(r".*issue.*|selected")


def _evidence(data: Observations, period: int) -> str | None:
    """A column which shows that the data have durations, unless it puts them all past the select period."""
    table = data.table
    for name in () if table is None else table.names:
        assert table is not None
        plain = re.sub(r"[^a-z]", "", name.casefold())
        if _DURATION.fullmatch(plain):
            # A record's duration may be that at its exit, and policy years count from 1.
            counts = table.is_numeric(name) and (column(data, "kind") != LIVES).all()
            if not (counts and (table.numbers(name) >= period + plain.endswith(("year", "yr"))).all()):
                return name
        elif _AGE_AT_ISSUE.fullmatch(plain) and table.is_numeric(name):
            if not np.all(data.entry - table.numbers(name) >= period):
                return name
        elif _ISSUE.fullmatch(plain):
            return name
    return None


def ultimate_part(model: Hazard) -> Selection | None:
    """That of a select table in the model which reads no durations, and so gives its ultimate rates."""
    found = filter(None, map(selection_of, nodes(model)))
    return next((each for each in found if not each.reads_durations), None)


def selection_notes(model: Hazard, data: Observations) -> list[str]:
    """A caution if the model rests on a select table and the data have durations."""
    if (selection := ultimate_part(model)) is None or not (name := _evidence(data, selection.period)):
        return []
    advice = "For the select rates, give the table itself to experience_study."
    if isinstance(selection.table, StandardTable):
        advice = "Take each duration's rows apart; for their rates use at_duration(d) (--standard-option duration=D)."
    return [
        f"{ULTIMATE} are used at every duration, although the data have durations ({name!r}) and its select period is "
        f"{selection.period} years. Select lives are then expected to die too often. {advice}"
    ]


def warn_of_selection(model: Hazard, data: Observations) -> None:
    for note in selection_notes(model, data):
        warnings.warn(note, DataWarning, stacklevel=4)
