"""What any module that can be fitted has: checked fields, and a way to be shown and copied."""

import dataclasses
from types import MethodType
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax

from jaxgrad.compat.pickling import send_fields_with
from jaxgrad.models.parameters import check_fields, slots
from jaxgrad.numerics.precision import is_traced

# Methods that are called on the spot, and never handed to a transformation.
_NEVER_PASSED = frozenset({"by_cause", "adapted", "starting_points", "started_from"})


def _is_our_helper(name: str, method: MethodType) -> bool:
    return name.startswith("_") and (method.__module__ or "").startswith("jaxgrad.")


class Fittable(eqx.Module):
    """The base of `Hazard` and `Model`."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        if is_foreign(cls):
            send_fields_with(cls)

    def __check_init__(self) -> None:
        check_fields(self)

    if not TYPE_CHECKING:

        def __getattribute__(self, name: str) -> Any:
            # equinox makes a pytree of each method that is looked up, which took a fifth of a small fit's time.
            value = object.__getattribute__(self, name)
            if type(value) is not MethodType or name in _NEVER_PASSED or _is_our_helper(name, value):
                return value
            return super().__getattribute__(name)

    def __repr__(self) -> str:
        values = {field.name: getattr(self, field.name) for field in dataclasses.fields(self) if field.repr}
        shown = (f"{name}={show(value)}" for name, value in values.items() if value is not None)
        return f"{type(self).__name__}({', '.join(shown)})"


def require_fittable(model: Any) -> None:
    if isinstance(model, type) and issubclass(model, Fittable):
        raise TypeError(f"The model must be an instance: write {model.__name__}() rather than {model.__name__}.")
    if not isinstance(model, Fittable):
        raise TypeError(f"The model must be a Hazard such as Gompertz(), or a Model, not {type(model).__name__}.")


def is_foreign(kind: type) -> bool:
    """Whether a class was written outside this package."""
    return not kind.__module__.startswith("jaxgrad.")


def show(value: Any) -> str:
    """A field's value as one would type it."""
    if eqx.is_array(value) and not is_traced(value) and value.size <= 20:
        return repr(value.tolist())
    if eqx.is_array(value):
        return f"<array of shape {value.shape}>"
    return repr(value)


def listed(names: list[str]) -> str:
    return ", ".join(names[:8]) + (f" and {len(names) - 8} more" if len(names) > 8 else "")


def describe(model: Fittable) -> str:
    """The model as one would type it, without its parameters' values."""
    leaves, structure = jax.tree.flatten(model)
    hidden = {slot.leaf for slot in slots(model) if isinstance(slot.owner, Fittable)}
    return repr(jax.tree.unflatten(structure, [None if i in hidden else leaf for i, leaf in enumerate(leaves)]))


def replace(model: Any, **fields: Any) -> Any:
    """A copy of a module with some fields changed, bypassing its constructor."""
    copy = object.__new__(type(model))
    for field in dataclasses.fields(model):
        object.__setattr__(copy, field.name, fields.get(field.name, getattr(model, field.name)))
    return copy
