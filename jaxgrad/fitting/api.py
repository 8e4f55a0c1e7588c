"""`fit`: the one verb."""

import warnings
from collections.abc import Mapping, Sequence

import jax

from jaxgrad.errors import FitError, FitWarning
from jaxgrad.fitting.problem import Penalty
from jaxgrad.fitting.procedure import Procedure, Request, in_memory
from jaxgrad.fitting.progress import Progress
from jaxgrad.fitting.result import Fit
from jaxgrad.fitting.starts import adapted
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.effects import bind
from jaxgrad.likelihood.layout import flatten
from jaxgrad.likelihood.packed import on_host
from jaxgrad.numerics.precision import tracing
from jaxgrad.observations.arguments import Invalid
from jaxgrad.observations.rows import Observations


def fit(
    model: Hazard,
    data: Observations,
    *,
    fixed: Mapping[str, float] | None = None,
    tied: Sequence[Sequence[str]] | None = None,
    penalty: Penalty | None = None,
    invalid: Invalid = "raise",
    throw: bool = True,
    progress: bool | None = None,
) -> Fit:
    """Fit a model by maximum likelihood."""
    if tracing():
        raise TypeError("fit cannot run under jit, vmap or grad. Use maximize, which is the fit as a pure function.")
    with jax.enable_x64(True), Progress(progress) as bar:
        model, data = bind(model, data, invalid=invalid)
        data = on_host(data)
        flat = flatten(adapted(model, data))
        result = Procedure(flat, in_memory(flat, data), Request(fixed, tied, penalty, bar)).run()
    if result.status == "boundary":
        warnings.warn(result.message, FitWarning, stacklevel=2)
    elif throw and result.status != "converged":
        raise FitError(result.message)
    return result
