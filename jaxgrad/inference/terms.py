"""Wald's test of each term of a fit's formulas."""

import re
from typing import Any

import numpy as np

from jaxgrad.engine.flat import is_linear
from jaxgrad.errors import DataError
from jaxgrad.fitting.fitted import MAXIMA, Fit
from jaxgrad.inference.refitting import require_fit
from jaxgrad.models.parameters import slots


def term_of(name: str) -> str:
    """A coefficient's name without its levels. Each coefficient of `Linear` is a term of its own."""
    return name if re.search(r"(^|\.)coefficients\[\d+\]$", name) else re.sub(r"\[[^\[\]]*\](?=:|$)", "", name)


def _wald(estimates: np.ndarray, covariance: np.ndarray) -> tuple[int, float]:
    """The degrees of freedom and the statistic. Fixed and tied coefficients add no freedom."""
    errors = np.sqrt(covariance.diagonal())
    if np.isnan(errors).any():
        return len(errors), np.nan
    free = errors > 0
    sizes, axes = np.linalg.eigh(covariance[np.ix_(free, free)] / np.outer(errors[free], errors[free]))
    kept = sizes > 1e-12
    standardized = (estimates[free] / errors[free]) @ axes[:, kept] / np.sqrt(sizes[kept])
    return int(kept.sum()), float(standardized @ standardized) if kept.any() else np.nan


def terms(fit: Fit) -> Any:
    """Test that all the coefficients of each term are 0: those of a factor's levels, say, or of a spline.

    It is Wald's test, with the fit's own covariance, so it is robust if that is a sandwich. Each term is tested with
    all the others in the model. A factor that is also in an interaction is thus tested at the other's reference level.

    Returns:
        A pandas frame by term, such as `ph.region`, of `degrees_of_freedom`, `statistic` and `p_value`. The last two
        are NaN where a coefficient has no standard error.
    """
    import pandas as pd
    from scipy.special import chdtrc

    require_fit(fit)
    if fit.status not in MAXIMA:
        raise DataError(f"Only a checked maximum has tests. {fit.message}")
    coefficients = {name for slot in slots(fit.model) if is_linear(slot.owner) for name in slot.names}
    places: dict[str, list[int]] = {}
    for place, name in enumerate(fit.estimates):
        if name in coefficients:
            places.setdefault(term_of(name), []).append(place)
    if not places:
        raise DataError("The model has no formula or Linear effect, so it has no terms to test.")
    estimates = np.array(list(fit.estimates.values()))
    covariance = fit.covariance
    tests = [_wald(estimates[own], covariance[np.ix_(own, own)]) for own in places.values()]
    frame = pd.DataFrame(tests, pd.Index(list(places), name="term"), ["degrees_of_freedom", "statistic"])
    return frame.assign(p_value=chdtrc(frame.degrees_of_freedom, frame.statistic))
