"""Fitted curves with their bands, over the crude estimates.

For a model with covariates, each row of `covariates` gets a curve, over the crude estimate from the rows of data that
match it. Without `covariates`, the curve is the mean over the data's own lives. If some enter late, it is built
as the crude one is, from those who are at risk at each time.
"""

import functools
import os
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxgrad import crude as estimates
from jaxgrad import quantities
from jaxgrad.covariates.effects import effects
from jaxgrad.errors import DataError, DataWarning, FitError
from jaxgrad.files import write_atomically
from jaxgrad.fitting.fitted import Fit
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.multistate import StateModel
from jaxgrad.hazards.partial import FineGray, baselines
from jaxgrad.hazards.surfaces.terms import Surface
from jaxgrad.inference.at_risk import curve_at_risk, spread_through
from jaxgrad.inference.prediction import Prediction, predict
from jaxgrad.inference.refitting import data_of, with_estimates
from jaxgrad.likelihood.kind import kind_of
from jaxgrad.observations import Observations, restrict
from jaxgrad.observations.rows import column, last_seen, unlinked
from jaxgrad.plot.canvas import axes, finish, literal
from jaxgrad.plot.kaplan_meier import crude_survival
from jaxgrad.plot.states import prevalence
from jaxgrad.plot.surfaces import surface_overview
from jaxgrad.quantities.rows import covariate_rows

_POINTS = 120
# The lives over which a mean curve is taken.
_POPULATION = 200
# The lives at risk from which a crude estimate is worth drawing.
_ENOUGH = 10


def _start(data: Observations) -> float:
    """The first entry; or, if a few stray lives came well before the others or left before them, when those came."""
    first, end = float(data.entry.min()), last_seen(data)
    if data.kind is not None or first == data.entry.max():
        return first
    times, place = np.unique(np.concatenate([data.entry, end]), return_inverse=True)
    at_risk = np.cumsum(np.bincount(place, np.concatenate([data.count, -data.count])))
    # A crude estimate cannot start inside the interval of an event.
    open_at = np.searchsorted(np.sort(data.lower[end > data.lower]), times)
    clear = open_at == np.searchsorted(np.sort(end[end > data.lower]), times, side="right")
    enough = (at_risk >= min(_ENOUGH, at_risk.max() / 4)) & clear & (times <= data.entry.max())
    start = float(times[np.argmax(enough)])
    return start if (end <= start).any() or start - first > 0.05 * (end.max() - first) else first


def _from(data: Observations, start: float) -> Observations:
    return restrict(unlinked(data), start) if start > data.entry.min() else data


def _times(fit: Fit, times: Any, given: float | None) -> np.ndarray:
    if times is not None:
        return np.sort(np.asarray(times, dtype=float))
    if fit.data is None:
        raise DataError("This fit does not hold its data, so give the times to draw.")
    return np.linspace(_start(fit.data) if given is None else given, last_seen(fit.data).max(), _POINTS)


def _series(fit: Fit, covariates: Any) -> Iterator[tuple[str, Observations | None, Observations | None]]:
    """Each curve's label, its row of covariates, and the data to compare it with."""
    if covariates is None:
        yield "", None, fit.data
        return
    rows = covariate_rows(covariates)
    frame = None if rows.table is None else rows.table.to_pandas()
    for i in range(len(rows)):
        values, matching = {} if frame is None else frame.iloc[i].to_dict(), None
        if values and fit.data is not None and fit.data.table is not None:
            try:
                numbered = fit.data.table.with_columns({"#row": np.arange(len(fit.data))}).where(values)
                matching = fit.data[numbered.numbers("#row").astype(int)]
            except DataError:
                matching = None
        shown = (
            f"{name} {value:g}" if isinstance(value, float) else f"{name} {value}" for name, value in values.items()
        )
        yield ", ".join(shown) or f"row {i + 1}", rows[i], matching


def _causes(fit: Fit) -> list[Any]:
    return [*kind_of(fit.model).causes(fit.model)] or [None]


def _curve(fit: Fit, quantity: Any, times: np.ndarray, row: Observations | None, **options: Any) -> Prediction:
    if row is not None or not effects(fit.model):
        return Prediction(*map(np.ravel, predict(fit, quantity, times, covariates=row, **options)))
    data = data_of(fit)
    if quantity is not quantities.hazard:
        is_from_zero = any(isinstance(baseline, FineGray) for baseline in baselines(fit.model))
        if max(data.entry.max(), options["given"]) > data.entry.min() and not is_from_zero:
            left = curve_at_risk(fit, data, times, **options)
            if quantity is quantities.survival:
                return Prediction(1 - left.value, left.standard_error, 1 - left.upper, 1 - left.lower)
            return left
        lives = data[spread_through(data, np.ones(len(data), bool), _POPULATION)]
        return predict(fit, quantity, times, covariates=lives, average=True, **options)
    # The crude hazard is that of those at risk, so the mean is taken over them.
    points: list[Any] = []
    for t in times:
        at_risk = (data.entry <= t) & (last_seen(data) >= t)
        lives = data[spread_through(data, at_risk, _POPULATION)]
        mean = predict(fit, quantity, t, covariates=lives, average=True, **options)
        points.append(mean if at_risk.any() else [np.nan] * 4)
    return Prediction(*np.transpose(points))


