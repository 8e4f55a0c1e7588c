"""Fits of multi-state models, with each option of a fit."""

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

import jaxgrad as jg
from tests.kinds.states.equations import MOVES, RATES, STATES, constant, generator, model, panel, visits, with_x
from tests.support import COUPLED_COLUMNS, assert_same_fit, coupled_model, coupled_table, run_python

FRAME = visits()


@pytest.fixture(scope="module")
def fit():
    return jg.fit(with_x(), panel(FRAME))


def life_scores(fit, frame):
    """By central differences of SciPy's matrix exponential."""
    later = frame.groupby("id").shift(-1).dropna()
    first, ends = frame.loc[later.index], [later.state.map(STATES.index).to_numpy()]

    def values(p):
        rates = np.array([p[0], *p[2:]]) * np.exp(np.outer(first.x, [p[1], 0, 0, 0]))
        found = linalg.expm(np.array([generator(r) * t for r, t in zip(rates, later.time - first.time, strict=True)]))
        return pd.Series(np.log(found[np.arange(len(first)), first.state.map(STATES.index), *ends]), first.id)

    point = np.array(list(fit.estimates.values()))
    steps = 1e-6 * np.eye(len(point))
    return np.column_stack([(values(point + h) - values(point - h)).groupby("id").sum() / 2e-6 for h in steps])


@pytest.mark.slow
def test_the_scores_vanish_and_the_sandwich_is_by_lives(fit):
    scores = life_scores(fit, FRAME)
    assert fit.status == "converged"
    assert fit.lives == 300
    assert_allclose(fit.covariance @ scores.sum(axis=0), 0, atol=1e-7)
    expected = fit.covariance @ scores.T @ scores @ fit.covariance
    for options in ({"robust": True}, {"cluster": "id"}):
        assert_allclose(jg.fit(with_x(), panel(FRAME), **options).covariance, expected, rtol=1e-5)


@pytest.mark.slow
def test_sets_of_states_with_a_law_that_has_rules_for_its_derivatives():
    # A set of all the states says nothing, so the fit is that without those visits.
    hidden = (FRAME.index % 3 == 1) & (FRAME.time > 0) & (FRAME.state != "dead")
    later = FRAME.assign(time=FRAME.time + 5)  # This law is slow to fit from time 0.
    frame, laws = later.assign(state=later.state.mask(hidden, "any")), model([jg.LogNormal(), *constant().terms[1:]])
    assert_same_fit(jg.fit(laws, panel(frame, state_sets={"any": STATES})), jg.fit(laws, panel(later[~hidden])), 1e-5)


@pytest.mark.slow
def test_counts_repeat_lives_and_weights_give_the_sandwich():
    frame = FRAME.assign(n=1 + FRAME.id % 2)
    repeated = pd.concat([frame, frame[frame.n == 2].assign(id=lambda f: f.id + 1000)])
    counted, weighted = (jg.fit(with_x(), panel(frame, **{role: "n"})) for role in ("count", "weight"))
    assert_same_fit(counted, jg.fit(with_x(), panel(repeated)))
    scores = life_scores(counted, frame) * (1 + np.arange(300) % 2)[:, None]
    assert_allclose(weighted.covariance, counted.covariance @ scores.T @ scores @ counted.covariance, rtol=1e-5)


@pytest.mark.slow
def test_one_live_state_is_the_fit_of_decrements():
    table, causes = pd.DataFrame(coupled_table(300)), coupled_model()
    ended = table[table.cause.notna()]
    looks = [table.assign(time=10.0, state="in"), table.assign(time=table.lower, state="in")]
    frame = pd.concat([*looks, ended.assign(time=ended.upper, state=ended.cause)]).rename_axis("id").reset_index()
    moves = jg.MultiState({("in", cause): law for cause, law in causes.by_cause().items()})
    assert_same_fit(jg.fit(moves, panel(frame)), jg.fit(causes, jg.intervals(table, **COUPLED_COLUMNS)))


@pytest.mark.parametrize("unit", [1e-4, 365.25])
def test_no_unit_or_origin_of_time_matters(fit, unit):
    other = jg.fit(with_x(), panel(FRAME.assign(time=(FRAME.time + 2000) * unit, x=FRAME.x + 30)))
    assert other.log_likelihood == pytest.approx(fit.log_likelihood, abs=1e-6)
    assert other.estimates["ill>dead.rate"] * unit == pytest.approx(fit.estimates["ill>dead.rate"], rel=1e-6)


