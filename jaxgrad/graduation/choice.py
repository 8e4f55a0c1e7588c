"""`graduate`: fit a range of candidates, rank them, and recommend one."""

import dataclasses
import math
import textwrap
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from scipy import special

from jaxgrad.crude.confidence import divide, tail_of
from jaxgrad.errors import DataError, DataWarning, FitError
from jaxgrad.fitting.fitted import Fit
from jaxgrad.graduation import advice
from jaxgrad.graduation.candidates import Candidate, default_models, fit_candidates, follows_shape
from jaxgrad.graduation.description import basis_of, formula_of, period_of
from jaxgrad.graduation.experience import Experience, experience
from jaxgrad.graduation.tables import STAIRCASE, Curve, graduated_table
from jaxgrad.graduation.testing import GraduationTests, graduation_tests, show_p_value, with_smoothness
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.graduated.selection import selection_notes
from jaxgrad.hazards.graduated.standard import StandardTable, age_ranges
from jaxgrad.kinds.lives.causes import as_one, of_cause
from jaxgrad.observations import INITIAL, LIVES, Observations, exposures
from jaxgrad.observations.rows import column

# The tests that have p-values, with their headings in a narrow table.
HEADINGS = {
    "chi_square": "chi-square",
    "standardized_deviations": "deviations",
    "signs": "signs",
    "grouping_of_signs": "runs",
    "serial_correlation": "serial",
    "cumulative_deviations": "cumulative",
}


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Graduation:
    """The result of `graduate`.

    Attributes:
        name: The recommended candidate's name.
        fit: Its fit.
        tests: Its tests.
        reason: Why it is recommended, or that none passes.
        warnings: What a reviewer should know, a sentence or two each.
        candidates: A frame by name, best first: `parameters`, `log_likelihood`, `deviance`, `aic`, `bic`, each
            test's p-value, `passed`, `status` and `message`.
        fits: The fit of each candidate that has a maximum.
        table: The recommended rates, from `graduated_table`.
        criterion: What the candidates are ranked by.
        dispersion: The least chi-square per degree of freedom of any candidate; about 1 for well-behaved data.
        overdispersed: Whether every candidate fails the chi-square test, and the closest by scatter rather than by
            runs of deviations.
        standard: The standard table, if one was given.
        standard_tests: The tests of the experience against it as it stands.
        period: The calendar years observed, if the data show them.
        basis: Whether the figures are of "lives", of "amounts", or "weighted" by amounts or sampling weights.
    """

    name: str
    fit: Fit
    tests: GraduationTests
    reason: str
    warnings: tuple[str, ...]
    candidates: pd.DataFrame
    fits: Mapping[str, Fit]
    table: pd.DataFrame
    criterion: str
    dispersion: float
    overdispersed: bool
    standard: StandardTable | None
    standard_tests: GraduationTests | None
    period: str = ""
    basis: str = "lives"

    @property
    def causes(self) -> tuple[str, ...]:
        """The causes that were counted as deaths, if the data name any."""
        return self.tests.causes

    @property
    def passed(self) -> bool:
        """Whether the recommended candidate passes every test."""
        return self.tests.passed

    @property
    def formula(self) -> str:
        """The recommended formula in its parameters' names, if it has a short one."""
        smoother = self.fit.penalty is not None and not hasattr(self.fit.model, "formula")
        return "" if smoother else formula_of(self.fit.model)

    def __repr__(self) -> str:
        frame = self.candidates
        fitted = frame[frame.log_likelihood.notna()]
        shown = fitted[["parameters", "deviance"]].round(1)
        shown = shown.assign(**{f"{c.upper()}-min": (fitted[c] - fitted[c].min()).round(1) for c in ("aic", "bic")})
        shown = shown.assign(**{heading: fitted[name].map(show_p_value) for name, heading in HEADINGS.items()})
        shown = shown.assign(passed=np.where(fitted.passed, "yes", "no")).rename_axis(None)
        failures = [f"{name}: {row.message}" for name, row in frame.drop(fitted.index).iterrows()]
        errors = self.fit.standard_errors
        estimates = [f"{name:12}{value:18.10g}{errors[name]:14.4g}" for name, value in self.fit.estimates.items()]
        estimates = [f"{'':12}{'estimate':>18}{'std. error':>14}", *estimates] if self.fit.penalty is None else []
        blocks = [
            [shown.to_string(), *map(_wrapped, failures)],
            [_wrapped(self.reason)],
            [self.name, self.formula, self.fit.message, *estimates],
            [repr(self.tests)],
            [f"Against {self.standard!r} as it stands:", repr(self.standard_tests)] if self.standard else [],
            [_wrapped(f"Warning: {warning}") for warning in self.warnings],
        ]
        return "\n\n".join("\n".join(filter(None, block)) for block in blocks if block)


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 120)


