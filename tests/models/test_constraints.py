"""between, increasing and simplex, on step hazards whose maxima and information are known in closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize, stats

import jaxgrad as jg
from jaxgrad.engine.flat import flatten
from jaxgrad.fitting.holding import holding

# From age 1, since the first year of life takes an integral, which is slow to compile and is tested elsewhere.
EDGES = np.arange(1.0, 6.0)


class Steps(jg.Hazard):
    def log_hazard(self, t):
        return jnp.log(self.rates())[jnp.sum(EDGES[1:-1] < t)]

    def cumulative_hazard(self, start, end):
        return self.rates() @ (jnp.clip(end, EDGES[:-1], EDGES[1:]) - jnp.clip(start, EDGES[:-1], EDGES[1:]))


class Shares(Steps):
    total: jax.Array = jg.parameter(0.1, jg.positive)
    w: jax.Array = jg.parameter([0.25] * 4, jg.simplex)

    def rates(self):
        return self.total * self.w


class Rising(Steps):
    x: jax.Array = jg.parameter([-4.0, -3.5, -3.0, -2.5], jg.increasing)

    def rates(self):
        return jnp.exp(self.x)


class Level(Steps):
    rate: jax.Array = jg.parameter(0.03, jg.between(0.02, 0.05))

    def rates(self):
        return self.rate * jnp.ones(4)


def deaths(counts, **columns):
    """These deaths in the four years, each on an exposure of 1,000."""
    table = {"age": np.resize(EDGES[:-1], len(counts)), "deaths": counts, "exposure": [1000.0] * len(counts)}
    return jg.exposures(table | columns, age="age", deaths="deaths", central="exposure")


D = np.array([10.0, 20, 30, 40])
W, X = [f"w[{i}]" for i in range(4)], [f"x[{i}]" for i in range(4)]


def values(named, names):
    return np.array([named[name] for name in names])


def at_limit(model, data, match, **options):
    with pytest.warns(jg.FitWarning, match=match):
        return jg.fit(model, data, **options)


@pytest.fixture(scope="module")
def shares():
    return jg.fit(Shares(), deaths(D))


@pytest.fixture(scope="module")
def rising():
    return jg.fit(Rising(), deaths(D))


@pytest.mark.slow
def test_shares_are_multinomial(shares):
    p = D / 100
    np.testing.assert_allclose(values(shares.estimates, W), p, rtol=1e-7)
    np.testing.assert_allclose(shares.covariance[1:, 1:], (np.diag(p) - np.outer(p, p)) / 100, rtol=1e-5)
    np.testing.assert_allclose(values(shares.standard_errors, W), np.sqrt(p * (1 - p) / 100), rtol=1e-5)
    assert shares.aic == pytest.approx(8 - 2 * np.sum(D * np.log(D / 1000) - D))
    logit = np.log(p / (1 - p)) + stats.norm.ppf(0.975) / np.sqrt(100 * p * (1 - p))
    np.testing.assert_allclose(shares.summary().upper[W], 1 / (1 + np.exp(-logit)), rtol=1e-5)


@pytest.mark.slow
def test_an_increasing_vector_has_the_errors_of_its_elements(rising):
    np.testing.assert_allclose(values(rising.estimates, X), np.log(D / 1000), rtol=1e-7)
    np.testing.assert_allclose(rising.covariance, np.diag(1 / D), atol=1e-7)
    np.testing.assert_allclose(rising.summary().lower, np.log(D / 1000) - stats.norm.ppf(0.975) / D**0.5, rtol=1e-6)


@pytest.mark.parametrize("empty", [[0], [1], [3], [2, 3], [0, 3], [1, 2, 3], [0, 1, 2]])
def test_any_share_can_lie_at_zero(empty):
    counts = np.where(np.isin(np.arange(4), empty), 0, D)
    fit, p = at_limit(Shares(), deaths(counts), rf"w\[{empty[0]}\] = 0"), counts / counts.sum()
    np.testing.assert_allclose([values(fit.estimates, W), fit.model.w], [p, p], rtol=1e-6)
    errors = np.where((p == 0) | (p == 1), np.nan, np.sqrt(p * (1 - p) / counts.sum()))
    np.testing.assert_allclose(values(fit.standard_errors, W), errors, rtol=1e-5)
    np.testing.assert_allclose(np.sqrt(fit.covariance.diagonal()[1:]), errors, rtol=1e-5)
    assert fit.boundary == tuple(np.array(W)[np.isnan(errors)])
    assert "cannot be estimated" not in fit.message


@pytest.mark.parametrize("counts", [[10, 30, 20, 40], [40, 30, 20, 10], [20, 10, 40, 30], [10, 40, 35, 20]])
def test_neighbors_out_of_order_are_pooled(counts):
    fit = at_limit(Rising(), deaths(counts), r"x\[\d\] = x\[\d\]")
    pooled = optimize.isotonic_regression(counts).x
    np.testing.assert_allclose(np.exp(fit.model.x) * 1000, pooled, rtol=1e-6)
    first, sizes = np.unique(pooled, return_index=True, return_counts=True)[1:]
    np.testing.assert_allclose(values(fit.standard_errors, X)[first], (pooled[first] * sizes) ** -0.5, rtol=1e-5)
    assert fit.boundary == tuple(np.delete(X, first))


@pytest.mark.slow
def test_between_inside_and_at_both_ends():
    fit = jg.fit(Level(), deaths(D))
    assert (fit.estimates["rate"], fit.standard_errors["rate"]) == pytest.approx((0.025, 0.0025))
    assert 0.02 < fit.summary().lower["rate"] < 0.025
    assert jg.profile(fit, "rate").lower == pytest.approx(
        optimize.brentq(lambda r: 2 * (100 * np.log(0.025 / r) + 4000 * r - 100) - stats.chi2.ppf(0.95, 1), 0.01, 0.025)
    )
    assert at_limit(Level(), deaths(D / 2), "rate = 0.02").model.rate == 0.02
    assert at_limit(Level(), deaths(D * 3), "rate = 0.05").model.rate == 0.05
    assert jg.likelihood_ratio_test(jg.fit(Level(), deaths(D), fixed={"rate": 0.02}), fit).boundary


@pytest.mark.parametrize("ends", [(2, 5), (2, np.inf), (-np.inf, 5)])
def test_the_maps_of_between_agree(ends):
    constraint, free = jg.between(*ends), np.array([-1.0, 0.0, 0.7])
    natural = constraint.natural(free)
    np.testing.assert_allclose(constraint.free(natural), free, atol=1e-14)
    np.testing.assert_allclose(constraint.slope(natural), jax.vmap(jax.grad(constraint.natural))(free), rtol=1e-5)
    np.testing.assert_allclose(constraint.shift(natural, 0.5), constraint.natural(free + 0.5), rtol=1e-5)


@pytest.mark.parametrize(
    ("model", "fixed", "tied"),
    [
        (Shares(w=D / 100), {}, ()),
        (Shares(w=[0.2, 0.3, 0.2, 0.3]), {"w[3]": 0.3}, ("w[0]", "w[2]")),
        (Rising(), {}, ()),
        (Rising(), {"x[0]": -4, "x[3]": -2.5}, ()),
        (Rising([0, 1, 1, 3]), {"x[2]": 1}, ("x[1]", "x[2]")),
    ],
)
def test_the_jacobian_is_that_of_autodiff_also_when_traced(model, fixed, tied):
    flat = holding(flatten(model), fixed, tied)
    np.testing.assert_allclose(flat.natural(flat.free), list(jg.parameters(model).values()), atol=1e-14)
    with jax.enable_x64(True):
        right, traced = jax.jit(lambda z: (jax.jacfwd(flat.natural)(z), flat.jacobian(z)))(flat.free)
    np.testing.assert_allclose([flat.jacobian(flat.free), traced], [right, right], atol=1e-14)


@pytest.mark.slow
def test_fixed_shares_leave_the_rest_multinomial():
    fit = jg.fit(Shares(), deaths(D), fixed={"w[3]": 0.5})
    p = D[:3] / 60
    np.testing.assert_allclose(fit.model.w, [*p / 2, 0.5], rtol=1e-6)
    covariance = np.pad((np.diag(p) - np.outer(p, p)) / 240, (0, 1))
    np.testing.assert_allclose(fit.covariance[1:, 1:], covariance, rtol=1e-5, atol=1e-14)
    assert (fit.degrees_of_freedom, fit.standard_errors["w[3]"]) == (3, 0)
    predicted = jg.predict(fit, lambda law: law.w)
    np.testing.assert_allclose(predicted.standard_error, np.sqrt(covariance.diagonal()), rtol=1e-5, atol=1e-8)
    drawn = jg.predict(fit, lambda law: law.w, method="simulation", draws=400)
    np.testing.assert_allclose(drawn.standard_error, predicted.standard_error, rtol=0.15, atol=1e-8)
    np.testing.assert_allclose(jg.maximize(Shares(), deaths(D), fixed=fit.fixed).covariance, fit.covariance, atol=1e-8)
    replicates = jg.bootstrap(fit, 200, kind="parametric")
    np.testing.assert_allclose(values(replicates.standard_errors, W), predicted.standard_error, rtol=0.2, atol=1e-8)


@pytest.mark.slow
def test_fixed_shares_that_leave_no_room(shares):
    data = deaths([10, 20, 0, 0])
    fit = jg.fit(Shares(), data, fixed={"w[0]": 0.3, "w[1]": 0.7})
    assert (fit.status, fit.degrees_of_freedom) == ("converged", 1)
    np.testing.assert_allclose(fit.model.w, [0.3, 0.7, 0, 0], atol=1e-14)
    with pytest.raises(ValueError, match="must add up to 1, but those that are fixed give 1.2"):
        jg.fit(Shares(), data, fixed={"w[0]": 0.5, "w[1]": 0.7})


@pytest.mark.slow
def test_fixed_elements_bound_their_neighbors():
    fixed = {"x[0]": -5.0, "x[3]": np.log(0.025)}
    fit = at_limit(Rising(), deaths(D), r"x\[2\] = x\[3\]", fixed=fixed)
    np.testing.assert_allclose(fit.model.x, [-5, *np.log([0.02, 0.025, 0.025])], rtol=1e-7)
    np.testing.assert_allclose(values(fit.standard_errors, X), [0, 20**-0.5, np.nan, 0], rtol=1e-5)
    np.testing.assert_allclose(
        jg.predict(fit, lambda law: law.x).standard_error, [0, 20**-0.5, 0, 0], rtol=1e-5, atol=1e-7
    )
    with pytest.raises(ValueError, match="What is fixed of x must be .* in increasing order"):
        jg.fit(Rising(), deaths(D), fixed={"x[0]": 1, "x[2]": 0})


@pytest.mark.slow
def test_ties_inside_a_vector(shares, rising):
    fit = jg.fit(Shares(), deaths(D), tied=["w[0]", "w[3]"])
    np.testing.assert_allclose(fit.model.w, [0.25, 0.2, 0.3, 0.25], rtol=1e-6)
    assert fit.standard_errors["w[3]"] == pytest.approx(0.025, rel=1e-5)
    assert jg.likelihood_ratio_test(fit, shares)[1::2] == (1, False)
    fit = jg.fit(Rising(), deaths(D), tied=["x[1]", "x[2]"])
    np.testing.assert_allclose(np.exp(fit.model.x), [0.01, 0.025, 0.025, 0.04], rtol=1e-6)
    statistic = 2 * (20 * np.log(20 / 25) + 30 * np.log(30 / 25))
    assert jg.likelihood_ratio_test(fit, rising) == pytest.approx((statistic, 1, stats.chi2.sf(statistic, 1) / 2, True))
    assert jg.likelihood_ratio_test(jg.fit(jg.PiecewiseConstant([2, 4]), deaths(D)), rising).boundary
    with pytest.raises(ValueError, match="tie all those between them too"):
        jg.fit(Rising(), deaths(D), tied=["x[0]", "x[2]"])


@pytest.mark.slow
def test_vectors_are_tied_as_wholes():
    table = {"age": EDGES[:-1], "a": D, "b": [30, 10, 5, 5], "exposure": [1000.0] * 4}
    data = jg.exposures(table, age="age", deaths={"a": "a", "b": "b"}, central="exposure")
    model, tied = jg.Decrements(a=Shares(), b=Shares()), [(f"a.{name}", f"b.{name}") for name in W]
    fit, p = jg.fit(model, data, tied=tied), np.array([40, 30, 35, 45]) / 150
    np.testing.assert_allclose([fit.model["a"].w, fit.model["b"].w], [p, p], rtol=1e-6)
    assert (fit.degrees_of_freedom, fit.standard_errors["b.w[3]"]) == pytest.approx((5, (0.21 / 150) ** 0.5))
    with pytest.raises(ValueError, match="can be tied only as wholes"):
        jg.fit(model, data, tied=tied[1:2])
    with pytest.raises(ValueError, match="must have the same range"):
        jg.fit(model, data, tied=["a.total", "a.w[0]"])


@pytest.mark.slow
def test_profiles_and_contours(shares, rising):
    def binomial(p):
        return 2 * (stats.binom.logpmf(40, 100, 0.4) - stats.binom.logpmf(40, 100, p))

    found, level = jg.profile(shares, "w[3]"), stats.chi2.ppf(0.95, 1)
    np.testing.assert_allclose(binomial(np.array([found.lower, found.upper])), level, rtol=1e-5)
    empty = at_limit(Shares(), deaths([10, 20, 30, 0]), "limit")
    found = jg.profile(empty, "w[3]")
    assert (found.lower, found.upper) == pytest.approx((0, -np.expm1(-level / 120)))

    def poisson(rate):
        rates = np.array([min(0.01, rate), min(0.02, rate), rate, max(0.04, rate)]) * 1000
        return 2 * np.sum(D * np.log(D / rates) + rates - D)

    found = jg.profile(rising, "x[2]")
    np.testing.assert_allclose([poisson(np.exp(found.lower)), poisson(np.exp(found.upper))], level, rtol=1e-5)
    grid = jg.contours(shares, "w[2]", "w[3]", x=[0.3, 0.7], y=[0.35])
    inside = 2 * (40 * np.log(0.4 / 0.35) + 30 * np.log(0.3 / 0.35))
    np.testing.assert_allclose(grid.deviance, [[inside, np.inf]], rtol=1e-6)


@pytest.mark.slow
def test_fit_each_and_saving(shares, tmp_path):
    data = deaths([*D, *D[::-1] * 4], group=list("aaaabbbb"))
    summary = jg.fit_each(Shares(), data, by="group").summary()
    np.testing.assert_allclose(summary["w[3]"], [0.4, 0.1], rtol=1e-6)
    np.testing.assert_allclose(summary["w[3].standard_error"], [0.24**0.5 / 10, 0.3 / 20], rtol=1e-5)
    jg.save(shares, tmp_path / "fit.json")
    loaded = jg.load(tmp_path / "fit.json", custom=[Shares])
    np.testing.assert_array_equal(loaded.covariance, shares.covariance)
    assert repr(loaded).splitlines()[2:] == repr(shares).splitlines()[2:]


def test_unconstrain_and_with_parameters():
    free, rebuild = jg.unconstrain(Shares(w=D / 100))
    assert free["w"].shape == (3,)
    np.testing.assert_allclose([rebuild(free).w, jax.jit(rebuild)(free).w], [D / 100] * 2, rtol=1e-6)
    np.testing.assert_allclose(jg.with_parameters(Shares(), {"w[0]": 0.1, "w[1]": 0.4}).w, [0.1, 0.4, 0.25, 0.25])
    with pytest.raises(ValueError, match="add up to 1"):
        jg.with_parameters(Shares(), {"w[0]": 0.1})
    with pytest.raises(ValueError, match="in increasing order"):
        Rising([1, 0, 2, 3])
    with pytest.raises(ValueError, match="must be one vector"):
        jg.fit(Rising([[1, 2], [3, 4]]), deaths(D))
    with pytest.raises(ValueError, match="two single numbers, the lower first"):
        jg.between(3, 1)


@pytest.mark.slow
def test_one_effect_moves_an_increasing_vector_also_from_a_distant_covariate():
    data = deaths([*D, *2 * D], year=[2000.0] * 4 + [2001.0] * 4)
    fit = jg.fit(jg.Regression(Rising(), x="year"), data)
    assert (fit.estimates["x.year"], fit.standard_errors["x.year"]) == pytest.approx((np.log(2), 0.015**0.5))
    np.testing.assert_allclose(values(fit.estimates, X) + 2000 * fit.estimates["x.year"], np.log(D / 1000), rtol=1e-6)
    with pytest.raises(ValueError, match="One number cannot raise all the shares"):
        jg.fit(jg.Regression(Shares(), w="year"), data)


def test_parameters_can_be_read_in_a_penalty_and_a_prediction(shares):
    fit = jg.fit(Shares(), deaths(D), penalty=lambda law: -20 * jnp.log(jg.parameters(law)["w[0]"]))
    np.testing.assert_allclose(fit.model.w, np.array([30, 20, 30, 40]) / 120, rtol=1e-6)
    found = jg.predict(shares, lambda law: jg.parameters(law)["w[0]"] + jg.parameters(law)["w[3]"])
    assert found[:2] == pytest.approx((0.5, 0.05))
