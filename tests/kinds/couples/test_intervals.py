"""Couples seen in intervals, with several causes, and under laws that have no closed form."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import jaxgrad as jg
from tests.kinds.couples import reference
from tests.support import assert_same_fit

TABLES = reference.table(300)


class Ageing(jg.Hazard):
    """Gompertz's law, with no closed form."""

    mode: jax.Array = jg.parameter(80.0)
    scale: jax.Array = jg.parameter(12.0, jg.positive)

    def hazard(self, t):
        return jnp.exp((t - self.mode) / self.scale) / self.scale


class Ramp(jg.Hazard):
    onset: jax.Array = jg.parameter(70.0)

    def hazard(self, t):
        return jnp.where(t > self.onset, 0.06, 0.01)


@reference.SLOW
def test_one_life_in_intervals():
    first, second = TABLES
    lower = np.where(first["event"], np.maximum(first["exit"] // 5 * 5, first["entry"]), first["exit"])
    upper = np.where(first["event"], first["exit"] // 5 * 5 + 5, np.inf)
    data = jg.couples(jg.intervals(entry=first["entry"], lower=lower, upper=upper), reference.exact(TABLES).second)
    fit = jg.fit(jg.JointLives(jg.Gompertz(), jg.Gompertz(), "clayton"), data)

    def log_likelihood(values):
        d, (v, hazard) = values[4], reference.gompertz(second["exit"], *values[2:4])
        ends = [reference.gompertz(t, *values[:2])[0] for t in (lower, np.where(first["event"], upper, lower))]
        seen = [np.where(second["event"], c[2] * hazard * v, c[0]) for c in (reference.clayton(d, u, v) for u in ends)]
        entered = reference.gompertz(first["entry"], *values[:2]), reference.gompertz(second["entry"], *values[2:4])
        return np.log((seen[0] - first["event"] * seen[1]) / reference.clayton(d, *(e[0] for e in entered))[0]).sum()

    values = np.array(list(fit.estimates.values()))
    assert fit.log_likelihood == pytest.approx(log_likelihood(values), abs=1e-9)
    for step in 1e-4 * np.eye(5):
        assert log_likelihood(values + step) == pytest.approx(log_likelihood(values - step), abs=1e-8)


@pytest.mark.slow
def test_causes_known_only_within_intervals():
    law = jg.Decrements(a=jg.Weibull(shape=2.5, scale=3.0), b=jg.Exponential(0.2))
    seen = [(1.0, 3.0, "a"), (0.5, 2.0, "b"), (2.0, 2.0, "b"), (1.5, np.inf, None), (1.0, 2.0, "either")]
    pairs = [(0, 1), (1, 2), (2, 0), (3, 1), (4, 0), (2, 3)]
    lives = [dict(zip(("lower", "upper", "cause"), zip(*(seen[p[i]] for p in pairs)))) for i in (0, 1)]  # noqa: B905
    columns = {name: name for name in lives[0]}
    data = jg.couples(*(jg.intervals(each, entry=0.5, **columns, cause_sets={"either": ["a", "b"]}) for each in lives))

    def survival(t):
        return np.exp(-((t / 3) ** 2.5) - 0.2 * t)

    def over(life, function):
        lower, upper, cause = life

        def density(t):
            return survival(t) * ((cause != "b") * 2.5 / 3 * (t / 3) ** 1.5 + (cause != "a") * 0.2) * function(t)

        return function(lower) if cause is None else density(lower) if lower == upper else quad(density, lower, upper)

    def quad(*given):
        return integrate.quad(*given, epsabs=1e-13)[0]

    def probability(one, other):
        which = (one[2] is not None) + 2 * (other[2] is not None)
        return over(one, lambda s: over(other, lambda t: reference.clayton(3.0, survival(s), survival(t))[which]))

    entered = reference.clayton(3.0, survival(0.5), survival(0.5))[0]
    expected = np.log([probability(seen[i], seen[j]) / entered for i, j in pairs])
    found = jg.pointwise_log_likelihood(jg.JointLives(law, law, "clayton", 3.0), data)
    np.testing.assert_allclose(found, expected, atol=2e-9)


@pytest.mark.slow
def test_a_law_with_no_closed_form():
    data, closed = reference.exact(TABLES), jg.Regression(jg.Gompertz(), ph="x")
    fit = jg.fit(jg.JointLives(jg.Regression(Ageing(), ph="x"), closed, "clayton"), data)
    assert_same_fit(fit, jg.fit(jg.JointLives(closed, closed, "clayton"), data), 1e-5)


@reference.SLOW
def test_an_annuity_on_laws_with_no_closed_form():
    models = (jg.JointLives(law(80, 12), law(85, 9), "frank", 3.0) for law in (Ageing, jg.Gompertz))
    np.testing.assert_allclose(*(jg.annuity(m.last_survivor(90, 30), 0, interest=0.03) for m in models), rtol=1e-10)


def test_a_fitted_jump_is_refused():
    with pytest.raises(jg.DataError, match=r"second.onset moves a jump"):
        jg.fit(jg.JointLives(jg.Gompertz(), Ramp()), reference.exact(TABLES))
