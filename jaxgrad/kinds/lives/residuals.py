"""Residuals, and actual against expected events."""

from typing import TYPE_CHECKING, Any, cast

import numpy as np

from jaxgrad.engine.units import on_host
from jaxgrad.errors import DataError
from jaxgrad.fitting.fitted import Fit, normal_quantile
from jaxgrad.hazards.base import Hazard
from jaxgrad.inference.refitting import data_of, require_fit
from jaxgrad.kinds.lives.causes import caution, choose, of_cause, tabulated_cause
from jaxgrad.kinds.lives.expectation import actual_and_expected
from jaxgrad.likelihood import pointwise_log_likelihood
from jaxgrad.likelihood.kind import bind, kind_of
from jaxgrad.numerics.precision import precise
from jaxgrad.observations import split
from jaxgrad.observations.counting import counted, tabulated
from jaxgrad.observations.groups import groups
from jaxgrad.observations.rows import INITIAL, LIVES, Observations, column, source_table, unlinked

if TYPE_CHECKING:
    from jaxgrad.kinds.lives.kind import Lives

NAMES = ("cox_snell", "martingale", "deviance")
# Each row's actual and expected events by some causes, and the names of those.
Events = tuple[np.ndarray, np.ndarray, tuple[str, ...]]


def _kind_of_lives(model: Hazard) -> "Lives":
    return cast("Lives", kind_of(model))


def row_laws(model: Hazard, data: Observations) -> tuple[Hazard, Observations]:
    """See `Lives.row_laws`."""
    return _kind_of_lives(model).row_laws(model, data)


def _bound(fit: Fit | Hazard, data: Observations | None) -> tuple[Hazard, Observations]:
    if not isinstance(fit, Hazard):
        require_fit(fit, checked=False)
        data = data_of(fit) if data is None else data
    if data is None:
        raise DataError("A model alone has no data: pass them too.")
    model, data = bind(fit if isinstance(fit, Hazard) else fit.model, data)
    return row_laws(model, on_host(data))


def events_expected(model: Hazard, data: Observations, cause: Any) -> Events:
    if cause is not None and model.by_cause():
        causes = choose(cause, tuple(model.by_cause()), "The model has")
        actual, expected = np.sum([actual_and_expected(model, data, name) for name in causes], axis=0)
        return actual, expected, causes
    own, rows = of_cause(data, cause)
    figures = np.zeros((2, len(data)))
    figures[:, rows] = actual_and_expected(model, own, None)
    return figures[0], figures[1], counted(own)


def event_residuals(fit: Fit | Hazard, kind: str, cause: Any, data: Observations | None) -> np.ndarray:
    """Those of `NAMES`, which set each row's events against what was expected."""
    from scipy.special import xlogy

    own_rows = data is None
    model, data = _bound(fit, data)
    caution(fit, data, cause)
    actual, expected, _ = _kind_of_lives(model).events_expected(model, data, cause, own_rows)
    if kind != "deviance":
        return expected if kind == "cox_snell" else actual - expected
    if not model.by_cause() and len(own := of_cause(data, cause)[0]) == len(data):
        # An initial exposure depends on the cause.
        data = own
    with np.errstate(divide="ignore", invalid="ignore"):
        half = xlogy(actual, np.where(actual > 0, actual / expected, 1.0)) - (actual - expected)
        left = np.maximum(column(data, "exposure") - actual, 0.0)
        binomial = (
            half
            + xlogy(left, np.where(left > 0, left / (column(data, "exposure") - expected), 1.0))
            + (actual - expected)
        )
    half = np.where(column(data, "kind") == INITIAL, binomial, half) / column(data, "variance_ratio")
    spread = (column(data, "kind") == LIVES) & np.isfinite(data.upper) & (data.upper > data.lower)
    if spread.any() and (cause is None or not model.by_cause()):
        # A perfect model would give the interval probability 1.
        single = unlinked(data)[spread].replace(
            count=np.ones(spread.sum()), weight=None, cause=np.full(spread.sum(), -1)
        )
        half[spread] = -pointwise_log_likelihood(model, single)
    return np.sign(actual - expected) * np.sqrt(2 * np.maximum(half, 0.0))


@precise
def actual_expected(
    fit: Fit | Hazard,
    by: Any = None,
    *,
    ages: Any = None,
    cause: Any = None,
    data: Observations | None = None,
    level: float = 0.95,
) -> Any:
    """A pandas frame of `actual` and `expected` events, with their `ratio` and its interval.

    The interval is Poisson's, scaled for weights, variance ratios and binomial deaths. It takes the model as given.
    The causes that were counted head the frame when it is printed, and are in its `attrs["causes"]`.

    Args:
        fit: A fit, or a model such as a standard table.
        by: A column's name, a list of names, or an array, to group by.
        ages: The edges of bands of age or time, to group by too. Spells are split at them.
        cause: A cause or a list of them, rather than all together. Against a model of one decrement, such as a
            standard table, the other causes are withdrawals.
        data: Other observations than the fit's own.
        level: The interval's coverage.
    """
    import pandas as pd
    from scipy.special import gammaincinv

    normal_quantile(level)
    own_rows = data is None
    model, data = _bound(fit, data)
    cause = tabulated_cause(fit, data) if cause is None else cause
    if cause is not None and model.by_cause() and tabulated(data):
        data = of_cause(data, cause)[0]
    caution(fit, data, cause)
    keys: dict[str, Any] = {}
    if by is not None:
        found = groups(data, by, "by")
        labels = pd.DataFrame(
            [label if len(found.names) > 1 else (label,) for label in found.labels], columns=found.names
        )
        keys = {name: labels[name].to_numpy()[found.codes] for name in found.names}
    if ages is not None:
        edges = np.unique(np.asarray(ages, dtype=float))
        data = split(
            data.replace(table=source_table(data).with_columns({"#row": np.arange(len(data))})), edges, name="#band"
        )
        row, band = (source_table(data).numbers(name).astype(int) for name in ("#row", "#band"))
        bands = pd.IntervalIndex.from_breaks([-np.inf, *edges, np.inf])
        keys = {name: values[row] for name, values in keys.items()} | {"ages": bands[band]}

    actual, expected, causes = _kind_of_lives(model).events_expected(model, data, cause, own_rows)
    lives = np.where(column(data, "kind") == LIVES, data.count, 1.0)
    weight = column(data, "weight")
    exposure = column(data, "exposure")
    thinning = np.where(
        (column(data, "kind") == INITIAL) & (exposure > 0), 1 - expected / np.where(exposure > 0, exposure, 1.0), 1.0
    )
    variance = lives * weight**2 * column(data, "variance_ratio") * expected * thinning
    frame = pd.DataFrame(
        {"actual": lives * weight * actual, "expected": lives * weight * expected, "variance": variance}
    )
    index = [pd.Series(values, name=name) for name, values in keys.items()]
    frame = frame.groupby(index, observed=True).sum() if keys else frame.sum().to_frame("all").T
    unit = frame.pop("variance") / frame.expected
    events = (frame.actual / unit).to_numpy()
    tail = (1 - level) / 2
    lower = np.where(events > 0, gammaincinv(events, tail), 0.0)
    upper = gammaincinv(events + 1, 1 - tail)
    frame = frame.assign(
        ratio=frame.actual / frame.expected, lower=lower * unit / frame.expected, upper=upper * unit / frame.expected
    )
    frame.attrs["causes"], frame.columns.name = causes, ", ".join(causes) or None
    return frame
