"""Crude hazards in bins of time, from any observations."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from jaxgrad.crude.confidence import divide, poisson_rate, tail_of
from jaxgrad.crude.spells import check_size, events_of, running_total
from jaxgrad.errors import DataError, FitError, FitWarning
from jaxgrad.files.limits import MAX_PARAMETERS
from jaxgrad.fitting.fit import fit
from jaxgrad.hazards.decrements import Decrements
from jaxgrad.hazards.families.piecewise import PiecewiseConstant
from jaxgrad.observations import INITIAL, LIVES, Observations
from jaxgrad.observations.rows import column, last_seen, require_observations
from jaxgrad.observations.ties import at_nearest, tidied, with_ties, with_times

_MOST_BINS = 25


def binned_hazard(data: Observations, bins: Any = None, *, cause: Any = None, level: float = 0.95) -> pd.DataFrame:
    """The hazard in bins of time, taken as constant in each, with error bars.

    With exact times and with exposures it is deaths over time lived, with exact Poisson limits. A row of exposures
    goes whole into the bin that holds its middle. With intervals or right truncation it is a `PiecewiseConstant` fit.
    Where exactly timed events repeat within a life, the variance adds up each life's rows first.

    Args:
        data: Any observations.
        bins: The edges, or a number of bins that hold about equally many events. The default is the ages of
            exposures, the intervals of grouped data, and otherwise a number that suits the events.
        cause: The cause, or list of causes, whose hazard is wanted. The default is all together.
        level: The confidence level of the limits.

    Returns:
        A row for each bin (`start`, `end`]: its middle `time`, `deaths`, `central`, `hazard`, `standard_error`,
        `lower` and `upper`. A bin with no one at risk has no rate (NaN). In a fit, `deaths` and `central` are not
        known.
    """
    require_observations(data)
    # Edges that are chosen from the times must not part those that tie.
    data = data if np.ndim(bins) else with_ties(data)
    tail, event, lives = tail_of(level), events_of(data, cause), column(data, "kind") == LIVES
    vague = lives & np.isfinite(data.upper) & ((data.upper > data.lower) | np.isfinite(column(data, "horizon")))
    edges = _edges(data, event, bins, (vague & (data.upper > data.lower)) | ~lives)
    data = with_times(data, lambda times: at_nearest(times, edges))
    deaths, central, square = _totals(data, event, edges)
    ratio = divide(square, central, 1.0)
    if data.life is not None and not vague.any() and np.bincount(data.life, event).max() > 1:
        by_life = divide(_variance_by_life(data, event, edges, divide(deaths, central, 0.0)), deaths, 0.0)
        ratio = np.where(by_life > 0, by_life, ratio)
    rate = poisson_rate(deaths, central, ratio, tail)
    frame = pd.DataFrame({"start": edges[:-1], "end": edges[1:], "time": (edges[:-1] + edges[1:]) / 2})
    frame = frame.assign(deaths=deaths, central=central, **rate)
    return _fitted(data, event, frame, tail) if (vague & (data.count > 0)).any() else frame


def _edges(data: Observations, event: np.ndarray, bins: Any, banded: np.ndarray) -> np.ndarray:
    if np.ndim(bins):
        edges = np.asarray(bins, dtype=float)
        if edges.ndim != 1 or len(edges) < 2 or not np.isfinite(edges).all() or not (np.diff(edges) > 0).all():
            raise DataError(f"bins must be a number, or two or more finite edges that increase, not {bins}.")
        return tidied(edges)
    if bins is not None and not (bins >= 1 and bins % 1 == 0):
        raise DataError(f"The number of bins must be a whole number of at least 1, not {bins}.")
    check_size(bins or 0, 9, "The table of bins", "Ask for fewer")
    ends = last_seen(data)
    low, high = data.entry.min(), ends.max()
    if not high > low:
        raise DataError("No time was lived: every life leaves as it enters.")
    seen = event & (data.count > 0)
    # Where every event lies in a band, edges that are the bands' own lose nothing.
    own = np.unique(np.concatenate([[low, high], data.lower[banded], data.upper[banded]]))
    snapped = banded.any() and banded[seen].all()
    nested = (np.searchsorted(own, data.upper[banded]) - np.searchsorted(own, data.lower[banded]) > 1).any()
    few = len(own) <= _MOST_BINS + 1 or (column(data, "kind") != LIVES).all()
    if bins is None and snapped and few and not nested:
        return own
    if not seen.any():
        return np.linspace(low, high, int(bins or 1) + 1)
    # Intervals that overlap say less about each bin than exact times do.
    most = min(_MOST_BINS, len(own) // 3) if snapped and nested else _MOST_BINS
    number = int(bins or max(min(round(np.sqrt(data.count[seen].sum() / 3)), most), 1))
    times = ends[seen] if snapped else (data.lower[seen] + ends[seen]) / 2
    inner = np.quantile(times, np.arange(1, number) / number, weights=data.count[seen], method="inverted_cdf")
    if not snapped:
        # An edge on an event would give its bin the event without the wait for the next, which raises the rate.
        distinct = np.unique(np.append(times, high))
        after = distinct[np.minimum(np.searchsorted(distinct, inner, side="right"), len(distinct) - 1)]
        inner = (inner + after) / 2
    return np.unique(np.concatenate([[low, high], inner]))


def _totals(data: Observations, event: np.ndarray, edges: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each bin's deaths, time lived, and time lived times the variance ratio. An interval counts as its middle."""
    kind, weight, size = column(data, "kind"), column(data, "weight"), len(edges) - 1
    ratio = weight * column(data, "variance_ratio")
    time = np.where(np.isfinite(data.upper), (data.lower + data.upper) / 2, data.lower)
    place = np.searchsorted(edges, time) - 1 + ((time == edges[0]) & (data.entry == time))
    inside = (place >= 0) & (place < size)

    def in_bins(values: np.ndarray) -> np.ndarray:
        return np.bincount(place[inside], values[inside], size).astype(float)

    entry, exit = data.entry.clip(edges[0], edges[-1]), time.clip(edges[0], edges[-1])
    first, last = np.searchsorted(edges, entry, side="right") - 1, np.searchsorted(edges, exit) - 1
    spans = (kind == LIVES) & (exit > entry)
    entry, exit, first, last = entry[spans], exit[spans], first[spans], last[spans]
    exposed = _exposed(data, kind) * weight

    def lived(factor: np.ndarray) -> np.ndarray:
        mass = (data.count * weight * factor)[spans]
        head = np.bincount(first, mass * (np.minimum(exit, edges[first + 1]) - entry), size)
        tail = np.bincount(last, mass * (exit - edges[last]) * (last > first), size)
        whole = running_total(first + 1, np.maximum(last, first + 1), mass, size) * np.diff(edges)
        return head + whole + tail + in_bins(exposed * factor)

    return in_bins(data.count * weight * event), lived(np.ones(len(data))), lived(ratio)


