import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import optax
import pandas as pd
import pytest
from scipy.special import logsumexp

import jaxgrad as jg
from jaxgrad.cli import main
from tests.kinds.references import assert_maximum

HERE = Path(__file__).parent
R, TABLE = json.loads((HERE / "survival_figures.json").read_text()), pd.read_csv(HERE / "lives.csv")
SPELLS = {"entry": "start", "exit": "stop", "event": "event"}
NEW, TIMES = {"x": 0.7, "z": "b", "s": "q"}, np.array([3.0, 5.0, 9.0])
DATA, CAUSES = jg.lifetimes(TABLE, **SPELLS), jg.lifetimes(TABLE, exit="stop", cause="cause")


def cox(ph="x", *args, **options):
    return jg.Regression(jg.Cox(*args, **options), ph=ph)


def assert_like_r(fit, figures):
    assert fit.status == "converged"
    np.testing.assert_allclose(fit.free, np.ravel(figures["coef"]), rtol=1e-6)
    np.testing.assert_allclose(fit.covariance, np.atleast_2d(figures["var"]), rtol=1e-6, atol=1e-12)
    np.testing.assert_allclose(fit.log_likelihood, figures["loglik"], rtol=1e-10)


def breslow(predictors, table=TABLE):
    start, stop = table.start.to_numpy(), table.stop.to_numpy()
    at_risk = (start < stop[:, None]) & (stop >= stop[:, None])
    return table.event.to_numpy() @ (predictors - logsumexp(np.where(at_risk, predictors, -np.inf), axis=1))


