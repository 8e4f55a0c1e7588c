"""`graduation_tests`: does an experience bear out a set of rates?"""

import dataclasses
import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from jaxgrad.crude.confidence import divide, tail_of
from jaxgrad.crude.spells import arguments_beside
from jaxgrad.errors import DataError
from jaxgrad.fitting.fitted import MAXIMA, Fit
from jaxgrad.graduation import statistics
from jaxgrad.graduation.experience import Expected, Experience, experience
from jaxgrad.graduation.statistics import Outcome
from jaxgrad.hazards.base import Hazard, nodes
from jaxgrad.hazards.graduated.closed import closing_of
from jaxgrad.hazards.graduated.drawn import Adjusted, DrawnCurve
from jaxgrad.hazards.graduated.relations import Relation
from jaxgrad.hazards.graduated.standard import StandardTable
from jaxgrad.kinds.lives.causes import caution, choose, of_cause, tabulated_cause
from jaxgrad.likelihood.kind import bind
from jaxgrad.observations import Observations
from jaxgrad.observations.counting import tabulated

LEAST_EXPECTED = 5.0
# The degrees of freedom that go on choosing a standard table, and on each year of age of a drawn curve.
_TABLE_COST, _DRAWING_COST = 2.0, 0.25
# A sum of deviations is forced to zero if the fitted parameters take up this share of its variance.
_FORCED = 0.9


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class GraduationTests(Mapping[str, Outcome]):
    """The outcome of each test, by name.

    Attributes:
        deviations: A frame with a row for each group of ages: the `first` and `last` age, the `middle` in exact age,
            `deaths`, `expected`, `variance` and the standardized deviation `z`.
        causes: The causes that were counted as deaths, if the data name any.
    """

    outcomes: Mapping[str, Outcome]
    deviations: pd.DataFrame
    causes: tuple[str, ...] = ()

    def __getitem__(self, name: str) -> Outcome:
        return self.outcomes[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.outcomes)

    def __len__(self) -> int:
        return len(self.outcomes)

    @property
    def failed(self) -> list[str]:
        """The names of the tests that failed."""
        return [name for name, outcome in self.items() if outcome.passed is False]

    @property
    def passed(self) -> bool:
        """Whether there are enough ages for the chi-square test, and no test failed."""
        return bool(self["chi_square"].passed) and not self.failed

    def summary(self) -> pd.DataFrame:
        """A frame with a row for each test."""
        names = ("statistic", "degrees_of_freedom", "p_value", "verdict", "note", "meaning")
        rows = [[outcome[name] for name in names] for outcome in self.values()]
        frame = pd.DataFrame(rows, pd.Index(list(self), name="test"), names)
        return frame.astype(dict.fromkeys(names[:3], float))

    def __repr__(self) -> str:
        lines = [f"Causes counted: {', '.join(self.causes)}."] * bool(self.causes)
        lines.append(f"{'':24}{'statistic':>10}{'p-value':>10}  verdict")
        for name, outcome in self.items():
            figures = f"{outcome.statistic:10.4g}{show_p_value(outcome.p_value):>10}"
            lines.append(f"{name:24}{figures}  {outcome.verdict:14}  {outcome.note}")
        return "\n".join(lines + [f"{name} fails. {self[name].meaning}" for name in self.failed])


def show_p_value(p_value: float | None) -> str:
    if p_value is None or math.isnan(p_value):
        return ""
    return "<0.0001" if p_value < 1e-4 else f"{p_value:.4f}" if p_value < 0.06 else f"{p_value:.2f}"


