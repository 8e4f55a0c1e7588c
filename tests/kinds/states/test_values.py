"""Probabilities, present values, paths and prevalence of multi-state models."""

import json

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, linalg

import jaxgrad as jg
from jaxgrad.cli import main
from tests.kinds.states.equations import (
    RATES,
    STATES,
    as_vector,
    constant,
    generator,
    model,
    panel,
    probabilities,
    visits,
    with_x,
)

Q = generator(RATES)
SHAPES = np.array([0.6, 1.0, 1.7, 2.5])
WEIBULLS = [jg.Weibull(shape, 5.0) for shape in SHAPES]


def weibull(t):
    return SHAPES / 5 * (t / 5) ** (SHAPES - 1)


@pytest.mark.slow
@pytest.mark.parametrize("term", [7.0, np.inf])
def test_constant_rates_in_closed_form(term):
    shifted = Q - np.log(1.05) * np.eye(3)
    expected = np.linalg.solve(shifted, (linalg.expm(shifted * term) if term < np.inf else 0) - np.eye(3))[0]
    options = {"source": "well", "interest": 0.05}
    assert_allclose([jg.time_in_state(constant(), 2 + term, 2, target=k, **options) for k in STATES], expected, 1e-9)
    found = jg.expected_moves(constant(), 2 + term, 2, move=("ill", "well"), **options)
    assert found == pytest.approx(expected[1] * RATES[2], rel=1e-9)


@pytest.mark.parametrize("given", [0.0, 1.5])
def test_rates_that_vary(given):
    laws, times = model(WEIBULLS), np.array([given, 2.0, 9.0])
    expected = [1.0, *(probabilities(weibull, given, t)[0, 0] for t in times[1:])]
    assert_allclose(jg.transition_probability(laws, times, given, source="well", target="well"), expected, rtol=1e-7)
    paid = integrate.fixed_quad(
        np.vectorize(
            lambda u: 4 * u**3 * probabilities(weibull, given, u**4)[0, 1] * weibull(u**4)[3] * 1.04 ** (given - u**4)
        ),
        given**0.25,
        9**0.25,
        n=30,
    )[0]
    found = jg.expected_moves(laws, 9, given, source="well", move="ill>dead", interest=0.04)
    assert found == pytest.approx(paid, rel=1e-6)


class Winter(jg.Hazard):
    level: jax.Array = jg.parameter(0.2, jg.positive)

    def hazard(self, t):
        return self.level * jax.numpy.where(t % 1 < 1 / 12, 3.0, 0.1)


class Steep(jg.Hazard):
    level: jax.Array = jg.parameter(0.2, jg.positive)

    def hazard(self, t):
        return self.level * 0.2 * t**-0.8


@pytest.mark.parametrize(("law", "accrued"), [(Winter(), 0.2 * 20 * 4.1 / 12), (Steep(), 0.2 * 20**0.2)], ids=str)
def test_own_laws_with_jumps_or_a_pole_that_nothing_declares(law, accrued):
    found = jg.transition_probability(jg.MultiState({(1, 2): law}), 20, source=1, target=1)
    assert found == pytest.approx(np.exp(-accrued), rel=1e-6)


@pytest.mark.slow
def test_a_clock_that_is_reset_against_paths_drawn_by_numpy():
    random, size = np.random.default_rng(0), 400_000
    state, time, ill = np.zeros(size, int), np.zeros(size), np.zeros(size)
    while (going := (time < 8) & (state < 2)).any():
        stays = 5 * random.weibull(SHAPES.reshape(2, 2)[state[going]])
        ill[going] += (state[going] == 1) * np.minimum(stays.min(axis=1), 8 - time[going])
        time[going] += stays.min(axis=1)
        state[going] = np.where(stays.argmin(axis=1), 2, 1 - state[going])
    laws = model(WEIBULLS, clock="reset")
    assert jg.time_in_state(laws, 8, source="well", target="ill") == pytest.approx(ill.mean(), abs=0.012)
    dead = np.mean((state == 2) & (time < 8))
    assert jg.transition_probability(laws, 8, source="well", target="dead") == pytest.approx(dead, abs=0.003)
    paths = jg.simulate(laws, 20_000, seed=0, withdrawal=8).to_pandas()
    assert (paths.target == "dead").sum() / 20_000 == pytest.approx(dead, abs=0.012)


