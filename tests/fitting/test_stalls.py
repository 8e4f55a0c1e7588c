"""A search that stops short says what was established, and no more."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad.fitting.search import climbing as solver
from jaxgrad.numerics import newton

TIMES = 5 * np.random.default_rng(0).weibull(2.0, 200)


class Power(jg.Hazard):
    level: jax.Array = jg.parameter(0.1, jg.positive)
    power: jax.Array = jg.parameter(1.0, jg.positive)

    def seen(self):
        return self.power

    def log_hazard(self, t):
        return jnp.log(self.level * self.seen()) + (self.seen() - 1) * jnp.log(t)

    def cumulative_hazard(self, start, end):
        return self.level * end ** self.seen()


def failed(model, data=None):
    fit = jg.fit(model, jg.lifetimes(exit=TIMES) if data is None else data, throw=False)
    assert np.isnan(list(fit.standard_errors.values())).all()
    return fit


def test_the_term_that_ran_off_is_named_and_its_neighbour_is_not():
    data = jg.lifetimes(exit=[3, 7, 10, 25, 25], event=[1, 1, 1, 1, 0], count=[1, 8, 6, 9, 70])
    fit = failed(jg.Sum(a=jg.Weibull(), b=jg.Weibull()), data)
    healthy, runaway = sorted(("a.shape", "b.shape"), key=fit.estimates.get)
    assert fit.status == "no_maximum"
    assert f"keeps rising past {runaway}" in fit.message
    assert healthy not in fit.message


@pytest.mark.slow
def test_a_hazard_that_turns_negative_is_shown_where_it_does():
    class Line(jg.Hazard):
        level: jax.Array = jg.parameter(0.1)
        slope: jax.Array = jg.parameter(0.0)

        def hazard(self, t):
            return self.level + self.slope * t

    fit = failed(Line(), jg.lifetimes(exit=np.append(np.linspace(0.1, 2, 50), 10), event=np.arange(51) < 50))
    assert fit.status == "no_maximum"
    assert re.search(r"a step further the hazard is negative \(.*\) at time 10", fit.message)
    assert fit.estimates["level"] + 10 * fit.estimates["slope"] == pytest.approx(0, abs=1e-4)


def test_derivatives_that_are_not_finite_are_named():
    class Rooted(Power):
        def seen(self):
            return self.power + 0 * jnp.sqrt(jnp.maximum(1.5 - self.power, 0.0))

    fit = failed(Rooted())
    assert fit.status == "not_converged"
    assert "power = 1.5, but a step further its derivatives are not finite" in fit.message


@pytest.mark.parametrize("factor", [-1.0, 0.0])
def test_a_gradient_that_is_wrong_is_found_by_finite_differences(factor):
    class Wrong(Power):
        def seen(self):
            return (1 - factor) * jax.lax.stop_gradient(self.power) + factor * self.power

    fit = failed(Wrong())
    assert fit.status == "not_converged"
    assert "the gradient in power disagrees with finite differences" in fit.message


def test_a_kink_in_a_parameter_is_told_from_a_wrong_gradient():
    class Peaked(Power):
        def seen(self):
            return 1.5 - jnp.abs(self.power - 1.2)

    assert "not smooth in power: finite differences to the two sides disagree" in failed(Peaked()).message


def test_a_stall_without_a_cause_says_so(monkeypatch):
    monkeypatch.setattr(solver.newton, "climb", lambda _, state, *a, **k: state._replace(status=newton.STALLED))
    fit = failed(Power(0.04, 1.9))
    assert fit.status == "not_converged"
    assert "The cause is unknown" in fit.message
