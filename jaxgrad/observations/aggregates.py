"""Constructors for counts: `grouped` and `exposures`."""

import warnings
from collections.abc import Mapping
from typing import Any, Literal

import numpy as np

from jaxgrad.errors import DataError, DataWarning
from jaxgrad.files import Table, as_table
from jaxgrad.files.options import option
from jaxgrad.numerics.precision import Array, as_float, is_traced, namespace
from jaxgrad.observations.arguments import Arguments, Column, Invalid, label
from jaxgrad.observations.rows import CENTRAL, INITIAL, Observations, in_bands
from jaxgrad.observations.ties import tidied

# Where the year of age that is labelled x begins, relative to x.
AGE_OFFSETS = {"last": 0.0, "nearest": -0.5, "next": -1.0}
# Fractional counts that should add up exactly may miss by this share.
_ROUNDING = 1e-12


def _by_cause(deaths: Any) -> tuple[tuple[str, ...], dict[str, Column]]:
    """The labels, and each column of deaths under a role of its own."""
    if not isinstance(deaths, Mapping):
        return (), {"deaths": deaths}
    if not deaths:
        raise DataError("'deaths' names no cause.")
    return tuple(map(label, deaths)), {f"deaths_{i + 1}": column for i, column in enumerate(deaths.values())}


def grouped(edges: Any, deaths: Any, *, entrants: Any, withdrawals: Any = None) -> Observations[Any]:
    """Counts of deaths between the edges of intervals. Whoever is left outlives the last edge.

    Args:
        edges: The increasing ends of the intervals. With one cause, the last may be infinite.
        deaths: The deaths in each interval, or a dict of those by cause. The key None means an unknown cause.
        entrants: How many lives enter at the first edge, or an array of how many enter at each interval's start.
        withdrawals: How many leave alive at each interval's end.
    """
    edges = tidied(as_float(edges))
    if edges.ndim != 1 or len(edges) < 2:
        raise DataError(f"'edges' must be a list of at least two times, but its shape is {edges.shape}.")
    labels, columns = _by_cause(deaths)
    if np.ndim(entrants) == 0:
        entrants = namespace(entrants).where(np.arange(len(edges) - 1) == 0, entrants, 0.0)
    given: Arguments[Array] = Arguments(
        None, "raise", **{"edges' starts": edges[:-1], "edges' ends": edges[1:]},
        entrants=entrants, withdrawals=withdrawals, **columns,
    )  # fmt: skip
    given.droppable = False
    given.names = {role: f"deaths by {name}" for role, name in zip(columns, labels, strict=False)}
    xp = given.xp
    start, end = given.keep("start", edges[:-1]), given.keep("end", edges[1:])
    given.forbid(~(end > start) | xp.isinf(start), "{edges} do not increase", "start", "end")
    entering, leaving = given.amounts("entrants"), given.amounts("withdrawals", 0.0)
    dying = xp.stack([given.amounts(role) for role in columns], axis=1)
    if labels:
        given.forbid(xp.isinf(end) & (dying.sum(axis=1) > 0), "deaths by cause have no finite upper edge", "start")

    gone = given.keep("deaths and withdrawals", dying.sum(axis=1) + leaving)
    lives = given.keep("lives", xp.cumsum(entering) - xp.cumsum(gone) + gone)
    given.forbid(
        gone > lives + _ROUNDING * entering.sum(),
        "there are more {deaths} and {withdrawals} than lives", "start", "lives", "deaths and withdrawals",
    )  # fmt: skip
    last = np.arange(len(start)) == len(start) - 1
    leaving = leaving + xp.where(last, lives - gone, 0.0)
    given.forbid(xp.isinf(end) & (leaving > _ROUNDING * entering.sum()), "lives outlive an infinite edge", "start")

    # Who among those at risk left does not change the likelihood, so the first to enter are taken to leave first.
    entered, left = xp.cumsum(entering), xp.cumsum(xp.concatenate([dying, leaving[:, None]], axis=1).ravel())
    cuts = xp.sort(xp.concatenate([xp.zeros(1), entered[:-1], left]))
    count, middle = xp.diff(cuts), (cuts[:-1] + cuts[1:]) / 2
    interval, way = xp.divmod(xp.minimum(xp.searchsorted(left, middle), len(left) - 1), len(columns) + 1)
    cohort = xp.minimum(xp.searchsorted(entered, middle), interval)
    died = way < len(columns)
    known = [name for name, key in zip(labels, deaths, strict=False) if key is not None]
    codes = xp.asarray([*(known.index(name) if name in known else -1 for name in labels), -1, -1], dtype=np.int32)
    start, end = xp.asarray(start), xp.asarray(end)
    data = Observations(
        entry=start[cohort],
        lower=xp.where(died | xp.isinf(end[interval]), start[interval], end[interval]),
        upper=xp.where(died, end[interval], xp.inf),
        cause=codes[way],
        count=xp.where(given.any_bad(), xp.nan, count),
        causes=tuple(known),
    )
    if not given.traced and not count.any():
        raise DataError("'entrants' is zero: there are no lives.")
    return data if given.traced else data[count > _ROUNDING * entering.sum() * (count != np.round(count))]


