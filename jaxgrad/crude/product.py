"""The product estimate of a year's rate (Böhmer, Seal), from counts or from records."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgrad.crude.confidence import binomial_limits, divide, most_survival, tail_of
from jaxgrad.crude.pearson import pearson_quantiles
from jaxgrad.crude.spells import (
    at_birthdays,
    planned_exits,
    read_spells,
    refuse,
    require_known_causes,
    running_total,
    years_of_age,
)
from jaxgrad.errors import DataError
from jaxgrad.observations import Observations
from jaxgrad.observations.arguments import Arguments, Column
from jaxgrad.observations.rows import column, require_observations
from jaxgrad.observations.ties import at_nearest, with_ties, with_times

# Each takes a millisecond or more.
_MOST_ESTIMATES = 20_000


class ProductEstimate(NamedTuple):
    """A rate `q` with the moments of its distribution. What cannot be estimated is NaN.

    Attributes:
        q: One less the product of the pieces' survival ratios: the rate if there were no other decrement.
        standard_error: That of `q`.
        skewness: That of `q`.
        kurtosis: That of `q`; 3 for a normal distribution.
        lower: The lower limit from the Pearson curve with these moments, or the exact one where `q` is 0 or 1.
        upper: The upper limit.
        additive: The probability of leaving by this cause while the others act. It adds up over causes.
        additive_standard_error: That of `additive`.
        sprague: The events over the lives less half the other decrements.
        sprague_standard_error: That of `sprague`, as a binomial proportion.
    """

    q: float
    standard_error: float
    skewness: float
    kurtosis: float
    lower: float
    upper: float
    additive: float
    additive_standard_error: float
    sprague: float
    sprague_standard_error: float


def _central_moments(lives: np.ndarray, rate: np.ndarray) -> np.ndarray:
    """The moments of orders 0 to 4 of the product's relative error.

    The raw moments multiply, but taking central ones from them loses every digit in a large study. So errors are
    combined in pairs instead, by `(1 + a)(1 + b) - 1 = a (1 + b) + b`.
    """
    p, spread = 1 - rate, rate * (1 - rate) / lives
    moments = np.stack([
        np.ones_like(p), np.zeros_like(p), spread / p**2, spread * (1 - 2 * p) / lives / p**3,
        (3 * spread**2 + spread * (1 - 6 * p * rate) / lives**2) / p**4,
    ])  # fmt: skip
    while moments.shape[1] > 1:
        half = moments.shape[1] // 2
        a, b, odd = moments[:, :half], moments[:, half : 2 * half], moments[:, 2 * half :]
        paired = [
            sum(math.comb(n, j) * math.comb(j, i) * a[j] * b[n - j + i] for j in range(n + 1) for i in range(j + 1))
            for n in range(5)
        ]
        moments = np.concatenate([np.array(paired), odd], axis=1)
    return moments[:, 0]


def _product(lives: np.ndarray, rate: np.ndarray, tail: float) -> tuple[float, ...]:
    if (rate == 1).any():
        return 1.0, 0.0, math.nan, math.nan, 1 - most_survival(lives, lives * rate, tail), 1.0
    if not lives.all():
        return (math.nan,) * 6
    if not rate.any():
        # The whole of the rate might lie in the piece with the fewest lives.
        return 0.0, 0.0, math.nan, math.nan, *binomial_limits(0.0, lives.min(), tail)
    q = -math.expm1(np.log1p(-rate).sum())
    second, third, fourth = _central_moments(lives[rate > 0], rate[rate > 0])[2:].tolist()
    error, skewness, kurtosis = (1 - q) * math.sqrt(second), -third / second**1.5, fourth / second**2
    if kurtosis > skewness**2 + 1 + 1e-9:
        limits = (q + error * pearson_quantiles(np.array([tail, 1 - tail]), skewness, kurtosis)).clip(0, 1)
        return q, error, skewness, kurtosis, min(float(limits[0]), q), max(float(limits[1]), q)
    # Fractional counts can give moments that no distribution has.
    return q, error, skewness, kurtosis, *binomial_limits(q, q * (1 - q) / error**2, tail)


def _additive(lives: np.ndarray, rate: np.ndarray, total: np.ndarray) -> tuple[float, float]:
    """The probability of leaving by one cause, with the delta method's error for multinomial pieces."""
    before = np.concatenate([[1.0], np.cumprod(1 - total)[:-1]])
    if ((lives == 0) & (before > 0)).any():
        return math.nan, math.nan
    terms = before * rate
    later = divide(terms.sum() - np.cumsum(terms), 1 - total, 0.0)
    spread = before**2 * rate * (1 - rate) - 2 * before * later * rate * (1 - total) + later**2 * total * (1 - total)
    return float(terms.sum()), math.sqrt(max(divide(spread, lives, 0.0).sum(), 0.0))


def _estimate(
    at_risk: np.ndarray, effective: np.ndarray, events: np.ndarray, total: np.ndarray, lives: float, tail: float
) -> ProductEstimate:
    """`effective` is the equally weighted lives that each piece is worth, and `lives` is the N of Sprague's rate."""
    rate, exposed = divide(events, at_risk, 0.0).clip(max=1), lives - (total - events).sum() / 2
    sprague = float(divide(events.sum(), exposed))
    worth = exposed * divide(effective.sum(), at_risk.sum())
    error = math.sqrt(sprague * (1 - sprague) / worth) if sprague <= 1 else math.nan
    additive = _additive(effective, rate, divide(total, at_risk, 0.0).clip(max=1))
    return ProductEstimate(*_product(effective, rate, tail), *additive, sprague, error)  # type: ignore[call-arg]


