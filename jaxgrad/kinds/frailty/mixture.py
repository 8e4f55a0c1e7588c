"""The mean over each group's factor of the likelihood of its rows, with exact derivatives.

Given the factor, the rows are plain ones under `ph`. Their derivatives follow by Louis's identity: the gradient is the
posterior mean of theirs, and the Hessian is the posterior mean of theirs plus the posterior covariance of their
gradient. The last free parameter is the log of the factor's variance.
"""

import abc
import functools
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from jaxgrad.covariates.effects import Column
from jaxgrad.engine import clusters, products
from jaxgrad.engine.flat import Flat
from jaxgrad.engine.kernels import gradient_kernel
from jaxgrad.engine.packed import Packed, Refinement
from jaxgrad.engine.placement import Kernel, Placement
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.regression import Regression
from jaxgrad.kinds.histories.carried import packed_rows
from jaxgrad.kinds.lives.columns import multiplicity
from jaxgrad.kinds.lives.derived import derived, survived, together
from jaxgrad.numerics import factors
from jaxgrad.numerics.precision import Array, namespace
from jaxgrad.observations.rows import CENTRAL, LIVES, Observations, column, in_bands

# The column of a design that numbers the groups.
GROUP = "#frailty group"
LOG_FACTOR = Column("#log factor")


def given_factor(model: Hazard) -> Hazard:
    """The model times each row's factor. It may have an effect on `ph` already, which the constructor would refuse."""
    law = object.__new__(Regression)
    vars(law).update(family=model, effects=(LOG_FACTOR,), targets=("ph",))
    return law


def with_factor(data: Observations, logs: Array) -> Observations:
    return data.replace(design={**data.design, LOG_FACTOR.key: (logs,)})


def is_coarse(data: Observations) -> Array:
    """Which rows have events that are known only to lie in an interval."""
    return (data.upper > data.lower) & (data.upper < np.inf) & (column(data, "kind") != CENTRAL)


def timed_events(data: Observations) -> Array:
    """Each row's power of the factor."""
    timed = data.upper == data.lower
    events = (timed if data.kind is None else timed | (data.kind == CENTRAL)) * data.count
    return events if data.variance_ratio is None else events / data.variance_ratio


def exposed_rows(data: Observations) -> Observations:
    """The rows without their events, whose terms are then minus the factor times a cumulative hazard."""
    if data.kind is None:
        return survived(data, data.entry, data.lower).replace(count=data.count)
    lives, xp = data.kind == LIVES, namespace(data.kind, data.count, data.upper)
    return data.replace(upper=xp.where(lives, np.inf, data.upper), count=xp.where(lives, data.count, 0.0), exact=False)


class Posterior(NamedTuple):
    """A row for each node: each group's log factor there, and the log of its posterior probability."""

    logs: np.ndarray
    shares: np.ndarray


