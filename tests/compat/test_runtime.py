"""XLA's options, Python's bytecode, and the state of JAX's runtime."""

import jax
import numpy as np

from jaxgrad.compat import processes, xla
from jaxgrad.compat.bytecode import outside_values
from jaxgrad.numerics.compilation import compile_kernel, stored

RATE = 0.25
SHAPE = 1.5


def test_xla_knows_our_options_and_one_that_it_lacks_is_left_out(monkeypatch):
    options = xla.CPU_OPTIONS | {"xla_no_such_option": True}
    monkeypatch.setattr(xla, "CPU_OPTIONS", options)
    assert compile_kernel(lambda x: 2 * x, np.float32(0))(np.float32(3)) == 6
    # Newer versions have no choice of emitter.
    assert options.keys() - {"xla_cpu_use_fusion_emitters"} == {
        "xla_backend_optimization_level",
        "xla_cpu_prefer_vector_width",
        "xla_cpu_multi_thread_eigen",
        "xla_cpu_experimental_ynn_fusion_type",
        "xla_cpu_enable_concurrency_optimized_scheduler",
        "xla_disable_hlo_passes",
    }


def test_a_stored_array_is_not_fused_into_its_reader():
    def fusions(keep):
        return compile_kernel(lambda x: keep(jax.numpy.exp(x) + 1) * x + 2, np.ones(64)).as_text().count(" fusion(")

    assert fusions(stored) > fusions(lambda array: array)


def test_globals_defaults_and_closures_are_found():
    level = 7.0

    def function(t, scale=3.0):
        return level * RATE * (lambda: t**SHAPE)() / scale

    assert set(outside_values(function)) == {0.25, 1.5, (3.0,), 7.0}


def test_a_single_process_has_no_coordinator():
    assert processes.coordinator() is None
