"""A value depends neither on how many are asked for, nor on the unit or origin of time, nor on tracing.

The law has constant hazards between random knots, some of them late, so every value can be written out.
"""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg

pytestmark = pytest.mark.slow
SEEDS = range(4)


class Case(NamedTuple):
    knots: np.ndarray
    rates: np.ndarray
    age: float
    interest: float
    term: float
    deferred: float

    @property
    def model(self):
        return jg.Decrements(
            a=jg.PiecewiseConstant(self.knots, self.rates[0]), b=jg.PiecewiseConstant(self.knots, self.rates[1])
        )

    def later(self, shift):
        return self._replace(knots=self.knots + shift, age=self.age + shift)

    def in_unit(self, unit):
        knots, age, term, deferred = (unit * value for value in (self.knots, self.age, self.term, self.deferred))
        return Case(knots, self.rates / unit, age, np.expm1(np.log1p(self.interest) / unit), term, deferred)

    def alive(self, durations):
        edges = np.concatenate([[-np.inf], self.knots - self.age, [np.inf]])
        lived = np.clip(np.asarray(durations)[..., None], edges[:-1], edges[1:]) - np.clip(0, edges[:-1], edges[1:])
        return np.exp(-lived @ self.rates.sum(axis=0))

    def integral(self, start, end, factors, force=0.0):
        """Of discounted survival, times a factor in each piece."""
        edges = np.clip(np.concatenate([[-np.inf], self.knots - self.age, [np.inf]]), start, end)
        decay = self.rates.sum(axis=0) + force
        reached = self.alive(edges[:-1]) * np.exp(-force * edges[:-1])
        return np.sum(factors * reached * -np.expm1(-decay * np.diff(edges)) / decay)


def case_of(seed):
    """A slow law with a balloon: a short, high peak late in the term."""
    random = np.random.default_rng(seed)
    late = random.integers(170, 330) + random.choice([0.0, 0.37])
    rates = random.uniform(2e-4, 4e-3, (2, 4))
    rates[seed % 2, 2] = random.uniform(1, 3)
    knots = np.array([random.uniform(20, 150), late, late + random.uniform(0.2, 1)])
    return Case(
        knots, rates, random.integers(0, 12) * 1.0, random.uniform(0, 0.004), 360.0, random.integers(0, 9) * 1.0
    )


def paid(case):
    return {"interest": case.interest, "term": case.term, "deferred": case.deferred}


def by_period(case, factors):
    dates = case.deferred + np.arange(361)
    chances = [case.integral(low, high, factors) for low, high in itertools.pairwise(dates)]
    return chances @ (1 + case.interest) ** -dates[1:]


def continuously(case, factors):
    return case.integral(case.deferred, case.deferred + case.term, factors, np.log1p(case.interest))


def in_arrears(case):
    dates = case.deferred + np.arange(1, 361)
    return case.alive(dates) @ (1 + case.interest) ** -dates


def median(case):
    durations = np.concatenate([[0], case.knots - case.age, [1e4]])
    return np.interp(np.log(2), -np.log(case.alive(durations)), durations)


# For each quantity: how to ask for it at some ages, its value written out, and the power of time in its unit.
QUANTITIES = {
    "survival": (lambda m, x, c: jg.survival(m, x + c.term, x), lambda c: c.alive(c.term), 0),
    "quantile": (lambda m, x, c: jg.quantile(m, 0.5, x) - x, median, 1),
    "life expectancy": (lambda m, x, c: jg.life_expectancy(m, x), lambda c: c.integral(0, np.inf, 1), 1),
    "restricted mean": (lambda m, x, c: jg.restricted_mean(m, x + c.term, x), lambda c: c.integral(0, c.term, 1), 1),
    "incidence": (
        lambda m, x, c: jg.cumulative_incidence(m, x + c.term, given=x, cause="a"),
        lambda c: c.integral(0, c.term, c.rates[0]),
        0,
    ),
    "continuous annuity": (
        lambda m, x, c: jg.annuity(m, x, timing="continuous", **paid(c)),
        lambda c: continuously(c, 1),
        1,
    ),
    "continuous assurance": (
        lambda m, x, c: jg.assurance(m, x, timing="continuous", cause="b", **paid(c)),
        lambda c: continuously(c, c.rates[1]),
        0,
    ),
    "annuity": (lambda m, x, c: jg.annuity(m, x, timing="arrears", **paid(c)), in_arrears, None),
    "assurance": (lambda m, x, c: jg.assurance(m, x, **paid(c)), lambda c: by_period(c, c.rates.sum(axis=0)), None),
    "by cause": (lambda m, x, c: jg.assurance(m, x, cause="a", **paid(c)), lambda c: by_period(c, c.rates[0]), None),
}


@pytest.mark.parametrize("name", QUANTITIES)
def test_one_value(name):
    ask, written_out, power = QUANTITIES[name]
    traced = jax.jit(lambda model, case: ask(model, case.age, case))
    for case in map(case_of, SEEDS):
        expected = written_out(case)
        assert ask(case.model, case.age, case) == pytest.approx(expected, rel=1e-9)
        np.testing.assert_allclose(ask(case.model, np.full(200, case.age), case), expected, rtol=1e-9)
        later = case.later(2000.0)
        np.testing.assert_allclose(ask(later.model, np.full(200, later.age), later), expected, rtol=1e-9)
        for unit in (1e-3, 1e6) if power is not None else ():
            other = case._replace(interest=case.interest / 10).in_unit(unit)
            in_unit = written_out(case._replace(interest=case.interest / 10)) * unit**power
            np.testing.assert_allclose(ask(other.model, np.full(200, other.age), other), in_unit, rtol=1e-9)
        assert traced(case.model, case) == pytest.approx(expected, rel=2e-4)


def test_instalments_by_the_year_are_payments_by_the_month():
    monthly = case_of(0)
    yearly = monthly.in_unit(1 / 12)
    found = jg.annuity(yearly.model, np.full(200, yearly.age), timing="arrears", frequency=12, **paid(yearly))
    np.testing.assert_allclose(12 * found, in_arrears(monthly), rtol=1e-9)


def test_traced_in_float64_it_has_the_same_digits_and_derivatives_of_any_order():
    case = case_of(1)
    dates = case.deferred + np.arange(1, 361)

    def value(interest):
        return jg.annuity(case.model, case.age, timing="arrears", **paid(case._replace(interest=interest)))

    with jax.enable_x64(True):
        convexity = jax.jit(jax.grad(jax.grad(value)))(jnp.float64(case.interest))
    expected = case.alive(dates) @ (dates * (dates + 1) * (1 + case.interest) ** (-dates - 2))
    assert convexity == pytest.approx(expected, rel=1e-10)


class Step(jg.Hazard):
    change: jax.Array = jg.parameter(3.0)

    def hazard(self, t):
        return jnp.where(t > self.change, 0.2, 0.01)


def test_the_gradient_follows_a_jump_that_lies_on_a_date_of_payment():
    def incidence(change):
        model = jg.Decrements(a=Step(change), b=jg.Exponential(0.05))
        return jg.assurance(model, 0.0, interest=0.0, term=8, cause="a")

    alive = np.exp(-0.06 * 3)
    after = 0.8 * -np.expm1(-0.25 * 5)
    expected = 0.01 * alive - 0.06 * alive * after - 0.2 * alive * np.exp(-0.25 * 5)
    with jax.enable_x64(True):
        assert jax.jit(jax.grad(incidence))(3.0) == pytest.approx(expected, rel=1e-8)
