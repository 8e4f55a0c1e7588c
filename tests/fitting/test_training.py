"""Fitting with optax, many fits at once, and the scikit-learn estimator."""

import pickle

import equinox as eqx
import jax
import numpy as np
import optax
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import jaxgrad as jg
from jaxgrad.sklearn import HazardRegressor
from tests.support import assert_same_fit, coupled_table, weibull_lives, weibull_table

MODEL = jg.Regression(jg.Weibull(), ph="x + group")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("options", "gap"),
    [
        ({"optimizer": optax.lbfgs()}, 1e-7),
        ({"optimizer": optax.adam(optax.linear_schedule(0.03, 0, 700)), "batch_size": 64}, 0.01),
    ],
    ids=["L-BFGS", "minibatches"],
)
def test_training_nears_the_maximum_and_claims_no_more(options, gap):
    fit, exact = (jg.fit(MODEL, weibull_lives(), fixed={"shape": 1.4}, **each) for each in (options, {}))
    assert fit.log_likelihood == pytest.approx(exact.log_likelihood, abs=gap)
    assert (fit.status, fit.estimates["shape"]) == ("unchecked", 1.4)
    assert np.isnan(list(fit.standard_errors.values())).all()


@pytest.mark.slow
def test_a_large_model_is_trained_by_lbfgs_and_stops_early_at_its_best_validation_score():
    train, held_out = (weibull_lives(150, seed, covariates=["x"]) for seed in (0, 1))
    model = jg.Regression(jg.Weibull(), ph=eqx.nn.MLP(1, "scalar", 64, 1, key=jax.random.key(0)))
    stopped, overfitted = jg.fit(model, train, validation=held_out, patience=5), jg.fit(model, train)
    assert "stopped early" in stopped.message
    assert f"{jg.log_likelihood(stopped.model, held_out):.3f}" in stopped.message
    assert overfitted.log_likelihood > stopped.log_likelihood
    assert jg.log_likelihood(overfitted.model, held_out) < jg.log_likelihood(stopped.model, held_out)


def test_an_optimizer_that_diverges_says_so():
    with pytest.raises(jg.FitError, match="not finite in epoch.*Lower the learning rate"):
        jg.fit(jg.Weibull(), weibull_lives(), optimizer=optax.sgd(1e4))


def test_each_group_equals_its_own_fit_and_failures_stop_nothing():
    table = weibull_table(3000)
    site = np.repeat([7, 1, 4, 2, 3, 9], [1500, 40, 700, 600, 100, 60])
    table |= {"site": site, "event": table["event"] & (site != 9), "group": np.where(site == 3, "a", table["group"])}
    data = jg.lifetimes(table, exit="time", event="event")[np.random.default_rng(0).permutation(3000)]
    with pytest.warns(
        jg.FitWarning, match=r"2 of 6 groups have no ordinary maximum: 3 \(invalid_data\), 9 \(no_maximum\)"
    ):
        fits = jg.fit_each(MODEL, data, by="site")
    summary = fits.summary()
    assert list(fits) == summary.index.tolist() == [1, 2, 3, 4, 7, 9]
    for label in (1, 2, 4, 7):
        alone = jg.fit(MODEL, data[data.table.numbers("site") == label])
        assert_same_fit(fits[label], alone)
        assert summary.loc[label, "ph.x.standard_error"] == pytest.approx(alone.standard_errors["ph.x"], rel=1e-5)
    assert "'group' is constant" in fits[3].message
    assert summary.loc[[3, 9], "shape"].isna().all()


@pytest.mark.slow
def test_groups_by_two_columns_with_weights():
    data = weibull_lives(weight=np.exp(weibull_table()["x"]))
    data = data.replace(table=data.table.with_columns({"odd": np.arange(400) % 2 == 1}))
    rows = (weibull_table()["group"] == "b") & (np.arange(400) % 2 == 1)
    assert_same_fit(jg.fit_each(jg.Weibull(), data, by=["group", "odd"])["b", True], jg.fit(jg.Weibull(), data[rows]))


def survival_target(table):
    y = np.array(list(zip(table["event"], table["time"], strict=True)), dtype=[("dead", bool), ("days", float)])
    return np.column_stack([table["x"], table["group"] == "b"]), y


