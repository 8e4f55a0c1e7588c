"""Closing a table: blending it into a law or a standard table at old ages, and ending it at a limiting age."""

import numbers
import warnings
from typing import Any, NamedTuple

import numpy as np

from jaxgrad.covariates.effects import effects
from jaxgrad.engine.flat import flatten
from jaxgrad.errors import DataError, DataWarning, FitError
from jaxgrad.fitting.fit import fit as fit_law
from jaxgrad.fitting.fitted import Fit
from jaxgrad.graduation.choice import Graduation
from jaxgrad.graduation.description import scale_of
from jaxgrad.graduation.ends import held_from, last_age
from jaxgrad.graduation.rates import model_rates
from jaxgrad.graduation.setting import as_fit, derived, one_law
from jaxgrad.graduation.tables import Curve
from jaxgrad.graduation.testing import standard_of
from jaxgrad.hazards.base import Hazard, has_default_values, nodes
from jaxgrad.hazards.decrements import Decrements, part_of, require_single
from jaxgrad.hazards.graduated.closed import Closed, closing_of
from jaxgrad.hazards.graduated.formulas import GM, LGM
from jaxgrad.hazards.graduated.relations import RELATIONS, Relation
from jaxgrad.hazards.graduated.standard import StandardTable, age_ranges
from jaxgrad.hazards.surfaces.lexis import Lexis
from jaxgrad.models.modules import describe
from jaxgrad.models.parameters import parameters
from jaxgrad.observations import exposures
from jaxgrad.observations.arguments import label

_LIMIT, _OLDEST, _SPAN = 120, 5000, 10
# The lives at each age to which a tail is fitted. Their number changes nothing but the solver's sense of scale.
_LIVES = 1e5
# The ratio of two hazards that do not join, and the share of lives at the limiting age that shows it to be too low.
_MISMATCH, _CUT_OFF = 1.5, 0.01


class _Tail(NamedTuple):
    """A tail with the covariance of its own free parameters, and their slopes in those of the graduation."""

    law: Hazard
    how: str
    covariance: np.ndarray | None = None
    slopes: np.ndarray | None = None


def _whole(value: Any) -> bool:
    return isinstance(value, numbers.Real) and 0 <= float(value) <= _OLDEST and not float(value) % 1


def _range(ages: Any, name: str) -> tuple[int, int]:
    pair = (ages, ages) if np.ndim(ages) == 0 else (ages[0], ages[-1]) if isinstance(ages, range) and ages else ages
    if len(pair) != 2 or not all(map(_whole, pair)) or pair[0] > pair[1]:
        raise DataError(f"Give {name}= a first and a last whole age, such as 90 and 100, and not {ages!r}.")
    return int(pair[0]), int(pair[1])


def _yearly(law: Hazard, ages: np.ndarray, role: str, remedy: str) -> np.ndarray:
    """A law's integral over each of these years, which must all have one."""
    values = model_rates(law, ages, ages + 1.0, cumulative=True).values
    end, closed = last_age(law)
    if (bad := ~np.isfinite(values) | (closed & (ages >= end))).any():
        reason = "its hazard is negative or undefined there"
        if table := standard_of(law):
            reason = f"its table runs from {table.ages[0]:g} to {end - 1:g}" + ", and then has a rate of 1" * closed
        elif closed and ages[bad][0] >= end:
            reason = f"it has a rate of 1 at {end:g}"
        elif surface := next((node for node in nodes(law) if isinstance(node, Lexis)), None):
            reason = f"its years run from {surface.years[0]:g} to {surface.years[-1]:g}"
            remedy = f"{remedy.removesuffix('.')}, or forecast further."
        raise DataError(f"{role} has no usable rate at age {age_ranges(ages[bad])}: {reason}. {remedy}")
    return values


def _has_no_values(law: Hazard) -> bool:
    if isinstance(law, GM | LGM):
        return law.center is None
    if isinstance(law, Relation) and isinstance(law.form, str):
        return list(law.values) == list(RELATIONS[law.form][1].values())
    return bool(parameters(law)) and has_default_values(law)


def _fitted(law: Hazard, fit: Fit, cause: str | None, first: int, last: int) -> _Tail:
    """The law that gives the graduation's q the highest binomial likelihood, with equal lives at each age."""
    ages, name = np.arange(first, last + 1.0), type(law).__name__
    if not 0 < len(parameters(law)) <= len(ages):
        raise DataError(f"The tail has {len(parameters(law))} parameters, so it cannot be fitted at {len(ages)} ages.")
    _yearly(part_of(fit.model, cause), ages, "The graduation", "Give other fit_ages=.")
    rates = model_rates(fit.model, ages, ages + 1, cumulative=True, cause=cause).as_probability()
    try:
        tail = fit_law(law, exposures(age=ages, deaths=_LIVES * rates.values, initial=np.full(len(ages), _LIVES)))
    except FitError as error:
        raise FitError(f"The tail cannot be fitted to the rates at ages {first} to {last}. {error}") from None
    own = model_rates(tail.model, ages, ages + 1, cumulative=True)
    # The score is zero at the maximum, and its slope in the deaths at an age is that of the hazard over q.
    slopes = tail.free_covariance @ (own.slopes / -np.expm1(-own.values)[:, None]).T @ (_LIVES * rates.slopes)
    values = ", ".join(f"{key} {value:.6g}" for key, value in tail.estimates.items())
    how = f"{name} ({values}), fitted to the rates at ages {first} to {last}"
    return _Tail(tail.model, how, np.zeros((len(slopes),) * 2), slopes)