def exposures(
    table: Any = None,
    *,
    age: Column,
    deaths: Any,
    central: Column = None,
    initial: Column = None,
    variance_ratio: Column = None,
    age_definition: Literal["last", "nearest", "next"] | None = None,
    width: Column = None,
    covariates: Any = None,
    invalid: Invalid = "raise",
) -> Observations[Any]:
    """Deaths and exposed-to-risk by age.

    An open age such as `110+` has no middle. It counts as one year centred on its start plus exposure over deaths,
    the mean age of a stationary population with a flat hazard, and a warning says so if it holds over 1% of deaths.

    Args:
        table: A pandas, polars or Arrow table, a dict of columns, or a path. Leave it out when passing arrays.
        age: The age, or a band such as `60-64`. This and the next keywords are each a column name, an array or a
            number.
        deaths: The deaths, or a dict of those by cause, which gives a row for each cause at each age.
        central: The years lived. Deaths are then Poisson, with the hazard at the middle of the year; in the first year
            of life, and in a band wider than a year, with the model's central rate.
        initial: The lives at risk from the start of the year. Deaths are then binomial.
        variance_ratio: How many times its Poisson or binomial value the variance of the deaths is. The default is 1,
            or in a table from `exposure_table` the ratio that stands beside those deaths.
        age_definition: Whether `age` is that last, nearest or next birthday. The default is what the table's column
            `age_definition` says, or else last.
        width: The years that each row spans, where the ages do not say.
        covariates: A matrix, or column names, for `Linear` and module effects. Formulas use the table.
        invalid: "drop" leaves out invalid rows, with a warning that counts them, instead of raising `DataError`.
    """
    if (central is None) == (initial is None):
        raise DataError("Give the exposure as one of 'central' (years lived) and 'initial' (lives at risk).")
    labels, columns = _by_cause(deaths)
    table = None if table is None else as_table(table)
    offset = age_offset(table, age, age_definition)
    _warn_of_mixed_bases(table, [*columns.values(), central if initial is None else initial])
    if variance_ratio is None:
        # In a table of the user's own, a column of that name is theirs to pass or to leave.
        ours = table is not None and "central" in table and "initial" in table
        found = ratio_beside(table, *columns.values())
        variance_ratio = found if ours or (found or "").startswith("amount_") else None
    given: Arguments[Array] = Arguments(
        table, invalid, age=age, central=central, initial=initial, variance_ratio=variance_ratio, width=width,
        covariates=covariates, **columns,
    )  # fmt: skip
    given.names = {role: f"deaths by {name}" for role, name in zip(columns, labels, strict=False)}
    xp, role = given.xp, "central" if initial is None else "initial"
    ages, span = _ages(given)
    exposure, dying = given.amounts(role), xp.stack([given.amounts(name) for name in columns], axis=1)
    total = given.keep("deaths", dying.sum(axis=1))
    given.forbid((total > 0) & (exposure == 0), f"there are {{deaths}} on zero exposure {{{role}}}", "age", "deaths")
    if initial is not None:
        too_many = total > exposure * (1 + _ROUNDING)
        given.forbid(too_many, "there are more {deaths} than lives in {initial}", "age", "deaths", "initial")
    ratio = given.amounts("variance_ratio", None)
    if ratio is not None:
        given.forbid(ratio == 0, "{variance_ratio} is zero", "variance_ratio")

    start = ages + offset
    if not is_traced(span) and np.isinf(span).any():
        start, span = start + _open_shift(ages, span, total, exposure), np.where(np.isinf(span), 1.0, span)
    # Age 0 nearest birthday is half a year long: nobody is exposed before birth.
    lower = tidied(xp.where((ages >= 0) & (start < 0), 0.0, start))
    given.forbid((start + span <= lower) & (exposure > 0), "{age} ends before birth", "age")
    data = Observations(
        entry=lower, lower=lower, upper=tidied(start + span), cause=np.full(given.length, -1, np.int32), count=dying,
        kind=np.full(given.length, CENTRAL if initial is None else INITIAL, np.int32), age=ages, exposure=exposure,
        survivors=None if initial is None else xp.maximum(exposure - total, 0.0), variance_ratio=ratio,
        covariates=given.matrix(), causes=labels,
    )  # fmt: skip
    data = data.replace(midpoints=not is_traced(data.lower, data.upper) and not in_bands(data).any())
    return _row_per_cause(given.finish(data))


