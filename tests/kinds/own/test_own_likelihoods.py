"""A likelihood of the user's own, by row or by group, gets all that a hazard's does."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxgrad as jg
from tests.support import assert_same_fit

RANDOM = np.random.default_rng(0)
SIZES = np.append(RANDOM.integers(1, 9, 119), 70)
SCHOOL = np.repeat(np.arange(120), SIZES)
X = RANDOM.normal(size=len(SCHOOL))
Y = 1 + 2 * X + RANDOM.normal(size=120)[SCHOOL] + 0.5 * RANDOM.normal(size=len(X))
FRAME = pd.DataFrame(
    {"y": Y, "x": X, "school": [f"s{i:03}" for i in SCHOOL], "half": SCHOOL % 2, "w": 1.0 + SCHOOL % 3}
)
DESIGN = np.column_stack([np.ones(len(X)), X])


class Line(jg.Model):
    level: jax.Array = jg.parameter(0.0)
    slope: jax.Array = jg.parameter(0.0)
    noise: jax.Array = jg.parameter(1.0, jg.positive)

    def log_likelihood(self, row):
        return jax.scipy.stats.norm.logpdf(row["y"], self.level + self.slope * row["x"], self.noise)


class Schools(Line):
    """With a normal effect that each group shares."""

    shared: jax.Array = jg.parameter(1.0, jg.positive)

    def log_likelihood(self, rows, present):
        errors, n = jnp.where(present, rows["y"] - self.level - self.slope * rows["x"], 0.0), present.sum()
        own, whole = self.noise**2, self.noise**2 + n * self.shared
        squares = (jnp.sum(errors**2) - self.shared * errors.sum() ** 2 / whole) / own
        return -(squares + (n - 1) * jnp.log(own) + jnp.log(whole) + n * jnp.log(2 * jnp.pi)) / 2


class Misdated(jg.Model):
    law: jg.Hazard
    slip: jax.Array = jg.parameter(0.1, jg.unit_interval)

    def log_likelihood(self, row):
        def density(t):
            return self.law.hazard(t) * jnp.exp(-self.law.cumulative_hazard(0, t))

        return jnp.log((1 - self.slip) * density(row["age"]) + self.slip * density(row["age"] - 1))


def least_squares(weight=1.0, rows=slice(None)):
    """The coefficients, their bread, and each row's score."""
    design, weight = DESIGN[rows], np.broadcast_to(weight, len(X))[rows]
    bread = np.linalg.inv(design.T * weight @ design)
    best = bread @ (design.T * weight) @ Y[rows]
    return best, bread, design * (weight * (Y[rows] - design @ best))[:, None]


def line_of(fit):
    return [fit.estimates["level"], fit.estimates["slope"]]


@pytest.fixture(scope="module")
def line():
    return jg.fit(Line(), jg.records(FRAME))


@pytest.fixture(scope="module")
def schools():
    return jg.fit(Schools(), jg.records(FRAME.sample(frac=1, random_state=0), by="school"))


def test_rows_give_least_squares(line):
    best, bread, _ = least_squares()
    noise = np.sqrt(np.mean((Y - DESIGN @ best) ** 2))
    np.testing.assert_allclose(list(line.estimates.values()), [*best, noise], rtol=1e-8)
    np.testing.assert_allclose(line.covariance[:2, :2], noise**2 * bread, rtol=1e-5)
    right = stats.norm.logpdf(Y, DESIGN @ best, noise)
    np.testing.assert_allclose(jg.pointwise_log_likelihood(line.model, line.data), right, rtol=1e-7)


@pytest.mark.parametrize("way", ["robust", "weight", "count", "cluster"])
def test_sandwiches(way):
    weight = FRAME.w.to_numpy() if way in ("weight", "count") else 1.0
    data = jg.records(FRAME, **{way: "w"} if way in ("weight", "count") else {})
    fit = jg.fit(Line(), data, robust=way != "weight", cluster="school" if way == "cluster" else None)
    best, bread, scores = least_squares(weight)
    scores = np.add.reduceat(scores, np.cumsum(SIZES) - SIZES) if way == "cluster" else scores
    middle = scores.T @ (scores / (weight[:, None] if way == "count" else 1))
    np.testing.assert_allclose(line_of(fit), best, rtol=1e-8)
    np.testing.assert_allclose(fit.covariance[:2, :2], bread @ middle @ bread, rtol=1e-5)


@pytest.mark.slow
def test_groups_of_unequal_sizes_in_any_order(schools):
    def right(level, slope, noise, shared):
        errors = np.split(Y - level - slope * X, np.cumsum(SIZES)[:-1])
        return sum(stats.multivariate_normal(cov=noise**2 * np.eye(len(e)) + shared).logpdf(e) for e in errors)

    assert schools.log_likelihood == pytest.approx(right(**schools.estimates), abs=1e-7)
    for name, error in schools.standard_errors.items():
        sides = [right(**schools.estimates | {name: schools.estimates[name] + k * error / 100}) for k in (-1, 1)]
        assert abs(sides[1] - sides[0]) < 1e-6 < schools.log_likelihood - max(sides)
    assert "120 groups" in repr(schools)


