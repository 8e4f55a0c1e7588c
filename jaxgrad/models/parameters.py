"""Declaring parameters, naming them, and moving between their natural and free scales."""

import contextlib
import contextvars
import dataclasses
import difflib
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np

from jaxgrad.models.constraints import Constraint, Joint, unbounded
from jaxgrad.models.constraints import positive as positive
from jaxgrad.models.constraints import unit_interval as unit_interval
from jaxgrad.numerics.precision import Array, Scalar, as_float, is_traced, namespace

Model = TypeVar("Model")

_ORIGINALS: contextvars.ContextVar[tuple[tuple[Any, Any], ...]] = contextvars.ContextVar("originals", default=())


def parameter(default: Any = dataclasses.MISSING, constraint: Constraint | None = None) -> Any:
    """Declare a field of a `Hazard` as a parameter: a number or an array, held on its natural scale.

    Args:
        default: Its value when none is given. A fit starts here unless the family offers better.
        constraint: `positive`, `unit_interval`, `between(low, high)` or None; for a vector also `increasing` or
            `simplex`.
    """
    if constraint is not None and not isinstance(constraint, Constraint):
        raise TypeError(
            "A constraint is jaxgrad.positive, unit_interval, between(low, high), increasing, simplex or None, "
            f"not {constraint!r}."
        )
    if isinstance(default, Constraint):
        raise TypeError(f"The default comes first: write parameter(value, {default!r}).")
    metadata = {"constraint": constraint or unbounded}
    if default is dataclasses.MISSING:
        return eqx.field(converter=as_float, metadata=metadata)
    if isinstance(default, int | float):
        return eqx.field(default=default, converter=as_float, metadata=metadata)
    return eqx.field(default_factory=lambda: np.array(default), converter=as_float, metadata=metadata)


def known(**options: Any) -> Any:
    """Declare a field whose arrays are given, not fitted: knots, a table, or a whole hazard.

    The options are those of `equinox.field`.
    """
    return eqx.field(metadata={"known": True}, **options)


def anonymous(labels: str | None = None) -> Any:
    """Declare a field that adds nothing to parameters' names, or the label from the attribute `labels`."""
    return eqx.field(metadata={"anonymous": True, "labels": labels})


class Slot(NamedTuple):
    """A leaf of a model that holds parameters."""

    name: str
    leaf: int
    shape: tuple[int, ...]
    constraint: Constraint
    labels: tuple[str, ...] | None
    owner: Any

    @property
    def key(self) -> str:
        """Its name, made distinct from that of a parameter which it is an effect on."""
        return self.name if self.labels is None else _join(self.name, "coefficients")

    @property
    def names(self) -> list[str]:
        if self.labels is not None:
            return [_join(self.name, label) for label in self.labels]
        return [f"{self.name}[{', '.join(map(str, i))}]" if i else self.name for i in np.ndindex(self.shape)]


def _join(prefix: str, name: str) -> str:
    return f"{prefix}.{name}" if prefix else name


def _slot(model: Any, path: tuple[Any, ...], index: int, leaf: Any) -> Slot | None:
    node, owner, name, labels, constraint = model, None, "", None, unbounded
    for key in path:
        if isinstance(key, jax.tree_util.GetAttrKey):
            field = getattr(node, "__dataclass_fields__", {}).get(key.name)
            metadata = {} if field is None else field.metadata
            if metadata.get("known"):
                return None
            constraint = metadata.get("constraint", unbounded)
            labels = getattr(node, metadata["labels"]) if metadata.get("labels") else None
            name = name if metadata.get("anonymous") else _join(name, key.name)
            owner, node = node, getattr(node, key.name)
        elif isinstance(key, jax.tree_util.SequenceKey):
            name = f"{name}[{key.idx}]" if labels is None else _join(name, labels[key.idx])
            node, labels = node[key.idx], None
        elif isinstance(key, jax.tree_util.DictKey):
            name, node = _join(name, str(key.key)), node[key.key]
        else:
            name, node = f"{name}{key}", None
    return Slot(name, index, np.shape(leaf), constraint, labels, owner)


