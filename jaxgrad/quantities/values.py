"""Expectations of life and present values. Interest is effective per unit of time."""

import warnings
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.errors import DataError, DataWarning
from jaxgrad.hazards.base import Hazard
from jaxgrad.integration.rules import quadrature
from jaxgrad.integration.rules.panels import SPENT, Span
from jaxgrad.integration.rules.traced_mesh import forever
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.quantities import payments
from jaxgrad.quantities.evaluation import quantity
from jaxgrad.quantities.lifetime import cumulative, span_alive
from jaxgrad.quantities.probabilities import WHILE_IN_FORCE, require_order, up_to_t
from jaxgrad.quantities.tabulating import Need, lifetime

Timing = Literal["advance", "arrears", "continuous"]

# Payments are summed one by one for this many units of time. A life that lasts longer changes so little from one
# payment to the next that the Euler-Maclaurin formula gives the rest.
_SUMMED = 160


class _Discounted:
    """Survival from an age times the discount factor, as a function of duration, up to `longest`."""

    def __init__(self, model: Hazard, age: Scalar, force: Scalar, longest: Scalar) -> None:
        self.model, self.age, self.force, self.longest = model, age, force, longest
        self.span = span_alive(model, age, longest, force)

    def __call__(self, duration: Scalar) -> Scalar:
        # The span stops just short of a sudden end, as in a table closed by q = 1, and a payment due then is made.
        alive = duration <= self.span + 16 * jnp.finfo(self.span.dtype).eps * (jnp.abs(self.age) + self.span)
        duration = jnp.where(duration <= self.span, duration, self.span)
        accrued = self.model.cumulative_hazard(self.age, self.age + duration)
        return jnp.where(alive, jnp.exp(-jnp.where(accrued < -1e-9, jnp.nan, accrued) - self.force * duration), 0.0)

    def decay(self, duration: Scalar) -> Scalar:
        """Minus its derivative."""
        alive = duration < self.span
        return jnp.where(
            alive,
            self(duration) * (self.model.hazard(self.age + jnp.where(alive, duration, self.span / 2)) + self.force),
            0.0,
        )

    def integral(self, start: Scalar, end: Scalar) -> Scalar:
        jumps = self.model.jump_times()
        jumps = jnp.asarray(jumps) - self.age if len(jumps) else ()
        low, high = (jnp.where(part < self.span, part, self.span) for part in (start, end))
        body = quadrature.integral(self, low, high, jumps)
        # What is left falls at least like a power of time. With an exponent of 1 or less, it has no finite sum.
        # Nothing is left if life ends suddenly, with some still in force the moment before.
        endless = jnp.isinf(end) & ((self.span >= forever(self.span)) | (self(self.span) < 1e-20))
        last = jnp.where(endless, self.span, self.span / 2 + (self.span == 0))
        exponent = last * (self.model.hazard(self.age + last) + self.force)
        diverges = endless & (exponent <= 1 + 1e-9) & (self(last) * last > 1e-20 * body)
        rest = jnp.where(endless & (exponent > 1), self(last) * last / jnp.where(exponent > 1, exponent - 1, 1.0), 0.0)
        return jnp.where(diverges, jnp.inf, body + rest)


def _annuity(
    model: Hazard, age: Scalar, force: Scalar, term: Scalar, deferred: Scalar, frequency: int, timing: str
) -> Scalar:
    if timing == "continuous":
        return _Discounted(model, age, force, deferred + term).integral(deferred, deferred + term)
    step, count = 1 / frequency, _SUMMED * frequency
    first = deferred + (step if timing == "arrears" else 0.0)
    due = jnp.round(jax.lax.stop_gradient(term) * frequency)
    end = first + (due - 1) * step
    index = jnp.arange(count, dtype=jnp.result_type(age))
    value = _Discounted(model, age, force, jnp.maximum(end, first) + jnp.where(due > count, step, 1e-9 * step))
    total = step * jnp.sum(jnp.where(index < due, jax.vmap(value)(first + index * step), 0.0))
    start = first + (count - 0.5) * step
    stop = jnp.where(due > count, end + step / 2, start)
    correction = step**2 / 24 * (value.decay(stop) - value.decay(start))
    return jnp.where(jnp.isnan(value.span), jnp.nan, total + value.integral(start, stop) + correction)


def _paid_span(age: Scalar, interest: Scalar, term: Scalar, deferred: Scalar, **_: Any) -> Span:
    """To a period past the last payment. Negative interest keeps the few who live longest in the sum."""
    span = lifetime(age, age + deferred + term + 1)
    return span._replace(depth=span.depth + jnp.where(interest < 0, 10 * SPENT, 0.0))


_WHILE_PAID = Need(_paid_span, meshed=True)


def _paid_ages(_: Array, age: Array, interest: Array, term: Array, deferred: Array) -> tuple[Array, Array, float]:
    return age, age + deferred + term, np.nan


def _paid_later(
    later: Array, age: Array, interest: Array, term: Array, deferred: Array
) -> tuple[dict[str, Array], Array]:
    waiting = np.maximum(age + deferred - later, 0.0)
    left = np.maximum(age + deferred + term - later - waiting, 0.0)
    return {"age": later, "term": left, "deferred": waiting}, (1 + interest) ** (age - later)