@pytest.mark.slow
def test_the_estimator_is_the_same_fit_and_scores_by_held_out_log_likelihood():
    (x, y), (new_x, new_y) = survival_target(weibull_table()), survival_target(weibull_table(seed=1))
    estimator, fit = (
        pickle.loads(pickle.dumps(clone(HazardRegressor(jg.Weibull())).fit(x, y))),
        jg.fit(MODEL, weibull_lives()),
    )
    assert_same_fit(estimator.fit_, fit)
    assert estimator.score(new_x, new_y) == pytest.approx(jg.log_likelihood(fit.model, weibull_lives(seed=1)) / 400)
    np.testing.assert_allclose(estimator.predict_survival_function(x[:3], estimator.predict(x[:3])).diagonal(), 0.5)
    with pytest.raises(ValueError, match="features"):
        estimator.predict(x[:, :1])


def test_the_estimator_in_a_pipeline_and_a_search():
    x, y = survival_target(weibull_table())
    pipeline = make_pipeline(StandardScaler(), HazardRegressor())
    grid = {"hazardregressor__family": [jg.Exponential(), jg.Weibull()], "hazardregressor__alpha": [1.0, 1e4]}
    search = GridSearchCV(pipeline, grid, cv=2, error_score="raise").fit(x, y)
    assert [type(search.best_params_["hazardregressor__family"]), search.best_params_["hazardregressor__alpha"]] == [
        jg.Weibull,
        1.0,
    ]
    assert cross_val_score(pipeline, x, y, cv=2).mean() == pytest.approx(search.best_score_, abs=0.01)


@pytest.mark.slow
def test_the_estimator_takes_intervals_and_causes():
    table = coupled_table()
    y = pd.DataFrame({name: table[name] for name in ("lower", "upper", "cause")}).assign(entry=10.0)
    estimator = HazardRegressor(jg.Decrements(death=jg.Exponential(), lapse=jg.Exponential())).fit(
        table["x"][:, None], y
    )
    errors = [estimator.fit_.standard_errors[f"{cause}.ph.coefficients[0]"] for cause in ("death", "lapse")]
    assert (np.abs(estimator.coef_ - [0.5, 0]) < 3 * np.array(errors)).all()
    incidence = [
        estimator.predict_cumulative_incidence([[0.0]], 15, cause=cause, given=10) for cause in ("death", "lapse")
    ]
    assert sum(incidence) + estimator.predict_survival_function([[0.0]], 15, given=10) == pytest.approx(1)
    with pytest.raises(jg.DataError, match="y has the columns"):
        estimator.fit(table["x"][:, None], y.rename(columns={"lower": "left"}))


@pytest.mark.parametrize(
    "optimizer",
    [optax.MultiSteps(optax.adam(0.05), 5), optax.adam(lambda step: 0.05 * (step >= 10))],
    ids=["gathering", "waiting"],
)
@pytest.mark.parametrize("patience", [None, 4])
def test_idle_steps_do_not_end_training(optimizer, patience):
    data = weibull_lives()
    options = {"validation": data, "patience": patience} if patience else {}
    trained = jg.fit(MODEL, data, optimizer=optimizer, epochs=1000, **options)
    assert trained.log_likelihood > jg.fit(MODEL, data).log_likelihood - (2 if patience else 0.01)


def test_an_optimizer_that_never_moves_says_so():
    trained = jg.fit(MODEL, weibull_lives(), optimizer=optax.sgd(0.0), epochs=20)
    assert "stood still in the last 19 although the log-likelihood can still rise" in trained.message


def test_cross_validation_takes_observations_as_the_target():
    random = np.random.default_rng(0)
    X, y = (
        random.normal(size=(90, 2)),
        pd.DataFrame({"time": random.weibull(1.5, 90), "event": random.random(90) < 0.8}),
    )
    scores = [
        cross_val_score(HazardRegressor(), X, target, cv=2, error_score="raise")
        for target in (y, jg.lifetimes(y, exit="time", event="event"))
    ]
    np.testing.assert_allclose(*scores, rtol=1e-12)
