"""The workbook of a table: its basis, parameters, tests, data and life table, a sheet each."""

import os
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxgrad.covariates.effects import effects
from jaxgrad.errors import DataError, DataWarning
from jaxgrad.files.sheets import Sheet, write_sheets
from jaxgrad.fitting.fitted import MAXIMA, Fit
from jaxgrad.graduation import Graduation, GraduationTests, graduation_tests
from jaxgrad.graduation.description import formula_of, name_of
from jaxgrad.graduation.life_tables import full_table, select_rates
from jaxgrad.graduation.setting import as_fit, one_law
from jaxgrad.graduation.tables import Curve
from jaxgrad.hazards.graduated.closed import closing_of
from jaxgrad.hazards.graduated.select import selection_of
from jaxgrad.models.modules import describe
from jaxgrad.observations import INITIAL
from jaxgrad.report.rendering import version
from jaxgrad.report.study_workbook import write_study_workbook

_RATE, _COUNT, _VALUE, _FIGURE = "0.000000", "#,##0.00", "0.0000", "0.000000E+00"
_FORMATS = {"survivors": _COUNT, "deaths": _COUNT, "life_expectancy": "0.000", "annuity": _VALUE}
_LIMITS = ("_standard_error", "_lower", "_upper")
_MEANINGS = {
    "q": "The probability of leaving between exact ages x and x + 1.",
    "hazard": "The force of decrement at exact age x; where it jumps, its value just before.",
    "life_expectancy": "The complete expectation of life.",
    "annuity_due": "1 a year for life, yearly in advance.",
    "annuity_continuous": "1 a year for life, paid continuously.",
    "assurance": "1 at the end of the year of leaving.",
    "extrapolated": "The age lies outside the data.",
    "closing": "The closing has changed the rate. Rows that are extrapolated or closing are shaded.",
}


def _sheet(name: str, frame: pd.DataFrame, formats: Mapping[str, str], muted: Any = ()) -> Sheet:
    """A sheet whose headings are words, which can wrap."""
    spaced = {column: str(column).replace("_", " ") for column in frame}
    return Sheet(name, frame.rename(columns=spaced), {spaced[c]: f for c, f in formats.items() if c in frame}, muted)


def _tables(frame: pd.DataFrame, model: Any, bounded: bool) -> list[Sheet]:
    flags = [name for name in ("extrapolated", "closing") if name in frame]
    limits = [name for name in frame if name.endswith(_LIMITS) and not name.startswith("dependent_")]
    formats = {
        name: next((form for start, form in _FORMATS.items() if name.startswith(start)), _RATE)
        for name in frame.columns.drop(["age", "time_scale", *flags], errors="ignore")
    }
    muted = frame[flags].any(axis=1).tolist()
    sheets = [_sheet("Table", frame.drop(columns=limits), formats, muted)]
    if limits:
        sheets.append(_sheet("Limits", frame[["age", *limits]], formats, muted))
    if (select := select_rates(model, frame.age.to_numpy() if bounded else None)) is not None:
        select = select.add_prefix("year ")
        sheets.append(
            _sheet("Select", select.rename_axis("age at selection").reset_index(), dict.fromkeys(select, _RATE))
        )
    return sheets


def _commutation(frame: pd.DataFrame, interest: float | None) -> list[Sheet]:
    """N and M come from the annuities, so they count the ages beyond the table. S and R need it to end."""
    if interest is None:
        return []
    discount = (1 + interest) ** -frame.age.astype(float)
    lives = discount * frame.survivors
    columns = {"age": frame.age, "D": lives, "N": lives * frame.annuity_due}
    columns |= {"C": lives * frame.q / (1 + interest), "M": lives * frame.assurance}
    if frame.q.iloc[-1] == 1:
        columns |= {"S": columns["N"][::-1].cumsum(), "R": columns["M"][::-1].cumsum()}
    table = pd.DataFrame({name: columns[name] for name in ("age", *"DNSCMR") if name in columns})
    return [_sheet("Commutation", table, dict.fromkeys("DNSCMR", "#,##0.0000"))]


