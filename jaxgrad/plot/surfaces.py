"""Plots of mortality by age and year."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from jaxgrad import quantities
from jaxgrad.fitting.fitted import Fit, normal_quantile
from jaxgrad.hazards.surfaces.lexis import Lexis
from jaxgrad.inference.prediction import predict
from jaxgrad.inference.refitting import data_of, require_fit, with_estimates
from jaxgrad.inference.residuals import residuals
from jaxgrad.observations.rows import Observations, column, source_table
from jaxgrad.plot.canvas import axes, finish
from jaxgrad.projection import surface_terms


def _surface(fit: Fit) -> Lexis:
    if not isinstance(fit.model, Lexis):
        raise TypeError(f"This plot is for a fit by age and year, such as LeeCarter(), not {type(fit.model).__name__}.")
    return fit.model


def residual_map(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Deviance residuals by year and age. Diagonal bands are cohorts that the model misses. Empty cells are grey."""
    require_fit(fit, checked=False)
    model, data, ax = _surface(fit), data_of(fit), axes(ax)
    seen, table = data.exposure > 0, np.zeros((2, len(model.ages), len(model.years)))
    places = (
        np.searchsorted(model.ages, data.age[seen]),
        np.searchsorted(model.years, data.design[model.year.key][0][seen]),
    )
    np.add.at(table[0], places, residuals(fit, "deviance")[seen])
    np.add.at(table[1], places, 1)
    values = np.ma.masked_where(table[1] == 0, table[0] / np.sqrt(np.maximum(table[1], 1)))
    reach = max(float(np.quantile(abs(values.compressed()), 0.99)), 3.0)
    mesh = ax.pcolormesh(model.years, model.ages, values, cmap="RdBu_r", vmin=-reach, vmax=reach, shading="nearest")
    ax.figure.colorbar(mesh, ax=ax, label="deviance residual", extend="both")
    ax.set_facecolor("0.8")
    finish(ax, str(model.year.source), "age").grid(False)
    return ax


def surface_term(fit: Fit, term: str, *, level: float = 0.95, ax: Axes | None = None) -> Axes:
    """One of a surface's terms, by its name in `surface_terms`, with its limits."""
    terms, ax = surface_terms(fit), axes(ax)
    if term not in (names := terms.index.unique("term").tolist()):
        raise ValueError(f"The surface has no term {term!r}. It has {', '.join(names)}.")
    own = terms.loc[term]
    margin = normal_quantile(level) * own.standard_error
    (line,) = ax.plot(own.index, own.estimate, linewidth=1.2)
    ax.fill_between(
        own.index, own.estimate - margin, own.estimate + margin, color=line.get_color(), alpha=0.2, linewidth=0
    )
    ax.locator_params("x", integer=True, nbins=5)
    return finish(ax, "year of birth" if term == "cohort" else "year" if term.startswith("index") else "age", term)


def surface_overview(fit: Fit, figure: Figure) -> None:
    """Its terms in a row, over its residuals."""
    names = surface_terms(fit).index.unique("term")
    figure.set_size_inches(max(11, 2.8 * len(names)), 7.5)
    grid = figure.add_gridspec(2, height_ratios=(2, 3))
    above, below = figure.add_subfigure(grid[0]), figure.add_subfigure(grid[1])
    for name, ax in zip(names, above.subplots(1, len(names), squeeze=False)[0], strict=True):
        surface_term(fit, name, ax=ax)
    residual_map(fit, ax=below.subplots())


def fan(
    fit: Fit | Lexis,
    ages: Any,
    *,
    data: Observations | None = None,
    levels: Any = (0.5, 0.8, 0.95),
    ax: Axes | None = None,
) -> Axes:
    """The rates at some ages by year, with their limits, for a fit or for the result of `forecast`.

    Args:
        fit: Either; or a bare model, which has no limits.
        ages: The ages, as the data state them.
        data: Exposures whose crude rates are drawn beside them; by default the fit's own, if it has any.
        levels: Those of the bands.
        ax: The axes to draw on.
    """
    fit = with_estimates(fit)
    model, ax, ages = _surface(fit), axes(ax), np.atleast_1d(ages)
    data, name = fit.data if data is None else data, str(model.year.source)
    if len(lacking := np.setdiff1d(ages, model.ages)):
        raise ValueError(f"There is no age {lacking[0]:g}. They run from {model.ages[0]:g} to {model.ages[-1]:g}.")
    ends = np.append(model.knots, model.knots[-1] + 1)[np.searchsorted(model.ages, ages)]
    found = predict(fit, quantities.hazard, ends - 0.25, covariates={name: model.years})
    for age, rates, errors in zip(ages, found.value.T, found.standard_error.T, strict=True):
        (line,) = ax.plot(model.years, rates, linewidth=1, label=f"age {age:g}")
        for level in levels:
            factor = np.exp(normal_quantile(level) * errors / rates)
            ax.fill_between(
                model.years, rates / factor, rates * factor, color=line.get_color(), alpha=0.15, linewidth=0
            )
        if data is not None and (own := (data.age == age) & (data.count > 0)).any():
            years = source_table(data).numbers(name)[own]
            ax.plot(years, data.count[own] / column(data, "exposure")[own], ".", color=line.get_color(), markersize=3)
    ax.set_yscale("log")
    return finish(ax, name, "central rate")
