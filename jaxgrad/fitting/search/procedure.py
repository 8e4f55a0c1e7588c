"""The course of one Newton fit: check, start on a sample, climb on all rows, and judge."""

import dataclasses
from collections.abc import Callable, Mapping

import numpy as np

from jaxgrad.engine.flat import Flat
from jaxgrad.engine.kernels import split_derivatives
from jaxgrad.engine.sources.base import Source
from jaxgrad.engine.sums import Sums
from jaxgrad.errors import DataError
from jaxgrad.fitting.opening import in_memory
from jaxgrad.fitting.outcome import Outcome, Request
from jaxgrad.fitting.search import centering, stalls, starts
from jaxgrad.fitting.search import verdict as judge
from jaxgrad.fitting.search.approach import by_gradients
from jaxgrad.fitting.search.bends.breakpoints import Breakpoints, Kinds
from jaxgrad.fitting.search.bends.summit import RoughSearch, Summit
from jaxgrad.fitting.search.climbing import Solution, ascend, solve
from jaxgrad.fitting.search.guide import guide_for
from jaxgrad.fitting.search.objective import Objective, inverse, reach
from jaxgrad.fitting.search.subspace import Subspace, subspace
from jaxgrad.fitting.search.verdict import Verdict
from jaxgrad.models.modules import listed

# Beyond this, the factor between the baseline and a typical life's hazard does not fit a float.
_LARGEST_EFFECT = 700.0
_MANY_ROWS = 200_000


