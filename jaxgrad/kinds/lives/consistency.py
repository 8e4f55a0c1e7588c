"""Checking that an author's closed form is an integral, and that of the hazard written beside it."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.covariates.effects import resolve
from jaxgrad.engine.flat import Flat, Layout
from jaxgrad.hazards.base import Hazard, integrates, nodes, writes
from jaxgrad.hazards.tabulation import seen_by_leaves
from jaxgrad.integration.meshes.meshing import data_span, spread
from jaxgrad.integration.rules.panels import Span
from jaxgrad.models.modules import is_foreign
from jaxgrad.numerics.compilation import CompiledOnce, kept
from jaxgrad.numerics.precision import Array
from jaxgrad.observations.rows import Observations

# Shares of the span, off the round numbers at which a jump may lie.
_PLACES = (np.arange(16) + 0.5137) / 16
_TOLERANCE = 1e-3
_FAULTS = (
    "{0}.cumulative_hazard is no integral: from {1:.6g} to {2:.6g} it is {4:.6g}, but its two halves add up to "
    "{3:.6g}. Write it as H(end) - H(start), where H is the integral from 0.",
    "{0}'s hazard and cumulative_hazard disagree: at {2:.6g} the first is {3:.6g}, and the slope of the second is "
    "{4:.6g}. Correct one of them, or write only one.",
)


def _is_suspect(law: Hazard) -> bool:
    return is_foreign(type(law)) and writes(law, "cumulative_hazard") and not integrates(law)


def _figures(law: Hazard, span: Span) -> Array:
    """For each of the faults and places: a range, and two numbers that should be equal."""

    def at(end: Array) -> Array:
        start = span.low + (end - span.low) / 3
        middle = (start + end) / 2
        whole, slope = jax.jvp(lambda end: law.cumulative_hazard(start, end), (end,), (jnp.ones_like(end),))
        halves = law.cumulative_hazard(start, middle) + law.cumulative_hazard(middle, end)
        hazard = law.hazard(end) if writes(law, "hazard") or writes(law, "log_hazard") else slope
        return jnp.array([[start, end, halves, whole], [start, end, hazard, slope]])

    return jax.vmap(at, out_axes=1)(span.low + (span.high - span.low) * _PLACES)


def _kernel(layout: Layout, free: Array, knowns: Any, own: Any, span: Array) -> dict[str, Array]:
    found = seen_by_leaves(resolve(layout.build(free, knowns), own), Span(*span))
    return {f"{type(law).__name__} {i}": _figures(law, own) for i, (law, own) in enumerate(found) if _is_suspect(law)}


@kept
def _compiled(layout: Layout, shapes: Any) -> CompiledOnce:
    return CompiledOnce(functools.partial(_kernel, layout))


def require_consistent(flat: Flat, free: np.ndarray, data: Observations) -> None:
    """Raise if a law's methods contradict each other at these parameters, over the data's times."""
    if not len(data) or not any(map(_is_suspect, nodes(flat.model))):
        return
    knowns = tuple(map(np.array, flat.knowns))
    own = spread(flat.columns(data), {}, 1)[0]
    kernel = _compiled(flat.generic, tuple((array.shape, array.dtype) for array in (*knowns, *own.values())))
    for name, figures in kernel(free, knowns, own, np.array(data_span(data))).items():
        for fault, table in zip(_FAULTS, np.asarray(figures), strict=True):
            with np.errstate(all="ignore"):
                sizes = np.abs(table[:, 2:]).max(axis=1)
                gaps = np.abs(table[:, 2] - table[:, 3]) / (sizes + 1e-6 * np.nan_to_num(sizes, posinf=0.0).max())
            # One place alone may lie on a jump.
            if (wrong := np.flatnonzero(gaps > _TOLERANCE)).size > 1:
                raise TypeError(fault.format(name.split()[0], *table[wrong[0]]))
