"""Plots for graduation: crude and graduated rates, deviations, and an experience against a table or another."""

from typing import Any, Literal

import numpy as np
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxgrad.fitting.fitted import Fit
from jaxgrad.graduation.comparison import ExperienceComparison
from jaxgrad.graduation.experience import Experience, experience
from jaxgrad.graduation.graphical import pool_ages, pooled
from jaxgrad.graduation.tables import limits
from jaxgrad.graduation.testing import (
    GraduationTests,
    compared,
    graduation_tests,
    own_data,
    require_cover,
    require_maximum,
)
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.graduated.standard import StandardTable
from jaxgrad.kinds.lives.causes import caution, of_cause
from jaxgrad.likelihood.kind import bind
from jaxgrad.observations import INITIAL, Observations
from jaxgrad.plot.canvas import axes, finish, literal

_INK, _CURVE, _ALARM = "#30363d", "#1f6feb", "#c4321c"


def _bars(ax: Axes, x: Any, rate: Any, lower: Any, upper: Any, label: str) -> None:
    ax.vlines(x, lower, upper, color=_INK, linewidth=0.7, alpha=0.7)
    ax.plot(x, rate, "o", color=_INK, markersize=2.8, label=label, zorder=3)


def _crude(causes: tuple[str, ...]) -> str:
    return literal(f"Crude: {', '.join(causes)}" if causes else "Crude")


def _finish_rising(ax: Axes, x: str, y: str) -> Axes:
    # The automatic place for a legend ignores error bars.
    finish(ax, x, y).legend(frameon=False, loc="upper left")
    return ax


def _log_rates(ax: Axes, groups: Any, found: Experience) -> Axes:
    """Finish a plot of rates on a log scale, on which a bar from 0 reaches the bottom."""
    shown = np.concatenate([groups.lower[groups.deaths > 0], groups.upper, *(line.get_ydata() for line in ax.lines)])
    low, high = shown[shown > 0].min() / 1.3, shown[shown > 0].max() * 1.3
    ax.set(yscale="log", ylim=(low, high))
    ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 3000 * low else (1,)))
    ax.yaxis.set_major_formatter(lambda value, _: np.format_float_positional(value, 3, fractional=False, trim="-"))
    ax.yaxis.set_minor_formatter(ticker.FormatStrFormatter("%g") if high < 4 * low else ticker.NullFormatter())
    return _finish_rising(ax, "Exact age", "q" if found.kind == INITIAL else "Hazard")


def crude_rates(data: Observations, *, ax: Axes | None = None, **pooling: Any) -> Axes:
    """Crude rates with error bars on a log scale, to draw a curve through. `pooling` goes to `pool_ages`."""
    groups, ax = pool_ages(data, **pooling), axes(ax)
    _bars(ax, groups.age, groups.rate, groups.lower, groups.upper, _crude(groups.attrs["causes"]))
    return _log_rates(ax, groups, experience(data))


def graduated_rates(
    graduation: Fit | Hazard,
    data: Observations | None = None,
    *,
    relative: bool = False,
    level: float = 0.95,
    ax: Axes | None = None,
    cause: Any = None,
) -> Axes:
    """Crude rates with error bars, and a graduation through them, with its band if it was fitted.

    Args:
        graduation: A fit, a drawn curve, a standard table or any model.
        data: The experience. The default is the fit's own.
        relative: Divide by the graduated rates, which shows what a log scale is too coarse for.
        level: The confidence level of the bars and the band.
        ax: Where to draw.
        cause: As for `graduation_tests`.
    """
    fit = require_maximum(graduation) if isinstance(graduation, Fit) else None
    model: Any = fit.model if fit else graduation
    data = own_data(graduation, data)
    caution(graduation, data, cause)
    data, cause = compared(model, data, cause)
    model, data = bind(model, data)
    found = experience(data, model, cause=cause)
    require_cover(model, found)
    groups, expected, seen, ax = (
        pooled(found, level=level),
        found.expected(model, cause).deaths,
        found.exposure > 0,
        axes(ax),
    )
    curve, unit = expected.values[seen] / found.exposure[seen], 1.0
    if relative:
        place = np.searchsorted(groups["first"], found.age[seen], side="right") - 1
        unit = np.bincount(place, expected.values[seen], len(groups)) / groups.exposure
    _bars(ax, groups.age, groups.rate / unit, groups.lower / unit, groups.upper / unit, _crude(found.causes))
    ages, scale = found.middle[seen], curve if relative else 1.0
    ax.plot(ages, curve / scale, color=_CURVE, linewidth=1.4, label="Graduated")
    if fit:
        band = limits(curve, expected.errors(fit.free_covariance)[seen] / found.exposure[seen], level)
        label = f"{level * 100:g}% band"
        ax.fill_between(ages, band[0] / scale, band[1] / scale, color=_CURVE, alpha=0.2, linewidth=0, label=label)
    if not relative:
        return _log_rates(ax, groups, found)
    if (groups.upper / unit).max() > 3:
        ax.set_yscale("log")
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_minor_formatter(ticker.NullFormatter())
    ax.yaxis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{100 * value:g}%"))
    finish(ax, "Exact age", "Crude over graduated").legend(
        frameon=False, ncols=3, loc="lower center", bbox_to_anchor=(0.5, 1)
    )
    return ax


