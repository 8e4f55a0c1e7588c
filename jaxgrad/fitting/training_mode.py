"""A model as an optimizer's step sees it: with its dropout on, and normalized by the statistics of the batch."""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxgrad.covariates import layers
from jaxgrad.covariates.effects import Network, RowSeed, effects, map_effects
from jaxgrad.covariates.layers import Normalization, is_random, layers_in, map_layers
from jaxgrad.models.modules import replace
from jaxgrad.numerics.precision import Array, Scalar

_ROWS = "#rows"


class Live(NamedTuple):
    """For each random layer and each normalization in a model, in order, whether training is to act on it."""

    random: tuple[bool, ...]
    normalizing: tuple[bool, ...]


def _is_normalization(node: Any) -> bool:
    return isinstance(node, Normalization)


def in_inference_mode(model: Any) -> tuple[Any, Live]:
    """The model with every layer switched to inference, and which of them were not."""
    if layers_in(model, layers.is_stateful):
        raise TypeError(
            "A layer with a state, such as BatchNorm, can be trained only in an effect, where it sees each row once. "
            "Inside a law, use LayerNorm."
        )
    random, normalizing = layers_in(model, is_random), layers_in(model, _is_normalization)
    live = Live(
        tuple(not layer.inference and bool(getattr(layer, "p", 1)) for layer in random),
        tuple(not layer.inference for layer in normalizing),
    )
    return eqx.nn.inference_mode(model) if random or normalizing else model, live


class _Keyed(eqx.Module):
    """A random layer that has a seed of its own, whatever key its caller passes."""

    layer: Any
    seed: Any

    def __call__(self, *inputs: Any, key: Any = None, **options: Any) -> Any:
        return self.layer(*inputs, key=layers.key_from(self.seed), **options)


def with_noise(model: Any, live: Live, seed: Scalar) -> Any:
    """The model with its random layers on. Each row has its own draws, which hold for all its times."""
    if not any(live.random):
        return model
    inputs = [effect.key for effect in effects(model)]
    places = itertools.count()

    def switched_on(layer: Any) -> Any:
        if not live.random[place := next(places)]:
            return layer
        own_seed = jax.random.bits(jax.random.fold_in(layers.key_from(seed), place), dtype=jnp.uint32).astype(float)
        return _Keyed(replace(layer, inference=False), RowSeed(inputs[0], own_seed) if inputs else own_seed)

    return map_layers(switched_on, model, is_random)


class _Measuring(Normalization):
    """It normalizes by the statistics of the rows that are mapped over, and leaves those in the state."""

    place: int = eqx.field(static=True, default=0)

    def __call__(self, x: Array, state: Any = None, *, key: Any = None, inference: Any = None) -> tuple[Array, Any]:
        def average(values: Array) -> Array:
            return lax.psum(state["share"] * values.reshape(len(values), -1).mean(axis=1), _ROWS)

        mean = average(x)
        variance = average((x.T - mean).T ** 2)
        normalized, _ = Normalization(self.weight, self.bias, mean, variance, self.eps)(x)
        return normalized, state | {str(self.place): (mean, variance)}


def with_statistics(model: Any, live: Live, data: Any) -> Any:
    """The model normalized over these rows. Derivatives pass through the statistics, as in Ioffe and Szegedy (2015)."""
    if not any(live.normalizing):
        return model
    if getattr(data, "covariates", None) is None:
        raise TypeError("BatchNorm needs rows with one 'covariates' matrix, and these have none. Use LayerNorm.")
    counted = jnp.ones(len(data)) if data.weight is None else data.weight > 0
    places = itertools.count()

    def measuring(layer: Normalization) -> Normalization:
        place = next(places)
        fields = layer.weight, layer.bias, layer.mean, layer.variance, layer.eps, True
        return _Measuring(*fields, place) if live.normalizing[place] else layer

    def is_measuring(node: Any) -> bool:
        return isinstance(node, _Measuring)

    def measured(effect: Any) -> Any:
        if not isinstance(effect, Network) or not layers_in(effect, is_measuring):
            return effect

        def last_state(row: Array, share: Scalar) -> Any:
            return layers.call(effect.for_row(row), row, jax.random.key(0), {"share": share})[1]

        state = jax.vmap(last_state, axis_name=_ROWS)(data.covariates, counted / counted.sum())

        def settled(layer: _Measuring) -> Normalization:
            mean, variance = state[str(layer.place)]
            return Normalization(layer.weight, layer.bias, mean[0], variance[0], layer.eps, True)

        return map_layers(settled, effect, is_measuring)

    return map_effects(measured, map_layers(measuring, model, _is_normalization))
