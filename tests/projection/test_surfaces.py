import warnings

import jax
import matplotlib.figure
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import optimize
from statsmodels.tsa.arima.model import ARIMA

import jaxgrad as jg

AGES, YEARS = np.arange(70, 82), np.arange(2000, 2016)


def cells():
    generator = np.random.default_rng(0)
    age, year = (each.ravel() for each in np.meshgrid(AGES, YEARS))
    index, cohort = generator.normal(-0.03, 0.02, 16).cumsum(), generator.normal(0, 0.02, 27).cumsum()
    rates = np.exp(0.1 * age - 10.5 + index[year - 2000] * (90 - age) / 15 + cohort[year - age - 1919])
    return pd.DataFrame({"age": age, "year": year, "deaths": generator.poisson(4e4 * rates), "exposure": 4e4})


def exposures(table, **options):
    return jg.exposures(table, age="age", deaths="deaths", central="exposure", **options)


TABLE = cells()
DATA = exposures(TABLE)


def dummies(values):
    return pd.get_dummies(values).to_numpy(float)


def assert_like_a_linear_model(fit, table, *columns):
    design = np.hstack(columns)
    design = np.linalg.svd(design, full_matrices=False)[0][:, : np.linalg.matrix_rank(design)]
    expected = sm.GLM(table.deaths, design, sm.families.Poisson(), exposure=table.exposure).fit()
    found = jg.predict(fit, jg.hazard, jg.Column("middle"), covariates=table.assign(middle=table.age + 0.5))
    assert fit.degrees_of_freedom == design.shape[1]
    np.testing.assert_allclose(found.value * table.exposure, expected.mu, rtol=1e-7)
    errors = np.sqrt((design @ expected.cov_params().to_numpy() * design).sum(axis=1))
    np.testing.assert_allclose(found.standard_error / found.value, errors, rtol=1e-5)


@pytest.mark.slow
def test_plats_model_with_empty_cells():
    table = TABLE.assign(**{name: TABLE[name] * (TABLE.index % 17 != 5) for name in ("deaths", "exposure")})
    fit, table = jg.fit(jg.Plat(), exposures(table)), table[table.exposure > 0]
    years, below = dummies(table.year), (AGES.mean() - table.age).to_numpy()[:, None]
    others = dummies(table.age), dummies(table.year - table.age)
    assert_like_a_linear_model(fit, table, years, years * below, years * below.clip(0), *others)
    cohorts = jg.surface_terms(fit).loc["cohort"].estimate
    np.testing.assert_allclose(np.polyfit(cohorts.index - 1930, cohorts, 2), 0, atol=1e-10)


def test_own_terms():
    fit = jg.fit(jg.Surface(["flat", lambda ages: np.sqrt(ages - 69)], level=False), DATA)
    assert_like_a_linear_model(
        fit, TABLE, dummies(TABLE.year), dummies(TABLE.year) * np.sqrt(TABLE[["age"]] - 69).values
    )


def test_thin_cohorts_share_an_effect_and_still_have_no_trend():
    table = TABLE.assign(deaths=TABLE.deaths * (TABLE.year - TABLE.age != 1919))
    fit = jg.fit(jg.AgePeriodCohort(), exposures(table))
    cohorts = jg.surface_terms(fit).loc["cohort"].estimate
    assert list(cohorts.index[:2]) == [1919, 1921] and fit.degrees_of_freedom == 12 + 16 + 26 - 3
    np.testing.assert_allclose(np.polyfit(range(27), [cohorts[1919], *cohorts], 1), 0, atol=1e-10)


@pytest.fixture(scope="module")
def fit():
    return jg.fit(jg.LeeCarter(), DATA)


def whole(fit):
    terms = jg.surface_terms(fit).estimate
    return (terms[name].to_numpy() for name in ("level", "response", "index"))


@pytest.mark.slow
def test_lee_carter_is_stationary_and_traced(fit):
    level, response, index = whole(fit)
    excess = TABLE.deaths.to_numpy().reshape(16, 12) - 4e4 * np.exp(level + np.outer(index, response))
    np.testing.assert_allclose([*excess.sum(axis=0), *index @ excess, *excess @ response], 0, atol=1e-5)
    np.testing.assert_allclose([response.sum(), index.sum()], [1, 0], atol=1e-12)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(jg.log_likelihood)(fit.model, fit.data), fit.log_likelihood)


@pytest.mark.slow
def test_laws_along_a_year_and_a_cohort(fit):
    level, response, index = whole(fit)
    np.testing.assert_allclose(
        jg.cumulative_hazard(fit.model.period(2003), 82, 70), np.exp(level + response * index[3]).sum()
    )
    np.testing.assert_allclose(
        jg.cumulative_hazard(fit.model.cohort(1932), 82, 70), np.exp(level + response * index[2:14]).sum()
    )
    with pytest.warns(jg.ExtrapolationWarning, match="needs a year that has no rates"):
        assert np.isnan(jg.survival(fit.model.cohort(1940), 80, 70))
    with pytest.raises(jg.DataError, match="no rates for the year 2030"):
        fit.model.period(2030)


@pytest.mark.slow
def test_a_forecasts_limits_are_those_of_simulated_walks(fit, tmp_path):
    jg.save(jg.forecast(fit, 2030), tmp_path / "future.json")
    found = jg.predict(
        jg.load(tmp_path / "future.json"), lambda model: jg.cumulative_hazard(model.cohort(1948), 82, 70)
    )
    (level, response, index), generator = whole(fit), np.random.default_rng(0)
    steps = np.diff(index)
    drifts = generator.normal(steps.mean(), steps.std(ddof=1) / np.sqrt(15), (100_000, 1))
    walks = index[-1] + generator.normal(drifts, steps.std(ddof=1), (100_000, 14)).cumsum(axis=1)[:, 2:]
    central = index[-1] + steps.mean() * np.arange(3, 15)
    np.testing.assert_allclose(found.value, np.exp(level + response * central).sum())
    # The fitted parameters add a little.
    assert 0.99 < found.standard_error / np.exp(level + response * walks).sum(axis=1).std() < 1.06


