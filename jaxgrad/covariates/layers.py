"""Layers of networks that draw random numbers or keep a state, in forms that need neither a key nor a state passed."""

import inspect
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.models.modules import replace
from jaxgrad.models.parameters import known
from jaxgrad.numerics.precision import Array


def map_layers(function: Callable[[Any], Any], tree: Any, is_layer: Callable[[Any], bool]) -> Any:
    return jax.tree.map(lambda node: function(node) if is_layer(node) else node, tree, is_leaf=is_layer)


def layers_in(tree: Any, is_layer: Callable[[Any], bool]) -> list[Any]:
    return [node for node in jax.tree.leaves(tree, is_leaf=is_layer) if is_layer(node)]


def _arguments(module: Any) -> Any:
    """Those of a module's call. A plain function is given its row alone."""
    return inspect.signature(type(module).__call__).parameters if isinstance(module, eqx.Module) else {}


class Normalization(eqx.nn.StatefulLayer):
    """What `equinox.nn.BatchNorm` becomes in an effect. It holds the statistics that training has measured."""

    weight: Array | None
    bias: Array | None
    mean: Array = known()
    variance: Array = known()
    eps: float = eqx.field(static=True, default=1e-5)
    inference: bool = False

    def __call__(self, x: Array, state: Any = None, *, key: Any = None, inference: Any = None) -> tuple[Array, Any]:
        # The channels are on the first axis.
        scaled = (x.T - self.mean) / jnp.sqrt(self.variance + self.eps)
        return (scaled if self.weight is None or self.bias is None else scaled * self.weight + self.bias).T, state


class UnitSpectrum(eqx.nn.StatefulLayer):
    """What `equinox.nn.SpectralNorm` becomes. The largest singular value is found exactly, so there is no state."""

    layer: Any
    weight_name: str = eqx.field(static=True)

    def __call__(self, x: Array, state: Any = None, *, key: Any = None, inference: Any = None) -> tuple[Array, Any]:
        weight = getattr(self.layer, self.weight_name)
        largest = jnp.linalg.norm(weight.reshape(len(weight), -1), 2)
        return replace(self.layer, **{self.weight_name: weight / largest})(x), state


def is_stateful(node: Any) -> bool:
    return isinstance(node, eqx.nn.BatchNorm | eqx.nn.SpectralNorm | eqx.nn.StateIndex)


def _stateless(layer: Any) -> Any:
    if isinstance(layer, eqx.nn.BatchNorm):
        return Normalization(layer.weight, layer.bias, np.zeros(layer.input_size), np.ones(layer.input_size), layer.eps)
    if isinstance(layer, eqx.nn.SpectralNorm) and not getattr(layer, "exact", False):
        return UnitSpectrum(layer.layer, layer.weight_name)
    raise TypeError(
        "This module keeps a state, which a likelihood of the parameters alone cannot update. Of such layers, an "
        "effect may have BatchNorm and the plain SpectralNorm. Hold what is fixed in a jaxgrad.known field."
    )


def without_state(module: Any) -> Any:
    return map_layers(_stateless, module, is_stateful) if layers_in(module, is_stateful) else module


def is_random(node: Any) -> bool:
    """Whether a layer is one like dropout, which takes a key and has a switch for inference."""
    has_switch = isinstance(getattr(node, "__dict__", {}).get("inference"), bool)
    return has_switch and "key" in _arguments(node) and not isinstance(node, eqx.nn.StatefulLayer)


def call(module: Any, row: Array, key: Array, state: Any = None) -> tuple[Array, Any]:
    """A module's value and its last state. It gets a key only if it insists, and a state only if it takes one."""
    options = {"key": key} if needs_key(module) else {}
    if "state" in _arguments(module) and layers_in(module, lambda node: isinstance(node, Normalization | UnitSpectrum)):
        return module(row, state={} if state is None else state, **options)
    return module(row, **options), state


def needs_key(module: Any) -> bool:
    return "key" in (arguments := _arguments(module)) and arguments["key"].default is inspect.Parameter.empty


def key_from(seed: Array) -> Array:
    """Seeds travel as floats, as every effect's value does."""
    return jax.random.key(lax.stop_gradient(jnp.asarray(seed)).astype(jnp.uint32))
