"""Kaplan-Meier curves by group, with marks for censoring and the numbers at risk."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from jaxgrad.crude.by_group import parted
from jaxgrad.crude.curves import kaplan_meier
from jaxgrad.files.limits import require_size
from jaxgrad.observations import Observations
from jaxgrad.plot.canvas import axes, finish, literal

_MOST_GROUPS = 20
# In points: how far below the axis the numbers at risk begin, and the height of each row of them.
_FIRST_ROW, _ROW = 50, 13


def _withdrawals(data: Observations, start: float) -> np.ndarray:
    """When lives were censored. One that goes on in another row was not."""
    left = np.isinf(data.upper) & (data.count > 0) & (data.lower > start)
    if data.life is not None:
        exits, entries = (pd.MultiIndex.from_arrays([data.life, times]) for times in (data.lower, data.entry))
        left &= ~exits.isin(entries)
    return np.unique(data.lower[left])


def _at_risk(data: Observations, time: float, start: float) -> float:
    entered = data.entry <= time if time <= start else data.entry < time
    return float(data.count[entered & (data.lower > time if time <= start else data.lower >= time)].sum())


def _below(ax: Axes, text: str, where: tuple[float, Any], row: int, **style: Any) -> None:
    x, transform = where
    offset = (-24 * (transform is ax.transAxes), -_FIRST_ROW - _ROW * row)
    ax.annotate(text, (x, 0), offset, transform, "offset points", annotation_clip=False, fontsize="small", **style)


def crude_survival(data: Observations, by: Any, given: float | None, times: Any, level: float, ax: Axes | None) -> Axes:
    """What `plot.survival` draws for observations. The numbers at risk stand under `times`, or under the ticks."""
    names, parts = ([], {(): data}) if by is None else parted(data, by)
    require_size("The number of groups in a plot", len(parts), _MOST_GROUPS)
    ax = axes(ax)
    start = float(data.entry.min() if given is None else given)
    colors = []
    for labels, rows in parts.items():
        curve = kaplan_meier(rows, given=given, level=level)
        at = np.append(start, curve.time)
        survival, lower, upper = (np.append(1.0, curve[name]) for name in ("survival", "lower", "upper"))
        label = ", ".join(f"{name} {value}" for name, value in zip(names, labels, strict=True))
        (line,) = ax.step(at, survival, where="post", label=literal(label) if label else None)
        colors.append(line.get_color())
        ax.fill_between(at, lower, upper, step="post", color=colors[-1], alpha=0.15, linewidth=0)
        marks = _withdrawals(rows, start)
        ax.plot(marks, survival[np.searchsorted(at, marks, "right") - 1], "|", color=colors[-1], markersize=6)
    ax.set(xlim=(start, None), ylim=(0, 1.02))
    if times is not None:
        ax.set_xticks(np.asarray(times, dtype=float))
    ticks = [tick for tick in ax.get_xticks() if start <= tick <= ax.get_xlim()[1]]
    _below(ax, "at risk", (0, ax.transAxes), -1, ha="right", color="0.3")
    for row, ((labels, rows), color) in enumerate(zip(parts.items(), colors, strict=True)):
        _below(ax, literal(", ".join(map(str, labels))), (0, ax.transAxes), row, ha="right", color=color)
        for tick in ticks:
            count = f"{_at_risk(rows, tick, start):,.10g}"
            _below(ax, count, (tick, ax.get_xaxis_transform()), row, ha="center", color=color)
    return finish(ax, "time", "survival" + (f" from {start:g}" if start else ""))
