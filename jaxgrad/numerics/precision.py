"""The one rule on precision: float64 and NumPy for concrete calls, the caller's own under a transformation."""

import contextlib
import functools
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import TYPE_CHECKING, Any, ParamSpec, TypeAlias, TypeVar, overload

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.compat.constants import constants_by_precision
from jaxgrad.compat.processes import require_live_runtime
from jaxgrad.compat.tracing import tracing as tracing
from jaxgrad.numerics.devices import host

# In NumPy on the host, and in JAX on a device or under a transformation.
Array: TypeAlias = jax.Array | np.ndarray
# A number for one row: a float, a NumPy scalar or 0-d array, or a tracer.
Scalar: TypeAlias = Any

# NumPy in, NumPy out; otherwise either kind. A class that is generic in it holds NumPy arrays unless it says more:
# `Observations` are on the host, and `Observations[Array]` may be traced.
if TYPE_CHECKING:
    # `typing` has defaults only from Python 3.13.
    import typing_extensions

    ArrayT = typing_extensions.TypeVar("ArrayT", np.ndarray, Array, covariant=True, default=np.ndarray)
else:
    ArrayT = TypeVar("ArrayT", np.ndarray, Array, covariant=True)

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

# Known not to be tracers, without the slow test of an abstract class.
# A range of ages or times takes no memory until it is made an array.
_LONGEST_RANGE = 100_000_000
_PLAIN = frozenset({np.ndarray, np.float64, np.bool_, float, int, type(None)})


def is_traced(*values: Any) -> bool:
    if _PLAIN.issuperset(map(type, values)):
        return False
    return any(isinstance(value, jax.core.Tracer) for value in values)


def namespace(*values: Any) -> ModuleType:
    """NumPy where the values allow it, since each `jnp` call outside `jit` is a small compilation."""
    return jnp if is_traced(*values) else np


def absolute(values: ArrayT) -> ArrayT:
    """`abs`, whose result for an `Array` mypy takes for a bare `object`."""
    return values.__abs__()


@overload
def as_float(value: np.ndarray | float) -> np.ndarray: ...
@overload
def as_float(value: object) -> Array: ...
def as_float(value: Any) -> Array:
    """A float64 NumPy array, or a floating tracer."""
    if type(value) is range and len(value) > _LONGEST_RANGE:
        raise ValueError(f"{value} has {len(value):,} points, and the limit is {_LONGEST_RANGE:,}.")
    if type(value) not in _PLAIN and is_traced(*jax.tree.leaves(value)):
        value = jnp.asarray(value)
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)
    return np.asarray(value, dtype=np.float64)


def widen(tree: Any) -> Any:
    """Copy each floating array into float64."""

    def widened(leaf: Any) -> Any:
        floating = isinstance(leaf, np.ndarray | np.generic | jax.Array) and jnp.issubdtype(leaf.dtype, jnp.floating)
        return np.array(leaf, dtype=np.float64) if floating else leaf

    return jax.tree.map(widened, tree)


def to_numpy(tree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.array(leaf)[()] if isinstance(leaf, jax.Array) else leaf, tree)


@contextlib.contextmanager
def float64() -> Iterator[None]:
    """The setting for our own work. Under a caller's transformation, only that products keep all their digits.

    Otherwise it is float64, outside any mesh that the caller has set, and on the host: work that is large enough for
    an accelerator is sent there by name. Nothing of it outlasts the call.
    """
    require_live_runtime()
    with contextlib.ExitStack() as stack:
        stack.enter_context(constants_by_precision())
        if tracing():
            stack.enter_context(jax.default_matmul_precision("highest"))
        else:
            stack.enter_context(jax.enable_x64(True))
            if not jax.sharding.get_abstract_mesh().empty:
                stack.enter_context(jax.set_mesh(None))
            stack.enter_context(jax.default_device(host()))
        yield


def precise(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run in float64 and return NumPy, unless the caller is tracing: then in the caller's precision."""

    @functools.wraps(function)
    def wrapper(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        with float64():
            result = function(*args, **kwargs)
            return result if tracing() else to_numpy(result)

    return wrapper


def tiny(dtype: Any) -> float:
    """The least positive number whose inverse square is still far from overflow, as second derivatives need."""
    return 1e-130 if np.dtype(dtype) == np.float64 else 1e-15


def largest_exponent(dtype: Any) -> float:
    """The largest `x` for which `exp(x)` has a square that is far from overflow.

    Past it, second derivatives do not become infinite but silently lose terms, and a false maximum can pass its check.
    """
    return 300.0 if np.dtype(dtype) == np.float64 else 40.0
