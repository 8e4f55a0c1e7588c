"""Groups that are drawn under a transformation, or for the parametric bootstrap, against the factors' moments."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, stats

import jaxgrad as jg
from jaxgrad.kinds.frailty.simulation import log_factors
from jaxgrad.likelihood.kind import kind_of

BOOK = {"region": np.arange(400) % 4}


@pytest.mark.slow
def test_the_losses_of_a_book_under_vmap():
    model = jg.SharedFrailty(jg.Exponential(0.01), by="region", variance=0.5)

    def defaults(key):
        return jnp.isfinite(jg.simulate(model, covariates=BOOK, withdrawal=24.0, seed=key).upper).sum()

    losses = np.asarray(jax.jit(jax.vmap(defaults))(jax.random.split(jax.random.key(0), 2000)))
    one_lasts = 1.12**-2
    two_last = 1.24**-2
    assert losses.mean() == pytest.approx(400 * (1 - one_lasts), rel=0.03)
    within = 100 * (one_lasts - two_last)
    assert losses.var() == pytest.approx(4 * (within + 100**2 * (two_last - one_lasts**2)), rel=0.15)


@pytest.mark.slow
def test_selected_lognormal_factors_and_their_derivative():
    def expected(variance):
        def moment(power):
            prior = stats.norm(0, np.sqrt(variance))
            return integrate.quad(lambda z: z**power * prior.pdf(z) * np.exp(-3 * np.exp(z)), -12, 6)[0]

        return moment(1) / moment(0)

    def mean(variance):
        model = jg.SharedFrailty(jg.Exponential(), "group", "lognormal", selected=True, variance=variance)
        return log_factors(model, np.full(20_000, 3.0), jax.random.key(0)).mean()

    value, slope = jax.jit(jax.value_and_grad(mean))(0.8)
    assert value == pytest.approx(expected(0.8), abs=0.015)
    assert slope == pytest.approx((expected(0.81) - expected(0.79)) / 0.02, abs=0.015)


def redrawn(model, data):
    model, data = jg.bind(model, data)
    with jax.enable_x64():
        return kind_of(model).redrawn(model, data, None, None)(np.random.default_rng(0))


@pytest.mark.parametrize("selected", [True, False])
def test_the_bootstrap_draws_a_factor_for_each_pair_of_twins(selected):
    model = jg.SharedFrailty(jg.Exponential(0.2), by="pair", selected=selected, variance=1.0)
    twins = jg.lifetimes({"pair": range(10_000)}, entry=5.0, exit=10.0, event=0, count=2)
    new = redrawn(model, twins)
    both_last = np.isinf(new.upper).reshape(-1, 2).all(axis=1).mean()
    assert both_last == pytest.approx(3 / 5 if selected else 1 / 3, abs=0.015)


def test_the_bootstrap_of_exposures_has_the_variance_of_a_negative_binomial():
    model = jg.SharedFrailty(jg.Exponential(0.01), by="scheme", selected=False, variance=0.25)
    data = jg.exposures({"scheme": range(4000)}, age=np.full(4000, 60), deaths=10, central=1000)
    new = redrawn(model, data)
    np.testing.assert_allclose([new.count.mean(), new.count.var()], [10, 10 + 0.25 * 100], rtol=0.08)


def test_a_history_is_not_redrawn():
    data = jg.lifetimes({"group": [1, 1]}, entry=[0, 1], exit=[1, 2], id=[7, 7])
    with pytest.raises(jg.DataError, match="would have gone on"):
        redrawn(jg.SharedFrailty(jg.Exponential(), by="group"), data)
