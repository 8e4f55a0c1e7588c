"""Tests that groups have the same hazard, or the same cumulative incidence."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from jaxgrad.crude.confidence import divide
from jaxgrad.crude.curves import RiskSets
from jaxgrad.crude.spells import Spells, check_size, read_spells, refuse, running_total
from jaxgrad.errors import DataError
from jaxgrad.observations import Observations
from jaxgrad.observations.groups import groups
from jaxgrad.observations.rows import require_observations
from jaxgrad.observations.ties import with_ties

# A share of the largest variance that is only round-off.
_NOTHING = 1e-10


class GroupTest(NamedTuple):
    """A chi-square test that some groups do not differ.

    Attributes:
        statistic: The chi-square.
        degrees_of_freedom: One less than the groups; or fewer, if some are never at risk together.
        p_value: The chance of a larger statistic if they do not differ.
    """

    statistic: float
    degrees_of_freedom: int
    p_value: float


class _Stratum:
    """Its risk sets, and the groups of the rows in them."""

    def __init__(self, spells: Spells, codes: np.ndarray, size: int) -> None:
        self.sets = RiskSets(spells)
        self.codes = codes
        self.size = size
        check_size(self.sets.size, size, "The risk sets by group", "Compare fewer groups, or round the times")

    def at_risk(self) -> np.ndarray:
        """A row for each time, and a column for each group."""
        sets = self.sets
        masses = (sets.spells.mass * (self.codes == code) for code in range(self.size))
        return np.column_stack([running_total(sets.first, sets.last + 1, mass, sets.size) for mass in masses])

    def leaving(self, rows: np.ndarray) -> np.ndarray:
        return np.column_stack([self.sets.leaving(rows & (self.codes == code)) for code in range(self.size)])


def _strata(data: Observations, spells: Spells, by: Any, strata: Any) -> list[tuple[np.ndarray, _Stratum]]:
    """Each with the positions of its rows."""
    grouping = groups(data, by, "by")
    if len(grouping.labels) < 2:
        raise DataError(f"A test needs two or more groups, and all the rows are of {grouping.labels[0]!r}.")
    layers = np.zeros(len(data), int) if strata is None else groups(data, strata, "strata").codes
    order = np.flatnonzero(spells.mass > 0)
    order = order[np.argsort(layers[order], kind="stable")]
    members = np.split(order, np.flatnonzero(np.diff(layers[order])) + 1)
    return [(rows, _Stratum(spells.take(rows), grouping.codes[rows], len(grouping.labels))) for rows in members]


def _chi_square(score: np.ndarray, variance: np.ndarray) -> GroupTest:
    sizes, axes = np.linalg.eigh(variance)
    kept = sizes > _NOTHING * max(sizes.max(), _NOTHING)
    if not kept.any():
        raise DataError("No event came while two of the groups were at risk together, so there is nothing to test.")
    statistic = float(np.sum((score @ axes[:, kept]) ** 2 / sizes[kept]))
    return GroupTest(statistic, int(kept.sum()), float(special.chdtrc(kept.sum(), statistic)))


def _row_scores(stratum: _Stratum, shares: np.ndarray) -> np.ndarray:
    """For one life in each row, its part of each group's observed less expected events."""
    sets = stratum.sets
    members = np.eye(stratum.size)[stratum.codes]
    steps = np.column_stack([sets.step, sets.step[:, None] * shares])
    accrued = np.vstack([np.zeros(steps.shape[1]), np.cumsum(steps, axis=0)])
    exposed = accrued[sets.last + 1] - accrued[sets.first]
    return sets.spells.event[:, None] * (members - shares[sets.last]) - (members * exposed[:, :1] - exposed[:, 1:])


