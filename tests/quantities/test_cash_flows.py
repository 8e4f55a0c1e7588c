"""Amounts, causes, guarantees and yield curves, against sums and integrals written out."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate

import jaxgrad as jg

LAW = jg.Gompertz(mode=86.0, scale=9.0)
TERMS, RATES = np.array([1.0, 5.0, 20.0]), np.array([0.02, 0.035, 0.03])
CURVE = jg.YieldCurve(TERMS, RATES)


def alive(t, age=65.0):
    return np.exp(-np.exp((age - 86) / 9) * np.expm1(t / 9))


def discount(t, rates=RATES):
    t = np.asarray(t, float)
    inside = np.exp(-np.interp(t, TERMS, TERMS * np.log1p(rates)))
    return np.where(t < 1, (1 + rates[0]) ** -t, np.where(t > 20, (1 + rates[-1]) ** -t, inside))


def quad(function, end, points):
    return integrate.quad(function, 0, end, points=points, limit=500, epsabs=0, epsrel=1e-12)[0]


def test_a_deferred_pension_with_increases_a_guarantee_and_a_curve():
    dates = 3 + np.arange(1, 12 * 80) / 12
    in_force = np.where(dates <= 8 + 1e-9, alive(3), alive(dates))
    expected = in_force @ (1.02 ** np.floor(dates + 1e-9) * discount(dates)) / 12
    terms = {"deferred": 3, "guarantee": 5, "frequency": 12, "timing": "arrears"}
    found = jg.annuity(LAW, 65, interest=CURVE, amount=lambda t: 1.02 ** jnp.floor(t + 1e-9), **terms)
    assert found == pytest.approx(expected, rel=1e-12)


@pytest.mark.slow
def test_an_amount_with_steps_a_narrow_window_and_either_sign_paid_continuously():
    def amount(t, xp=jnp):
        return 1e6 * (xp.floor(t / 2) - 3 + 500 * ((t > 11.3) & (t < 11.301)))

    edges = [*range(1, 30), 11.3, 11.301]
    expected = quad(lambda t: amount(t, np) * alive(t) * discount(t), 30, edges)
    assert jg.annuity(LAW, 65, interest=CURVE, amount=amount, term=30, timing="continuous") == pytest.approx(
        expected, rel=1e-8
    )


@pytest.mark.slow
def test_an_amount_that_outgrows_the_deaths_and_the_interest_has_no_value():
    def value(growth, timing):
        return jg.annuity(jg.Exponential(0.02), 0, interest=0.03, amount=lambda t: jnp.exp(growth * t), timing=timing)

    assert value(0.04, "advance") == pytest.approx(1 / (1 - np.exp(0.02) / 1.03), rel=1e-10)
    assert value(0.06, "advance") == value(0.06, "continuous") == np.inf


@pytest.mark.slow
def test_each_loan_has_its_own_balance_and_pays_on_one_cause():
    model = jg.Decrements(prepay=jg.Exponential(0.01), default=jg.Weibull(0.7, 400.0))
    loans = {"months": np.array([12, 60]), "principal": np.array([1000.0, 500.0])}

    def balance(t, principal, months):
        return principal * (1 - (t - 1) / months)

    def density(t):
        return 0.7 / 400 * (t / 400) ** -0.3 * np.exp(-0.01 * t - (t / 400) ** 0.7)

    chances = np.array([integrate.quad(density, month, month + 1, epsabs=0, epsrel=1e-12)[0] for month in range(60)])
    dates = np.arange(1, 61)
    expected = [
        chances[:n] @ (balance(dates[:n], size, n) * 1.004 ** -dates[:n])
        for n, size in zip(*loans.values(), strict=True)
    ]
    found = jg.assurance(
        model, 0, interest=0.004, term=jg.Column("months"), cause="default", amount=balance, covariates=loans
    )
    assert_allclose(found, expected, rtol=1e-9)


@pytest.mark.slow
def test_a_standard_table_closes_by_its_own_cause():
    model = jg.Decrements(death=jg.StandardTable([60, 61], [0.5, 1.0]), lapse=jg.Exponential(0.1))
    force = np.log(2) + 0.1
    first_year = np.log(2) / force * -np.expm1(-force)
    found = jg.assurance(model, [60, 61], interest=0.25, cause="death", amount=lambda t: 10 * t)
    assert_allclose(found, [8 * first_year + 20 * 0.64 * np.exp(-force), 8.0], rtol=1e-10)


def test_the_gradient_in_a_curve_is_by_key_rate():
    dates = np.arange(70.0)
    gradient = jax.jit(jax.grad(lambda curve: jg.annuity(LAW, 65.0, interest=curve, term=70)))(CURVE)
    bumps = 1e-6 * np.eye(3)
    expected = [alive(dates) @ (discount(dates, RATES + bump) - discount(dates, RATES - bump)) / 2e-6 for bump in bumps]
    assert_allclose(gradient.rates, expected, rtol=1e-4)


@pytest.mark.slow
def test_a_couple_with_a_guarantee_on_a_curve():
    model = jg.JointLives(LAW, LAW, "independent")
    dates = np.arange(80.0)
    either = np.where(dates < 10, 1.0, 1 - (1 - alive(dates)) * (1 - alive(dates, 62)))
    found = jg.annuity(model.last_survivor(65, 62), 0, interest=CURVE, guarantee=10)
    assert found == pytest.approx(either @ discount(dates), rel=1e-10)


@pytest.mark.slow
def test_a_free_baseline_pays_at_its_steps():
    exits = np.array([0.5, 1.0, 1.7, 2.5, 3.2, 4.0])
    causes = np.array(["a", "b", "a", "a", "b", "censored"])
    model = jg.fit(jg.Decrements(a=jg.Cox(), b=jg.Cox()), jg.lifetimes(exit=exits, cause=causes)).model
    times = exits[:5]
    after = np.exp(-np.cumsum(1 / np.arange(6, 1, -1)))
    leaving = -np.diff(after, prepend=1.0) * (causes[:5] == "a")
    terms = {"interest": CURVE, "term": 4, "amount": lambda t: 1 + t}
    expected = leaving @ ((1 + np.ceil(times)) * discount(np.ceil(times)))
    assert jg.assurance(model, 0, cause="a", **terms) == pytest.approx(expected, rel=1e-10)
    lived = quad(lambda t: (1 + t) * discount(t) * np.append(1, after)[np.searchsorted(times, t)], 4, times)
    assert jg.annuity(model, 0, timing="continuous", **terms) == pytest.approx(lived, rel=1e-9)


@pytest.mark.parametrize(
    ("compute", "message"),
    [
        (lambda: jg.YieldCurve([2, 1], [0.1, 0.1]), "increasing"),
        (lambda: jg.YieldCurve([1, 2], [0.1]), "a rate for each"),
        (lambda: jg.YieldCurve([1], [np.nan]), "rates must be finite"),
        (lambda: jg.annuity(LAW, 65, interest=0.04, term=5, guarantee=10), "no longer than 'term'"),
        (lambda: jg.annuity(LAW, 65, interest=0.04, guarantee=2.5), "'guarantee' must hold a whole number"),
        (lambda: jg.annuity(LAW, 65, interest=0.04, amount=1000), "must be a function of time"),
        (
            lambda: jg.annuity(LAW, 65, interest=0.04, amount=lambda t, size: size),
            "Column\\('size'\\): pass covariates=",
        ),
        (lambda: jg.annuity(LAW, 65, interest=0.04, amount=lambda t: t * np.ones(3)), "one number for one time"),
        (lambda: jg.annuity(LAW, "age", interest=0.04), "give Column\\('age'\\)"),
        (lambda: jg.assurance(LAW, 65, interest=0.04, cause="death"), "cause"),
    ],
)
def test_what_makes_no_sense(compute, message):
    with pytest.raises(jg.DataError, match=message):
        compute()


@pytest.mark.slow
@pytest.mark.parametrize("timing", ["advance", "continuous"])
def test_an_amount_may_overflow_once_it_no_longer_matters(timing):
    def value(growth, rate):
        return jg.annuity(jg.Exponential(rate), 0.0, interest=0.04, amount=lambda t: growth**t, timing=timing)

    def expected(growth, rate):
        force = rate - np.log(growth / 1.04)
        return 1 / force if timing == "continuous" else -1 / np.expm1(-force)

    assert value(1.058, 0.02) == pytest.approx(expected(1.058, 0.02), rel=1e-9)
    assert jax.jit(value)(1.04, 0.02) == pytest.approx(expected(1.04, 0.02), rel=1e-4)
    with pytest.warns(jg.FitWarning, match="amount"):
        assert np.isnan(value(1.0609, 0.02))


def test_a_table_that_begins_late_has_a_mean_curve_and_no_lives_past_its_end():
    table = jg.StandardTable([60, 61, 62], [0.5, 0.2, 1.0])
    found = jg.predict(table, jg.annuity, 61, interest=0.0, covariates={"x": [1, 2]}, average="survival")
    assert found.value == pytest.approx(1.8)
    with pytest.warns(jg.ExtrapolationWarning, match="closes at 62.*1958"):
        jg.annuity(table, [61, 1958], interest=0.0)


@pytest.mark.slow
def test_it_exports_for_any_number_of_ages():
    annuity = jax.jit(lambda ages: jg.annuity(jg.Weibull(2.0, 1.0), ages, interest=0.0, term=2))
    exported = jax.export.export(annuity)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("n"), np.float32))
    ages = np.array([0.0, 0.5, 1.0], np.float32)
    np.testing.assert_allclose(exported.call(ages), 1 + np.exp(-2 * ages - 1), rtol=1e-5)
