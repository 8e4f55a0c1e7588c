"""A factor of many levels is held as codes. It must give what a column for each level gives."""

import formulaic
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import jaxgrad as jg
from jaxgrad.files import as_table


def lives(rows=4000, seed=0, levels=30):
    generator = np.random.default_rng(seed)
    g, h = generator.integers(levels, size=rows), generator.integers(25, size=rows)
    x, sex = generator.normal(size=rows), generator.choice(["f", "m"], rows)
    time = generator.exponential(10 / np.exp(0.3 * np.sin(g) + 0.2 * x + 0.1 * np.cos(h)))
    return pd.DataFrame(
        {
            "time": np.minimum(time, 25),
            "event": time < 25,
            "g": [f"({i}, {i + 1}]" for i in g],
            "h": [f"h:{i:02}" for i in h],
            "number": g,
            "x": x,
            "sex": sex,
            "year": 2000 + generator.integers(20, size=rows),
            "amount": generator.uniform(0.5, 2, rows),
            "family": generator.integers(300, size=rows),
        }
    )


LIVES = lives()


def observed(frame=LIVES, **options):
    return jg.lifetimes(frame, exit="time", event="event", **options)


def poisson(design, frame, weights=1.0):
    """An exponential regression by Newton's method: its estimates, covariance, scores and log-likelihood."""
    x, deaths, time = np.asarray(design, float), frame.event.to_numpy(float), frame.time.to_numpy()
    weights = np.broadcast_to(weights, len(x))
    b = np.append(np.log(deaths.sum() / time.sum()), np.zeros(x.shape[1] - 1))
    for _ in range(30):
        expected = time * np.exp(x @ b)
        covariance = np.linalg.inv(x.T * (weights * expected) @ x)
        b = b + covariance @ (x.T @ (weights * (deaths - expected)))
    return b, covariance, x * (weights * (deaths - expected))[:, None], weights @ (deaths * (x @ b) - expected)


def dense(formula, frame=LIVES):
    """formulaic's own columns, with the levels in jaxgrad's order."""
    ordered = frame.assign(g=pd.Categorical(frame.g, as_table(frame).labels("g").levels))
    return formulaic.model_matrix(formula, ordered)


def check(fit, design, b, covariance):
    assert list(fit.estimates)[1:] == [f"ph.{name}" for name in design.columns[1:]]
    errors = np.sqrt(covariance.diagonal())
    np.testing.assert_allclose((fit.free - b) / errors, 0, atol=1e-6)
    np.testing.assert_allclose((fit.free_covariance - covariance) / np.outer(errors, errors), 0, atol=1e-5)


@pytest.mark.parametrize(
    "formula",
    [
        "g",
        "x + g + sex + year + h",
        "g * x",
        "sex + sex:g",
        "x:g + h",
        "C(number, Treatment(7)) * sex + center(x)",
        "bs(x, df=3):C(number % 24 + 0.5) + year",
        "h + I(x * (h == 'h:03'))",
        "C(g, Sum) + h",
    ],
)
def test_equals_a_column_for_each_level(formula):
    frame = lives(12_000) if "bs" in formula else LIVES
    fit, design = jg.fit(jg.Regression(jg.Exponential(), ph=formula), observed(frame)), dense(formula, frame)
    b, covariance, _, value = poisson(design, frame)
    assert fit.status == "converged"
    assert fit.log_likelihood == pytest.approx(value, rel=1e-11)
    check(fit, design, b, covariance)
    (columns,) = fit.data.design.values()
    assert len(columns) < 12 or "Sum" in formula
    rows = np.asarray(design, float)[[5, 2, 900]]
    found = jg.predict(fit, jg.hazard, 1.0, covariates=frame.iloc[[5, 2, 900]])
    np.testing.assert_allclose(found.value, np.exp(rows @ b), rtol=1e-6)
    np.testing.assert_allclose(found.standard_error / found.value, np.sqrt(np.diag(rows @ covariance @ rows.T)), 1e-5)