def _given(tail: Fit | Hazard) -> _Tail:
    law = tail.model if isinstance(tail, Fit) else tail
    if isinstance(tail, Fit) and np.isfinite(tail.free_covariance).all() and len(tail.free):
        return _Tail(law, f"a separate fit of {describe(law)}", np.array(tail.free_covariance))
    return _Tail(law, f"the table {law.name!r}" if isinstance(law, StandardTable) and law.name else repr(law))


def _cause(model: Hazard, cause: Any) -> str | None:
    causes = list(model.by_cause())
    if cause is not None:
        part_of(model, cause)
        return label(cause)
    deaths = causes if len(causes) == 1 else [name for name in causes if name.casefold() in ("death", "deaths")]
    if causes and len(deaths) != 1:
        raise DataError(f"The model has the causes {', '.join(causes)}. Choose the one that ends life with cause=.")
    return deaths[0] if causes else None


def _limit(given: Any, last_law: Hazard, extent: tuple[float, float] | None) -> int:
    end, closed = last_age(last_law)
    if given is not None:
        if not _whole(given) or not given:
            raise DataError(f"The limiting age must be a whole age such as 120, and at most {_OLDEST}, not {given!r}.")
        return int(given)
    if closed and not end % 1:
        return int(end)
    if extent and extent[1] > _LIMIT:
        raise DataError(f"The data run to {extent[1]:g}, beyond the usual limit of {_LIMIT}. Give limiting_age=.")
    return _LIMIT


def _cautions(fit: Fit, closed: Closed, first: int) -> tuple[str, ...]:
    """What makes a closing unlikely to be the one that was meant."""
    limit, (low, high), notes = int(closed.limit), closed.ages[[0, -1]], []
    curve = Curve(fit)
    extent, held = curve.extent, held_from(closed.base, curve)
    if high > held + 1:
        notes.append(
            f"The graduation's last rate is held flat from {held:g} to {high:g}, which understates mortality. "
            + ("Give a tail=, such as Kannisto." if closed.tail is None else "Give a blend= within the data.")
        )
    if closed.tail is not None:
        # The graduation's last years against the tail's first, which are the same years unless there is no blend.
        years = np.arange(low + 1, high) if high > low + 1 else np.array([high])
        pairs = (closed.base, np.minimum(years, high - 1)), (closed.tail, years)
        own, tail = (model_rates(law, ages, ages + 1, cumulative=True).values.sum() for law, ages in pairs)
        if own > 0 and (tail > _MISMATCH * own or own > _MISMATCH * tail):
            notes.append(
                f"At age {age_ranges(years)} the tail's hazard is {tail / own:.3g} times the graduation's, so the two "
                "do not join well. Choose another tail, or other ages."
            )
    ages = np.arange(first, limit, dtype=float)
    yearly = model_rates(closed, ages, ages + 1, cumulative=True).values
    if (left := np.exp(-np.nansum(yearly))) > _CUT_OFF:
        notes.append(
            f"{left:.1%} of the lives at {first} reach the limiting age of {limit}, and all die there. Annuities and "
            "expectations of life leave out what they would live beyond it."
        )
    old = ages[1:] >= min(closed.changed_from, held, extent[1] if extent else np.inf)
    if (falling := old & (yearly[1:] < yearly[:-1] * (1 - 1e-9))).any():
        notes.append(f"The closed table's rates fall at age {age_ranges(ages[1:][falling])}. Check the tail and blend.")
    return tuple(notes)


def _covariance(fit: Fit, model: Hazard, tail: _Tail | None, prefix: str) -> np.ndarray:
    """That of the closed model's free parameters: the graduation's, with the tail's among them."""
    covariance = np.array(fit.free_covariance)
    if tail is None or tail.covariance is None:
        return covariance
    slopes = np.zeros((len(tail.covariance), len(covariance))) if tail.slopes is None else tail.slopes
    across = slopes @ covariance
    whole = np.block([[covariance, across.T], [across, across @ slopes.T + tail.covariance]])
    names = [*fit.estimates, *(f"{prefix}closing.{name}" for name in flatten(tail.law).names)]
    places = {name: place for place, name in enumerate(names)}
    order = [places[name] for name in flatten(model).names]
    return whole[np.ix_(order, order)]


