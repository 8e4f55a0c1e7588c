"""What inference by refitting needs of a fit."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxgrad.engine.flat import flatten
from jaxgrad.engine.sources.base import Source
from jaxgrad.errors import DataError, FitError
from jaxgrad.fitting.fitted import MAXIMA, Fit, unfitted
from jaxgrad.fitting.holding import holding
from jaxgrad.fitting.opening import in_memory
from jaxgrad.fitting.outcome import Request
from jaxgrad.fitting.running import newton_fit
from jaxgrad.fitting.search import starts
from jaxgrad.fitting.search.bends.breakpoints import Breakpoints
from jaxgrad.fitting.search.guide import guide_for
from jaxgrad.fitting.search.procedure import Procedure
from jaxgrad.hazards.base import require_hazard
from jaxgrad.numerics.precision import float64


def require_fit(fit: Any, *, checked: bool = True, any_model: bool = False) -> None:
    """Refuse anything but a fit with a maximum, or if `checked` is false at least with estimates."""
    if not isinstance(fit, Fit):
        raise TypeError(f"This needs a Fit, not {type(fit).__name__}. A model alone has no errors and no data.")
    if not any_model:
        require_hazard(fit.model, "For this, the fit's model")
    if fit.status not in MAXIMA and (checked or fit.status != "unchecked"):
        raise FitError(f"This needs a fit with a maximum, and its status is {fit.status!r}: {fit.message}")


def with_estimates(source: Any, *, any_model: bool = False) -> Fit:
    """A fit that has estimates; or a model with given values, as a fit that has no errors."""
    fit = source if isinstance(source, Fit) else unfitted(source)
    require_fit(fit, checked=False, any_model=any_model)
    return fit


def change_points(fit: Fit) -> list[str]:
    """The parameters in which the likelihood jumps."""
    unknown = [name for name, error in fit.standard_errors.items() if np.isnan(error) and name not in fit.boundary]
    return unknown if fit.status == "nonsmooth" else []


def data_of(fit: Fit) -> Any:
    if fit.data is None:
        raise DataError(
            "This needs the fit's data, which a bare model or a loaded, streamed or distributed fit does not hold. Fit "
            "the model to rows in memory."
        )
    return fit.data


def source_of(fit: Fit) -> Source:
    """Where a fit's units lie, to be fitted again."""
    if fit._source is None and fit.data is None:
        raise DataError("This needs the fit's data, which a loaded fit does not hold.")
    return fit._source or in_memory(fit.model, fit.data)


def require_covariance(fit: Fit, what: str) -> None:
    if fit.covariance_type == "none":
        raise DataError(
            f"{what} does not apply to a fit with an L1 penalty, which chose its coefficients from these same data. "
            "Fit the chosen columns to other data, without the penalty."
        )


def has_sandwich(fit: Fit) -> bool:
    return fit.covariance_type in ("sandwich", "clustered")


def require_true_likelihood(fit: Fit, what: str) -> None:
    require_covariance(fit, what)
    if has_sandwich(fit):
        raise DataError(
            f"{what} needs a true likelihood, and this fit has weights or a sandwich covariance. "
            "Use its standard errors, or bootstrap."
        )


def refit(fit: Fit, held: Mapping[str, float], start: Any = None, tied: Sequence[Sequence[str]] = ()) -> Fit:
    """The fit again with more parameters held or tied, whatever its status. Its covariance is no sandwich."""
    request = Request({**fit.fixed, **held}, [*fit.tied, *tied], fit.penalty, never_robust=True)
    flat = holding(flatten(fit.model if start is None else start), request.fixed, request.tied)
    with float64():
        return newton_fit(flat, source_of(fit), request)


def inverse_information(fit: Fit, what: str) -> np.ndarray:
    """The covariance of the free parameters if the likelihood were a true one: the bread of any sandwich."""
    require_covariance(fit, what)
    return (refit(fit, {}) if has_sandwich(fit) else fit).free_covariance


def breakpoints_along(fit: Fit, name: str) -> tuple[Breakpoints, np.ndarray, np.ndarray] | None:
    """If a parameter moves a jump or bend: the breakpoints, the fit's free vector, and that parameter's direction."""
    flat = holding(flatten(fit.model), fit.fixed, fit.tied)
    with float64(), np.errstate(all="ignore"):
        source = source_of(fit)
        if not source.led(flat, lambda: guide_for(flat, source.sample).may_bend):
            return None
        if source.processes > 1:
            raise DataError("A distributed fit with a bend or change point has no profile: no process has all events.")
        procedure = Procedure(flat, source, Request(fit.fixed, fit.tied))
        space = procedure.space
        free = space.free(space.point(starts.inside(flat.free)))
        found = procedure.roughness(free)
    own = space.basis[flat.names.index(name)] > 0
    if found is None or not found[1].rough[own].any():
        return None
    return found[0], free, space.basis[:, own][:, 0]


def objective_of(fit: Fit) -> float:
    """The log-likelihood less any penalty."""
    with float64():
        return fit.log_likelihood - (0.0 if fit.penalty is None else float(np.asarray(fit.penalty(fit.model))))
