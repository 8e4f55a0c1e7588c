"""Plots of a multi-state model."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from jaxgrad.fitting.fitted import Fit
from jaxgrad.hazards.multistate import StateModel
from jaxgrad.kinds.states import prevalence as frames
from jaxgrad.observations.panels import Panel
from jaxgrad.plot.canvas import axes, finish, literal


def prevalence(fit: Fit | StateModel, times: Any = None, data: Panel | None = None, *, ax: Axes | None = None) -> Axes:
    """Each state's expected share as a line, and its observed share as points. See `jaxgrad.prevalence`."""
    frame, ax = frames.prevalence(fit, times, data), axes(ax)
    for state in frame.index.unique("state"):
        own = frame.xs(state, level="state")
        (line,) = ax.plot(np.asarray(own.index), own.expected.to_numpy(), label=literal(state))
        ax.plot(np.asarray(own.index), own.observed.to_numpy(), "o", color=line.get_color(), markersize=4)
    ax.set_ylim(0, 1.02)
    return finish(ax, "time", "share of lives: observed (points) and expected")
