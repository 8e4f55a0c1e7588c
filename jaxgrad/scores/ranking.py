"""`concordance`: how often the life with the higher risk has its event first."""

from typing import Any, Literal, NamedTuple

import numpy as np

from jaxgrad.engine.units import CLUSTER
from jaxgrad.errors import DataError
from jaxgrad.numerics.precision import float64
from jaxgrad.observations.rows import Observations
from jaxgrad.scores.forecasts import forecast
from jaxgrad.scores.outcomes import Outcomes
from jaxgrad.scores.pairs import pair_sums


class Concordance(NamedTuple):
    """The result of `concordance`.

    Attributes:
        value: The share of pairs that are concordant, with a tie as half of one.
        standard_error: The infinitesimal jackknife's, over lives or the fit's clusters. It takes the risks and the
            weights for censoring as known.
        concordant: The weight of the pairs in which the higher risk has its event first.
        discordant: That of those in which the lower does.
        tied: That of those whose risks are equal.
        risk: What was ranked.
    """

    value: float
    standard_error: float
    concordant: float
    discordant: float
    tied: float
    risk: str


def _moments(rows: Outcomes) -> tuple[np.ndarray, np.ndarray]:
    """For each row, the moment up to which it is not yet at risk, or -1; and that of its exit.

    Each time has two moments: that of its events, and then that of its withdrawals and entries.
    """
    times, leaves = np.unique(rows.exit, return_inverse=True)
    enters = np.full(len(leaves), -1)
    if len(late := np.flatnonzero(rows.entry > rows.start)):
        entry, found = rows.entry[late], rows.course
        # An event at the very moment of entry shows that those who entered at that moment were at risk in it.
        fresh = (rows.entry > found.of_previous(rows.exit, -np.inf)) | (rows.ended & (rows.entry == rows.exit))
        early = fresh[late] & np.isin(entry, rows.entry[rows.ended & (rows.entry == rows.exit)])
        order, before = np.argsort(entry), np.empty(len(late), int)
        before[order] = np.searchsorted(times, entry[order], side="right")
        enters[late] = 2 * (before - early) - 1
    return enters, 2 * leaves + ~rows.event


def _sums(
    strata: np.ndarray, risk: np.ndarray, enters: np.ndarray, leaves: np.ndarray, case: np.ndarray, control: np.ndarray
) -> np.ndarray:
    """Each row's `pair_sums`. A late entry is an item that takes its row away from all earlier events."""
    used, late = np.flatnonzero((case != 0) | (control != 0)), np.flatnonzero((enters >= 0) & (control != 0))
    if not len(row := np.concatenate([used, late])):
        return np.zeros((3, len(risk)))
    moment = np.concatenate([leaves[used], enters[late]])
    weights = np.pad(case[used], (0, len(late))), np.concatenate([control[used], -control[late]])
    return np.array([np.bincount(row, part, len(risk)) for part in pair_sums(strata[row], moment, risk[row], *weights)])


def _variance(data: Observations, influence: np.ndarray) -> float:
    """From each row's influence, which its `count` lives share."""
    if CLUSTER in data.design:
        return float(np.sum(np.bincount(np.unique(data.design[CLUSTER][0], return_inverse=True)[1], influence) ** 2))
    each = np.divide(influence, np.sqrt(data.count), out=np.zeros(len(data)), where=data.count > 0)
    return float(np.sum((each if data.life is None else np.bincount(data.life, each)) ** 2))


def concordance(
    fit: Any,
    data: Observations | None = None,
    *,
    method: Literal["harrell", "uno"] = "harrell",
    horizon: float | None = None,
    cause: Any = None,
) -> Concordance:
    """Of all pairs of an event and a life that is still at risk then, the share in which the event had the higher risk.

    A life that is censored at the time of an event outlasts it, and two events at one time are no pair. Under
    `Cox(strata=...)` only rows of one stratum are paired.

    A model whose effects are all `ph` is ranked by their sum, and one whose effects are all `aft` by minus that. Any
    other is ranked by its cumulative hazard from the first entry to `horizon`, or else to the median time of an event.

    Args:
        fit: A fit or a model; a vector of risks, in which higher means sooner; or curves as for `brier_score`, which
            are ranked by their means.
        data: Lives with exact or right-censored times. By default, the fit's own.
        method: "harrell" counts all pairs alike. "uno" divides each by the squared chance of being uncensored until
            its event, so that censoring does not bias it; it needs lives that are all followed from one start.
        horizon: Count only the events up to this time.
        cause: Score this cause's hazard, with the other causes as withdrawals. For `FineGray`, a life that left by
            another cause is instead paired with all later events, weighted as in the fit.
    """
    if method not in ("harrell", "uno"):
        raise ValueError(f'method must be "harrell" or "uno", not {method!r}.')
    if horizon is not None and np.ndim(horizon):
        raise ValueError("horizon must be one time.")
    with float64():
        predicted = forecast(fit, data, cause)
        rows = predicted.outcomes
        horizon = None if horizon is None or horizon == np.inf else float(rows.times(horizon, "horizon")[0])
        risk, ranked = predicted.ranking(horizon)
    strata = np.zeros(len(risk), int) if predicted.strata is None else predicted.strata
    case = rows.mass * (rows.event if horizon is None else rows.event & (rows.exit <= horizon))
    if method == "uno" or predicted.lingers:
        what = "Uno's concordance" if method == "uno" else "The concordance of FineGray"
        uncensored = rows.uncensored(rows.last_rows(what), predicted.strata)
        case = case / uncensored**2 if method == "uno" else case
    enters, leaves = _moments(rows)
    sums = _sums(strata, risk, enters, leaves, case, rows.mass)
    if predicted.lingers:
        gone = rows.ended & ~rows.event
        forever = np.where(gone, leaves.max() + 1, leaves)
        sums += _sums(strata, risk, leaves, forever, case * uncensored, rows.mass * gone / uncensored)
    concordant, tied, total = (sums.sum(axis=1) / 2).tolist()
    # Late entries are taken away again, which leaves round-off where there is no pair.
    if not total > 1e-13 * case.sum() * rows.mass.sum():
        raise DataError("There is no pair to compare: no event comes while another life is at risk.")
    value = min(max((concordant + tied / 2) / total, 0.0), 1.0)
    error = _variance(rows.data, (sums[0] + sums[1] / 2 - value * sums[2]) / total) ** 0.5
    return Concordance(value, error, concordant, max(total - concordant - tied, 0.0), tied, ranked)