def slots(model: Any) -> list[Slot]:
    """The model's parameter leaves, in the order declared."""
    leaves = jax.tree_util.tree_leaves_with_path(model)
    found = (_slot(model, path, i, leaf) for i, (path, leaf) in enumerate(leaves) if eqx.is_inexact_array(leaf))
    return [slot for slot in found if slot is not None]


def _original(model: Any) -> Any:
    return next((original for law, original in _ORIGINALS.get() if law is model), model)


@contextlib.contextmanager
def standing_for(pairs: Iterable[tuple[Any, Any]]) -> Iterator[None]:
    """Let `parameters` of each law for one row give those of its model, whose coefficients it no longer holds."""
    token = _ORIGINALS.set(tuple((law, _original(model)) for law, model in pairs))
    try:
        yield
    finally:
        _ORIGINALS.reset(token)


def parameters(model: Any) -> dict[str, Scalar]:
    """The model's parameters by name, on their natural scale: floats, or traced values under a transformation."""
    model = _original(model)
    leaves = jax.tree.leaves(model)
    found: dict[str, Scalar] = {}
    for slot in slots(model):
        leaf = leaves[slot.leaf]
        values = list(leaf.ravel()) if is_traced(leaf) else np.asarray(leaf, float).ravel().tolist()
        found.update(zip(slot.names, values, strict=True))
    return found


def require_names(wanted: Iterable[str], names: Iterable[str], purpose: str) -> None:
    names = list(names)
    for name in wanted:
        if name not in names:
            near = difflib.get_close_matches(str(name), names, 1)
            listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
            hint = f" Did you mean {near[0]!r}?" if near else ""
            raise ValueError(f"There is no parameter {name!r} {purpose}.{hint} The parameters are: {listed}.")


def require_in_range(name: str, value: Any, constraint: Constraint) -> None:
    if not is_traced(value):
        constraint.require(name, value)


def check_fields(model: Any) -> None:
    for field in dataclasses.fields(model):
        if "constraint" in field.metadata:
            name = f"{type(model).__name__}'s {field.name}"
            require_in_range(name, getattr(model, field.name), field.metadata["constraint"])


def with_parameters(model: Model, values: Mapping[str, Any]) -> Model:
    """A copy of the model with the named parameters set, on their natural scale. Bind formulas first."""
    leaves, structure = jax.tree.flatten(model)
    found = slots(model)
    require_names(values, (name for slot in found for name in slot.names), "to set")
    for slot in found:
        if any(name in values for name in slot.names):
            old = namespace(leaves[slot.leaf]).ravel(leaves[slot.leaf])
            new = as_float([values.get(name, value) for name, value in zip(slot.names, old, strict=True)])
            require_in_range(slot.name, new.reshape(slot.shape), slot.constraint)
            leaves[slot.leaf] = new.reshape(slot.shape)
    return jax.tree.unflatten(structure, leaves)


def unconstrain(model: Model) -> tuple[dict[str, Array], Callable[[Mapping[str, Array]], Model]]:
    """The model's free parameters as a dict of arrays to train, and the function that makes a model of them.

    A simplex of `k` shares has `k - 1` free parameters.
    """
    leaves, structure = jax.tree.flatten(model)
    found = slots(model)
    # With nothing held, any idle entries are the last of their vector.
    idle = {slot.key: len(slot.constraint.idle(slot.shape[-1])) for slot in found if isinstance(slot.constraint, Joint)}

    def rebuild(free: Mapping[str, Array]) -> Model:
        new = list(leaves)
        for slot in found:
            entries = as_float(free[slot.key])
            if idle.get(slot.key):
                entries = namespace(entries).pad(entries, [(0, 0)] * (entries.ndim - 1) + [(0, idle[slot.key])])
            new[slot.leaf] = slot.constraint.natural(entries)
        return jax.tree.unflatten(structure, new)

    free = {slot.key: slot.constraint.free(as_float(leaves[slot.leaf])) for slot in found}
    return {key: entries[..., : -idle[key]] if idle.get(key) else entries for key, entries in free.items()}, rebuild
