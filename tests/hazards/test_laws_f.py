"""The generalized F: its logs and their derivatives against 100-digit arithmetic, and its fits against flexsurv's."""

import functools
import itertools
import json

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgrad as jg
from jaxgrad.numerics.beta import log_hazard_and_survival
from tests.hazards import test_laws_gamma as gamma
from tests.hazards.table import EXHAUSTIVE, exhaustive


@functools.cache
def kernel():
    def logs(point):
        return (jnp.stack(log_hazard_and_survival(*point)),) * 2

    def sloped(point):
        slopes, values = jax.jacfwd(logs, has_aux=True)(point)
        return slopes, (slopes, values)

    return jax.jit(jax.jacfwd(sloped, has_aux=True)).lower(np.zeros(3)).compile({"xla_backend_optimization_level": 0})


def computed(*point):
    """The log hazard and the log survival, their gradients in w, q and p, and their Hessians."""
    with jax.enable_x64(True):
        curvatures, (slopes, values) = kernel()(np.array(point, float))
    return np.asarray(values), np.asarray(slopes), np.asarray(curvatures)


def continued_fraction(a, b, x):
    """The incomplete beta function over `x^a (1 - x)^b / a`. mpmath's own does not converge for large shapes."""
    c, d = 1, 1 / (1 - (a + b) * x / (a + 1))
    value = d
    for m in itertools.count(1):
        for term in (m * (b - m) / (a + 2 * m - 1), -(a + m) * (a + b + m) / (a + 2 * m + 1)):
            c, d = 1 + term * x / (a + 2 * m) / c, 1 / (1 + term * x / (a + 2 * m) * d)
            value *= c * d
        if abs(c * d - 1) < 1e-70:
            return value


def exact(w, q, p):
    d = mpmath.sqrt(q * q + 2 * p)
    a, b = 2 / (d * (d + q)), 2 / (d * (d - q))
    odds = a / b * mpmath.exp(d * w)
    x, y = odds / (1 + odds), 1 / (1 + odds)
    front = a * mpmath.log(x) + b * mpmath.log(y) + mpmath.loggamma(a + b) - mpmath.loggamma(a) - mpmath.loggamma(b)
    if x < (a + 1) / (a + b + 2):
        log_survival = mpmath.log1p(-mpmath.exp(front) / a * continued_fraction(a, b, x))
    else:
        log_survival = front + mpmath.log(continued_fraction(b, a, y) / b)
    return np.array([mpmath.log(d) + front - log_survival, log_survival])


def differenced(*point):
    with mpmath.workdps(100):
        h = mpmath.mpf(10) ** -22
        x, steps = np.array([mpmath.mpf(value) for value in point]), np.eye(3, dtype=int)
        f = functools.cache(lambda step: exact(*(x + h * np.array(step))))

        def bend(step):
            return (f(tuple(step)) + f(tuple(-step)) - 2 * f((0, 0, 0))) / h**2

        slopes = [(f(tuple(i)) - f(tuple(-i))) / (2 * h) for i in steps]
        curvatures = [[(bend(i + j) - bend(i) - bend(j)) / 2 for j in steps] for i in steps]
        return [np.array(part, float).T for part in (f((0, 0, 0)), slopes, curvatures)]


SHAPES = [(-3, 1e-6), (-0.3, 0.3), (0, 0.001), (0, 2), (0.05, 0.04), (1, 1e-6), (1, 20), (10, 0.3), (-30, 1e4)]
ALL_SHAPES = list(itertools.product([-30, -3, -0.3, 0.05, 1, 10, 30], [1e-6, 0.001, 0.3, 2, 20, 300, 1e4]))


@pytest.mark.parametrize(("q", "p"), SHAPES + ALL_SHAPES * EXHAUSTIVE)
def test_values_and_two_derivatives_in_both_tails(q, p):
    for w in (-200, -3, 0, 0.2, 8, 200):
        found, expected = computed(w, q, p), differenced(w, q, p)
        sizes = np.array([1, abs(expected[0][1]) + 1e-290])
        for order, tolerance in enumerate((1e-11, 1e-10, 1e-8)):
            allowed = tolerance * (abs(expected[order]) + sizes.reshape(2, *[1] * order))
            assert (abs(found[order] - expected[order]) <= allowed).all(), (w, order)


@pytest.mark.parametrize("q", [-2, 0, 0.3, 1])
def test_is_smooth_down_to_the_log_gamma(q):
    for w in (-3, -0.5, 0, 1, 3):
        values, slopes, curvatures = at_zero = computed(w, q, 0)
        found = [values, *slopes.T[:2], curvatures[:, 0, 0], curvatures[:, 0, 1], curvatures[:, 1, 1]]
        assert_allclose(found, gamma.computed(w, q), rtol=1e-9, atol=1e-11)
        for part, near in zip(at_zero, computed(w, q, 1e-14), strict=True):
            assert_allclose(part, near, rtol=1e-9, atol=1e-11)


@pytest.mark.slow
def test_the_hazard_at_time_zero_is_its_limit():
    # With q = 0 and p = 2 the density starts as the power 1 / sigma - 1 of time.
    hazards = [jg.GeneralizedF(0.3, sigma, 0, 2).hazard(np.array([0, 1e-12])) for sigma in (0.5, 1, 2)]
    assert (hazards[0][0], hazards[2][0]) == (0, np.inf)
    assert_allclose(hazards[1], 2 / np.pi * np.exp(-0.3), rtol=1e-10)


def fitted(shared, name, target):
    case = json.loads((shared / "cases" / "models.json").read_text())["cases"][name]
    table = pd.read_csv(shared / case["data"])
    if name == "genf_bc":
        table = table.assign(time=table.recyrs, status=table.censrec)
        table = table.assign(medium=1.0 * (table.group == "Medium"), poor=1.0 * (table.group == "Poor"))
    model = jg.Regression(jg.GeneralizedF(), **{target: " + ".join(list(case["estimates"])[4:])})
    return case, jg.fit(model, jg.lifetimes(table, exit="time", event="status"))


@pytest.mark.slow
@pytest.mark.parametrize("target", ["aft", pytest.param("mu", marks=exhaustive)])
def test_lung_cancer_as_in_flexsurv(shared, target):
    case, fit = fitted(shared, "genf_lung", target)
    assert fit.status == "converged"
    assert_allclose(fit.log_likelihood, case["loglik"], rtol=0, atol=1e-6)
    assert_allclose(fit.free, list(case["estimates"].values()), atol=1e-4)
    assert_allclose(np.sqrt(fit.free_covariance.diagonal()), list(case["std_errors"].values()), rtol=1e-3)
    law = jg.GeneralizedF(*list(fit.estimates.values())[:4])
    assert_allclose(jg.quantile(law, np.array([0.25, 0.5, 0.75])), case["derived"]["quartiles_at_x_0"], rtol=1e-4)


@pytest.mark.slow
def test_breast_cancer_is_at_the_generalized_gamma(shared):
    with pytest.warns(jg.FitWarning, match="p = 0"):
        case, fit = fitted(shared, "genf_bc", "aft")
    assert (fit.status, fit.boundary) == ("boundary", ("p",))
    assert_allclose(fit.log_likelihood, case["derived"]["generalized_gamma_loglik"], rtol=0, atol=1e-7)
