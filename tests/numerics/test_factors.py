import jax
import mpmath
import numpy as np
import pytest

from jaxgrad.numerics.factors import stirling

POINTS = np.array([1e-8, 0.3, 1.0, 5.0, 11.9, 12.1, 100.0, 1e9])


def remainder(x):
    return mpmath.loggamma(x) - (x - 0.5) * mpmath.log(x) + x - mpmath.log(2 * mpmath.pi) / 2


@pytest.mark.parametrize("order", [0, 1, 2, 3])
def test_stirlings_remainder_and_its_derivatives(order):
    with mpmath.workdps(80):
        expected = [float(mpmath.diff(remainder, mpmath.mpf(x), order)) for x in POINTS]
    np.testing.assert_allclose(stirling(POINTS, order), expected, rtol=1e-11)
    derivative = stirling
    for _ in range(order):
        derivative = jax.jacfwd(derivative)
    with jax.enable_x64(True):
        np.testing.assert_allclose(jax.jit(jax.vmap(derivative))(POINTS), expected, rtol=1e-11)
