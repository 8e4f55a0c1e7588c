"""Derivatives of any order and in either mode, for a function that JAX can differentiate in only one.

`odeint`, diffrax and `custom_vjp` have no forward mode, and `lax.while_loop` has no reverse mode. Such a function is
given a rule that multiplies by its Jacobian, taken in the mode that works. The Jacobian is a function like any other,
so it gets the same treatment when a higher order is asked for. Where JAX has that order in neither mode, it is a
central difference of the order below.
"""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.typing import ArrayLike

from jaxgrad.compat.jaxprs import operations

Arrays = Sequence[Array]


class NoDerivative(TypeError):
    """A derivative that JAX can take in neither mode."""


def _traced(function: Callable[..., Any], arrays: Sequence[ArrayLike]) -> Any:
    return jax.make_jaxpr(function)(*(jax.ShapeDtypeStruct(jnp.shape(a), jnp.result_type(a)) for a in arrays))


def _with_jacobians(function: Callable[..., Arrays], mode: Any, moving: tuple[int, ...]) -> Callable[..., Arrays]:
    """The function's results, followed by the Jacobian of each in each of the moving arguments."""

    def extended(*arrays: Array) -> Arrays:
        jacobians, results = mode(lambda *point: (function(*point),) * 2, moving, has_aux=True)(*arrays)
        return [*results, *jax.tree.leaves(jacobians)]

    return extended


def _by_differences(function: Callable[..., Any], moving: tuple[int, ...], has_aux: bool) -> Callable[..., Any]:
    """A stand-in for `jax.jacfwd` of a function with auxiliary results."""

    def in_one(arrays: Arrays, index: int) -> Arrays:
        point = arrays[index]
        eps = float(jnp.finfo(point.dtype).eps)
        steps = lax.stop_gradient(eps**0.25 * abs(point.ravel()) + eps**0.55)

        def at(change: Array) -> Arrays:
            return function(*arrays[:index], point + change.reshape(point.shape), *arrays[index + 1 :])[0]

        sides = lax.map(at, jnp.concatenate([jnp.diag(steps), -jnp.diag(steps)]))
        rises = [jnp.moveaxis(side[: point.size] - side[point.size :], 0, -1) for side in sides]
        return [
            (rise / (2 * steps)[(None,) * (rise.ndim - 1)]).reshape(rise.shape[:-1] + point.shape) for rise in rises
        ]

    return lambda *arrays: (list(zip(*(in_one(arrays, i) for i in moving), strict=True)), function(*arrays)[1])


def _attempt(function: Callable[..., Arrays], mode: Any, moving: tuple[int, ...], arrays: Sequence[ArrayLike]) -> Any:
    """The jaxpr of `_with_jacobians`, or the error that this mode gives."""
    try:
        found = _traced(_with_jacobians(function, mode, moving), arrays)
    except (TypeError, ValueError, NotImplementedError) as error:
        return error
    # What forward mode leaves of a `custom_vjp`. It fails only when it is compiled.
    return TypeError("custom_vjp has no forward mode") if "custom_lin" in operations(found) else found


def _runner(closed: Any) -> Callable[..., Arrays]:
    return lambda *arrays: jax.core.eval_jaxpr(closed.jaxpr, closed.consts, *arrays)


def lacks_a_mode(closed: Any, arrays: Sequence[ArrayLike]) -> bool:
    """Whether a traced function has derivatives in only one mode. Most are cleared by a look at their primitives."""
    found = set(operations(closed))
    suspects = [jax.jacfwd] * ("custom_vjp_call" in found) + [jax.jacrev] * ("while" in found)
    moving = tuple(i for i, array in enumerate(arrays) if eqx.is_inexact_array(array))
    return any(isinstance(_attempt(_runner(closed), mode, moving, arrays), Exception) for mode in suspects)


def _ruled(function: Callable[..., Arrays], name: str, order: int = 1) -> Callable[..., Arrays]:
    derived: dict[tuple[int, ...], Callable[..., Arrays]] = {}

    def derive(moving: tuple[int, ...], arrays: Arrays) -> Callable[..., Arrays]:
        for mode in [jax.jacfwd, jax.jacrev] + [_by_differences] * (order > 1):
            if not isinstance(found := _attempt(function, mode, moving, arrays), Exception):
                return _ruled(_runner(found), name, order + 1)
        raise NoDerivative(
            f"JAX can differentiate {name} in neither forward nor reverse mode. Write it in jax.numpy, or give it a "
            "custom_jvp or custom_vjp."
        ) from found

    def rule(arrays: Arrays, tangents: Arrays) -> tuple[Arrays, Arrays]:
        # Only what moves, since an infinite slope in anything else would give NaN.
        moving = tuple(i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero))
        if moving not in derived:
            derived[moving] = derive(moving, arrays)
        found = derived[moving](*arrays)
        count = len(found) // (1 + len(moving))
        jacobians = iter(found[count:])
        changes = [
            sum(jnp.tensordot(next(jacobians), tangents[i], jnp.ndim(tangents[i])) for i in moving)
            for _ in range(count)
        ]
        return list(found[:count]), [jnp.asarray(c, result.dtype) for c, result in zip(changes, found, strict=False)]

    ruled: Any = jax.custom_jvp(lambda *arrays: list(function(*arrays)))
    ruled.defjvp(rule, symbolic_zeros=True)
    return ruled


def in_both_modes(function: Callable[..., ArrayLike], arrays: Sequence[ArrayLike], name: str) -> Array:
    """`function(*arrays)`, which gives one floating array, with derivatives in both modes."""
    closed = _traced(function, arrays)
    # What it closes over is made an argument, since that may be traced too.
    size = len(closed.consts)
    ruled = _ruled(lambda *all_: jax.core.eval_jaxpr(closed.jaxpr, all_[:size], *all_[size:]), name)
    return ruled(*closed.consts, *(jnp.asarray(array, jnp.result_type(array)) for array in arrays))[0]
