"""Times that are equal but for round-off, made equal.

In floating point 60.1 + 0.2 exceeds 60.3, so a life that left at 60.3 would outlive one that entered then.
"""

from collections.abc import Callable

import numpy as np

from jaxgrad.numerics.precision import ArrayT, Scalar, absolute, is_traced, namespace
from jaxgrad.observations.rows import Observations

# The tolerance of R's survfit, by which two lives' times tie.
_TIED = np.finfo(float).eps ** 0.5
# An edge is a round number, so only the errors of arithmetic need allowing for.
_AT_EDGE = 5e-13
_BLOCK = 2**15


def tidied(times: ArrayT) -> ArrayT:
    """The times, with each that misses a number of three decimals only by round-off set to it.

    This reads one time at a time, so it gives the same for a batch of rows as for all. It copies only if it must.
    """
    if not isinstance(times, np.ndarray) or times.ndim != 1:
        return times
    if len(times) > 1 and times.strides == (0,):
        return np.broadcast_to(tidied(times[:1]), times.shape)
    result = times
    with np.errstate(invalid="ignore", over="ignore"):
        for start in range(0, len(times), _BLOCK):
            block = times[start : start + _BLOCK]
            rounded = block.round(3)
            error = np.abs(block - rounded)
            near = np.flatnonzero((error < 1e-9) & (error > 0))
            near = near[(error[near] <= 1e-12 + 1e-15 * np.abs(rounded[near])) & (rounded[near] != 0)]
            if len(near):
                result = times.copy() if result is times else result
                result[start + near] = rounded[near]
    return result


def at_edge(times: ArrayT, edges: ArrayT) -> ArrayT:
    """The times, with each that misses its own edge only by round-off set to it."""
    if is_traced(times, edges):
        return times
    with np.errstate(invalid="ignore"):
        near = (np.abs(times - edges) < _AT_EDGE * np.abs(edges)) & (times != edges)
    return np.where(near, edges, times) if near.any() else times


def at_nearest(times: np.ndarray, edges: np.ndarray) -> np.ndarray:
    """The same for increasing edges that all the times share."""
    return at_edge(times, edges[np.searchsorted(edges[:-1] / 2 + edges[1:] / 2, times)])


def follows_closely(times: ArrayT, span: Scalar) -> ArrayT:
    """For each of some times in order but the first, whether it ties with the one before. This can be traced."""
    xp = namespace(times, span)
    size = xp.maximum(absolute(times[:-1]), absolute(times[1:]))
    typical = xp.median(size[:: len(size) // 4096 + 1]) if len(size) else 0.0
    return xp.diff(times) <= xp.maximum(_TIED * xp.minimum(size, span), 1e-14 * xp.maximum(size, typical))


def ranked(times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each time's place among the distinct ones once they are `tied`, and those."""
    order, ranks = np.argsort(times), np.empty(len(times), int)
    times = times[order]
    fresh = np.append(True, ~follows_closely(times, times[-1] - times[0]))
    ranks[order] = np.cumsum(fresh) - 1
    return ranks, times[fresh]


def tied(*columns: np.ndarray) -> list[np.ndarray]:
    """The columns, with each run of times that differ only by round-off set to its least, as in R's `aeqSurv`.

    R measures a gap against 1 and against the mean time. Here it is measured against the times on its two sides, or
    the range of all if that is less, so that neither a small unit nor a far origin ties what is really apart.
    """
    times = np.unique(np.concatenate(columns))
    times = times[np.isfinite(times)]
    if len(times) < 2:
        return list(columns)
    follows = np.append(False, follows_closely(times, times[-1] - times[0]))
    if not follows.any():
        return list(columns)
    import pandas as pd

    # Few times move, so a hash table of them is much faster than a search among all.
    moved, least = pd.Index(times[follows]), times[~follows][np.cumsum(~follows)[follows] - 1]
    return [np.where((index := moved.get_indexer(own)) < 0, own, least[index]) for own in columns]


def _times(data: Observations) -> dict[str, np.ndarray]:
    names = ("entry", "lower", "upper", "horizon")
    return {name: np.asarray(getattr(data, name)) for name in names if getattr(data, name) is not None}


def with_times(data: Observations, move: Callable[[np.ndarray], np.ndarray]) -> Observations:
    """The rows with each column of times moved."""
    return data.replace(**{name: move(times) for name, times in _times(data).items()})


def with_ties(data: Observations) -> Observations:
    """The rows with all their times tied."""
    times = _times(data)
    return data.replace(**dict(zip(times, tied(*times.values()), strict=True)))
