"""Expectations of life and present values, each defined as a `Flow`. Interest is effective per unit of time."""

import warnings
from collections.abc import Callable
from typing import Any, Literal

import jax.numpy as jnp
import numpy as np

from jaxgrad.errors import DataError, DataWarning
from jaxgrad.hazards.base import Hazard
from jaxgrad.integration.rules.panels import SPENT, Span
from jaxgrad.numerics.precision import Array, Scalar, is_traced, namespace
from jaxgrad.quantities.cash_flows import Flow
from jaxgrad.quantities.evaluation import Bounds, quantity
from jaxgrad.quantities.probabilities import WHILE_IN_FORCE, require_order, up_to_t
from jaxgrad.quantities.tabulating import Need, lifetime
from jaxgrad.quantities.valuing import life_of
from jaxgrad.quantities.worth import Worth, YieldCurve, rates_of

Timing = Literal["advance", "arrears", "continuous"]
Amount = Callable[..., Scalar] | None


def _paid_span(age: Scalar, interest: Any, term: Scalar, deferred: Scalar, amount: Amount, **_: Any) -> Span:
    """To a period past the last payment. Payments whose worth may grow keep the few who live longest in the sum."""
    span = lifetime(age, age + deferred + term + 1)
    may_grow = jnp.any(rates_of(interest) < 0) | (amount is not None)
    return span._replace(depth=span.depth + jnp.where(may_grow, 10 * SPENT, 0.0))


_WHILE_PAID = Need(_paid_span, meshed=True, on_host=True)


def _paid_ages(_: Array, age: Array, term: Array, deferred: Array, **__: Any) -> tuple[Array, Array, float]:
    return age, age + deferred + term, np.nan


def _paid_later(
    later: Array, _: Array, age: Array, term: Array, deferred: Array, **numbers: Any
) -> tuple[dict[str, Array], float]:
    waiting = np.maximum(later - age, deferred + numbers.get("guarantee", 0.0))
    changes = {"term": np.maximum(deferred + term - waiting, 0.0), "deferred": waiting}
    return changes | ({"guarantee": 0 * waiting} if "guarantee" in numbers else {}), 1.0


def require_interest(interest: Any) -> None:
    rates = rates_of(interest)
    if is_traced(rates):
        return
    if np.any((rates <= -1) | np.isinf(rates)):
        raise DataError("'interest' must be a finite rate above -1, such as 0.05.")
    if np.any(rates >= 1):
        rate = np.max(rates)
        message = f"An interest rate of {rate:g} is {rate:.0%}. For {rate:g}%, write {rate / 100:g}."
        warnings.warn(message, DataWarning, stacklevel=6)


def _require_terms(
    interest: Any, term: Array, deferred: Array, frequency: int, timing: str, guarantee: Array | None = None, **_: Any
) -> None:
    require_interest(interest)
    if (term < 0).any() or (deferred < 0).any() or np.isinf(deferred).any():
        raise DataError("'deferred' must be finite, and neither it nor 'term' negative.")
    if guarantee is not None and ((guarantee < 0) | (guarantee > term) | np.isinf(guarantee)).any():
        raise DataError("'guarantee' must be finite, not negative, and no longer than 'term'.")
    for name, length in {"term": term, "guarantee": guarantee}.items():
        if length is not None and timing != "continuous":
            periods = length[np.isfinite(length)] * (_periods(frequency, timing) or 1)
            if not np.allclose(periods, np.round(periods), rtol=0, atol=1e-6):
                raise DataError(f"'{name}' must hold a whole number of periods, at {frequency} a unit of time.")
    _periods(frequency, timing)


def _periods(frequency: int, timing: str) -> int | None:
    if timing not in ("advance", "arrears", "continuous"):
        raise DataError(f'timing must be "advance", "arrears" or "continuous", not {timing!r}.')
    if not (isinstance(frequency, int | np.integer) and 1 <= frequency <= 365):
        raise DataError(f'frequency must be a whole number from 1 to 365, not {frequency!r}. See timing="continuous".')
    return None if timing == "continuous" else int(frequency)


def _lived(model: Hazard, age: Scalar, term: Scalar) -> Scalar:
    zero = namespace(age).zeros_like(age)
    return life_of(model).while_in_force(Flow(age, zero, zero + term))


