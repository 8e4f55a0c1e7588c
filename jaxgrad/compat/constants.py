"""Keeping a NumPy array that is used in both precisions from being handed over in the wrong one.

JAX converts each NumPy array that a traced function reads, and remembers the result by the array's identity alone,
for as long as any trace holds it. So an array that a float32 `jit` has read comes back rounded in float64, or fails to
lower; and likewise the other way round. A law's tables may be globals, closures or attributes, which cannot all be
found and copied.

While one of our calls runs, its thread therefore converts arrays here, and neither reads nor adds to JAX's memory of
them. JAX has no setting for that, so its function is stood in for, and put back when the last of our calls ends.
"""

import contextlib
import threading
import weakref
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

try:
    from jax._src import api, dtypes
    from jax._src.dtypes import canonicalize_value as _jax_conversion
    from jax._src.literals import TypedNdArray

    # The modules through which JAX looks the function up.
    _HOLDERS: list[Any] = [holder for holder in (dtypes, api) if hasattr(holder, "canonicalize_value")]
except ImportError:
    _HOLDERS = []

# The threads that are inside one of our calls.
_THREADS: set[int] = set()
_LOCK = threading.Lock()
# Remembered at all, so that an array which is read many times is one constant of the compiled code.
_CONVERTED: dict[tuple[int, np.dtype], tuple[weakref.ref[Any], weakref.ref[Any]]] = {}


def _convert(value: Any) -> Any:
    if type(value) is not np.ndarray or threading.get_ident() not in _THREADS:
        return _jax_conversion(value)
    dtype = jax.dtypes.canonicalize_dtype(value.dtype)
    key = (id(value), dtype)
    if (references := _CONVERTED.get(key)) is not None:
        source, result = (reference() for reference in references)
        if source is value and result is not None:
            return result

    def forget(_: Any, converted: dict[Any, Any] = _CONVERTED) -> None:
        # The table is bound here, since the module's names are gone when the interpreter ends.
        converted.pop(key, None)

    result = TypedNdArray(np.asarray(value, dtype))
    _CONVERTED[key] = (weakref.ref(value, forget), weakref.ref(result, forget))
    return result


@contextlib.contextmanager
def constants_by_precision() -> Iterator[None]:
    """Give this thread each NumPy array in the precision that is in force, whoever has read it before."""
    thread = threading.get_ident()
    if thread in _THREADS:
        yield
        return
    try:
        with _LOCK:
            _THREADS.add(thread)
            for holder in _HOLDERS:
                holder.canonicalize_value = _convert
        yield
    finally:
        with _LOCK:
            _THREADS.discard(thread)
            if not _THREADS:
                for holder in _HOLDERS:
                    holder.canonicalize_value = _jax_conversion