class Mixture(abc.ABC):
    """Some rows in groups that are numbered from 0.

    Args:
        flat: The `SharedFrailty`.
        data: The rows, without weights.
        weights: Each group's.
        centers: As for `Packed`.
        placement: Likewise.
    """

    def __init__(
        self,
        flat: Flat,
        data: Observations,
        weights: np.ndarray,
        centers: Mapping[str, np.ndarray],
        placement: Placement,
    ) -> None:
        self.distribution, self.codes, self.weights = flat.model.distribution, data.design[GROUP][0], weights
        self.data, self.times = with_factor(data, np.broadcast_to(0.0, len(data))), multiplicity(data)
        own, shifts = derived(flat, given_factor(flat.model.family), centers)
        self.packed = lambda rows: packed_rows(own, rows, shifts, placement)
        self.seen, self.logs = self.packed(self.data), np.zeros(len(weights))
        self.events = np.bincount(self.codes, timed_events(data), len(weights))

    def values_of(self, rows: Packed, free: np.ndarray, times: np.ndarray) -> np.ndarray:
        sums = np.zeros(len(self.weights))
        for units, found in rows.unit_values(free[:-1]):
            clusters.add_by(sums, self.codes[units], times[units], found)
        return sums

    def scores_of(self, rows: Packed, free: np.ndarray, times: np.ndarray) -> np.ndarray:
        """A row for each group, with the sum of some rows' values and then of their gradients."""
        sums = np.zeros((len(self.weights), len(free)))
        for layout, units, found in rows.unit_scores(free[:-1]):
            clusters.add_by(sums, self.codes[units], times[units], products.dense_scores(layout, found))
        return sums

    def put(self, logs: np.ndarray, weights: np.ndarray | None = None) -> None:
        """Give each group's rows a factor, and a weight."""
        times = None if weights is None else self.times * weights[self.codes]
        self.logs = logs
        self.seen.rewrite({LOG_FACTOR.key: (logs.take(self.codes),)}, times)

    def pieces(self) -> list[Packed]:
        return self.seen.pieces()

    @abc.abstractmethod
    def expected(self, free: np.ndarray) -> np.ndarray:
        """Each group's cumulative hazard at a factor of 1, over the time that it is known to have lived."""

    @abc.abstractmethod
    def posterior(self, free: np.ndarray, count: int | None = None) -> tuple[np.ndarray, Posterior]:
        """Each group's log mean, in which terms free of the factor may be missing; and its posterior on nodes."""

    @abc.abstractmethod
    def total(self, kernel: Kernel, free: np.ndarray) -> tuple[float, np.ndarray, np.ndarray | None]:
        """The value, the gradient and, unless the kernel takes none, the Hessian."""

    @abc.abstractmethod
    def scores(self, free: np.ndarray) -> np.ndarray:
        """A row for each group, with its value and then its gradient, before its weight."""

    @abc.abstractmethod
    def mean_slopes(self, free: np.ndarray) -> np.ndarray:
        """A row for each group, with the gradient of its posterior mean."""

    @abc.abstractmethod
    def refine(self, free: np.ndarray) -> Refinement: ...

    def _normalized(self, free: np.ndarray, logs: np.ndarray, joint: np.ndarray) -> tuple[np.ndarray, Posterior]:
        joint = joint + factors.log_density(self.distribution, np.exp(free[-1]), logs)
        top = joint.max(axis=0)
        value = top + np.log(np.exp(joint - top).sum(axis=0))
        return value, Posterior(logs, joint - value)


def _split(sums: np.ndarray, size: int) -> tuple[float, np.ndarray, np.ndarray | None]:
    """The sums of rows that lack the last parameter, with zeros for it."""
    hessian = np.pad(sums[size:].reshape(size - 1, size - 1), (0, 1)) if len(sums) > size else None
    return sums[0], np.append(sums[1:size], 0.0), np.zeros((1, 1)) if size == 1 else hessian


