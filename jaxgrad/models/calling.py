"""Calling an author's function so that it has all derivatives, and so that a slip in it gets a sentence."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.compat import modes
from jaxgrad.compat.jaxprs import arguments_read
from jaxgrad.models import slips
from jaxgrad.numerics.compilation import kept
from jaxgrad.numerics.precision import Array


class Traits(NamedTuple):
    """What tracing a function has shown: whether it lacks a mode of derivative, and which arguments it reads."""

    one_mode: bool
    reads: tuple[bool, ...]
    traceable: bool = True


@dataclasses.dataclass(frozen=True)
class Call:
    """A method and all but the arrays of the module that it is called on: what decides which code runs."""

    method: Callable[..., Any]
    name: str
    structure: Any
    statics: tuple[Any, ...]

    def run(self, *arrays: Array) -> Array:
        """The method's result, given the module's arrays and then the arguments."""
        given = iter(arrays)
        module = self.structure.unflatten([next(given) if leaf is None else leaf for leaf in self.statics])
        arguments = tuple(given)
        with slips.explained(self.name):
            return slips.as_result(self.method(module, *arguments), self.name, *arguments)


@kept
def _found(call: Call) -> list[Traits]:
    return []


def _examine(call: Call, arrays: list[Array], count: int) -> Traits:
    try:
        closed = jax.make_jaxpr(call.run)(*arrays)
    except TypeError:
        # It may work on the values at hand, where those are concrete. If not, the call itself will say why.
        return Traits(False, (True,) * count, traceable=False)
    reads = arguments_read(closed)[len(arrays) - count :]
    return Traits(modes.lacks_a_mode(closed, arrays), reads)


def prepared(method: Callable[..., Any], name: str, module: Any, *like: Array) -> tuple[Callable[..., Array], Traits]:
    """A module's method as a function of arguments like these, with its traits. Those are found once and kept."""
    leaves, structure = jax.tree.flatten(module)
    own = [leaf for leaf in leaves if eqx.is_array(leaf)]
    call = Call(method, name, structure, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves))
    try:
        found = _found(call)
    except TypeError:
        # It holds something that cannot be hashed.
        found = []
    if not found:
        found.append(_examine(call, [*own, *like], len(like)))
    if found[0].traceable:
        # A fitted model holds NumPy arrays, which a caller's traced index could not look into.
        own = [jnp.asarray(array) if isinstance(array, np.ndarray) and array.ndim else array for array in own]
    if found[0].one_mode:
        return lambda *arguments: modes.in_both_modes(call.run, [*own, *arguments], name), found[0]
    return functools.partial(call.run, *own), found[0]
