"""Comparing fits to the same data: by information criteria, and by the likelihood ratio."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxgrad.engine.flat import flatten
from jaxgrad.errors import DataError
from jaxgrad.fitting.fitted import Fit
from jaxgrad.inference.refitting import change_points, refit, require_fit, require_true_likelihood
from jaxgrad.likelihood.kind import kind_of
from jaxgrad.models.constraints import OutOfRange
from jaxgrad.models.modules import describe
from jaxgrad.models.parameters import slots
from jaxgrad.models.vectors import increasing


class LikelihoodRatioTest(NamedTuple):
    """The result of `likelihood_ratio_test`. `boundary` says whether the smaller model lies at a limit of the other."""

    statistic: float
    degrees_of_freedom: int
    p_value: float
    boundary: bool


def data_fingerprint(fit: Fit) -> float | None:
    return fit._fingerprint if fit.data is None else kind_of(fit.model).fingerprint(flatten(fit.model), fit.data)


def _require_same_data(fits: Mapping[str, Fit]) -> None:
    prints = {name: data_fingerprint(fit) for name, fit in fits.items()}
    (first, fit), *others = fits.items()
    for name, other in others:
        a = prints[first]
        b = prints[name]
        if a is None or b is None:
            raise DataError("One fit was saved with no record of its data, so it cannot be checked against another.")
        if not math.isclose(a, b, rel_tol=1e-9, abs_tol=1e-12 * fit.lives):
            counts = f"{fit.events:,.10g} and {other.events:,.10g} events"
            raise DataError(
                f"{first} and {name} were fitted to different data ({counts}), so they cannot be compared. "
                "Rows dropped from one, another unit of time, or causes that only one tells apart all do this. So "
                "does a partial likelihood beside a full one, or beside one with other strata or ties."
            )


def compare(*fits: Any) -> Any:
    """A pandas frame that ranks fits to the same data by AIC.

    Args:
        *fits: The fits, or one list of them, or one dict of them by name.

    Returns:
        For each, the `log_likelihood`, `parameters`, `aic`, `bic`, their gaps to the best, and Akaike's `weight`.
    """
    import pandas as pd

    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    if not given:
        raise DataError("There are no fits to compare.")
    for fit in given.values() if isinstance(given, Mapping) else given:
        require_fit(fit, any_model=True)
    if not isinstance(given, Mapping):
        names = [describe(fit.model) for fit in given]
        given = {f"{name} ({i + 1})" if names.count(name) > 1 else name: given[i] for i, name in enumerate(names)}
    _require_same_data(given)
    if any(fit.data is not None and fit.data.weight is not None for fit in given.values()):
        raise DataError("Information criteria depend on the scale of the weights, so weighted fits cannot be ranked.")
    rows = [(fit.log_likelihood, fit.degrees_of_freedom, fit.aic, fit.bic, fit.status) for fit in given.values()]
    frame = pd.DataFrame(
        rows, pd.Index(list(given), name="model"), ["log_likelihood", "parameters", "aic", "bic", "status"]
    )
    frame = frame.assign(delta_aic=frame.aic - frame.aic.min(), delta_bic=frame.bic - frame.bic.min())
    support = np.exp(-frame.delta_aic / 2)
    return frame.assign(weight=support / support.sum()).sort_values("aic", kind="stable")


def _contains(smaller: Fit, larger: Fit, freedom: int, held: Mapping[str, float], tied: Sequence[str] = ()) -> bool:
    """Whether the larger model still contains the smaller with a parameter held at a limit, or with two tied."""
    if larger.data is None:
        name = [*held, *tied][-1]
        raise DataError(f"Without the data it is not known if {name} is at a limit. Pass boundary=True or False.")
    try:
        gain = refit(larger, held, tied=[tied] if tied else ()).log_likelihood - smaller.log_likelihood
    except OutOfRange:
        return False
    return gain > -1e-5 and (freedom > 1 or gain < 1e-5)


def _equal_by_design(fit: Fit, first: str, second: str) -> bool:
    return fit.estimates[first] == fit.estimates[second] and not {first, second} & set(fit.boundary)


def _closes_a_gap(smaller: Fit, larger: Fit, freedom: int) -> bool:
    """Whether the smaller model is the larger with two neighbors of an increasing vector equal."""
    vectors = [slot.names for slot in slots(larger.model) if slot.constraint == increasing]
    for pair in (pair for names in vectors for pair in itertools.pairwise(names)):
        if _equal_by_design(larger, *pair) or all(larger.standard_errors[name] == 0 for name in pair):
            continue
        # Only in a vector of the same length does a name stand for the same thing.
        same = next(names for names in vectors if pair[0] in names) in [slot.names for slot in slots(smaller.model)]
        if _equal_by_design(smaller, *pair) if same else _contains(smaller, larger, freedom, {}, pair):
            return True
    return False


def _at_boundary(smaller: Fit, larger: Fit, freedom: int) -> bool:
    """Whether the larger model still contains the smaller with one of its own extra parameters at a limit."""
    for name, scale in zip(larger.estimates, flatten(larger.model).ranges, strict=True):
        limits = [limit for limit in scale.limits if math.isfinite(limit)]
        if larger.standard_errors[name] == 0:
            continue
        if name in smaller.estimates:
            # A share that the fixed ones leave no room for is held too, but only to within rounding.
            held = smaller.fixed.get(name, round(smaller.estimates[name], 14))
            if smaller.standard_errors[name] == 0 and held in limits and (name in smaller.fixed or scale.high == 1):
                return True
            continue
        for limit in limits:
            # Just inside the limit, where every family can still be evaluated.
            room = scale.high - scale.low if len(limits) == 2 else abs(larger.estimates[name] - limit) or 1e-14
            if _contains(smaller, larger, freedom, {name: limit + (1e-14 if limit == scale.low else -1e-14) * room}):
                return True
    return _closes_a_gap(smaller, larger, freedom)


def likelihood_ratio_test(smaller: Fit, larger: Fit, *, boundary: bool | None = None) -> LikelihoodRatioTest:
    """Test a model against a larger one that contains it.

    Where the smaller is the larger with a parameter at its limit, as Gompertz is Makeham with no constant, the
    statistic is an equal mixture of chi-squares on `k - 1` and `k` degrees of freedom. With several such parameters
    that mixture is conservative. No such theory holds if a parameter of the larger vanishes with another.

    Args:
        smaller: The fit of the smaller model. The two may be given in either order.
        larger: The fit of the larger.
        boundary: Whether the smaller lies at a limit. By default, the limits of constraints are found by refitting.
    """
    from scipy.special import chdtrc

    for fit in (smaller, larger):
        require_fit(fit, any_model=True)
        require_true_likelihood(fit, "A likelihood-ratio test")
        if fit.penalty is not None or fit.degrees_of_freedom % 1:
            raise DataError("A likelihood-ratio test does not apply to a penalized fit. Use compare.")
    smaller, larger = sorted((smaller, larger), key=lambda fit: fit.degrees_of_freedom)
    _require_same_data({describe(smaller.model): smaller, f"{describe(larger.model)} ": larger})
    freedom = round(larger.degrees_of_freedom - smaller.degrees_of_freedom)
    statistic = 2 * (larger.log_likelihood - smaller.log_likelihood)
    if freedom == 0 or statistic < -1e-4:
        why = "they have equally many parameters" if freedom == 0 else "the larger fits worse"
        raise DataError(f"One model is not nested in the other: {why}. Use compare.")
    if set(change_points(larger)) - set(change_points(smaller)):
        raise DataError(
            f"The larger model fits the change point {change_points(larger)[0]}, so the statistic is no chi-square. "
            "Use profile for its value, or simulate from the smaller model."
        )
    statistic = statistic if statistic > 1e-7 else 0.0
    boundary = _at_boundary(smaller, larger, freedom) if boundary is None else boundary
    p_value = float(chdtrc(freedom, statistic))
    if boundary:
        p_value = (p_value + (float(chdtrc(freedom - 1, statistic)) if freedom > 1 else float(statistic == 0))) / 2
    return LikelihoodRatioTest(statistic, freedom, p_value, boundary)
