"""Effects that all the moves share, and covariates that change under a model that remembers them."""

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize

import jaxgrad as jg
from jaxgrad.kinds.states.thinning import sampled
from tests.kinds.states.equations import MOVES, RATES, by_life, generator
from tests.support import assert_same_fit

X = jg.Column("x")
VISITS = pd.DataFrame(
    [
        *[(1, 0.5, "well", 0.0), (1, 1.5, "ill", 0.7), (1, 2.0, "alive", -0.4), (1, 3.0, "well", 0.2)],
        *[(1, 3.6, "dead", 0.0), (2, 1.0, "ill", 0.3), (2, 2.0, "ill", 0.3), (2, 4.0, "well", 0.3)],
    ],
    columns=["id", "time", "state", "x"],
)
PATHS = pd.DataFrame(
    [
        *[(1, 1.0, "well", 0.0), (1, 1.5, "well", 0.7), (1, 2.5, "ill", -0.4), (1, 3.0, "ill", 0.2)],
        *[(1, 4.5, "dead", 0.0), (2, 0.0, "well", 0.3), (2, 2.0, "ill", 0.5), (2, 4.0, "ill", 0.5)],
    ],
    columns=["id", "time", "state", "x"],
)
SETS = {"alive": ["well", "ill"]}


def panel(frame, **options):
    return jg.panel(frame, id="id", time="time", state="state", **options)


def on_every_move(law):
    return jg.MultiState({move: law(rate) for move, rate in zip(MOVES, RATES, strict=True)})


def integral(rows, t, speed, origin=0.0):
    """Of a function of x along a life's rows, of which the first holds from the origin."""
    edges = np.clip([origin, *rows.time[1:], np.inf], origin, t)
    return np.diff(edges) @ speed(rows.x.to_numpy())


