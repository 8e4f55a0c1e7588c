"""The plot of an experience study."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import ticker
from matplotlib.axes import Axes

from jaxgrad.errors import DataError
from jaxgrad.plot.canvas import axes, finish, literal
from jaxgrad.studies.ratios import AMOUNTS, Settings, bases, require_study, totals, with_figures

_STYLES = {"": ("Lives", "#30363d", "o"), AMOUNTS: ("Amounts", "#1f6feb", "s")}
_MOST_TICKS, _LONGEST_LABEL, _LINE = 20, 16, 90


def _positions(ax: Axes, labels: pd.Series) -> np.ndarray:
    """Where each cell is drawn: at its value if those are many numbers, and otherwise at a tick of its own."""
    if labels.dtype.kind in "if" and len(labels) > _MOST_TICKS:
        ax.xaxis.set_major_locator(ticker.MaxNLocator(integer=labels.dtype.kind == "i", steps=[1, 2, 5, 10]))
        return labels.to_numpy(float)
    x, step = np.arange(len(labels)), -(-len(labels) // _MOST_TICKS)
    texts = [str(label) for label in labels[::step]]
    texts = [
        text if len(text) <= _LONGEST_LABEL else f"{text[: _LONGEST_LABEL - 1]}\N{HORIZONTAL ELLIPSIS}"
        for text in texts
    ]
    slanted: dict[str, Any] = {"rotation": 35, "ha": "right", "rotation_mode": "anchor"}
    crowded = len(texts) * (max(map(len, texts)) + 1) > _LINE
    ax.set_xticks(x[::step], list(map(literal, texts)), **slanted if crowded else {})
    ax.set_xlim(-0.6, len(x) - 0.4)
    return x.astype(float)


def study_ratios(study: pd.DataFrame, by: str | None = None, *, ax: Axes | None = None) -> Axes:
    """Actual over expected events with their limits, by lives and by any amounts.

    Args:
        study: The result of `experience_study`.
        by: One of the columns that it is by; the others are added up. The default is the first.
        ax: The axes to draw on.
    """
    require_study(study)
    if by is not None and by not in study.attrs["by"]:
        raise DataError(f"The study is not by {by!r}, but by: {', '.join(study.attrs['by']) or 'nothing'}.")
    names = list(study.attrs["by"][:1]) if by is None else [by]
    frame, ax = with_figures(totals(study, names), names, Settings(study.attrs["level"])), axes(ax)
    x, prefixes = _positions(ax, frame[names[0]] if names else pd.Series(["All"])), bases(frame)
    gap, tops = 0.24 * (np.diff(x).min() if len(x) > 1 else 1.0), [1.0]
    ax.axhline(1.0, color="#c4321c", linewidth=1.0)
    for i, prefix in enumerate(prefixes):
        (name, color, marker), own = _STYLES[prefix], x + gap * (i - (len(prefixes) - 1) / 2)
        ratio, lower, upper = (frame[prefix + column].to_numpy() for column in ("ratio", "lower", "upper"))
        ax.vlines(own, lower, upper, color=color, linewidth=0.9, alpha=0.7)
        label, size = name if len(prefixes) > 1 else None, 4 if len(x) <= 40 else 2.5
        ax.plot(own, ratio, marker, color=color, markersize=size, label=label, zorder=3)
        tops += list(upper[np.isfinite(upper)])
    # A cell that expects next to nothing has a bar so long that it would flatten all the others.
    typical = np.nanmax(
        [1.0, np.median(tops), *frame.ratio[frame.actual**2 >= 5 * frame.variance * frame.ratio.clip(1)]]
    )
    if max(tops) > 2 * typical:
        ax.set_ylim(-0.04 * typical, top := 2 * typical)
        for i, prefix in enumerate(prefixes):
            above = (x + gap * (i - (len(prefixes) - 1) / 2))[frame[f"{prefix}ratio"] > top]
            ax.plot(
                above, np.full(len(above), top), "^", color=_STYLES[prefix][1], markersize=4, clip_on=not len(above)
            )
    ax.yaxis.set_major_formatter(ticker.PercentFormatter(1.0))
    causes = ", ".join(study.attrs["causes"])
    return finish(ax, "".join(names).replace("_", " "), f"Actual / expected{f': {causes}' * bool(causes)}")
