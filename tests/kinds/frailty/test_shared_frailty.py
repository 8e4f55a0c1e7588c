import json

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, special, stats

import jaxgrad as jg
from jaxgrad.cli import main
from tests.kinds.references import HiddenWeibull, along, assert_maximum, derivatives, log_mean, spells
from tests.support import assert_same_fit

DISTRIBUTIONS = ("gamma", "lognormal")
COLUMNS = {"entry": "start", "exit": "stop", "event": "event"}


def schemes(groups=8, variance=0.6, seed=0):
    """Groups of 1 to 40 Weibull lives, half of whom enter late."""
    generator = np.random.default_rng(seed)
    group = np.repeat(np.arange(groups), np.resize([1, 40, 3, 20, 12], groups))
    x, start = generator.normal(size=len(group)), generator.uniform(0, 2, len(group)) * (group % 2)
    risk = generator.gamma(1 / variance, variance, groups)[group] * np.exp(0.5 * x) if variance else np.exp(0.5 * x)
    time = 5 * ((start / 5) ** 1.5 + generator.exponential(size=len(group)) / risk) ** (1 / 1.5)
    return pd.DataFrame({"group": group, "x": x, "start": start, "stop": np.minimum(time, 8), "event": time < 8})


TABLE = schemes()
DATA = jg.lifetimes(TABLE, **COLUMNS)


def shared_weibull(distribution="gamma", selected=False, family=jg.Weibull):
    return jg.SharedFrailty(jg.Regression(family(), ph="x"), "group", distribution, selected)


def accrued(free, table, time):
    return (time / np.exp(free[1])) ** np.exp(free[0]) * np.exp(free[2] * table.x)


def by_group(free, distribution="gamma", selected=False, table=TABLE):
    before, whole = (accrued(free, table, table[name]) for name in ("start", "stop"))
    logs = table.event * np.log(np.exp(free[0]) * whole / table.stop)
    sums = pd.DataFrame([logs, table.event * 1.0, whole - before * (not selected), before]).T.groupby(table.group).sum()

    def mixed(events, expected):
        if distribution == "gamma":
            k = np.exp(-free[3])
            return (
                special.gammaln(k + events) - special.gammaln(k) + k * np.log(k) - (k + events) * np.log(k + expected)
            )
        u = np.linspace(-10, 10, 4001) * np.exp(free[3] / 2)
        prior = special.log_softmax(-(u**2) / 2 / np.exp(free[3]))
        return special.logsumexp(prior + events * u - expected * np.exp(u))

    return np.array([a + mixed(d, h) - selected * mixed(0, unseen) for a, d, h, unseen in sums.to_numpy()])


@pytest.fixture(scope="module")
def fit():
    return jg.fit(shared_weibull(), DATA)


@pytest.mark.slow
@pytest.mark.parametrize("selected", [False, True])
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_exact_rows(distribution, selected):
    fit = jg.fit(shared_weibull(distribution, selected), DATA)
    assert list(fit.estimates) == ["shape", "scale", "ph.x", "variance"]
    assert_maximum(fit, lambda free: by_group(free, distribution, selected).sum())
    with jax.enable_x64(True):
        values = jax.jit(jg.pointwise_log_likelihood)(*jg.bind(fit.model, DATA))
    np.testing.assert_allclose(np.bincount(TABLE.group, values), by_group(fit.free, distribution, selected))


@pytest.mark.slow
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_interval_rows(distribution):
    lower = np.where(TABLE.event & (TABLE.x > -0.5), np.maximum(np.floor(TABLE.stop), TABLE.start), TABLE.stop)
    upper = np.where(TABLE.event, np.where(TABLE.x > -0.5, np.ceil(TABLE.stop), TABLE.stop), np.inf)
    data, u = jg.intervals(TABLE, entry="start", lower=lower, upper=upper), np.linspace(-40, 6, 1501)[:, None]

    def reference(free):
        start, low, high = (accrued(free, TABLE, t).to_numpy() * np.exp(u) for t in (TABLE.start, lower, upper))
        with np.errstate(divide="ignore"):
            rows = np.where(
                lower == upper, np.log(np.exp(free[0]) * low / lower.clip(1e-9)), np.log(-np.expm1(low - high))
            )
        prior = u - np.exp(u) if distribution == "gamma" else -(u**2) / 2
        sums = (rows + start - low) @ pd.get_dummies(TABLE.group).to_numpy(float)
        return special.logsumexp(sums + special.log_softmax(prior / np.exp(free[3])), axis=0).sum()

    fit = jg.fit(shared_weibull(distribution), data)
    assert_maximum(fit, reference)
    if distribution == "gamma":
        with jax.enable_x64(True):
            np.testing.assert_allclose(jax.jit(jg.log_likelihood)(*jg.bind(fit.model, data)), fit.log_likelihood)