@pytest.mark.slow
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_strata_late_entry_and_ties_as_in_r(ties):
    fit, figures = jg.fit(cox("x + z", ties, "s"), DATA), R[ties]
    assert_like_r(fit, figures)
    curve = jg.predict(fit, jg.survival, TIMES, covariates=NEW)
    np.testing.assert_allclose([curve.value[0], curve.standard_error[0]], [figures["survival"], figures["error"]], 1e-6)
    for transform, statistics in figures["zph"].items():
        test = jg.proportionality_test(fit, transform)
        np.testing.assert_allclose(test.statistic, statistics, rtol=1e-5)
    assert list(test.degrees_of_freedom.items()) == [("x", 1), ("z", 2), ("all", 3)]
    for kind in ("martingale", "score", "schoenfeld", "scaled_schoenfeld"):
        np.testing.assert_allclose(jg.residuals(fit, kind), figures[kind.split("_")[0]], atol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("ties", ["efron", "breslow"])
def test_weights_clusters_and_counts_as_in_r_and_under_jit(ties):
    weighted = jg.fit(cox("x + z", ties, "s"), jg.lifetimes(TABLE, **SPELLS, weight="w"), cluster="g")
    counted = jg.fit(cox("x + z", ties), jg.lifetimes(TABLE, **SPELLS, count="k"), robust=True)
    for fit, figures in ((weighted, R[ties]["weighted"]), (counted, R[ties]["counted"])):
        assert_like_r(fit, figures)
        free, rebuild = jg.unconstrain(fit.model)
        with jax.enable_x64(True):
            function = jax.value_and_grad(lambda free, data, rebuild=rebuild: jg.log_likelihood(rebuild(free), data))
            value, gradient = jax.jit(function)(free, fit.data)
        np.testing.assert_allclose(value, figures["loglik"], rtol=1e-10)
        np.testing.assert_allclose(jax.tree.leaves(gradient)[0], 0, atol=1e-6)


def test_times_that_tie_but_for_round_off_and_other_units():
    noise = 1 + np.random.default_rng(0).normal(0, 1e-13, (2, len(TABLE)))
    data = jg.lifetimes(TABLE, entry=TABLE.start / 7e5 * noise[0], exit=TABLE.stop / 7e5 * noise[1], event="event")
    assert_like_r(jg.fit(cox("I(x + 50) + z", strata="s"), data), R["efron"])


@pytest.mark.slow
def test_sums_over_the_steps():
    fit, figures = jg.fit(cox(), jg.lifetimes(TABLE, exit="stop", event="event")), R["plain"]
    days = np.exp(-np.append(0.0, figures["cumhaz"])[np.searchsorted(figures["time"], np.arange(10), "right")])
    discount, options = 1.05 ** -np.arange(10.0), {"covariates": NEW, "interest": 0.05, "term": 7}
    np.testing.assert_allclose(
        jg.restricted_mean(fit.model, 8.5, 2, covariates=NEW), (days[2:8].sum() + days[8] / 2) / days[2]
    )
    np.testing.assert_allclose(jg.annuity(fit.model, 2, **options), days[2:9] @ discount[:7] / days[2])
    np.testing.assert_allclose(jg.assurance(fit.model, 2, **options), -np.diff(days[2:]) @ discount[1:8] / days[2])
    median = jg.predict(fit, jg.quantile, 0.5, covariates=NEW)
    assert median.value == figures["median"] and np.isnan(median.standard_error)
    own = jg.predict(fit, lambda law: jg.cumulative_hazard(law, figures["time"][4]), covariates=NEW)
    np.testing.assert_allclose(own.standard_error, figures["error"][4], rtol=1e-6)


@pytest.mark.slow
def test_a_mean_and_a_contrast_allow_for_the_baseline_that_they_share():
    fit = jg.fit(cox("x + z", strata="s"), DATA)
    mean = jg.predict(fit, jg.survival, TIMES, covariates=NEW | {"x": [0.7, 0.7]}, average=True)
    np.testing.assert_allclose(mean.standard_error, R["efron"]["error"], rtol=1e-6)
    ratio = jg.contrast(fit, jg.cumulative_hazard, 5, covariates=NEW | {"x": 1.7}, versus=NEW, kind="ratio")
    np.testing.assert_allclose(ratio.standard_error, ratio.value * fit.standard_errors["ph.x"], rtol=1e-6)
    with pytest.warns(jg.ExtrapolationWarning, match="held flat"):
        jg.predict(fit, jg.survival, 1e3, covariates=NEW)


def test_without_covariates_it_is_nelson_and_aalens_estimate_with_events_at_0():
    fit = jg.fit(jg.Cox("breslow"), jg.lifetimes(exit=[0, 1, 1, 2, 3], event=[1, 1, 0, 1, 0]))
    found = jg.predict(fit, jg.cumulative_hazard, [0, 1.5, 2])
    np.testing.assert_allclose(found.value, np.cumsum([1 / 5, 1 / 4, 1 / 2]))
    np.testing.assert_allclose(found.standard_error**2, np.cumsum([1 / 25, 1 / 16, 1 / 4]))


@pytest.mark.slow
def test_causes_as_in_r():
    fit = jg.fit(jg.Decrements(death=cox("x", "breslow"), lapse=cox("x", "breslow")), CAUSES)
    assert_like_r(fit, R["causes"])
    found = [jg.cumulative_incidence(fit.model, TIMES, cause=cause, covariates=NEW)[0] for cause in fit.causes]
    np.testing.assert_allclose(np.transpose(found), R["causes"]["incidence"], rtol=1e-6)


@pytest.mark.slow
def test_a_free_baseline_beside_a_law():
    fit = jg.fit(jg.Decrements(death=cox("x", "breslow"), lapse=jg.Exponential()), CAUSES)
    lapses, deaths = (TABLE.cause == "lapse").sum(), TABLE.assign(start=0, event=TABLE.cause == "death")
    assert_maximum(
        fit, lambda f: breslow(f[0] * TABLE.x.to_numpy(), deaths) + lapses * f[1] - np.exp(f[1]) * TABLE.stop.sum()
    )
    free = np.exp(-jg.cumulative_hazard(fit.model["death"], np.arange(6.0), covariates=NEW)[0])
    lasting = np.exp(-fit.estimates["lapse.rate"] * np.arange(6))
    for cause, expected in (("lapse", free[:-1] @ -np.diff(lasting)), ("death", lasting[1:] @ -np.diff(free))):
        np.testing.assert_allclose(jg.cumulative_incidence(fit.model, 5, cause=cause, covariates=NEW), expected)


def test_fine_and_gray_as_in_r():
    fit = jg.fit(jg.Regression(jg.FineGray("death", strata="s"), ph="x"), CAUSES)
    assert_like_r(fit, R["finegray"])
    assert (fit.covariance_type, fit.events) == ("sandwich", (TABLE.cause == "death").sum())
    assert fit.causes == ("death",) and "lapse" not in repr(fit)
    np.testing.assert_allclose(jg.actual_expected(fit).expected, fit.events)
    found = jg.predict(fit, jg.cumulative_incidence, TIMES, cause="death", covariates=NEW)
    np.testing.assert_allclose(found.value[0], R["finegray"]["incidence"], rtol=1e-6)
    with pytest.raises(jg.DataError, match="only the cumulative_incidence"):
        jg.survival(fit.model, 3, covariates=NEW)


def test_fine_and_gray_with_late_entry_as_in_r_and_with_split_rows():
    model, figures = jg.Regression(jg.FineGray("death"), ph="x"), R["finegray_late"]
    data = jg.lifetimes(TABLE, entry="start", exit="stop", cause="cause")
    for rows in (data, jg.split(data, [2.5, 4.0])):
        fit = jg.fit(model, rows)
        assert_like_r(fit, figures)
        incidence = jg.cumulative_incidence(fit.model, TIMES, covariates=NEW)
        np.testing.assert_allclose(incidence[0], figures["incidence"], rtol=1e-6)


def test_fine_and_gray_refuse_weights_that_late_entry_leaves_undefined():
    rows = {"entry": [0, 2, 2, 2], "exit": [1, 3, 4, 5], "cause": ["other", "death", "other", "death"]}
    data = jg.lifetimes(rows, entry="entry", exit="exit", cause="cause")
    with pytest.raises(jg.DataError, match="all who were at risk had left.*restrict"):
        jg.fit(jg.FineGray("death"), data)
    assert jg.fit(jg.FineGray("death"), jg.restrict(data, 2)).log_likelihood == pytest.approx(-np.log(3 * 2))


@pytest.mark.slow
def test_maximize_gives_the_sandwich_of_fine_and_gray_as_in_r():
    result = jg.maximize(jg.Regression(jg.FineGray("death", strata="s"), ph="x"), CAUSES)
    np.testing.assert_allclose(result.log_likelihood, R["finegray"]["loglik"], rtol=1e-9)
    np.testing.assert_allclose(result.covariance, R["finegray"]["var"], rtol=1e-6)


def test_an_extreme_row_that_is_in_no_risk_set_changes_no_likelihood():
    table = pd.concat([TABLE, TABLE[:1].assign(start=0, stop=0.5, event=0, x=5000.0)])
    fit = jg.fit(cox("x", "breslow"), jg.lifetimes(table, **SPELLS))
    np.testing.assert_allclose(fit.log_likelihood, breslow(fit.estimates["ph.x"] * TABLE.x.to_numpy()), rtol=1e-10)


def test_risk_sets_that_differ_by_many_orders_lose_no_digits():
    table = TABLE.assign(offset=15.0 * TABLE.start)
    fit = jg.fit(jg.Regression(cox("x", "breslow").family, ph=jg.Column("offset")), jg.lifetimes(table, **SPELLS))
    np.testing.assert_allclose(fit.log_likelihood, breslow(table.offset.to_numpy()), rtol=1e-13)
    np.testing.assert_allclose(jg.residuals(fit).sum(), 0, atol=1e-10)


def test_a_coefficient_that_runs_to_infinity_is_named():
    with pytest.warns(jg.FitWarning, match="ph.spared = -inf"):
        fit = jg.fit(cox("x + spared"), jg.lifetimes(TABLE.assign(spared=(TABLE.g < 9) & (TABLE.event == 0)), **SPELLS))
    rest = jg.fit(cox(), DATA[~((TABLE.g < 9) & (TABLE.event == 0))])
    np.testing.assert_allclose(fit.standard_errors["ph.x"], rest.standard_errors["ph.x"], rtol=1e-5)


class Bent(eqx.Module):
    size: jax.Array
    middle: jax.Array

    def __call__(self, row):
        return self.size * jax.numpy.tanh(row[0] - self.middle)


@pytest.mark.slow
def test_a_module_as_the_effect_is_fitted_and_trained():
    model, data = cox(Bent(np.array(1.0), np.array(0.3)), "breslow"), jg.lifetimes(TABLE, **SPELLS, covariates=["x"])
    fit = jg.fit(model, data)
    assert_maximum(fit, lambda free: breslow(free[0] * np.tanh(TABLE.x.to_numpy() - free[1])))
    trained = jg.fit(model, data, optimizer=optax.adam(0.02), batch_size=40, epochs=150)
    assert fit.log_likelihood - 0.2 < trained.log_likelihood <= fit.log_likelihood
    np.testing.assert_allclose(*(jg.survival(each.model, 5, covariates=[0.0]) for each in (trained, fit)), atol=0.03)


@pytest.mark.slow
def test_the_command_line_saves_what_predicts(tmp_path):
    flags = [text for role, name in SPELLS.items() for text in (f"--{role}", name)]
    command = ["fit", str(HERE / "lives.csv"), "--model", "Cox(strata='s')", "--ph", "x + z", *flags]
    assert main([*command, "--save", str(tmp_path / "fit.json")]) == 0
    loaded = jg.load(tmp_path / "fit.json")
    curve = jg.predict(loaded, jg.survival, TIMES, covariates=NEW)
    np.testing.assert_allclose(curve.standard_error[0], R["efron"]["error"], rtol=1e-6)
    with pytest.raises(jg.DataError, match="no stratum 'r'"):
        jg.survival(loaded.model, 3, covariates=NEW | {"s": "r"})


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: jg.fit(cox(), jg.intervals(TABLE, lower="start", upper="stop")), "in an interval.*BSpline"),
        (lambda: jg.fit(cox(), jg.lifetimes(TABLE, exit="stop", horizon=999)), "horizon.*BSpline"),
        (lambda: jg.fit(cox(), jg.exposures(TABLE, age="g", deaths="k", central="w")), "exposures.*BSpline"),
        (lambda: jg.fit(jg.Regression(jg.Cox(), aft="x"), DATA), "takes only ph"),
        (lambda: jg.fit(jg.SharedFrailty(cox(), "g"), DATA), "inside SharedFrailty"),
        (lambda: jg.fit(jg.FineGray("birth"), CAUSES), "no cause 'birth'"),
        (lambda: jg.survival(jg.Cox(), 1.0), "no baseline until"),
        (lambda: jg.hazard(jg.fit(jg.Cox(), DATA).model, 1.0), "no hazard or density"),
        (lambda: jg.life_expectancy(jg.fit(jg.Cox(), DATA).model), "restricted_mean"),
        (lambda: jg.simulate(jg.fit(jg.Cox(), DATA).model, 5), "not drawn"),
        (lambda: jg.compare(jg.fit(cox(), DATA), jg.fit(cox(strata="s"), DATA)), "other strata"),
    ],
)
def test_refusals(attempt, message):
    with pytest.raises((jg.DataError, TypeError), match=message):
        attempt()


