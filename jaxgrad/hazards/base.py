"""The `Hazard` contract: write one of three methods and get the other two."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.hazards.parameters import require_in_range, slots
from jaxgrad.numerics import quadrature, special
from jaxgrad.numerics.precision import Array, Scalar, as_float, is_traced, precise, tiny, tracing, widen
from jaxgrad.observations.sketch import Sketch

_METHODS = ("hazard", "log_hazard", "cumulative_hazard")


def is_origin(start: Scalar) -> bool:
    """Whether `start` is the plain number 0, as it is when nobody enters late. Then half the work can be skipped."""
    return isinstance(start, int | float) and start == 0


@eqx.filter_jit
def _vectorized(method: Callable[..., Scalar], model: "Hazard", *times: Array) -> Array:
    return jnp.vectorize(functools.partial(method, model))(*times)


def _public(method: Callable[..., Scalar]) -> Callable[..., Scalar]:
    """Let a scalar method take arrays, and follow the rule on precision when it is called directly."""

    @functools.wraps(method)
    def wrapper(self: "Hazard", *times: Scalar, **named: Scalar) -> Scalar:
        times = (*times, *(named[name] for name in ("t", "start", "end") if name in named))
        if not tracing():
            return precise(_vectorized)(method, widen(self), *widen([as_float(t) for t in times]))
        if any(np.ndim(t) for t in times):
            return jnp.vectorize(functools.partial(method, self))(*map(as_float, times))
        return method(self, *times)

    return wrapper


def _safe_at_zero(method: Callable[..., Scalar]) -> Callable[..., Scalar]:
    """Take a cumulative hazard's derivatives just above 0, where those of `(t / scale) ** shape` are finite."""

    @functools.wraps(method)
    def wrapper(self: "Hazard", start: Scalar, end: Scalar) -> Scalar:
        dtype = jnp.result_type(start, end, 1.0)
        start, end = jnp.asarray(start, dtype), jnp.asarray(end, dtype)
        exact = lax.stop_gradient(method(self, start, end))
        # Added rather than selected, which keeps the derivative in time.
        near = method(self, *(t + jnp.where(t == 0, tiny(dtype), 0.0) for t in (start, end)))
        return near + lax.stop_gradient(jnp.where(jnp.isnan(exact) | jnp.isinf(near), 0.0, exact - near))

    return wrapper