def _parameters(original: Fit, fit: Fit, level: float) -> list[Sheet]:
    """Those that were fitted, and then any that the closing added."""
    closing = fit.summary(level)
    closing = closing[[name not in original.estimates and "closing." in name for name in closing.index]]
    frames = [frame for frame in (original.summary(level), closing) if len(frame)]
    if not frames:
        return []
    frame = pd.concat(frames).dropna(axis=1, how="all")
    # Plain decimals, enough to show four digits of every estimate, unless some are minute.
    sizes = frame.estimate.abs()
    decimals = max(6, 3 - int(np.floor(np.log10(np.min(sizes[sizes > 0].to_numpy(), initial=1.0)))))
    form = "0." + "0" * decimals if decimals <= 12 else _FIGURE
    return [_sheet("Parameters", frame.reset_index(), dict.fromkeys(frame, form) | {"p_value": _VALUE})]


def _tests(origin: Any) -> tuple[GraduationTests | None, str]:
    """The graduation's tests, and their outcome or why there are none."""
    fit = as_fit(origin)
    if fit.data is None:
        return None, "None here: a standard table, a law, a forecast or a saved fit holds no data."
    try:
        tests = origin.tests if isinstance(origin, Graduation) else graduation_tests(fit)
    except DataError as error:
        return None, f"None: {error}"
    outcome = f"Fails: {', '.join(tests.failed).replace('_', ' ')}." if tests.failed else "Too few ages to test."
    return (
        tests,
        f"{'Passes all.' if tests.passed else outcome} They are of the fit to all its data, before any closing.",
    )


def _data(fit: Fit) -> list[Sheet]:
    if (found := Curve(fit).found) is None:
        return []
    expected = found.expected(fit.model).deaths.values
    with np.errstate(all="ignore"):
        rates = {"crude_rate": found.deaths / found.exposure, "actual_over_expected": found.deaths / expected}
    columns = {"age": found.age, "from_exact_age": found.start, "to_exact_age": found.end}
    counts = {"exposure": found.exposure, "deaths": found.deaths, "expected": expected}
    frame = pd.DataFrame(columns | counts | rates | {"variance_ratio": found.ratio})
    formats = dict.fromkeys(counts, _COUNT) | {"crude_rate": _RATE, "actual_over_expected": "0.0%"}
    formats |= dict.fromkeys(columns, "0.0") | {"age": "0" if not (found.age % 1).any() else "0.0"}
    return [_sheet("Data", frame.replace(np.inf, np.nan), formats | {"variance_ratio": _COUNT})]


def _evidence(origin: Any, tests: GraduationTests | None) -> list[Sheet]:
    sheets = []
    if tests is not None:
        frame = tests.summary().rename(index=lambda name: name.replace("_", " ")).reset_index()
        frame = frame.rename(columns={"meaning": "what a failure would mean"})
        sheets.append(_sheet("Tests", frame, {"statistic": _VALUE, "degrees_of_freedom": "0.0", "p_value": _VALUE}))
    if isinstance(origin, Graduation):
        frame = origin.candidates
        formats = dict.fromkeys(frame.select_dtypes(float), _VALUE)
        formats |= dict.fromkeys(("parameters", "log_likelihood", "deviance", "aic", "bic"), "#,##0.0")
        sheets.append(_sheet("Candidates", frame.reset_index(), formats))
    return sheets + _data(as_fit(origin))


def _basis(origin: Any, fit: Fit) -> dict[str, Any]:
    original, curve = as_fit(origin), Curve(fit)
    fitted, found = original.status in MAXIMA, Curve(original).found
    model = closed.base if (closed := closing_of(original.model)) and not original.causes else original.model
    facts: dict[str, Any] = {"Model": describe(model) if fitted else repr(model)}
    if isinstance(origin, Graduation):
        facts = {"Model": origin.name, "Formula": origin.formula, "Choice": origin.reason}
        facts |= {"Period": origin.period, "Figures": origin.basis}
    elif original.estimates and original.penalty is None and not effects(model):
        facts["Formula"] = formula_of(model)
    facts |= {"Decrement": ", ".join(fit.causes), "Construction": fit.message}
    if curve.extent is not None:
        facts["Data"] = "Exact ages {:g} to {:g}, ".format(*curve.extent) + f"with {fit.events:,.10g} events."
    if found is not None:
        facts["Exposure"] = "Initial: lives at risk." if found.kind == INITIAL else "Central: years lived."
    if fitted:
        facts["Fit"] = (
            f"{original.status}; log-likelihood {original.log_likelihood:.3f}, with "
            f"{original.degrees_of_freedom:.4g} parameters."
        )
    if selection_of(fit.model) is not None:
        facts["Selection"] = "The life table is of the ultimate rates. The sheet Select has the select rates."
    return facts


