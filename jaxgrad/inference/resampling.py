"""Making data like a fit's: by resampling its lives, or by drawing new outcomes from its model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from jaxgrad.engine.flat import Flat
from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.couples.model import JointLives
from jaxgrad.hazards.parts.shared import SharedFrailty
from jaxgrad.inference.expectation import expected_deaths
from jaxgrad.likelihood.linked.frailty import Groups
from jaxgrad.likelihood.linked.histories import require_whole_histories
from jaxgrad.likelihood.linked.mixture import GROUP
from jaxgrad.observations.couples import Couples
from jaxgrad.observations.groups import groups, varies
from jaxgrad.observations.panels import Panel, opens_life
from jaxgrad.observations.rows import CENTRAL, LIVES, Observations, column, describe_rows, source_table, unlinked
from jaxgrad.quantities.couples import for_life, joined_uniforms
from jaxgrad.quantities.drawing import draw, group

Sampler = Callable[[np.random.Generator], Any]

_MOST_LIVES = 20_000_000


def _whole_counts(data: Observations) -> np.ndarray:
    if (data.count != np.round(data.count)).any():
        raise DataError("A bootstrap of lives needs whole counts. Give fractions as weight instead.")
    return data.count.astype(np.int64)


def cases(flat: Flat, data: Any, cluster: Any) -> Sampler:
    """Units drawn with replacement, or whole clusters of them."""
    if isinstance(flat.model, SharedFrailty):
        return _whole_groups(data, cluster)
    if isinstance(data, Observations) and data.kind is not None:
        raise DataError('Exposures have no lives to resample. Use kind="parametric".')
    codes = np.arange(len(data)) if cluster is None else groups(data, cluster, "cluster").codes
    sizes = _whole_counts(data) if cluster is None else np.ones(codes.max() + 1, np.int64)
    if cluster is not None:
        require_whole_histories(flat, data, codes, "cluster")
    elif isinstance(data, Observations) and data.life is not None:
        _, firsts, codes = np.unique(data.life, return_index=True, return_inverse=True)
        sizes = sizes[firsts]
    data = data.replace(table=None)
    if isinstance(data, Panel):
        data = data.replace(later=None)
        if cluster is None:
            codes, sizes = np.cumsum(opens_life(data)) - 1, sizes[opens_life(data)]

    def sample(generator: np.random.Generator) -> Observations:
        times = generator.multinomial(sizes.sum(), sizes / sizes.sum())[codes]
        return data.replace(count=times * (1.0 if cluster is None else data.count))[times > 0]

    return sample


def _whole_groups(data: Observations, cluster: Any) -> Sampler:
    """A group that is drawn twice has two factors, so its rows are copied, where others' counts would be raised."""
    (shared,) = data.design[GROUP]
    codes = np.unique(shared, return_inverse=True)[1] if cluster is None else groups(data, cluster, "cluster").codes
    if (apart := varies(codes, shared)).any():
        raise DataError(
            f"A group lies in several clusters in {describe_rows(data, apart)}. They must hold whole groups."
        )
    data, count = data.replace(table=None, ids=None), codes.max() + 1

    def sample(generator: np.random.Generator) -> Observations:
        times = generator.multinomial(count, np.full(count, 1 / count))[codes]
        return Groups().joined([data[times > copy] for copy in range(times.max())])

    return sample


def _new_deaths(model: Hazard, data: Observations) -> Sampler:
    causes = max(len(data.causes), 1)
    if (data.kind != data.kind[0]).any() or (data.cause != np.resize(data.cause[:causes], len(data))).any():  # type: ignore[index,union-attr]
        raise DataError("A parametric bootstrap takes lives, or one set of exposures, but not a combination.")
    expected, ratio, data = expected_deaths(model, data), column(data, "variance_ratio"), data.replace(table=None)

    def sample(generator: np.random.Generator) -> Observations:
        if column(data, "kind")[0] == CENTRAL:
            return data.replace(count=ratio * generator.poisson(expected / ratio))
        exposure = column(data, "exposure")[::causes]
        rates = expected.reshape(-1, causes) / np.where(exposure > 0, exposure, 1.0)[:, None]
        # With duplicate policies there are fewer independent lives, each of which counts for more.
        lives = np.maximum(np.round(exposure / ratio[::causes]), 1).astype(np.int64)
        counts = (
            generator.multinomial(lives, np.column_stack([rates, 1 - rates.sum(axis=1)])) * (exposure / lives)[:, None]
        )
        survivors = np.pad(counts[:, -1:], ((0, 0), (0, causes - 1)))
        return data.replace(count=counts[:, :-1].ravel(), survivors=survivors.ravel())

    return sample


def _shared_edges(data: Observations) -> np.ndarray | None:
    event = np.isfinite(data.upper)
    if (data.upper == data.lower)[event].all():
        return None
    edges = np.unique(np.concatenate([data.upper[event], data.lower[data.lower > data.entry]]))
    spanned = np.searchsorted(edges, data.upper[event]) - np.searchsorted(edges, data.lower[event], side="right")
    if (spanned != 0).any():
        raise DataError(
            "These intervals share no set of edges, so the data do not show when each life would have been seen. "
            'Give edges= and withdrawal=, or use kind="case".'
        )
    return edges


