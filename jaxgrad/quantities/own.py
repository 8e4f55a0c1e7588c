"""Handing a user's function the law for one row of covariates."""

from collections.abc import Callable, Mapping
from typing import Any

import jax

from jaxgrad.covariates.effects import Effect, resolve
from jaxgrad.models.modules import Fittable
from jaxgrad.models.parameters import standing_for
from jaxgrad.numerics.precision import Array, Scalar, as_float


def _modules(model: Any) -> list[Any]:
    """A model and all that could be fitted inside it, in an order that `resolve` keeps."""

    def stops(node: Any) -> bool:
        return node is not model and isinstance(node, Fittable | Effect)

    inner = [node for node in jax.tree.leaves(model, is_leaf=stops) if isinstance(node, Fittable)]
    return [model, *(module for node in inner for module in _modules(node))]


def on_rebuilt(function: Callable[..., Any], model: Any, law: Any, /, **arguments: Any) -> Any:
    """A function of a law that was made from a model, and answers to the names of that model's parameters."""
    with standing_for(zip(_modules(law), _modules(model), strict=True)):
        return function(law, **arguments)


def for_one_row(function: Callable[..., Any], model: Any, inputs: Mapping[str, Array], /, **numbers: Scalar) -> Array:
    """Without covariates, the function is given the model as it is."""
    return as_float(on_rebuilt(function, model, resolve(model, inputs) if inputs else model, **numbers))