def graduate(
    data: Observations,
    models: Any = None,
    *,
    standard: StandardTable | None = None,
    ages: Any = None,
    criterion: Literal["aic", "bic"] = "bic",
    level: float = 0.05,
    cause: Any = None,
    fixed: Mapping[str, float] | None = None,
) -> Graduation:
    """Fit a range of graduations, test each, and recommend the best by the criterion among those that pass.

    If none passes, the result says so and holds the best of them all. Rows of the same age are added up.

    Args:
        data: Exposures, or records.
        models: The candidates: models; fits already made to these data, such as from `adjust`; "spline";
            "whittaker_henderson"; or the name of a `Relation` to the standard. The default is GM(r, s) with r up to 2
            and s from 2 to 4, GM(0, 5), LGM(r, s) with r up to 1 and s of 2 or 3, and the five relations; and
            "spline" if none of those passes, unless overdispersion alone is to blame.
        standard: A standard table, to graduate by and to test the experience against.
        ages: The ages of the table. The default is those of the data.
        criterion: "bic", whose n is the number of ages, or "aic".
        level: The significance level of the tests.
        cause: The cause, or list of causes, to count as deaths. The default is all together.
        fixed: Parameters to hold at these values, in each candidate that has them.

    Raises:
        FitError: No candidate has a maximum.
    """
    tail_of(level)
    if criterion not in ("aic", "bic"):
        raise ValueError(f'criterion must be "aic" or "bic", not {criterion!r}.')
    if standard is not None and not isinstance(standard, StandardTable):
        raise TypeError("standard must be a table from read_standard_table.")
    by_default = models is None
    models = default_models(standard) if by_default else [models] if isinstance(models, str | Hazard | Fit) else models
    whole, data = data, of_cause(data, cause)[0]
    found = experience(data)
    if not found.deaths.any():
        raise FitError("There are no deaths in the data, so there is nothing to graduate.")
    if not (models := list(models)):
        raise ValueError("Give at least one model.")
    for model in models:
        if isinstance(model, Fit) and not math.isclose(model.events, data.events):
            raise DataError("A fit among the candidates was made to other data, so it cannot be ranked with them.")
    standard_tests = None if standard is None else graduation_tests(standard, whole, level=level, cause=cause)
    data, notes = _by_age(data, found)
    if len(found.causes) > 1:
        remedy = " To graduate only some, pass cause=." * (cause is None)
        notes.append(f"The causes {', '.join(found.causes)} were graduated together.{remedy}")
    tried = fit_candidates(models, data, standard, level, fixed or {})
    # No curve can pass the tests on overdispersed data, so there a formula of the right shape is enough.
    settled = any(each.tests and each.tests.passed for each in tried)
    if by_default and not (settled or (_dispersion(tried)[1] and any(map(follows_shape, tried)))):
        tried += fit_candidates(["spline"], data, standard, level, {})
    frame = _ranking(tried, data, criterion)
    fitted = {each.name: each for each in tried if each.fit and each.tests}
    if not fitted:
        raise FitError("No candidate has a maximum. " + " ".join(f"{each.name}: {each.message}" for each in tried[:3]))

    dispersion, overdispersed = _dispersion(tried)
    name, reason = advice.recommend(frame, criterion, dispersion if overdispersed else 1.0, found, level)
    _, fit, tests, _, _ = fitted[name]
    assert fit is not None and tests is not None
    with warnings.catch_warnings():
        # This goes among the graduation's own warnings, which its report shows.
        warnings.filterwarnings("ignore", STAIRCASE, DataWarning)
        table = graduated_table(fit, ages)
    notes += Curve(fit).step_notes(table.age.to_numpy(float))
    tests = with_smoothness(tests, table.age.to_numpy(float), table.q.to_numpy())
    notes += selection_notes(fit.model if standard is None else standard, whole)
    notes += advice.cautions(fit, tests, table, dispersion if overdispersed else None)
    fits = {each.name: each.fit for each in tried if each.fit}
    return Graduation(
        name, fit, tests, reason, tuple(notes), frame, fits, table, criterion, dispersion, overdispersed, standard,
        standard_tests, period_of(whole), basis_of(whole),
    )  # fmt: skip


