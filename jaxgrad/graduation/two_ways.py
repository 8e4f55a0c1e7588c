"""Whittaker and Henderson's smoothing by age and by year or duration."""

import dataclasses
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxgrad.covariates.binding import bind_columns
from jaxgrad.covariates.effects import Column
from jaxgrad.errors import DataError, FitError
from jaxgrad.files.limits import MAX_PARAMETERS
from jaxgrad.fitting.fit import fit
from jaxgrad.fitting.fitted import Fit
from jaxgrad.graduation.statistics import differences
from jaxgrad.hazards.surfaces.cells import cells_of
from jaxgrad.hazards.surfaces.lexis import FreeRates
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.observations import Observations
from jaxgrad.observations.sketch import sketch

_NAME = "Whittaker-Henderson in two dimensions"
# Years from this on are those of the calendar, and smaller ones are durations.
_CALENDAR = 1000


class Roughnesses(eqx.Module):
    """Half of each `smoothing` times the sum of squares of the log rates' differences: by age, and by year."""

    by_age: Array
    by_year: Array
    smoothing: Array

    def __call__(self, model: FreeRates) -> Scalar:
        squares = jnp.sum((self.by_age @ model.log_rates) ** 2), jnp.sum((model.log_rates @ self.by_year.T) ** 2)
        return (self.smoothing[0] * squares[0] + self.smoothing[1] * squares[1]) / 2


class _Smoother:
    """The Poisson maximum for a table of deaths, by Newton's method on its banded Hessian."""

    def __init__(self, deaths: np.ndarray, exposure: np.ndarray, matrices: list[np.ndarray]) -> None:
        from scipy import sparse

        self.deaths, self.exposure = deaths.ravel(), exposure.ravel()
        first, second = (matrix.T @ matrix for matrix in matrices)
        self.stiffness = [
            sparse.kron(first, sparse.eye(len(second))).tocsr(),
            sparse.kron(sparse.eye(len(first)), second).tocsr(),
        ]
        self.sizes = [
            np.sort(np.abs(np.linalg.eigvalsh(each))) * (np.arange(len(each)) >= len(each) - len(matrix))
            for each, matrix in zip((first, second), matrices, strict=True)
        ]
        width = (len(first) - len(matrices[0])) * len(second)
        self.bands = [np.array([np.pad(each.diagonal(k), (0, k)) for k in range(width + 1)]) for each in self.stiffness]
        self.logs = np.repeat(
            np.log((deaths.sum(axis=1) + 0.1) / (exposure.sum(axis=1) + 0.1 * exposure.sum() / deaths.sum())),
            len(second),
        )

    def evidence(self, smoothing: np.ndarray) -> float:
        """Laplace's log marginal likelihood. It leaves `logs` at the maximum."""
        from scipy.linalg import cho_solve_banded, cholesky_banded

        stiffness = smoothing[0] * self.stiffness[0] + smoothing[1] * self.stiffness[1]
        for _ in range(100):
            expected, bands = (
                self.exposure * np.exp(self.logs),
                smoothing[0] * self.bands[0] + smoothing[1] * self.bands[1],
            )
            bands[0] += expected
            root, pull = cholesky_banded(bands, lower=True), self.deaths - expected - stiffness @ self.logs
            step = cho_solve_banded((root, True), pull)
            self.logs = self.logs + step / max(abs(step).max() / 2, 1.0)
            if step @ pull < 1e-9:
                break
        sizes = np.add.outer(smoothing[0] * self.sizes[0], smoothing[1] * self.sizes[1])
        value = self.deaths @ self.logs - self.exposure @ np.exp(self.logs) - self.logs @ (stiffness @ self.logs) / 2
        return float(value + np.log(sizes[sizes > 0]).sum() / 2 - np.log(root[0]).sum())

    def best(self) -> np.ndarray:
        from scipy.optimize import minimize

        typical = np.log(self.deaths.mean())
        start = {
            "initial_simplex": typical + np.array([[1.0, 1.0], [4.0, 1.0], [1.0, 4.0]]),
            "xatol": 0.01,
            "fatol": 1e-3,
        }
        bounds = [(typical - 10, typical + 14)] * 2
        found = minimize(
            lambda logs: -self.evidence(np.exp(logs)), [typical] * 2, method="Nelder-Mead", bounds=bounds, options=start
        )
        return np.exp(found.x)


def _pair(value: Any, name: str) -> np.ndarray:
    if np.shape(value) not in ((), (2,)):
        raise ValueError(f"{name} must be one number, or a pair for age and for the other column, not {value!r}.")
    return np.broadcast_to(value, 2)


def smoothed_both_ways(data: Observations, by: str, order: Any, smoothing: Any) -> Fit:
    orders = _pair(order, "order")
    if orders.dtype.kind != "i" or not ((orders >= 1) & (orders <= 4)).all():
        raise ValueError(f"order must be 1, 2, 3 or 4, not {order!r}.")
    if smoothing is not None and not all(0 < each < np.inf for each in _pair(smoothing, "smoothing")):
        raise ValueError(f"smoothing must be positive and finite, not {smoothing}.")
    cells = cells_of(sketch(bind_columns(Column(by), data, "raise")[1]), Column(by), _NAME, None, smoothed=True)
    step = np.gcd.reduce(np.diff(cells.years).astype(int))
    years = np.arange(cells.years[0], cells.years[-1] + 1, step)
    if len(cells.ages) * len(years) > MAX_PARAMETERS:
        raise DataError(
            f"{_NAME} takes up to {MAX_PARAMETERS:,} cells, not {len(cells.ages):,} by {len(years):,}. Use fewer."
        )
    deaths, exposure = np.zeros((2, len(cells.ages), len(years)))
    places = cells.age, np.searchsorted(years, cells.years)[cells.year]
    deaths[places], exposure[places] = cells.deaths, cells.exposure
    if (np.array([deaths.any(axis=1).sum(), deaths.any(axis=0).sum()]) <= orders).any():
        raise FitError(f"{_NAME} needs deaths at more ages, and in more values of {by!r}, than its order.")
    matrices = [differences(points, int(own)) for points, own in zip((cells.ages, years), orders, strict=True)]
    smoother = _Smoother(deaths, exposure, matrices)
    sizes = smoother.best() if smoothing is None else _pair(smoothing, "smoothing").astype(float)
    smoother.evidence(sizes)
    logs, by_duration = smoother.logs.reshape(deaths.shape), bool(years[-1] < _CALENDAR)
    model = FreeRates(Column(by), cells.ages, cells.knots, years, False, logs, by_duration)
    result = fit(model, data, penalty=Roughnesses(matrices[0], matrices[1], sizes))
    message = f"Whittaker-Henderson with smoothing {sizes[0]:.4g} by age and {sizes[1]:.4g} by {by}."
    message += " Beyond the ages fitted its hazard is held flat."
    return dataclasses.replace(result, message=f"{message} {result.message}".strip())