def write_workbook(
    table: Any,
    path: str | os.PathLike[str],
    ages: Any = None,
    *,
    interest: float | None = None,
    covariates: Any = None,
    radix: float = 100_000,
    level: float = 0.95,
    label: str = "",
    sources: Mapping[str, str] | None = None,
) -> None:
    """Write a formatted xlsx workbook with a table's basis, parameters, tests, data and life table.

    The tests and the data are there if the table comes from a fit that holds its data. The write is atomic, numbers
    keep every digit, and all text stays text.

    Args:
        table: A closed table, the result of `graduate`, a fit, a standard table or any law. Or the result
            of `experience_study`, which takes only `label` and `sources`.
        path: The file.
        ages: Consecutive whole ages. By default all of a table's, or the data's.
        interest: The effective rate for the annuities and assurances. Without it there are none.
        covariates: One row of covariates, if the model has any.
        radix: The survivors at the first age.
        level: The limits' coverage.
        label: The table's name.
        sources: Facts to list with the basis, such as the file that the data came from.
    """
    if isinstance(table, pd.DataFrame):
        if not (ages is None and interest is None and covariates is None):
            raise ValueError("A study's workbook takes no ages, interest or covariates.")
        write_study_workbook(table, path, label, sources or {})
        return
    fit = one_law(table, covariates)
    frame, notes = full_table(fit, ages, interest, radix, level)
    for note in notes:
        warnings.warn(note, DataWarning, stacklevel=2)
    options = {"interest": interest, "level": level, "label": label, "sources": sources or {}}
    write_sheets(sheets_of(fit, frame, notes, bounded=ages is not None, **options), path)  # type: ignore[arg-type]


def sheets_of(
    fit: Fit,
    frame: pd.DataFrame,
    notes: list[str],
    *,
    bounded: bool,
    interest: float | None,
    level: float,
    label: str,
    sources: Mapping[str, str],
) -> list[Sheet]:
    """The workbook of one law, given its `full_table`. If `bounded`, that table's ages bound those at selection."""
    origin = getattr(fit, "origin", None)
    origin = fit if origin is None else origin
    tests, outcome = _tests(origin)
    facts = [("Table", label or name_of(fit.model)), *sources.items(), *_basis(origin, fit).items(), ("Tests", outcome)]
    cautions = [*(origin.warnings if isinstance(origin, Graduation) else ()), *getattr(fit, "cautions", ()), *notes]
    facts += [("Warning", note) for note in dict.fromkeys(cautions)]
    facts.append(
        (
            "Interest",
            "" if interest is None else f"{100 * interest:.10g}% effective, for each year or other unit of age.",
        )
    )
    if interest is not None:
        facts.append(
            (
                "Commutation",
                "D(x) = v^x l(x) and C(x) = v^(x+1) d(x). N, M, S and R sum D, C, N and M from x on.",
            )
        )
    if "q_lower" in frame:
        facts.append(("Limits", f"{100 * level:g}%, for the error in the parameters, not for a wrong law or tail."))
    facts += [(f"Column {name.replace('_', ' ')}", meaning) for name, meaning in _MEANINGS.items() if name in frame]
    facts.append(("Written by", f"jaxgrad {version()}".strip()))
    basis = pd.DataFrame([(str(key), str(value)) for key, value in facts if value != ""], columns=["item", "basis"])
    evidence = [*_parameters(as_fit(origin), fit, level), *_evidence(origin, tests)]
    return [Sheet("Basis", basis), *evidence, *_tables(frame, fit.model, bounded), *_commutation(frame, interest)]
