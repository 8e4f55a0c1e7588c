"""Whether code is running under one of JAX's transformations, and stepping outside them."""

import contextlib

import jax
from jax.extend.core import get_opaque_trace_state


def outside_transformations() -> contextlib.AbstractContextManager[None]:
    """Work on concrete values at once, even inside a caller's `grad` or `jit`."""
    return jax.core.eval_context()


# The package may be imported for the first time inside a traced function.
with outside_transformations():
    _TOP_LEVEL = get_opaque_trace_state()


def tracing() -> bool:
    """Whether the caller is inside `jit`, `vmap`, `grad` or another JAX transformation."""
    return get_opaque_trace_state() != _TOP_LEVEL
