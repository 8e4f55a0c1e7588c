"""NumPy arrays that are read in both precisions."""

import concurrent.futures

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax._src import api, dtypes

import jaxgrad as jg
from jaxgrad.compat.constants import constants_by_precision


def trace_reading(table):
    return jax.make_jaxpr(lambda x: jax.lax.mul(x, table))(np.ones(2))


def precision_of(trace):
    (constant,) = trace.consts
    return constant.dtype


def test_jax_still_has_the_fault():
    """If this fails on the oldest JAX that is supported, `compat/constants.py` can go."""
    table = np.array([0.1, 0.2])
    single = dtypes.canonicalize_value(table)
    with jax.enable_x64(True):
        assert dtypes.canonicalize_value(table).dtype == single.dtype == np.float32


@pytest.mark.parametrize("callers_first", [True, False])
def test_each_precision_gets_its_own_copy(callers_first):
    table = np.array([0.1, 0.2])
    # The traces are held, since JAX forgets an array that no trace holds.
    earlier = trace_reading(table) if callers_first else None
    with constants_by_precision(), jax.enable_x64(True):
        ours = trace_reading(table)
    callers = earlier or trace_reading(table)
    assert precision_of(callers) == np.float32
    assert ours.consts[0].tolist() == [0.1, 0.2]


def test_an_array_that_is_read_twice_is_one_constant():
    table = np.array([0.1, 0.2])
    with constants_by_precision():
        assert len(jax.make_jaxpr(lambda x: jax.lax.mul(jax.lax.mul(x, table), table))(np.ones(2)).consts) == 1


def test_other_threads_keep_jaxs_conversion_and_an_error_restores_it():
    table = np.array([0.1, 0.2])
    conversion = dtypes.canonicalize_value
    remembered = conversion(table)
    with pytest.raises(KeyError), constants_by_precision(), concurrent.futures.ThreadPoolExecutor(1) as pool:
        assert dtypes.canonicalize_value(table) is not remembered
        assert pool.submit(lambda: dtypes.canonicalize_value(table)).result() is remembered
        raise KeyError
    assert dtypes.canonicalize_value is api.canonicalize_value is conversion


@pytest.mark.parametrize("law", [jg.GeneralizedGamma(), jg.GeneralizedF()], ids=lambda law: type(law).__name__)
def test_our_own_tables_serve_a_caller_who_differentiates_in_both_precisions(law):
    traces = []
    for wide in (False, True):
        with jax.enable_x64(wide):
            slope = jax.grad(jax.jit(lambda t: law.log_hazard(t)))
            traces.append(jax.jit(slope).trace(jnp.ones(())))
            assert ("xf64>" in traces[-1].lower().as_text()) == wide
