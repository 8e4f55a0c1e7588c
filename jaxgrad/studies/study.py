"""`experience_study`: actual against expected events, cell by cell."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from jaxgrad.crude.confidence import tail_of
from jaxgrad.crude.spells import arguments_beside
from jaxgrad.errors import DataError, DataWarning
from jaxgrad.files.options import option
from jaxgrad.graduation.description import basis_of, scale_of
from jaxgrad.graduation.testing import compared
from jaxgrad.hazards.base import Hazard
from jaxgrad.kinds.lives.causes import tabulated_cause
from jaxgrad.numerics.precision import float64
from jaxgrad.observations import INITIAL, LIVES, Observations
from jaxgrad.observations.aggregates import AGE_OFFSETS
from jaxgrad.observations.arguments import Column
from jaxgrad.observations.rows import column, describe_rows, require_observations
from jaxgrad.observations.scales import stated_scale
from jaxgrad.studies.cells import SUMS, TIME_SCALES, Cells, Terms
from jaxgrad.studies.grouped import grouped_terms, refuse_for_lives
from jaxgrad.studies.lives import Timing, life_terms
from jaxgrad.studies.ratios import AMOUNTS, FIGURES, METHODS, Settings, with_figures
from jaxgrad.studies.sections import sections, standards_in
from jaxgrad.studies.standards import causes_of, model_of, name_of, scale_asked, shortfall

_CHOICES: dict[str, tuple[str | None, ...]] = {
    "credibility": (None, *METHODS),
    "exposure": (None, "central", "initial"),
    "scale": (None, "age", "duration"),
    "outside": ("raise", "drop"),
    "age_definition": tuple(AGE_OFFSETS),
}


def experience_study(
    data: Observations,
    standard: Any,
    by: str | Sequence[str] | None = None,
    *,
    standard_by: str | None = None,
    bands: Mapping[str, float | Sequence[float]] | None = None,
    cause: Any = None,
    amount: Column = None,
    credibility: Literal["limited_fluctuation", "buhlmann"] | None = None,
    tolerance: float = 0.05,
    exposure: Literal["central", "initial"] | None = None,
    scale: Literal["age", "duration"] | None = None,
    outside: Literal["raise", "drop"] = "raise",
    age_definition: Literal["last", "nearest", "next"] = "last",
    birth: Column = None,
    issue: Column = None,
    level: float = 0.95,
) -> pd.DataFrame:
    """Actual events against those that a standard expects, by any time scales and columns, with credibility.

    The expected events are the standard's hazard, integrated over the time lived. A select table gives its select
    rates for as long after issue as it has them. The limits take the standard as given.

    Args:
        data: Lives with exact times in years, as from `from_dates` or `lifetimes`; or `exposures`.
        standard: A table from `read_standard_table`, a fit, or a law. Covariates are read from the data's columns.
            With `standard_by`, a dict of them by group.
        by: Any of "age", "duration" (completed years), "year" (of the calendar), "policy_year", "policy_quarter" and
            "policy_month" (each from 1), and columns of the data. The default is one row for the whole study.
        standard_by: The column whose values each have a standard of their own.
        bands: For some of those, the width of their bands, or a list of edges. A band holds its lower edge.
        cause: The cause, or list of causes, that is counted. The others are withdrawals.
        amount: A column name or array of amounts. Every figure is then given by amounts too, as `amount_actual` and
            so on.
        credibility: "limited_fluctuation" blends each ratio with 1, by the square-root rule. "buhlmann" blends it
            with the mean of the cells, by how far they differ.
        tolerance: For limited fluctuation, the relative error within which a fully credible ratio lies, with
            probability `level`.
        exposure: With "initial", lives expect the standard's q times their initial exposure. The default is "central".
        scale: What the standard's times measure. The default is what it says itself; failing that, "age" for a table
            and otherwise the data's own.
        outside: "drop" leaves out the time and events at ages for which the standard has no rate, with a warning that
            counts them, instead of raising `DataError`.
        age_definition: Whether the ages in `by` are those last, nearest or next birthday. It changes no total.
        birth: For "year" where the lives are not from `from_dates`: the date or decimal year of time 0.
        issue: For durations where the lives are not from `from_dates`: the age at issue.
        level: The confidence level of the limits.

    Returns:
        A row for each cell that was lived in, with the columns of `by`; `actual`, `expected`, their `ratio` and its
        `lower` and `upper`; `exposure`; the `variance` of `actual` if the standard is true; and on request
        `credibility` and the blend `credible_ratio`. A cell that expects nothing has no ratio (NaN).
        `attrs["causes"]` names the causes that were counted.
    """
    require_observations(data)
    tail_of(level)
    _check(
        tolerance,
        credibility=credibility,
        exposure=exposure,
        scale=scale,
        outside=outside,
        age_definition=age_definition,
    )
    standards, kinds, basis = standards_in(standard, standard_by), column(data, "kind"), basis_of(data)
    models = list(map(model_of, standards))
    cause = tabulated_cause(standards[0], data) if cause is None else cause
    counted = [causes_of(each, data, cause) for each in standards]
    causes, notes = _agreed([own for own, _ in counted], "causes"), [note for _, own in counted for note in own]
    with float64():
        if is_lives := (kinds == LIVES).all():
            cells = _cells(data, by, bands, TIME_SCALES)
        else:
            definition = None if age_definition == "last" else age_definition
            refuse_for_lives(amount=amount, exposure=exposure, age_definition=definition, birth=birth, issue=issue)
            times = [_rows_scale(data, each, scale) for each in standards]
            _agreed([tuple(model.by_cause()) for model in models], "causes")
            data, own_cause = compared(models[0], data, cause)
            cells, exposure = _cells(data, by, bands, ["age"]), "initial" if (kinds == INITIAL).all() else "central"
        amounts = None if amount is None else arguments_beside(data, amount=amount).amounts("amount")
        scales = []
        for section in sections(data, standard, standard_by):
            own, rows = section.standard, section.of(data)
            if is_lives:
                origins = section.of(birth), section.of(issue)
                timing = Timing(scale_asked(own, scale), exposure or "central", age_definition, *origins)
                terms, time, more = life_terms(rows, own, cells.scales, cause, causes, timing)
            else:
                time = _agreed(times, "scales of time")
                terms, more = grouped_terms(rows, own, own_cause, cells.bands.get("age"), time)
            missed = _add_up(cells, section.among_all(terms), amounts)
            notes += more + ([_left_out(data, missed, time, model_of(own), outside)] if missed else [])
            scales.append(time)
    settings = Settings(level, credibility, tolerance)
    frame = with_figures(cells.frame(), cells.names, settings)
    if unexpected := frame.actual[frame.expected == 0].sum():
        notes.append(f"Cells that expect no events have no ratio, and hold {unexpected:,.10g} of the actual ones.")
    notes = list(dict.fromkeys(notes))
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    name = (
        "; ".join(f"{group}: {name_of(own)}" for group, own in standard.items()) if standard_by else name_of(standard)
    )
    frame.attrs = {"by": tuple(cells.names), "causes": causes, "standard": name, "notes": tuple(notes)}
    frame.attrs |= {"exposure": exposure or "central", "basis": basis, "level": level, "tolerance": tolerance}
    frame.attrs["scale"] = _agreed(scales, "scales of time")
    return frame


def _agreed(values: Sequence[Any], what: str) -> Any:
    if len(set(values)) > 1:
        raise DataError(f"The groups' standards have different {what}. Make a study of each group.")
    return values[0]


def _rows_scale(data: Observations, standard: Any, asked: str | None) -> str:
    """What the ages of exposures measure, which must be what the standard's times do."""
    stated, own = stated_scale(data), scale_of(standard)
    if stated == "policy_year":
        raise DataError("Policy years count from 1, and a standard from 0. Give completed years, as duration.")
    if stated and own and stated != own:
        raise DataError(f"The standard is by {own}, and these exposures are by {stated}. Tabulate them by {own}.")
    return scale_asked(standard, asked) or stated or "age"


