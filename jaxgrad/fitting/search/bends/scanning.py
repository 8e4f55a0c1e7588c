"""Branch and bound along one line of a log-likelihood that jumps or bends at known places.

Between two points that were tried, the events that a breakpoint passes make the log-likelihood wander like a Brownian
bridge. A stretch is halved for as long as such a bridge could plausibly reach the level that is looked for.
"""

import bisect
import itertools
import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

# A stretch is left alone once the chance that it reaches the level is below exp(-_ODDS).
_ODDS = 8.0
_RUNGS = 16
_MOST_POINTS = 1000
# A gain in the log-likelihood that is not worth looking for.
NEGLIGIBLE = 1e-7


class Stops(NamedTuple):
    """The places worth trying along a line, in order. The log-likelihood is smooth between one pair and the next.

    Attributes:
        places: The distances along the line.
        margins: How far each lies from its mark, or 0.
        sharp: The running sum of the squared counts of the events at a point.
        soft: The same for the events per unit of time in intervals.
        others: The places that belong to no mark.
    """

    places: np.ndarray
    margins: np.ndarray
    sharp: np.ndarray
    soft: np.ndarray
    others: np.ndarray

    @classmethod
    def beside(
        cls, marks: np.ndarray, margins: np.ndarray, sharp: np.ndarray, soft: np.ndarray, *, others: np.ndarray
    ) -> "Stops":
        """A stop on each side of each mark, with marks that coincide taken as one."""
        none = np.zeros(len(others))
        pairs = zip((marks, margins, sharp, soft), (others, none, none, none), strict=True)
        table = np.array([np.concatenate(pair) for pair in pairs])
        marks, margins, sharp, soft = table[:, np.argsort(table[0])]
        if not len(marks):
            return cls(marks, marks, marks, marks, others)
        firsts = np.flatnonzero(np.append(True, np.diff(marks) > 2 * (margins[1:] + margins[:-1])))
        margins = np.maximum.reduceat(margins, firsts)
        sides = [marks[firsts] - margins, np.maximum.reduceat(marks, firsts) + margins]
        sums = [np.repeat(np.append(0, np.cumsum(np.add.reduceat(w, firsts) ** 2)), 2)[1:-1] for w in (sharp, soft)]
        places, kept = np.unique(np.column_stack(sides), return_index=True)
        return cls(places, np.repeat(margins, 2)[kept], sums[0][kept], sums[1][kept], others)

    def ladder(self) -> list[float]:
        """Evenly spaced ranks, ranks that close in on both ends, and the places that belong to no mark."""
        last = len(self.places) - 1
        if last < 0:
            return []
        near = 4 ** np.arange(1, max(math.ceil(math.log(max(last, 1) / _RUNGS, 4)), 1))
        ranks = np.concatenate([np.linspace(0, last, _RUNGS + 1).astype(int), near, last - near])
        ranks = np.append(ranks, np.minimum(np.searchsorted(self.places, self.others), last))
        return self.places[np.unique(ranks)].tolist()


class Point(NamedTuple):
    """The profile at one place: its value, its slope along the line (NaN if unknown), and all the free parameters."""

    value: float
    slope: float
    free: np.ndarray


class _Stretch(NamedTuple):
    """What lies between two points that were tried.

    Attributes:
        middle: Where to divide it.
        variance: That of its wandering.
        tooth: The change at one mark, by which a path of steps can overshoot a continuous one.
        peak: The height at which the tangents at its ends meet.
    """

    middle: float
    variance: float
    tooth: float
    peak: float


