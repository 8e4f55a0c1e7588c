import json

import jax
import numpy as np
import pandas as pd
import pytest

import jaxgrad as jg
from tests.kinds.references import HiddenWeibull, along, assert_maximum, spells
from tests.support import assert_same_fit

COLUMNS = {"entry": "start", "exit": "stop", "event": "event"}
TABLE = spells()
DATA = jg.lifetimes(TABLE, **COLUMNS, id="id")


def accelerated(free, table=TABLE):
    """Each row's term under a Weibull law with x as aft and z as ph, and its cumulative hazard."""
    shape, scale = np.exp(free[:2])
    start, stop = along(table, lambda row, a, b: (b - a) * np.exp(-free[2] * row.x)) / scale
    risk = np.exp(free[3] * table.z)
    cumulative = risk * (stop**shape - start**shape)
    return table.event * (
        np.log(risk * shape / scale * stop ** (shape - 1)) - free[2] * table.x
    ) - cumulative, cumulative


@pytest.fixture(scope="module")
def fit():
    return jg.fit(jg.Regression(jg.Weibull(), aft="x", ph="z"), DATA)


@pytest.mark.slow
def test_accelerated_time_accumulates_through_late_entry_and_gaps(fit):
    assert_maximum(fit, lambda free: accelerated(free)[0].sum())
    np.testing.assert_allclose(jg.pointwise_log_likelihood(fit.model, DATA), accelerated(fit.free)[0])
    assert fit.lives == 60


@pytest.mark.slow
def test_residuals_follow_the_history(fit):
    cumulative = accelerated(fit.free)[1]
    np.testing.assert_allclose(jg.residuals(fit, "cox_snell"), cumulative)
    np.testing.assert_allclose(jg.actual_expected(fit, ages=[1, 3]).expected.sum(), cumulative.sum())


@pytest.mark.slow
def test_an_own_law_accumulates(fit):
    assert_same_fit(jg.fit(jg.Regression(HiddenWeibull(), aft="x", ph="z"), DATA), fit, 1e-5)


def test_a_traced_likelihood_accumulates(fit):
    model, data = jg.bind(fit.model, DATA)
    with jax.enable_x64(True):
        values = jax.jit(jg.pointwise_log_likelihood)(model, data)
    np.testing.assert_allclose(values, accelerated(fit.free)[0])


def test_the_sandwich_adds_up_a_life_and_counts_its_copies(fit):
    moves = np.eye(4) * 1e-5
    scores = np.column_stack([accelerated(fit.free + a)[0] - accelerated(fit.free - a)[0] for a in moves]) / 2e-5
    by_life = pd.DataFrame(scores).groupby(TABLE.id).sum().to_numpy()
    expected = fit.free_covariance @ by_life.T @ by_life @ fit.free_covariance
    tripled = jg.fit(fit.model, jg.lifetimes(TABLE, **COLUMNS, id="id", count=3), robust=True)
    np.testing.assert_allclose(tripled.free_covariance * 3, expected, rtol=1e-5)
    assert tripled.lives == 180


def test_windows_and_splits_keep_a_history(fit):
    assert_same_fit(jg.fit(fit.model, jg.split(DATA, [1.0, 2.5, 4.0])), fit)
    parts = (jg.log_likelihood(fit.model, jg.restrict(DATA, *ends)) for ends in ((-np.inf, 3.0), (3.0, np.inf)))
    np.testing.assert_allclose(sum(parts), fit.log_likelihood)


def test_combine_finds_a_life_in_several_parts(fit):
    parts = [jg.lifetimes(TABLE[TABLE.event == flag], **COLUMNS, id="id") for flag in (False, True)]
    np.testing.assert_allclose(jg.log_likelihood(fit.model, jg.combine(*parts)), fit.log_likelihood)
    with pytest.raises(jg.DataError, match="overlap"):
        jg.combine(DATA, DATA)


@pytest.mark.slow
def test_a_frailty_over_accelerated_time_carries_both_states():
    model = jg.Frailty(jg.Regression(jg.Weibull(2.0, 2.0), aft="x", ph="z"), 1.0)
    history = jg.History(spells(100, seed=1), "start", id="id")
    data = jg.simulate(jg.bind(model, DATA)[0], covariates=history, withdrawal=9.0, seed=0)
    columns = {name: data.table.numbers(name) for name in "xz"}
    table = pd.DataFrame(columns | {"id": data.life, "start": data.entry, "stop": data.lower, "event": data.upper < 9})

    def reference(free):
        (shape, scale, variance), (x, z) = np.exp(free[[0, 1, 4]]), free[2:4]
        clock = along(table, lambda row, a, b: (b - a) * np.exp(-x * row.x)) / scale

        def gain(row, a, b):
            ends = clock[0, row.Index] + (np.array([a, b]) - row.start) * np.exp(-x * row.x) / scale
            return np.exp(z * row.z) * np.diff(np.maximum(ends, 0) ** shape)[0]

        start, stop = np.log1p(variance * along(table, gain))
        own = z * table.z - x * table.x + np.log(shape / scale * clock[1] ** (shape - 1))
        return (table.event * (own - stop) - (stop - start) / variance).sum()

    assert_maximum(jg.fit(model, data), reference)


