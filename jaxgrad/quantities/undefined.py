"""Saying why a quantity is NaN, or is for a life that cannot be."""

import warnings
from typing import Any

import jax
import numpy as np

from jaxgrad.errors import ExtrapolationWarning, FitWarning
from jaxgrad.hazards.base import Hazard, nodes
from jaxgrad.hazards.graduated.closed import Closed, closing_of
from jaxgrad.hazards.graduated.standard import StandardTable
from jaxgrad.hazards.surfaces.lexis import FreeRates, ImprovedSelect, Lexis
from jaxgrad.likelihood.kind import kind_of
from jaxgrad.numerics.precision import is_traced

_PAID = ("annuity", "assurance", "time_in_state", "expected_moves")


def warn_if_past_end(model: Any, ages: Any) -> None:
    """Of lives who are older than a closed table lets anyone be, as when a column holds years of birth."""
    if ages is None or not isinstance(model, Hazard) or is_traced(*jax.tree.leaves(model)):
        return
    ends = [float(node.limit) for node in nodes(model) if isinstance(node, Closed)]
    ends += model.ages[model.q == 1].tolist() if isinstance(model, StandardTable) else []
    if ends and (late := ages >= max(ends) + 1).any():
        warnings.warn(
            f"The table closes at {max(ends):g}, and {late.sum():,} of the ages lie beyond that, up to {ages.max():g}. "
            "Those lives are taken to leave at once.",
            ExtrapolationWarning,
            stacklevel=5,
        )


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
        paid = " If it has an amount, that may instead be NaN or overflow: give a term." * (name in _PAID)
        warnings.warn(f"{subject}: {reason}. Keep to ages at which the law holds.{paid}", FitWarning, stacklevel=5)
        return
    unclosed = " and is not closed by a rate of 1" * bool(not closed and table.q[-1] < 1)
    warnings.warn(
        f"{subject}: it needs ages outside the standard table, which runs from {table.ages[0]:g} to "
        f"{table.ages[-1]:g}{unclosed}, or ages at which the rates made from it are not valid. Give a term, or use a "
        "longer table." + " close_table(table, Kannisto()) closes it." * bool(unclosed),
        ExtrapolationWarning,
        stacklevel=5,
    )
