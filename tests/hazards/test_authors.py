"""Ordinary ways of writing a law that could give a wrong number: subclasses, outside values, two methods."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import jaxgrad as jg

TIME = 5 * np.random.default_rng(0).weibull(1.8, 300)
DATA = jg.lifetimes(exit=TIME)


class Raised(jg.Weibull):
    extra: jax.Array = jg.parameter(0.05, jg.positive)

    def hazard(self, t):
        return self.extra + super().hazard(t)


class RaisedInTotal(jg.Weibull):
    extra: jax.Array = jg.parameter(0.05, jg.positive)

    def cumulative_hazard(self, start, end):
        return self.extra * (end - start) + super().cumulative_hazard(start, end)


class Half(jg.Hazard):
    shape: jax.Array = jg.parameter(1.0, jg.positive)
    scale: jax.Array = jg.parameter(1.0, jg.positive)
    extra: jax.Array = jg.parameter(0.05, jg.positive)

    def cumulative_hazard(self, start, end):
        return (self.extra * (end - start) + (end / self.scale) ** self.shape - (start / self.scale) ** self.shape) / 4


class Doubled(Half):
    def hazard(self, t):
        return 2 * super().hazard(t)


class Redoubled(Doubled):
    def log_hazard(self, t):
        return jnp.log(2) + super().log_hazard(t)


@pytest.mark.slow
@pytest.mark.parametrize("family", [Raised, RaisedInTotal, Redoubled])
def test_a_subclass_is_the_law_that_it_writes(family):
    law, life = family(2.0, 5.0, 0.1), np.minimum(TIME, np.random.default_rng(1).exponential(10, 300))
    np.testing.assert_allclose(
        [law.hazard(5.0), law.cumulative_hazard(0, 5.0), jg.survival(law, 5)], [0.5, 1.5, np.exp(-1.5)]
    )

    def loss(point):
        shape, scale, extra = np.exp(point)
        return np.sum((life / scale) ** shape + extra * life - np.log(extra + shape / life * (life / scale) ** shape))

    best = optimize.minimize(loss, np.log([2, 5, 0.1]), method="Nelder-Mead", tol=1e-10)
    fit = jg.fit(law, jg.lifetimes(exit=life))
    np.testing.assert_allclose([*fit.estimates.values(), fit.log_likelihood], [*np.exp(best.x), -best.fun], rtol=1e-5)


TABLE = np.ones(2)


def looked_up(t):
    return jnp.interp(t, np.array([0.0, 100.0]), TABLE)


@pytest.mark.slow
def test_a_change_to_an_outside_value_is_seen(monkeypatch):
    factor = 1.0

    class Curve(jg.Hazard):
        level: jax.Array = jg.parameter(0.1, jg.positive)

        def hazard(self, t):
            return self.level * factor * looked_up(t)

    def check(size):
        for law in (Curve(), jg.Scaled(lambda t: factor * looked_up(t), 0.1)):
            assert jg.fit(law, DATA).estimates["level"] == pytest.approx(1 / TIME.mean() / size)
        assert [Curve().hazard(1.0), -np.log(jg.survival(Curve(), 1))] == pytest.approx([0.1 * size] * 2)

    check(1)
    monkeypatch.setitem(globals(), "TABLE", np.full(2, 2.0))
    check(2)
    TABLE[:] = 3.0
    factor = 2.0
    check(6)


class Elapsed(Half):
    def cumulative_hazard(self, start, end):
        return ((end - start) / self.scale) ** self.shape


class Both(Half):
    def hazard(self, t):
        return self.extra * t

    def cumulative_hazard(self, start, end):
        return self.extra * (end**2 - start**2)


@pytest.mark.parametrize(("law", "fault"), [(Elapsed(2.0), "is no integral"), (Both(), "disagree")])
def test_methods_that_contradict_each_other_are_refused(law, fault):
    for call in (jg.fit, jg.log_likelihood):
        with pytest.raises(TypeError, match=fault):
            call(law, DATA)
