"""The report's plots, as images that carry their own content."""

import base64
import io
from collections.abc import Callable
from typing import Any

import matplotlib.style
from matplotlib.figure import Figure

from jaxgrad.graduation import Graduation
from jaxgrad.plot import graduation as plots
from jaxgrad.plot.canvas import finish

_STYLE = {
    "font.size": 9,
    "axes.edgecolor": "#8c959f",
    "axes.labelcolor": "#30363d",
    "xtick.color": "#57606a",
    "ytick.color": "#57606a",
    "svg.hashsalt": "jaxgrad",
}


def image(height: float, *panels: Callable[..., Any], fitted: bool = False) -> str:
    """Panels side by side, as a data URL. With `fitted`, the margins make room for labels of any length."""
    # The same page whatever the user's own settings, and no pyplot, which would open windows.
    with matplotlib.style.context(["default", _STYLE]):
        figure, stream = Figure((8.6, height), layout="constrained" if fitted else None), io.BytesIO()
        margins = {"left": 0.09, "right": 0.99, "bottom": 0.48 / height, "top": 1 - 0.28 / height, "wspace": 0.22}
        for draw, ax in zip(
            panels,
            figure.subplots(1, len(panels), squeeze=False, gridspec_kw={} if fitted else margins)[0],
            strict=True,
        ):
            draw(ax=ax)
        figure.savefig(stream, format="svg", metadata={"Date": None})
    return "data:image/svg+xml;base64," + base64.b64encode(stream.getvalue()).decode()


def figures(graduation: Graduation) -> dict[str, str]:
    """Each figure's data URL, by name."""
    fit, standard = graduation.fit, graduation.standard
    images = {
        "rates": image(3.9, lambda ax: plots.graduated_rates(fit, ax=ax)),
        "relative": image(2.9, lambda ax: plots.graduated_rates(fit, relative=True, ax=ax)),
        "deviations": image(2.6, lambda ax: plots.deviations(graduation.tests, ax=ax)),
    }
    if standard is not None and (data := fit.data) is not None:
        images["standard"] = image(
            3.5,
            lambda ax: plots.against_standard(data, standard, scale="q", ax=ax),
            lambda ax: plots.against_standard(data, standard, scale="hazard", ax=ax),
        )
    return images


def closed_figure(graduated: Any, closed: Any) -> str:
    """The adopted table's rates, beside those of the graduation that it was made from."""

    def draw(ax: Any) -> None:
        ax.fill_between(closed.age, closed.q_lower, closed.q_upper, alpha=0.2, linewidth=0)
        ax.plot(closed.age, closed.q, label="adopted")
        ax.plot(graduated.age, graduated.q, "--", color="0.25", linewidth=0.9, label="graduated")
        if closed.closing.any():
            ax.axvspan(closed.age[closed.closing].min(), closed.age.max(), color="0.94", zorder=0, label="closing")
        ax.set_yscale("log")
        finish(ax, "age", "q")

    return image(3.2, draw)