def _by_age(data: Observations, found: Experience) -> tuple[Observations, list[str]]:
    """The data with a row for each age, unless they are plain records, and what was done to them."""
    repeated = found.age[np.bincount(found.group) > max(len(data.causes), 1)]
    notes = []
    if data.kind is None or found.kind == LIVES:
        if data.weight is not None and not np.ptp(data.weight):
            # Equal amounts say what the lives say, so those need not be summed.
            ratio = data.weight * column(data, "variance_ratio")
            data = data.replace(count=data.count * data.weight, weight=None, variance_ratio=ratio)
        if data.weight is None:
            return as_one(data, found.causes), []
        notes.append("The weighted records were summed by age, with the variance ratios that their weights give.")
    elif len(repeated):
        notes.append(f"Age {age_ranges(repeated)} has more than one row. Their deaths and exposures were summed.")
    elif len(data.causes) < 2:
        return as_one(data, found.causes), []
    exposure: dict[str, Any] = {"initial" if found.kind == INITIAL else "central": found.exposure}
    summed = exposures(
        age=found.start, width=found.end - found.start, deaths=found.deaths, variance_ratio=found.ratio,
        **exposure,
    )  # fmt: skip
    return as_one(summed.replace(age=found.age, dropped=data.dropped), found.causes), notes


def _ranking(tried: Sequence[Candidate], data: Observations, criterion: str) -> pd.DataFrame:
    found = experience(data)
    deaths, exposure = found.deaths / found.ratio, found.exposure / found.ratio
    crude = divide(deaths, exposure, 0.0).clip(max=1.0 if found.kind == INITIAL else np.inf)
    rest = special.xlog1py((exposure - deaths).clip(0), -crude) if found.kind == INITIAL else -deaths
    # Records have no saturated model.
    saturated = np.nan if data.kind is None else np.sum(special.xlogy(deaths, crude) + rest)
    rows = []
    for _, fit, tests, status, message in tried:
        row: dict[str, Any] = {"parameters": np.nan, "log_likelihood": np.nan}
        if fit and tests:
            row = {"parameters": fit.degrees_of_freedom, "log_likelihood": fit.log_likelihood}
        row["deviance"] = 2 * (saturated - row["log_likelihood"])
        for key, price in advice.prices(found).items():
            row[key] = price * row["parameters"] - 2 * row["log_likelihood"]
        row |= {key: np.nan if tests is None or tests[key].p_value is None else tests[key].p_value for key in HEADINGS}
        rows.append(row | {"passed": bool(tests and tests.passed), "status": status, "message": message})
    frame = pd.DataFrame(rows, pd.Index([each.name for each in tried], name="model"))
    return frame.sort_values(criterion, kind="stable")


def _dispersion(tried: Sequence[Candidate]) -> tuple[float, bool]:
    """The least chi-square per degree of freedom, and whether scatter rather than a wrong shape makes it large."""
    tests = [each.tests for each in tried if each.tests]
    ratios = [
        (each, each["chi_square"].statistic / n) for each in tests if (n := each["chi_square"].degrees_of_freedom)
    ]
    if not ratios:
        return math.nan, False
    closest, least = min(ratios, key=lambda pair: pair[1])
    # Differences between neighboring deviations lose any smooth misfit, and keep the scatter.
    steps = np.diff(closest.deviations.z)
    freedom = 2 * len(steps) / 3
    scattered = len(steps) > 1 and special.chdtrc(freedom, freedom * np.mean(steps**2) / 2) < closest["signs"].level
    return least, bool(scattered) and not any(each["chi_square"].passed for each, _ in ratios)
