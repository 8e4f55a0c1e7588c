"""Plots of the likelihood around its maximum, and of residuals."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxgrad import crude
from jaxgrad.fitting.fitted import Fit, normal_quantile
from jaxgrad.inference import residuals as inference
from jaxgrad.inference.profiles import Contours, Profile
from jaxgrad.inference.refitting import data_of
from jaxgrad.models.parameters import require_names
from jaxgrad.observations import lifetimes
from jaxgrad.observations.rows import source_table
from jaxgrad.plot.canvas import axes, finish, literal


def profile(result: Profile, *, ax: Axes | None = None) -> Axes:
    """The result of `jaxgrad.profile`: the deviance, and where it crosses the interval's level."""
    ax, height = axes(ax), normal_quantile(result.level) ** 2
    shown = result.deviance <= 2 * height
    ax.plot(result.values[shown], result.deviance[shown])
    ax.axhline(height, color="0.4", linestyle="--", linewidth=0.8, label=f"{result.level:.0%} interval")
    ax.vlines(
        [end for end in (result.lower, result.upper) if math.isfinite(end)], 0, height, color="0.4", linewidth=0.8
    )
    ax.set_ylim(bottom=0)
    return finish(ax, result.name, "twice the fall in log-likelihood")


def contours(result: Contours, *, levels: Sequence[float] = (0.5, 0.9, 0.95, 0.99), ax: Axes | None = None) -> Axes:
    """The result of `jaxgrad.contours`: joint confidence regions at these levels, around the estimate."""
    ax, radii = axes(ax), {math.sqrt(-2 * math.log1p(-level)): f"{level:.0%}" for level in sorted(levels)}
    # The root of the deviance is nearly a cone, which a coarse grid interpolates well.
    lines = ax.contour(
        result.x, result.y, np.sqrt(np.minimum(result.deviance, 1e4)), list(radii), colors="C0", linewidths=1
    )
    ax.clabel(lines, fmt=radii, fontsize=8)
    ax.plot(*result.estimates, "+", color="C3", markersize=10)
    return finish(ax, *result.names)


def _scatter(
    ax: Axes, x: np.ndarray, values: np.ndarray, counts: np.ndarray, numeric: bool, colors: tuple[str, str], label: str
) -> None:
    """The points, and their means: in twelve bins of a number, or by level."""
    alpha = float(np.clip(300 / len(x), 0.08, 0.8))
    ax.plot(x, values, ".", color=colors[0], markersize=3, alpha=alpha, rasterized=len(x) > 5000)
    bins = np.searchsorted(np.quantile(x, np.linspace(0, 1, 13)[1:-1]), x) if numeric else x
    sizes = np.bincount(bins, counts)
    means = [np.bincount(bins, counts * part)[sizes > 0] / sizes[sizes > 0] for part in (x, values)]
    ax.plot(*means, "o-" if numeric else "o", color=colors[1], markersize=4, label=label)


def _by_coefficient(ax: Axes, frame: Any, kind: str, name: str | None) -> Axes:
    require_names([] if name is None else [name], frame.columns, f"with {kind} residuals")
    by_time = frame.index.name == "time"
    x = frame.index.to_numpy() if by_time else np.arange(len(frame))
    for place, column in enumerate(frame.columns if name is None else [name]):
        _scatter(ax, x, frame[column].to_numpy(), np.ones(len(x)), True, (f"C{place}",) * 2, literal(column))
    ax.axhline(0, color="0.3", linewidth=0.8)
    return finish(ax, "time" if by_time else "unit", f"{kind.replace('_', ' ')} residual")


def residuals(
    fit: Fit, kind: Any = "cox_snell", *, against: str | None = None,
    cause: Any = None, ax: Axes | None = None,
) -> Axes:  # fmt: skip
    """Residuals against a column, by default the time of exit, with their means in bins.

    Cox-Snell residuals of lives are instead shown by their own cumulative hazard, which follows the diagonal if the
    model is true. The kinds that have a column for each coefficient are drawn for all, or for the one that `against`
    names: Schoenfeld's against time, and scores and dfbetas against the number of their unit.
    """
    ax, data, values = axes(ax), data_of(fit), inference.residuals(fit, kind, cause=cause)
    if values.ndim == 2:
        return _by_coefficient(ax, values, kind, against)
    if kind == "cox_snell" and against is None and data.kind is None:
        events = np.clip(inference.residuals(fit, "martingale", cause=cause) + values, 0, 1).round(12)
        counts = np.concatenate([events, 1 - events]) * np.tile(data.count, 2)
        weight = None if data.weight is None else np.tile(data.weight, 2)
        flags = np.repeat([1, 0], len(data))
        curve = crude.nelson_aalen(lifetimes(exit=np.tile(values, 2), event=flags, count=counts, weight=weight))
        ax.step(curve.time, curve.cumulative_hazard, where="post", label="residuals")
        ax.fill_between(curve.time, curve.lower, curve.upper, step="post", alpha=0.2, linewidth=0)
        ax.axline((0, 0), slope=1, color="0.3", linestyle="--", linewidth=0.8, label="true model")
        ax.set_ylim(0, 1.3 * max(curve.time.max(), curve.cumulative_hazard.max()))
        return finish(ax, "Cox-Snell residual", "its cumulative hazard")

    table = source_table(data)
    numeric = against is None or table.is_numeric(against)
    x = data.lower if against is None else table.numbers(against) if numeric else table.labels(against).codes
    known = np.isfinite(x) & (numeric | (x >= 0))
    x, values, counts = x[known], values[known], (data.count if data.kind is None else np.ones(len(data)))[known]
    _scatter(ax, x, values, counts, numeric, ("C0", "C3"), "mean")
    ax.axhline(0, color="0.3", linewidth=0.8)
    if against is not None and not numeric:
        levels = table.labels(against).levels
        ax.set_xticks(range(len(levels)), map(literal, levels))
    return finish(ax, against or "time", f"{kind.replace('_', '-')} residual")
