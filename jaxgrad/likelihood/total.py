"""The public log-likelihood."""

import warnings

import numpy as np

from jaxgrad.engine.flat import flatten
from jaxgrad.engine.packed import UNRESOLVED_TOLERANCE
from jaxgrad.engine.placement import CORES
from jaxgrad.engine.units import Units, on_host
from jaxgrad.errors import FitWarning
from jaxgrad.files.limits import MAX_STEPS, require_size
from jaxgrad.integration.meshes.meshing import Panels
from jaxgrad.likelihood.kind import bind, kind_of
from jaxgrad.models.modules import Fittable
from jaxgrad.models.slips import require_single_values
from jaxgrad.numerics.precision import Array, Scalar, precise, tracing


def concrete_values(model: Fittable, data: Units) -> tuple[np.ndarray, float]:
    """Each row's contribution under a bound model, and the error that the finest quadrature leaves in their sum."""
    flat = flatten(model)
    packed = kind_of(model).packed(flat, data, {}, CORES, None)
    values = np.zeros(len(data))
    unresolved = packed.refine(flat.free, values).unresolved
    return packed.multipliers * values, unresolved


@precise
def pointwise_log_likelihood(model: Fittable, data: Units, *, panels: Panels = None) -> Array:
    """Each row's contribution to the log-likelihood, its count and weight included.

    Args:
        model: Any model.
        data: The observations, or records. Under a JAX transformation, `bind` any formulas first.
        panels: Under a transformation, how a law is integrated: a result of `find_mesh`, or a number of panels for
            each row. By default a search fine enough for a feature of 1/2,000 of the span runs inside the call. An
            integral that fails its check is NaN. Outside a transformation this is not used.
    """
    model, data = bind(model, data)
    require_single_values(model)
    if tracing():
        if isinstance(panels, int):
            require_size("panels", panels, MAX_STEPS, 1)
        return kind_of(model).traced(model, data, panels)
    flat = flatten(model)
    data = on_host(data)
    kind_of(model).require_sound(flat, data)
    values, unresolved = concrete_values(model, data)
    if unresolved > UNRESOLVED_TOLERANCE:
        warnings.warn(
            f"The finest quadrature leaves an error of about {unresolved:.1g} in the log-likelihood. "
            "Give the family a cumulative_hazard, or its jump_times.",
            FitWarning,
            stacklevel=3,
        )
    return values


@precise
def log_likelihood(model: Fittable, data: Units, *, panels: Panels = None) -> Scalar:
    """The log-likelihood, without terms that are free of parameters. See `pointwise_log_likelihood`."""
    return pointwise_log_likelihood(model, data, panels=panels).sum()
