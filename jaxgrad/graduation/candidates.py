"""Fitting the candidates of a graduation, and testing each."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import numpy as np

from jaxgrad.covariates.effects import effects
from jaxgrad.errors import DataError, DataWarning, FitError, FitWarning
from jaxgrad.fitting.fit import fit
from jaxgrad.fitting.fitted import MAXIMA, Fit
from jaxgrad.graduation.experience import Experience, experience
from jaxgrad.graduation.rates import model_rates
from jaxgrad.graduation.smoothing import penalized_spline, whittaker_henderson
from jaxgrad.graduation.stand_ins import fit_through, is_formula, is_relation, stand_in
from jaxgrad.graduation.testing import GraduationTests, costs, is_forced, run_tests
from jaxgrad.hazards.base import Hazard, require_hazard
from jaxgrad.hazards.graduated.formulas import GM, LGM
from jaxgrad.hazards.graduated.relations import RELATIONS, Relation
from jaxgrad.hazards.graduated.selection import ULTIMATE
from jaxgrad.hazards.graduated.standard import StandardTable
from jaxgrad.kinds.lives.sketching import adapted
from jaxgrad.models.modules import describe, replace
from jaxgrad.models.parameters import parameters
from jaxgrad.observations import Observations

_MOST_DISPERSION = 5.0
# With more rows than this, a relation's own code runs so much faster than its stand-in's that it repays compiling.
_FEW_ROWS = 50_000
SMOOTHERS: dict[str, Callable[[Observations], Fit]] = {
    "spline": penalized_spline,
    "whittaker_henderson": whittaker_henderson,
}


class Candidate(NamedTuple):
    """A graduation that was tried: its fit and its tests, or why it has none."""

    name: str
    fit: Fit | None
    tests: GraduationTests | None
    status: str
    message: str


def default_models(standard: StandardTable | None) -> list[Any]:
    formulas = [GM(r, s) for r in range(3) for s in (2, 3, 4)] + [GM(0, 5)]
    logistic = [LGM(r, s) for r in range(2) for s in (2, 3)]
    # A shift interpolates logarithms, so it needs every rate to be positive.
    relations = [form for form in RELATIONS if standard and (form != "shift" or standard.q.all())]
    return [*formulas, *logistic, *relations]


def follows_shape(candidate: Candidate) -> bool:
    """Whether a candidate's deviations could be scatter, with the overdispersion of real data at worst."""
    tests = candidate.tests
    if tests is None or {"signs", "grouping_of_signs", "serial_correlation"} & set(tests.failed):
        return False
    return tests["chi_square"].statistic < _MOST_DISPERSION * len(tests.deviations)


def _named(model: Any, standard: StandardTable | None) -> tuple[str, Any]:
    if isinstance(model, str):
        if model in SMOOTHERS:
            return model, model
        if model not in RELATIONS:
            raise ValueError(
                f"There is no method {model!r}. Give a model, or one of {', '.join([*SMOOTHERS, *RELATIONS])}."
            )
        if standard is None:
            raise DataError(f"The relation {model!r} needs a standard table: give standard=.")
        model = Relation(standard, model)
    law = model.model if isinstance(model, Fit) else model
    require_hazard(law, "A candidate")
    if isinstance(law, Relation):
        return f"{law.form if isinstance(law.form, str) else law.formula()} relation", model
    if isinstance(law, GM | LGM):
        return f"{type(law).__name__}({law.r}, {law.s})", model
    text = describe(law)
    return text if len(text) <= 36 else type(law).__name__, model