def graduation_tests(
    graduation: Any,
    data: Observations | None = None,
    *,
    parameters: float | None = None,
    variance_ratio: Any = None,
    lag: int = 1,
    cumulative_ages: tuple[float, float] | None = None,
    cause: str | None = None,
    level: float = 0.05,
) -> GraduationTests:
    """Test a graduation, a standard table or any rates against an experience.

    Rows of one age are added up, and neighboring ages are pooled until 5 deaths are expected, after division by the
    variance ratio. Records are counted by year of age. Smoothness is that of the table of q by single years.
    The keys are `chi_square`, `standardized_deviations`, `signs`, `grouping_of_signs`,
    `serial_correlation`, `cumulative_deviations` and `smoothness`.

    Args:
        graduation: A fit; a model or standard table that was not fitted; or a rate for each row of exposures, as
            an array or a column's name: hazards for central exposures, and q for initial ones.
        data: The experience. The default is the fit's own.
        parameters: The degrees of freedom that the graduation used up. The default is the number fitted to these
            data, plus 2 for the choice of a standard table; for a drawn curve, at least 2.5 for every ten ages.
        variance_ratio: In place of the data's own: a column's name, an array or a number.
        lag: The lag of the serial correlation.
        cumulative_ages: The first and last age of the cumulative deviations. The default is all.
        cause: The cause to test, of several. Against one decrement it may be a list, and the others are
            withdrawals. The default is all together.
        level: The significance level of the verdicts.
    """
    tail_of(level)
    if not (isinstance(lag, int | np.integer) and lag >= 1):
        raise ValueError(f"lag must be a whole number of at least 1, not {lag!r}.")
    if parameters is not None and not 0 <= parameters < np.inf:
        raise ValueError(f"parameters must be a number that is not negative, not {parameters}.")
    fit = require_maximum(graduation) if isinstance(graduation, Fit) else None
    model = graduation.model if fit else graduation
    data = own_data(graduation, data)
    caution(graduation, data, cause)
    data, cause = compared(model, data, cause)
    # Other data than the fit's own cost no degrees of freedom. A loaded fit knows its own only by their events.
    if fit and data is not fit.data and not math.isclose(data.events, fit.events):
        fit = None

    forced = False
    if isinstance(model, Hazard):
        model, data = bind(model, data)
        found = experience(data, model, cause=cause, ratio=variance_ratio)
        require_cover(model, found)
        expected = found.expected(model, cause)
        if fit:
            own = expected if variance_ratio is None else experience(data, model, cause=cause).expected(model, cause)
            forced = is_forced(fit, own, _among(found, cumulative_ages))
        used, table = costs(model, fit, found, expected if cause else None), found.table_rates(model, cause)
    else:
        if data.kind is None or len(data.causes) > 1:
            raise DataError("Given rates need exposures of one cause. For other data, make them a StandardTable.")
        found = experience(data, ratio=variance_ratio)
        expected = found.expected_at(arguments_beside(data, rates=model).numbers("rates"))
        used, table = {}, (found.start, divide(expected.deaths.values, found.exposure))
    used = used if parameters is None else {"parameters, as given": parameters}
    return with_smoothness(run_tests(found, expected, used, forced, level, lag, cumulative_ages), *table)


def require_maximum(fit: Fit) -> Fit:
    if fit.status not in (*MAXIMA, "unchecked"):
        raise ValueError(f"This fit reached no maximum, so it is no graduation. {fit.message}")
    return fit


def own_data(graduation: Any, data: Observations | None) -> Observations:
    """The data that were given, or else the fit's."""
    if data is None and isinstance(graduation, Fit):
        data = graduation.data
    if data is None:
        raise TypeError("Pass the experience as data: only a fit that was made in memory carries its own.")
    return data


def standard_of(model: Hazard) -> StandardTable | None:
    """The standard table that a model is, or rests on. A closed table has ages of its own, and so has none."""
    if closing_of(model):
        return None
    return next((node for node in nodes(model) if isinstance(node, StandardTable)), None)


def require_cover(model: Hazard, found: Experience) -> None:
    if table := standard_of(model):
        table.require_ages(found.start[found.exposure > 0], found.end[found.exposure > 0])


def model_cause(model: Hazard, cause: Any) -> str | None:
    """The model's own name for one of its causes; None for a model of one decrement."""
    if not model.by_cause():
        return None
    name, *others = choose(cause, tuple(model.by_cause()), "The model has")
    if others:
        raise DataError("A model of several causes is taken one cause at a time, or all together.")
    return name


def compared(model: Any, data: Observations, cause: Any) -> tuple[Observations, str | None]:
    """The data to set a model against for a cause, and which of the model's own causes that is."""
    cause = tabulated_cause(model, data) if cause is None else cause
    if cause is not None and isinstance(model, Hazard) and (name := model_cause(model, cause)):
        return of_cause(data, name)[0] if tabulated(data) else data, name
    return of_cause(data, cause)[0], None


