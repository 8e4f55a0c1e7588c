"""What a fitted `SharedFrailty` says of each group's own factor."""

import dataclasses
from typing import Any

import numpy as np

from jaxgrad.engine.flat import flatten
from jaxgrad.engine.placement import CORES
from jaxgrad.errors import DataError
from jaxgrad.fitting.fitted import Fit, counted_causes, normal_quantile, observed_ages
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.parts.shared import KnownGroup, SharedFrailty
from jaxgrad.inference.refitting import data_of, require_fit
from jaxgrad.kinds.frailty.groups import groups_of
from jaxgrad.kinds.frailty.mixture import Mixture, Posterior
from jaxgrad.kinds.frailty.packed import PackedGroups
from jaxgrad.kinds.frailty.rows import (
    GROUP,
    given_factor,
    with_factor,
)
from jaxgrad.kinds.frailty.timed import Timed
from jaxgrad.kinds.lives.columns import multiplicity
from jaxgrad.models.modules import listed
from jaxgrad.numerics import factors
from jaxgrad.numerics.precision import float64
from jaxgrad.observations.arguments import label
from jaxgrad.observations.rows import Observations

# The nodes of a posterior that a prediction averages over, and the groups whose quantiles are found at once.
_NODES, _BATCH = 192, 2048


def _require_shared(fit: Fit) -> None:
    require_fit(fit)
    if not isinstance(fit.model, SharedFrailty):
        raise TypeError(f"This needs a fit of SharedFrailty, not of {type(fit.model).__name__}.")


def _mixture(model: SharedFrailty, data: Observations) -> tuple[Mixture, np.ndarray]:
    flat = flatten(model)
    packed = PackedGroups(flat, data, {}, CORES)
    packed.refine(flat.free)
    return packed.mixtures[0], packed.floored(flat.free)[0]


@np.errstate(all="ignore")
def given_means(model: SharedFrailty, data: Observations) -> tuple[Hazard, Observations]:
    """The law of some bound rows if each group's factor were its posterior mean, and the rows with that factor."""
    mixture, free = _mixture(model, data)
    logs, shares = mixture.posterior(free)
    means = np.log(np.exp(logs + shares).sum(axis=0))
    return given_factor(model.family), with_factor(data, means[mixture.data.design[GROUP][0][: len(data)]])


def _quantiles(posterior: Posterior, levels: list[float]) -> np.ndarray:
    """Of the factor. Between nodes the log shares are smooth, so a spline gives the distribution function."""
    from scipy.integrate import cumulative_simpson
    from scipy.interpolate import CubicSpline

    count = len(posterior.logs)
    found = []
    fine = np.linspace(0, count - 1, 32 * count)
    for start in range(0, posterior.logs.shape[1], _BATCH):
        logs, shares = (CubicSpline(np.arange(count), each[::-1, start : start + _BATCH])(fine) for each in posterior)
        below = cumulative_simpson(np.exp(shares), axis=0, initial=0)
        found += [np.interp(levels, own / own[-1], u) for own, u in zip(below.T, logs.T, strict=True)]
    return np.exp(found).T