def test_a_law_inside_a_model():
    random = np.random.default_rng(1)
    age = 10 + np.log(random.exponential(size=3000)) / 2 + (random.random(3000) < 0.3)

    def loss(p):
        law = stats.gumbel_l(p[0], p[1])
        return -np.sum(np.log((1 - p[2]) * law.pdf(age) + p[2] * law.pdf(age - 1)) - law.logsf(0))

    fit = jg.fit(Misdated(jg.Gompertz()), jg.records({"age": age}))
    best = optimize.minimize(loss, [10, 0.5, 0.3], method="Nelder-Mead", tol=1e-9)
    assert list(fit.estimates) == ["law.mode", "law.scale", "slip"]
    np.testing.assert_allclose(list(fit.estimates.values()), best.x, rtol=1e-5)
    median = jg.predict(fit, lambda model: jg.quantile(model.law, 0.5))
    assert median.value == pytest.approx(stats.gumbel_l(*best.x[:2]).median(), rel=1e-6)
    with pytest.raises(TypeError, match=r"model\.law"):
        jg.predict(fit, jg.survival, 5)


def test_fixed_profile_comparison_and_prediction(line):
    best, bread, _ = least_squares()
    n, squares = len(X), np.sum((Y - DESIGN @ best) ** 2)
    half = np.sqrt(squares * np.expm1(stats.chi2.ppf(0.95, 1) / n) * bread[1, 1])
    interval = jg.profile(line, "slope")
    np.testing.assert_allclose([interval.lower, interval.upper], best[1] + half * np.array([-1, 1]), rtol=1e-7)
    test = jg.likelihood_ratio_test(jg.fit(Line(), line.data, fixed={"slope": 2}), line)
    assert test.statistic == pytest.approx(n * np.log1p((best[1] - 2) ** 2 / bread[1, 1] / squares), rel=1e-6)
    found, at = jg.predict(line, lambda model: model.level + 3 * model.slope), np.array([1, 3])
    np.testing.assert_allclose(found[:2], [at @ best, np.sqrt(squares / n * at @ bread @ at)], rtol=1e-6)


@pytest.mark.slow
def test_each_group_and_the_bootstrap(line, schools):
    for half, fit in jg.fit_each(Line(), line.data, by="half").items():
        np.testing.assert_allclose(line_of(fit), least_squares(rows=half == SCHOOL % 2)[0], rtol=1e-7)
    alone = jg.fit(Schools(), jg.records(FRAME[FRAME.half == 1], by="school"))
    assert_same_fit(jg.fit_each(Schools(), schools.data, by="half")[1], alone)
    assert jg.bootstrap(schools, 300).standard_errors["level"] == pytest.approx(
        schools.standard_errors["level"], rel=0.15
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["line", "schools"])
def test_traced_on_a_device_streamed_and_saved(name, request, tmp_path):
    fit = request.getfixturevalue(name)
    model, by = type(fit.model)(), {"by": "school"} if name == "schools" else {}
    with jax.enable_x64(True):
        top = jax.jit(jg.maximize)(model, fit.data)
        assert top.status == "converged"
        np.testing.assert_allclose(np.sqrt(np.diag(top.covariance)), list(fit.standard_errors.values()), rtol=1e-5)
    assert_same_fit(jg.fit(model, fit.data, devices=jax.devices()), fit)
    FRAME.to_parquet(tmp_path / "rows.parquet")
    streamed = jg.fit(model, jg.stream(tmp_path / "rows.parquet", batch_rows=50, **by))
    assert_same_fit(streamed, fit)
    jg.save(pickle.loads(pickle.dumps(streamed)), tmp_path / "fit.json")
    loaded = jg.load(tmp_path / "fit.json", custom=[type(model)])
    assert jg.compare({"loaded": loaded, "fresh": fit}).delta_aic.max() < 1e-6


@pytest.mark.slow
def test_training_and_derivatives_in_the_data(line):
    trained = jg.fit(Line(), line.data, optimizer=optax.adam(0.02), batch_size=100, epochs=150)
    assert line.log_likelihood - 0.3 < trained.log_likelihood <= line.log_likelihood
    with jax.enable_x64(True):
        slopes = jax.grad(lambda y: jg.maximize(Line(), jg.records({"y": y, "x": X})).model.slope)(Y)
        np.testing.assert_allclose(slopes, (least_squares()[1] @ DESIGN.T)[1], atol=1e-9)