def deviations(tests: GraduationTests | Fit, *, ax: Axes | None = None) -> Axes:
    """The standardized deviations by age, from `graduation_tests` or a fit, with those beyond 2 marked."""
    tests = graduation_tests(tests) if isinstance(tests, Fit) else tests
    frame, ax = tests.deviations, axes(ax)
    if tests.causes:
        ax.set_title(literal(", ".join(tests.causes)), loc="left", fontsize="medium")
    far, size = frame.z.abs() > 2, max(3.2, 1.08 * frame.z[np.isfinite(frame.z)].abs().max())
    ax.axhspan(-2, 2, color=_CURVE, alpha=0.07, linewidth=0)
    ax.axhline(0, color=_INK, linewidth=0.8)
    ax.vlines(frame.middle, 0, frame.z, color=np.where(far, _ALARM, _INK), linewidth=1)
    ax.plot(frame.middle[~far], frame.z[~far], "o", color=_INK, markersize=3.2)
    ax.plot(frame.middle[far], frame.z[far], "D", color=_ALARM, markersize=3.6)
    ax.set_ylim(-size, size)
    return finish(ax, "Exact age", "Standardized deviation")


def against_standard(
    data: Observations,
    table: StandardTable,
    *,
    scale: Literal["q", "hazard"] = "q",
    ax: Axes | None = None,
    cause: Any = None,
) -> Axes:
    """Crude rates against a standard table's, to choose a `Relation`.

    With `scale="q"` a straight line suggests "linear". With "hazard", which is `-log(1 - q)`, a line through the
    origin suggests "proportional", and one parallel to the diagonal "additive". `cause` is as for `graduation_tests`.
    """
    if scale not in ("q", "hazard"):
        raise ValueError(f'scale must be "q" or "hazard", not {scale!r}.')
    caution(table, data, cause)
    found = experience(of_cause(data, cause)[0])
    require_cover(table, found)
    groups, seen, ax = pooled(found), found.exposure > 0, axes(ax)
    place = np.searchsorted(groups["first"], found.age[seen], side="right") - 1
    standard = np.bincount(place, found.expected(table).deaths.values[seen], len(groups)) / groups.exposure
    rates = np.array([standard, groups.rate, groups.lower, groups.upper])
    with np.errstate(divide="ignore"):
        hazards = -np.log1p(-rates) if found.kind == INITIAL else rates
    shown = hazards if scale == "hazard" else -np.expm1(-hazards)
    _bars(ax, shown[0], shown[1], shown[2], shown[3], _crude(found.causes))
    ax.axline((0, 0), slope=1, color=_CURVE, linewidth=1, linestyle="--", label="Equal to the standard")
    name = "q" if scale == "q" else "-log(1 - q)"
    return _finish_rising(ax, f"Standard {name}", f"Crude {name}")


def experience_ratio(comparison: ExperienceComparison, *, ax: Axes | None = None) -> Axes:
    """The ratio of two graduated hazards with its band and any crossings, from `compare_experiences`."""
    curves, ax = comparison.curves, axes(ax)
    ax.axhline(1, color=_INK, linewidth=0.8)
    ax.plot(curves.age + 0.5, curves.ratio, color=_CURVE)
    ax.fill_between(curves.age + 0.5, curves.lower, curves.upper, color=_CURVE, alpha=0.2, linewidth=0)
    if comparison.crossings:
        ax.plot(comparison.crossings, np.ones(len(comparison.crossings)), "D", color=_ALARM, label="Crossing")
    return finish(ax, "Exact age", "First hazard over second")
