"""The highest maximum of a likelihood in which some parameters move a jump or bend of the hazard.

With those *rough* parameters held the likelihood is smooth, and Newton's method gives its profile. That profile is
scanned along lines: one line for one rough parameter, and for several a round of lines until none gains.
"""

import dataclasses
import math

import numpy as np

from jaxgrad.fitting.search import starts
from jaxgrad.fitting.search.bends.breakpoints import AT_LIMIT, Breakpoints, Kinds
from jaxgrad.fitting.search.bends.scanning import NEGLIGIBLE, Point, Scan
from jaxgrad.fitting.search.climbing import Solution, ascend, solve
from jaxgrad.fitting.search.guide import Guide
from jaxgrad.fitting.search.objective import Objective
from jaxgrad.fitting.search.subspace import Subspace
from jaxgrad.numerics import newton

_STEPS = 30
_ROUNDS = 12
_GENERATIONS = 60
# A line that is scanned only nearby is followed until the log-likelihood has fallen this far.
_FALL = 12.0


@dataclasses.dataclass(frozen=True, eq=False)
class Summit:
    """Where the search ended.

    Attributes:
        solution: The checked maximum in the parameters in which it is smooth.
        kinks: The other free parameters in which the likelihood bends there.
        cliffs: Those in which it jumps.
        scored: Whether exact events lie about a bend, so that the Hessian misses part of the information.
    """

    solution: Solution
    kinks: tuple[int, ...] = ()
    cliffs: tuple[int, ...] = ()
    scored: bool = False


