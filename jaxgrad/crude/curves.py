"""The Kaplan-Meier, Nelson-Aalen and Aalen-Johansen estimates, with late entry."""

import functools
import warnings
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from jaxgrad.crude.by_group import for_each_group
from jaxgrad.crude.confidence import divide, log_log_limits, most_survival, tail_of
from jaxgrad.crude.spells import Spells, check_size, read_spells, require_known_causes, running_total
from jaxgrad.errors import DataWarning
from jaxgrad.observations import Observations, restrict
from jaxgrad.observations.rows import require_observations
from jaxgrad.observations.ties import with_ties


class Influence(NamedTuple):
    """A life's effect on an estimate: minus `drift` at each time it is at risk, plus its `jump` when it leaves."""

    jump: np.ndarray
    drift: np.ndarray


class RiskSets:
    """Who is at risk at each distinct time of exit."""

    def __init__(self, spells: Spells, life: np.ndarray | None = None) -> None:
        self.life = None if life is None else life[spells.mass > 0]
        self.spells = spells = spells.take(spells.mass > 0)
        self.time, self.last = np.unique(spells.exit, return_inverse=True)
        # An event at the very moment of entry shows that those who entered at that moment were at risk in it.
        instants = spells.entry[spells.event & (spells.entry == spells.exit)]
        self.first = np.searchsorted(self.time, spells.entry, side="right") - np.isin(spells.entry, instants)
        self.size = len(self.time)
        self.events = self.leaving(spells.event)
        self.survivors = running_total(self.first, self.last + 1 - spells.event, spells.mass, self.size)
        self.at_risk = self.survivors + self.events
        self.step = divide(self.events, self.at_risk, 0.0)
        self.survival = np.cumprod(1 - self.step)
        squares = running_total(self.first, self.last + 1, spells.square, self.size)
        # The number of equally weighted lives that would be as informative.
        self.effective = divide(self.at_risk**2, squares, 0.0)

    def leaving(self, rows: np.ndarray) -> np.ndarray:
        return np.bincount(self.last, self.spells.mass * rows, self.size)

    def influence(self, rows: np.ndarray, factor: np.ndarray) -> Influence:
        """On the sum over times of `factor` times the observed less the expected events among `rows`."""
        return Influence(rows * factor[self.last], factor * divide(self.leaving(rows), self.at_risk, 0.0))

    def covariance(self, one: Influence, other: Influence) -> np.ndarray:
        """The infinitesimal jackknife at every time, from running sums rather than a matrix of lives by times."""
        square, first, last = self.spells.square, self.first, self.last
        a, b = (np.concatenate([[0.0], np.cumsum(part.drift)]) for part in (one, other))
        final_a = one.jump - a[last + 1] + a[first]
        final_b = other.jump - b[last + 1] + b[first]

        def staying(values: Any, weights: np.ndarray = square) -> np.ndarray:
            return running_total(np.minimum(first, last), last, weights * values, self.size)

        def across(earlier: np.ndarray, drift: np.ndarray, final: np.ndarray) -> np.ndarray:
            """The products of each row's influence with that of the earlier rows of its life."""
            left = np.cumsum(np.bincount(last, earlier * final, self.size))
            return left + staying(drift[first], earlier) - drift[1:] * staying(1.0, earlier)

        present = a[1:] * b[1:] * staying(1.0) - a[1:] * staying(b[first]) - b[1:] * staying(a[first])
        own = np.cumsum(np.bincount(last, square * final_a * final_b, self.size)) + present
        own += staying(a[first] * b[first])
        if self.life is None:
            return own
        return own + across(self._earlier(final_a), b, final_b) + across(self._earlier(final_b), a, final_a)

    def _earlier(self, influences: np.ndarray) -> np.ndarray:
        """For each row, its mass times the weighted sum of the influences of its life's earlier rows."""
        assert self.life is not None
        order = np.lexsort([self.spells.entry, self.last, self.life])
        weighted = (influences * self.spells.square / self.spells.mass)[order]
        before = np.cumsum(weighted) - weighted
        life = self.life[order]
        earlier = np.empty(len(order))
        earlier[order] = before - before[np.searchsorted(life, life)]
        return self.spells.mass * earlier

    @property
    def has_repeats(self) -> bool:
        """Whether some life has several events."""
        return self.life is not None and np.bincount(self.life, self.spells.event).max(initial=0) > 1

    def variance(self, lives: np.ndarray, jackknife: bool) -> np.ndarray:
        """That of a sum over times in which each event counts `1 / lives`."""
        inverse = divide(1.0, lives, 0.0)
        if not jackknife:
            return np.cumsum(self.step * inverse)
        influence = self.influence(self.spells.event, inverse)
        return self.covariance(influence, influence).clip(0)

    def unseen(self, tail: float) -> np.ndarray:
        """The upper limit of a cumulative hazard before any event: that of no events among the fewest at risk."""
        fewest = np.minimum.accumulate(np.where(self.effective > 0, self.effective, np.inf))
        return np.where(np.isfinite(fewest), -np.log(tail) / fewest, np.inf)

    def frame(self, events: np.ndarray, **columns: Any) -> pd.DataFrame:
        return pd.DataFrame({"time": self.time, "at_risk": self.at_risk, "events": events, **columns})

    def warn_of_gaps(self, product: bool) -> None:
        spells = self.spells.take((self.spells.exit > self.spells.entry) | self.spells.event)
        order = np.argsort(spells.entry)
        entry, reached = spells.entry[order][1:], np.maximum.accumulate(spells.exit[order])[:-1]
        emptied = self.time[(self.step == 1) & (self.time < spells.exit.max(initial=-np.inf))]
        if product and len(emptied):
            warn_of_early_zero(emptied[0])
        elif (entry > reached).any():
            gap = np.flatnonzero(entry > reached)[0]
            warnings.warn(
                f"No one is at risk from {reached[gap]:g} to {entry[gap]:g}, so the estimate leaves out the hazard "
                "there. Pass given= to start it later.",
                DataWarning,
                stacklevel=4,
            )