def frailties(fit: Fit, level: float = 0.95) -> Any:
    """A pandas frame of each group's factor, given its own rows: the credibility estimate of its relative risk.

    Args:
        fit: A fit of `SharedFrailty` that holds its data.
        level: The posterior probability between the limits. They take the fitted parameters as known.

    Returns:
        By group, its `events`; the `expected` number at a factor of 1; and the factor's posterior `mean`,
        `standard_deviation`, `lower` and `upper`.
    """
    import pandas as pd
    from scipy.special import gammaincinv

    _require_shared(fit)
    normal_quantile(level)
    data = data_of(fit)
    tails = [(1 - level) / 2, (1 + level) / 2]
    found = groups_of(fit.model, data)
    with float64(), np.errstate(all="ignore"):
        mixture, free = _mixture(fit.model, data)
        expected = mixture.expected(free)
        if isinstance(mixture, Timed) and fit.model.distribution == "gamma":
            mean, spread = mixture.mean_and_variance(free)
            limits = gammaincinv(mean**2 / spread, np.array(tails)[:, None]) * spread / mean
        else:
            posterior = mixture.posterior(free, factors.NODES)
            sizes = np.exp(posterior.logs)
            shares = np.exp(posterior.shares)
            mean = (sizes * shares).sum(axis=0)
            limits = _quantiles(posterior, tails)
            spread = ((sizes - mean) ** 2 * shares).sum(axis=0)
    if fit.model.variance == 0:
        mean, spread, limits = np.ones_like(mean), np.zeros_like(mean), np.ones_like(limits)
    counts = multiplicity(data.replace(weight=None, variance_ratio=None)) > 0
    events = np.bincount(found.codes, data.count * counts * (data.upper < np.inf))
    labels = found.labels
    names = found.names
    index = pd.MultiIndex.from_tuples(labels, names=names) if len(names) > 1 else pd.Index(labels, name=names[0])
    columns = {"events": events, "expected": expected, "mean": mean, "standard_deviation": np.sqrt(spread)}
    return pd.DataFrame(columns | {"lower": limits[0], "upper": limits[1]}, index)


def for_group(fit: Fit, group: Any) -> Fit:
    """The fit for a further life in one of the groups, to give to `predict`. Its `model` serves any quantity.

    The law is averaged over the posterior of the group's factor. The parameter `factor`, its mean, takes the place of
    `variance`. Its standard error, and so `predict`'s intervals, allow for that posterior and for the parameters.

    Args:
        fit: A fit of `SharedFrailty` that holds its data.
        group: The group's label, as in the index of `frailties`.
    """
    _require_shared(fit)
    data = data_of(fit)
    found = groups_of(fit.model, data)
    spelled = [tuple(map(label, each if isinstance(each, tuple | list) else [each])) for each in (group, *found.labels)]
    if spelled[0] not in spelled[1:]:
        raise DataError(f"There is no group {group!r}. The groups are: {listed(list(map(str, found.labels)))}.")
    if "factor" in fit.estimates:
        raise ValueError("The model has a parameter 'factor' already. Name the model: Sum(inner=model).")
    with float64(), np.errstate(all="ignore"):
        mixture, free = _mixture(fit.model, data[found.codes == spelled.index(spelled[0], 1) - 1])
        logs, shares = (each[:, 0] for each in mixture.posterior(free, _NODES))
        mean = float(np.exp(logs + shares).sum()) if fit.model.variance else 1.0
        logs = (logs - np.log(mean)) * bool(fit.model.variance)
        jacobian = np.vstack([np.eye(len(free))[:-1], mixture.mean_slopes(free)[0] / mean])
    covariance = jacobian @ fit.free_covariance @ jacobian.T
    covariance[-1, -1] += np.exp(shares) @ np.expm1(logs) ** 2

    def renamed(values: Any, own: float) -> dict[str, float]:
        return {name: value for name, value in values.items() if name != "variance"} | {"factor": own}

    return dataclasses.replace(
        fit,
        model=KnownGroup(fit.model.family, mean, logs, shares),
        estimates=renamed(fit.estimates, mean),
        standard_errors=renamed(fit.standard_errors, mean * float(np.sqrt(covariance[-1, -1]))),
        boundary=tuple(name for name in fit.boundary if name != "variance"),
        fixed={name: value for name, value in fit.fixed.items() if name != "variance"},
        tied=tuple(names for names in fit.tied if "variance" not in names),
        message=f"For a further life in the group {group!r}.",
        penalty=None,
        free=np.append(fit.free[:-1], np.log(mean)),
        free_covariance=covariance,
        data=None,
        _ages=observed_ages(fit),
        _causes=counted_causes(fit),
        _source=None,
    )
