"""Observed against expected prevalence: the share of a panel's lives in each state, over time."""

from typing import Any, NamedTuple

import numpy as np

from jaxgrad.covariates.effects import inputs
from jaxgrad.errors import DataError
from jaxgrad.fitting.fitted import Fit
from jaxgrad.hazards.multistate import StateModel, graph_of, require_multistate
from jaxgrad.inference.refitting import data_of, with_estimates
from jaxgrad.kinds.states.columns import membership
from jaxgrad.kinds.states.packed import multipliers_of
from jaxgrad.kinds.states.quantities import occupancy
from jaxgrad.likelihood.kind import bind
from jaxgrad.numerics.precision import float64
from jaxgrad.observations.panels import Panel, enters, opens_life
from jaxgrad.quantities.undefined import warn_if_undefined


def _expected(model: StateModel, first: Panel, times: np.ndarray) -> np.ndarray:
    """By time and state, from each life's first visit. Lives that begin alike are worked out once."""
    source = membership(model, first).argmax(axis=1)[first.source]
    keys = np.column_stack([first.start, source, *inputs(model, first).values()])
    _, examples, codes = np.unique(keys, axis=0, return_index=True, return_inverse=True)
    cohort, when = np.nonzero(first.start[examples, None] <= times)
    rows = examples[cohort]
    expected = np.zeros((len(times), len(model.states)))
    if len(rows):
        shares = occupancy(model, first[rows], source[rows], first.start[rows], times[when])
        np.add.at(expected, when, shares * np.bincount(codes.ravel(), multipliers_of(first))[cohort, None])
    return expected


class _Stays(NamedTuple):
    """Lives that are taken to be in `source` from `start` to `change`, and in `target` from then to `end`."""

    source: np.ndarray
    target: np.ndarray
    start: np.ndarray
    change: np.ndarray
    end: np.ndarray
    weight: np.ndarray

    def at_risk(self, times: np.ndarray, states: int) -> np.ndarray:
        """By time and state, the lives that are there just before."""
        steps = np.zeros((len(times) + 1, states))
        for state, low, high in ((self.source, self.start, self.change), (self.target, self.change, self.end)):
            np.add.at(steps, (np.searchsorted(times, low, "right"), state), self.weight)
            np.add.at(steps, (np.searchsorted(times, high, "right"), state), -self.weight)
        return np.cumsum(steps, axis=0)[:-1]


def _stays(model: StateModel, data: Panel) -> _Stays:
    """One for each run, and each state in which it may have ended."""
    members = membership(model, data)
    size = len(model.states)
    numbers = members.argmax(axis=1)
    is_known = members.sum(axis=1) == 1
    heads = np.flatnonzero(data.run)
    tails = heads + data.run[heads] - 1
    source = numbers[data.source[heads]]
    last = data.target[tails]

    # A life that left for one of several states is shared among them, as those are whose state is known.
    shares = np.full((size, size), 1e-12)
    np.add.at(shares, (source, numbers[last]), multipliers_of(data)[heads] * is_known[last])
    shares = np.where(members[last, source, None], np.eye(size)[source], shares[source] * members[last])
    shares /= np.maximum(shares.sum(axis=1, keepdims=True), np.finfo(float).tiny)
    runs, target = np.nonzero(shares)
    heads, tails, source = (column[runs] for column in (heads, tails, source))

    start = data.start[heads]
    end = data.end[tails]
    earliest = np.where(members[data.source[tails], target], start, data.start[tails])
    change = np.where(enters(data)[tails] | (source == target), end, (earliest + end) / 2)
    return _Stays(source, target, start, change, end, multipliers_of(data)[heads] * shares[runs, target])


def _observed(model: StateModel, data: Panel, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By time and state: the product-limit estimate for all who have entered, and the lives still being followed."""
    size = len(model.states)
    stays = _stays(model, data)
    moves = _Stays(*(column[stays.source != stays.target] for column in stays))
    first = opens_life(data)
    moments = np.unique(np.concatenate([moves.change, data.start[first], times]))

    entrants = np.zeros((len(moments), size))
    first_states = membership(model, data).argmax(axis=1)[data.source[first]]
    np.add.at(entrants, (np.searchsorted(moments, data.start[first]), first_states), multipliers_of(data)[first])
    # At each moment, the share of those in one state who pass to another.
    flows = np.zeros((len(moments), size, size))
    np.add.at(flows, (np.searchsorted(moments, moves.change), moves.source, moves.target), moves.weight)
    flows /= np.maximum(stays.at_risk(moments, size), flows.sum(axis=2) + np.finfo(float).tiny)[:, :, None]
    flows[:, np.arange(size), np.arange(size)] = 1 - flows.sum(axis=2)

    lives = np.zeros((len(moments), size))
    for i in range(len(moments)):
        lives[i] = lives[i - 1] @ flows[i] + entrants[i]
    wanted = np.searchsorted(moments, times)
    followed = np.maximum(stays.at_risk(times, size) + entrants[wanted], 0.0)
    return lives[wanted], np.where(graph_of(model).live, followed.round(9), np.nan)


def prevalence(fit: Fit | StateModel, times: Any = None, data: Panel | None = None) -> Any:
    """A pandas frame by time and state, with the `observed` and `expected` shares of all lives that have entered.

    `observed` is the Aalen-Johansen estimate, in which a change between two visits is put halfway, and a life that
    is last seen in a set of states keeps the one that it had. `expected` follows each life from its first visit, with
    the covariates that it had then. `followed` is how many lives in the state are still under observation.

    Args:
        fit: A fit of a `MultiState`; or the model alone, with `data`.
        times: By default, eleven that span the data.
        data: A panel; by default the fit's own.
    """
    import pandas as pd

    fit = with_estimates(fit, any_model=True)
    require_multistate(fit.model)
    model, data = bind(fit.model, data_of(fit) if data is None else data)
    if not data.by_life:
        raise DataError("Prevalence follows lives from visit to visit, and a table of transitions has none.")
    times = np.linspace(data.start.min(), data.end.max(), 11) if times is None else np.unique(np.asarray(times, float))
    if not np.isfinite(times).all():
        raise DataError("'times' must be finite.")
    with float64():
        expected = _expected(model, data.replace(table=None, later=None, longest=1)[opens_life(data)], times)
    warn_if_undefined("expected prevalence", model, expected)
    observed, followed = _observed(model, data, times)
    total = observed.sum(axis=1, keepdims=True)
    total[total == 0] = np.nan
    observed[times > data.end.max()] = np.nan
    columns = {"observed": observed / total, "expected": expected / total, "followed": followed}
    index = pd.MultiIndex.from_product([times, model.states], names=["time", "state"])
    return pd.DataFrame({name: values.ravel() for name, values in columns.items()}, index)