class Procedure:
    """One fit. `run` returns its outcome, whatever the status."""

    def __init__(self, flat: Flat, source: Source, request: Request) -> None:
        self.flat, self.source, self.request = flat, source, request
        self.guide, self.space = guide_for(flat, source.sample), subspace(flat, request.fixed, request.tied)
        self.moving = self.space.moving
        self.centering = centering.Centering({})
        self.terms: list[centering.Term] = []

    def run(self) -> Outcome:
        space, searched = self.space, self.request.penalty is None and self.moving.any()
        with np.errstate(all="ignore"):
            if searched and (obstacle := self.guide.obstacle(self.source.totals, self.moving)):
                return Outcome(
                    "no_maximum", obstacle, space.free(space.point(starts.inside(self.flat.free))), np.nan, space.size
                )
            self.guide.require_searchable(space)
            objective = self.prepare()
            return self._conclude(objective, *self._maximize(objective))

    def roughness(self, fitted: np.ndarray | None = None) -> tuple[Breakpoints, Kinds] | None:
        """The breakpoints and what moves them, if a free parameter does: near the model's values, or at a maximum."""
        source, space = self.source, self.space
        if not space.size or not self.guide.may_bend:
            return None
        breakpoints = Breakpoints(self.flat, source.sample, source.parts, self.centering.centers)
        if not len(breakpoints.marks.rows):
            return None
        own = space.free(space.point(self.centering.centered(starts.inside(self.flat.free))))
        kinds = breakpoints.kinds(space, own) if fitted is None else breakpoints.kinds(space, fitted, fitted=True)
        if not kinds.rough.any():
            return None
        if source.kind.interwoven(self.flat, source.sample):
            raise DataError(
                f"{listed([self.flat.names[i] for i in space.leaders[kinds.rough]])} moves a jump or bend in the "
                "hazard, which cannot be searched for where rows share a frailty or a history. Use a smooth law, or "
                "fix it at each of some values and compare the fits."
            )
        return breakpoints, kinds

    @property
    def _may_center(self) -> bool:
        """A penalty may read the parameters that centring moves."""
        return self.request.penalty is None

    def prepare(self) -> Objective:
        """Check and centre the covariates, and give the objective on all rows."""
        flat, penalized = self.flat, self.request.penalty is not None
        self.terms = centering.terms(flat, self.space, self.source, penalized)
        if self._may_center:
            self.centering = centering.exact_centering(flat, self.space, self.terms)
        return self._objective(self.source.sums(flat, self.centering.centers))

    def _objective(self, sums: Sums) -> Objective:
        counted, steps = self.source.totals, reach(self.flat, centering.ranges(self.flat, self.terms))
        unit = counted.weight / counted.count if counted.count else 1.0
        return Objective(
            self.flat,
            sums,
            self.request.penalty,
            unit,
            counted.events,
            steps,
            self.request.on_pass,
            wary=self.guide.wary,
        )

    def _candidates(self, sampled: Objective, centered: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
        """The offered starts, and the model's own values if they are better."""
        space, given = self.space, [*self.guide.starts(), starts.inside(self.flat.free)]
        *offered, own = (space.free(space.point(centered(free))) for free in given)
        sampled.sums.warm_up(own)
        if not offered:
            return [own]
        if self.guide.untouched and not own[list(self.flat.layout.coefficients)].any():
            return offered
        own_value = sampled(own)[0]
        if np.isfinite(own_value) and not any(sampled(free)[0] >= own_value for free in offered):
            return [own] if len(offered) == 1 else [own, *offered]
        return offered

    def _best(
        self, objective: Objective, sampled: Objective, candidates: list[np.ndarray]
    ) -> tuple[Solution, np.ndarray]:
        """The highest summit reached from any of the candidates, and the one that it was reached from."""
        if sampled is objective:
            found = [(solve(objective, self.space, start), start) for start in candidates]
            # A checked maximum counts only if no search found the likelihood clearly higher somewhere else.
            return max(found, key=lambda pair: pair[0].value + 1e-5 * self._usable(pair[0]))
        # On a sample, it is enough to come within its own sampling error.
        enough = 0.1 * self.source.totals.rows / len(self.source.sample) if len(candidates) == 1 else 1e-3
        # A sample has too few rows of each level of a large factor to say anything of it.
        levels, refined = np.flatnonzero(self.flat.of_levels[self.space.leaders]).tolist(), False
        while True:
            found = [
                (ascend(sampled, self.space.without(levels, start), start, enough=enough, steps=100), start)
                for start in candidates
            ]
            near, start = max(found, key=lambda pair: pair[0].value)
            if not sampled.sums.refine(near.free).changed:
                break
            refined = True
        closer = near.free if near.state.decrement < enough else start
        if refined:
            objective.sums.refine(closer)
        if closer is not start and self._by_gradients:
            solution = solve(objective, self.space, *by_gradients(objective, self.space, near.state))
        else:
            solution = solve(objective, self.space, self._approach(objective, closer))
        if not self._usable(solution) and closer is not start:
            solution = max(
                solution, solve(objective, self.space, start), key=lambda s: s.value + 1e-5 * self._usable(s)
            )
        return solution, start

    @property
    def _by_gradients(self) -> bool:
        """Whether passes without a Hessian repay a kernel of their own. A stream's time goes into reading it."""
        source = self.source
        if source.whole is None or self.request.mixed or self.flat.of_levels.any() or not self.space.size:
            return False
        return len(source.whole) >= max(_MANY_ROWS, 8 * len(source.sample))

    def _approach(self, objective: Objective, start: np.ndarray) -> np.ndarray:
        """Climb as far as float32 passes can see, if they were asked for."""
        if not self.request.mixed:
            return start
        single = dataclasses.replace(objective, single=True)
        near = ascend(single, self.space, start, enough=1e-4 + 1e-10 * objective.size, steps=25)
        return near.free if np.isfinite(near.value) else start

    def _verdict(self, solution: Solution) -> Verdict | None:
        return judge.at_limits(self.guide, solution, self.moving) if solution.checked else None

    def _usable(self, solution: Solution) -> bool:
        return self._verdict(solution) is not None

    def _sampled(self, centers: Mapping[str, np.ndarray]) -> Objective:
        return self._objective(self.source.sample_sums(self.flat, centers))

    def _maximize(self, objective: Objective) -> tuple[Summit, np.ndarray]:
        plain = self.source.sample is self.source.whole and self.source.devices is None and not self.request.mixed
        sampled = objective if plain else self._sampled(self.centering.centers)
        candidates = self._candidates(sampled, self.centering.centered)
        found = self.roughness()
        if not found or self._faulty(sampled(candidates[0])[0], candidates[0]):
            solution, start = self._smooth_maximum(objective, sampled, candidates)
            # A breakpoint that had no height at the start may have gained one.
            if solution.value == -np.inf or not (found := self.roughness(solution.free)):
                return Summit(solution), start
            candidates = [solution.free]
        search = RoughSearch(objective, sampled, self.space, self.guide, *found)
        return search.run(candidates), search.seed

    def _smooth_maximum(
        self, objective: Objective, sampled: Objective, candidates: list[np.ndarray]
    ) -> tuple[Solution, np.ndarray]:
        solution, start = self._best(objective, sampled, candidates)
        solution = solution if self._usable(solution) else self._without_vanished(objective, solution)
        if self._usable(solution) or (solution.short and solution.checked) or not self.guide.needs_search:
            return solution, start
        if self._faulty(solution.value, start):
            return solution, start
        again = self._best(objective, sampled, starts.search(sampled, self.space, start, self.guide.typical_time))
        # Those starts lie far out, where code that has lost its digits can show a level stretch of any height.
        if objective.wary and again[0].limits and any(stalls.false_slopes(objective, again[0])):
            return solution, start
        return again if again[0].value > solution.value - 1e-5 else (solution, start)

    def _without_vanished(self, objective: Objective, solution: Solution) -> Solution:
        """A hazard can reach 0 in many ways. So a part that has is held where it is, and the rest is searched alone."""
        if solution.value == -np.inf or not (parts := self.guide.vanished(self.centering.true(solution.free))):
            return solution
        own = [self.flat.names[i].startswith(tuple(f"{part}." for part in parts)) for i in self.space.leaders]
        held = np.flatnonzero(own).tolist()
        rest = solve(objective, self.space.without(held, solution.free), solution.free)
        undetermined = rest.undetermined | frozenset(self.space.entries(held))
        found = dataclasses.replace(rest, undetermined=undetermined, vanished=tuple(parts))
        return found if held and self._usable(found) else solution

    def _faulty(self, value: float, start: np.ndarray) -> bool:
        """A hazard that is negative or NaN at the author's own values is a fault to report, not to search around."""
        return not value > -np.inf and self.guide.is_unusable(self.centering.true(start))

    def _too_far(self, free: np.ndarray, threshold: float) -> Verdict | None:
        """Blame a covariate whose distance from zero puts the baseline out of reach."""
        for term in self.terms:
            shifts = term.mean * free[term.indices] * (np.abs(term.mean) > 3 * term.deviation)
            if term.exponential and abs(shifts.sum()) > threshold:
                i = int(np.abs(shifts).argmax())
                return Verdict(
                    "no_maximum",
                    f"The covariate '{term.labels[i]}' lies so far from zero (about {term.mean[i]:.6g}) that the "
                    f"baseline at zero overflows, or cannot be reached. Write center({term.labels[i]}) in the formula.",
                )
        return None

    def _blame_distance(self) -> Verdict | None:
        """After a failure: would the fit have worked with its covariates centred?"""
        if not any((np.abs(term.mean) > 3 * term.deviation).any() for term in self.terms):
            return None
        sampled = self._sampled(centering.all_centers(self.flat, self.terms))
        solution, _ = self._best(sampled, sampled, self._candidates(sampled, lambda free: free))
        return self._too_far(solution.free, 10.0) if solution.checked and not solution.limits else None

    def _judged(self, objective: Objective, solution: Solution, start: np.ndarray) -> Verdict:
        """The verdict on where a search ended, be it a maximum or not."""
        free = self.centering.true(solution.free)
        self.guide.require_sound(free)
        if (verdict := self._verdict(solution)) is None:
            return self._blame_distance() or judge.failure(
                objective, solution, start, self.source.totals, self.guide, self.centering.true
            )
        held = np.isin(np.arange(len(free)), [*solution.limits, *solution.undetermined])
        return self._too_far(np.where(held, 0.0, free), _LARGEST_EFFECT) or verdict

    def _conclude(self, objective: Objective, summit: Summit, start: np.ndarray) -> Outcome:
        solution, stiffness = summit.solution, np.zeros(())
        flat, free = self.flat, self.centering.true(solution.free)
        log_likelihood, freedom = solution.value * objective.unit, float(self.space.size)
        if objective.penalty is not None:
            cost, _, stiffness = split_derivatives(objective.penalty_derivatives(solution.free))
            log_likelihood += cost
        verdict = self._judged(objective, solution, start)
        if not verdict.usable:
            return Outcome(*verdict, free, log_likelihood, freedom)

        space, information, kind = self._information(objective, summit, np.nan_to_num(stiffness))
        if kind == "scores" and (fault := judge.singular(flat, space, information)):
            return Outcome(*fault, free, log_likelihood, freedom)
        if summit.kinks or summit.cliffs:
            verdict = judge.not_smooth(flat, summit.kinks, summit.cliffs, verdict)
        if summit.cliffs and self.source.processes > 1:
            partial = (
                "Only one process's events were tried as change points, so another near it may be a little higher."
            )
            verdict = verdict._replace(message=f"{verdict.message} {partial}")
        covariance = space.spread(inverse(information))
        if objective.penalty is not None:
            freedom -= float(np.sum(covariance * np.nan_to_num(stiffness)))
        if sandwich := self._middle(objective.sums, solution.free):
            middle, kind = sandwich
            covariance = covariance @ np.where(np.outer(space.moving, space.moving), middle, 0.0) @ covariance
        limits, undetermined = list(solution.limits.items()), sorted(solution.undetermined)
        covariance = self.centering.covariance(covariance)
        return Outcome(*verdict, free, log_likelihood, freedom, covariance, kind, limits, undetermined, summit.cliffs)

    def _information(
        self, objective: Objective, summit: Summit, stiffness: np.ndarray
    ) -> tuple[Subspace, np.ndarray, str]:
        """The directions that have a variance, the information in them, and where that comes from."""
        solution, source = summit.solution, self.source
        if not (summit.kinks or summit.scored):
            return solution.space, -objective.unit * solution.state.hessian, "hessian"
        bent = np.isin(self.space.leaders, summit.kinks)
        numbers = np.append(np.where(bent, solution.space.size + np.cumsum(bent) - 1, -1), -1)[self.space.coordinates]
        space = Subspace(solution.space.offset, np.maximum(solution.space.coordinates, numbers))
        if not summit.scored:
            whole = space.reduced(-objective.unit * objective(solution.free)[2])
            if not judge.singular(self.flat, space, whole):
                return space, whole, "hessian"
        # At a bend the Hessian has the curvature of the exposure, and lacks that of the events, which cancels it.
        if source.sample.weight is None:
            products = objective.sums.score_products(solution.free)
        else:
            # Products of scores hold each weight twice, and the information holds it once.
            data = source.sample if source.whole is None else source.whole
            sums = in_memory(self.flat.model, data.replace(weight=np.sqrt(data.weight))).sums(
                self.flat, self.centering.centers
            )
            sums.refine(solution.free)
            products = (
                sums.score_products(solution.free) * source.totals.weight / source.kind.totals(self.flat, data).weight
            )
        return space, space.reduced(products + stiffness), "scores"

    def _middle(self, sums: Sums, free: np.ndarray) -> tuple[np.ndarray, str] | None:
        """The middle of the sandwich, if the covariance is one."""
        if not (self.request.clustered or self.request.robust):
            return None
        if self.source.totals.details.get("binomial causes"):
            raise DataError(
                "A sandwich needs independent rows, and initial exposures by cause are not. Use central ones."
            )
        if not self.request.clustered:
            return sums.score_products(free), "sandwich"
        middle, clusters = sums.cluster_products(free, self.flat.generic)
        if clusters < 2:
            raise DataError("All rows are in one cluster, which leaves nothing to estimate a covariance from.")
        return middle, "clustered"