@pytest.mark.slow
def test_two_large_factors_in_one_term():
    frame = lives(30_000, levels=24)
    fit = jg.fit(jg.Regression(jg.Exponential(), ph="g * h"), observed(frame))
    cells = frame.groupby(["g", "h"])[["event", "time"]].sum().reset_index()
    found = jg.predict(fit, jg.hazard, 1.0, covariates=cells)
    np.testing.assert_allclose(found.value, cells.event / cells.time, rtol=1e-6)
    np.testing.assert_allclose(found.standard_error, np.sqrt(cells.event) / cells.time, rtol=1e-5)


@pytest.mark.slow
def test_sandwiches():
    formula, model = "g * x + h", jg.Regression(jg.Exponential(), ph="g * x + h")
    b, bread, scores, _ = poisson(dense(formula), LIVES, LIVES.amount.to_numpy())
    check(jg.fit(model, observed(weight="amount")), dense(formula), b, bread @ scores.T @ scores @ bread)
    sums = pd.DataFrame(scores).groupby(LIVES.family).sum().to_numpy()
    check(jg.fit(model, observed(weight="amount"), cluster="family"), dense(formula), b, bread @ sums.T @ sums @ bread)


@pytest.mark.slow
def test_streamed_saved_and_traced(tmp_path):
    formula, model = "g * center(x)", jg.Regression(jg.Exponential(), ph="g * center(x)")
    b, bread, scores, value = poisson(dense(formula), LIVES)
    ordered = LIVES.sort_values("number")
    for part in range(3):
        ordered.iloc[part * 1500 : part * 1500 + 1500].to_parquet(tmp_path / f"{part}.parquet")
    fit = jg.fit(model, jg.stream(tmp_path, exit="time", event="event"), cluster="family")
    sums = pd.DataFrame(scores).groupby(LIVES.family).sum().to_numpy()
    check(fit, dense(formula), b, bread @ sums.T @ sums @ bread)
    jg.save(fit, tmp_path / "fit.json")
    bound, data = jg.bind(jg.load(tmp_path / "fit.json").model, observed())
    assert jg.log_likelihood(bound, data) == pytest.approx(value, rel=1e-11)
    assert float(jax.jit(jg.log_likelihood)(bound, data)) == pytest.approx(value, rel=1e-4)
    with pytest.raises(jg.DataError, match="never saw"):
        jg.predict(fit, jg.hazard, 1.0, covariates={"g": ["other"], "x": [0.0]})


def test_an_unseen_number_is_refused():
    model, _ = jg.bind(jg.Regression(jg.Exponential(), ph="C(number)"), observed())
    with pytest.raises(jg.DataError, match="never saw.*77"):
        jg.hazard(model, 1.0, covariates={"number": [3, 77]})


def test_levels_without_events_are_at_their_limits():
    frame = lives(6000, levels=120)
    empty = frame.number.isin(range(50, 70))
    frame.loc[empty, "event"] = False
    with pytest.warns(jg.FitWarning, match="level of a covariate without an event"):
        fit = jg.fit(jg.Regression(jg.Exponential(), ph="g"), observed(frame))
    assert set(fit.boundary) == {f"ph.g[T.{level}]" for level in frame.g[empty]}
    cells = frame[~empty].groupby("g")[["event", "time"]].sum()
    assert fit.log_likelihood == pytest.approx((cells.event * (np.log(cells.event / cells.time) - 1)).sum(), abs=1e-6)


def test_nested_factors_are_named_as_collinear():
    frame = lives(6000, levels=120).assign(region=lambda each: np.where(each.number < 60, "north", "south"))
    with pytest.raises(jg.DataError, match=r"collinear"):
        jg.fit(jg.Regression(jg.Exponential(), ph="g + region"), observed(frame))


class Level(jg.Hazard):
    rate: jax.Array = jg.parameter(0.1, jg.positive)

    def hazard(self, t):
        return self.rate * jnp.ones_like(t)