@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
@pytest.mark.parametrize("variance", [0.01, 1.0, 8.0])
def test_groups_from_one_life_to_many_with_causes_in_intervals(distribution, variance):
    table = {"group": [0, 1, 2, 2, 2], "count": [1, 1, 6e4, 3e4, 1e4], "cause": [None, "a", None, "a", "b"]}
    data = jg.intervals(table, lower=[1, 0, 2, 1, 1], upper=[np.inf, 9, np.inf, 2, 2], cause="cause", count="count")
    model = jg.SharedFrailty(
        jg.Decrements(a=jg.Exponential(0.2), b=jg.Exponential(0.1)), "group", distribution, variance=variance
    )

    def large(z):
        return -0.3 * z * 16e4 + 4e4 * np.log(-np.expm1(-0.3 * z)) + 3e4 * np.log(2 / 3) + 1e4 * np.log(1 / 3)

    small = (lambda z: -0.3 * z, lambda z: np.log(-np.expm1(-2.7 * z) * 2 / 3))
    u = np.linspace(-0.6, 0.4, 20001)
    prior = stats.loggamma(1 / variance, np.log(variance)) if distribution == "gamma" else stats.norm(0, variance**0.5)
    expected = [log_mean(each, variance, distribution) for each in small]
    expected.append(special.logsumexp(large(np.exp(u)) + prior.logpdf(u)) + np.log(u[1] - u[0]))
    np.testing.assert_allclose(jg.pointwise_log_likelihood(model, data)[:3], expected, rtol=1e-12, atol=1e-6)


@pytest.mark.slow
def test_an_own_law(fit):
    assert_same_fit(jg.fit(shared_weibull(family=HiddenWeibull), DATA), fit, 1e-5)


def test_exposures_are_negative_binomial():
    table = {"group": np.arange(6), "age": np.full(6, 60), "deaths": [3, 30, 9, 1, 14, 22], "time": np.full(6, 500.0)}
    data = jg.exposures(table, age="age", deaths="deaths", central="time")
    deaths = np.array(table["deaths"])

    def reference(free):
        mean, k = 500 * np.exp(free[0]), np.exp(-free[1])
        return (
            stats.nbinom(k, k / (k + mean)).logpmf(deaths) + special.gammaln(deaths + 1) - deaths * np.log(500)
        ).sum()

    assert_maximum(jg.fit(jg.SharedFrailty(jg.Exponential(), "group"), data), reference)


@pytest.mark.slow
def test_selected_histories_under_accelerated_time():
    table = spells()
    data = jg.lifetimes(table, **COLUMNS, id="id")
    model = jg.bind(jg.SharedFrailty(jg.Regression(jg.Weibull(1.4, 6.0), aft="x"), "group", selected=True), data)[0]
    model = jg.with_parameters(model, {"aft.x": -0.4, "variance": 0.5})
    start, stop = (along(table, lambda row, a, b: (b - a) * np.exp(0.4 * row.x)) / 6) ** 1.4
    logs = table.event * (np.log(1.4 / 6 * stop ** (0.4 / 1.4)) + 0.4 * table.x)
    whole = pd.Series(stop).groupby([table.group, table.id]).max().groupby(level=0).sum()
    events, seen = (each.groupby(table.group).sum() for each in (table.event, pd.Series(stop - start)))
    mixed = special.gammaln(2 + events) - (2 + events) * np.log(2 + whole) + 2 * np.log(2 + whole - seen)
    np.testing.assert_allclose(jg.log_likelihood(model, data), logs.sum() + mixed.sum())
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(jg.log_likelihood)(*jg.bind(model, data)), logs.sum() + mixed.sum())


