"""Saying why a quantity is NaN."""

import warnings
from typing import Any

import numpy as np

from jaxgrad.errors import ExtrapolationWarning, FitWarning
from jaxgrad.hazards.base import nodes
from jaxgrad.hazards.graduated.closed import closing_of
from jaxgrad.hazards.graduated.standard import StandardTable
from jaxgrad.hazards.surfaces.lexis import FreeRates, ImprovedSelect, Lexis
from jaxgrad.likelihood.kind import kind_of


def warn_if_undefined(name: str, model: Any, values: np.ndarray) -> None:
    missing = np.isnan(values)
    if not missing.any():
        return
    subject = f"The {name.replace('_', ' ')} is NaN" + f" in {missing.sum():,} of {missing.size:,} cases" * (
        not missing.all()
    )
    if closed := closing_of(model):
        model = closed.base
    table = next((node for node in nodes(model) if isinstance(node, StandardTable)), None)
    if surface := next((node for node in nodes(model) if isinstance(node, Lexis)), None):
        need, advice = "year", "Choose a period or a cohort within those, give a term, or forecast further."
        if isinstance(surface, FreeRates) and surface.by_duration:
            need, advice = "duration", "Keep to those, and for a select life to the ages from its selection."
        elif isinstance(surface, ImprovedSelect) and surface.duration is not None:
            advice += " Or it needs a select rate that the table lacks, as at an age before selection."
        warnings.warn(
            f"{subject}: it needs a {need} that has no rates. They run from {surface.years[0]:g} to "
            f"{surface.years[-1]:g}. {advice}",
            ExtrapolationWarning,
            stacklevel=5,
        )
        return
    if table is None:
        reason = "the hazard is negative or undefined at some age that it needs" + kind_of(model).why_undefined(model)
        warnings.warn(f"{subject}: {reason}. Keep to ages at which the law holds.", FitWarning, stacklevel=5)
        return
    unclosed = " and is not closed by a rate of 1" * bool(not closed and table.q[-1] < 1)
    warnings.warn(
        f"{subject}: it needs ages outside the standard table, which runs from {table.ages[0]:g} to "
        f"{table.ages[-1]:g}{unclosed}, or ages at which the rates made from it are not valid. Give a term, or use a "
        "longer table." + " close_table closes it." * bool(unclosed),
        ExtrapolationWarning,
        stacklevel=5,
    )
