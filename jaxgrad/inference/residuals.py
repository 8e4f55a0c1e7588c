"""Residuals, and actual against expected events."""

from typing import Any, Literal

import numpy as np

from jaxgrad.engine.flat import flatten
from jaxgrad.engine.placement import CORES
from jaxgrad.engine.units import on_host
from jaxgrad.errors import DataError
from jaxgrad.fitting.fitted import Fit, normal_quantile
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.partial import FineGray, baselines
from jaxgrad.hazards.parts.shared import SharedFrailty
from jaxgrad.inference.causes import caution, choose, of_cause
from jaxgrad.inference.expectation import actual_and_expected
from jaxgrad.inference.frailties import given_means
from jaxgrad.inference.proportionality import partial_residuals
from jaxgrad.inference.refitting import data_of, require_fit
from jaxgrad.likelihood import pointwise_log_likelihood
from jaxgrad.likelihood.kinds import bind
from jaxgrad.likelihood.linked.histories import row_laws
from jaxgrad.likelihood.partial.packed import PackedPartial
from jaxgrad.numerics.precision import precise
from jaxgrad.observations import split
from jaxgrad.observations.counting import counted
from jaxgrad.observations.groups import groups
from jaxgrad.observations.rows import INITIAL, LIVES, Observations, column, source_table, unlinked


def _bound(fit: Fit | Hazard, data: Observations | None) -> tuple[Hazard, Observations]:
    if not isinstance(fit, Hazard):
        require_fit(fit, checked=False)
        data = data_of(fit) if data is None else data
    if data is None:
        raise DataError("A model alone has no data: pass them too.")
    model, data = bind(fit if isinstance(fit, Hazard) else fit.model, data)
    data = on_host(data)
    return row_laws(*given_means(model, data) if isinstance(model, SharedFrailty) else (model, data))


@np.errstate(all="ignore")
def _of_risk_sets(model: Hazard, data: Observations, cause: Any) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """For the rows that free baselines were fitted to, in which events that tie are not all exposed to their step."""
    flat, labels, own = flatten(model), tuple(model.by_cause()), baselines(model)[0]
    parts = {part.cause.label: part for part in PackedPartial(flat, data, {}, CORES).parts}
    causes = labels if cause is None or not labels else choose(cause, labels, "The model has")

    def figures(name: str | None) -> tuple[np.ndarray, np.ndarray]:
        if name not in parts:
            return actual_and_expected(model, data, name)
        return parts[name].cause.events, parts[name].at(flat.free).expected()

    actual, expected = np.sum([figures(name) for name in causes or [None]], axis=0)
    return actual, expected, (own.cause,) if isinstance(own, FineGray) else causes or counted(data)


def _of_causes(
    model: Hazard, data: Observations, cause: Any, own_rows: bool
) -> tuple[np.ndarray, np.ndarray, tuple[str, ...]]:
    """Each row's actual and expected events by some causes, and the names of those."""
    if found := baselines(model):
        whole = isinstance(found[0], FineGray)
        if whole and not (own_rows and data.entry.min() == data.entry.max()):
            raise DataError("FineGray has expected events only for its own rows, each taken whole.")
        if own_rows and (cause is None or whole or model.by_cause()):
            return _of_risk_sets(model, data, cause)
    if cause is not None and model.by_cause():
        causes = choose(cause, tuple(model.by_cause()), "The model has")
        actual, expected = np.sum([actual_and_expected(model, data, name) for name in causes], axis=0)
        return actual, expected, causes
    (own, rows), figures = of_cause(data, cause), np.zeros((2, len(data)))
    figures[:, rows] = actual_and_expected(model, own, None)
    return figures[0], figures[1], counted(own)


@precise
def residuals(
    fit: Fit | Hazard,
    kind: Literal["cox_snell", "martingale", "deviance", "schoenfeld", "scaled_schoenfeld", "score"] = "martingale",
    *,
    cause: Any = None,
    data: Observations | None = None,
) -> Any:
    """A residual for each row: that of one of its lives, or of its deaths on its exposure.

    Args:
        fit: A fit, or a model.
        kind: "cox_snell" is the cumulative hazard from entry to exit, or its mean over the row's interval; for
            exposures, the expected deaths. "martingale" is events less that. "deviance" is the signed root of the
            row's deviance, and is nearer to normal. For `Cox` and `FineGray` three more give a pandas frame with a
            column for each coefficient. "schoenfeld" has a row for each event, by stratum and time: its covariates
            less their mean among those at risk. "scaled_schoenfeld" estimates the coefficient at that time. "score"
            is each row's part of the gradient.
        cause: A cause or a list of them, rather than all together.
        data: Other observations than the fit's own.
    """
    from scipy.special import xlogy

    kind = kind.lower().replace("-", "_")  # type: ignore[assignment]
    if kind in ("schoenfeld", "scaled_schoenfeld", "score"):
        if data is not None:
            raise DataError(f"The {kind} residuals are those of the fit's own rows. Leave out data=.")
        return partial_residuals(fit, kind, cause)  # type: ignore[arg-type]
    if kind not in ("cox_snell", "martingale", "deviance"):
        others = 'For Cox there are also "schoenfeld", "scaled_schoenfeld" and "score".'
        raise ValueError(f'kind must be "cox_snell", "martingale" or "deviance", not {kind!r}. {others}')
    own_rows, (model, data) = data is None, _bound(fit, data)
    caution(fit, data, cause)
    actual, expected, _ = _of_causes(model, data, cause, own_rows)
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
    own_rows, (model, data) = data is None, _bound(fit, data)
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

    actual, expected, causes = _of_causes(model, data, cause, own_rows)
    lives, weight = np.where(column(data, "kind") == LIVES, data.count, 1.0), column(data, "weight")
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
    events, tail = (frame.actual / unit).to_numpy(), (1 - level) / 2
    lower, upper = np.where(events > 0, gammaincinv(events, tail), 0.0), gammaincinv(events + 1, 1 - tail)
    frame = frame.assign(
        ratio=frame.actual / frame.expected, lower=lower * unit / frame.expected, upper=upper * unit / frame.expected
    )
    frame.attrs["causes"], frame.columns.name = causes, ", ".join(causes) or None
    return frame