def warn_of_early_zero(time: float) -> None:
    warnings.warn(
        f"Everyone at risk left at {time:g}, so survival is 0 from there on although others enter later. "
        "Pass given= to start the estimate where more are at risk.",
        DataWarning,
        stacklevel=5,
    )


def from_time(data: Observations, given: float | None) -> Observations:
    """The rows from that time on, with the times that are equal but for round-off tied."""
    require_observations(data)
    return with_ties(data if given is None else restrict(data.replace(histories=False), given))


def _risk_sets(data: Observations, method: str, cause: Any, given: float | None, product: bool) -> RiskSets:
    data = from_time(data, given)
    sets = RiskSets(read_spells(data, method, cause=cause), data.life)
    sets.warn_of_gaps(product)
    return sets


def kaplan_meier(
    data: Observations, *, cause: Any = None, given: float | None = None, level: float = 0.95, by: Any = None
) -> pd.DataFrame:
    """The product-limit estimate of survival, from exact times with late entry.

    The standard error is Greenwood's, or the infinitesimal jackknife's if the data have weights or repeated
    events; that adds up the rows of each life. The limits are normal on the scale of `log(-log(survival))`, and
    exact where survival is 0 or 1.

    Args:
        data: Lives with exact times.
        cause: The cause, or list of causes, that counts as the event. The others then count as withdrawals.
        given: Estimate survival given survival to this time, if not to the first entry.
        level: The confidence level of the limits.
        by: A column's name, a list of names or an array. Each group gets a curve, whose rows begin with its labels.

    Returns:
        A row for each time of exit: `time`, `at_risk`, `events`, `survival`, `standard_error`, `lower`, `upper`.
    """
    if by is not None:
        return for_each_group(functools.partial(kaplan_meier, cause=cause, given=given, level=level), data, by)
    tail, sets = tail_of(level), _risk_sets(data, "kaplan_meier", cause, given, product=True)
    variance = sets.variance(sets.survivors, jackknife=data.weight is not None or sets.has_repeats)
    survival = sets.survival
    error = survival * np.sqrt(variance)
    lower, upper = log_log_limits(survival, error, tail)
    lower = np.where(survival == 1, np.exp(-sets.unseen(tail)), lower)
    if survival[-1] == 0:
        until = np.argmax(survival == 0) + 1
        upper[until - 1 :] = most_survival(sets.effective[:until], (sets.effective * sets.step)[:until], tail)
    return sets.frame(sets.events, survival=survival, standard_error=error, lower=lower, upper=upper)