def test_a_forecast_from_the_observed_rates(fit):
    (_, response, index), last = whole(fit), TABLE[TABLE.year == 2015]
    future = jg.forecast(fit, 2016, start="observed").model
    np.testing.assert_allclose(
        jg.hazard(future.period(2016), AGES + 0.5), last.deaths / 4e4 * np.exp(response * np.diff(index).mean())
    )


def test_cohorts_go_on_as_an_arima():
    fit = jg.fit(jg.AgePeriodCohort(), DATA)
    past, future = (jg.surface_terms(each).loc["cohort"] for each in (fit, jg.forecast(fit, 2020)))
    with warnings.catch_warnings(action="ignore"):
        expected = ARIMA(100 * past.estimate.to_numpy(), order=(1, 1, 0), trend="t").fit().get_forecast(5)
    assert list(future.index[-5:]) == list(range(1946, 1951))
    np.testing.assert_allclose(100 * future.estimate[-5:], expected.predicted_mean, atol=2e-3)
    assert ((ratio := 100 * future.standard_error[-5:] / expected.se_mean) > 1).all() and (ratio < 2).all()


@pytest.mark.slow
def test_a_graduation_with_an_improvement():
    graduation = jg.fit(jg.Gompertz(), DATA[TABLE.year == 2015])
    future = jg.forecast(graduation, 2040, improvement=0.02, base_year=2015)
    table = jg.project(graduation, [2025], [75], improvement=0.02, base_year=2015)
    found = jg.predict(future, lambda model: jg.independent_rate(model.cohort(1950), 75.0))
    np.testing.assert_allclose(found.value, jg.independent_rate(graduation.model, 75) * 0.98**10)
    np.testing.assert_allclose([found.lower, found.upper], table[["q_lower", "q_upper"]].iloc[0], rtol=1e-3)


@pytest.mark.slow
def test_a_back_test():
    result = jg.backtest(jg.LeeCarter(), DATA, 2012)
    level, response, index = whole(jg.fit(jg.LeeCarter(), DATA[TABLE.year <= 2012]))
    expected = 4e4 * np.exp(level + np.outer(index[-1] + np.diff(index).mean() * np.arange(1, 4), response))
    np.testing.assert_allclose(result.expected, expected.sum(axis=1))
    np.testing.assert_array_equal(result.actual, TABLE.groupby("year").deaths.sum()[-3:])


def test_the_smoothing_of_a_select_table_has_the_highest_marginal_likelihood():
    table = TABLE[TABLE.year < 2006].assign(duration=lambda rows: rows.year - 2000).sort_values(["age", "year"])
    fit = jg.whittaker_henderson(exposures(table), by="duration")
    squares = [(d := np.diff(np.eye(n), 2, axis=0)).T @ d for n in (12, 6)]

    def evidence(smoothing):
        penalty = smoothing[0] * np.kron(squares[0], np.eye(6)) + smoothing[1] * np.kron(np.eye(12), squares[1])
        logs = optimize.root(lambda x: table.deaths.values - 4e4 * np.exp(x) - penalty @ x, fit.free, tol=1e-12).x
        value = table.deaths.values @ logs - 4e4 * np.exp(logs).sum() - logs @ penalty @ logs / 2
        determinants = (
            np.log(np.linalg.eigvalsh(penalty)[4:]).sum() - np.linalg.slogdet(penalty + np.diag(4e4 * np.exp(logs)))[1]
        )
        return value + determinants / 2

    nearby = [evidence(fit.penalty.smoothing * np.array(each)) for each in ([2, 1], [0.5, 1], [1, 2], [1, 0.5])]
    assert evidence(fit.penalty.smoothing) > max(nearby) - 1e-3
    logs = fit.free.reshape(12, 6)[np.arange(2, 12), np.minimum(np.arange(10), 5)]
    np.testing.assert_allclose(jg.hazard(fit.model.selected_at(72), AGES[2:] + 0.5), np.exp(logs))


def test_plots(fit):
    left, right = matplotlib.figure.Figure().subplots(1, 2)
    shown = jg.plot.residual_map(fit, ax=left).collections[0].get_array()
    np.testing.assert_allclose(shown, jg.residuals(fit, "deviance").reshape(16, 12).T)
    future = jg.forecast(fit, 2020)
    line = jg.plot.fan(future, [75], data=DATA, ax=right).lines[0].get_ydata()
    np.testing.assert_allclose(line[-1], jg.hazard(future.model.period(2020), 75.5))


@pytest.mark.parametrize(
    ("model", "data", "message"),
    [
        (jg.LeeCarter(), jg.lifetimes(TABLE, exit="age"), "fitted to exposures"),
        (jg.LeeCarter(), exposures(TABLE[TABLE.year == 2000]), "several values of 'year'"),
        (
            jg.LeeCarter(),
            exposures(TABLE.assign(deaths=TABLE.deaths * (TABLE.age != 81))),
            "no deaths at all in the age 81",
        ),
        (jg.Plat(), exposures(TABLE[TABLE.age % 2 == 0], width=2), "single years"),
    ],
)
def test_refusals(model, data, message):
    with pytest.raises(jg.DataError, match=message):
        jg.fit(model, data)
