"""The log-likelihood of one couple, given that both lives were alive at entry."""

from collections.abc import Sequence
from typing import Any, NamedTuple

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


def origin(copula: Copula, entry: Array) -> Array:
    """The time from which a life's level counts. Independent lives need nothing from before their entry."""
    return entry if isinstance(copula, Independent) else 0.0


def span(copula: Copula, life: Life) -> Span:
    """The times at which a life needs the cumulative hazard."""
    last = jnp.where(jnp.isinf(life.upper), life.lower, life.upper)
    low = origin(copula, life.entry) + jnp.zeros_like(last)
    return Span(low, last, life.lower, last, jnp.full_like(low, SPENT))


def _log_hazards(law: Hazard, t: Scalar, members: Array) -> tuple[Scalar, Scalar]:
    """The log hazard of all causes, and that of the life's own."""
    logs = [cause.log_hazard(t) for cause in law.by_cause().values() or [law]]
    own = logs if len(logs) == 1 else [jnp.where(members[k] > 0, each, -jnp.inf) for k, each in enumerate(logs)]
    return log_sum(logs), log_sum(own)


def _margin(copula: Copula, law: Hazard, life: Life, form: Form) -> tuple[Scalar, Side, Scalar]:
    """A life's level at entry, its side of the rectangle, and the log of that side's gap or of the event's hazard."""
    start = origin(copula, life.entry)
    entered, level = law.cumulative_hazard(start, life.entry), law.cumulative_hazard(start, life.lower)
    eps = jnp.finfo(level.dtype).eps
    # Neither a negative hazard nor a level that has swallowed all later digits may pass for a high likelihood.
    sound = (entered > -1e-6) & (level > entered - 1e-6 * (1 + entered)) & (entered < eps**-0.5)
    entered, level = (jnp.where(sound, jnp.where(each < 0, 0.0, each), jnp.nan) for each in (entered, level))
    every, own = _log_hazards(law, life.point, life.members)
    factor, censored = jnp.where(life.upper == life.lower, own, 0.0), jnp.isinf(life.upper)
    if not form.intervals:
        return entered, Side(level, 0.0, censored), factor
    end = jnp.where(life.in_interval, life.upper, life.lower)
    gap, short = accrued(law, life.lower, end), end - life.lower < _SHORT * end
    plain = jnp.exp(jnp.where(short & life.in_interval, every, 0.0)) * (end - life.lower)
    # Unless they differ by more than rounding, as they do across a jump.
    gap = jnp.where(short & (abs(gap - plain) < 1000 * eps * level), plain, gap)
    factor += log(jnp.where(life.in_interval, gap, 1.0))
    return entered, Side(level, jnp.where(life.in_interval, gap, 0.0), censored), factor


def _at_nodes(law: Hazard, life: Life, side: Side, nodes: Nodes) -> tuple[Array, Array, Array, Scalar]:
    """Levels at the nodes of a life's interval, with log weights for all causes and for its own; and their error."""
    timed = ~life.in_interval
    start, end = jnp.where(timed, life.point / 2, life.lower), jnp.where(timed, life.point, life.upper)
    jumps = jnp.asarray(law.jump_times(), start.dtype).reshape(-1)
    breaks = jnp.concatenate([start + (end - start) * jnp.asarray(nodes.cuts, start.dtype), jumps])
    with quadrature.using(nodes.rule):
        times, log_weights = quadrature.log_weighted_nodes(start, end, breaks)
    # A life with no interval has its own side at every node, where its cause is already allowed for.
    gaps = jax.vmap(lambda t: accrued(law, life.lower, t))(jnp.where(timed, life.lower, times))
    logs = jax.vmap(lambda t: _log_hazards(law, t, life.members))(jnp.where(timed, life.point, times))
    every, own = (jnp.where(timed, 0.0, each + log_weights) for each in logs)
    # A narrow feature between the nodes shows in the cumulative hazard that they miss.
    missed = abs(jnp.exp(every).sum() / jnp.where(timed, 1.0, side.gap) - 1) - 1e-8 - 1e-14 * end / (end - start)
    missed = jnp.where(timed | (side.gap > SPENT), 0.0, jnp.maximum(missed, 0.0))
    return side.level + gaps, every, own, missed


def _log_share(
    copula: Copula, margins: Sequence[tuple[Hazard, Life, Form, Side]], nodes: Nodes
) -> tuple[Scalar, Scalar]:
    """The log probability of the causes, given the rectangle: a mean of their shares of the hazards over it."""
    each: list[Any] = []
    sides = []
    for law, life, form, side in margins:
        whole = side.level[None], *jnp.zeros((2, 1), side.level.dtype), 0.0
        sides.append(side._replace(gap=0.0) if form.causes else side)
        each.append(_at_nodes(law, life, side, nodes) if form.causes else whole)
    (first, *weights, missed), (second, *others, more) = each

    def log_mass(one: Scalar, other: Scalar) -> Scalar:
        return copula.log_mass(sides[0]._replace(level=one), sides[1]._replace(level=other))

    masses = jax.vmap(jax.vmap(log_mass, (None, 0)), (0, None))(first, second)
    every, own = (jax.nn.logsumexp(masses + a[:, None] + b[None]) for a, b in zip(weights, others, strict=True))
    return own - every, lax.stop_gradient(missed + more)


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
    margins = [_margin(copula, *each) for each in zip(laws, lives, forms, strict=True)]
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
