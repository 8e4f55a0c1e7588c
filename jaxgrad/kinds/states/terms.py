"""The log-likelihood of one run of visits.

With P(s, t) the solution of the forward equations, a pair of visits in the states i and j gives P_ij. If j is entered
at that very time, it gives the sum over k of P_ik times the hazard from k to j. Where a state is known only to be in a
set, the row of probabilities is kept for the set's members and carried on to the next visit. No state whose entries
are exactly timed can be entered unseen; so if all are, P_ii is the probability of never leaving.
"""

from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.hazards import accrual
from jaxgrad.hazards.base import Hazard, integrates
from jaxgrad.hazards.carrying import without_past
from jaxgrad.hazards.multistate import StateModel, graph_of
from jaxgrad.integration.rules import generators
from jaxgrad.integration.rules.generators import Graph
from jaxgrad.numerics import special
from jaxgrad.numerics.precision import Array, Scalar, namespace

UNKNOWN = -1


class Rule(NamedTuple):
    """How the forward equations are solved between two visits.

    Attributes:
        cells: The steps of fourth order; 0 for rates that are constant between jumps, which need one exponential each.
        jumps: How many of the laws' jumps can be edges too.
        squarings: How often an exponential can be squared; 0 for its series alone.
        halved: Whether each cell is then cut in two, to check the rule.
    """

    cells: int
    jumps: int
    squarings: int
    halved: bool = False

    @property
    def terms(self) -> int:
        return 12 if self.cells else 18

    @property
    def most(self) -> float:
        """The most hazard of leaving a state that one exponential can take, for a relative error of about 1e-10."""
        return generators.SCALED * 2.0**self.squarings if self.squarings else 1.0 if self.cells else 2.5


class Pair(NamedTuple):
    """Two visits.

    Attributes:
        source: The number of the state at the earlier; or `UNKNOWN`, where the last pair's probabilities go on.
        start: The time of the earlier, on the model's clock.
        end: That of the later.
        entered: 1 if that is the time of entry to a state.
        target: 1 for each state that the later allows.
    """

    source: Scalar
    start: Scalar
    end: Scalar
    entered: Scalar
    target: Array

    def padding(self) -> "Pair":
        """Pairs that add nothing to a run: they have no length, and allow every state."""
        xp = namespace(self.end)
        return Pair(xp.full_like(self.end, UNKNOWN), self.end, self.end, 0 * self.entered, xp.ones_like(self.target))


def edges_of(laws: Sequence[Hazard], pair: Pair, rule: Rule) -> tuple[Array, Scalar]:
    """The edges of a rule's cells, and the power of time in which they are even."""
    dtype = pair.end.dtype
    inner = []
    # A law that goes on from an earlier pair does not show how steeply it began.
    power = accrual.grading(list(map(without_past, laws)), pair.end) if rule.cells else jnp.ones((), dtype)
    if rule.cells > 1:
        inner.append(accrual.graded(pair.start, pair.end, power, np.arange(1, rule.cells, dtype=dtype) / rule.cells)[0])
    if rule.jumps:
        jumps = accrual.jumps_after(accrual.jump_times(laws, dtype), pair.start, rule.jumps)
        inner.append(jnp.where(jumps < pair.end, jumps, pair.end))
    inner = [jnp.sort(jnp.concatenate(inner))] if len(inner) > 1 else inner
    edges = jnp.concatenate([pair.start[None], *inner, pair.end[None]])
    return accrual.halved(edges, power) if rule.halved else edges, power


def amounts_of(laws: Sequence[Hazard], pair: Pair, rule: Rule) -> list[Array]:
    """For each move, what it accrues in each exponential. A law that is negative gives NaN."""
    edges, power = edges_of(laws, pair, rule)
    edges = accrual.halved(edges, power) if rule.cells else edges

    def amounts(law: Hazard) -> Array:
        by_cell = accrual.accrued(law, edges[:-1], edges[1:], power)
        by_cell = jnp.where(by_cell < -1e-12, jnp.nan, jnp.where(by_cell < 0, 0.0, by_cell))
        if not rule.cells:
            return by_cell
        first_halves, second_halves = by_cell.reshape(-1, 2).T
        return jnp.stack(generators.from_halves(first_halves, second_halves), axis=1).ravel()

    return [amounts(law) for law in laws]


def _log_hazard(law: Hazard, t: Scalar, wanted: Array) -> Scalar:
    """Minus infinity unless it is wanted, with a derivative of 0 wherever that is its value."""
    wanted &= lax.stop_gradient(law.log_hazard(t)) != -jnp.inf
    return special.only_where(wanted, lambda law, t: law.log_hazard(t), law, t, otherwise=-jnp.inf)


class Passage(NamedTuple):
    """All that a pair asks of the laws: `amounts_of`, and the log hazard of each move that is exactly timed."""

    pair: Pair
    amounts: list[Array]
    entries: dict[int, Scalar]


def passage(model: StateModel, pair: Pair, rule: Rule, exact: Sequence[int]) -> Passage:
    entries = {
        move: _log_hazard(law, pair.end, (pair.entered > 0) & (pair.target[state] > 0))
        for move, (law, state) in enumerate(zip(model.terms, graph_of(model).targets, strict=True))
        if state in exact
    }
    return Passage(pair, amounts_of(model.terms, pair, rule), entries)


def onward(whole: Graph, rule: Rule, exact: Sequence[int], vector: Array, step: Passage) -> tuple[Array, Scalar]:
    """From the states' probabilities at one visit: those at the next, and the log-likelihood of what was seen there."""
    graph = whole.barred(exact)
    vector = jnp.pad(vector, (0, graph.size - whole.size))
    if rule.squarings:
        logs = list(generators.by_squaring(graph, vector, step.amounts, rule.squarings))
    else:
        logs = list(generators.log(generators.by_series(graph, vector, step.amounts, rule.terms), -jnp.inf))
    log_joint = []
    for state in range(whole.size):
        into = [logs[whole.sources[move]] + log for move, log in step.entries.items() if whole.targets[move] == state]
        value = jnp.where(step.pair.entered > 0, special.log_sum(into) if into else -jnp.inf, logs[state])
        log_joint.append(jnp.where(step.pair.target[state] > 0, value, -jnp.inf))
    total = special.log_sum(log_joint)
    return jnp.exp(jnp.stack(log_joint) - jnp.where(total == -jnp.inf, 0.0, total)), total


def path_terms(model: StateModel, pair: Pair, rule: Rule) -> list[Scalar]:
    """For a path that is seen at all times: each move's term, as for a cause of decrement."""

    def accrued(law: Hazard, pair: Pair) -> Scalar:
        if not integrates(law):
            return law.cumulative_hazard(pair.start, pair.end)
        edges, power = edges_of([law], pair, rule)
        edges = accrual.halved(edges, power)
        return accrual.accrued(law, edges[:-1], edges[1:], power).sum()

    def term(law: Hazard, source: int, target: int) -> Scalar:
        at_risk = pair.source == source
        cumulative = special.only_where(at_risk, accrued, law, pair)
        made = at_risk & (pair.target[target] > 0)
        log_hazard = special.only_where(made, lambda law, t: law.log_hazard(t), law, pair.end)
        return log_hazard - jnp.where(cumulative < -1e-9, jnp.nan, cumulative)

    graph = graph_of(model)
    return list(map(term, model.terms, graph.sources, graph.targets))