class Scan:
    """The points tried along a line.

    Args:
        stops: The line's stops.
        evaluate: Gives the point at a place, from a guess at its free parameters and the highest value so far.
        wobble: `Breakpoints.wobble`.
        origin: The point at 0.
    """

    def __init__(
        self,
        stops: Stops,
        evaluate: Callable[[float, np.ndarray, float], Point],
        wobble: Callable[[np.ndarray, np.ndarray], tuple[float, float]],
        origin: Point,
    ) -> None:
        self.stops = stops
        self.evaluate = evaluate
        self.wobble = wobble
        self.points = {0.0: origin}
        self.tried = [0.0]
        self.best = origin
        self._stretches: dict[tuple[float, float], _Stretch] = {}

    def visit(self, place: float) -> Point:
        if place in self.points:
            return self.points[place]
        at = bisect.bisect(self.tried, place)
        near = [x for x in self.tried[max(at - 1, 0) : at + 1] if self.points[x].value > -math.inf]
        guess = self.points[near[0]].free if near else self.best.free
        if len(near) == 2:
            guess = guess + (self.points[near[1]].free - guess) * (place - near[0]) / (near[1] - near[0])
        point = self.evaluate(place, guess, self.best.value)
        rank = np.searchsorted(self.stops.places, place)
        # A piece of hazard that closes on one event has no bound. Its value is that of the margin, and no maximum.
        if rank < len(self.stops.places) and abs(point.slope) * self.stops.margins[rank] > 0.1:
            point = Point(-math.inf, math.nan, point.free)
        self.tried.insert(at, place)
        self.points[place] = point
        self.best = point if point.value > self.best.value else self.best
        return point

    def visit_all(self, places: Iterable[float]) -> None:
        """Outwards from 0, so that each starts from its neighbour."""
        for place in sorted(places, key=abs):
            self.visit(place)

    def spread(self, fall: float) -> None:
        """Take ever longer steps to each side, until the value has fallen this far."""
        places = self.stops.places
        for side in (places[places > 0], places[places < 0][::-1]):
            for power in itertools.count() if len(side) else ():
                rank = min(4**power, len(side) - 1)
                if self.visit(float(side[rank])).value < self.best.value - fall or rank == len(side) - 1:
                    break

    def _stretch(self, left: float, right: float) -> _Stretch:
        a = self.points[left]
        b = self.points[right]
        stops = self.stops
        first = bisect.bisect_right(stops.places, left)
        end = bisect.bisect_left(stops.places, right)
        middle = math.nan
        variance = 0.0
        tooth = 0.0
        peak = -math.inf
        if a.slope > 0 > b.slope and right - left > 1e-12 * max(abs(left), abs(right)):
            share = (b.value - a.value - b.slope * (right - left)) / (a.slope - b.slope) / (right - left)
            if 0 < share < 1:
                middle = left + (right - left) * min(max(share, 0.02), 0.98)
                peak = a.value + a.slope * share * (right - left)
        if first < end:
            middle = float(stops.places[(first + end) // 2])
            low = max(first - 1, 0)
            high = min(end, len(stops.places) - 1)
            change, moved = self.wobble(a.free, b.free)
            # A change that is small at both ends may be as large between them as chance makes it with so few events.
            fewer = min(stops.sharp[high], stops.sharp[-1] - stops.sharp[low])
            change = max(change, min(4 * change, 2 / math.sqrt(fewer))) if fewer > 0 else change
            variance = change**2 * (
                stops.sharp[high] - stops.sharp[low] + moved**2 * (stops.soft[high] - stops.soft[low])
            )
            tooth = math.sqrt(variance / max((high - low + 1) // 2, 1))
            if (a.value == -math.inf) != (b.value == -math.inf):
                # The likelihood may be highest just where it ceases to exist.
                peak = math.inf
        return _Stretch(middle, variance, tooth, peak)

    def _promise(self, left: float, right: float, level: float) -> float:
        """The log of the chance that a stretch reaches a level."""
        if (left, right) not in self._stretches:
            self._stretches[left, right] = self._stretch(left, right)
        _, variance, tooth, peak = self._stretches[left, right]
        falls = [max(level - tooth - self.points[x].value, 0.0) for x in (left, right)]
        bridge = -2 * falls[0] * falls[1] / variance if variance > 0 and max(falls) < math.inf else -math.inf
        return max(bridge, -1.0) if peak > level else bridge

    def _divide(self, level: Callable[[], float], wanted: Callable[[float, float], bool]) -> None:
        while len(self.tried) < _MOST_POINTS:
            height = level()
            pairs = itertools.pairwise(self.tried)
            promises = ((self._promise(*pair, height), pair) for pair in pairs if wanted(*pair))
            promise, pair = max(promises, default=(-math.inf, (0.0, 0.0)))
            if promise < -_ODDS or self._stretches[pair].middle in self.points:
                return
            self.visit(self._stretches[pair].middle)

    def highest(self) -> Point:
        """The highest point between the first and the last that were tried."""
        self._divide(lambda: self.best.value + NEGLIGIBLE, lambda left, right: True)
        return self.best

    def outermost(self, level: float) -> None:
        """Try the first and the last stop at which the value reaches a level. The origin must reach it."""
        ends = [0.0, 0.0]

        def update() -> float:
            inside = [x for x in self.tried if self.points[x].value >= level]
            ends[:] = inside[0], inside[-1]
            return level

        self._divide(update, lambda left, right: right <= ends[0] or left >= ends[1])
