"""Giving each life of a couple its own covariates in a quantity, where both read a column of one name."""

import dataclasses
import functools
from typing import Any

from jaxgrad.covariates.binding import bind_columns, unbound
from jaxgrad.covariates.effects import Formula, map_effects, read_variables
from jaxgrad.covariates.fields import MATRIX, Effect, effects
from jaxgrad.models.modules import replace
from jaxgrad.observations.couples import ROLES, Couples
from jaxgrad.observations.rows import Observations
from jaxgrad.quantities.rows import covariate_rows


@functools.cache
def _keyed(kind: type[Any], role: str) -> type[Any]:
    key = property(lambda self: f"#{role} {kind.key.fget(self)}")
    return type(kind.__name__, (kind,), {"key": key, "__module__": __name__})


def _keyed_for(effect: Effect, role: str) -> Effect:
    """The same effect under a key that the other life's effects lack."""
    if isinstance(effect, Formula) and effect.encoding is not None:
        # Spaces change the key, and not the formula.
        text = effect.encoding.text + " " * (1 + ROLES.index(role))
        return replace(effect, encoding=dataclasses.replace(effect.encoding, text=text))
    copy = object.__new__(_keyed(type(effect), role))
    vars(copy).update(vars(effect))
    return copy


def _rows_of(role: str, law: Any, rows: Any) -> Observations:
    if isinstance(rows, Couples):
        return getattr(rows, role)
    if (table := rows.table) is None:
        return rows
    names = {name for effect in effects(law) for name in read_variables(effect) if f"{role}.{name}" in table}
    renamed = {table.find(name) if name in table else name: table._typed(f"{role}.{name}") for name in names}
    return rows.replace(table=table.with_columns(renamed), design={}) if renamed else rows


def with_own_covariates(model: Any, covariates: Any) -> tuple[Any, Any]:
    """A model of couples, and rows of covariates that are bound to it life by life.

    With `Couples` each life reads its own columns. In one table, the first life reads `first.x` if it is there, and
    otherwise `x`; and likewise the second.
    """
    rows = covariates if isinstance(covariates, Couples) else covariate_rows(covariates)
    if unbound(model):
        return model, rows
    laws = {}
    design = {}
    for role in ROLES:
        law = getattr(model, role)
        bound = bind_columns(law, _rows_of(role, law, rows), None)[1]
        laws[role] = map_effects(functools.partial(_keyed_for, role=role), law)
        for old, new in zip(effects(law), effects(laws[role]), strict=True):
            matrix = bound.covariates if old.key == MATRIX else None
            design[new.key] = bound.design[old.key] if matrix is None else tuple(matrix.T)
    plain = rows.first.replace(table=rows.table) if isinstance(rows, Couples) else rows
    return replace(model, **laws), plain.replace(design={**plain.design, **design})