class Hazard(eqx.Module):
    """A law of decrement. Subclass it, declare fields with `parameter`, and write one method for scalar times.

    Write any one of `hazard`, `log_hazard` and `cumulative_hazard`: the others follow by autodiff or quadrature.
    A cumulative hazard in closed form is the fastest. `jump_times`, `adapted`, `starting_points` and
    `explain_failure` are optional.
    """

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        for name in _METHODS:
            if name in cls.__dict__:
                method = getattr(cls, name)
                if name == "cumulative_hazard" and not cls.__module__.startswith("jaxgrad."):
                    method = _safe_at_zero(method)
                setattr(cls, name, _public(method))

    def __check_init__(self) -> None:
        kind = type(self)
        if not any(writes(self, name) for name in _METHODS):
            raise TypeError(f"{kind.__name__} must define one of hazard, log_hazard and cumulative_hazard.")
        for field in dataclasses.fields(self):
            if "constraint" in field.metadata:
                value = getattr(self, field.name)
                require_in_range(f"{kind.__name__}'s {field.name}", value, field.metadata["constraint"])

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.repr}
        shown = (f"{name}={show(value)}" for name, value in values.items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"

    @_public
    def hazard(self, t: Scalar) -> Scalar:
        """The force of decrement at `t`. At a jump it is the value just before."""
        if writes(self, "log_hazard"):
            return jnp.exp(self.log_hazard(t))
        t = jnp.asarray(t, jnp.result_type(t, 1.0))
        size = lax.stop_gradient(jnp.abs(t))
        # From an earlier start and just short of t, so that no `minimum` or `clip` is differentiated at its tie.
        start, end = lax.stop_gradient(t) - size / 1024, t - size * jnp.finfo(t.dtype).eps
        return jax.jvp(lambda end: self.cumulative_hazard(start, end), (end,), (jnp.ones_like(end),))[1]

    @_public
    def log_hazard(self, t: Scalar) -> Scalar:
        """The logarithm of the hazard at `t`."""
        return special.log(self.hazard(t))

    @_public
    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        """The integral of the hazard from `start` to `end`."""
        return quadrature.integral(self.hazard, start, end, self.jump_times())

    def jump_times(self) -> Array:
        """The times at which the hazard jumps or bends. Quadrature finds others too, but at far greater cost."""
        return ()

    def adapted(self, sketch: Sketch) -> Self:
        """This model with anything that it leaves to the data, such as knots, filled in. Called before a fit."""
        return jax.tree.map(
            lambda node: node.adapted(sketch) if isinstance(node, Hazard) else node, self, is_leaf=_inner(self)
        )

    def starting_points(self, sketch: Sketch) -> Sequence[Self]:
        """Copies of this model from which to start a fit. The fit climbs from each, and keeps the highest."""
        return ()

    def explain_failure(self, sketch: Sketch) -> str | None:
        """Why these data give the family no maximum, and what to try, if it knows. Asked only after a fit fails."""
        return None

    def by_cause(self) -> dict[str, "Hazard"]:
        """The hazard of each cause; empty for a single decrement."""
        return {}


def show(value: Any) -> str:
    """A field's value as one would type it."""
    if eqx.is_array(value) and not is_traced(value) and value.size <= 20:
        return repr(value.tolist())
    if eqx.is_array(value):
        return f"<array of shape {value.shape}>"
    return repr(value)


def describe(model: Hazard) -> str:
    """The model as one would type it, without its parameters' values."""
    leaves, structure = jax.tree.flatten(model)
    hidden = {slot.leaf for slot in slots(model) if isinstance(slot.owner, Hazard)}
    return repr(jax.tree.unflatten(structure, [None if i in hidden else leaf for i, leaf in enumerate(leaves)]))


def writes(model: Hazard, method: str) -> bool:
    """Whether the model's class has its own version of a method."""
    return any(method in kind.__dict__ for kind in type(model).__mro__[: type(model).__mro__.index(Hazard)])


def _inner(model: Any) -> Callable[[Any], bool]:
    return lambda node: isinstance(node, Hazard) and node is not model


def parts(model: Any) -> list[Hazard]:
    """The hazards directly inside a model."""
    leaves = jax.tree.leaves(model, is_leaf=_inner(model))
    return [leaf for leaf in leaves if isinstance(leaf, Hazard)]


def causes_of(model: Hazard) -> dict[str, Hazard]:
    """`model.by_cause()`, without the module that equinox builds for each bound method, which a small fit feels."""
    return type(model).by_cause(model)


def has_default_values(model: Hazard) -> bool:
    """Whether nobody has given the model's families any values."""
    fields = (
        (node, field) for node in nodes(model) for field in dataclasses.fields(node) if "constraint" in field.metadata
    )
    return all(
        isinstance(field.default, int | float) and getattr(node, field.name) == field.default for node, field in fields
    )


def nodes(model: Hazard) -> list[Hazard]:
    """The model and every hazard inside it, at any depth."""
    return [model, *(node for part in parts(model) for node in nodes(part))]


def integrates(model: Hazard) -> bool:
    """Whether the model's cumulative hazard needs quadrature."""
    return not writes(model, "cumulative_hazard") or any(map(integrates, parts(model)))


def joint_jump_times(*times: Array) -> Array:
    present = [jnp.asarray(part) for part in times if len(part)]
    return jnp.concatenate(present) if present else ()


def cumulative_from(model: Hazard, start: Scalar, end: Scalar) -> Callable[[Scalar], Scalar]:
    """`t -> model.cumulative_hazard(start, t)` up to `end`, without a full quadrature for each `t`."""
    causes = list(model.by_cause().values()) or [model]
    functions = [
        quadrature.antiderivative(cause.hazard, start, end, cause.jump_times())
        if integrates(cause)
        else functools.partial(cause.cumulative_hazard, start)
        for cause in causes
    ]
    return lambda t: sum((function(t) for function in functions[1:]), functions[0](t))


def require_hazard(model: Any, role: str = "The model") -> None:
    if isinstance(model, type) and issubclass(model, Hazard):
        raise TypeError(f"{role} must be an instance: write {model.__name__}() rather than {model.__name__}.")
    if not isinstance(model, Hazard):
        raise TypeError(f"{role} must be a Hazard such as Gompertz(), not {type(model).__name__}.")


def replace(model: Any, **fields: Any) -> Any:
    """A copy of a module with some fields changed, bypassing its constructor."""
    copy = object.__new__(type(model))
    for field in dataclasses.fields(model):
        object.__setattr__(copy, field.name, fields.get(field.name, getattr(model, field.name)))
    return copy