def product_estimate(at_risk: Any, events: Any, *, level: float = 0.95) -> Any:
    """The rate of a year that is cut into pieces at every planned entry and exit.

    If a piece has no one at risk the year has no estimate, unless everyone in another piece left.

    Args:
        at_risk: The lives at the start of each piece. Sprague's rate uses the first.
        events: The events in each piece, or a dict of those by cause.
        level: The confidence level of the limits.

    Returns:
        A `ProductEstimate`; for a dict, a frame of the same fields indexed by cause.
    """
    tail, several = tail_of(level), isinstance(events, Mapping)
    columns = {f"events_{i}": values for i, values in enumerate(events.values())} if several else {"events": events}
    given = Arguments(None, "raise", at_risk=at_risk, **columns)
    given.droppable = False
    given.names = {role: f"events by {name}" for role, name in zip(columns, events, strict=True)} if several else {}
    lives, counts = given.amounts("at_risk"), [given.amounts(role) for role in columns]
    total = given.keep("events", sum(counts, np.zeros(given.length)))
    given.forbid(total > lives * (1 + 1e-12), "there are more {events} than lives in {at_risk}", "at_risk", "events")
    estimates = [_estimate(lives, lives, count, total, lives[0], tail) for count in counts]
    return pd.DataFrame(estimates, index=pd.Index(list(events), name="cause")) if several else estimates[0]


def _rejoined(data: Observations) -> Observations:
    """A life that goes on from one row to the next neither withdraws nor enters there."""
    assert data.life is not None
    data = data[np.lexsort([data.lower, data.entry, data.life])]
    goes_on = np.isinf(data.upper[:-1]) & (data.lower[:-1] == data.entry[1:])
    for name in ("life", "weight"):
        goes_on &= np.diff(column(data, name)) == 0
    return data[np.append(~goes_on, True)].replace(entry=data.entry[np.append(True, ~goes_on)])


def product_table(data: Observations, *, planned_exit: Column = None, level: float = 0.95) -> pd.DataFrame:
    """The product estimate at each age, from records.

    Each year is cut at every entry and withdrawal. An age at which no one is at risk for part of the year has no
    estimate. The N of Sprague's rate is the lives at the start of the year, plus each entrant's and less each
    withdrawal's share of the year that remains. With weights, the moments are those of as many equally weighted
    lives as would be as informative.

    Args:
        data: Lives with times in years. An event may lie in an interval if no cut falls inside it.
        planned_exit: When those who left by an event would otherwise have left, as a column name or an array, to
            cut there too.
        level: The confidence level of the limits.

    Returns:
        A frame indexed by age last birthday with `events`, `covered` (the share of the year with someone at risk)
        and the fields of `ProductEstimate`. With causes it is indexed by cause and age, and the first cause is "all".
    """
    require_observations(data)
    data = with_times(with_ties(data), at_birthdays)
    if data.life is not None and not isinstance(planned_exit, np.ndarray | list | pd.Series):
        data = _rejoined(data)
    tail, spells = tail_of(level), read_spells(data, "product_table", intervals=True)
    if data.causes:
        require_known_causes(data)
    used, planned = spells.mass > 0, planned_exits(data, spells, planned_exit)
    spells, planned = spells.take(used), planned[used]
    first, last = years_of_age(spells)
    ages = np.arange(first.min(), last.max() + 1)
    planned = planned[spells.event & (planned < ages[-1] + 1)]
    planned = at_nearest(planned, np.union1d(spells.entry, spells.exit))
    cuts = np.unique(np.concatenate([ages, ages + 1, spells.entry, spells.exit[~spells.event], planned]))
    if len(data.causes) * len(ages) > _MOST_ESTIMATES:
        raise DataError(
            f"{len(data.causes):,} causes at {len(ages):,} ages are over the limit of {_MOST_ESTIMATES:,} product "
            "estimates. Join rare causes."
        )
    inside = np.searchsorted(cuts, data.upper) > np.searchsorted(cuts, data.lower, side="right")
    problem = "A birthday, entry or withdrawal falls inside the event's interval"
    advice = "Use turnbull, or fit a model"
    refuse(data, used & np.isfinite(data.upper) & inside, problem, advice, lower=data.lower, upper=data.upper)

    size, stop = len(cuts) - 1, np.searchsorted(cuts, spells.exit)
    stop = np.where(spells.event, stop.clip(1), stop)
    start = np.minimum(np.searchsorted(cuts, spells.entry), stop - spells.event)
    total = np.bincount(stop[spells.event] - 1, spells.mass[spells.event], size)
    at_risk = total + running_total(start, stop - spells.event, spells.mass, size)
    effective = at_risk
    if data.weight is not None:
        effective = divide(at_risk**2, running_total(start, stop, spells.square, size), 0.0)
    # Had no one left by an event, those at risk would have lived this long.
    unspent = running_total(start, np.where(spells.event, np.searchsorted(cuts, last + 1), stop), spells.mass, size)
    lengths, bounds = np.diff(cuts), np.searchsorted(cuts, np.append(ages, ages[-1] + 1))

    def by_age(events: np.ndarray) -> pd.DataFrame:
        rows = []
        for year in map(slice, bounds[:-1], bounds[1:]):
            lives = unspent[year] @ lengths[year]
            estimate = _estimate(at_risk[year], effective[year], events[year], total[year], lives, tail)
            rows.append((events[year].sum(), 1 - lengths[year] @ (at_risk[year] == 0), *estimate))
        return pd.DataFrame(rows, pd.Index(ages, name="age"), ["events", "covered", *ProductEstimate._fields])

    frames = [by_age(total)]
    for code in range(len(data.causes)):
        rows = spells.event & (spells.cause == code)
        frames.append(by_age(np.bincount(stop[rows] - 1, spells.mass[rows], size)))
    return pd.concat(frames, keys=["all", *data.causes], names=["cause"]) if data.causes else frames[0]
