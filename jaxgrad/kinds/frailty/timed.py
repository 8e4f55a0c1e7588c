"""The mixture of rows with exact times, which tell of their group's factor only by two sums."""

from typing import Any

import numpy as np

from jaxgrad.engine.kernels import gradient_kernel
from jaxgrad.engine.linked.group_terms import TermDerivatives, first_column, term_derivatives
from jaxgrad.engine.packed import Refinement
from jaxgrad.engine.placement import Kernel
from jaxgrad.kinds.frailty import terms
from jaxgrad.kinds.frailty.mixture import Derivatives, Mixture, Posterior, normalized
from jaxgrad.numerics import factors
from jaxgrad.numerics.arrays import ByGroup, Free, GroupTable, Totalled, array_module, times_rows


def _with_variance(sums: Totalled, size: int, second_order: bool) -> Derivatives:
    """The sums of rows, which lack the last parameter, with zeros for it."""
    hessian = np.pad(sums[size:].reshape(size - 1, size - 1), (0, 1)) if second_order else None
    return Derivatives(sums[0], np.append(sums[1:size], 0.0), hessian)


def _at_unit_factor(sums: GroupTable, log_factors: ByGroup) -> GroupTable:
    """The cumulative hazards, from the sums of rows that have a factor and no events."""
    return times_rows(sums, -array_module(log_factors).exp(-log_factors))


def _at_posterior_mean(term: TermDerivatives, events: ByGroup, exposure: GroupTable) -> tuple[ByGroup, ByGroup, Any]:
    """The log of each posterior mean, `beside_rows` there, and whether all those logs are moderate."""
    log_factors = array_module(events).log(-term.slope)
    return (
        log_factors,
        terms.beside_rows(term.value, events, exposure[:, 0], log_factors),
        (abs(log_factors) < 100).all(),
    )


def _timed_sums(term: TermDerivatives, rest: ByGroup, exposure: GroupTable | None, weights: ByGroup) -> Any:
    return (
        weights @ rest,
        weights @ term.parameter_slope,
        None if exposure is None else term.products(exposure, weights),
    )


def _timed_scores(rows: GroupTable, term: TermDerivatives, rest: ByGroup) -> GroupTable:
    return array_module(rows).column_stack([rows[:, 0] + rest, rows[:, 1:], term.parameter_slope])


class Timed(Mixture):
    """Rows with exact times, or central exposures.

    The slope of a group's term in its cumulative hazard is minus the posterior mean of its factor. So rows that are
    given that mean have the gradient of the whole, and the part of its Hessian that is their own.
    """

    _log_factors: ByGroup | None = None
    # Whether the factors that the rows hold can be taken out again without overflow.
    _moderate = False

    def _exposure(self, free: Free, gradients: bool) -> GroupTable:
        """Each group's cumulative hazard at a factor of 1, and its gradient."""
        if not self._moderate:
            self._log_factors = self.placement.put(np.zeros(self.groups.size))
            self._give(self._log_factors, self.weights)
            self._moderate = True
        with self.seen.eventless():
            sums = self.seen.summed(free[:-1], self.groups, gradients=gradients)
        return self.apply(_at_unit_factor, sums, self._log_factors)

    def expected(self, free: Free) -> ByGroup:
        return self.apply(first_column, self._exposure(free, False))

    def _ends(self, free: Free, expected: ByGroup) -> tuple[ByGroup, ByGroup]:
        return self.apply(factors.posterior_range, self.distribution, np.exp(free[-1]), self.events, expected)

    def posterior(self, free: Free, count: int | None = None) -> Posterior:
        expected = self.expected(free)
        ends = self._ends(free, expected)
        options = self.distribution, count or self._nodes_needed(ends)
        log_factors, joint = self.apply(terms.timed_joint, *options, expected, free[-1], self.events, *ends)
        return self.apply(normalized, log_factors, joint)[1]

    def term(self, free: Free, exposure: GroupTable) -> TermDerivatives:
        """That of `log_mean`."""
        ends = () if self.distribution == "gamma" else self._ends(free, self.apply(first_column, exposure))
        options = self.distribution, self._nodes_needed(ends) if ends else 0
        return term_derivatives(self.placement, terms.log_mean, options, exposure, free[-1], [self.events, *ends])

    def _compile_term(self, log_variance: float) -> None:
        self.term(np.array([log_variance]), self.events[:, None] + 1.0)

    def _give_means(self, term: TermDerivatives, exposure: GroupTable) -> ByGroup:
        """Give the rows their posterior means. Returns what each group's value has beside theirs."""
        log_factors, rest, moderate = self.apply(_at_posterior_mean, term, self.events, exposure)
        self._log_factors = log_factors
        self._moderate = bool(self.placement.get(moderate))
        self._give(log_factors)
        return rest

    def total(self, kernel: Kernel, free: Free) -> Derivatives:
        second_order = kernel is not gradient_kernel
        exposure = self._exposure(free, second_order)
        term = self.term(free, exposure)
        rest = self._give_means(term, exposure)
        sums = self.apply(_timed_sums, term, rest, exposure if second_order else None, self.weights)
        value, variance_slope, products = self.placement.get(sums)
        rows = _with_variance(self.seen.total(kernel, free[:-1]), len(free), second_order)
        rows.gradient[-1] = variance_slope
        return Derivatives(rows.value + value, rows.gradient, rows.hessian + products if second_order else None)

    def scores(self, free: Free) -> GroupTable:
        exposure = self._exposure(free, False)
        term = self.term(free, exposure)
        rest = self._give_means(term, exposure)
        return self.apply(_timed_scores, self.seen.summed(free[:-1], self.groups), term, rest)

    def mean_and_variance(self, free: Free) -> tuple[ByGroup, ByGroup]:
        """On the host: those of each posterior."""
        term = self.term(free, self._exposure(free, False))
        return -term.slope, term.curvature

    def mean_slopes(self, free: Free) -> GroupTable:
        exposure = self._exposure(free, True)
        term = self.term(free, exposure)
        return -np.column_stack([times_rows(exposure[:, 1:], term.curvature), term.cross])

    def refine(self, free: Free) -> Refinement:
        return self.seen.refine(free[:-1]) if self.seen.approximates else Refinement(False, 0.0)
