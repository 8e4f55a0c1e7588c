"""What a graduation is of, for a reviewer: its law's formula, its period, and what its figures count."""

import inspect

import numpy as np

from jaxgrad.crude.dated import ORIGIN
from jaxgrad.fitting.fitted import Fit
from jaxgrad.hazards.base import Hazard, nodes, parts
from jaxgrad.hazards.graduated.closed import Closed
from jaxgrad.hazards.graduated.standard import DurationTable, StandardTable, age_ranges
from jaxgrad.hazards.regression import Regression
from jaxgrad.models.modules import describe
from jaxgrad.observations import Observations
from jaxgrad.observations.counting import by_amounts
from jaxgrad.observations.rows import last_seen

_YEARS = ("year", "calendar_year", "period")


def summary_of(kind: type[Hazard]) -> str:
    """The first paragraph of a law's own description, which is where each states its formula."""
    text = inspect.cleandoc(vars(kind).get("__doc__") or "")
    return " ".join(text.split("\n\n")[0].replace("`", "").split())


def formula_of(model: Hazard) -> str:
    """A model's formula in its parameters' names, with a line for each law that it is built from."""
    if callable(formula := getattr(model, "formula", None)):
        return formula()
    if isinstance(model, StandardTable):
        return repr(model)
    own = summary_of(type(model))
    lines = [f"{type(model).__name__}. {own}"] * bool(own) + [formula_of(part) for part in parts(model)]
    # A formula may name the commonest law of all without holding one.
    if "Gompertz(mode, scale)" in own:
        lines.append("Gompertz(mode, scale) is the hazard exp((t - mode) / scale) / scale.")
    return "\n".join(dict.fromkeys(filter(None, lines)))


def name_of(model: Hazard) -> str:
    """What to call a table that was given no name."""
    if isinstance(model, Closed):
        return name_of(model.base) + f", closed at {model.limit:g}" * model.final
    if causes := model.by_cause():
        return "; ".join(f"{cause}: {name_of(law)}" for cause, law in causes.items())
    if isinstance(model, Regression):
        return f"A regression on {name_of(model.family)}"
    return (model.name or "Standard table") if isinstance(model, StandardTable) else describe(model)


def period_of(data: Observations) -> str:
    """The calendar years of the data, from their dates or from a column of years; empty if there is neither."""
    table = data.table
    if table is None:
        return ""
    if ORIGIN in table:
        # Two days are allowed for leap years, so that a study which ends with a year does not touch the next.
        origin, margin = table.numbers(ORIGIN) / 366, 2 / 366
        first, last = (origin + data.entry).min() + margin, (origin + last_seen(data)).max() - margin
        return age_ranges(np.arange(np.floor(first), max(last, first)))
    for name in _YEARS:
        if data.kind is not None and name in table:
            if not table.is_numeric(name):
                codes, levels = table.labels(name)
                return ", ".join(levels[code] for code in np.unique(codes[codes >= 0]))
            if (table.numbers(name) > 1000).all():
                return age_ranges(table.numbers(name))
    return ""


def basis_of(data: Observations) -> str:
    """Whether the figures are of "lives", of "amounts", or "weighted"."""
    return "amounts" if by_amounts(data) else "lives" if data.weight is None else "weighted"


def scale_of(standard: Fit | Hazard) -> str | None:
    """What the times of a fit or a table measure, if it knows: one of `observations.scales.TIME_SCALES`."""
    model = standard.model if isinstance(standard, Fit) else standard
    if any(isinstance(node, DurationTable) for node in nodes(model)):
        return "duration"
    return standard._scale if isinstance(standard, Fit) else None
