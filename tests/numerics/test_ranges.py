"""Sums between rows and slots, against the matrix of which row covers which slot."""

import jax
import numpy as np
import pytest

from jaxgrad.numerics import ranges


@pytest.mark.parametrize("xp", [np, jax.numpy])
@pytest.mark.parametrize("count", [16, 37])
def test_sums_by_the_tree(xp, count):
    low, high = np.triu_indices(count)
    covers = (np.arange(count) > low[:, None]) & (np.arange(count) <= high[:, None])
    random = np.random.default_rng(0)
    sizes, columns, values = random.random(len(low)), random.random((len(low), 2)), random.random((count, 2))
    with jax.enable_x64(True):
        low, high = xp.asarray(low), xp.asarray(high)
        np.testing.assert_allclose(ranges.covering(low, high, sizes, count, columns), covers.T * sizes @ columns)
        np.testing.assert_allclose(ranges.covered(low, high, values), covers @ values)
