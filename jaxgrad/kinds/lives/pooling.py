"""The log-likelihood of lives under a bare model, from weights that they put on the nodes of one mesh.

Survival is linear in the hazards at the nodes, and an exact event in their logarithms. The probability of an event in
an interval is linear in the densities there. So no row meets the law, and there is nothing to compile for the rows.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxgrad.integration.rules import jets, moments, panels
from jaxgrad.integration.rules.expansion import Expansion
from jaxgrad.integration.rules.panels import ORDER
from jaxgrad.observations.rows import Observations

_MOST_PIECES = 10**6
# The most cumulative hazard: in all, and in the last step of a run towards 0, where only its total is right.
_DEEPEST, _IN_LAST_STEP = 500.0, 1e-6
_TO_SERIES = panels.to_series(ORDER)
# From a series to its integral up to each node.
_TO_NODES = (moments.powers(2 * panels.gauss(ORDER)[0] - 1).T @ moments.INTEGRALS).T


class Pooled(NamedTuple):
    """Derivatives in the changes in which the leaves' jets are taken; and each panel's error in one life's term."""

    value: float
    gradient: np.ndarray
    hessian: np.ndarray
    errors: np.ndarray


def _tails(series: np.ndarray) -> np.ndarray:
    return abs(series[..., -2]) + abs(series[..., -1])