def test_a_cure_with_a_last_interval_and_a_second_cause():
    table = TABLE.assign(upper=np.where(TABLE.event, TABLE.stop + 0.4, np.inf))
    data = jg.intervals(table, entry="start", lower="stop", upper="upper", id="id")
    model = jg.bind(
        jg.Decrements(a=jg.Cure(jg.Regression(jg.Exponential(0.3), ph="x"), 0.2), b=jg.Exponential(0.1)), data
    )[0]
    start, stop = along(table, lambda row, a, b: 0.3 * (b - a) * np.exp(0.7 * row.x))

    def survival(accrued, t):
        return (0.2 + 0.8 * np.exp(-accrued)) * np.exp(-0.1 * t)

    later = table.event * survival(stop + 0.12 * np.exp(0.7 * table.x), table.stop + 0.4)
    expected = np.log((survival(stop, table.stop) - later) / survival(start, table.start))
    np.testing.assert_allclose(jg.pointwise_log_likelihood(jg.with_parameters(model, {"a.ph.x": 0.7}), data), expected)


def test_without_an_id_each_row_is_a_life(fit):
    shape, scale = np.exp(fit.free[:2])
    start, stop = (TABLE[name] * np.exp(-fit.free[2] * TABLE.x) / scale for name in ("start", "stop"))
    expected = np.exp(fit.free[3] * TABLE.z) * (stop**shape - start**shape)
    np.testing.assert_allclose(jg.residuals(fit, "cox_snell", data=jg.lifetimes(TABLE, **COLUMNS)), expected)


def test_the_pieces_of_a_split_count_as_one_life():
    time = np.random.default_rng(0).exponential(5, 300)
    pieces = jg.split(jg.lifetimes(exit=time), np.arange(0.5, 20, 0.5))
    fit, rate = jg.fit(jg.Exponential(), pieces, robust=True), 300 / time.sum()
    np.testing.assert_allclose(fit.bic, -2 * (300 * np.log(rate) - 300) + np.log(300))
    np.testing.assert_allclose(fit.free_covariance, ((1 - rate * time) ** 2).sum() / 300**2)


def test_the_bootstrap_draws_whole_lives():
    time = np.random.default_rng(0).exponential(5, 50)
    whole = jg.lifetimes(exit=time)
    one, other = (jg.bootstrap(jg.fit(jg.Exponential(), data), 20) for data in (whole, jg.split(whole, [1, 2, 3])))
    np.testing.assert_allclose(other.samples, one.samples)


@pytest.mark.slow
def test_weights_that_change_within_a_life_give_one_sandwich_in_fit_and_maximize():
    table = TABLE.assign(weight=np.arange(len(TABLE)) % 3)
    data, time = jg.lifetimes(table, **COLUMNS, id="id", weight="weight"), table.stop - table.start
    events = table.weight @ table.event
    rate = events / (table.weight @ time)
    error = rate * np.linalg.norm((table.weight * (table.event - rate * time)).groupby(table.id).sum()) / events
    np.testing.assert_allclose(jg.fit(jg.Exponential(), data).standard_errors["rate"], error)
    np.testing.assert_allclose(jg.maximize(jg.Exponential(), data).covariance, error**2)


@pytest.mark.parametrize(
    ("columns", "message"),
    [
        ({"entry": [0, 1, 0]}, r"rows overlap in 1 row \(row 2: id 7, entry 1, the end of the row before 2\)"),
        ({"count": [1, 2, 1]}, "differ in 'count'"),
        ({"horizon": [9, 9, 9]}, "several rows has a 'horizon'"),
        ({"id": [7, 7, None]}, "'id' is missing"),
    ],
)
def test_rows_that_make_no_history_are_refused(columns, message):
    given = {"entry": [0, 2, 0], "exit": [2, 3, 4], "event": [0, 1, 1], "id": [7, 7, 8]} | columns
    with pytest.raises(jg.DataError, match=message):
        jg.lifetimes(**given)


def test_dropping_an_overlap_drops_its_life_and_round_off_is_none():
    with pytest.warns(jg.DataWarning, match="Dropped 2 of 3"):
        assert len(jg.lifetimes(entry=[0, 1, 0], exit=[2, 3, 4], id=[7, 7, 8], invalid="drop")) == 1
    assert jg.lifetimes(entry=[0, 7 / 12], exit=[1 / 12 + 6 / 12, 1], id=[1, 1]).entry[1] == 1 / 12 + 6 / 12


def test_a_frailty_of_one_life_refuses_repeated_events():
    data = jg.lifetimes(entry=[0, 1, 0], exit=[1, 3, 4], id=[7, 7, 8])
    with pytest.raises(jg.DataError, match="use SharedFrailty"):
        jg.fit(jg.Frailty(jg.Weibull()), data)


@pytest.mark.slow
def test_heart_transplants(shared):
    case = json.loads((shared / "cases/models.json").read_text())["cases"]["aft_heart_transplant"]
    data = jg.lifetimes(shared / "data/heart.csv", **COLUMNS, id="id")
    fit = jg.fit(jg.Regression(jg.Weibull(), aft="transplant"), data)
    np.testing.assert_allclose(fit.log_likelihood, case["loglik"], rtol=1e-10)
    np.testing.assert_allclose(fit.free, list(case["estimates"].values()), rtol=1e-6)
    np.testing.assert_allclose(np.sqrt(fit.free_covariance.diagonal()), list(case["std_errors"].values()), rtol=1e-5)