def test_a_regression_inside_a_model():
    class Timed(jg.Model):
        law: jg.Hazard

        def log_likelihood(self, row):
            return self.law.log_hazard(row["t"]) - self.law.cumulative_hazard(0, row["t"])

    table, law = {"t": np.exp(Y / 4), "g": np.where(X > 0, "a", "b")}, jg.Regression(jg.Weibull(), ph="g")
    own, ours = jg.fit(Timed(law), jg.records(table)), jg.fit(law, jg.lifetimes(table, exit="t"))
    np.testing.assert_allclose(own.summary(), ours.summary(), rtol=1e-5)
    more = {"t": np.append(table["t"], np.nan), "g": np.append(table["g"], "only in a dropped row")}
    with pytest.warns(jg.DataWarning, match="Dropped 1 of"):
        assert_same_fit(jg.fit(Timed(law), jg.records(more), invalid="drop"), own)


class Unsummed(Line):
    def log_likelihood(self, rows, present):
        return super().log_likelihood(rows)


class Logged(Line):
    def log_likelihood(self, row):
        return super().log_likelihood(row) + jnp.log(row["x"])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: jg.fit(Line(), jg.records(FRAME.drop(columns="x"))), "reads 'x', which is no numeric column"),
        (lambda: jg.fit(Line(), jg.records(FRAME.assign(x=np.where(SCHOOL == 3, np.nan, X)))), "'x' is missing in"),
        (lambda: jg.fit(Line(), jg.records(FRAME, by="school")), r"must take \(self, rows, present\)"),
        (lambda: jg.fit(Schools(), jg.records(FRAME)), 'by="column"'),
        (lambda: jg.fit(Unsummed(), jg.records(FRAME, by="school")), "one number.*where=present"),
        (lambda: jg.fit(Logged(), jg.records(FRAME)), "log-likelihood is nan in .* rows"),
        (lambda: jg.fit(Line(), jg.lifetimes(exit=[1.0])), "takes records"),
        (lambda: jg.fit(jg.Weibull(), jg.records(FRAME)), "must be Observations"),
        (lambda: jg.records(FRAME, count=np.abs(X), by="school"), "'count' must be the same in all rows"),
        (lambda: jg.fit(Schools(), jg.records(FRAME, by="school"), cluster="x"), "'x' must be the same in all rows"),
        (lambda: jg.records(FRAME, weight="x"), "'weight' is missing, negative"),
    ],
)
def test_refusals(call, message):
    with pytest.raises((TypeError, ValueError, jg.FitError), match=message):
        call()


def test_a_stream_whose_groups_are_apart_is_refused(tmp_path):
    FRAME.sample(frac=1, random_state=0).to_parquet(tmp_path / "rows.parquet")
    with pytest.raises(jg.DataError, match="must lie together"):
        jg.fit(Schools(), jg.stream(tmp_path / "rows.parquet", batch_rows=50, by="school"))


class Claims(jg.Model):
    rate: jax.Array = jg.parameter(1.0, jg.positive)
    shape: jax.Array = jg.parameter(1.0, jg.positive)

    def log_likelihood(self, row):
        n, k, gammaln = row["n"], self.shape, jax.scipy.special.gammaln
        return n * jnp.log(self.rate / k) + gammaln(k + n) - gammaln(k) - (k + n) * jnp.log1p(self.rate / k)


@pytest.mark.parametrize("size", [200, 20_000])
@pytest.mark.parametrize("seed", range(5))
def test_a_limit_near_which_the_code_loses_its_digits(seed, size):
    n = np.random.default_rng(seed).binomial(8, 0.1, size)
    if n.var() >= n.mean():
        n = np.minimum(n, 2)
    with pytest.warns(jg.FitWarning, match="shape = inf"):
        fit = jg.fit(Claims(), jg.records({"n": n}))
    assert fit.log_likelihood == pytest.approx(n.sum() * (np.log(n.mean()) - 1), abs=1e-4 * size / 200)
    np.testing.assert_allclose(fit.summary().iloc[0, :2], [n.mean(), np.sqrt(n.mean() / size)], rtol=1e-4)
    upper = jg.profile(fit, "rate").upper
    assert 2 * size * (upper - n.mean() - n.mean() * np.log(upper / n.mean())) == pytest.approx(3.8415, rel=0.01)


class Means(jg.Model):
    means: jax.Array = jg.parameter([0.0, 0.0])

    def log_likelihood(self, row):
        return -((row["y"] - self.means[row["half"].astype(int)]) ** 2) / 2


def test_a_column_as_an_index_in_a_stream_with_a_wholly_invalid_batch(tmp_path):
    frame = FRAME.assign(half=FRAME.half == 1, y=np.where(np.arange(len(Y)) < 150, np.nan, Y))
    frame.to_parquet(tmp_path / "rows", partition_cols=["half"])
    with pytest.warns(jg.DataWarning, match="Dropped 150 invalid rows"):
        fit = jg.fit(Means(), jg.stream(tmp_path / "rows", batch_rows=50), invalid="drop")
    np.testing.assert_allclose(fit.model.means, frame.groupby("half").y.mean(), rtol=1e-8)
    frame.assign(y=Y).drop(columns="half").to_parquet(next((tmp_path / "rows").glob("*/*")))
    with pytest.raises(jg.DataError, match="files changed"):
        jg.profile(fit, "means[0]")
