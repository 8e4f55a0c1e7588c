"""What is read from JAX's traces. These fail when JAX renames an operation or changes how it holds one."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from jaxgrad.compat import jaxprs, modes
from jaxgrad.compat.switches import switch_times
from jaxgrad.compat.tracing import outside_transformations, tracing


def test_the_arguments_behind_each_result():
    results = jaxprs.results_of(lambda a, b, c: (jnp.sin(a) * c, b, 1.0), 1.0, np.ones(3), 2.0)
    assert results == [(1, {0, 2}), (3, {1}), (1, set())]


def test_the_arguments_that_are_read():
    assert jaxprs.arguments_read(jax.make_jaxpr(lambda a, b, c: (a + 1, c))(1.0, 2.0, 3.0)) == (True, False, True)


def test_operations_inside_calls_and_loops():
    traced = jax.jit(lambda x: lax.while_loop(lambda y: y < 9, jax.jit(lax.exp), x)).trace(1.0)
    assert {"while", "lt", "exp"} <= set(jaxprs.operations(traced.jaxpr))
    assert jaxprs.count_operations(jax.jit(lambda x: lax.sin(lax.cos(x))).trace(1.0)) == 2


@jax.custom_vjp
def reverse_cube(x):
    return x**3


reverse_cube.defvjp(lambda x: (x**3, x), lambda x, pull: (3 * x**2 * pull,))


def forward_cube(x):
    return lax.while_loop(lambda state: state[0] < 3, lambda state: (state[0] + 1, state[1] * x), (0, x**0))[1]


@pytest.mark.parametrize(("cube", "one_mode"), [(reverse_cube, True), (forward_cube, True), (lambda x: x**3, False)])
def test_a_missing_mode_is_seen_and_supplied(cube, one_mode):
    point = np.array(2.0, np.float32)
    assert modes.lacks_a_mode(jax.make_jaxpr(cube)(point), [point]) == one_mode

    def supplied(x):
        return modes.in_both_modes(cube, [x], "cube")

    assert jax.jit(lambda x: [jax.jacfwd(supplied)(x), jax.jacrev(supplied)(x)])(point) == [12, 12]


@pytest.mark.parametrize(
    ("function", "times"),
    [
        (lambda t: jnp.where(2 * t - 1 < 5, 1.0, 2.0), {3}),
        (lambda t: jnp.clip(t, 1, 4) + abs(t - 2), {1, 2, 4}),
        (lambda t: jax.nn.relu(t - 7), {7}),
        (lambda t: jnp.minimum(jnp.sqrt(t), 2), {4}),
        (lambda t: jnp.interp(t, np.array([1.0, 2, 5]), np.array([0.0, 3, 1])), {1, 2, 5}),
        (jnp.sin, set()),
    ],
)
def test_switches(function, times):
    found = np.asarray(jax.jit(lambda: switch_times(function, np.float32))())
    assert set(found[np.isfinite(found)].round(4).tolist()) == times


@pytest.mark.parametrize("transformation", [jax.jit, jax.grad, jax.vmap])
def test_a_transformation_is_noticed_and_can_be_left(transformation):
    seen = []

    def function(x):
        seen.append(tracing())
        with outside_transformations():
            seen.append(tracing())
        return x.sum()

    transformation(function)(np.ones(2))
    assert [*seen, tracing()] == [True, False, False]