def _draw(ax: Axes, times: np.ndarray, curve: Prediction, *labels: Any) -> Any:
    (line,) = ax.plot(times, curve.value, label=literal(", ".join(str(part) for part in labels if part) or "fitted"))
    ax.fill_between(times, curve.lower, curve.upper, color=line.get_color(), alpha=0.2, linewidth=0)
    return line.get_color()


def _crude(data: Observations | None, estimate: Callable[[Observations], Any]) -> Any:
    """A crude estimate, or None with a warning where these data allow none: the fit can still be drawn."""
    if data is None or not data.events:
        return None
    try:
        return estimate(data)
    except (DataError, FitError) as error:
        warnings.warn(f"The crude estimate is left out of the plot. {error}", DataWarning, stacklevel=3)
        return None


def _exact(data: Observations) -> bool:
    return data.kind is None and data.horizon is None and bool((last_seen(data) == data.lower).all())


def _centers(data: Any, rates: Any) -> np.ndarray:
    """Each bin's mean time at risk. In a wide last bin it lies far below the middle."""
    if not _exact(data):
        return rates.time.to_numpy()
    centers = []
    for start, end in zip(rates.start, rates.end, strict=True):
        low, high = np.clip(data.entry, start, end), np.clip(data.lower, start, end)
        lived = data.count * column(data, "weight") * (high - low)
        centers.append(lived @ (low + high) / (2 * lived.sum()))
    return np.array(centers)


def hazard(
    fit: Fit | Hazard, *, covariates: Any = None, cause: Any = None, times: Any = None, bins: Any = None,
    crude: bool = True, level: float = 0.95, ax: Axes | None = None,
) -> Axes:  # fmt: skip
    """The hazard of each cause on a log scale, over crude rates with error bars.

    Args:
        fit: A fit; or a bare model, with `times`.
        covariates: A row for each curve.
        cause: Only this cause.
        times: Where to draw the curve. By default over the data, less a start at which few lives are at risk.
        bins: The crude rates' bins, as for `crude.binned_hazard`.
        crude: Whether to show the crude estimate.
        level: The coverage of bands and bars.
        ax: The axes to draw on.
    """
    fit = with_estimates(fit)
    start = _start(fit.data) if fit.data is not None and times is None and bins is None else None
    ax, times = axes(ax), _times(fit, times, start)
    times = times[times != 0]
    for label, row, data in _series(fit, covariates):
        if data is not None and start is not None and last_seen(data).max() > start:
            data = _from(data, start)
        for own in [cause] if cause is not None else _causes(fit):
            color = _draw(ax, times, _curve(fit, quantities.hazard, times, row, cause=own, level=level), label, own)
            estimate = functools.partial(estimates.binned_hazard, bins=bins, cause=own, level=level)
            rates = _crude(data if crude else None, estimate)
            if rates is not None:
                rates = rates[(rates.hazard > 0) & np.isfinite(rates.hazard) & rates.time.between(times[0], times[-1])]
                bars = np.nan_to_num([rates.hazard - rates.lower, rates.upper - rates.hazard], posinf=0.0)
                ax.errorbar(
                    _centers(data, rates), rates.hazard, bars, fmt="o", color=color, markersize=3, linewidth=0.8
                )
    ax.set_yscale("log")
    return finish(ax, "time", "hazard")


def _crude_survival(data: Observations, start: float) -> tuple[np.ndarray, np.ndarray, bool]:
    """Times, the estimate at them, and whether it is known between them."""
    if _exact(data):
        curve = estimates.kaplan_meier(data, given=start if start > data.entry.min() else None)
    elif data.kind is None and np.isinf(column(data, "horizon")).any():
        curve = estimates.turnbull(data, given=start if start > data.entry.min() else None)
    else:
        rates = estimates.binned_hazard(_from(data, start))
        return rates.end.to_numpy(), np.exp(-np.cumsum((rates.hazard * (rates.end - rates.start)).to_numpy())), False
    return curve.time.to_numpy(), curve.survival.to_numpy(), _exact(data)