def fit_candidates(
    models: Sequence[Any], data: Observations, standard: StandardTable | None, level: float, fixed: Mapping[str, float]
) -> list[Candidate]:
    """Each model fitted and tested, in the order given, with those of the `fixed` parameters that it has."""
    named: dict[str, Any] = {}
    for name, model in (_named(model, standard) for model in models):
        taken = sum(other == name or other.startswith(f"{name} #") for other in named)
        named[f"{name} #{taken + 1}" if taken else name] = model
    found, held = experience(data), _held(named, data, fixed)
    formulas = {name: model for name, model in named.items() if is_formula(model)}
    relations = {name: model for name, model in named.items() if is_relation(model) and len(data) <= _FEW_ROWS}

    def related() -> dict[str, Candidate]:
        return {
            name: _tested(name, fit_through(stand_in(law), data, held[name], progress=False), found, level)
            for name, law in relations.items()
        }

    with warnings.catch_warnings(), ThreadPoolExecutor(1) as pool:
        # A limit that a fit reaches is in its message, which the ranking shows.
        warnings.simplefilter("ignore", FitWarning)
        # The graduation says this once for all its candidates.
        warnings.filterwarnings("ignore", ULTIMATE, DataWarning)
        # The two stand-ins compile at the same time.
        later = pool.submit(related).result if formulas and relations else related
        done = _formulas(formulas, data, found, level, held) | later()
        return [done.get(name) or _other(name, model, data, found, level, held[name]) for name, model in named.items()]


def _held(named: dict[str, Any], data: Observations, fixed: Mapping[str, float]) -> dict[str, dict[str, float]]:
    """For each candidate, the fixed values that name its parameters. Smoothers and finished fits have none."""
    laws = {name: model for name, model in named.items() if fixed and isinstance(model, Hazard)}
    own = {name: list(parameters(adapted(law, data))) for name, law in laws.items()}
    known = list(dict.fromkeys(parameter for names in own.values() for parameter in names))
    if unknown := [parameter for parameter in fixed if parameter not in known]:
        choices = f"Those that can be held are {', '.join(known)}" if known else "A smoother or a finished fit has none"
        raise DataError(f"No candidate has a parameter {unknown[0]!r} to hold fixed. {choices}.")
    return {name: {key: value for key, value in fixed.items() if key in own.get(name, ())} for name in named}


def _tested(name: str, result: Fit, found: Experience, level: float) -> Candidate:
    if result.status not in MAXIMA:
        return Candidate(name, None, None, result.status, result.message)
    expected = found.expected(result.model)
    forced = is_forced(result, expected, found.exposure > 0)
    tests = run_tests(found, expected, costs(result.model, result, found), forced, level)
    return Candidate(name, result, tests, result.status, result.message)


def _other(
    name: str, model: Any, data: Observations, found: Experience, level: float, fixed: dict[str, float]
) -> Candidate:
    try:
        if isinstance(model, str):
            model = SMOOTHERS[model](data)
        result = (
            dataclasses.replace(model, data=data)
            if isinstance(model, Fit)
            else fit(model, data, fixed=fixed, throw=False)
        )
    except FitError as error:
        return Candidate(name, None, None, "no_maximum", str(error))
    if effects(result.model):
        raise ValueError(f"{name} has covariates, and graduate makes one table. Use fit and graduation_tests.")
    return _tested(name, result, found, level)


def _formulas(
    laws: dict[str, Any], data: Observations, found: Experience, level: float, held: dict[str, dict[str, float]]
) -> dict[str, Candidate]:
    done: dict[str, Candidate] = {}
    ages = np.linspace(*found.extent, 1024)
    for name, law in sorted(laws.items(), key=lambda pair: pair[1].r + pair[1].s):
        law = _from_nested(adapted(law, data), [each.fit for each in done.values() if each.fit])
        result = fit_through(stand_in(law)._replace(title=name), data, held[name])
        done[name] = _tested(name, result, found, level)
        if done[name].fit is None:
            continue
        if (negative := ~(model_rates(result.model, ages, ages, cumulative=False).values > 0)).any():
            message = f"Its best fit is negative at age {ages[negative][0]:.1f}, and a hazard must stay positive."
            done[name] = Candidate(name, None, None, "negative", message)
    return done


def _from_nested(law: Any, fits: list[Fit]) -> Any:
    """The law at the values of the best fit nested in it, so that it cannot end up worse."""

    def nested(other: Any) -> bool:
        alike = type(other) is type(law) and (other.center, other.scale) == (law.center, law.scale)
        return alike and other.r <= law.r and other.s <= law.s

    best: Any = max((each for each in fits if nested(each.model)), key=lambda each: each.log_likelihood, default=None)
    if best is None:
        return law
    return replace(
        law, a=np.pad(best.model.a, (0, law.r - best.model.r)), b=np.pad(best.model.b, (0, law.s - best.model.s))
    )
