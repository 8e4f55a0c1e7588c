"""Candidates that share compiled code give what each gives alone, and what its formula says."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.polynomial.chebyshev import chebval
from numpy.testing import assert_allclose
from scipy.integrate import quad
from scipy.interpolate import CubicSpline

import jaxgrad as jg
from jaxgrad.engine.flat import flatten
from jaxgrad.graduation.rates import model_rates
from jaxgrad.graduation.stand_ins import stand_in
from tests.graduation.experiences import central, initial, standard_table

TABLE = standard_table()
FORMS = ["linear", "age_linear", "additive", "proportional", "shift"]


@pytest.mark.slow
@pytest.mark.parametrize(("data", "fixed"), [(central(), {}), (initial(), {"a": 0.001})], ids=["central", "initial"])
def test_each_relation_is_fitted_and_tested_as_it_is_alone(data, fixed):
    result = jg.graduate(data, [jg.GM(1, 2), *FORMS], standard=TABLE, fixed=fixed)
    for form in FORMS:
        found, model = result.fits[f"{form} relation"], jg.Relation(TABLE, form)
        alone = jg.fit(model, data, fixed={name: value for name, value in fixed.items() if name in model.names})
        assert (found.model.form, found.fixed, found.degrees_of_freedom) == (
            form,
            alone.fixed,
            alone.degrees_of_freedom,
        )
        assert found.estimates == pytest.approx(alone.estimates, rel=1e-7)
        assert_allclose(found.covariance, alone.covariance, rtol=1e-6)
        p_value = jg.graduation_tests(alone)["chi_square"].p_value
        assert result.candidates.chi_square[f"{form} relation"] == pytest.approx(p_value, rel=1e-5, abs=0)


def test_a_relation_without_a_maximum_is_explained_in_its_own_terms():
    ages = np.arange(80, 109)
    data = central(0, np.exp(-4.2 + 0.095 * (ages + 8 - 70)), np.full(29, 5000.0), ages)
    found = jg.graduate(data, ["shift", "proportional"], standard=TABLE).candidates.message["shift relation"]
    assert found == jg.fit(jg.Relation(TABLE, "shift"), data, throw=False).message


def test_the_forms_and_the_usual_orders_each_have_one_layout():
    for laws in ([jg.Relation(TABLE, form) for form in FORMS], [jg.GM(0, 2), jg.GM(2, 5), jg.LGM(1, 3)]):
        assert len({flatten(stand_in(law).law).layout for law in laws}) == 1


def test_a_subclass_of_a_formula_keeps_its_own_hazard():
    class Flat(jg.GM):
        def hazard(self, t):
            return jnp.exp(self.b[0] + self.b[1] * (t > 75))

    data = central()
    rates = [data.count[side].sum() / data.exposure[side].sum() for side in (data.age < 75, data.age >= 75)]
    assert_allclose(jg.graduate(data, [Flat(0, 2)]).table.hazard.iloc[[0, -1]], rates, rtol=1e-7)


@pytest.mark.parametrize("width", [1.0, 60.0], ids=["years", "too wide for one polynomial"])
@pytest.mark.parametrize("logistic", [False, True])
def test_a_formula_integrates_with_its_slopes(width, logistic):
    a, b, start = [0.001], [-3.0, 9.0, 0.4], np.array([20.0, 55.5, 100.0])

    def integrand(t, slope):
        u = (t - 70) / 50
        growth = np.exp(chebval(u, b))
        value = a[0] + growth
        return growth * u / (1 + logistic * value) ** 2 if slope else value / (1 + logistic * value)

    found = model_rates((jg.LGM if logistic else jg.GM)(1, 3, a, b), start, start + width, cumulative=True)
    for slope, figures in enumerate([found.values, found.slopes[:, 2]]):
        assert_allclose(figures, [quad(integrand, x, x + width, (slope,), 0, 0, 1e-12)[0] for x in start], rtol=1e-9)


def test_a_formula_is_not_levelled_off_where_it_is_huge_nor_integrated_where_it_is_negative():
    ages = np.array([20.0, 70.0, 120.0])
    assert_allclose(jg.graduated_table(jg.GM(0, 2, b=[0, 400]), ages).hazard, np.exp(8 * (ages - 69.5)), rtol=1e-11)
    assert jg.graduated_table(jg.GM(1, 2, [-0.01], [-4, 5]), ages).q.isna().tolist() == [True, False, False]


@pytest.mark.parametrize("knots", [[30.0, 90.0], [20.0, 21.0, 45.5, 70.0, 100.0]])
def test_a_drawn_curve_is_the_natural_spline_and_straight_beyond_it(knots):
    logs = np.sin(knots) - 5
    spline, ages = CubicSpline(knots, logs, bc_type="natural"), np.append(np.linspace(0, 120, 97), knots)
    within = ages.clip(knots[0], knots[-1])
    expected = spline(within) + spline(within, 1) * (ages - within)
    assert_allclose(jg.DrawnCurve(knots, np.exp(logs)).log_hazard(ages), expected, rtol=1e-12, atol=1e-12)