def _variance_by_life(data: Observations, event: np.ndarray, edges: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """That of each bin's deaths where events repeat: the squares of each life's events less those expected."""
    assert data.life is not None
    counts = np.zeros(data.life.max() + 1)
    counts[data.life] = data.count
    variances = []
    for start, end, rate in zip(edges[:-1], edges[1:], rates, strict=True):
        lived = data.lower.clip(start, end) - data.entry.clip(start, end)
        excess = (event & (data.lower > start) & (data.lower <= end)) - rate * lived
        variances.append(counts @ np.bincount(data.life, column(data, "weight") * excess) ** 2)
    return np.array(variances)


def _exposed(data: Observations, kind: np.ndarray) -> np.ndarray:
    """The time lived that each row of exposures stands for, counting an age once although each cause has a row."""
    if (kind == LIVES).all():
        return np.zeros(len(data))
    exposure, exposed = column(data, "exposure"), np.zeros(len(data))
    rows = np.flatnonzero(kind != LIVES)
    # The rows of one age share their band and exposure, and every such age has the same causes.
    keys = np.stack([kind, data.lower, data.upper, exposure, column(data, "weight")])[:, rows]
    index = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
    codes = data.cause[rows] + 1
    causes = np.bincount(np.unique(index * (codes.max() + 1) + codes) // (codes.max() + 1))[index]
    exposed[rows] = exposure[rows] / causes
    # A constant hazard that gives the observed q makes a life live this share of the band.
    deaths, survivors = (np.bincount(index, values[rows])[index] for values in (data.count, column(data, "survivors")))
    q = divide(deaths, deaths + survivors, 0.0)
    share = np.where(q == 1, 0.5, divide(q, -np.log1p(-q * (q < 1)), 1.0))
    exposed[rows] *= np.where(kind[rows] == INITIAL, share * (data.upper - data.lower)[rows], 1.0)
    return exposed


def _fitted(data: Observations, event: np.ndarray, frame: pd.DataFrame, tail: float) -> pd.DataFrame:
    """The frame with the rates of a fit in place of those that put each event at the middle of its interval."""
    used = data.count + column(data, "exposure") > 0
    data, event = data[used], event[used]
    edges = np.append(frame.start, frame.end.iloc[-1])
    ends = last_seen(data)
    first, stop = np.searchsorted(edges, data.entry, side="right"), np.searchsorted(edges, ends) + 1
    # Piece i ends at edge i. Those outside the bins are fitted too, and those that no life enters are not.
    pieces = np.flatnonzero(
        running_total(np.asarray(first), np.maximum(stop, first), np.ones(len(data)), len(edges) + 1)
    )
    exact = np.isfinite(data.upper) & (data.upper == data.lower)
    known = np.max(np.where(column(data, "kind") == LIVES, data.lower, data.upper))
    # In the pieces that no one is known to have lived in, the hazard could be infinite: they take what is left.
    ultimate = edges[edges >= known].min(initial=np.inf)
    reaching, truncated = ~exact & (ends > ultimate), np.isfinite(column(data, "horizon"))
    others = np.isfinite(data.upper) & ~event & ~reaching
    if reaching.any():
        pieces = pieces[np.append(edges, np.inf)[pieces] <= ultimate]
        horizon = (
            np.where(column(data, "horizon") > ultimate, np.inf, column(data, "horizon")) if truncated.any() else None
        )
        data = data.replace(upper=np.where(reaching, np.inf, data.upper), horizon=horizon)

    if len(pieces) * (1 + others.any()) > MAX_PARAMETERS:
        raise DataError(
            f"With intervals or right truncation the {len(edges) - 1:,} bins are fitted, and a fit may have at most "
            f"{MAX_PARAMETERS:,} parameters. Give fewer bins."
        )
    family = PiecewiseConstant(edges[pieces[:-1]])
    causes = ("wanted", "other") if others.any() else ()
    cause = np.where(np.isfinite(data.upper) & others.any(), others, -1).astype(np.int32)
    model = Decrements(dict.fromkeys(causes, family)) if causes else family  # type: ignore[call-arg, arg-type]
    found = np.full((len(edges) + 1, 2), np.nan)
    if len(pieces) and (event & np.isfinite(data.upper)).any():
        try:
            with warnings.catch_warnings():
                # A bin without events is expected here.
                warnings.simplefilter("ignore", FitWarning)
                result = fit(model, data.replace(cause=cause, causes=causes, cause_sets=()))
        except FitError as failure:
            raise FitError(f"These data do not settle a hazard for each bin: give fewer bins. {failure}") from failure
        names = [f"{'wanted.' if causes else ''}rates[{i}]" for i in range(len(pieces))]
        found[pieces] = [(result.estimates[name], result.standard_errors.get(name, np.nan)) for name in names]
    else:
        found[pieces] = 0.0
    hazard, error = found[1:-1].T
    factor = np.exp(np.minimum(-special.ndtri(tail) * divide(error, hazard, 0.0), 700.0))
    return frame.assign(
        deaths=np.nan, central=np.nan, hazard=hazard, standard_error=np.where(hazard == 0, 0.0, error),
        lower=hazard / factor, upper=np.where(hazard == 0, frame.upper, hazard * factor),
    )  # fmt: skip
