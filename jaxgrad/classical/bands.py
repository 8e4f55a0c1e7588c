"""Known shapes on central exposures that take the central rate, which is not proportional to the level."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxgrad.errors import DataError, FitError
from jaxgrad.integration.rules import panels
from jaxgrad.observations.rows import Observations, column, describe_rows


def _quadrature(start: float, end: float, jumps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Nodes and weights on panels that end at jumps, and close in on the start, where a shape may be infinite."""
    fractions = np.append(np.linspace(0, 1, 17), 0.25 ** np.arange(3.0, 16 if start else 150))
    edges = np.union1d(start + (end - start) * fractions, jumps[(jumps > start) & (jumps < end)])
    nodes, weights = panels.gauss(panels.ORDER)
    times, slopes = panels.place(edges[:-1], edges[1:], nodes, curved=False)
    return times.ravel(), (slopes * weights).ravel()


class Bands:
    """The terms of some rows of central exposure, as a function of the levels of competing shapes.

    Args:
        data: The observations.
        rows: A mask of the rows.
        shapes: Hazards, with None for a constant.
        deaths: For each shape, its deaths in each row of the data.
    """

    def __init__(self, data: Observations, rows: np.ndarray, shapes: Sequence[Any], deaths: np.ndarray) -> None:
        bands, place = np.unique(np.stack([data.lower[rows], data.upper[rows]], axis=1), axis=0, return_inverse=True)
        # Each cause's row repeats the age's exposure.
        exposure = column(data, "exposure") / column(data, "variance_ratio") / max(len(data.causes), 1)
        self.exposure = np.bincount(place.ravel(), exposure[rows])
        self.deaths = np.stack([np.bincount(place.ravel(), own[rows]) for own in deaths])
        jumps = np.concatenate([np.asarray(() if shape is None else shape.jump_times(), float) for shape in shapes])
        times, weights = zip(*(_quadrature(start, end, jumps) for start, end in bands), strict=True)
        sizes = list(map(len, times))
        self.firsts, self.weights = np.cumsum([0, *sizes[:-1]]), np.concatenate(weights)
        t, start = np.concatenate(times), np.repeat(bands[:, 0], sizes)
        self.heights = np.stack([np.ones(len(t)) if shape is None else shape.hazard(t) for shape in shapes])
        self.accrued = np.stack([t - start if shape is None else shape.cumulative_hazard(start, t) for shape in shapes])
        if not (np.isfinite(self.accrued) & (self.heights >= 0)).all():
            raise DataError(f"The shape's integral is negative, infinite or NaN in {describe_rows(data, rows)}.")

    def log_likelihood(self, levels: np.ndarray) -> Any:
        alive = self.weights * np.exp(-levels @ self.accrued)
        means = np.add.reduceat(self.heights * alive, self.firsts, axis=1) / np.add.reduceat(alive, self.firsts)
        rates, died = levels[:, None] * means, self.deaths > 0
        return self.deaths[died] @ np.log(rates[died]) - rates.sum(axis=0) @ self.exposure


def best_levels(log_likelihood: Callable[[np.ndarray], Any], start: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The maximum and its standard errors, by Newton's method in the logs. The function must take complex levels."""
    axes, point = np.eye(len(start)), np.log(start)

    def gradient(point: np.ndarray) -> np.ndarray:
        return np.array([log_likelihood(np.exp(point + 1e-20j * axis)).imag / 1e-20 for axis in axes])

    for _ in range(100):
        information = np.array([gradient(point - 1e-5 * axis) - gradient(point + 1e-5 * axis) for axis in axes]) / 2e-5
        if not np.isfinite(information).all() or np.linalg.eigvalsh(information).min() <= 0:
            break
        step = np.linalg.solve(information, gradient(point))
        point = point + step / max(np.abs(step).max(), 1.0)
        if np.abs(step).max() < 1e-11:
            return np.exp(point), np.exp(point) * np.sqrt(np.linalg.inv(information).diagonal())
    raise FitError("No best level was found for the central rates of these bands of age. Use fit.")