@quantity(
    "age",
    need=Need(lambda age: lifetime(age), meshed=True, on_host=True),
    ages=lambda _, age: (age, np.inf, np.nan),
    remainder=lambda later, alive, age: ({"age": later}, alive),
)
def life_expectancy(model: Hazard, age: Scalar = 0.0) -> Scalar:
    """The complete expectation of further life at `age`: infinite if some never leave, or the tail is too heavy."""
    return _lived(model, age, np.inf)


@quantity(
    "t",
    "given",
    need=WHILE_IN_FORCE,
    ages=up_to_t,
    remainder=lambda later, alive, **_: ({"given": later}, alive),
    check=require_order,
    bounds=lambda t, given: (0.0, t - given),
)
def restricted_mean(model: Hazard, t: Scalar, given: Scalar = 0.0) -> Scalar:
    """The expected time lived between `given` and `t`, by a life in force at `given`."""
    return _lived(model, given, namespace(t, given).where(t < given, np.nan, t - given))


def _annuity_bounds(
    interest: Any, term: Array, deferred: Array, frequency: int, timing: str, amount: Amount, **_: Any
) -> Bounds:
    """From the payment that is certain, if one is, to the annuity certain. An amount may have either sign."""
    if amount is not None:
        return -np.inf, np.inf
    least = ((deferred == 0) & (term > 0) & (timing == "advance")) / frequency
    if isinstance(interest, YieldCurve):
        return least, np.inf
    force = np.log1p(interest)
    rate = {"advance": -frequency * np.expm1(-force / frequency), "arrears": frequency * np.expm1(force / frequency)}
    certain = np.where(force == 0, term, -np.expm1(-force * term) / rate.get(timing, force)) * np.exp(-force * deferred)
    return least, certain


@quantity(
    "age",
    "interest",
    "term",
    "deferred",
    "guarantee",
    need=_WHILE_PAID._replace(sums=True),
    ages=_paid_ages,
    remainder=_paid_later,
    check=_require_terms,
    bounds=_annuity_bounds,
)
def annuity(
    model: Hazard,
    age: Scalar,
    *,
    interest: Scalar | YieldCurve,
    term: Scalar = np.inf,
    deferred: Scalar = 0.0,
    frequency: int = 1,
    timing: Timing = "advance",
    amount: Amount = None,
    guarantee: Scalar | None = None,
) -> Scalar:
    """The present value of 1 a year, paid while a life now at `age` is in force.

    Args:
        model: Any model.
        age: The age now.
        interest: The effective rate, such as 0.05, or a `YieldCurve`.
        term: For how long at most it is paid, from the end of the deferment.
        deferred: How long until it begins.
        frequency: The number of instalments a year.
        timing: Whether each is paid in "advance" or in "arrears", or payment is "continuous".
        amount: In place of 1 a year, a function in `jax.numpy` of the time from now to the payment. Any further
            arguments without a default name columns of `covariates`, and get each row's own values.
        guarantee: For how long it is paid whether the life lasts or not, if the life reaches the end of the deferment.
    """
    flow = Flow(age, deferred, term, Worth(interest, amount), _periods(frequency, timing), timing == "arrears")
    return life_of(model).while_in_force(flow, guarantee)


def _assurance_bounds(interest: Any, amount: Amount, **_: Any) -> Bounds:
    if amount is not None:
        return -np.inf, np.inf
    may_grow = np.any(interest.rates < 0) if isinstance(interest, YieldCurve) else interest < 0
    return 0.0, np.where(may_grow, np.inf, 1.0)


@quantity(
    "age",
    "interest",
    "term",
    "deferred",
    need=_WHILE_PAID,
    ages=_paid_ages,
    remainder=_paid_later,
    check=_require_terms,
    bounds=_assurance_bounds,
)
def assurance(
    model: Hazard,
    age: Scalar,
    *,
    interest: Scalar | YieldCurve,
    term: Scalar = np.inf,
    deferred: Scalar = 0.0,
    frequency: int = 1,
    timing: Literal["arrears", "continuous"] = "arrears",
    amount: Amount = None,
    cause: Any = None,
) -> Scalar:
    """The present value of 1, or of `amount`, paid when a life now at `age` leaves: by `cause`, or by any.

    It is paid at the end of that year, or of that part of a year by `frequency`; or at once if `timing` is
    "continuous". `amount` is read at the time of payment. The other arguments are those of `annuity`.
    """
    if timing not in ("arrears", "continuous"):
        raise DataError(f'An assurance\'s timing must be "arrears" or "continuous", not {timing!r}.')
    flow = Flow(age, deferred, term, Worth(interest, amount), _periods(frequency, timing), True)
    return life_of(model).on_leaving(flow, cause)