@pytest.mark.slow
def test_own_laws_causes_fixed_levels_and_groups():
    design, effect = dense("g + year"), "g + year"
    b, covariance, _, _ = poisson(design, LIVES)
    fit = jg.fit(jg.Regression(Level(), rate=effect), observed())
    np.testing.assert_allclose(fit.free, b, atol=1e-6)
    np.testing.assert_allclose(fit.free_covariance, covariance, rtol=1e-4, atol=1e-9)

    frame = LIVES.assign(cause=np.where(LIVES.event, np.where(LIVES.family % 2, "a", "b"), None))
    model = jg.Decrements(a=jg.Regression(jg.Exponential(), ph="g"), b=jg.Regression(jg.Exponential(), ph="g + x"))
    fit = jg.fit(model, jg.lifetimes(frame, exit="time", cause="cause"))
    parts = [poisson(dense(own), frame.assign(event=frame.cause == c))[0] for c, own in (("a", "g"), ("b", "g + x"))]
    np.testing.assert_allclose(fit.free, np.concatenate(parts), atol=1e-6)

    first, second, third = (f"ph.{name}" for name in dense("g").columns[1:4])
    fit = jg.fit(jg.Regression(jg.Exponential(), ph="g"), observed(), fixed={first: 0.0}, tied=[(second, third)])
    x = np.asarray(dense("g"), float)
    assert fit.log_likelihood == pytest.approx(poisson(np.c_[x[:, 0], x[:, 2] + x[:, 3], x[:, 4:]], LIVES)[3], 1e-11)

    each = jg.fit_each(jg.Regression(jg.Exponential(), ph="g"), observed(), by="sex", robust=True)
    women = LIVES[LIVES.sex == "f"]
    b, bread, scores, _ = poisson(dense("g", women), women)
    check(each["f"], dense("g", women), b, bread @ scores.T @ scores @ bread)


@pytest.mark.slow
def test_knots_under_aft_are_placed_as_with_columns():
    matrix = np.asarray(dense("g + x"), float)[:, 1:]
    coded = jg.fit(jg.Regression(jg.RoystonParmar(1), aft="g + x"), observed())
    plain = jg.fit(jg.Regression(jg.RoystonParmar(1), aft=jg.Linear(30)), observed(covariates=matrix))
    np.testing.assert_allclose(coded.free, plain.free, atol=1e-4)


def test_a_large_fit_starts_without_its_levels():
    frame = lives(80_000, levels=1200)
    fit = jg.fit(jg.Regression(jg.Exponential(), ph="g"), observed(frame))
    cells = frame.groupby("g")[["event", "time"]].sum()
    assert fit.log_likelihood == pytest.approx((cells.event * (np.log(cells.event / cells.time) - 1)).sum(), abs=1e-6)
    with pytest.raises(jg.DataError, match="5,000 with 10 rows for each"):
        jg.fit(jg.Regression(jg.Exponential(), ph="g"), observed(frame[:8000]))


@pytest.mark.slow
def test_effects_that_a_weibull_cannot_tell_apart_are_not_said_to_run_off():
    random = np.random.default_rng(0)
    table = {"g": random.choice(list("abcde"), 8000), "t": random.weibull(1.3, 8000)}
    fit = jg.fit(jg.Regression(jg.Weibull(), ph="g", aft="g"), jg.lifetimes(table, exit="t"), throw=False)
    assert fit.status == "not_identified"


def test_an_expectancy_that_a_level_without_events_makes_infinite():
    data = jg.lifetimes({"g": list("aabb"), "t": [1, 2, 3, 4], "d": [1, 1, 0, 0]}, exit="t", event="d")
    with pytest.warns(jg.FitWarning, match="at a limit"):
        fit = jg.fit(jg.Regression(jg.Exponential(), ph="g"), data)
    assert jg.predict(fit, jg.survival, 2, covariates={"g": ["b"]}).value == pytest.approx(1)
    with pytest.warns(jg.ExtrapolationWarning), pytest.warns(jg.FitWarning, match="grow without end"):
        jg.predict(fit, jg.life_expectancy, covariates={"g": ["b"]})
