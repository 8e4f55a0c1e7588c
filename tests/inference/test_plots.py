"""Each plot draws what it says on the axes that it is given."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxgrad as jg
from tests.support import CASES, observations, weibull_lives, weibull_table


@pytest.fixture
def ax():
    return Figure().subplots()


@pytest.fixture(scope="module")
def fit():
    return jg.fit(jg.Weibull(), weibull_lives())


def test_survival_is_the_fitted_curve_over_kaplan_meier(fit, ax):
    assert jg.plot.survival(fit, ax=ax) is ax
    (t, curve), (_, steps) = (line.get_data() for line in ax.lines)
    np.testing.assert_allclose(curve, np.exp(-((t / fit.estimates["scale"]) ** fit.estimates["shape"])))
    np.testing.assert_allclose(steps[1:], jg.crude.kaplan_meier(fit.data).survival)


def test_each_row_of_covariates_gets_a_hazard_and_its_label_stays_text(ax):
    table = weibull_table()
    data = jg.lifetimes(table | {"_g": np.where(table["group"] == "a", r"$\no$", "b")}, exit="time", event="event")
    jg.plot.hazard(jg.fit(jg.Regression(jg.Exponential(), ph="_g"), data), covariates={"_g": [r"$\no$", "b"]}, ax=ax)
    ax.figure.draw_without_rendering()
    assert len(ax.get_legend().texts) == len(ax.containers) == 2


@pytest.mark.slow
def test_incidence_of_each_cause_lies_near_its_crude_estimate(ax):
    data = observations(CASES / "type2_multiple.csv")
    jg.plot.cumulative_incidence(
        jg.fit(jg.Decrements(accident=jg.Exponential(), ageing=jg.Gompertz()), data), given=55, ax=ax
    )
    for curve, crude in (ax.lines[:2], ax.lines[2:]):
        np.testing.assert_allclose(np.interp(crude.get_xdata(), *curve.get_data()), crude.get_ydata(), atol=0.06)


def test_profile_and_contours(fit, ax):
    found = jg.profile(fit, "shape")
    assert np.interp(found.upper, *jg.plot.profile(found, ax=ax).lines[0].get_data()) == pytest.approx(3.8415, abs=1e-3)
    drawn = jg.plot.contours(jg.contours(fit, "shape", "scale", points=7), ax=Figure().subplots())
    assert (drawn.get_xlabel(), {text.get_text() for text in drawn.texts} >= {"95%"}) == ("shape", True)


def test_residuals_show_a_covariate_that_the_model_lacks(fit, ax):
    means = jg.plot.residuals(fit, "martingale", against="x", ax=ax).lines[1]
    assert np.corrcoef(*means.get_data())[0, 1] > 0.8
    residual, cumulative = jg.plot.residuals(fit, ax=Figure().subplots()).lines[0].get_data()
    np.testing.assert_allclose(cumulative[residual < 1], residual[residual < 1], atol=0.15)
