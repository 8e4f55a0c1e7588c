"""Totals, populations, bare models and one's own functions in `predict` and `contrast`."""

import tracemalloc

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import jaxgrad as jg
from jaxgrad.inference import targets
from jaxgrad.numerics import compilation

RANDOM = np.random.default_rng(0)
BOOK = {"x": RANDOM.normal(size=300), "age": RANDOM.uniform(0, 5, 300), "sum": RANDOM.uniform(-1, 9, 300)}


@pytest.fixture(scope="module")
def fit():
    exits = np.random.default_rng(1).exponential(10 * np.exp(-0.8 * BOOK["x"]))
    return jg.fit(jg.Regression(jg.Exponential(), ph="x"), jg.lifetimes(BOOK, exit=exits))


def with_error(fit, function):
    """A function of the rows' rates, and its standard error by differences."""

    def at(free):
        return function(np.exp(free[0] + free[1] * BOOK["x"]))

    gradient = np.array([(at(fit.free + step) - at(fit.free - step)) / 2e-5 for step in 1e-5 * np.eye(2)])
    return at(fit.free), np.sqrt(gradient @ fit.free_covariance @ gradient)


def test_a_total_has_the_error_of_the_sum_in_slabs_of_any_size(fit, monkeypatch):
    monkeypatch.setattr(targets, "_SLAB", 8 * 70)
    expected = with_error(fit, lambda rates: BOOK["sum"] @ (1 / (1 - np.exp(-rates) / 1.04)))
    found = jg.predict(fit, jg.annuity, jg.Column("age"), interest=0.04, covariates=BOOK, total="sum")
    assert_allclose(found[:2], expected, rtol=1e-7)
    assert found.lower < found.value < found.upper
    counted = jg.predict(fit, jg.survival, [1, 4], covariates=BOOK, total=True)
    assert_allclose(np.transpose(counted[:2])[1], with_error(fit, lambda rates: np.exp(-4 * rates).sum()), rtol=1e-7)
    stressed = jg.contrast(fit, jg.survival, 4, covariates={"x": 0.0}, versus={}, population=BOOK, total="sum")
    baseline = 1 / BOOK["x"][0] - 1 / BOOK["x"][1]

    def change(rates):
        base = np.exp((np.log(rates[0]) / BOOK["x"][0] - np.log(rates[1]) / BOOK["x"][1]) / baseline)
        return BOOK["sum"] @ (np.exp(-4 * base) - np.exp(-4 * rates))

    assert_allclose(stressed[:2], with_error(fit, change), rtol=1e-6)


def mean_curve(rates, t):
    return np.exp(-rates * t).mean()


@pytest.mark.parametrize(
    ("quantity", "arguments", "function"),
    [
        (jg.hazard, [6], lambda r: (r * np.exp(-6 * r)).mean() / mean_curve(r, 6)),
        (jg.survival, [9, 3], lambda r: mean_curve(r, 9) / mean_curve(r, 3)),
        (jg.cumulative_hazard, [9], lambda r: -np.log(mean_curve(r, 9))),
        (jg.life_expectancy, [3], lambda r: (np.exp(-3 * r) / r).mean() / mean_curve(r, 3)),
        (jg.quantile, [0.5, 2], lambda r: optimize.brentq(lambda t: mean_curve(r, t) / mean_curve(r, 2) - 0.5, 0, 99)),
    ],
)
def test_the_quantities_of_a_mean_curve(fit, quantity, arguments, function):
    found = jg.predict(fit, quantity, *arguments, covariates=BOOK, average="survival")
    assert_allclose(found[:2], with_error(fit, function), rtol=1e-6)


@pytest.mark.slow
def test_a_populations_hazard_is_that_of_standsurv(shared):
    patients = pd.read_csv(shared / "data" / "bc.csv")
    fit = jg.fit(jg.Regression(jg.Weibull(), aft="group"), jg.lifetimes(patients, exit="recyrs", event="censrec"))
    # flexsurv 2.3.2: standsurv(fit, type = "hazard", t = 5).
    assert jg.predict(fit, jg.hazard, 5, covariates=patients, average="survival").value == pytest.approx(
        0.178683205, rel=1e-4
    )


def test_a_bare_model_has_values_and_no_errors():
    model = jg.Decrements(a=jg.Regression(jg.Exponential(0.1), ph=jg.Column("x")), b=jg.Exponential(0.1))
    found = jg.predict(model, jg.survival, 2, covariates=BOOK, total="sum")
    assert found.value == pytest.approx(BOOK["sum"] @ np.exp(-0.2 - 0.2 * np.exp(BOOK["x"])))
    assert np.isnan(found[1:]).all()
    assert jg.contrast(
        model, jg.hazard, 1, covariates={"x": np.log(3)}, versus={"x": 0}, kind="ratio"
    ).value == pytest.approx(2)
    line = jg.plot.survival(model, covariates={"x": 0.0}, times=[0, 5]).lines[0]
    assert_allclose(line.get_ydata(), [1, np.exp(-1)])