@pytest.mark.slow
def test_a_table_of_counts_gives_the_logarithm_of_its_matrix():
    shares = linalg.expm(2 * generator(RATES))
    wide = pd.DataFrame(100 * shares, columns=STATES).assign(state=STATES, lives=[800, 300, 10])
    fit = jg.fit(
        constant([1] * 4), jg.transitions(wide, source="state", target=STATES, count="lives", percent=True, period=2)
    )
    assert_allclose(list(fit.estimates.values()), RATES, rtol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("law", [jg.Exponential(), jg.Regression(jg.Weibull(), ph="x")], ids=["constant", "regression"])
def test_a_move_that_is_never_made_is_a_named_boundary(law):
    data = panel(visits(100, rates=RATES * [1, 1, 0, 1]))
    with pytest.warns(jg.FitWarning, match="ill>well"):
        fit = jg.fit(model([jg.Exponential(), jg.Exponential(), law, jg.Exponential()]), data)
    without = jg.fit(jg.MultiState({move: jg.Exponential() for move in MOVES if move != ("ill", "well")}), data)
    assert fit.status == "boundary"
    assert {name.split(".")[0] for name in fit.boundary} == {"ill>well"}
    assert fit.log_likelihood == pytest.approx(without.log_likelihood, abs=1e-6)
    for name, error in without.standard_errors.items():
        assert fit.standard_errors[name] == pytest.approx(error, rel=1e-4)


@pytest.mark.slow
def test_moves_that_the_data_cannot_tell_apart_are_named():
    data = jg.transitions(source=["well"] * 3, target=STATES, count=[60, 25, 15])
    with pytest.raises(jg.FitError, match="ill>well"):
        jg.fit(constant(), data)


@pytest.mark.slow
def test_fixed_tied_profiles_tests_and_the_bootstrap(fit):
    name = "well>ill.ph.x"
    low = jg.profile(fit, name).lower
    held = jg.fit(with_x(), panel(FRAME), fixed={name: low})
    assert jg.likelihood_ratio_test(held, fit).statistic == pytest.approx(3.841459, abs=1e-3)
    tied = jg.fit(with_x(), panel(FRAME), tied=[("well>dead.rate", "ill>dead.rate")])
    deaths = jg.intervals(
        lower=FRAME[FRAME.state != "dead"].groupby("id").time.max(),
        upper=FRAME.time.where(FRAME.state == "dead").groupby(FRAME.id).max().fillna(np.inf),
    )
    # With one rate of death, the states say nothing of it.
    assert tied.estimates["ill>dead.rate"] == pytest.approx(jg.fit(jg.Exponential(), deaths).estimates["rate"])
    assert jg.bootstrap(fit, 60, seed=0).standard_errors[name] == pytest.approx(fit.standard_errors[name], rel=0.3)


@pytest.mark.slow
def test_each_group_apart():
    fits = jg.fit_each(with_x(), panel(FRAME), by="group")
    assert_same_fit(fits["b"], jg.fit(with_x(), panel(FRAME[FRAME.group == "b"])), 1e-5)


@pytest.mark.slow
def test_maximize_under_jit(fit):
    with jax.enable_x64(True):
        found = jax.jit(jg.maximize)(*jg.bind(with_x(), panel(FRAME)))
        assert found.status == "converged"
    assert_allclose(list(jg.parameters(found.model).values()), list(fit.estimates.values()), rtol=1e-6)
    assert_allclose(found.covariance, fit.covariance, rtol=1e-5)


def test_a_stream_whose_batches_split_lives(fit, tmp_path):
    FRAME.to_parquet(tmp_path / "visits.parquet")
    data = jg.stream(tmp_path / "visits.parquet", id="id", time="time", state="state", batch_rows=333)
    assert_same_fit(jg.fit(with_x(), data), fit)


@pytest.mark.slow
def test_several_devices(fit):
    code = """
import jax, jaxgrad as jg
from tests.kinds.states.equations import panel, visits, with_x
print(len(jax.devices()), jg.fit(with_x(), panel(visits()), devices=jax.devices()).log_likelihood)
"""
    devices, value = run_python(code, XLA_FLAGS="--xla_force_host_platform_device_count=3").split()
    assert (int(devices), float(value)) == (3, pytest.approx(fit.log_likelihood, abs=1e-8))


@pytest.mark.slow
def test_a_saved_fit_predicts_the_same(fit, tmp_path):
    jg.save(fit, tmp_path / "fit.json")
    loaded, options = jg.load(tmp_path / "fit.json"), {"source": "well", "target": "ill", "covariates": {"x": [1.0]}}
    assert loaded.estimates == fit.estimates
    first, second = (jg.predict(each, jg.time_in_state, 4, **options) for each in (fit, loaded))
    assert_allclose([second.lower, second.upper], [first.lower, first.upper])


@pytest.mark.slow
def test_a_large_fit_recovers_its_laws():
    truth = model([jg.Gompertz(70, 15), jg.Gompertz(90, 10), jg.Exponential(0.2), jg.Gompertz(80, 12)])
    entry = np.random.default_rng(0).uniform(50, 80, 20_000)
    data = jg.simulate(truth, seed=1, entry=entry, visits=[1, 2.5, 4, 7], exact=["dead"])
    fit = jg.fit(model([type(law)() for law in truth.terms]), data)
    for name, value in jg.parameters(truth).items():
        assert abs(fit.estimates[name] - value) < 3.5 * fit.standard_errors[name]


@pytest.mark.slow
@pytest.mark.parametrize(("exact", "clock"), [(["a", "b"], "forward"), (["either"], "forward"), (True, "reset")])
def test_an_exact_death_of_unknown_cause(exact, clock):
    ends = pd.DataFrame({"id": range(5), "time": [1.0, 2, 3, 4, 10], "state": ["a", "a", "b", "either", "either"]})
    data = panel(pd.concat([ends.assign(time=0.0, state="in"), ends]), exact=exact, state_sets={"either": ["a", "b"]})
    fit = jg.fit(jg.MultiState({("in", cause): jg.Exponential() for cause in "ab"}, clock), data)
    assert_allclose(list(fit.estimates.values()), np.array([2, 1]) / 3 * 5 / 20, rtol=1e-7)
    assert_allclose(jg.prevalence(fit, [5]).observed, [1 / 5, 8 / 15, 4 / 15])


def test_one_row_of_counts_cannot_give_four_rates():
    data = jg.transitions(source=["well"] * 3, target=STATES, count=[819, 72, 9])
    fit = jg.fit(model([jg.Exponential()] * 4), data, throw=False)
    assert fit.status == "not_identified"
    assert "ill>well" in fit.message