def costs(model: Hazard, fit: Fit | None, found: Experience, own: Expected | None = None) -> dict[str, float]:
    """The degrees of freedom that a graduation used up on this experience, by what they went on.

    With `own`, only the parameters that move those expected deaths count.
    """
    fitted, others = fit.degrees_of_freedom if fit else 0.0, {}
    if fit and own:
        fitted = float(np.sum(own.deaths.slopes.any(axis=0) & (fit.free_covariance.diagonal() > 0)))
    elif fit and (adjusted := sum(len(node.ages) for node in nodes(model) if isinstance(node, Adjusted))):
        others["ages adjusted by hand"] = min(adjusted, fitted)
    used = {
        "effective parameters" if fit and fit.penalty is not None else "fitted parameters": fitted
        - sum(others.values())
    }
    used |= others
    if fit and any(isinstance(node, Relation) for node in nodes(model)):
        used["the choice of the standard table"] = _TABLE_COST
    if any(isinstance(node, DrawnCurve) for node in nodes(model)):
        # Pooled as the test pools them, since a curve can bend only to what the data show.
        drawing = _DRAWING_COST * float(found.pools(found.deaths, LEAST_EXPECTED, found.exposure > 0).max() + 1)
        if drawing > sum(used.values()):
            return {"drawing the curve, at 2.5 for every ten groups": drawing}
    return used


def _among(found: Experience, ages: tuple[float, float] | None) -> np.ndarray:
    low, high = ages or (-np.inf, np.inf)
    among = (found.age >= low) & (found.age <= high) & (found.exposure > 0)
    if not among.any():
        raise DataError(f"There is no exposure at ages {low:g} to {high:g}.")
    return among


def is_forced(fit: Fit, expected: Expected, among: np.ndarray) -> bool:
    """Whether fitting leaves next to nothing of the variance of the sum of the deviations at these ages."""
    slope = expected.deaths.slopes[among].sum(axis=0)
    return bool(slope @ np.nan_to_num(fit.free_covariance) @ slope > _FORCED * expected.variance[among].sum())


def run_tests(
    found: Experience,
    expected: Expected,
    used: Mapping[str, float],
    forced: bool,
    level: float = 0.05,
    lag: int = 1,
    cumulative_ages: tuple[float, float] | None = None,
) -> GraduationTests:
    seen, among = (found.exposure > 0) | (found.deaths > 0), _among(found, cumulative_ages)
    columns = {"deaths": found.deaths, "expected": expected.deaths.values, "variance": expected.variance}
    group = found.pools(columns["expected"], LEAST_EXPECTED, seen)
    first = np.flatnonzero(np.diff(group, prepend=-1))
    last = np.append(first[1:], len(group)) - 1
    sums = {name: np.bincount(group, values[seen]) for name, values in columns.items()}
    z = statistics.standardize(sums["deaths"] - sums["expected"], sums["variance"])
    middle = (found.start[seen][first] + found.end[seen][last]) / 2
    frame = pd.DataFrame(
        {"first": found.age[seen][first], "last": found.last[seen][last], "middle": middle, **sums, "z": z}
    )

    actual, due, variance = (float(values[among].sum()) for values in columns.values())
    extent = f"ages {found.age[among].min():g} to {found.last[among].max():g}"
    outcomes = {
        "chi_square": statistics.chi_square(z, used),
        "standardized_deviations": statistics.standardized_deviations(z),
        "signs": statistics.signs(z),
        "grouping_of_signs": statistics.grouping_of_signs(z),
        "serial_correlation": statistics.serial_correlation(z, lag),
        "cumulative_deviations": statistics.cumulative_deviations(actual, due, variance, forced, extent),
    }
    outcomes = {name: dataclasses.replace(outcome, level=level) for name, outcome in outcomes.items()}
    return GraduationTests(outcomes, frame, found.causes)


def with_smoothness(tests: GraduationTests, ages: np.ndarray, rates: np.ndarray) -> GraduationTests:
    """The tests of the deviations, and that of the table which is delivered."""
    outcome = dataclasses.replace(statistics.smoothness(ages, rates), level=tests["chi_square"].level)
    return dataclasses.replace(tests, outcomes={**tests.outcomes, "smoothness": outcome})
