"""Each option of `fit` acts on every kind of model, or is refused in words."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgrad as jg
from jaxgrad.sklearn import HazardRegressor
from tests.kinds.samples import SAMPLES
from tests.kinds.test_every_ability import assert_maximum
from tests.support import weibull_table

pytestmark = pytest.mark.slow
every_kind = pytest.mark.parametrize("sample", SAMPLES.values(), ids=SAMPLES)


@every_kind
def test_a_ridge_and_a_lasso(sample):
    ridge = jg.fit(sample.model("x"), sample.data(), penalty=jg.ElasticNet(40, l1_ratio=0))
    assert_maximum(sample, ridge, lambda parameters: 20 * parameters[sample.coefficient] ** 2)
    assert jg.fit(sample.model("x"), sample.data(), penalty=jg.ElasticNet(1e4)).estimates[sample.coefficient] == 0


@every_kind
def test_robust_and_clustered_errors_are_sums_of_the_units_influences(sample):
    influences = jg.residuals(sample.fit, "dfbeta").to_numpy()
    assert_allclose(jg.fit(sample.model("x"), sample.data(), robust=True).covariance, influences.T @ influences, 1e-5)
    paired = sample.data(sample.table.assign(pair=sample.table.unit // 2))
    pairs = influences[::2] + influences[1::2]
    assert_allclose(jg.fit(sample.model("x"), paired, cluster="pair").covariance, pairs.T @ pairs, 1e-5)


@every_kind
def test_invalid_drop(sample):
    table = sample.table.assign(x=sample.table.x.where(sample.table.unit != 0))
    with pytest.warns(jg.DataWarning, match="Dropped"):
        fit = jg.fit(sample.model("x"), sample.data(table), invalid="drop")
    without = jg.fit(sample.model("x"), sample.data(table.dropna()))
    assert fit.log_likelihood == pytest.approx(without.log_likelihood, rel=1e-12)


@every_kind
@pytest.mark.parametrize("option", [{"robust": True}, {"cluster": "unit"}, {"precision": "mixed"}], ids=str)
def test_what_training_cannot_do_is_refused(sample, option):
    with pytest.raises(ValueError, match="takes no robust, cluster or mixed"):
        jg.fit(sample.model("x"), sample.data(), epochs=1, **option)


def test_a_ridge_shrinks_a_module_as_it_does_a_linear_effect():
    table = weibull_table()
    features, target = table["x"][:, None], {"time": table["time"], "event": table["event"]}
    layer = eqx.nn.Linear(1, "scalar", use_bias=False, key=jax.random.key(0))
    fit = HazardRegressor(jg.Regression(jg.Exponential(), ph=layer), alpha=300).fit(features, target).fit_
    rate, slope = fit.estimates.values()
    residuals = table["event"] - rate * np.exp(slope * table["x"]) * table["time"]
    assert_allclose([residuals.sum(), residuals @ table["x"]], [0, 300 * slope], atol=1e-5)


class Loaded(jg.Hazard):
    coefficients: jax.Array = jg.parameter([0.0, 0.0])
    x: jax.Array = jg.covariate("x")

    def cumulative_hazard(self, start, end):
        return (end - start) * jnp.exp(self.coefficients[0] + self.coefficients[1] * self.x)


@pytest.mark.parametrize("l1_ratio", [0, 0.5])
def test_a_penalty_that_has_nothing_to_act_on_is_refused(l1_ratio):
    with pytest.raises(ValueError, match="has none"):
        jg.fit(Loaded(), jg.lifetimes(weibull_table(), exit="time"), penalty=jg.ElasticNet(5, l1_ratio))


def test_an_effect_on_one_element(tmp_path):
    table = weibull_table()
    fit = jg.fit(
        jg.Regression(jg.PiecewiseConstant([5]), **{"rates[1]": "group"}),
        jg.lifetimes(table, exit="time", event="event"),
    )
    time, late, in_b = table["time"], table["event"] & (table["time"] > 5), table["group"] == "b"
    a, b = (late[rows].sum() / (time[rows] - 5).clip(0).sum() for rows in (~in_b, in_b))
    early = (table["event"] & ~late).sum() / time.clip(max=5).sum()
    assert fit.estimates == pytest.approx({"rates[0]": early, "rates[1]": a, "rates[1].group[T.b]": np.log(b / a)})
    jg.save(fit, tmp_path / "fit.json")
    found = jg.predict(jg.load(tmp_path / "fit.json"), jg.hazard, [1, 9], covariates={"group": "b"})
    assert_allclose(found.value, [[early, b]], rtol=1e-6)


def test_an_effect_on_each_spline_term_is_flexsurvs(shared):
    data = jg.lifetimes(shared / "data" / "bc.csv", exit="recyrs", event="censrec")
    terms = ["intercept", "slope", "coefficients[0]", "coefficients[1]"]
    fit = jg.fit(jg.Regression(jg.RoystonParmar(2), **dict.fromkeys(terms, "group")), data)
    # flexsurv 2.3.2: flexsurvspline with k = 2, and group on all four gammas.
    assert fit.log_likelihood == pytest.approx(-780.946791, abs=1e-4)