class Timed(Mixture):
    """Rows with exact times, or central exposures. A group then tells of its factor only by two sums."""

    def _exposure(self, read: Callable[..., np.ndarray], free: np.ndarray) -> np.ndarray:
        """`values_of` or `scores_of` for each group's cumulative hazard, at a factor of 1."""
        if not (abs(self.logs) < 100).all():
            self.put(np.zeros(len(self.logs)), self.weights)
        with self.seen.eventless():
            return (read(self.seen, free, self.times).T * -np.exp(-self.logs)).T

    def expected(self, free: np.ndarray) -> np.ndarray:
        return self._exposure(self.values_of, free)

    def _nodes(self, free: np.ndarray, expected: np.ndarray, count: int | None) -> tuple[np.ndarray, Posterior]:
        ends = factors.posterior_range(self.distribution, np.exp(free[-1]), self.events, expected)
        logs, weights = factors.nodes(*ends, count or factors.nodes_needed(*ends))
        return self._normalized(free, logs, weights + self.events * logs - expected * np.exp(logs))

    def posterior(self, free: np.ndarray, count: int | None = None) -> tuple[np.ndarray, Posterior]:
        return self._nodes(free, self.expected(free), count)

    def _moments(self, free: np.ndarray, expected: np.ndarray) -> factors.Moments:
        if self.distribution == "gamma":
            return factors.gamma_moments(np.exp(free[-1]), self.events, expected)
        value, (logs, shares) = self._nodes(free, expected, None)
        first, second = factors.density_slopes(self.distribution, np.exp(free[-1]), logs)
        mean = functools.partial(np.einsum, "ij,ij->j", np.exp(shares))
        factor, slope = mean(sizes := np.exp(logs)), mean(first)
        sizes, first = sizes - factor, first - slope
        return factors.Moments(value, factor, mean(sizes**2), slope, mean(first**2 + second), mean(sizes * first))

    def _rest(self, moments: factors.Moments, expected: np.ndarray) -> np.ndarray:
        """What each group's value has beside that of its rows at its mean factor."""
        return moments.value - self.events * np.log(moments.mean) + moments.mean * expected

    def total(self, kernel: Kernel, free: np.ndarray) -> tuple[float, np.ndarray, np.ndarray | None]:
        exposure = None if kernel is gradient_kernel else self._exposure(self.scores_of, free)
        expected, weights = self.expected(free) if exposure is None else exposure[:, 0], self.weights
        moments = self._moments(free, expected)
        self.put(np.log(moments.mean), None if (weights == 1).all() else weights)
        value, gradient, hessian = _split(self.seen.total(kernel, free[:-1]), len(free))
        gradient[-1] = weights @ moments.slope
        if exposure is None or hessian is None:
            return value + weights @ self._rest(moments, expected), gradient, None
        slopes = exposure[:, 1:]
        hessian[:-1, :-1] += slopes.T @ (slopes * (weights * moments.spread)[:, None])
        hessian[-1] = hessian[:, -1] = np.append(-(weights * moments.cross) @ slopes, weights @ moments.curvature)
        return value + weights @ self._rest(moments, expected), gradient, hessian

    def scores(self, free: np.ndarray) -> np.ndarray:
        moments = self._moments(free, expected := self.expected(free))
        self.put(np.log(moments.mean))
        found = np.column_stack([self.scores_of(self.seen, free, self.times), moments.slope])
        found[:, 0] += self._rest(moments, expected)
        return found

    def mean_slopes(self, free: np.ndarray) -> np.ndarray:
        exposure = self._exposure(self.scores_of, free)
        moments = self._moments(free, exposure[:, 0])
        return np.column_stack([-exposure[:, 1:] * moments.spread[:, None], moments.cross])

    def refine(self, free: np.ndarray) -> Refinement:
        return self.seen.refine(free[:-1]) if self.seen.approximates else Refinement(False, 0.0)


