"""Quantities of a population's mean survival curve, as flexsurv's `standsurv` gives them.

The rows are the lives at time 0, or at a standard table's first age. By any later time the frailer have thinned out, so
each row counts by its survival to the time at which the quantity begins.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxgrad import quantities
from jaxgrad.covariates.effects import Column
from jaxgrad.errors import DataError
from jaxgrad.fitting.fitted import Fit
from jaxgrad.hazards.base import Hazard, nodes
from jaxgrad.hazards.graduated.standard import StandardTable
from jaxgrad.inference.targets import Bounds, Combined, Each, Sloped, Target, Total, ratio, weighted
from jaxgrad.likelihood.kind import kind_of
from jaxgrad.quantities.evaluation import Quantity

# Gives a quantity's target for each of the population's rows, from the quantity and its arguments.
Ask = Callable[..., Each]


def _mean(rows: Target) -> Total:
    return Total(rows, np.full(rows.shape[0], 1 / rows.shape[0]))


def _among_survivors(ask: Ask, rows: Each, start: np.ndarray) -> Target:
    """The mean of a quantity, in which each row counts by its survival to the start."""
    if not start.any():
        return _mean(rows)
    model = rows.fit.model
    origin = max((node.ages[0] for node in nodes(model) if isinstance(node, StandardTable)), default=0.0)
    alive = ask(quantities.survival, np.broadcast_to(start, rows.shape[1:]), np.minimum(origin, start))
    mean = _mean(Combined(weighted, rows, alive, bounds=rows.bounds))
    return Combined(ratio, mean, _mean(alive), bounds=_mean(rows).bounds)


def _survival(ask: Ask, t: Any, given: np.ndarray) -> Target:
    return _among_survivors(ask, ask(quantities.survival, t, given), given)


def _minus_log(survival: Sloped) -> Sloped:
    return Sloped(-np.log(survival.values), -survival.gradients / survival.values[..., None])


class _Quantile(Target):
    """Where the mean curve falls to a level."""

    def __init__(self, fit: Fit, ask: Ask, p: np.ndarray, given: np.ndarray) -> None:
        self.fit = fit
        self.ask = ask
        self.p, self.given = np.broadcast_arrays(p, given)
        self.shape = self.p.shape
        self.slab = 16
        self.last: Target | None = None

    def _root(self, p: float, given: float, free: np.ndarray | None) -> float:
        from scipy.optimize import brentq

        def left(t: float) -> float:
            return float(_survival(self.ask, t, np.asarray(given)).values(free)) - (1 - p)

        if p == 0:
            return given
        step = max(abs(given), 1.0)
        low = given
        while (excess := left(given + step)) > 0:
            if step > 1e100:
                return np.inf
            low = given + step
            step *= 4 if step < 1e12 else 1e8
        # Never, for all; and a law that is undefined at a time has no quantile past it.
        if p == 1 or np.isnan(excess):
            return np.inf if p == 1 else self._before_undefined(left, low, given + step)
        return brentq(left, low, given + step, xtol=1e-300, rtol=1e-12, maxiter=2000)

    @staticmethod
    def _before_undefined(left: Callable[[float], float], low: float, high: float) -> float:
        from scipy.optimize import brentq

        for _ in range(30):
            middle = (low + high) / 2
            if (excess := left(middle)) <= 0:
                return brentq(left, low, middle, xtol=1e-300, rtol=1e-12, maxiter=2000)
            low, high = (middle, high) if excess > 0 else (low, middle)
        return np.nan

    def _roots(self, elements: np.ndarray, free: np.ndarray | None) -> np.ndarray:
        return np.array([self._root(self.p.flat[i], self.given.flat[i], free) for i in elements])

    def values(self, free: np.ndarray | None = None) -> np.ndarray:
        return self.shaped(self._roots(np.arange(self.size), free))

    def at(self, elements: np.ndarray) -> Sloped:
        roots = self._roots(elements, None)
        given = self.given.ravel()[elements]
        times = np.where(np.isfinite(roots), roots, given)
        self.last = _survival(self.ask, times, given)
        gradients = self.last.at(np.arange(len(elements))).gradients
        # A curve that falls in steps has no density, and its quantile no slope.
        if kind_of(self.fit.model).nonparametric:
            return Sloped(roots, gradients * np.nan)
        density = _among_survivors(self.ask, self.ask(quantities.density, times, given), given).values()
        return Sloped(roots, np.where(np.isfinite(roots)[:, None], gradients / density[:, None], np.nan))

    def bounds(self) -> Bounds:
        return self.given, np.inf

    def comment(self) -> None:
        if self.last is not None:
            self.last.comment()


def of_mean_curve(fit: Fit, ask: Ask, quantity: Any, args: tuple[Any, ...], options: dict[str, Any]) -> Target:
    """A quantity of the law whose survival is the mean of the rows'."""
    spec = getattr(quantity, "spec", None)
    if not isinstance(spec, Quantity) or not isinstance(fit.model, Hazard):
        raise DataError(
            'average="survival" is for jaxgrad\'s own quantities of one life, which has a survival curve. For the mean '
            "of any other over the rows, give average=True."
        )
    numbers, others = spec.arguments(args, options)
    if any(isinstance(value, Column) for value in numbers.values()):
        raise DataError("A mean curve has the same times for all its rows. Give numbers, or average=True.")
    rows = ask(quantity, *args, **options)
    if quantity is quantities.quantile:
        return _Quantile(fit, ask, numbers["p"], numbers["given"])
    is_net = quantity in (quantities.cumulative_hazard, quantities.independent_rate)
    if is_net and others["cause"] is not None and len(fit.model.by_cause()) > 1:
        raise DataError(
            "One cause acting alone would leave other survivors than the mean curve has. Ask for its hazard, "
            "cumulative_incidence or dependent_rate, or give average=True."
        )
    if quantity is quantities.cumulative_hazard:
        return Combined(_minus_log, _survival(ask, numbers["t"], numbers["given"]), bounds=lambda: (0.0, np.inf))
    return _among_survivors(ask, rows, np.asarray(spec.ages(np.nan, **numbers)[0]))