def log_rank_test(data: Observations, by: Any, *, strata: Any = None, cause: Any = None) -> GroupTest:
    """The log-rank test that groups have the same hazard, as R's `survdiff`. It allows for late entry.

    With weights or repeated events the variance is a sandwich that adds up the rows of each life, as in the robust
    score test of Cox's model.

    Args:
        data: Lives with exact times.
        by: A column's name, a list of names or an array, which gives the groups.
        strata: Likewise. Lives are then compared only within a stratum.
        cause: The cause, or list of causes, that counts as the event. The others then count as withdrawals.
    """
    require_observations(data)
    data = with_ties(data)
    spells = read_spells(data, "log_rank_test", cause=cause)
    life = np.arange(len(data)) if data.life is None else data.life
    is_robust = data.weight is not None or np.bincount(life, spells.event).max() > 1
    layers = _strata(data, spells, by, strata)
    size = layers[0][1].size
    score = np.zeros(size)
    variance = np.zeros((size, size))
    by_life = np.zeros((is_robust * (life.max() + 1), size))
    for rows, stratum in layers:
        sets = stratum.sets
        shares = divide(stratum.at_risk(), sets.at_risk[:, None], 0.0)
        score += stratum.leaving(sets.spells.event).sum(axis=0) - sets.events @ shares
        if is_robust:
            weights = sets.spells.square / sets.spells.mass
            np.add.at(by_life, life[rows], _row_scores(stratum, shares) * weights[:, None])
        else:
            # The hypergeometric variance of how each time's events fall among the groups.
            spread = sets.events * divide(sets.survivors, sets.at_risk - 1, 0.0)
            variance += np.diag(spread @ shares) - shares.T @ (spread[:, None] * shares)
    if is_robust:
        counts = np.zeros(len(by_life))
        counts[life] = data.count
        variance = by_life.T @ (counts[:, None] * by_life)
    return _chi_square(score, variance)


def _before(values: np.ndarray, first: float) -> np.ndarray:
    """Each time's values as they stood just before it."""
    return np.concatenate([np.full_like(values[:1], first), values[:-1]])


def _gray_terms(stratum: _Stratum, of_cause: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The score and its variance in one stratum, by section 2 of Gray (1988), Annals of Statistics 16, 1141."""
    at_risk = stratum.at_risk()
    events = stratum.leaving(of_cause)
    others = stratum.leaving(stratum.sets.spells.event & ~of_cause)
    survival = np.cumprod(1 - divide(events + others, at_risk, 0.0), axis=0)
    survival_before = _before(survival, 1.0)
    incidence_before = _before(np.cumsum(survival_before * divide(events, at_risk, 0.0), axis=0), 0.0)

    # How many of each group would still be followed if no one had left by any cause.
    followed = divide(at_risk, survival_before, 0.0)
    all_followed = followed.sum(axis=1)
    all_events = events.sum(axis=1)
    waiting = followed * (1 - incidence_before)
    score = events.sum(axis=0) - all_events @ divide(waiting, waiting.sum(axis=1, keepdims=True), 0.0)

    steps = divide(all_events, all_followed, 0.0)
    spared = 1 - np.cumsum(steps)
    pooled_hazard = divide(steps, _before(spared, 1.0), 0.0)
    variance = np.zeros((stratum.size, stratum.size))
    for group in range(stratum.size):
        # A step in this group's incidence moves every score at once, and again through all its later risk sets.
        share = divide(followed[:, group], all_followed, 0.0)
        direct = followed * ((np.arange(stratum.size) == group) - share[:, None])
        accrued = np.cumsum(direct * pooled_hazard[:, None], axis=0)
        later = accrued[-1] - accrued
        ratio = divide(spared, survival[:, group], 0.0)
        lives = at_risk[:, group]
        ties = 1 - divide((all_events - 1).clip(0), all_followed * survival_before[:, group] - 1, 0.0)
        by_cause = direct + (1 - ratio)[:, None] * later
        variance += by_cause.T @ (by_cause * (ties * divide(steps, followed[:, group], 0.0))[:, None])
        ties = 1 - divide((others[:, group] - 1).clip(0), lives - 1, 0.0)
        by_others = ratio[:, None] * later
        variance += by_others.T @ (by_others * (ties * divide(others[:, group], followed[:, group] ** 2, 0.0))[:, None])
    return score, variance


def gray_test(data: Observations, by: Any, *, cause: Any, strata: Any = None) -> GroupTest:
    """Gray's test that groups have the same cumulative incidence of a cause, as R's `cmprsk::cuminc`.

    It takes lives that are followed from one start, with one row each and no weights. The arguments are those of
    `log_rank_test`, which compares the cause's hazard instead.
    """
    require_observations(data)
    data = with_ties(data)
    spells = read_spells(data, "gray_test")
    advice = "Fit Regression(FineGray(cause), ph=...) to the groups, and test its terms"
    refuse(data, data.entry > data.entry.min(), "Gray's test cannot allow for the late entry", advice)
    if data.weight is not None:
        raise DataError(f"Gray's test cannot allow for weights. {advice}.")
    of_cause = read_spells(data, "gray_test", cause=cause).event
    terms = [_gray_terms(stratum, of_cause[rows]) for rows, stratum in _strata(data, spells, by, strata)]
    score, variance = (np.sum(parts, axis=0) for parts in zip(*terms, strict=True))
    return _chi_square(score, variance)