def _withdrawals(data: Observations, edges: np.ndarray | None) -> Callable[[np.random.Generator], np.ndarray]:
    """Each life's own withdrawal if it was seen; otherwise one drawn, given that it came after the event."""
    event = np.isfinite(data.upper)
    # Grouped withdrawals come at ages. Others are more alike in the time since entry, as when a study ends.
    origin = data.entry if edges is None else np.zeros(len(data))
    start, seen = data.entry - origin, np.where(event, data.upper, data.lower) - origin
    times, leaving = np.unique(seen[~event], return_counts=True)
    entered = np.searchsorted(np.sort(start), times, side="right" if edges is None else "left")
    at_risk = entered - np.searchsorted(np.sort(seen[event]), times, side="right") - (np.cumsum(leaving) - leaving)
    accrued = np.cumsum(-np.log(np.maximum(1 - leaving / np.maximum(at_risk, leaving), 1e-300)))
    passed = np.append(0.0, accrued)[np.searchsorted(times, seen)]

    def sample(generator: np.random.Generator) -> np.ndarray:
        drawn = np.append(times, np.inf)[np.searchsorted(accrued, passed + generator.exponential(size=len(data)))]
        return np.where(event, origin + drawn, data.lower)

    return sample


def parametric(model: Hazard | JointLives, data: Any, withdrawal: Any, edges: Any) -> Sampler:
    """New outcomes for the same lives, seen in the same way; or new deaths on the same exposures."""
    if isinstance(model, SharedFrailty) or getattr(data, "histories", False):
        raise DataError('The data do not say how a history would have gone on, or a group been seen. Use kind="case".')
    if isinstance(model, JointLives):
        return _new_couples(model, data, withdrawal, edges)
    if (column(data, "kind") != LIVES).any():
        return _new_deaths(model, data)
    lives, outcomes = _new_lives(model, data, withdrawal, edges)
    return lambda generator: outcomes(generator, generator.random((2, len(lives))))


def _new_couples(model: JointLives, data: Couples, withdrawal: Any, edges: Any) -> Sampler:
    each = enumerate(zip((model.first, model.second), data.lives, strict=True))
    lives, outcomes = zip(
        *(_new_lives(law, own, for_life(withdrawal, i), for_life(edges, i)) for i, (law, own) in each), strict=True
    )

    def sample(generator: np.random.Generator) -> Couples:
        uniforms = generator.random((2, 2, len(lives[0])))
        uniforms[0] = joined_uniforms(model, [life.entry for life in lives], uniforms[0], lives)
        return Couples(outcomes[0](generator, uniforms[:, 0]), outcomes[1](generator, uniforms[:, 1]))

    return sample


def _new_lives(
    model: Hazard, data: Observations, withdrawal: Any, edges: Any
) -> tuple[Observations, Callable[[np.random.Generator, np.ndarray], Observations]]:
    """A row for each life; and their outcomes, from two uniform numbers each, for the time and for the cause."""
    counts, labels = _whole_counts(data), tuple(model.by_cause())
    if counts.sum() > _MOST_LIVES:
        raise DataError(f'A parametric bootstrap draws each life, and takes {_MOST_LIVES:,} at most. Use kind="case".')
    uncertain = np.isin(
        data.cause, [-1, *(data.causes.index(name) for name in dict(data.cause_sets) if name in data.causes)]
    )
    if len(labels) > 1 and (uncertain & np.isfinite(data.upper)).any():
        raise DataError('The model does not say how causes come to be unknown. Use kind="case".')
    edges = _shared_edges(data) if edges is None else np.asarray(edges, dtype=float)
    rows = np.repeat(np.arange(len(data)), counts)
    if isinstance(withdrawal, str):
        withdrawal = source_table(data).numbers(withdrawal)
    given = None if withdrawal is None else np.broadcast_to(np.asarray(withdrawal, dtype=float), len(data))[rows]
    lives = unlinked(data).replace(table=None)[rows].replace(count=np.ones(len(rows)), causes=labels, cause_sets=())
    horizon, withdrawals = column(lives, "horizon"), _withdrawals(lives, edges)
    last = np.inf if edges is None else edges[-1]

    def sample(generator: np.random.Generator, uniforms: np.ndarray) -> Observations:
        time, cause = draw(model, lives.entry, horizon, uniforms, lives)
        limit = np.maximum(np.minimum(withdrawals(generator) if given is None else given, last), lives.entry)
        limit = np.where(np.isinf(time) & np.isinf(limit), lives.lower.max(), limit)
        event = time <= limit
        lower, upper = (time, time) if edges is None else group(lives.entry, time, limit, edges)
        return lives.replace(
            lower=np.where(event, lower, limit),
            upper=np.minimum(np.where(event, upper, np.inf), horizon),
            cause=np.where(event & bool(labels), cause, -1),
            exact=edges is None and lives.horizon is None,
        )

    return lives, sample
