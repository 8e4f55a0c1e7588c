"""The fits of msm and flexsurv to their own data."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgrad as jg

FOUR, THREE = ["12", "14", "21", "23", "24", "32", "34"], ["12", "13", "21", "23"]


class Ageing(jg.Hazard):
    log_q: jax.Array = jg.parameter(-2.0)
    slope: jax.Array = jg.parameter(0.0)

    def hazard(self, t):
        return jnp.exp(self.log_q + self.slope * (t - 50))


@pytest.fixture(scope="module")
def cases(shared):
    found = json.loads((shared / "cases/models.json").read_text())
    return found.get("cases", found)


@pytest.fixture(scope="module")
def cav(shared):
    frame = pd.read_csv(shared / "data/cav.csv")
    return frame.assign(three=frame.state.map({1: 1, 2: 2, 3: 2, 4: 3}), older=frame.age - 50)


def each(moves, law, **options):
    return jg.MultiState({tuple(move): law for move in moves}, **options)


def assert_case(fit, case, function):
    """`function(parameters, move)` gives the case's parameters of a move, by their prefix."""
    moves = [label.replace(">", "") for label in fit.model.labels]

    def converted(values):
        named = dict(zip(fit.estimates, values, strict=True))
        own = [{k.split(".", 1)[1]: v for k, v in named.items() if k.startswith(f"{m[0]}>{m[1]}.")} for m in moves]
        return {name + move: v for move, p in zip(moves, own, strict=True) for name, v in function(p).items()}

    with jax.enable_x64(True):
        point = jnp.array(list(fit.estimates.values()))
        estimates, slopes = jax.tree.map(np.asarray, (converted(point), jax.jacfwd(converted)(point)))
    assert fit.status == "converged"
    assert fit.log_likelihood == pytest.approx(case["loglik"], abs=1e-6)
    assert set(estimates) == set(case["estimates"])
    for name, error in case["std_errors"].items():
        assert abs(estimates[name] - case["estimates"][name]) < 0.01 * error, name
        assert np.sqrt(slopes[name] @ fit.covariance @ slopes[name]) == pytest.approx(error, rel=0.01), name


def row_of(quantity, model, t, given=0.0, source=1, **options):
    return [quantity(model, t, given, source=source, target=k, **options) for k in sorted(model.states)]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "time", "state"), [("msm_cav", "years", "state"), ("msm_cav3", "age", "three")])
def test_constant_rates(cases, cav, name, time, state):
    moves, derived = FOUR if state == "state" else THREE, cases[name]["derived"]["all"]
    fit = jg.fit(each(moves, jg.Exponential()), jg.panel(cav, id="id", time=time, state=state, exact=[moves[-1][1]]))
    assert_case(fit, cases[name], lambda p: {"log_q": jnp.log(p["rate"])})
    assert_allclose(row_of(jg.transition_probability, fit.model, 5), derived["P_5"][0], rtol=1e-3)
    assert_allclose(row_of(jg.time_in_state, fit.model, 10), derived["time_in_state_to_10_from_1"], rtol=1e-3)
    assert_allclose(
        row_of(jg.time_in_state, fit.model, np.inf), [*derived["time_in_state_ever_from_1"], np.inf], rtol=1e-3
    )


@pytest.mark.slow
def test_rates_that_step(cases, cav):
    data, case = jg.panel(cav, id="id", time="years", state="state", exact=[4]), cases["msm_cav_pci"]
    fit = jg.fit(each(FOUR, jg.PiecewiseConstant([5])), data)
    assert_case(fit, case, lambda p: {"log_q": jnp.log(p["rates[0]"]), "late_": jnp.log(p["rates[1]"] / p["rates[0]"])})
    assert_allclose(row_of(jg.transition_probability, fit.model, 8, 3), case["derived"]["P_3_to_8"][0], rtol=1e-3)


@pytest.mark.slow
def test_age_held_from_one_visit_to_the_next(cases, cav):
    data, case = jg.panel(cav, id="id", time="age", state="three", exact=[3]), cases["msm_cav3_age_step"]
    fit = jg.fit(each(THREE, jg.Regression(jg.Exponential(), ph="older")), data)
    assert_case(fit, case, lambda p: {"log_q": jnp.log(p["rate"]), "slope_": p["ph.older"]})
    found = np.ravel(row_of(jg.transition_probability, fit.model, 5, covariates={"older": [10]}))
    assert_allclose(found, case["derived"]["age_60"]["P_5"][0], rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("law", [jg.LogLinear(), Ageing()], ids=["built in", "own"])
def test_rates_that_vary_with_age(cases, cav, law):
    data, case = jg.panel(cav, id="id", time="age", state="three", exact=[3]), cases["panel_gompertz_cav"]
    fit = jg.fit(each(THREE, law), data)
    assert_case(
        fit, case, lambda p: {"log_q": p.get("log_q", p.get("intercept", 0) + 50 * p["slope"]), "slope_": p["slope"]}
    )
    derived = case["derived"]
    assert_allclose(row_of(jg.transition_probability, fit.model, 60, 40), derived["P_40_to_60"][0], rtol=1e-4)
    assert_allclose(row_of(jg.time_in_state, fit.model, 70, 50), derived["time_in_state_50_to_70_from_1"], rtol=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_paths_that_are_fully_observed(cases, shared, clock):
    rows, case = pd.read_csv(shared / "data/bosms3.csv"), cases[f"weibull_bos_{clock}"]
    ends = rows.sort_values("status").groupby(["id", "from"]).last().reset_index()
    ends = pd.DataFrame({"id": ends.id, "time": ends.Tstop, "state": ends.to.where(ends.status == 1, ends["from"])})
    frame = pd.concat([pd.DataFrame({"id": rows.id.unique(), "time": 0.0, "state": 1}), ends])
    data = jg.panel(frame, id="id", time="time", state="state", exact=True)
    fit = jg.fit(each(["12", "13", "23"], jg.Weibull(), clock=clock), data)
    assert_case(fit, case, lambda p: {"log_shape_": jnp.log(p["shape"]), "log_scale_": jnp.log(p["scale"])})
    derived = case["derived"]["by_quadrature"]
    assert_allclose(row_of(jg.transition_probability, fit.model, 10), derived["P_10_from_1"], rtol=1e-5)
    assert_allclose(row_of(jg.time_in_state, fit.model, 10), derived["time_in_state_to_10_from_1"], rtol=1e-5)
