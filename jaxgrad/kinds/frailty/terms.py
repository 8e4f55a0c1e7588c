"""A group's log-likelihood, from sums over its rows. Every fit and every traced call goes through here.

It is the log of the mean, over the group's factor `Z`, of the product of its rows' likelihoods. With exact times the
rows tell of `Z` only by their number of events and their cumulative hazard. Other rows are taken at nodes of `log Z`.
"""

from typing import Any

import jax
import jax.numpy as jnp

from jaxgrad.engine.mapping import Grouping
from jaxgrad.numerics import factors
from jaxgrad.numerics.arrays import (
    ByGroup,
    ByNode,
    ByRow,
    array_module,
)
from jaxgrad.numerics.precision import Scalar


def log_joint(distribution: str, given: Any, log_variance: Scalar, log_factors: Any, log_weights: Any) -> Any:
    """The term of a node, at which the rows have the log-likelihood `given`. The mean is the sum of their `exp`."""
    variance = array_module(log_variance).exp(log_variance)
    return given + log_weights + factors.log_density(distribution, variance, log_factors)


def timed_joint(
    distribution: str, count: int, expected: ByGroup, log_variance: Scalar, events: ByGroup, *ends: ByGroup
) -> tuple[ByNode, ByNode]:
    """For exact times: the nodes between the ends of each posterior, and `log_joint` less what is free of `Z`."""
    log_factors, log_weights = factors.nodes(ends[0], ends[1], count)
    given = events[None] * log_factors - expected[None] * array_module(log_factors).exp(log_factors)
    return log_factors, log_joint(distribution, given, log_variance, log_factors, log_weights)


def log_mean(
    distribution: str, count: int, expected: ByGroup, log_variance: Scalar, events: ByGroup, *ends: ByGroup
) -> ByGroup:
    """`log E[Z^events exp(-Z expected)]`. A gamma factor has a closed form, and needs no nodes or ends."""
    if distribution == "gamma":
        return factors.gamma_log_mean(jnp.exp(log_variance), events, expected)
    return jax.nn.logsumexp(timed_joint(distribution, count, expected, log_variance, events, *ends)[1], axis=0)


def beside_rows(mean: ByGroup, events: ByGroup, expected: ByGroup, log_factors: ByGroup) -> ByGroup:
    """For exact times: a group's log-likelihood less that of its rows at any one factor, from its `log_mean`."""
    return mean - events * log_factors + array_module(log_factors).exp(log_factors) * expected


def coarse_range(
    distribution: str, variance: Scalar, events: ByGroup, expected: ByGroup, intervals: Grouping, accrued: ByRow
) -> tuple[ByGroup, ByGroup]:
    """The ends of each posterior, given also the events in `intervals` and the hazard `accrued` over each.

    It is found as if no interval's cause were known, since a cause says little of the factor.
    """

    def of_intervals(log_factors: ByGroup) -> tuple[ByGroup, ...]:
        return tuple(map(intervals.sums, factors.interval_terms(accrued, log_factors[intervals.codes])))

    return factors.posterior_range(distribution, variance, events, expected, of_intervals)
