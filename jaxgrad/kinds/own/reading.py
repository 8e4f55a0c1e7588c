"""Calling a `Model`'s own method, and finding which columns it reads."""

import inspect
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.covariates.effects import map_effects
from jaxgrad.covariates.fields import Columns, effects
from jaxgrad.errors import DataError
from jaxgrad.files.table import listing
from jaxgrad.models import slips
from jaxgrad.models.calling import prepared
from jaxgrad.numerics.compilation import kept
from jaxgrad.numerics.precision import Array, Scalar, is_traced
from jaxgrad.observations.records import Records


class _Watched(Mapping[str, Array]):
    """A row that gives one stand-in for every column, and notes which were asked for."""

    def __init__(self, names: Sequence[str], value: Array) -> None:
        self.names = names
        self.value = value
        self.read: dict[str, None] = {}

    def __getitem__(self, name: str) -> Array:
        if name not in self.names:
            raise DataError(
                f"The model reads {name!r}, which is no numeric column. Those are: {listing(self.names)}. "
                "Code a column of text as numbers first."
            )
        self.read[name] = None
        return self.value

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


def _in_jax(model: Any) -> Any:
    """The model with no NumPy array, which a column could not index."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf) if isinstance(leaf, np.ndarray) else leaf, model)


def _require_arguments(model: Any, grouped: bool) -> None:
    method = type(model).log_likelihood
    if not slips.takes(method, 1 + grouped):
        written = ", ".join(inspect.signature(method).parameters)
        wanted = "(self, rows, present), since the records have groups" if grouped else "(self, row)"
        advice = ' For groups of rows, make the records with by="column".' * (not grouped and slips.takes(method, 2))
        raise TypeError(
            f"{type(model).__name__}.log_likelihood is written with ({written}), and must take {wanted}.{advice}"
        )


def columns_read(model: Any, data: Records[Array]) -> list[str]:
    """The columns that a model reads itself, in their order. This traces it, and compiles nothing."""
    _require_arguments(model, data.grouped)
    shape = (4,) * data.grouped
    read: dict[str, None] = {}

    def call(value: Array) -> None:
        resolved = map_effects(
            lambda effect: jnp.zeros(len(effect.names) if isinstance(effect, Columns) else ()), model
        )
        row = _Watched(list(data.columns), value)
        with slips.explained(f"{type(model).__name__}.log_likelihood"):
            _in_jax(resolved).log_likelihood(row, *[value > 0] * data.grouped)
        read.update(row.read)

    jax.eval_shape(call, jax.ShapeDtypeStruct(shape, jnp.result_type(float)))
    return sorted(read)


@kept
def _on_arrays(method: Callable[..., Scalar], names: tuple[str, ...]) -> Callable[..., Scalar]:
    def call(model: Any, *arrays: Array) -> Scalar:
        return method(model, dict(zip(names, arrays, strict=False)), *arrays[len(names) :])

    return call


def unit_log_likelihood(model: Any, row: Mapping[str, Array], present: Array | None) -> Scalar:
    """The model's method, with derivatives in both modes and a sentence for each slip."""
    name = f"{type(model).__name__}.log_likelihood"
    arrays = list(row.values()) if present is None else [*row.values(), present]
    method = _on_arrays(type(model).log_likelihood, tuple(row))
    value = prepared(method, name, _in_jax(model), *arrays)[0](*arrays)
    if value.size != 1:
        advice = "" if present is None else " Add up a group's terms with jnp.sum(terms, where=present)."
        raise ValueError(f"{name} must return one number, but it returned the shape {value.shape}.{advice}")
    return value.reshape(())


def without_missing(model: Any, data: Records, invalid: str) -> Records:
    """The units in which no column that the model reads is missing."""
    if data.grouped and (found := effects(model)):
        raise DataError(f"A group of rows has no one value of {found[0]!r}. Read its columns from `rows` instead.")
    bad = np.zeros(len(data), bool)
    reasons = []
    for name in () if is_traced(*jax.tree.leaves(data)) else columns_read(model, data):
        missing = np.isnan(data.columns[name])
        if missing.any():
            members = data.members() if data.grouped else np.arange(len(data))
            rows = members[missing[members]]
            table = data.rows if data.grouped else data.table
            where = f"{len(rows):,} rows" if table is None else table.describe_rows(rows)
            reasons += [f"'{name}' is missing in {where}"] * bool(len(rows))
            bad |= (
                missing
                if data.sizes is None
                else np.add.reduceat(missing[members], np.cumsum(data.sizes) - data.sizes) > 0
            )
    if reasons and invalid != "drop":
        raise DataError(f'{reasons[0]}. Fill it in, or pass invalid="drop" to the fit.')
    return data.without(bad, reasons) if reasons else data