def _require_terms(
    interest: np.ndarray, term: np.ndarray, deferred: np.ndarray, frequency: int, timing: str = "advance", **_: Any
) -> None:
    if timing not in ("advance", "arrears", "continuous"):
        raise DataError(f'timing must be "advance", "arrears" or "continuous", not {timing!r}.')
    if not (isinstance(frequency, int | np.integer) and 1 <= frequency <= 365):
        raise DataError(f'frequency must be a whole number from 1 to 365, not {frequency!r}. See timing="continuous".')
    if (interest <= -1).any() or (term < 0).any() or (deferred < 0).any() or np.isinf(deferred).any():
        raise DataError("'interest' must be above -1, 'deferred' finite, and neither it nor 'term' negative.")
    if (interest >= 1).any():
        rate = interest.max()
        message = f"An interest rate of {rate:g} is {rate:.0%}. For {rate:g}%, write {rate / 100:g}."
        warnings.warn(message, DataWarning, stacklevel=5)
    periods = term[np.isfinite(term)] * frequency
    if timing != "continuous" and not np.allclose(periods, np.round(periods), rtol=0, atol=1e-6):
        raise DataError(f"'term' must hold a whole number of periods, at {frequency} a unit of time.")


@quantity(
    "age",
    need=Need(lambda age: lifetime(age), meshed=True, on_host=lambda laws, age: payments.restricted_mean(laws, age)),
    ages=lambda _, age: (age, np.inf, np.nan),
    remainder=lambda later, age: ({"age": later}, 1.0),
)
def life_expectancy(model: Hazard, age: Scalar = 0.0) -> Scalar:
    """The complete expectation of further life at `age`: infinite if some never leave, or the tail is too heavy."""
    zero = jnp.zeros_like(age)
    return _annuity(model, age, zero, zero + jnp.inf, zero, 1, "continuous")


@quantity(
    "t",
    "given",
    need=WHILE_IN_FORCE._replace(on_host=payments.restricted_mean),
    ages=up_to_t,
    remainder=lambda later, **_: ({"given": later}, 1.0),
    check=require_order,
    bounds=lambda t, given: (0.0, t - given),
)
def restricted_mean(model: Hazard, t: Scalar, given: Scalar = 0.0) -> Scalar:
    """The expected time lived between `given` and `t`, by a life in force at `given`."""
    zero = jnp.zeros_like(given)
    return jnp.where(t < given, jnp.nan, _annuity(model, given, zero, t - given, zero, 1, "continuous"))


def _annuity_bounds(
    interest: Array, term: Array, deferred: Array, frequency: int, timing: str, **_: Any
) -> tuple[Array, Array]:
    """From the payment that is certain, if one is, to the annuity certain."""
    force = np.log1p(interest)
    rate = {"advance": -frequency * np.expm1(-force / frequency), "arrears": frequency * np.expm1(force / frequency)}
    certain = np.where(force == 0, term, -np.expm1(-force * term) / rate.get(timing, force)) * np.exp(-force * deferred)
    return ((deferred == 0) & (term > 0) & (timing == "advance")) / frequency, certain


@quantity(
    "age",
    "interest",
    "term",
    "deferred",
    need=_WHILE_PAID._replace(on_host=payments.annuity),
    ages=_paid_ages,
    remainder=_paid_later,
    check=_require_terms,
    bounds=_annuity_bounds,
)
def annuity(
    model: Hazard,
    age: Scalar,
    *,
    interest: Scalar,
    term: Scalar = np.inf,
    deferred: Scalar = 0.0,
    frequency: int = 1,
    timing: Timing = "advance",
) -> Scalar:
    """The present value of 1 a year, paid while a life now at `age` is in force.

    Args:
        model: Any model.
        age: The age now.
        interest: The effective rate, such as 0.05.
        term: For how long at most it is paid, from the end of the deferment.
        deferred: How long until it begins.
        frequency: The number of instalments a year.
        timing: Whether each is paid in "advance" or in "arrears", or payment is "continuous".
    """
    return _annuity(model, age, jnp.log1p(interest), term, deferred, frequency, timing)


@quantity(
    "age",
    "interest",
    "term",
    "deferred",
    need=_WHILE_PAID._replace(on_host=payments.assurance),
    ages=_paid_ages,
    remainder=_paid_later,
    check=_require_terms,
    bounds=lambda interest, **_: (0.0, np.where(interest < 0, np.inf, 1.0)),
)
def assurance(
    model: Hazard,
    age: Scalar,
    *,
    interest: Scalar,
    term: Scalar = np.inf,
    deferred: Scalar = 0.0,
    frequency: int = 1,
    timing: Literal["arrears", "continuous"] = "arrears",
) -> Scalar:
    """The present value of 1, paid when a life now at `age` leaves.

    It is paid at the end of that year, or of that part of a year by `frequency`; or at once if `timing` is
    "continuous". The other arguments are those of `annuity`.
    """
    payments.require_assurance_timing(timing)
    force, at_once = jnp.log1p(interest), timing == "continuous"

    def endowment(duration: Scalar) -> Scalar:
        discount = jnp.where(
            jnp.isinf(duration),
            jnp.where(force > 0, 0.0, 1.0),
            jnp.exp(-force * jnp.where(jnp.isinf(duration), 0.0, duration)),
        )
        return discount * jnp.exp(-cumulative(model, age, age + duration))

    # The sum assured is worth its value at the start, less the interest forgone while the life is in force.
    rate = force if at_once else -frequency * jnp.expm1(-force / frequency)
    paid = _annuity(model, age, force, term, deferred, frequency, "continuous" if at_once else "advance")
    first, last = jax.vmap(endowment)(jnp.stack([deferred, deferred + term]))
    return jnp.maximum(first - last - rate * jnp.where(jnp.isinf(paid) & (force == 0), 0.0, paid), 0.0)