def nelson_aalen(
    data: Observations, *, cause: Any = None, given: float | None = None, level: float = 0.95, by: Any = None
) -> pd.DataFrame:
    """The cumulative hazard, from exact times with late entry. The arguments are those of `kaplan_meier`.

    The standard error is Aalen's, or the infinitesimal jackknife's if the data have weights or repeated events.
    The limits are normal on the log scale.

    Returns:
        A row for each time of exit: `time`, `at_risk`, `events`, `cumulative_hazard`, `standard_error`, `lower`,
        `upper`.
    """
    if by is not None:
        return for_each_group(functools.partial(nelson_aalen, cause=cause, given=given, level=level), data, by)
    tail, sets = tail_of(level), _risk_sets(data, "nelson_aalen", cause, given, product=False)
    variance = sets.variance(sets.at_risk, jackknife=data.weight is not None or sets.has_repeats)
    total, error = np.cumsum(sets.step), np.sqrt(variance)
    factor = np.exp(-special.ndtri(tail) * divide(error, total, 0.0))
    upper = np.where(total > 0, total * factor, sets.unseen(tail))
    return sets.frame(sets.events, cumulative_hazard=total, standard_error=error, lower=total / factor, upper=upper)


def aalen_johansen(
    data: Observations, *, given: float | None = None, level: float = 0.95, by: Any = None
) -> pd.DataFrame:
    """The probability of having left by each cause while the others compete, from exact times with late entry.

    The standard error is the infinitesimal jackknife's. The limits are normal on the scale of
    `log(-log(1 - incidence))`. The arguments are those of `kaplan_meier`.

    Returns:
        A row for each cause and time of exit: `cause`, `time`, `at_risk`, `events`, `incidence`, `standard_error`,
        `lower`, `upper`. Data without causes have the one cause "all".
    """
    if by is not None:
        return for_each_group(functools.partial(aalen_johansen, given=given, level=level), data, by)
    tail, sets = tail_of(level), _risk_sets(data, "aalen_johansen", None, given, product=True)
    if data.causes:
        require_known_causes(from_time(data, given))
    what = f"The incidence of {len(data.causes):,} causes at {sets.size:,} times"
    # A few causes make a result no larger than the data.
    check_size(sets.size * len(data.causes) * (len(data.causes) > 10), 8, what, "Join rare causes, or round the times")
    spells, before = sets.spells, np.concatenate([[1.0], sets.survival[:-1]])
    overall = sets.influence(spells.event, divide(1.0, sets.survivors, 0.0))
    overall_variance, frames = sets.covariance(overall, overall), []
    for code, name in enumerate(data.causes or ("all",)):
        rows = spells.event & (spells.cause == code) if data.causes else spells.event
        events = sets.leaving(rows)
        incidence = np.cumsum(before * divide(events, sets.at_risk, 0.0)).clip(max=1)
        if sets.survival[-1] == 0 and (events == sets.events)[before > 0].all():
            incidence[sets.survival == 0] = 1.0
        # An event adds to the incidence at once, and takes from all that is added later.
        direct = sets.influence(rows, divide(before, sets.at_risk, 0.0))
        own = Influence(direct.jump + overall.jump * incidence[sets.last], direct.drift + overall.drift * incidence)
        variance = sets.covariance(own, own) - 2 * incidence * sets.covariance(own, overall)
        error = np.sqrt((variance + incidence**2 * overall_variance).clip(0)) * (incidence < 1)
        least, most = log_log_limits(1 - incidence, error, tail)
        if incidence[-1] == 1:
            most[incidence == 1] = most_survival(sets.effective, sets.effective * sets.step * (before > 0), tail)
        # With no event yet, the limit is that of no events among as many lives as the estimate of survival rests on.
        lives = np.minimum.accumulate(np.where(sets.effective > 0, divide(sets.effective, before, np.inf), np.inf))
        upper = 1 - np.where(incidence > 0, least, tail ** (1 / lives) * np.isfinite(lives))
        frame = sets.frame(events, incidence=incidence, standard_error=error, lower=1 - most, upper=upper)
        frame.insert(0, "cause", name)
        frames.append(frame)
    return pd.concat(frames, ignore_index=True)