def _name(values: Column) -> str:
    """The name of a column, whether it is given by name or as a frame's series; empty for an array."""
    name = values if isinstance(values, str) else getattr(values, "name", "")
    return name.casefold() if isinstance(name, str) else ""


def age_offset(table: Table | None, age: Column, definition: str | None = None) -> float:
    """Where each year of age begins, by the caller's definition or by that which `exposure_table` wrote beside it."""
    is_stated = table is not None and "age_definition" in table and _name(age) not in ("duration", "policy_year")
    stated = {level.casefold() for level in table.labels("age_definition").levels} if table and is_stated else set()
    if len(stated | ({definition} - {None})) > 1:
        other = f", and {option('age_definition')} says {definition}" * bool(definition)
        raise DataError(f"The column 'age_definition' says {' and '.join(sorted(stated))}{other}. Keep to one.")
    definition = definition or next(iter(stated), "last")
    if definition not in AGE_OFFSETS:
        raise DataError(f"age_definition must be one of {', '.join(AGE_OFFSETS)}, not {definition!r}.")
    return AGE_OFFSETS[definition]


def ratio_beside(table: Table | None, *deaths: Column) -> str | None:
    """The table's column of variance ratios for these deaths, as `exposure_table` names it. Amounts need one."""
    names = [_name(each) for each in deaths]
    by_amount = all(name.startswith("amount_") for name in names)
    if table is not None and all(names):
        for prefix in (names[0].partition("deaths")[0], "amount_" * by_amount):
            if f"{prefix}variance_ratio" in table:
                return f"{prefix}variance_ratio"
    if by_amount:
        warnings.warn(
            "The figures are amounts, and have no variance ratio, so the standard errors and tests take each unit of "
            "currency for a life. Give variance_ratio.",
            DataWarning,
            stacklevel=3,
        )
    return None


def _warn_of_mixed_bases(table: Table | None, columns: list[Column]) -> None:
    names = [_name(each) for each in columns]
    amounts = [name for name in names if name.startswith("amount_")]
    if amounts and table is not None and (lives := [name for name in names if f"amount_{name}" in table]):
        message = f"{amounts[0]!r} is by amounts and {lives[0]!r} by lives. Name deaths and exposure of one kind."
        warnings.warn(message, DataWarning, stacklevel=3)


def _ages(given: Arguments[Array]) -> tuple[Array, Array]:
    if is_traced(given.given["age"]):
        ages = given.numbers("age")
        span: Array = np.ones(given.length)
    else:
        table, name = given.source("age")
        ages, span = table.ages(name)
    ages = given.keep("age", tidied(ages))
    given.require_finite("age")
    if "width" in given.given:
        span = given.numbers("width")
        given.forbid(~(span > 0), "{width} is not positive", "width")
    elif "initial" in given.given:
        advice = "If it counts the lives at the start of each band, pass width; if it adds up single years, use central"
        given.forbid(np.isfinite(span) & (span > 1), "{initial} is ambiguous for a band of ages", "age", advice=advice)
    return ages, span


def _open_shift(ages: Array, span: Array, deaths: Array, exposure: Array) -> np.ndarray:
    """How far above its start the year lies that stands for an open age; pooled over rows, since each may be tiny."""
    shift = np.zeros(len(ages))
    for age in np.unique(ages[np.isinf(span)]):
        rows = np.isinf(span) & (ages == age)
        died, lived = np.nansum(deaths[rows]), np.nansum(exposure[rows])
        shift[rows] = mean = max(lived / died - 0.5, 0.0) if died >= 1 else 0.0
        if died > 0.01 * np.nansum(deaths):
            warnings.warn(
                f"The open age {age:g}+ holds {died / np.nansum(deaths):.0%} of the deaths, and is placed at about "
                f"{age + mean + 0.5:.1f}. That is an approximation: leave it out to see whether it matters.",
                DataWarning,
                stacklevel=3,
            )
    return shift


def _row_per_cause(data: Observations) -> Observations:
    counts = data.count
    if not data.causes:
        return data.replace(count=counts[:, 0])
    n, k = counts.shape
    cause = np.tile(np.arange(k, dtype=np.int32), n)
    data = data[np.repeat(np.arange(n), k)]
    survivors = None if data.survivors is None else data.survivors * (cause == 0)
    return data.replace(count=counts.ravel(), cause=cause, survivors=survivors)