class Coarse(Mixture):
    """Rows of any kind, which are evaluated at every node of their group's factor."""

    def __init__(
        self,
        flat: Flat,
        data: Observations,
        weights: np.ndarray,
        centers: Mapping[str, np.ndarray],
        placement: Placement,
    ) -> None:
        super().__init__(flat, data, weights, centers, placement)
        self.coarse = np.flatnonzero(coarse := is_coarse(data))
        self.counts = (data.count / column(data, "variance_ratio"))[self.coarse]
        self.exposed = self.packed(exposed_rows(self.data))
        self.intervals = self.packed(survived(self.data, data.lower, np.where(coarse, data.upper, data.lower)))

    def pieces(self) -> list[Packed]:
        return [*super().pieces(), *self.exposed.pieces(), *self.intervals.pieces()]

    def expected(self, free: np.ndarray) -> np.ndarray:
        return -self.values_of(self.exposed, free, self.exposed.times)

    def _range(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Found as if no interval's cause were known, since a cause says little of the factor."""
        accrued, codes = -self.intervals.values(free[:-1])[self.coarse], self.codes[self.coarse]

        def others(logs: np.ndarray) -> tuple[np.ndarray, ...]:
            terms = factors.interval_terms(accrued, logs[codes])
            return tuple(np.bincount(codes, self.counts * each, len(logs)) for each in terms)

        return factors.posterior_range(self.distribution, np.exp(free[-1]), self.events, self.expected(free), others)

    def posterior(self, free: np.ndarray, count: int | None = None) -> tuple[np.ndarray, Posterior]:
        ends = self._range(free)
        logs, joint = factors.nodes(*ends, count or factors.nodes_needed(*ends))
        for own, row in zip(logs, joint, strict=True):
            self.put(own)
            row += self.values_of(self.seen, free, self.times)
        return self._normalized(free, logs, joint)

    def _at_node(self, free: np.ndarray, logs: np.ndarray) -> np.ndarray:
        """Each group's gradient at one node, which has been `put`."""
        slope = factors.density_slopes(self.distribution, np.exp(free[-1]), logs)[0]
        return np.column_stack([self.scores_of(self.seen, free, self.times)[:, 1:], slope])

    def total(self, kernel: Kernel, free: np.ndarray) -> tuple[float, np.ndarray, np.ndarray | None]:
        if kernel is gradient_kernel:
            sums = self.weights @ self.scores(free)
            return sums[0], sums[1:], None
        values, posterior = self.posterior(free)
        means, hessian = np.zeros((len(values), len(free))), np.zeros((len(free),) * 2)
        for logs, shares in zip(posterior.logs, np.exp(posterior.shares), strict=True):
            self.put(logs, weights := shares * self.weights)
            slopes = self._at_node(free, logs)
            means += slopes * shares[:, None]
            hessian += _split(self.seen.total(kernel, free[:-1]), len(free))[2] + slopes.T @ (slopes * weights[:, None])
            hessian[-1, -1] += weights @ factors.density_slopes(self.distribution, np.exp(free[-1]), logs)[1]
        return self.weights @ values, self.weights @ means, hessian - means.T @ (means * self.weights[:, None])

    def _mean(self, free: np.ndarray, posterior: Posterior, sizes: np.ndarray | float = 1.0) -> np.ndarray:
        """The posterior mean of each group's gradient times some `sizes`."""
        found = np.zeros((len(self.weights), len(free)))
        for logs, shares in zip(posterior.logs, np.exp(posterior.shares) * sizes, strict=True):
            self.put(logs)
            found += self._at_node(free, logs) * shares[:, None]
        return found

    def scores(self, free: np.ndarray) -> np.ndarray:
        values, posterior = self.posterior(free)
        return np.column_stack([values, self._mean(free, posterior)])

    def mean_slopes(self, free: np.ndarray) -> np.ndarray:
        posterior = self.posterior(free)[1]
        sizes = np.exp(posterior.logs)
        return self._mean(free, posterior, sizes - (sizes * np.exp(posterior.shares)).sum(axis=0))

    def refine(self, free: np.ndarray) -> Refinement:
        if not self.seen.approximates:
            return Refinement(False, 0.0)
        found = [rows.refine(free[:-1]) for rows in (self.exposed, self.intervals)]
        # A row's own integral is hardest at a high factor, so it is checked at the highest that matters.
        logs, shares = self.posterior(free)[1]
        self.put(np.where(shares > -12, logs, -np.inf).max(axis=0), self.weights)
        return together([*found, self.seen.refine(free[:-1])])


def mixture(
    flat: Flat, data: Observations, weights: np.ndarray, centers: Mapping[str, np.ndarray], placement: Placement
) -> Mixture:
    exact = data.exact and data.kind is None
    coarse = not exact and ((is_coarse(data) | in_bands(data)) & (multiplicity(data) > 0)).any()
    return (Coarse if coarse else Timed)(flat, data, weights, centers, placement)