@pytest.mark.slow
def test_aft_between_visits_runs_on_the_clock_of_all_the_earlier_covariates():
    model = jg.Regression(on_every_move(lambda rate: jg.PiecewiseConstant([2.2], [rate, 3 * rate])), aft=X)

    def clock(t, life):
        return integral(VISITS[VISITS.id == life], t, lambda x: np.exp(-x))

    def rates(t, row):
        return RATES * (3 if clock(t, row.id) > 2.2 else 1) * np.exp(-row.x)

    jumps = sorted(optimize.brentq(lambda t, life=life: clock(t, life) - 2.2, 0, 9, xtol=1e-14) for life in (1, 2))
    data = panel(VISITS, exact=["dead"], state_sets=SETS)
    values = jg.pointwise_log_likelihood(model, data)
    expected = by_life(VISITS, rates, ["dead"], SETS, jumps)
    np.testing.assert_allclose(np.bincount(data.life, values), [expected[1], expected[2]], rtol=1e-7)
    with jax.enable_x64():
        traced = jax.jit(jg.pointwise_log_likelihood)(*jg.bind(model, data))
    np.testing.assert_allclose(traced, values, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("clock", ["forward", "reset"])
def test_a_frailty_and_its_clock_go_on_along_a_path(clock):
    rates = {("well", "ill"): 0.2, ("ill", "dead"): 0.15}
    laws = {move: jg.Frailty(jg.Regression(jg.Weibull(2.0, 1 / rate), aft=X), 0.5) for move, rate in rates.items()}
    model = jg.MultiState(laws, clock)
    expected = []
    for _, rows in PATHS.groupby("id"):
        entered = rows.time.where(rows.state != rows.state.shift()).ffill()
        for before, after in zip(rows[:-1].itertuples(), rows[1:].itertuples(), strict=True):
            origin = entered[before.Index] if clock == "reset" else 0.0
            start, end = (integral(rows, row.time, lambda x: np.exp(-x), origin) for row in (before, after))
            value = 0.0
            for (source, target), rate in rates.items():
                if source == before.state:
                    value -= 2 * (np.log1p(0.5 * (rate * end) ** 2) - np.log1p(0.5 * (rate * start) ** 2))
                if (source, target) == (before.state, after.state):
                    value += np.log(2 * rate**2 * end / (1 + 0.5 * (rate * end) ** 2)) - before.x
            expected.append(value)
    data = panel(PATHS, exact=True)
    np.testing.assert_allclose(jg.pointwise_log_likelihood(model, data), expected, rtol=1e-10)
    np.testing.assert_allclose(jax.jit(jg.pointwise_log_likelihood)(*jg.bind(model, data)), expected, rtol=1e-4)


@pytest.fixture(scope="module")
def treated():
    """Lives whose pace is halved by a treatment: as a panel, and as histories."""
    random = np.random.default_rng(0)
    wait = random.uniform(0, 8, 500)
    used = 6 * random.weibull(2.5, 500)
    time = np.where(used < wait, used, wait + 2 * (used - wait))
    lives = pd.DataFrame({"id": range(500), "time": time, "wait": wait})
    visits = [
        lives.assign(time=0.0, state="alive", x=0.0),
        lives.assign(time=wait, state="alive", x=1.0)[wait < time],
        lives.assign(state="dead", x=0.0),
    ]
    histories = jg.split(jg.lifetimes(lives, exit="time", id="id"), "wait", name="x")
    return panel(pd.concat(visits), exact=True), histories


LAW = jg.Regression(jg.Weibull(), aft="x")
ONE_MOVE = jg.MultiState({("alive", "dead"): LAW})


@pytest.mark.slow
def test_one_move_has_the_fit_and_the_sandwich_of_the_same_lives_as_histories(treated):
    data, histories = treated
    fit = jg.fit(ONE_MOVE, data, robust=True)
    assert fit.estimates["alive>dead.aft.x"] == pytest.approx(np.log(2), abs=0.1)
    assert_same_fit(fit, jg.fit(LAW, histories, robust=True))


def test_nothing_parts_a_life_from_its_past(treated):
    data = jg.bind(ONE_MOVE, treated[0])[1]
    sample = sampled(data, 100)
    assert len(sample) < 200
    np.testing.assert_array_equal(np.bincount(data.life)[sample.life], np.bincount(sample.life)[sample.life])
    with pytest.raises(jg.DataError, match="whole history"):
        jg.fit_each(ONE_MOVE, data, by="x")
    with pytest.raises(jg.DataError, match="whole history"):
        jg.fit(ONE_MOVE, data, cluster="x")


def test_a_shared_effect_beside_a_moves_own():
    moves = on_every_move(jg.Exponential)
    moves = jg.MultiState({**{move: moves[move] for move in MOVES}, MOVES[0]: jg.Regression(moves[MOVES[0]], ph="x")})
    model, data = jg.bind(jg.Regression(moves, ph="x"), panel(VISITS, exact=["dead"], state_sets=SETS))
    model = jg.with_parameters(model, {"ph.x": 0.5, "well>ill.ph.x": -1.0})
    expected = by_life(VISITS, lambda _, row: RATES * np.exp(row.x * np.array([-0.5, 0.5, 0.5, 0.5])), ["dead"], SETS)
    assert jg.log_likelihood(model, data) == pytest.approx(expected[1] + expected[2])
    assert jg.hazard(model["well", "ill"], 1, covariates={"x": 2.0}) == pytest.approx([RATES[0] * np.exp(-1)])
    assert repr(model).startswith("Regression(MultiState({")
    with pytest.raises(TypeError, match="one for each move"):
        jg.survival(model, 1, covariates={"x": 2.0})


@pytest.mark.slow
def test_a_shared_effect_is_fitted_as_tied_ones_are_and_is_saved(tmp_path):
    truth = jg.Regression(on_every_move(jg.Exponential), ph=X)
    data = jg.simulate(truth, covariates={"x": np.linspace(-1, 1, 300)}, withdrawal=8, seed=0)
    fit = jg.fit(jg.Regression(on_every_move(jg.Exponential), ph="x"), data)
    apart = on_every_move(lambda rate: jg.Regression(jg.Exponential(rate), ph="x"))
    tied = jg.fit(apart, data, tied=[[f"{move}.ph.x" for move in apart.labels]])
    assert fit.log_likelihood == pytest.approx(tied.log_likelihood)
    assert fit.estimates["ph.x"] == pytest.approx(tied.estimates["ill>dead.ph.x"], rel=1e-6)
    assert abs(fit.estimates["ph.x"] - 1) < 3 * fit.standard_errors["ph.x"]

    jg.save(fit, tmp_path / "fit.json")
    loaded = jg.load(tmp_path / "fit.json")
    rates = np.array([fit.estimates[f"{move}.rate"] for move in apart.labels]) * np.exp(fit.estimates["ph.x"])
    got = jg.transition_probability(loaded.model, 2, source="well", target="ill", covariates={"x": 1.0})
    assert got == pytest.approx([linalg.expm(2 * generator(rates))[0, 1]])
