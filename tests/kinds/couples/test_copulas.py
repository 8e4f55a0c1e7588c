"""Each copula's rectangles against the textbook formula in hundreds of digits."""

import itertools

import jax
import mpmath as mp
import numpy as np
import pytest
from scipy import integrate

import jaxgrad as jg
from jaxgrad.hazards.couples.copulas import COPULAS, Side
from jaxgrad.models.modules import replace
from tests.kinds.couples import reference

DEPENDENCES = {"frank": (-60, -1e-9, 0, 3, 200), "clayton": (0, 1e-12, 1.5, 12), "gumbel": (1, 1 + 1e-9, 1.7, 15)}
SIDES = [(0, 0.3), (0, np.inf), (1e-5, 0), (0.4, 1e-11), (0.4, 0), (0.5, 8), (2, np.inf), (30, 0), (30, 0.1)]


def log_mass(name, numbers, opens):
    d, a, da, b, db = numbers
    return replace(COPULAS[name](), dependence=d).log_mass(Side(a, da, opens[0]), Side(b, db, opens[1]))


@pytest.mark.slow
@pytest.mark.parametrize("name", DEPENDENCES)
def test_rectangles_keep_their_digits(name):
    cases = list(itertools.product(DEPENDENCES[name], itertools.combinations_with_replacement(SIDES, 2)))
    numbers = np.array([[d, *first, *second] for d, (first, second) in cases])
    opens = np.isinf(numbers[:, [2, 4]])
    with jax.enable_x64(True):
        function = jax.jit(jax.vmap(jax.value_and_grad(lambda *given: log_mass(name, *given))))
        values, gradients = map(np.asarray, function(np.where(np.isinf(numbers), 0, numbers), opens))
    with mp.workdps(400):
        expected = [float(reference.log_mass(name, d, *sides)) for d, sides in cases]
        np.testing.assert_allclose(values, expected, rtol=1e-11, atol=2e-10)
        assert np.isfinite(gradients).all()
        # Also at independence, where a series or a limit takes over.
        step, some = mp.mpf("1e-25"), range(0, len(cases), 4)
        higher = [reference.log_mass(name, cases[i][0] + step, *cases[i][1]) for i in some]
        slopes = [
            float((h - reference.log_mass(name, cases[i][0], *cases[i][1])) / step)
            for i, h in zip(some, higher, strict=True)
        ]
    np.testing.assert_allclose(gradients[some, 0], slopes, rtol=1e-7, atol=1e-8)


@pytest.mark.parametrize("d", [-20, -0.99, 1e-3, 0.5, 1.0, 3.4, 80])
def test_franks_tau(d):
    integral = integrate.quad(lambda t: t / 2 / np.tanh(t / 2) - 1, 0, d, epsabs=1e-14)[0]
    model = jg.JointLives(jg.Gompertz(), jg.Gompertz(), "frank", d)
    assert model.kendall_tau() == pytest.approx(4 * integral / d**2, rel=1e-7)


def test_other_taus():
    taus = [
        jg.JointLives(jg.Gompertz(), jg.Gompertz(), *given).kendall_tau()
        for given in (("clayton", 2), ("gumbel", 4), ("frank", 0), ("independent",))
    ]
    assert taus == [0.5, 0.75, 0, 0]
