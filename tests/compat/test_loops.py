"""The open-ended sum, under each of JAX's transformations."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxgrad.compat.loops import open_ended_sum


class Count(NamedTuple):
    goes_on: jax.Array
    power: jax.Array


def powers(x, last):
    """1 + x + ... + x ** last."""

    def term(state):
        return jnp.where(state.power <= last, jnp.exp(jnp.log(x) * state.power), 0.0)

    return open_ended_sum(lambda state: Count(state.power + 1 < last, state.power + 1), term, Count(True, -1.0))


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize("inner", [jax.jacfwd, jax.jacrev])
def test_second_derivatives_in_any_modes(outer, inner):
    assert jax.jit(outer(inner(powers)))(0.5, 3.0) == pytest.approx(2 + 6 * 0.5, rel=1e-6)


def test_members_of_a_batch_end_at_different_times():
    lasts = jnp.array([0.0, 2.0, 5.0])
    np.testing.assert_allclose(jax.vmap(powers, (None, 0))(2.0, lasts), [1, 7, 63], rtol=1e-6)
    np.testing.assert_allclose(jax.vmap(jax.grad(powers), (None, 0))(2.0, lasts), [0, 5, 129], rtol=1e-6)
    assert jax.grad(lambda x: jax.vmap(powers, (None, 0))(x, lasts).sum())(2.0) == pytest.approx(134, rel=1e-6)


def test_it_exports_for_any_number_of_rows():
    function = jax.jit(jax.vmap(lambda last: powers(2.0, last)))
    exported = jax.export.export(function)(jax.ShapeDtypeStruct(jax.export.symbolic_shape("rows"), np.float32))
    np.testing.assert_allclose(exported.call(np.float32([1, 3])), [3, 15], rtol=1e-6)