def close_table(
    graduation: Any,
    tail: Any = None,
    *,
    blend: Any = None,
    limiting_age: int | None = None,
    fit_ages: Any = None,
    cause: Any = None,
    covariates: Any = None,
    year: int | None = None,
    born: int | None = None,
) -> Fit:
    """Close a table at old ages, so that every annuity and expectation of life has a value.

    Up to the blend the graduation is unchanged. In the year from age x within `blend=(a, b)` the hazard is
    `(1 - w) graduation + w tail`, with `w = (x - a) / (b - a)`. From b it is the tail's.
    At the limiting age q is 1.

    Args:
        graduation: The result of `graduate`, a fit, a forecast, a standard table or any law.
        tail: A standard table, a law with its values, or a fit. A law without values, such as `Kannisto()`, is fitted
            to the graduation's rates. With no tail, the graduation itself goes on to the limiting age.
        blend: The ages a and b, or one age at which to change abruptly. By default, the data's last ten years.
        limiting_age: The exact age that nobody outlives. By default 120, or where the last table has its rate of 1.
        fit_ages: The first and last age at which the tail is fitted, even if it has values; or `()` to fit nothing.
            By default, those of the blend and the ten before it.
        cause: Of several decrements, the one to close, unless it is called "death". The others go on as they are.
        covariates: The one row that the table is for, if the model has any.
        year: For a surface, a forecast or a `CalendarTrend`, the year of a period table.
        born: Or the year of birth of a cohort's table.

    Returns:
        A fit for `predict`, `life_table` and `save`, whose `model` serves any quantity and whose `message` states the
        closing. Its limits carry the graduation's errors into a fitted tail; they do not allow for the tail's being
        the wrong law. A select table stays one: see `model.selected_at(age)`.
    """
    fit = one_law(graduation, covariates, year=year, born=born)
    if closing_of(fit.model):
        raise DataError("This table is already closed. To close it otherwise, start from the graduation.")
    cause, curve = _cause(fit.model, cause), Curve(fit)
    base, extent = part_of(fit.model, cause), curve.extent
    if tail is None and (blend is not None or fit_ages is not None):
        raise DataError("There is nothing to blend into or to fit. Give a tail=, such as Kannisto or a standard table.")
    tail = tail.fit if isinstance(tail, Graduation) else tail
    law = as_fit(tail).model if isinstance(tail, Fit) else tail
    if tail is not None:
        require_single(law, "The tail")
        if len(scales := {scale_of(fit), scale_of(tail)} - {None}) > 1:
            raise DataError(f"The table and its tail are by {' and '.join(sorted(map(str, scales)))}. Keep to one.")
        if effects(law):
            raise DataError("The tail must be one law in age, without covariates.")
    limit, first = _limit(limiting_age, base if tail is None else law, extent), curve.first_age
    if limit <= first:
        raise DataError(f"The limiting age of {limit} must come after the table's first age, {first}.")

    found, low, high, note = None, limit, limit, f"Closed by a rate of 1 at {limit}."
    if tail is not None:
        if blend is None:
            if np.isinf(end := min(extent[1] if extent else np.inf, last_age(base)[0])):
                raise DataError("This law has no data to show where it ends. Give the ages of the blend=.")
            blend = max(min(int(end), limit) - _SPAN, first), min(int(end), limit)
        low, high = _range(blend, "blend")
        if low < first or high > limit:
            raise DataError(
                f"The blend, from {low} to {high}, must lie between the table's first age, {first}, and the limiting "
                f"age, {limit}."
            )
    remedy = "Give a tail=, or a lower limiting_age=." if tail is None else "Give an earlier blend=."
    _yearly(base, np.arange(first, high, dtype=float), "The graduation", remedy)
    if tail is not None:
        if fit_ages is None and not isinstance(tail, Fit) and _has_no_values(law):
            fit_ages = max(low - _SPAN, first), high - 1
        unfit = fit_ages is None or not np.size(fit_ages)
        found = _given(tail) if unfit else _fitted(law, fit, cause, *_range(fit_ages, "fit_ages"))
        ages = np.arange(min(low + 1, high), limit, dtype=float)
        _yearly(found.law, ages, "The tail", "Give another tail=, blend= or limiting_age=.")
        how = f"Blended from {low} to {high} into" if high > low else f"Continued from {low} by"
        note = f"{how} {found.how}. {note}"

    setting = getattr(fit, "setting", ())
    estimated = None if found is None or found.covariance is None else found.law
    given = found.law if found and estimated is None else None
    model: Hazard
    model = closed = Closed(base, estimated, given, np.arange(low, high + 1.0), np.array(float(limit)), True, setting)
    if cause is not None:
        causes = fit.model.by_cause()
        for name in causes.keys() - {cause}:
            _yearly(
                causes[name], np.arange(first, limit, dtype=float), f"The cause {name!r}", "Lower the limiting age."
            )
            causes[name] = Closed(causes[name], None, None, closed.limit[None], closed.limit, False, ())
        model, note = Decrements(causes | {cause: closed}), f"The cause {cause!r}: {note}"
    for caution in (cautions := _cautions(fit, closed, first)):
        warnings.warn(caution, DataWarning, stacklevel=2)
    covariance = _covariance(fit, model, found, "" if cause is None else f"{cause}.")
    return derived(fit, model, covariance, note, cautions=cautions)
