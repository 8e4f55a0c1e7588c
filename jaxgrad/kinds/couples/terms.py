"""The log-likelihood of one couple, given that both lives were alive at entry."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.couples.copulas import Copula, Independent, Side, accrued
from jaxgrad.integration.rules import quadrature
from jaxgrad.integration.rules.panels import SPENT, Span
from jaxgrad.integration.rules.quadrature import Rule
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.numerics.special import log, log_sum

# An interval this short for its age would lose digits in a difference of cumulative hazards.
_SHORT = 1e-6


class Life(NamedTuple):
    """One life's numbers.

    Attributes:
        point: Where its hazard is read: at an exact event, in the middle of an interval, or anywhere harmless.
        members: 1 for each of the model's causes that its event may have had.
    """

    entry: Scalar
    lower: Scalar
    upper: Scalar
    point: Scalar
    members: Array

    @property
    def in_interval(self) -> Scalar:
        return (self.upper > self.lower) & (self.upper < np.inf)


class Form(NamedTuple):
    """Which terms the lives on one side need: for an event in an interval, and for one there by some causes only."""

    intervals: bool
    causes: bool


class Nodes(NamedTuple):
    """How an interval is integrated: by a rule, between the law's jumps and these shares of its length."""

    rule: Rule
    cuts: tuple[float, ...] = ()

    @property
    def size(self) -> int:
        return len(self.rule.points[0]) * (len(self.cuts) + 1)


LADDER = (
    Nodes(Rule(0, breaks=2)),
    Nodes(Rule(0, breaks=4, graded=True)),
    Nodes(Rule(0, breaks=12, graded=True), (1e-6, 1e-3, 0.1, 0.5)),
    Nodes(Rule(0, breaks=48, graded=True), (1e-12, 1e-8, 1e-5, 1e-3, 0.02, *(k / 12 for k in range(1, 12)))),
)


def origin(copula: Copula, entry: Array) -> Array | float:
    """The time from which a life's level counts. Independent lives need nothing from before their entry."""
    return entry if isinstance(copula, Independent) else 0.0


def span(copula: Copula, life: Life) -> Span:
    """The times at which a life needs the cumulative hazard."""
    last = jnp.where(jnp.isinf(life.upper), life.lower, life.upper)
    low = origin(copula, life.entry) + jnp.zeros_like(last)
    return Span(low, last, life.lower, last, jnp.full_like(low, SPENT))


def _log_hazards(law: Hazard, t: Scalar, members: Array) -> tuple[Scalar, Scalar]:
    """The log hazard of all causes, and that of the causes which the life's event may have had."""
    logs = [cause.log_hazard(t) for cause in law.by_cause().values() or [law]]
    possible = logs if len(logs) == 1 else [jnp.where(members[k] > 0, one, -jnp.inf) for k, one in enumerate(logs)]
    return log_sum(logs), log_sum(possible)


def _margin(copula: Copula, law: Hazard, life: Life, form: Form) -> tuple[Scalar, Side, Scalar]:
    """A life's level at entry, its side of the rectangle, and the log of that side's gap or of the event's hazard."""
    start = origin(copula, life.entry)
    entered = law.cumulative_hazard(start, life.entry)
    level = law.cumulative_hazard(start, life.lower)
    eps = jnp.finfo(level.dtype).eps
    # Neither a negative hazard nor a level that has swallowed all later digits may pass for a high likelihood.
    sound = (entered > -1e-6) & (level > entered - 1e-6 * (1 + entered)) & (entered < eps**-0.5)
    entered = jnp.where(sound, jnp.where(entered < 0, 0.0, entered), jnp.nan)
    level = jnp.where(sound, jnp.where(level < 0, 0.0, level), jnp.nan)
    log_total, log_possible = _log_hazards(law, life.point, life.members)
    factor = jnp.where(life.upper == life.lower, log_possible, 0.0)
    censored = jnp.isinf(life.upper)
    if not form.intervals:
        return entered, Side(level, 0.0, censored), factor
    end = jnp.where(life.in_interval, life.upper, life.lower)
    gap = accrued(law, life.lower, end)
    short = end - life.lower < _SHORT * end
    by_midpoint = jnp.exp(jnp.where(short & life.in_interval, log_total, 0.0)) * (end - life.lower)
    # Unless they differ by more than rounding, as they do across a jump.
    gap = jnp.where(short & (abs(gap - by_midpoint) < 1000 * eps * level), by_midpoint, gap)
    factor += log(jnp.where(life.in_interval, gap, 1.0))
    return entered, Side(level, jnp.where(life.in_interval, gap, 0.0), censored), factor


