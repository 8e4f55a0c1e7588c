"""What a maximum's covariance is made of: the information, and the middle of any sandwich."""

from collections.abc import Mapping

import numpy as np

from jaxgrad.engine.sources.base import Source
from jaxgrad.errors import DataError
from jaxgrad.fitting.opening import in_memory
from jaxgrad.fitting.outcome import Request
from jaxgrad.fitting.search import verdict as judge
from jaxgrad.fitting.search.bends.summit import Summit
from jaxgrad.fitting.search.objective import Objective
from jaxgrad.fitting.search.subspace import Subspace
from jaxgrad.numerics.arrays import Free, Square


def _score_products(objective: Objective, free: Free, source: Source, centers: Mapping[str, np.ndarray]) -> Square:
    """The outer products of the scores, as an estimate of the information."""
    if source.sample.weight is None:
        return objective.sums.score_products(free)
    # Products of scores hold each weight twice, and the information holds it once.
    flat = objective.flat
    data = source.sample if source.whole is None else source.whole
    sums = in_memory(flat.model, data.replace(weight=np.sqrt(data.weight))).sums(flat, centers)
    sums.refine(free)
    return sums.score_products(free) * source.totals.weight / source.kind.totals(flat, data).weight


def information(
    objective: Objective,
    summit: Summit,
    searched: Subspace,
    source: Source,
    centers: Mapping[str, np.ndarray],
    stiffness: np.ndarray,
) -> tuple[Subspace, np.ndarray, str]:
    """The directions that have a variance, the information in them, and where that comes from.

    Args:
        objective: What was maximized.
        summit: Where the search ended.
        searched: The directions that it began with.
        source: The units.
        centers: What was taken from their covariates.
        stiffness: The Hessian of any penalty.
    """
    solution = summit.solution
    if not (summit.kinks or summit.scored):
        return solution.space, -objective.unit * solution.state.hessian, "hessian"
    # The search held the parameters that lie at a bend, and they become directions again, after its own.
    bent = np.isin(searched.leaders, summit.kinks)
    new_coordinates = np.where(bent, solution.space.size + np.cumsum(bent) - 1, -1)
    by_parameter = np.append(new_coordinates, -1)[searched.coordinates]
    space = Subspace(solution.space.offset, np.maximum(solution.space.coordinates, by_parameter))
    if not summit.scored:
        from_hessian = space.reduced(-objective.unit * objective(solution.free)[2])
        if not judge.singular(objective.flat, space, from_hessian):
            return space, from_hessian, "hessian"
    # At a bend the Hessian has the curvature of the exposure, and lacks that of the events, which cancels it.
    return space, space.reduced(_score_products(objective, solution.free, source, centers) + stiffness), "scores"


def sandwich_middle(objective: Objective, free: Free, source: Source, request: Request) -> tuple[Square, str] | None:
    """With the name of the covariance; None if that is no sandwich."""
    if not (request.clustered or request.robust):
        return None
    if source.totals.details.get("binomial causes"):
        raise DataError("A sandwich needs independent rows, and initial exposures by cause are not. Use central ones.")
    if not request.clustered:
        return objective.sums.score_products(free), "sandwich"
    middle, clusters = objective.sums.cluster_products(free, objective.flat.generic)
    if clusters < 2:
        raise DataError("All rows are in one cluster, which leaves nothing to estimate a covariance from.")
    return middle, "clustered"
