"""XLA's options for our kernels. Their names change between versions."""

from typing import Any

import jax

_LIBRARY_FUSIONS = "xla_cpu_experimental_ynn_fusion_type"

# Chosen by measurement on small blocks, mostly to halve the time to compile. They apply to our kernels alone.
CPU_OPTIONS: dict[str, Any] = {
    "xla_backend_optimization_level": 1,
    "xla_cpu_prefer_vector_width": 512,
    "xla_cpu_multi_thread_eigen": False,
    _LIBRARY_FUSIONS: "",
    "xla_cpu_use_fusion_emitters": False,
    "xla_cpu_enable_concurrency_optimized_scheduler": False,
    # Older versions would undo `compilation.stored`.
    "xla_disable_hlo_passes": "cse_barrier_expander",
}


def compile_lowered(lowered: jax.stages.Lowered, platform: str, products: bool = False) -> jax.stages.Compiled:
    """Compile a kernel, leaving out any option that this version of XLA lacks.

    XLA's library fusions make sums over nodes several times slower. They are kept for a kernel whose time goes into
    matrix `products`.
    """
    while True:
        options = dict(CPU_OPTIONS) if platform == "cpu" else {}
        if products:
            options.pop(_LIBRARY_FUSIONS, None)
        try:
            return lowered.compile(options)
        except jax.errors.JaxRuntimeError as error:
            unknown = [name for name in options if name in str(error)]
            if not unknown:
                raise
            CPU_OPTIONS.pop(unknown[0], None)