@pytest.mark.slow
def test_simulated_visits_follow_the_probabilities():
    pairs = jg.simulate(model(WEIBULLS), 20_000, seed=0, entry=1.0, source="ill", visits=[3]).to_pandas()
    assert_allclose(pairs.target.value_counts(normalize=True)[STATES], probabilities(weibull, 1, 4)[1], atol=0.012)


@pytest.mark.slow
def test_gradients_under_jit():
    with jax.enable_x64(True):
        free, build = as_vector(model(WEIBULLS))

        def value(z):
            return jg.time_in_state(build(z), 6.0, 1.0, source="well", target="ill", interest=0.03)

        step = 1e-4 * np.cos(np.arange(8))
        slope = np.asarray(jax.jit(jax.grad(value))(free))
        assert slope @ step == pytest.approx((value(free + step) - value(free - step)) / 2, rel=1e-5)


@pytest.fixture(scope="module")
def fit():
    return jg.fit(with_x(), panel(visits()))


def test_the_standard_error_of_a_probability(fit):
    def exact(p):
        return linalg.expm(3 * generator([p[0] * np.exp(p[1]), *p[2:]]))[0, 1]

    point = np.array(list(fit.estimates.values()))
    slope = np.array([exact(point + h) - exact(point - h) for h in 1e-6 * np.eye(5)]) / 2e-6
    found = jg.predict(fit, jg.transition_probability, 3, source="well", target="ill", covariates={"x": [1.0]})
    assert_allclose(found.value, exact(point), rtol=1e-9)
    assert_allclose(found.standard_error, np.sqrt(slope @ fit.covariance @ slope), rtol=1e-6)


def test_prevalence_when_all_are_seen_on_the_same_dates():
    data = jg.simulate(constant(), 500, seed=0, visits=[1, 2, 3])
    fit, pairs = jg.fit(constant(), data), data.to_pandas()
    frame = jg.prevalence(fit, [1, 2])
    assert frame.observed[2.0, "ill"] == pytest.approx(((pairs.end == 2) & (pairs.target == "ill")).sum() / 500)
    assert frame.observed[2.0, "dead"] == pytest.approx(((pairs.end <= 2) & (pairs.target == "dead")).sum() / 500)
    assert_allclose(frame.expected[2.0], linalg.expm(2 * generator(list(fit.estimates.values())))[0])
    plt.switch_backend("agg")
    assert_allclose(jg.plot.prevalence(fit, [1, 2]).lines[0].get_ydata(), frame.expected[:, "well"])
    plt.close("all")


@pytest.mark.slow
def test_from_a_file_on_the_command_line(fit, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("JAXGRAD_CACHE", "")
    visits().to_csv("visits.csv", index=False)
    models = " ".join(f"--model {label}=Exponential" for label in fit.model.labels)
    flags = "--id id --time time --state state --ph well>ill=x --save fit.json --plot fit.png --json"
    assert main(f"fit visits.csv {models} {flags}".split()) == 0
    assert json.loads(capsys.readouterr().out)["log_likelihood"] == pytest.approx(fit.log_likelihood)
    asked = "predict fit.json --quantity expected_moves --at 3 --source well --set x=0"
    assert main([*asked.split(), "--move", "well>ill"]) == 0
    expected = jg.expected_moves(fit.model, 3, source="well", move="well>ill", covariates={"x": [0]})
    assert f"{expected[0]:.6f}"[:-1] in capsys.readouterr().out
    assert main(asked.split()) == 1
    assert "needs --move" in capsys.readouterr().err
