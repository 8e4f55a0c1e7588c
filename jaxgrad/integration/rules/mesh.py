"""Finding on the host the edges between which one polynomial describes a function.

Panels are cut until their Legendre series have died away and agree with the function at two thousand probes, so a
smooth function needs few, and nothing that a probe touches is missed.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxgrad.integration.rules import panels
from jaxgrad.integration.rules.panels import ORDER, Span, Survey

Function = Callable[[np.ndarray], np.ndarray]

PROBES = 2048
MOST_PANELS = 8192
# A mesh is made this fine, and is kept for as long as it stays within `_SLACK` times that.
TOLERANCE = 1e-11
_SLACK = 100.0
# Where a run towards 0 is first cut, in e-folds below its start.
_RUN = np.exp(-np.array([3.0, 7.0, 13.0, 23.0, 45.0]))
# Shares of the span so small that only a power of time differs between them.
_TINY = np.array([1e-30, 1e-20])
# From values at the nodes to a polynomial in a variable from -1 to 1, by way of the series, which keeps the digits.
_POWERS = np.array(
    [np.pad(np.polynomial.legendre.leg2poly(row[: k + 1]), (0, ORDER - k - 1)) for k, row in enumerate(np.eye(ORDER))]
)


class Found(NamedTuple):
    """The result of `find`.

    Attributes:
        points: The edges that the function needs, besides its own jumps and the ends.
        end: The last edge: the span's reach, or sooner if the integral has used up its depth.
        error: What is left unresolved, relative to the whole integral.
        crowded: Whether the search ran out of panels.
    """

    points: np.ndarray
    end: float
    error: float
    crowded: bool


def probes(span: Span, evidence: np.ndarray) -> np.ndarray:
    """Times spread evenly over a span, and those at which events give reason to look."""
    even = (np.arange(PROBES) + 0.5) / PROBES
    spread = [span.low + (span.high - span.low) * even]
    if span.reach > span.high:
        spread += [span.high + (span.reach - span.high) * even**power for power in (1, 4)]
    return np.sort(np.concatenate([*spread, evidence[(evidence > span.low) & (evidence < span.reach)]]))


def _survey(
    function: Function, low: np.ndarray, high: np.ndarray, span: Span, times: np.ndarray, seen: np.ndarray
) -> Survey:
    """Judge panels, in increasing order, by their own samples and by the probes that lie inside them."""
    nodes, slopes = panels.sampled(low, high, ORDER, True, ends=True)
    values = function(nodes) * slopes
    found = panels.survey(values, low, high, span.scale)
    first = np.searchsorted(times, nodes[:, -2], "right")
    last = np.searchsorted(times, nodes[:, -1], "left")
    counts = np.maximum(last - first, 0) * ~panels.is_last_step(low, high, span.scale)
    if not (probed := counts > 0).any():
        return found
    starts = np.cumsum(counts) - counts
    chosen = np.arange(counts.sum()) + np.repeat(first - starts, counts)
    wide = panels.is_wide(low, high)
    origin = np.where(wide, np.log(low), low)
    width = np.where(wide, np.log(high / low), high - low)
    t = times[chosen]
    is_wide = np.repeat(wide, counts)
    width = np.repeat(width, counts)
    x = 2 * (np.where(is_wide, np.log(t), t) - np.repeat(origin, counts)) / width - 1
    terms = np.repeat((values[:, :ORDER] @ panels.to_series(ORDER) @ _POWERS).T, counts, axis=1)
    expected = terms[-1]
    for term in terms[-2::-1]:
        expected *= x
        expected += term
    actual = seen[chosen] * width * np.where(is_wide, t, 1.0)
    whole = np.repeat(np.isfinite(found.mass), counts)
    gaps = np.where(panels.usable(actual) == whole, np.where(whole, np.abs(actual - expected), 0.0), np.inf)
    found.error[probed] = np.maximum(found.error[probed], np.maximum.reduceat(gaps, starts[probed]))
    return found


def _breaks(function: Function, low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """A jump or a bend in each of these panels that has one."""
    low, high = panels.inside(low, high)
    roughness = []
    for step in range(panels.narrowings(low.dtype)):
        if not len(low):
            break
        low, high, rough = panels.narrowed(function, low, high)
        roughness.append(rough)
        if step == 2:
            # The fourth difference of a smooth function has by now fallen ten million times.
            broken = rough > 1e-5 * roughness[0]
            low = low[broken]
            high = high[broken]
    return (low + high) / 2


def halved(low: np.ndarray, high: np.ndarray, span: Span) -> np.ndarray:
    """Where to cut these panels: in the middle, or in a run if one starts at 0."""
    running = (low == 0) & (high <= (span.high - span.low) / 3)
    last = panels.floor(low.dtype) * span.scale
    runs = [np.append(np.maximum(top * _RUN, last), last) for top in high[running]]
    return np.concatenate([np.where((low < 0) & (high > 0), 0.0, panels.middle(low, high))[~running], *runs])


def _for_a_power(span: Span) -> np.ndarray:
    """About the edges that a power of time needs."""
    steps = span.high * np.exp(-2.0 * np.arange(1, 10))
    steps = steps[: 1 + np.count_nonzero(steps > span.early / 2)]
    run = steps[-1] * np.append(_RUN, np.sqrt(_RUN[1:] * _RUN[:-1]))
    return np.concatenate([steps, run, [panels.floor(run.dtype) * span.scale]])


def find(
    function: Function,
    span: Span,
    jumps: np.ndarray,
    points: np.ndarray,
    times: np.ndarray,
    tolerance: float,
    *,
    eager: bool = False,
) -> Found:
    """The mesh that a function of an array of times needs, as a refinement of `points`.

    Args:
        function: The integrand.
        span: Its range, which is finite.
        jumps: Edges that it brings with it.
        points: A mesh to start from. It is returned as it is, if it still serves.
        times: From `probes`.
        tolerance: The largest `excess` of a panel.
        eager: Whether a few needless edges cost less than the rounds of cuts that they may save.
    """
    if span.low == 0 and span.reach > 1e20 * span.scale:
        # Against so long a reach, any first panel would pass for the last step of a run. So it must be one.
        points = np.union1d(points, halved(np.zeros(1), np.array([span.scale / 4]), span))
    bound = tolerance * (_SLACK if len(points) else 1.0)
    pruned = False
    tiny = _TINY * span.high if eager and span.low == 0 < span.high and not len(points) else _TINY[:0]
    near, seen = np.split(function(np.append(tiny, times)), [len(tiny)])
    if len(near) and near.min() > 0 and np.isfinite(near).all() and np.ptp(near) > 1e-9 * near.max():
        points = _for_a_power(span)
    given = points
    breaks = np.zeros(0)
    fixed = np.concatenate([[span.low, span.reach], [span.high] * bool(span.high < span.reach), jumps])
    known: dict[tuple[float, float], list[float]] = {}
    while True:
        edges = np.unique(np.concatenate([fixed, points]))
        edges = edges[(edges >= span.low) & (edges <= span.reach)]
        low = edges[:-1]
        high = edges[1:]
        pairs = list(zip(low.tolist(), high.tolist(), strict=True))
        new = np.array([pair not in known for pair in pairs], bool)
        if new.any():
            fresh = np.stack(_survey(function, low[new], high[new], span, times, seen), axis=1).tolist()
            known.update(zip((pair for pair, wanted in zip(pairs, new, strict=True) if wanted), fresh, strict=True))
        found = Survey(*np.array([known[pair] for pair in pairs]).reshape(-1, 4).T)
        excess, spent = panels.excess(found, low, high, span)
        splittable = panels.can_split(low, high, span.scale)
        crowded = len(low) > MOST_PANELS + len(jumps)
        if not ((excess > bound) & splittable).any() or crowded:
            if pruned or crowded or not len(breaks):
                break
            # The cuts that only led the way to a break are not needed once it is known.
            points = np.concatenate([given, breaks])
            pruned = True
            continue
        bound = tolerance
        failed = (excess > tolerance) & splittable
        narrow = failed & (high - low <= (span.high - span.low) / 30) & (low != 0) & ~panels.is_wide(low, high)
        middles = halved(low[failed], high[failed], span)
        located = _breaks(function, low[narrow], high[narrow])
        points = np.concatenate([points, middles, located])
        breaks = np.concatenate([breaks, located])

    end = float(low[spent >= 1][0]) if (spent >= 1).any() else float(span.reach)
    if span.high < span.reach:
        points = np.append(points, span.high)
    mass = found.mass[np.isfinite(found.mass)].sum()
    error = np.where(np.isfinite(found.error), found.error, 0.0)[excess > TOLERANCE * _SLACK].sum() / (mass or 1.0)
    return Found(np.unique(points[(points > span.low) & (points < end)]), end, float(error), crowded)