class _AtNodes(NamedTuple):
    """A life's side of the rectangle, as a weighted sum.

    Attributes:
        levels: The cumulative hazard at each node.
        log_total: The log of each node's weight times the hazard of all causes.
        log_possible: The same for the causes that the event may have had.
        error: The share of the side's cumulative hazard that the nodes miss.
    """

    levels: Array
    log_total: Array
    log_possible: Array
    error: Scalar


def _at_nodes(law: Hazard, life: Life, side: Side, nodes: Nodes) -> _AtNodes:
    timed = ~life.in_interval
    start = jnp.where(timed, life.point / 2, life.lower)
    end = jnp.where(timed, life.point, life.upper)
    jumps = jnp.asarray(law.jump_times(), start.dtype).reshape(-1)
    breaks = jnp.concatenate([start + (end - start) * jnp.asarray(nodes.cuts, start.dtype), jumps])
    with quadrature.using(nodes.rule):
        times, log_weights = quadrature.log_weighted_nodes(start, end, breaks)
    # A life with no interval has its own side at every node, where its cause is already allowed for.
    gaps = jax.vmap(lambda t: accrued(law, life.lower, t))(jnp.where(timed, life.lower, times))
    log_hazards = jax.vmap(lambda t: _log_hazards(law, t, life.members))(jnp.where(timed, life.point, times))
    log_total, log_possible = (jnp.where(timed, 0.0, logs + log_weights) for logs in log_hazards)
    # A narrow feature between the nodes shows in the cumulative hazard that they miss.
    missed = abs(jnp.exp(log_total).sum() / jnp.where(timed, 1.0, side.gap) - 1) - 1e-8 - 1e-14 * end / (end - start)
    missed = jnp.where(timed | (side.gap > SPENT), 0.0, jnp.maximum(missed, 0.0))
    return _AtNodes(side.level + gaps, log_total, log_possible, missed)


def _as_one_node(side: Side) -> _AtNodes:
    no_weight = jnp.zeros(1, side.level.dtype)
    return _AtNodes(side.level[None], no_weight, no_weight, 0.0)


def _log_share(
    copula: Copula, margins: Sequence[tuple[Hazard, Life, Form, Side]], nodes: Nodes
) -> tuple[Scalar, Scalar]:
    """The log probability of the causes, given the rectangle: a mean of their shares of the hazards over it."""
    sides = [side._replace(gap=0.0) if form.causes else side for _, _, form, side in margins]
    first, second = (
        _at_nodes(law, life, side, nodes) if form.causes else _as_one_node(side) for law, life, form, side in margins
    )

    def log_mass(one: Scalar, other: Scalar) -> Scalar:
        return copula.log_mass(sides[0]._replace(level=one), sides[1]._replace(level=other))

    masses = jax.vmap(jax.vmap(log_mass, (None, 0)), (0, None))(first.levels, second.levels)
    log_total = jax.nn.logsumexp(masses + first.log_total[:, None] + second.log_total[None])
    log_possible = jax.nn.logsumexp(masses + first.log_possible[:, None] + second.log_possible[None])
    return log_possible - log_total, lax.stop_gradient(first.error + second.error)


def couple_log_likelihood(
    copula: Copula,
    laws: Sequence[Hazard],
    lives: Sequence[Life],
    forms: Sequence[Form],
    nodes: Nodes,
    *,
    checked: bool = False,
) -> tuple[Scalar, Scalar]:
    """That under two resolved laws; and if it is `checked`, the error that the nodes leave in it."""
    margins = [_margin(copula, law, life, form) for law, life, form in zip(laws, lives, forms, strict=True)]
    entered, sides, factors = zip(*margins, strict=True)
    value = copula.log_given(sides[0], sides[1], entered) + factors[0] + factors[1]
    if not any(form.causes for form in forms):
        return value, jnp.zeros_like(value)
    parts = list(zip(laws, lives, forms, sides, strict=True))
    share, error = _log_share(copula, parts, nodes)
    if checked:
        finer = _log_share(copula, parts, nodes._replace(rule=nodes.rule._replace(checking=True)))[0]
        error += lax.stop_gradient(jnp.where(finer == share, 0.0, abs(finer - share)))
    return value + share, error