@pytest.mark.slow
def test_weights_are_those_of_groups_and_the_sandwich_adds_up_each():
    weights = 1.0 + np.arange(8) % 3
    fit = jg.fit(shared_weibull(), jg.lifetimes(TABLE, **COLUMNS, weight=weights[TABLE.group]))
    gradient, hessian = derivatives(lambda free: weights @ by_group(free), fit.free)
    scores = np.array([weights * (by_group(fit.free + a) - by_group(fit.free - a)) / 2e-5 for a in np.eye(4) * 1e-5])
    spread = np.linalg.solve(hessian, scores)
    np.testing.assert_allclose(gradient, 0, atol=1e-4)
    np.testing.assert_allclose(fit.free_covariance, spread @ spread.T, rtol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_no_variance_is_a_boundary(distribution):
    data = jg.lifetimes(pd.concat([TABLE.assign(group=k) for k in range(3)]), **COLUMNS)
    with pytest.warns(jg.FitWarning, match="variance"):
        fit = jg.fit(shared_weibull(distribution), data)
    plain = jg.fit(fit.model.family, data)
    assert (fit.status, fit.boundary, fit.estimates["variance"]) == ("boundary", ("variance",), 0.0)
    np.testing.assert_allclose(fit.log_likelihood, plain.log_likelihood)
    np.testing.assert_allclose(fit.standard_errors["ph.x"], plain.standard_errors["ph.x"], rtol=1e-5)
    assert (jg.frailties(fit)[["mean", "lower", "upper"]] == 1).all(axis=None)
    curves = [jg.predict(each, jg.survival, 3.0, covariates={"x": 1}).upper for each in (fit, plain)]
    np.testing.assert_allclose(*curves, rtol=1e-5)


def test_the_likelihood_ratio_test_halves_its_p_value(fit):
    test = jg.likelihood_ratio_test(jg.fit(fit.model.family, DATA), fit)
    assert test.boundary
    np.testing.assert_allclose(test.p_value, stats.chi2(1).sf(test.statistic) / 2)


@pytest.mark.slow
@pytest.mark.parametrize("distribution", DISTRIBUTIONS)
def test_posteriors_and_predictions(distribution):
    fit = jg.fit(shared_weibull(distribution), DATA)
    variance, own = fit.estimates["variance"], TABLE[TABLE.group == 2]
    events, expected = own.event.sum(), (accrued(fit.free, own, own.stop) - accrued(fit.free, own, own.start)).sum()
    prior = stats.gamma(1 / variance, scale=variance) if distribution == "gamma" else stats.lognorm(variance**0.5)

    def mean(function, events=events, expected=expected, top=np.inf):
        return integrate.quad(lambda z: function(z) * prior.pdf(z) * z**events * np.exp(-z * expected), 0, top)[0]

    row, whole = jg.frailties(fit).loc[2], mean(lambda z: 1)
    np.testing.assert_allclose(row[["events", "expected", "mean"]], [events, expected, mean(lambda z: z) / whole])
    tails = [mean(lambda z: 1, top=limit) / whole for limit in (row.lower, row.upper)]
    np.testing.assert_allclose(tails, [0.025, 0.975], atol=1e-5)

    times = np.array([1e-6, 3.0, 30.0])
    hazards = accrued(fit.free, pd.Series({"x": 1.0}), times)
    new = [mean(lambda z: 1, 0, each) for each in hazards]
    np.testing.assert_allclose(jg.survival(fit.model, times, covariates={"x": 1})[0], new, rtol=1e-6)
    known = jg.predict(jg.for_group(fit, 2), jg.survival, times, covariates={"x": 1})
    np.testing.assert_allclose(
        known.value[0], [mean(lambda z: 1, expected=expected + h) / whole for h in hazards], 1e-5
    )
    assert row.standard_deviation < jg.for_group(fit, 2).standard_errors["factor"] < 2 * row.standard_deviation


@pytest.mark.slow
def test_each_cause_is_averaged_over_the_factor():
    model = jg.SharedFrailty(jg.Decrements(a=jg.Exponential(0.2), b=jg.Exponential(0.1)), "group", variance=0.5)
    np.testing.assert_allclose(jg.cumulative_incidence(model, 4.0, cause="a"), 2 / 3 * (1 - 1.6**-2))
    np.testing.assert_allclose(jg.cumulative_hazard(model, 4.0, cause="b"), 2 / 3 * np.log(1.6))


@pytest.mark.slow
def test_it_is_saved_and_loaded(fit, tmp_path):
    for each in (fit, jg.for_group(fit, 1)):
        jg.save(each, tmp_path / "fit.json")
        loaded = jg.load(tmp_path / "fit.json")
        assert repr(loaded.model) == repr(each.model)
        np.testing.assert_array_equal(*(jg.survival(one.model, 2.0, covariates={"x": 1}) for one in (loaded, each)))


def test_the_bootstrap_draws_whole_groups(fit):
    times = np.random.default_rng(0).multinomial(8, np.full(8, 1 / 8))
    first = jg.bootstrap(fit, 2, seed=0).free[0]
    np.testing.assert_allclose(derivatives(lambda free: times @ by_group(free), first)[0], 0, atol=1e-4)


def test_a_stream_keeps_groups_whole(fit, tmp_path):
    TABLE.to_parquet(tmp_path / "rows.parquet")
    assert_same_fit(jg.fit(shared_weibull(), jg.stream(tmp_path / "rows.parquet", batch_rows=70, **COLUMNS)), fit)


@pytest.mark.parametrize(
    ("model", "columns", "options", "message"),
    [
        (shared_weibull(selected=None), {}, {}, "enters late.*selected=True"),
        (shared_weibull(), {"weight": np.arange(len(TABLE))}, {}, "weights of one group differ"),
        (shared_weibull(), {"horizon": 9.0}, {}, "no right truncation"),
        (shared_weibull(), {}, {"cluster": "event"}, "several clusters"),
        (jg.Decrements(a=shared_weibull()), {}, {}, "outermost"),
    ],
)
def test_refusals(model, columns, options, message):
    with pytest.raises((jg.DataError, TypeError), match=message):
        jg.fit(model, jg.lifetimes(TABLE, **COLUMNS, **columns), **options)


@pytest.mark.parametrize("name", ["kidney_exponential_gamma", "kidney_gamma", "kidney_lognormal", "cgd_gamma"])
def test_published_data(shared, name):
    case = json.loads((shared / "cases/models.json").read_text())["cases"][f"frailty_{name}"]
    kidney, table = name.startswith("kidney"), pd.read_csv(shared / case["data"])
    covariates = ["female" if kidney else "treat", "age"]
    columns = {"exit": "time"} if kidney else {"entry": "start", "exit": "stop", "id": "id"}
    model = jg.SharedFrailty(jg.Regression(jg.Weibull(), ph=" + ".join(covariates)), "id", name.split("_")[-1])
    fixed = {"shape": 1.0} if "exponential" in name else None
    fit = jg.fit(model, jg.lifetimes(table, event="status", **columns), fixed=fixed)
    names = ["log_shape", "log_scale", *covariates, "log_theta"]
    np.testing.assert_allclose(fit.log_likelihood, case["loglik"], rtol=1e-10)
    np.testing.assert_allclose(fit.free, [case["estimates"].get(each, 0) for each in names], rtol=1e-5)
    errors = [case["std_errors"].get(each, 0) for each in names]
    np.testing.assert_allclose(np.sqrt(fit.free_covariance.diagonal()), errors, rtol=1e-5)
    means, point = case["derived"]["posterior_mean_frailty"], case["derived"]["marginal_survival_at_x_0"]
    np.testing.assert_allclose(jg.frailties(fit)["mean"][list(map(int, means))], list(means.values()), rtol=1e-6)
    survival = jg.survival(fit.model, point["time"], covariates=dict.fromkeys(covariates, 0))
    np.testing.assert_allclose(survival, point["value"], rtol=1e-6)


def test_the_command_line(fit, tmp_path, capsys):
    TABLE.to_csv(tmp_path / "lives.csv", index=False)
    command = ["fit", str(tmp_path / "lives.csv"), "--model", "Weibull", "--ph", "x", "--frailty", "group", "--json"]
    command += [text for role, name in COLUMNS.items() for text in (f"--{role}", name)]
    assert main(command) == 1
    assert "Pass --selected if" in capsys.readouterr().err
    assert main([*command, "--selected", "False", "--frailties", str(tmp_path / "groups.csv")]) == 0
    np.testing.assert_allclose(json.loads(capsys.readouterr().out)["log_likelihood"], by_group(fit.free).sum())
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "groups.csv", index_col="group"), jg.frailties(fit))


def test_residuals_take_each_factor_at_its_mean(fit):
    found = jg.frailties(fit)
    np.testing.assert_allclose(jg.actual_expected(fit, "group").expected, found["mean"] * found.expected)