def _check(tolerance: float, **given: str | None) -> None:
    for name, value in given.items():
        if value not in (choices := _CHOICES[name]):
            raise DataError(f"{name} must be one of {', '.join(filter(None, choices))}, not {value!r}.")
    if not 0 < tolerance < 1:
        raise DataError(f"tolerance must lie between 0 and 1, such as 0.05, but it is {tolerance}.")


def _cells(data: Observations, by: Any, bands: Mapping[str, Any] | None, scales: Sequence[str]) -> Cells:
    cells = Cells(data, by, bands or {}, scales)
    if taken := [name for name in cells.names if name.casefold().removeprefix(AMOUNTS) in FIGURES]:
        raise DataError(f"The study has a column {taken[0]!r} of its own, so it cannot be by one. Rename that column.")
    return cells


def _add_up(cells: Cells, blocks: Iterable[Terms], amounts: np.ndarray | None) -> list[np.ndarray]:
    """Add the terms to their cells, and return the rows, ages, years, events and exposure of those with no rate."""
    missed = []
    for terms in blocks:
        used, rated = (terms.exposure > 0) | (terms.actual > 0), np.isfinite(terms.expected) & (terms.expected >= 0)
        if (lacking := used & ~rated).any():
            missed.append(np.stack([terms.row, terms.age, terms.year, terms.actual, terms.exposure])[:, lacking])
        sums = {name: np.where(rated, getattr(terms, name), 0.0) for name in SUMS}
        if amounts is not None:
            sums |= {AMOUNTS + name: sums[name] * amounts[terms.row] ** (1 + (name == "variance")) for name in SUMS}
        cells.add(terms, used & rated, sums)
    return missed


def _left_out(data: Observations, missed: list[np.ndarray], scale: str, model: Hazard, outside: str) -> str:
    """The words that count what the standard has no rate for, unless that is to be refused."""
    rows, ages, years, events, exposure = np.concatenate(missed, axis=1)
    problem, remedy = shortfall(model, scale, ages, years)
    size = f"{exposure.sum():,.6g} of exposure and {events.sum():,.10g} events"
    if outside == "drop":
        return f"{problem} Left out there: {size}."
    found = describe_rows(data, np.isin(np.arange(len(data)), rows))
    raise DataError(
        f"{problem} There are {size} there, in {found}. {remedy}, or pass {option('outside', 'drop')} to "
        "leave them out."
    )
