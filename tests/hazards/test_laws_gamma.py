"""The log-gamma's logs and their derivatives, against 60-digit arithmetic."""

import functools

import jax
import jax.numpy as jnp
import mpmath
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from jaxgrad.numerics.gamma import log_hazard_and_survival


@functools.cache
def kernel():
    def logs(point):
        return jnp.stack(log_hazard_and_survival(*point))

    def derivatives(point):
        first, second = jax.jacfwd(logs)(point), jax.hessian(logs)(point)
        return jnp.stack([logs(point), *first.T, second[:, 0, 0], second[:, 0, 1], second[:, 1, 1]])

    return jax.jit(derivatives).lower(np.zeros(2)).compile({"xla_backend_optimization_level": 0})


def computed(w, q):
    """The log hazard and the log survival, and their derivatives in w, q, ww, wq and qq."""
    with jax.enable_x64(True):
        return np.asarray(kernel()(np.array([w, q], float)))


def exact(w, q):
    shape = 1 / q**2
    x = shape * mpmath.exp(q * w)
    kernel = shape * mpmath.log(x) - x - mpmath.loggamma(shape)
    if x > shape:
        tail = mpmath.gammainc(shape, x, mpmath.inf, regularized=True)
    else:
        tail = mpmath.exp(kernel) / shape * mpmath.hyp1f1(1, shape + 1, x, maxterms=10**6)
    log_survival = mpmath.log(tail) if (x > shape) == (q > 0) else mpmath.log1p(-tail)
    return mpmath.matrix([mpmath.log(abs(q)) + kernel - log_survival, log_survival])


def differenced(w, q):
    with mpmath.workdps(60):
        h = mpmath.mpf(10) ** -15
        f = {(i, j): exact(w + i * h, q + j * h) for i in (-1, 0, 1) for j in (-1, 0, 1)}
        rows = [
            f[0, 0],
            (f[1, 0] - f[-1, 0]) / (2 * h),
            (f[0, 1] - f[0, -1]) / (2 * h),
            (f[1, 0] - 2 * f[0, 0] + f[-1, 0]) / h**2,
            (f[1, 1] - f[1, -1] - f[-1, 1] + f[-1, -1]) / (4 * h**2),
            (f[0, 1] - 2 * f[0, 0] + f[0, -1]) / h**2,
        ]
        return np.array([[float(value) for value in row] for row in rows])


@pytest.mark.parametrize("q", [-30, -3, -0.32, -0.05, 0.05, 0.31, 1, 2, 10, 30])
def test_values_and_two_derivatives_in_both_tails(q):
    for w in (-200, -30, -2, -0.001, 0, 0.001, 1, 8, 30, 200):
        if q * w <= 40:
            found, expected = computed(w, q), differenced(w, q)
            assert_allclose(found[0, 0], expected[0, 0], rtol=1e-11, atol=1e-12)
            assert_allclose(found[0, 1], expected[0, 1], rtol=1e-11, atol=1e-300)
            assert_allclose(found[1:, 0], expected[1:, 0], rtol=1e-9, atol=1e-9)
            assert_allclose(found[1:, 1], expected[1:, 1], rtol=1e-9, atol=1e-9 * abs(expected[0, 1]) + 1e-300)


@pytest.mark.parametrize("w", [-6, -1, 0, 0.5, 4])
def test_is_smooth_through_the_normal(w):
    found = computed(w, 0)
    assert_allclose(found[0, 1], stats.norm.logsf(w), rtol=1e-12)
    # The first term of the Edgeworth series, for a mean of -q / 2 and a skewness of -q.
    assert_allclose(found[2, 1], -(w**2 + 2) / 6 * stats.norm.pdf(w) / stats.norm.sf(w), rtol=1e-12)
    assert_allclose((computed(w, 1e-5) - computed(w, -1e-5))[2] / 2e-5, found[5], rtol=1e-6, atol=1e-9)
    assert_allclose(computed(w, 1e-12), found, rtol=1e-9, atol=1e-11)
