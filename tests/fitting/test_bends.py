"""A fitted bend or change point gets the highest maximum, and intervals that cover."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize
from scipy.special import xlogy

import jaxgrad as jg

pytestmark = pytest.mark.filterwarnings("ignore::jaxgrad.FitWarning")


class Ramp(jg.Hazard):
    top: jax.Array = jg.parameter(0.01, jg.positive)
    ramp: jax.Array = jg.parameter(20.0, jg.positive)

    def cumulative_hazard(self, start, end):
        def area(t):
            return jnp.where(t < self.ramp, t * t / 2 / self.ramp, t - self.ramp / 2)

        return self.top * (area(end) - area(start))


class DeclaredRamp(jg.Hazard):
    top: jax.Array = jg.parameter(0.01, jg.positive)
    ramp: jax.Array = jg.parameter(20.0, jg.positive)

    def hazard(self, t):
        return self.top * jnp.minimum(t / self.ramp, 1.0)

    def jump_times(self):
        return jnp.array([self.ramp])


class Capped(jg.Hazard):
    """The same ramp, with a bend that both parameters move."""

    slope: jax.Array = jg.parameter(0.001, jg.positive)
    top: jax.Array = jg.parameter(0.02, jg.positive)

    def log_hazard(self, t):
        return jnp.log(jnp.minimum(self.slope * t, self.top))


class Vee(jg.Hazard):
    a: jax.Array = jg.parameter(0.1, jg.positive)
    b: jax.Array = jg.parameter(0.01, jg.positive)
    c: jax.Array = jg.parameter(3.0)

    def cumulative_hazard(self, start, end):
        def area(t):
            return self.a * t + self.b * (t - self.c) * jnp.abs(t - self.c) / 2

        return area(end) - area(start)


class Step(jg.Hazard):
    before: jax.Array = jg.parameter(0.1, jg.positive)
    after: jax.Array = jg.parameter(0.1, jg.positive)
    change: jax.Array = jg.parameter(3.0)

    def cumulative_hazard(self, start, end):
        def area(t):
            return self.before * jnp.minimum(t, self.change) + self.after * jnp.maximum(t - self.change, 0)

        return area(end) - area(start)


def censored(life, end):
    return np.minimum(life, end), life < end


def ramp_lives(seed, size=600):
    draw = np.random.default_rng(seed).exponential(size=size) / 0.012
    return np.where(draw < 15, np.sqrt(60 * draw), draw + 15)


def step_lives(seed, size=400, after=0.2):
    draw = np.random.default_rng(seed).exponential(size=size)
    return np.where(draw < 0.4, draw / 0.1, 4 + (draw - 0.4) / after)


def vee_area(t, a=0.04, b=0.03, c=4.2):
    return a * t + b * ((t - c) * np.abs(t - c) + c * c) / 2


def vee_data(seed, size):
    grid = np.linspace(0, 40, 40001)
    exit, event = censored(np.interp(np.random.default_rng(seed).exponential(size=size), vee_area(grid), grid), 10)
    return jg.lifetimes(exit=exit, event=event)


def ramp_area(t, ramp):
    return np.where(t < ramp, t * t / 2 / ramp, t - ramp / 2)


def ramp_profile(ramp, exit, event, entry=0.0):
    top = event.sum() / (ramp_area(exit, ramp) - ramp_area(entry, ramp)).sum()
    return np.log(top * np.minimum(exit[event] / ramp, 1)).sum() - event.sum()


def ramp_maximum(exit, event, entry=0.0):
    tried = np.append(exit[event], exit.max() * np.linspace(0.05, 1, 500))
    return max(ramp_profile(ramp, exit, event, entry) for ramp in tried)


def pieces(changes, exit, event):
    """The log-likelihood of the best constant hazards between some change points."""
    edges = np.concatenate([[0], changes, [exit.max() + 1]])
    events, exposure = np.histogram(exit[event], edges)[0], np.diff(np.minimum(exit, edges[:, None]).sum(axis=1))
    return xlogy(events, events / exposure).sum() - event.sum()


def beside_events(exit, event):
    return np.sort(np.outer(exit[event & (exit < exit.max())], [1 - 1e-12, 1 + 1e-12]).ravel())


def step_maximum(exit, event):
    return max(pieces([change], exit, event) for change in beside_events(exit, event))


@pytest.mark.slow
@pytest.mark.parametrize(("law", "unit"), [(DeclaredRamp, 1), (Capped, 1), (Ramp, 1), (Ramp, 1e-5), (Ramp, 1e7)])
def test_a_ramp_gets_the_highest_point_of_its_profile(law, unit):
    exit, event = censored(ramp_lives(1) * unit, 110 * unit)
    with pytest.warns(jg.FitWarning, match="at a bend of the likelihood"):
        fit = jg.fit(law(), jg.lifetimes(exit=exit, event=event))
    assert (fit.status, fit.covariance_type, fit.boundary) == ("nonsmooth", "scores", ())
    assert fit.log_likelihood == pytest.approx(ramp_maximum(exit, event), abs=1e-6)


@pytest.mark.slow
def test_a_ramp_with_late_entry_and_tied_times():
    exit, event = censored(np.ceil(ramp_lives(2)), 110)
    entry = np.floor(exit * np.random.default_rng(0).uniform(0, 0.5, len(exit)))
    fit = jg.fit(Ramp(), jg.lifetimes(entry=entry, exit=exit, event=event))
    assert fit.log_likelihood == pytest.approx(ramp_maximum(exit, event, entry), abs=1e-6)


@pytest.mark.parametrize(
    ("option", "shrinks"), [({}, 1), ({"count": np.full(600, 4)}, 2), ({"weight": np.full(600, 4.0)}, 1)]
)
def test_a_ramps_covariance_is_that_of_its_scores(option, shrinks):
    exit, event = censored(ramp_lives(1), 110)
    fit = jg.fit(Ramp(), jg.lifetimes(exit=exit, event=event, **option))
    top, ramp = fit.estimates.values()
    by_ramp = np.where(exit < ramp, top * exit**2 / 2 / ramp**2 - event / ramp, top / 2)
    scores = np.array([event / top - ramp_area(exit, ramp), by_ramp])
    np.testing.assert_allclose(fit.covariance * shrinks**2, np.linalg.inv(scores @ scores.T), rtol=1e-6)


def test_a_fixed_bend_is_an_ordinary_fit():
    exit, event = censored(ramp_lives(1), 110)
    fit = jg.fit(Ramp(), jg.lifetimes(exit=exit, event=event), fixed={"ramp": 30})
    assert (fit.status, fit.covariance_type) == ("converged", "hessian")
    assert fit.standard_errors["top"] == pytest.approx(event.sum() ** 0.5 / ramp_area(exit, 30).sum())


@pytest.mark.slow
def test_a_bend_at_the_end_of_its_range_is_a_boundary():
    class Short(Ramp):
        ramp: jax.Array = jg.parameter(10.0, jg.between(6, 15))

    exit, event = censored(ramp_lives(1), 110)
    fit = jg.fit(Short(), jg.lifetimes(exit=exit, event=event))
    assert (fit.status, fit.estimates["ramp"]) == ("boundary", 15)
    assert fit.log_likelihood == pytest.approx(ramp_profile(15, exit, event), abs=1e-6)


def test_a_bend_beyond_the_data_is_not_identified():
    with pytest.raises(jg.FitError, match="do not determine top, ramp"):
        jg.fit(Ramp(), jg.lifetimes(exit=10 * np.random.default_rng(0).weibull(4, 200)))


@pytest.mark.slow
def test_a_ramp_under_aft():
    x = np.random.default_rng(0).normal(size=600)
    exit, event = censored(ramp_lives(3) * np.exp(0.3 * x), 110)
    data = jg.lifetimes({"exit": exit, "event": event, "x": x}, exit="exit", event="event")
    fit = jg.fit(jg.Regression(Ramp(), aft="x"), data)

    def fall(point):
        return point[1] * x[event].sum() - ramp_profile(point[0], exit * np.exp(-point[1] * x), event)

    searches = [optimize.minimize(fall, [ramp, 0.3], method="Nelder-Mead") for ramp in range(20, 42, 2)]
    assert fit.log_likelihood == pytest.approx(-fall([fit.estimates["ramp"], fit.estimates["aft.x"]]), abs=1e-6)
    assert fit.log_likelihood > -min(search.fun for search in searches) - 1e-3


@pytest.mark.slow
def test_the_standard_errors_of_a_bend_are_fishers():
    fit = jg.fit(Vee(), vee_data(0, 5000))
    a, b, c = fit.estimates.values()

    def information(t):
        slope = np.array([1, abs(t - c), -b * np.sign(t - c)])
        return 5000 * np.outer(slope, slope) / (a + b * abs(t - c)) * np.exp(-vee_area(t))

    fisher = integrate.quad_vec(information, 0, 10, points=[c])[0]
    np.testing.assert_allclose(list(fit.standard_errors.values()), np.diag(np.linalg.inv(fisher)) ** 0.5, rtol=0.1)


@pytest.mark.slow
def test_the_interval_of_a_bend_covers():
    fits = [jg.fit(Vee(), vee_data(seed, 2000)) for seed in range(100)]
    covered = sum(abs(fit.estimates["c"] - 4.2) < 1.96 * fit.standard_errors["c"] for fit in fits)
    # At a true 95% fewer come once in 200 runs. At 80% as many come once in 80.
    assert covered >= 89


@pytest.mark.parametrize(("after", "end"), [(0.2, 10), (0.11, 10), (0.2, np.inf)])
def test_a_change_point_is_the_best_side_of_any_event_but_the_last(after, end):
    exit, event = censored(step_lives(1, after=after), end)
    with pytest.warns(jg.FitWarning, match="jump of the likelihood in change"):
        fit = jg.fit(Step(), jg.lifetimes(exit=exit, event=event))
    assert fit.log_likelihood == pytest.approx(step_maximum(exit, event), abs=1e-6)
    late = np.count_nonzero(event & (exit > fit.estimates["change"]))
    assert fit.standard_errors["after"] == pytest.approx(fit.estimates["after"] / late**0.5)
    assert np.isnan(fit.standard_errors["change"])
    assert "at a jump" in str(fit).splitlines()[-1]


@pytest.mark.parametrize("seed", [0, 1, 2])
def test_a_change_points_interval_reaches_the_outermost_crossings(seed):
    exit, event = censored(step_lives(seed), 10)
    found = jg.profile(jg.fit(Step(), jg.lifetimes(exit=exit, event=event)), "change")
    grid = np.union1d(beside_events(exit, event), np.linspace(1, 8, 3501))
    values = np.array([pieces([change], exit, event) for change in grid])
    inside = grid[2 * (values.max() - values) < 7.3523]
    np.testing.assert_allclose([found.lower, found.upper], inside[[0, -1]], atol=0.002)


def test_a_bends_interval_has_the_usual_threshold():
    exit, event = censored(ramp_lives(1), 110)
    found = jg.profile(jg.fit(Ramp(), jg.lifetimes(exit=exit, event=event)), "ramp")
    grid = np.linspace(15, 50, 3501)
    values = np.array([ramp_profile(ramp, exit, event) for ramp in grid])
    inside = grid[2 * (ramp_maximum(exit, event) - values) < 3.8415]
    np.testing.assert_allclose([found.lower, found.upper], inside[[0, -1]], atol=0.01)


@pytest.mark.slow
def test_two_change_points():
    class Steps(jg.Hazard):
        rates: jax.Array = jg.parameter(np.full(3, 0.1), jg.positive)
        changes: jax.Array = jg.parameter(np.array([1.0, 2.0]), jg.increasing)

        def cumulative_hazard(self, start, end):
            def area(t):
                return self.rates[0] * t + jnp.diff(self.rates) @ jnp.maximum(t - self.changes, 0)

            return area(end) - area(start)

    draw = np.random.default_rng(0).exponential(size=120)
    exit, event = censored(np.interp(draw, [0, 0.2, 1.4, 101.4], [0, 3, 5, 1005]), 10)
    fit = jg.fit(Steps(), jg.lifetimes(exit=exit, event=event))
    sides = beside_events(exit, event)
    best = max(pieces([a, b], exit, event) for a in sides[sides < 4] for b in sides[sides > 4])
    assert fit.log_likelihood == pytest.approx(best, abs=1e-6)


@pytest.mark.slow
def test_a_bend_in_one_cause_and_a_change_point_in_another():
    first, second = ramp_lives(4, 400), 10 * step_lives(5, after=0.3)
    exit, event = censored(np.minimum(first, second), 100)
    cause = np.where(event, np.where(first < second, "a", "b"), None)
    fit = jg.fit(jg.Decrements(a=Ramp(), b=Step()), jg.lifetimes(exit=exit, cause=cause))
    best = ramp_maximum(exit, cause == "a") + step_maximum(exit, cause == "b")
    assert fit.log_likelihood == pytest.approx(best, abs=1e-5)
    assert [name for name, error in fit.standard_errors.items() if np.isnan(error)] == ["b.change"]


def test_a_change_point_within_a_band_of_grouped_deaths_is_an_ordinary_maximum():
    edges = np.arange(0.0, 10, 1.5)
    alive = 1000 * np.exp(-0.1 * np.minimum(edges, 4) - 0.25 * np.maximum(edges - 4, 0))
    fit = jg.fit(Step(), jg.intervals(lower=edges, upper=np.append(edges[1:], np.inf), count=-np.diff(alive, append=0)))
    assert (fit.status, fit.covariance_type) == ("converged", "hessian")
    np.testing.assert_allclose(list(fit.estimates.values()), [0.1, 0.25, 4], rtol=1e-6)


def test_a_stream_is_searched_at_all_its_events(tmp_path, monkeypatch):
    monkeypatch.setattr("jaxgrad.engine.sources.stream.SAMPLE_ROWS", 64)
    exit, event = censored(step_lives(3), 10)
    pd.DataFrame({"exit": exit, "event": event}).to_parquet(tmp_path / "lives.parquet")
    fit = jg.fit(Step(), jg.stream(tmp_path / "lives.parquet", exit="exit", event="event", batch_rows=200))
    assert fit.log_likelihood == pytest.approx(step_maximum(exit, event), abs=1e-6)


def test_a_nonsmooth_fit_serves_wherever_a_maximum_does(tmp_path):
    exit, event = censored(step_lives(0), 10)
    data, odd = jg.lifetimes(exit=exit, event=event), np.arange(400) % 2
    fit, constant = jg.fit(Step(), data), jg.fit(jg.Exponential(), data)
    jg.save(fit, tmp_path / "fit.json")
    loaded = jg.load(tmp_path / "fit.json", custom=[Step])
    early = jg.predict(loaded, jg.hazard, 1.0)
    assert loaded.status == "nonsmooth"
    assert early[:2] == pytest.approx((fit.estimates["before"], fit.standard_errors["before"]))
    assert list(jg.compare(constant, fit).status) == ["nonsmooth", "converged"]
    with pytest.raises(jg.DataError, match="no chi-square"):
        jg.likelihood_ratio_test(constant, fit)
    each = jg.fit_each(Step(), data, by=odd).summary()
    np.testing.assert_allclose(each.log_likelihood, [step_maximum(exit[odd == k], event[odd == k]) for k in (0, 1)])
    changes = jg.bootstrap(fit, 5).samples[:, 2]
    np.testing.assert_allclose(np.abs(changes[:, None] - exit[event]).min(axis=1), np.zeros(5), atol=1e-8)


@pytest.mark.slow
def test_maximize_gives_no_covariance_at_a_bend():
    data = vee_data(0, 500)
    found = jax.jit(jg.maximize)(Vee(0.04, 0.03, 4.2), data)
    assert found.status == "nonsmooth"
    assert np.isnan(found.covariance).all()
    assert jg.maximize(Vee(), data, fixed={"c": 4.2}).status == "converged"
