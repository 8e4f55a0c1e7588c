"""The course of one Newton fit: check, start on a sample, climb on all rows, judge, and record."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxgrad.fitting import design, diagnosis, starts
from jaxgrad.fitting.diagnosis import Verdict
from jaxgrad.fitting.kernels import split_derivatives
from jaxgrad.fitting.problem import Objective, Penalty, reach, subspace, tied_groups
from jaxgrad.fitting.result import Fit
from jaxgrad.fitting.solver import Solution, ascend, solve
from jaxgrad.fitting.sources import InMemory, Source, Totals, subsample, totals
from jaxgrad.likelihood.layout import Flat
from jaxgrad.likelihood.packed import enters_late
from jaxgrad.observations.rows import Observations

# Rows from which a large fit takes its start, and rows from which families take theirs.
SAMPLE_ROWS = 16_384
_SKETCH_ROWS = 2_048
# Beyond this, the factor between the baseline and a typical life's hazard does not fit a float.
_LARGEST_EFFECT = 700.0


@dataclasses.dataclass(frozen=True, eq=False)
class Rows:
    """A fit's rows, wherever they are.

    Attributes:
        totals: Sums over all of them.
        sample: Some that stand for all, or all if they are few.
        data: All of them, if they are in this process's memory.
        late: Whether any life enters after time 0.
        source: Makes the source of sums, given the covariates' centres.
        whole: Whether the sample is all the rows, and the source does nothing that a plain one would not.
    """

    totals: Totals
    sample: Observations
    data: Observations | None
    late: bool
    source: Callable[[Mapping[str, np.ndarray]], Source]
    whole: bool = False


def in_memory(flat: Flat, data: Observations) -> Rows:
    late = enters_late(data)
    sample = subsample(data, SAMPLE_ROWS)
    return Rows(
        totals(flat, data), sample, data, late, lambda centers: InMemory(flat, data, centers, late), sample is data
    )


@dataclasses.dataclass(frozen=True, eq=False)
class Request:
    """What the caller asked of a fit, besides its model and data."""

    fixed: Mapping[str, float] | None = None
    tied: Sequence[Sequence[str]] | None = None
    penalty: Penalty | None = None
    on_pass: Callable[[float], None] = lambda value: None


class Procedure:
    """One fit. `run` returns its record, whatever the status."""

    def __init__(self, flat: Flat, rows: Rows, request: Request) -> None:
        self.flat, self.rows, self.request = flat, rows, request
        self.space = subspace(flat, request.fixed, request.tied)
        self.moving = self.space.basis.any(axis=1)
        self.centering = design.Centering({})
        self.terms: list[design.Term] = []

    def run(self) -> Fit:
        flat, rows = self.flat, self.rows
        with np.errstate(all="ignore"):
            if self.request.penalty is None and (verdict := diagnosis.before_fitting(flat, rows.totals, self.moving)):
                return self.record(verdict, self.space.free(self.space.point(starts.inside(flat.free))), np.nan)
            self.terms = design.terms(flat, self.space, rows.sample, rows.data, self.request.penalty is not None)
            if self.request.penalty is None:
                self.centering = design.exact_centering(flat, self.space, self.terms)
            objective = self._objective(rows.source(self.centering.centers))
            solution, start = self._maximize(objective)
            return self.conclude(objective, solution, start)

    def _objective(self, source: Source) -> Objective:
        counted, steps = self.rows.totals, reach(self.flat, design.ranges(self.flat, self.terms))
        unit = counted.weight / counted.lives if counted.lives else 1.0
        return Objective(self.flat, source, self.request.penalty, unit, counted.events, steps, self.request.on_pass)

    def _candidates(self, rough: Objective, centered: Callable[[np.ndarray], np.ndarray]) -> list[np.ndarray]:
        """The families' starts, and the model's own values if they are better."""
        space = self.space
        offered = starts.family_starts(self.flat, subsample(self.rows.sample, _SKETCH_ROWS))
        *offered, own = (space.free(space.point(centered(free))) for free in [*offered, starts.inside(self.flat.free)])
        rough.source.refine(offered[0] if offered else own)
        if not offered:
            return [own]
        own_value = rough(own)[0]
        if np.isfinite(own_value) and not any(rough(free)[0] >= own_value for free in offered):
            return [own] if len(offered) == 1 else [own, *offered]
        return offered

    def _best(
        self, objective: Objective, rough: Objective, candidates: list[np.ndarray]
    ) -> tuple[Solution, np.ndarray]:
        """The highest summit reached from any of the candidates, and the one that it was reached from."""
        if rough is objective:
            found = [(solve(objective, self.space, start), start) for start in candidates]
            # A checked maximum counts only if no search found the likelihood clearly higher somewhere else.
            return max(found, key=lambda pair: pair[0].value + 1e-5 * self._usable(pair[0]))
        # On a sample, it is enough to come within its own sampling error.
        enough = 0.1 * self.rows.totals.rows / len(self.rows.sample) if len(candidates) == 1 else 1e-3
        found = [(ascend(rough, self.space, start, enough=enough, steps=100), start) for start in candidates]
        near, start = max(found, key=lambda pair: pair[0].value)
        closer = near.free if near.state.decrement < enough else start
        if rough.source.refine(closer).changed or self._refined(rough):
            objective.source.refine(closer)
        solution = solve(objective, self.space, closer)
        if not self._usable(solution) and closer is not start:
            solution = max(
                solution, solve(objective, self.space, start), key=lambda s: s.value + 1e-5 * self._usable(s)
            )
        return solution, start

    @staticmethod
    def _refined(objective: Objective) -> bool:
        return isinstance(objective.source, InMemory) and bool(objective.source.packed.levels.any())

    def _usable(self, solution: Solution) -> bool:
        return solution.checked and diagnosis.at_limits(self.flat, solution, self.moving) is not None

    def _rough(self, centers: Mapping[str, np.ndarray]) -> Objective:
        return self._objective(InMemory(self.flat, self.rows.sample, centers, self.rows.late))

    def _maximize(self, objective: Objective) -> tuple[Solution, np.ndarray]:
        rough = objective if self.rows.whole else self._rough(self.centering.centers)
        candidates = self._candidates(rough, self.centering.centered)
        solution, start = self._best(objective, rough, candidates)
        if self._usable(solution) or not starts.needs_search(self.flat.model):
            return solution, start
        # A hazard that is negative or NaN at the author's own values is a fault to report, not to search around.
        if solution.value == -np.inf and diagnosis.bad_hazard(self.flat, self.centering.true(start), self.rows.sample):
            return solution, start
        again = self._best(objective, rough, starts.search(rough, self.space, start, self.rows.sample))
        return again if again[0].value > solution.value - 1e-5 else (solution, start)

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
        rough = self._rough(design.all_centers(self.flat, self.terms))
        solution, _ = self._best(rough, rough, self._candidates(rough, lambda free: free))
        return self._too_far(solution.free, 10.0) if solution.checked and not solution.limits else None

    def conclude(self, objective: Objective, solution: Solution, start: np.ndarray) -> Fit:
        """Judge where a search ended, and record it."""
        flat, rows, free = self.flat, self.rows, self.centering.true(solution.free)
        log_likelihood = solution.value * objective.unit
        if objective.penalty is not None:
            log_likelihood += objective.penalty_derivatives(solution.free)[0]
        verdict = diagnosis.at_limits(flat, solution, self.moving) if solution.checked else None
        if verdict is None:
            verdict = self._blame_distance() or diagnosis.failure(flat, solution, start, rows.totals, rows.sample)
        else:
            held = np.isin(np.arange(len(free)), [*solution.limits, *solution.undetermined])
            verdict = self._too_far(np.where(held, 0.0, free), _LARGEST_EFFECT) or verdict
        if not verdict.usable:
            return self.record(verdict, free, log_likelihood)

        basis = solution.space.basis
        covariance = basis @ inverse(-solution.state.hessian * objective.unit) @ basis.T
        freedom = float(self.space.size)
        if objective.penalty is not None:
            stiffness = split_derivatives(objective.penalty_derivatives(solution.free))[2]
            freedom -= float(np.sum(covariance * np.nan_to_num(stiffness)))
        weighted = rows.sample.weight is not None
        if weighted:
            covariance = covariance @ np.nan_to_num(objective.source.score_products(solution.free)) @ covariance
        return self.record(
            verdict, free, log_likelihood, self.centering.covariance(covariance), solution, freedom, weighted
        )

    def record(
        self,
        verdict: Verdict,
        free: np.ndarray,
        log_likelihood: float,
        covariance: np.ndarray | None = None,
        solution: Solution | None = None,
        freedom: float | None = None,
        weighted: bool = False,
    ) -> Fit:
        flat, names = self.flat, self.flat.names
        limits = {} if solution is None else solution.limits
        held = [] if solution is None else sorted({*limits, *solution.undetermined})
        covariance = np.full((len(free),) * 2, np.nan) if covariance is None else (covariance + covariance.T) / 2
        estimates, slopes = flat.natural(free)
        errors = np.abs(slopes) * np.sqrt(covariance.diagonal())
        errors[held] = np.nan
        shown = free.copy()
        for i, direction in limits.items():
            estimates[i] = diagnosis.limit_value(flat, i, direction)
            # An infinite limit stays at the far value that stood for it, since infinity times 0 would be NaN.
            shown[i] = direction * np.inf if np.isfinite(estimates[i]) else free[i]
        fixed = {name: float(value) for name, value in (self.request.fixed or {}).items()}
        return Fit(
            model=flat.at(shown),
            estimates=dict(zip(names, estimates.tolist(), strict=True)) | fixed,
            standard_errors=dict(zip(names, errors.tolist(), strict=True)),
            log_likelihood=float(log_likelihood),
            status=verdict.status,
            message=verdict.message,
            degrees_of_freedom=self.space.size if freedom is None else freedom,
            lives=self.rows.totals.lives,
            events=self.rows.totals.events,
            boundary=tuple(names[i] for i in held),
            fixed=fixed,
            tied=tuple(map(tuple, tied_groups(self.request.tied))),
            penalty=self.request.penalty,
            covariance_type="sandwich" if weighted else "hessian",
            free=free.copy(),
            free_covariance=covariance,
            data=self.rows.data,
        )


def inverse(information: Any) -> Any:
    """The inverse of a positive definite matrix, scaled first so that parameters' units do not matter."""
    scale = np.sqrt(information.diagonal(0, -2, -1))
    outer = scale[..., :, None] * scale[..., None, :]
    return np.linalg.inv(information / outer) / outer
