"""The public log-likelihood."""

import warnings

import numpy as np

from jaxgrad.engine.flat import flatten
from jaxgrad.engine.packed import UNRESOLVED_TOLERANCE
from jaxgrad.engine.placement import CORES
from jaxgrad.engine.units import Units, on_host
from jaxgrad.errors import FitWarning
from jaxgrad.hazards.base import Hazard, require_hazard
from jaxgrad.hazards.couples.model import JointLives
from jaxgrad.likelihood.consistency import require_consistent
from jaxgrad.likelihood.couples.margins import margins
from jaxgrad.likelihood.kinds import bind, kind_of
from jaxgrad.likelihood.lives.packed import PackedLives
from jaxgrad.likelihood.lives.traced import Panels
from jaxgrad.likelihood.meshes.meshing import FoundMesh
from jaxgrad.models.modules import Fittable
from jaxgrad.models.slips import require_single_values
from jaxgrad.numerics.precision import Array, Scalar, precise, tracing
from jaxgrad.observations.rows import Observations


def concrete_values(model: Fittable, data: Units) -> tuple[np.ndarray, float]:
    """Each row's contribution under a bound model, and the error that the finest quadrature leaves in their sum."""
    flat = flatten(model)
    packed, values = kind_of(model).packed(flat, data, {}, CORES, None), np.zeros(len(data))
    unresolved = packed.refine(flat.free, values).unresolved
    return packed.times * values, unresolved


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
        return kind_of(model).traced(model, data, panels)
    flat, data = flatten(model), on_host(data)
    if isinstance(model, Hazard):
        require_consistent(flat, flat.free, data)
    for own in margins(flat) if isinstance(model, JointLives) else ():
        require_consistent(own.flat, own.flat.free, getattr(data, own.role))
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


@precise
def find_mesh(model: Hazard, data: Observations) -> FoundMesh:
    """The edges between which the model's laws are smooth over these data, to pass as `panels` to a traced call.

    That call then starts from these edges instead of a fine grid. It is far quicker where a law differs by row, and
    copes with more jumps and waves. It still checks each integral, and gives NaN if the laws have changed too much.
    """
    if tracing():
        raise TypeError("find_mesh needs concrete values. Call it before jit, vmap or grad, and pass on its result.")
    require_hazard(model)
    model, data = bind(model, data)
    flat = flatten(model)
    return PackedLives(flat, on_host(data), together=True).found_mesh(flat.free)
