"""`HazardRegressor` on frames, with strata and spared columns, and its scorers under metadata routing."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import sklearn
from numpy.testing import assert_allclose
from sklearn.exceptions import UnsetMetadataPassedError
from sklearn.model_selection import cross_val_score
from sklearn.utils.estimator_checks import check_estimator

import jaxgrad as jg
from jaxgrad.sklearn import HazardRegressor, concordance_scorer

pytestmark = pytest.mark.slow
RANDOM = np.random.default_rng(2)
FRAME = pd.DataFrame(
    {
        "x": RANDOM.normal(size=300),
        "region": RANDOM.choice(["north", "south", "west"], 300),
        "grade": pd.Categorical(RANDOM.choice([1, 2, 5], 300)),
    }
)
TIME = RANDOM.exponential(8 * np.exp(-0.7 * FRAME.x + (FRAME.grade == 2)))
TARGET = pd.DataFrame({"time": np.minimum(TIME, 10), "event": TIME < 10})
DATA = jg.lifetimes(FRAME, exit=TARGET.time, event=TARGET.event)


def test_categories_have_a_rate_each():
    model = HazardRegressor(jg.Exponential()).fit(FRAME[["grade"]], TARGET)
    sums = TARGET.groupby(FRAME.grade, observed=True).sum()
    assert model.coef_names_ == ["grade[2]", "grade[5]"]
    assert_allclose(model.predict(pd.DataFrame({"grade": [1, 2, 5]})), np.log(2) * sums.time / sums.event)


def test_text_is_coded_as_a_formula_codes_it():
    model = pickle.loads(pickle.dumps(HazardRegressor().fit(FRAME, TARGET)))
    right = jg.fit(jg.Regression(jg.Weibull(), ph="x + region + C(grade)"), DATA)
    assert_allclose(
        model.predict_survival_function(FRAME[:3], [2, 5]), jg.survival(right.model, [2, 5], covariates=FRAME[:3])
    )
    with pytest.warns(jg.DataWarning, match="'east', which the fit did not see. It is taken as 'north'"):
        assert model.predict(FRAME[:1].assign(region="east")) == model.predict(FRAME[:1].assign(region="north"))
    with pytest.raises(jg.DataError, match="'region' is missing"):
        model.predict(FRAME[:1].assign(region=None))


@pytest.mark.parametrize("options", [{"family": jg.Cox(), "strata": "region"}, {"family": jg.Cox(strata="region")}])
def test_strata_of_cox(options):
    columns = FRAME[["x", "region"]]
    model = HazardRegressor(**options).fit(columns, TARGET)
    right = jg.fit(jg.Regression(jg.Cox(strata="region"), ph="x"), DATA)
    assert_allclose(model.coef_, right.estimates["ph.x"])
    assert_allclose(model.predict_survival_function(columns[:4], 3), jg.survival(right.model, 3, covariates=FRAME[:4]))
    assert concordance_scorer()(model, columns, TARGET) == pytest.approx(jg.concordance(right).value)
    assert model.score(columns, TARGET) == pytest.approx(right.log_likelihood / 300)


def test_strata_of_a_law_are_not_penalized():
    model = HazardRegressor(alpha=1e4, l1_ratio=1.0, strata=["region"]).fit(FRAME[["x", "region"]], TARGET)
    alone = [jg.fit(jg.Weibull(), DATA[np.asarray(FRAME.region == name)]) for name in FRAME.region.unique()]
    assert model.fit_.log_likelihood == pytest.approx(sum(fit.log_likelihood for fit in alone))


@pytest.mark.parametrize("l1_ratio", [0.0, 1.0])
def test_a_strong_penalty_leaves_the_spared_columns_own_fit(l1_ratio):
    model = HazardRegressor(jg.Exponential(), alpha=1e9, l1_ratio=l1_ratio, unpenalized="grade").fit(FRAME, TARGET)
    sums = TARGET.groupby(FRAME.grade, observed=True).sum()
    logs = np.log(sums.event / sums.time).to_numpy()
    assert_allclose(model.coef_, [0, 0, 0, *logs[1:] - logs[0]], atol=1e-6)


@pytest.mark.parametrize(("family", "usual"), [(jg.Cox(), 0.0), (jg.Weibull(), 1.0)])
def test_a_column_that_is_constant_in_a_fold(family, usual):
    rare = usual + np.isin(np.arange(300), np.flatnonzero(TARGET.event)[:3])
    x, time, event = FRAME.x.to_numpy()[:60], TARGET.time.to_numpy()[:60], TARGET.event.to_numpy()[:60]
    right = (x[:, None] > x)[event[:, None] & (time[:, None] < time)].mean()
    features = np.column_stack([FRAME.x, rare])
    assert cross_val_score(HazardRegressor(family), features, TARGET, scoring=concordance_scorer())[0] == pytest.approx(
        right
    )


def test_scorers_under_routing():
    weights, x = RANDOM.uniform(0.2, 3, 300), FRAME[["x"]]
    time, event, own = TARGET.time.to_numpy()[200:], TARGET.event.to_numpy()[200:], x.to_numpy()[200:]
    pairs = (event[:, None] & (time[:, None] < time)) * np.outer(weights[200:], weights[200:])
    options = {"cv": [(np.arange(200), np.arange(200, 300))], "params": {"sample_weight": weights}}
    with sklearn.config_context(enable_metadata_routing=True):
        model = HazardRegressor().set_fit_request(sample_weight=True)
        with pytest.raises(UnsetMetadataPassedError):
            cross_val_score(model, x, TARGET, scoring=concordance_scorer(), **options)
        scorer = concordance_scorer().set_score_request(sample_weight=True)
        assert_allclose(
            cross_val_score(model, x, TARGET, scoring=scorer, **options), np.average(own > own.T, weights=pairs)
        )


NO_MAXIMUM = {
    "check_sample_weights_shape": "its times are an exact function of X, so the likelihood has no maximum",
    "check_sample_weights_not_overwritten": "it has the same data",
    "check_sample_weight_equivalence_on_dense_data": "it has more columns than rows, so there is no one maximum",
    "check_sample_weight_equivalence_on_sparse_data": "it has the same data",
}


def test_the_checks_of_scikit_learn():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        results = check_estimator(HazardRegressor(), on_fail=None)
    assert len(results) > 50
    assert {result["check_name"] for result in results if result["status"] == "failed"} == set(NO_MAXIMUM)