@pytest.mark.parametrize("covariates", [None, {"x": 2.0}])
def test_inside_predict_the_parameters_have_the_fits_names(fit, covariates):
    def ratio(model):
        assert list(jg.parameters(model)) == list(fit.estimates)
        return jnp.exp(jg.parameters(model)["ph.x"])

    found = jg.predict(fit, ratio, covariates=covariates, bounds=(0, np.inf))
    expected = np.exp(fit.estimates["ph.x"] + 1.959964 * fit.standard_errors["ph.x"] * np.array([0, -1, 1]))
    assert_allclose(np.ravel([found.value, found.lower, found.upper]), expected, rtol=1e-6)


@pytest.mark.slow
def test_a_hazard_ratio_of_cox_is_that_of_r(shared):
    data = jg.lifetimes(shared / "data" / "lung.csv", exit="time", event="status")
    fit = jg.fit(jg.Regression(jg.Cox(), ph="female"), data)
    found = jg.predict(
        fit, lambda m: jnp.exp(jg.parameters(m)["ph.female"]), covariates={"female": 1}, bounds=(0, np.inf)
    )
    # survival 3.8: summary(coxph(Surv(time, status) ~ female))$conf.int.
    assert_allclose(
        np.ravel([found.value, found.lower, found.upper]), [0.59233006, 0.426636178, 0.822374936], rtol=1e-5
    )


def test_asking_again_compiles_nothing_unless_what_the_function_reads_has_changed(fit, monkeypatch):
    compiled = []
    compile_lowered = compilation.compile_lowered
    monkeypatch.setattr(compilation, "compile_lowered", lambda *given: compiled.append(1) or compile_lowered(*given))
    settings = {"times": np.array([1.0]), "quantity": jg.survival}

    def ask():
        compiled.clear()
        value = jg.predict(
            fit, lambda m, age: settings["quantity"](m, age + settings["times"][0]), jg.Column("age"), covariates=BOOK
        ).value
        return value, len(compiled)

    rates = fit.estimates["rate"] * np.exp(fit.estimates["ph.x"] * BOOK["x"])
    assert_allclose(ask()[0], np.exp(-rates * (BOOK["age"] + 1)))
    assert ask()[1] == 0
    settings["times"][0] = 2.0
    assert_allclose(ask()[0], np.exp(-rates * (BOOK["age"] + 2)))
    settings["quantity"] = jg.hazard
    assert_allclose(ask()[0], rates)


@pytest.mark.slow
def test_a_contrast_of_cox_never_holds_rows_times_events():
    random, size = np.random.default_rng(0), 4000
    table = {"x": random.normal(size=size), "treated": random.integers(0, 2, size)}
    fit = jg.fit(jg.Regression(jg.Cox(), ph="x + treated"), jg.lifetimes(table, exit=10 * random.weibull(1.5, size)))
    sides = {"covariates": table | {"treated": np.ones(size)}, "versus": table | {"treated": np.zeros(size)}}
    tracemalloc.start()
    found = jg.contrast(fit, jg.survival, 5, **sides)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.5 * 8 * size**2
    alone = jg.contrast(
        fit, jg.survival, 5, **{name: {k: v[-2:] for k, v in side.items()} for name, side in sides.items()}
    )
    assert_allclose(np.array(found)[:, -2:], alone, rtol=1e-9)


@pytest.mark.slow
def test_under_late_entry_the_plot_of_a_true_model_follows_the_crude_curve():
    random, size = np.random.default_rng(0), 20_000
    ill, entry = random.random(size) < 0.5, random.uniform(55, 90, size)
    death = 90 + 9 * np.log(np.exp((entry - 90) / 9) + random.exponential(size=size) / np.where(ill, 4, 1))
    lives = {"entry": entry, "exit": np.minimum(death, entry + 5), "died": death < entry + 5, "ill": ill * 1.0}
    fit = jg.fit(jg.Regression(jg.Gompertz(), ph="ill"), jg.lifetimes(lives, entry="entry", exit="exit", event="died"))
    ages = np.arange(60, 94)
    curves = {
        line.get_label(): np.interp(ages, *map(np.asarray, line.get_data())) for line in jg.plot.survival(fit).lines
    }
    assert_allclose(curves["fitted"], curves["crude"], atol=0.02)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"total": True}, "A total needs covariates"),
        ({"total": "pension", "covariates": BOOK}, "no column 'pension'"),
        ({"total": "sum", "covariates": BOOK | {"sum": np.full(300, np.nan)}}, "'sum' is missing"),
        ({"total": True, "average": True, "covariates": BOOK}, "not both"),
        ({"average": "mean", "covariates": BOOK}, "average must be"),
        ({"average": "survival", "given": jg.Column("age"), "covariates": BOOK}, "the same times for all"),
    ],
)
def test_what_makes_no_sense(fit, options, message):
    with pytest.raises(ValueError, match=message):
        jg.predict(fit, jg.survival, 9, **options)