class Pool:
    """Lives, none of them right-truncated.

    Args:
        data: Their rows.
        times: Each row's multiplier.
        members: From `membership`. An exact event has one cause.
    """

    def __init__(self, data: Observations, times: np.ndarray, members: np.ndarray) -> None:
        exact = data.upper == data.lower
        coarse = ~exact & (data.upper < np.inf) & (times != 0)
        # The integral of a density runs from the first edge, so it holds the survival to its own start.
        timed = ~coarse if coarse.any() else slice(None)
        late = data.entry > data.entry.min()
        causes = members.T[:, data.cause[timed]] if members.shape[1] > 1 else np.ones((1, 1))
        self.exits = data.lower[timed], np.vstack([times[timed], causes * (times * exact)[timed]])
        self.entries = (data.entry[late], times[late][None])
        self.size = float(abs(times).sum())
        self.first_events = [self.exits[0].min(initial=np.inf, where=own != 0) for own in self.exits[1][1:]]
        labels, kinds = np.unique(data.cause[coarse], return_inverse=True)
        self.members = members[labels].astype(float)
        self.multipliers = times[coarse]
        self.ranges = data.lower[coarse], data.upper[coarse], kinds
        self._on = functools.lru_cache(1)(self._laid)

    def _laid(self, key: bytes) -> tuple[np.ndarray, np.ndarray, moments.Pieces | None]:
        edges = np.frombuffer(key)
        exits, (entries,) = (moments.at_times(edges, *each) for each in (self.exits, self.entries))
        pieces = moments.pieces(edges, *self.ranges, _MOST_PIECES) if len(self.multipliers) else None
        return moments.up_to(entries - exits[0]), exits[1:] @ moments.POLYNOMIALS, pieces

    def log_errors(self, laws: Sequence[Expansion]) -> np.ndarray | None:
        """Each panel's error in the log hazards that `at` needs; None if no mesh would let it have them."""
        total = np.zeros(len(laws[0].low))
        for law, first in zip(laws, self.first_events, strict=True):
            if (errors := law.log_errors() if first < np.inf else 0.0) is None:
                return None
            total += errors * (law.high >= first)
        return total

    def at(self, laws: Sequence[Expansion], spans: Sequence[slice]) -> Pooled | None:
        """From each cause's jets on the same edges. None where those cannot stand for the laws."""
        if not all(panels.usable(law.closed[..., 0]).all() for law in laws):
            return None
        survival, events, pieces = self._on(laws[0].used.tobytes())
        size = spans[-1].stop
        errors = np.zeros(len(survival))
        series = [law.closed.swapaxes(1, 2) @ _TO_SERIES for law in laws]
        linear = [np.einsum("pjn,pn->j", each, survival) for each in series]
        for law, own, found, total in zip(laws, events, series, linear, strict=True):
            errors += _tails(found[:, 0]) * abs(survival).max(axis=1) / self.size
            if own.any():
                total += np.einsum("pjn,pn->j", law.log_series, own)
        value = sum(each[0] for each in linear)
        hessian = np.zeros((size, size))
        if len(self.multipliers):
            if pieces is None or (coarse := self._intervals(laws, series, spans, pieces, linear)) is None:
                return None
            value = value + coarse[0]
            hessian = coarse[1]
            errors = errors + coarse[2]
        gradient = np.concatenate([each[1 : 1 + law.size] for law, each in zip(laws, linear, strict=True)])
        for law, span, each in zip(laws, spans, linear, strict=True):
            i, j = jets.pairs(law.size)
            own = np.zeros((law.size, law.size))
            own[i, j] = own[j, i] = each[1 + law.size :]
            hessian[span, span] += own
        return Pooled(value, gradient, hessian, errors)

    def _intervals(
        self,
        laws: Sequence[Expansion],
        series: Sequence[np.ndarray],
        spans: Sequence[slice],
        pieces: moments.Pieces,
        linear: list[np.ndarray],
    ) -> tuple[float, np.ndarray, np.ndarray] | None:
        """Their value, the products of first derivatives in their Hessian, and their errors.

        Their other derivatives are linear in the laws' jets, and are added to `linear`.
        """
        mass = np.sum([each[:, 0, 0] for each in series], axis=0)
        first, *_ = laws
        if (
            mass.sum() > _DEEPEST
            or (mass[panels.is_last_step(first.low, first.high, first.span.scale)] > _IN_LAST_STEP).any()
        ):
            return None
        # From here on, the nodes of all panels lie along the last axis.
        count = len(mass)
        hazards = []
        accrued = []
        for law, own in zip(laws, series, strict=True):
            found = own @ _TO_NODES
            found[1:] += np.cumsum(own[:-1, :, :1], axis=0)
            accrued.append(found.swapaxes(0, 1).reshape(own.shape[1], -1))
            hazards.append(law.closed.reshape(-1, own.shape[1]).T)
        alive = np.exp(-sum(each[0] for each in accrued))
        falls, rises = (
            np.concatenate([each[1 : 1 + law.size] for law, each in zip(laws, both, strict=True)])
            for both in (accrued, hazards)
        )
        cause = np.repeat(np.arange(len(laws)), [law.size for law in laws])
        densities = self.members @ np.array([each[0] for each in hazards]) * alive
        slopes = self.members[:, cause, None] * (rises * alive) - densities[:, None] * falls
        both = np.concatenate([densities[:, None], slopes], axis=1).reshape(len(densities), -1, count, ORDER)
        both = both.swapaxes(1, 2).reshape(-1, both.shape[1], ORDER) @ _TO_SERIES
        chances, *scores = pieces.integrals(both)
        # Until the mesh is fine enough, a small probability may come out negative.
        chances = abs(chances)
        weights = pieces.summed(self.multipliers / chances, len(both))
        errors = (_tails(both[:, 0]) * abs(weights[:, 0])).reshape(-1, count).sum(axis=0) / self.size
        weights = (weights @ _TO_SERIES.T).reshape(len(densities), -1)
        on_hazards = self.members.T @ weights * alive
        on_accrued = (weights * densities).sum(axis=0)
        for total, hazard, cumulative, own in zip(linear, hazards, accrued, on_hazards, strict=True):
            total += hazard @ own - cumulative @ on_accrued
        across = (rises * on_hazards[cause]) @ falls.T
        means = np.array(scores) / chances
        products = (falls * on_accrued) @ falls.T - across - across.T - (means * self.multipliers) @ means.T
        return float(self.multipliers @ np.log(chances)), products, errors