@pytest.mark.parametrize(
    ("crossed", "alone", "data", "name"),
    [
        (cox("x * s", strata="s"), cox("x:s", strata="s"), DATA, "ph.s[T.q]"),
        (cox("x * piece"), cox("x + x:piece"), jg.split(DATA, [4]), "ph.piece"),
    ],
)
def test_what_a_crossing_brings_and_no_risk_set_tells_apart_is_held(crossed, alone, data, name):
    fit = jg.fit(crossed, data)
    assert fit.fixed == {name: 0.0}
    assert fit.log_likelihood == pytest.approx(jg.fit(alone, data).log_likelihood)


def test_a_covariate_that_no_risk_set_tells_apart_is_named():
    with pytest.raises(jg.FitError, match=r"says nothing of ph\.g: that is the same for all"):
        jg.fit(cox("x + g", strata="g"), DATA)


def test_a_column_far_from_zero_keeps_its_intervals():
    fit = jg.fit(cox("x + z", strata="s"), jg.lifetimes(TABLE.assign(x=TABLE.x + 800), **SPELLS))
    assert 354 < 800 * fit.estimates["ph.x"] < 700
    curve = jg.predict(fit, jg.survival, TIMES, covariates=NEW | {"x": 800.7})
    np.testing.assert_allclose(curve.standard_error[0], R["efron"]["error"], rtol=1e-6)
