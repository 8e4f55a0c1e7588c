"""Giving a select table the durations that are among a quantity's covariates."""

import warnings
from typing import Any

from jaxgrad.covariates.effects import Column
from jaxgrad.errors import DataWarning
from jaxgrad.hazards.graduated.select import at_duration, selection_of
from jaxgrad.hazards.graduated.standard import StandardTable
from jaxgrad.observations import Observations
from jaxgrad.quantities.rows import columns_of


def with_durations(model: Any, covariates: Any, *, lasting: bool = False) -> tuple[Any, Any]:
    """The model and its covariates, such that a closed or improved select table reads any durations among them.

    `lasting` says that the quantity follows a life through the years, in which its duration would not stay the same.
    """
    selection = None if covariates is None else selection_of(model)
    if selection is None or selection.reads_durations:
        return model, covariates
    if (table := columns_of(covariates)) is None or (source := selection.source(table)) is None:
        return model, covariates
    name, shift = source
    if isinstance(model, StandardTable):
        if not isinstance(covariates, Observations):
            _warn(f"A standard table gives its ultimate rates whatever {name!r} is. For others use at_duration(d) or")
        return model, covariates
    if lasting:
        _warn(f"The select rates are those of the same {name!r} at every age. For a life whose duration grows, use")
    if shift:
        table, name = table.with_columns({selection.column: table.numbers(name) + shift}), selection.column
        covariates = covariates.replace(table=table) if isinstance(covariates, Observations) else table
    return at_duration(model, Column(name)), covariates


def _warn(opening: str) -> None:
    warnings.warn(f"{opening} selected_at(age).", DataWarning, stacklevel=6)
