"""The parametric bootstrap: new outcomes for the same lives, or new deaths on the same exposures."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from jaxgrad.errors import DataError, DataWarning
from jaxgrad.hazards.base import Hazard
from jaxgrad.inference.resampling import whole_counts
from jaxgrad.kinds.lives.drawing import draw, group
from jaxgrad.kinds.lives.expectation import expected_deaths
from jaxgrad.likelihood.kind import Sampler
from jaxgrad.observations.rows import CENTRAL, LIVES, Observations, column, source_table, unlinked

_MOST_LIVES = 20_000_000

# From a generator for withdrawals, two rows of uniform numbers for times and causes, and the model's covariates.
Outcomes = Callable[[np.random.Generator, np.ndarray, Observations], Observations]


def counts_to_draw(data: Any) -> np.ndarray:
    """How many lives are to be drawn for each row."""
    counts = whole_counts(data)
    if counts.sum() > _MOST_LIVES:
        raise DataError(f'A parametric bootstrap draws each life, and takes {_MOST_LIVES:,} at most. Use kind="case".')
    return counts


def new_deaths(model: Hazard, data: Observations) -> Sampler:
    """New deaths on the same exposures."""
    causes = max(len(data.causes), 1)
    if (data.kind != data.kind[0]).any() or (data.cause != np.resize(data.cause[:causes], len(data))).any():  # type: ignore[index,union-attr]
        raise DataError("A parametric bootstrap takes lives, or one set of exposures, but not a combination.")
    expected = expected_deaths(model, data)
    ratio = column(data, "variance_ratio")
    data = data.replace(table=None)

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
    start = data.entry - origin
    seen = np.where(event, data.upper, data.lower) - origin
    times, leaving = np.unique(seen[~event], return_counts=True)
    entered = np.searchsorted(np.sort(start), times, side="right" if edges is None else "left")
    at_risk = entered - np.searchsorted(np.sort(seen[event]), times, side="right") - (np.cumsum(leaving) - leaving)
    accrued = np.cumsum(-np.log(np.maximum(1 - leaving / np.maximum(at_risk, leaving), 1e-300)))
    passed = np.append(0.0, accrued)[np.searchsorted(times, seen)]

    def sample(generator: np.random.Generator) -> np.ndarray:
        drawn = np.append(times, np.inf)[np.searchsorted(accrued, passed + generator.exponential(size=len(data)))]
        return np.where(event, origin + drawn, data.lower)

    return sample


def one_row_a_life(data: Observations) -> Observations:
    """Refuse lives that have several rows, since nothing says how those would have gone on."""
    if data.life is not None and len(np.unique(data.life)) < len(data):
        raise DataError(
            "A life has several rows, and the data do not say how its history would have gone on after an event: "
            'with which covariates, and for how long it would have been seen. Use kind="case".'
        )
    return unlinked(data)


def has_exposures(data: Observations, withdrawal: Any, edges: Any) -> bool:
    """Whether deaths are to be drawn on exposures, rather than outcomes for lives."""
    exposed = bool((column(data, "kind") != LIVES).any())
    if exposed and (withdrawal is not None or edges is not None):
        message = "Exposures have no lives to follow, so withdrawal and edges do not apply. Leave them out."
        warnings.warn(message, DataWarning, stacklevel=5)
    return exposed


def parametric(model: Hazard, data: Observations, withdrawal: Any, edges: Any) -> Sampler:
    """New outcomes for the same lives, seen in the same way; or new deaths on the same exposures."""
    if has_exposures(data, withdrawal, edges):
        return new_deaths(model, data)
    lives, outcomes = new_lives(model, one_row_a_life(data) if data.histories else data, withdrawal, edges)
    return lambda generator: outcomes(generator, generator.random((2, len(lives))), lives)


def new_lives(model: Hazard, data: Observations, withdrawal: Any, edges: Any) -> tuple[Observations, Outcomes]:
    """A row for each life, and what draws their outcomes."""
    counts = counts_to_draw(data)
    labels = tuple(model.by_cause())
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
    horizon = column(lives, "horizon")
    withdrawals = _withdrawals(lives, edges)
    last = np.inf if edges is None else edges[-1]

    def sample(generator: np.random.Generator, uniforms: np.ndarray, covariates: Observations) -> Observations:
        time, cause = draw(model, lives.entry, horizon, uniforms, covariates)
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