class RoughSearch:
    """One search. `sampled` is the objective on a sample of the rows."""

    def __init__(
        self,
        objective: Objective,
        sampled: Objective,
        space: Subspace,
        guide: Guide,
        breakpoints: Breakpoints,
        kinds: Kinds,
    ) -> None:
        self.guide = guide
        self.objective = objective
        self.sampled = sampled
        self.space = space
        self.breakpoints = breakpoints
        self.rough, self.cliffs = kinds
        flat = objective.flat
        self.linear = np.isin(np.arange(flat.layout.size), list(flat.layout.coefficients))
        self.bounded = np.array([constraint.bounded for constraint in flat.constraints])
        self.placing = np.flatnonzero(self.rough & ~self.linear[space.leaders])
        self.smooth = space.basis[:, ~self.rough]
        self.seed = space.offset

    def _holding(self, held: np.ndarray, free: np.ndarray) -> Subspace:
        return self.space.without(np.flatnonzero(held).tolist(), free)

    def _climb(self, free: np.ndarray, basis: np.ndarray, direction: np.ndarray, top: float) -> tuple[Point, bool]:
        """The highest point that `basis` reaches, as closely as matters this far below `top`.

        Also whether every parameter kept away from its limit.
        """
        whole = self.objective(free)
        moving = basis != 0

        def projected(derivatives: newton.Derivatives) -> newton.Derivatives:
            used = moving.any(axis=1)
            value, gradient, hessian = derivatives
            return value, gradient[used] @ basis[used], basis[used].T @ hessian[np.ix_(used, used)] @ basis[used]

        def slope(step: np.ndarray) -> float:
            return float((np.nan_to_num(whole[1]) + np.nan_to_num(whole[2]) @ step) @ direction)

        if not np.isfinite(whole[0]):
            return Point(-math.inf, math.nan, free), False
        if not basis.size:
            return Point(float(whole[0]), slope(0 * free), free), True
        reach = np.where(moving, self.objective.max_step[:, None] / np.abs(basis), np.inf).min(axis=0)
        state = newton.begin(np.zeros(len(reach)), projected(whole), self.objective.size)
        for _ in range(_STEPS):
            near = state.decrement < min(max(1e-3, 0.03 * (top - state.value - state.decrement)), 30.0)
            if near and (state.hessian.diagonal() <= 0).all() and (np.abs(state.newton) < reach).all():
                # The last step is not taken but predicted, with its effect on the slope.
                value = float(state.value + state.decrement / 2)
                step = basis @ state.newton
                inside = (state.hessian.diagonal() * reach**2 < -8)[moving[self.bounded].any(axis=0)].all()
                return Point(value, slope(step), free + basis @ state.point + step), bool(inside)
            if state.status != newton.RUNNING or state.decrement < NEGLIGIBLE:
                break
            step, full = newton.propose(state, reach)
            trial = state.point + step
            found = self.objective(free + basis @ trial)
            state = newton.advance(state, step, full, projected(found))
            whole = found if (state.point == trial).all() else whole
        value = -math.inf if state.status == newton.UNDEFINED else float(state.value)
        return Point(value, slope(0 * free), free + basis @ state.point), False

    def _profile(self, free: np.ndarray) -> Point:
        return self._climb(free, self.smooth, 0 * free, -math.inf)[0]

    def _scan(self, origin: Point, direction: np.ndarray, basis: np.ndarray, *, wide: bool) -> Scan:
        """A line of the profile over `basis`, with its first points: all along it if `wide`, else near the origin."""
        frame = np.column_stack([basis, direction])
        again = wide
        used = frame.any(axis=1)
        scale = np.abs(frame[used]).max(axis=1)
        coordinates = (np.linalg.pinv(frame[used] / scale[:, None]) / scale)[:-1]

        def evaluate(place: float, guess: np.ndarray, top: float) -> Point:
            def climb(start: np.ndarray) -> tuple[Point, bool]:
                shift = basis @ (coordinates @ (start - origin.free)[used])
                return self._climb(origin.free + place * direction + shift, basis, direction, top)

            point, inside = climb(guess)
            if again and not inside:
                # A parameter that ran to its limit at the neighbour would never come back.
                other = climb(self.seed)[0]
                return other if other.value > point.value - 1e-3 else point
            return point

        stops = self.breakpoints.stops(origin.free, direction)
        scan = Scan(stops, evaluate, self.breakpoints.wobble, evaluate(0.0, origin.free, -math.inf))
        if wide:
            scan.visit_all(stops.ladder())
        else:
            scan.spread(_FALL)
        again = False
        return scan

    def _placed(self, free: np.ndarray) -> np.ndarray:
        """The same start with its breakpoints spread among the events, whatever the unit of time."""
        for rank, j in enumerate(self.placing.tolist(), 1):
            direction = self.space.basis[:, j]
            places = self.breakpoints.stops(free, direction, sampled=True).places
            if len(places):
                share = rank / (len(self.placing) + 1)
                free = free + places[int(share * len(places))] * direction
        return free

    def _begin(self, candidates: list[np.ndarray]) -> Point:
        def solved(seeds: list[np.ndarray]) -> list[tuple[Solution, np.ndarray]]:
            return [(ascend(self.sampled, self._holding(self.rough, s), s, steps=100), s) for s in seeds]

        placed = self._placed(candidates[0])
        found = solved([placed, *candidates])
        if not any(solution.checked for solution, _ in found) and self.guide.needs_search:
            found += solved(
                starts.search(self.sampled, self._holding(self.rough, placed), placed, self.guide.typical_time)
            )
        best = max(found, key=lambda pair: pair[0].value)[0]
        sound, self.seed = max(found, key=lambda pair: (pair[0].checked, pair[0].value))
        self.seed = sound.free if sound.checked else self.seed
        self.objective.sums.refine(best.free)
        # Where a parameter has almost no effect, one long step could take a breakpoint out of sight of the data.
        plain = self.space.basis[:, self.rough].any(axis=1) & np.isinf(self.objective.max_step)
        reach = np.where(
            plain, np.where(placed == 0, 1.0, np.maximum(np.abs(placed), np.abs(self.seed))), self.objective.max_step
        )
        self.objective = dataclasses.replace(self.objective, max_step=reach)
        return self._profile(best.free)

    def _across_bends(self, best: Point) -> Point:
        """Newton's method in all but the cliffs. It stalls only near the top, where one event's bend matters."""
        near = ascend(self.objective, self._holding(self.cliffs, best.free), best.free, enough=1e-4, steps=60)
        return _higher(best, self._profile(near.free))

    def _across_cliffs(self, best: Point) -> Point:
        """Differential evolution, for jumps that differ by row: lines alone stick among their many small summits."""
        axes = self.space.basis[:, self.cliffs]
        origin = best.free
        places = [self.breakpoints.stops(origin, axis, sampled=True).places for axis in axes.T]
        sides = axes * [np.quantile(np.abs(each), 0.3) if len(each) else 0.0 for each in places]
        generator = np.random.default_rng(0)
        count = min(12 * axes.shape[1], 60)

        def climb(free: np.ndarray) -> Point:
            return self._climb(free, self.smooth, 0 * free, best.value)[0]

        crowd = [best, *(climb(origin + sides @ step) for step in generator.normal(size=(count - 1, axes.shape[1])))]
        for _ in range(_GENERATIONS):
            crowd.sort(key=lambda point: -point.value)
            best = crowd[0]
            if best.value - crowd[count // 2].value < 0.1:
                break
            for i in range(count):
                leader = crowd[generator.integers(count // 2)]
                first, second = (crowd[k].free for k in generator.choice(count, 2, replace=False))
                step = axes @ ((first - second) @ axes / axes.sum(axis=0)) * generator.uniform(0.3, 0.9)
                crowd[i] = _higher(crowd[i], climb(leader.free + step))
        return max(crowd, key=lambda point: point.value)

    def _frame(self, free: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        units = self.objective.max_step
        return self.breakpoints.frame(free, (self.space.basis * units[self.space.leaders])[:, self.rough])

    def _round(self, best: Point, *, wide: bool) -> Point:
        """Scan along each rough parameter, and then along the ridges that the nearest marks make."""
        axes = self.space.basis[:, self.rough]
        if not self._frame(best.free)[1].size:
            for line in axes.T:
                scan = self._scan(best, line, self.smooth, wide=wide and not line[self.linear].any())
                best = _higher(best, scan.highest())
        ridges, level = self._frame(best.free)
        for line in ridges.T:
            if level.size or np.count_nonzero(line @ axes) > 1:
                scan = self._scan(
                    best, line, np.hstack([self.smooth, level]), wide=wide and not line[self.linear].any()
                )
                best = _higher(best, scan.highest())
        return best

    def _rounds(self, best: Point) -> Point:
        """Search several rough parameters."""
        basis = self.space.basis
        bends = self.rough & ~self.cliffs
        wide = True
        scattered = bool((self.cliffs & self.linear[self.space.leaders]).any())
        level = self._frame(best.free)[1]
        for j in () if level.size else self.placing.tolist():
            held = self.cliffs | (np.arange(self.space.size) == j)
            if (self.rough & ~held).any():
                best = self._across_bends(best)
                best = _higher(best, self._profile(self._scan(best, basis[:, j], basis[:, ~held], wide=True).best.free))
        for turn in range(_ROUNDS):
            before = best.value
            if bends.any():
                best = self._across_bends(best)
            if turn == 1 and scattered:
                best = self._across_cliffs(best)
            best = self._round(best, wide=wide)
            if not best.value > before + 1e-4 and turn >= scattered:
                break
            wide = best.value > before + 1.0
        return best

    def run(self, candidates: list[np.ndarray]) -> Summit:
        best = self._begin(candidates)
        if self.rough.sum() > 1:
            return self._settle(self._rounds(best).free)
        if not len(self.placing) and not self.cliffs.any():
            best = self._across_bends(best)
        scan = self._scan(best, self.space.basis.T[self.rough][0], self.smooth, wide=bool(len(self.placing)))
        return self._settle(scan.highest().free)

    def _released(self, held: Solution, free: np.ndarray, kept: np.ndarray) -> tuple[Solution, bool]:
        """The solution with only these coordinates held, and whether it is a checked maximum that is no lower."""
        inside = np.where(np.isin(np.arange(len(free)), [*held.limits, *held.undetermined]), free, held.free)
        loose = solve(self.objective, self._holding(kept, inside), inside)
        level = max(held.value, loose.value) - 10 * NEGLIGIBLE
        return loose, loose.checked and bool(self.objective(loose.free)[0] > level)

    def _settle(self, free: np.ndarray) -> Summit:
        """Check the maximum, with as few parameters held as its smoothness allows."""
        space = self.space
        objective = self.objective
        held = solve(objective, self._holding(self.rough, free), free)
        rough, cliffs = self.breakpoints.kinds(space, held.free, fitted=True)
        ranged = np.array([np.isfinite(each.limits).all() for each in objective.flat.constraints])
        ends = self.rough & (ranged & (np.abs(free) > AT_LIMIT - 1))[space.leaders]
        cliffs = cliffs & self.cliffs & ~ends
        kinks = self.rough & ~cliffs & ~ends
        # One that hardly moves its breakpoint any more may be on its way to a limit.
        faint = kinks & ((self.breakpoints.leverage(held.free) * objective.max_step)[space.leaders] < 1e-2)
        for released in (kinks, faint):
            if released.any():
                loose, smooth = self._released(held, free, self.rough & ~released)
                if smooth or not (rough & released).any():
                    held = loose
                    kinks = kinks & ~released
                    break

        def moved(coordinates: np.ndarray) -> tuple[int, ...]:
            return tuple(space.entries(np.arange(space.size)[coordinates]))

        held = dataclasses.replace(held, limits=held.limits | {i: int(np.sign(free[i])) for i in moved(ends)})
        scored = self.breakpoints.exact and bool((rough & ~cliffs & ~ends).any())
        return Summit(held, moved(kinks), moved(cliffs), scored)


def _higher(first: Point, second: Point) -> Point:
    return second if second.value > first.value else first
