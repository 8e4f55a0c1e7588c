"""Letting cloudpickle send a module's class that was written in a script or a notebook.

cloudpickle makes an empty class from the original's bases, and copies the attributes in afterwards. But equinox
registers a class as a pytree when it is made, so the copy would have no leaves. cloudpickle takes the bases from
`__orig_bases__`, where PEP 560 allows an object that stands for a class. One is put there that declares the fields.
"""

import dataclasses
from typing import Any

import equinox as eqx
import jax


@dataclasses.dataclass(frozen=True)
class _FieldsBase:
    """Stands for a base class that declares some fields.

    Attributes:
        is_static: For each field in order, whether it is static.
        inherits_init: Whether the class has no `__init__` of its own, so that its copy must not be given one.
    """

    is_static: dict[str, bool]
    inherits_init: bool

    def __mro_entries__(self, bases: tuple[Any, ...]) -> tuple[type]:
        def pass_on(module: Any, *arguments: Any, **options: Any) -> None:
            super(base, module).__init__(*arguments, **options)

        # Defaults, converters and constraints arrive with the copied attributes.
        body = {name: eqx.field(static=static, kw_only=True) for name, static in self.is_static.items()}
        body["__annotations__"] = dict.fromkeys(self.is_static, Any)
        body["__module__"] = __name__
        if self.inherits_init:
            body["__init__"] = pass_on
        metaclass: Any = type(eqx.Module)
        base: Any = metaclass("Fields", (eqx.Module,), body)
        return (base,)


@dataclasses.dataclass(frozen=True)
class _FieldsOf:
    """Becomes a `_FieldsBase` when it is pickled. While its class is being made, the fields are not yet known."""

    kind: Any

    def __reduce__(self) -> tuple[Any, ...]:
        is_static = {field.name: field.metadata.get("static", False) for field in dataclasses.fields(self.kind)}
        return _FieldsBase, (is_static, "__init__" not in vars(self.kind))


def send_fields_with(kind: Any) -> None:
    """Make a copy of this module class by cloudpickle the same pytree as the class itself."""
    bases = vars(kind).get("__orig_bases__", kind.__bases__)
    kind.__orig_bases__ = (_FieldsOf(kind), *bases)


def send_fields_of_modules_in(tree: Any) -> None:
    """The same for the modules in a pytree whose classes were written in a script, and which do not do so yet."""

    def is_inner_module(node: Any) -> bool:
        return node is not tree and isinstance(node, eqx.Module)

    kind = type(tree)
    prepared = any(isinstance(base, _FieldsOf) for base in vars(kind).get("__orig_bases__", ()))
    if isinstance(tree, eqx.Module) and kind.__module__ == "__main__" and not prepared:
        send_fields_with(kind)
    for module in filter(is_inner_module, jax.tree.leaves(tree, is_leaf=is_inner_module)):
        send_fields_of_modules_in(module)
