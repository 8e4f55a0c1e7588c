"""Data that have no ordinary answer get the right status, and a message that says why."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from tests.support import CASES, observations, weibull_lives, weibull_table


def lives(**changes):
    return jg.lifetimes(weibull_table() | changes, exit="time", event="event")


def test_one_event_at_the_last_time_runs_the_shape_to_infinity():
    data = jg.lifetimes(exit=[90, 95, 97, 99, 100], event=[0, 0, 0, 0, 1])
    with pytest.raises(jg.FitError, match="the shape runs to infinity"):
        jg.fit(jg.Weibull(), data)
    failed = jg.fit(jg.Weibull(), data, throw=False)
    assert failed.status == "no_maximum"
    assert np.isnan(list(failed.standard_errors.values())).all()
    assert "runs to infinity" in str(failed)


def test_no_event_at_all():
    with pytest.raises(jg.FitError, match="no event in the data"):
        jg.fit(jg.Weibull(), jg.lifetimes(exit=[1, 2, 3], event=0))


def test_a_cause_without_an_event_is_named():
    data = jg.lifetimes(exit=[1, 2, 3], cause=["a", "a", None])
    with pytest.raises(jg.FitError, match="cause 'b' has no event"):
        jg.fit(jg.Decrements(a=jg.Exponential(), b=jg.Exponential()), data)


@pytest.mark.slow
@pytest.mark.parametrize(("target", "limit"), [("ph", -np.inf), ("aft", np.inf)])
def test_a_level_without_an_event_is_a_boundary_and_leaves_the_rest_alone(target, limit):
    table = weibull_table()
    quiet = ~table["event"] & (np.arange(400) % 4 == 0)
    data = lives(group=np.where(quiet, "c", table["group"]))
    model = jg.Regression(jg.Weibull(), **{target: "x + group"})
    with pytest.warns(jg.FitWarning, match=rf"{target}.group\[T.c\] = {limit}"):
        fit = jg.fit(model, data)
    rest = jg.fit(model, data[~quiet])
    assert (fit.status, fit.boundary) == ("boundary", (f"{target}.group[T.c]",))
    assert np.isnan(fit.standard_errors[fit.boundary[0]])
    assert fit.log_likelihood == pytest.approx(rest.log_likelihood, abs=1e-8)
    for name, error in rest.standard_errors.items():
        assert fit.estimates[name] == pytest.approx(rest.estimates[name], abs=1e-5 * error)
        assert fit.standard_errors[name] == pytest.approx(error, rel=1e-5)


def test_a_reference_level_without_an_event_has_no_maximum():
    table = weibull_table()
    data = lives(group=np.where(~table["event"] & (np.arange(400) % 4 == 0), "A0", table["group"]))
    with pytest.raises(jg.FitError, match="reference level without an event"):
        jg.fit(jg.Regression(jg.Weibull(), ph="x + group"), data)


def test_a_piece_without_an_event_is_a_boundary():
    data = jg.lifetimes(exit=[0.5, 1.0, 2.5, 3.0, 4.0], event=[1, 1, 1, 1, 0])
    with pytest.warns(jg.FitWarning, match=r"rates\[1\] = 0"):
        fit = jg.fit(jg.PiecewiseConstant([1, 2]), data)
    # Deaths over exposure, with the death at the knot in the piece that ends there.
    np.testing.assert_allclose(fit.model.rates, [2 / 4.5, 0, 2 / 3.5], rtol=1e-8)
    np.testing.assert_allclose(list(fit.standard_errors.values()), [2**0.5 / 4.5, np.nan, 2**0.5 / 3.5], rtol=1e-6)


def test_a_piece_without_exposure_is_not_identified():
    with pytest.raises(jg.FitError, match=r"do not determine rates\[2\]"):
        jg.fit(jg.PiecewiseConstant([1, 20]), jg.lifetimes(exit=[0.5, 1.0, 2.5, 3.0]))


@pytest.mark.parametrize("family", [jg.Gompertz, jg.Makeham])
def test_a_falling_hazard(family):
    with pytest.raises(jg.FitError, match=r"the hazard does not rise with age\. LogLinear"):
        jg.fit(family(), observations(CASES / "hard_falling_hazard.csv"))


def test_every_life_died_in_its_first_interval():
    with pytest.raises(jg.FitError, match="no finite maximum: every life died in its first interval"):
        jg.fit(jg.Weibull(), jg.intervals(entry=[0, 0, 5], upper=[1, 2, 9]))


def test_all_deaths_in_one_later_interval():
    with pytest.raises(jg.FitError, match="the shape runs to infinity"):
        jg.fit(jg.Weibull(), jg.grouped([0, 4, 5], [0, 30], entrants=30))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("x + one", "'one' is constant"),
        ("x + word", "'word' is constant"),
        ("x + group + twice", "'x', 'twice' are collinear"),
    ],
)
def test_constant_and_collinear_covariates_are_named(formula, message):
    data = lives(one=np.ones(400), word=["w"] * 400, twice=2 * weibull_table()["x"] + 3)
    with pytest.raises(jg.DataError, match=message):
        jg.fit(jg.Regression(jg.LogNormal(), ph=formula), data)


def test_two_constant_causes_that_are_never_known():
    with pytest.raises(jg.FitError, match="only their sum can be estimated"):
        jg.fit(jg.Decrements(a=jg.Exponential(), b=jg.Exponential()), weibull_lives())


def test_makeham_with_a_negative_best_constant_is_gompertz():
    ages = np.arange(40.5, 90)
    deaths = 1e5 * (np.exp((ages - 85) / 10) / 10 - 0.0005)
    data = jg.exposures(age=ages - 0.5, deaths=deaths, central=1e5)
    with pytest.warns(jg.FitWarning, match="constant = 0"):
        fit = jg.fit(jg.Makeham(), data)
    gompertz = jg.fit(jg.Gompertz(), data)
    assert (fit.status, fit.estimates["constant"], float(fit.model.constant)) == ("boundary", 0, 0)
    assert fit.log_likelihood == pytest.approx(gompertz.log_likelihood, abs=1e-7)
    np.testing.assert_allclose(fit.covariance[1:, 1:], gompertz.covariance, rtol=1e-6)
    assert np.isnan(fit.covariance[0]).all()
    assert jg.log_likelihood(fit.model, data) == pytest.approx(fit.log_likelihood)


def test_a_cause_that_the_model_lacks():
    with pytest.raises(jg.DataError, match=r"data's causes are \['a', 'c'\] and the model's are \['a', 'b'\]"):
        jg.fit(jg.Decrements(a=jg.Exponential(), b=jg.Exponential()), jg.lifetimes(exit=[1, 2], cause=["a", "c"]))


def test_a_label_that_looks_like_no_event_is_not_counted_as_one_in_silence():
    with pytest.warns(jg.DataWarning, match="cause '0' is counted as an event"):
        jg.fit(jg.Exponential(), jg.lifetimes(exit=[1, 2, 3], cause=[1, 0, 2]))


def test_a_missing_covariate_is_dropped_only_on_request():
    x = weibull_table()["x"].copy()
    x[[4, 9]] = np.nan
    model, data = jg.Regression(jg.Weibull(), ph="x + group"), lives(x=x)
    with pytest.raises(jg.DataError, match=r"'x' is missing or infinite in 2 rows \(row 5; row 10\)"):
        jg.fit(model, data)
    with pytest.warns(jg.DataWarning, match="Dropped 2 of 400 rows"):
        fit = jg.fit(model, data, invalid="drop")
    assert fit.log_likelihood == pytest.approx(jg.fit(model, data[np.isfinite(x)]).log_likelihood)
    assert "2 rows dropped" in str(fit)


class Line(jg.Hazard):
    level: jax.Array = jg.parameter(1.0)
    slope: jax.Array = jg.parameter(-0.1)

    def hazard(self, t):
        return jnp.where(self.level > 5, jnp.nan, self.level + self.slope * t)


@pytest.mark.parametrize(("level", "message"), [(1.0, r"negative \(-0.0\d+\) at time 10.\d+"), (9.0, "NaN at time")])
def test_a_bad_hazard_at_the_start_gives_the_time_and_the_parameters(level, message):
    with pytest.raises(jg.FitError, match=rf"{message}.*level = {level:g}, slope = -0.1"):
        jg.fit(Line(level), weibull_lives())


@pytest.mark.parametrize("target", ["ph", "aft", "scale"])
def test_a_covariate_too_far_from_zero_is_named(target):
    data = lives(x=1.7e9 + 3000 * weibull_table()["x"])
    with pytest.raises(jg.FitError, match=r"'x' lies so far from zero.*center\(x\)"):
        jg.fit(jg.Regression(jg.Weibull(), **{target: "x + group"}), data)
    assert jg.fit(jg.Regression(jg.Weibull(), **{target: "center(x) + group"}), data).status == "converged"


@pytest.mark.parametrize("target", ["ph", "aft"])
@pytest.mark.parametrize("shift", [30, 400])
def test_a_distant_covariate_that_fits_a_float_gives_the_same_effect(target, shift):
    model = jg.Regression(jg.Weibull(), **{target: "x + group"})
    far, near = jg.fit(model, lives(x=weibull_table()["x"] + shift)), jg.fit(model, lives())
    assert far.log_likelihood == pytest.approx(near.log_likelihood, abs=1e-7)
    assert far.standard_errors[f"{target}.x"] == pytest.approx(near.standard_errors[f"{target}.x"], rel=1e-5)


def test_an_event_at_time_zero():
    with pytest.raises(jg.FitError, match="an event came at time 0"):
        jg.fit(jg.Weibull(), jg.lifetimes(exit=[0, 1, 2, 3.5]))


def test_mistaken_arguments():
    data = weibull_lives()
    with pytest.raises(ValueError, match=r"no parameter 'shpe' to fix\. Did you mean 'shape'"):
        jg.fit(jg.Weibull(), data, fixed={"shpe": 1})
    with pytest.raises(ValueError, match="shape must lie between 0 and inf"):
        jg.fit(jg.Weibull(), data, fixed={"shape": -1})
    with pytest.raises(TypeError, match=r"write Weibull\(\)"):
        jg.fit(jg.Weibull, data)
    with pytest.raises(TypeError, match="must be Observations"):
        jg.fit(jg.Weibull(), weibull_table())
    with pytest.raises(TypeError, match="Use maximize"):
        jax.jit(lambda: jg.fit(jg.Weibull(), data))()