def survival(
    fit: Fit | Hazard | Observations, *, covariates: Any = None, given: float | None = None, times: Any = None,
    crude: bool = True, level: float = 0.95, ax: Axes | None = None, by: Any = None,
) -> Axes:  # fmt: skip
    """Survival from `given`, by default the first time drawn, over Kaplan and Meier's or Turnbull's estimate.

    Given observations in place of a fit, it draws the Kaplan-Meier curve of each group of `by`, with marks where lives
    were censored, and the numbers at risk under `times`. The other arguments are those of `hazard`.
    """
    if isinstance(fit, Observations):
        if covariates is not None or not crude:
            raise TypeError("Observations have only their crude curves. For one by each value of a column, give by=.")
        return crude_survival(fit, by, given, times, level, ax)
    if by is not None:
        raise TypeError("by= is for observations, such as fit.data. For a fit's curves, give their covariates=.")
    fit = with_estimates(fit)
    ax, times = axes(ax), _times(fit, times, given)
    start = float(times[0] if given is None else given)
    for label, row, data in _series(fit, covariates):
        color = _draw(ax, times, _curve(fit, quantities.survival, times, row, given=start, level=level), label)
        if (found := _crude(data if crude else None, lambda d: _crude_survival(d, start))) is not None:
            at, values, steps = found
            style: dict[str, Any] = (
                {"drawstyle": "steps-post", "linewidth": 0.8}
                if steps
                else {"marker": "o", "markersize": 3, "linestyle": ""}
            )
            shown = at <= times[-1]
            ax.plot(
                np.append(start, at[shown]),
                np.append(1.0, values[shown]),
                color="0.2" if row is None else color,
                label="crude" if row is None else None,
                **style,
            )
    ax.set_ylim(0, 1.02)
    return finish(ax, "time", "survival" + (f" from {start:g}" if start else ""))


def cumulative_incidence(
    fit: Fit | Hazard, *, covariates: Any = None, given: float | None = None, times: Any = None, crude: bool = True,
    level: float = 0.95, ax: Axes | None = None,
) -> Axes:  # fmt: skip
    """The probability of having left by each cause, over the crude estimate. The arguments are those of `survival`."""
    fit = with_estimates(fit)
    ax, times = axes(ax), _times(fit, times, given)
    start, causes = float(times[0] if given is None else given), [cause for cause in _causes(fit) if cause is not None]
    for label, row, data in _series(fit, covariates):
        found = _crude(data if crude and causes else None, lambda d: _crude_incidence(d, start, causes)) or {}
        for cause in _causes(fit):
            curve = _curve(fit, quantities.cumulative_incidence, times, row, cause=cause, given=start, level=level)
            color = _draw(ax, times, curve, label, cause)
            if cause in found:
                at, values, style = found[cause]
                ax.plot(at[at <= times[-1]], values[at <= times[-1]], color=color, **style)
    ax.set_ylim(bottom=0)
    return finish(ax, "time", "cumulative incidence" + (f" from {start:g}" if start else ""))


def _crude_incidence(data: Observations, start: float, causes: list[str]) -> dict[Any, tuple[Any, Any, dict[str, Any]]]:
    data = _from(data, start)
    if _exact(data):
        curves, steps = estimates.aalen_johansen(data).groupby("cause"), {"drawstyle": "steps-post", "linewidth": 0.8}
        return {cause: (part.time.to_numpy(), part.incidence.to_numpy(), steps) for cause, part in curves}
    first = estimates.binned_hazard(data, cause=causes[0])
    edges = np.append(first.start, first.end.iloc[-1])
    hazards = np.array([estimates.binned_hazard(data, edges, cause=cause).hazard for cause in causes])
    total = hazards.sum(axis=0)
    with np.errstate(invalid="ignore"):
        shares = np.where(total > 0, hazards / total, total)
    leaving = -np.diff(np.exp(-np.cumsum(np.append(0.0, total * np.diff(edges)))))
    dots = {"marker": "o", "markersize": 3, "linestyle": ""}
    return {cause: (edges[1:], np.cumsum(share * leaving), dots) for cause, share in zip(causes, shares, strict=True)}


def write_overview(fit: Fit, path: str | os.PathLike[str]) -> None:
    """Write the hazard beside survival, or beside the incidence of several causes, in the format of the suffix."""
    figure = Figure(figsize=(11, 4.2), layout="constrained")
    if isinstance(fit.model, StateModel):
        prevalence(fit, ax=figure.subplots())
    elif isinstance(fit.model, Surface):
        surface_overview(fit, figure)
    elif kind_of(fit.model).nonparametric:
        by_cause = len(fit.model.by_cause()) > 1 or isinstance(baselines(fit.model)[0], FineGray)
        (cumulative_incidence if by_cause else survival)(fit, ax=figure.subplots())
    else:
        left, right = figure.subplots(1, 2)
        hazard(fit, ax=left)
        (cumulative_incidence if len(fit.model.by_cause()) > 1 else survival)(fit, ax=right)
    is_curve = isinstance(fit.data, Observations) and not isinstance(fit.model, Surface)
    if is_curve and fit.data is not None and (start := _start(fit.data)) > (first := fit.data.entry.min()):
        note = f"Drawn from {start:g}. The fit also uses the few lives at risk from {first:g}."
        figure.supxlabel(note, fontsize="small", color="0.4")
    with write_atomically(path) as temporary:
        figure.savefig(temporary, format=Path(path).suffix.removeprefix(".") or "png", dpi=130)
