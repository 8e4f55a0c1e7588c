"""Copulas of two survival functions, in terms of each life's cumulative hazard from time 0, its *level*.

Each gives the probability of a rectangle of levels as a product or a sum of positive terms. So a short interval, a far
tail and strong dependence lose no digits, and a density is the same formula on a rectangle with no width.
"""

import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.hazards.base import Hazard, is_origin
from jaxgrad.hazards.couples.logs import (
    capped_exp,
    expm1_over_x,
    log1p_over_x,
    log_expm1_over_x,
    log_log1p_over,
    ordered,
    overlap,
)
from jaxgrad.models.constraints import between, positive
from jaxgrad.models.modules import Fittable
from jaxgrad.models.parameters import parameter
from jaxgrad.numerics.precision import Array, Scalar, namespace
from jaxgrad.numerics.special import polynomial


class Side(NamedTuple):
    """One life's side of a rectangle: from a level, over a gap that may be 0; or if it is `open`, for ever."""

    level: Scalar
    gap: Scalar = 0.0
    open: Scalar = False


def beyond(level: Scalar) -> Side:
    return Side(level, 0.0, True)


def highest(like: Scalar) -> float:
    """The level that stands for infinity. Its square, and that of its inverse, are still floats."""
    return 1e30 if jnp.result_type(like) == jnp.float64 else 1e9


def accrued(law: Hazard, start: Scalar, end: Scalar) -> Scalar:
    """A cumulative hazard, held at `highest` with finite derivatives. A negative one is NaN."""
    whole = lax.stop_gradient(law.cumulative_hazard(start, end))
    spent = whole > highest(whole)
    value = law.cumulative_hazard(start, jnp.where(spent, start, end))
    return jnp.where(spent, highest(whole), jnp.where(value < -1e-6, jnp.nan, jnp.where(value < 0, 0.0, value)))


class Copula(Fittable):
    """`C(u, v)`, the probability that both lives outlast the times at which their own survival is `u` and `v`."""

    name: ClassVar[str]

    def log_mass(self, first: Side, second: Side) -> Scalar:
        """The log probability of a rectangle, divided by the gap of each side that is not open."""
        raise NotImplementedError

    def log_survival(self, first: Scalar, second: Scalar) -> Scalar:
        """The log probability that both pass these levels."""
        return self.log_mass(beyond(first), beyond(second))

    def log_given(self, first: Side, second: Side, entered: Sequence[Scalar]) -> Scalar:
        """`log_mass`, given that both passed these earlier levels."""
        return self.log_mass(first, second) - self.log_survival(*entered)

    def kendall_tau(self) -> Scalar:
        raise NotImplementedError


def stacked(*sides: Side) -> Side:
    """Sides along a first axis. What is worked out for all at once is compiled only once."""
    like = jnp.zeros((), jnp.result_type(*(side.level for side in sides), 1.0))
    levels, gaps, opens = zip(*sides, strict=True)
    level, gap = (jnp.stack([like + each for each in part]) for part in (levels, gaps))
    return Side(level, gap, jnp.array(opens))


def _alone(side: Side) -> Array:
    """The log probability of a side, divided by its gap unless it is open."""
    return jnp.where(side.open, 0.0, log_expm1_over_x(-side.gap)) - side.level


class Independent(Copula):
    """`C = u v`."""

    name: ClassVar[str] = "independent"

    def log_mass(self, first: Side, second: Side) -> Scalar:
        return _alone(stacked(first, second)).sum()

    def kendall_tau(self) -> Scalar:
        return np.float64(0.0)


# Bernoulli's numbers B(2), B(4), ..., and from them Frank's tau over its dependence as a series in the square.
_BERNOULLI = (1 / 6, -1 / 30, 1 / 42, -1 / 30, 5 / 66, -691 / 2730, 7 / 6, -3617 / 510, 43867 / 798, -174611 / 330)
_TAU = [4 * number / math.factorial(2 * k + 1) for k, number in enumerate(_BERNOULLI, 1)]


class Frank(Copula):
    """`C = -log(1 + expm1(-d u) expm1(-d v) / expm1(-d)) / d`, for any dependence `d`.

    With `G(u) = -expm1(-d u) / d` and `N = G(1) - d G(u) G(v)`, a rectangle has the probability `log(1 + d w) / d`.
    There `w` is `G(1)` times the two sides' changes in `G`, over `N` at the corners where both begin and both end.
    For a negative `d` the same holds of `-d` and the other two corners.
    """

    name: ClassVar[str] = "frank"
    dependence: Scalar = parameter(0.0)

    def log_mass(self, first: Side, second: Side) -> Scalar:
        d, sides = self.dependence, stacked(first, second)
        own, sizes = _alone(sides), jnp.where(sides.open, 1.0, sides.gap)
        corners = jnp.stack([sides.level, jnp.where(sides.open, highest(own), sides.level + sides.gap)], axis=1)
        level = jnp.where(d < 0, corners[1, ::-1], corners[1])
        survivals, v, rest = jnp.exp(-corners), jnp.exp(-level), -jnp.expm1(-level)
        means = log_expm1_over_x(-d * jnp.stack([v, rest, sizes * jnp.exp(own), jnp.ones_like(v)]))
        # At each of the two corners, `N = exp(-d u) G(v) + exp(-d v) G(1 - v)`.
        one, other = means[0] - d * survivals[0] - level, means[1] - d * v
        top = jnp.maximum(lax.stop_gradient(one), lax.stop_gradient(other) + jnp.log(lax.stop_gradient(rest)))
        log_corners = top + jnp.log(jnp.exp(one - top) + rest * capped_exp(other - top))
        total = means[3, 0] + jnp.sum(own - d * survivals[:, 1] + means[2] - log_corners)
        return log_log1p_over(jnp.where(d < 0, -d, d) * sizes[0] * sizes[1], total)

    def log_given(self, first: Side, second: Side, entered: Sequence[Scalar]) -> Scalar:
        # Its survival is no simpler than any other rectangle.
        logs = jax.vmap(self.log_mass)(stacked(first, beyond(entered[0])), stacked(second, beyond(entered[1])))
        return logs[0] - logs[1]

    def kendall_tau(self) -> Scalar:
        d, xp, k = self.dependence, namespace(self.dependence), np.arange(1.0, 41.0)
        small, size = xp.where(abs(d) < 1, d, 0.0), xp.where(abs(d) < 1, 1.0, abs(d))
        debye = math.pi**2 / 6 - (xp.exp(-k * size) * (size / k + 1 / k**2)).sum()
        large = xp.sign(d) * (1 - 4 / size + 4 * debye / size**2)
        return xp.where(abs(d) < 1, small * polynomial(_TAU, small**2), large)[()]


def _log_rectangle(sides: Side, joint: Scalar, log_slopes: Array, excess: Scalar | None) -> Scalar:
    """`log_mass` for `C = exp(-joint)`, where the joint level rises less along both sides than along each in turn.

    With rises `A` and `B`, and `A + B - D` along both, the probability is `C` times
    `(1 - exp(-A)) (1 - exp(-B)) + exp(-A - B) expm1(D)`.

    Args:
        sides: The rectangle.
        joint: The joint level where both begin.
        log_slopes: The log of each side's rise over its gap.
        excess: `D / (A B)`; None if a side is known to be open.
    """
    rises = sides.gap * jnp.exp(log_slopes)
    shared = (0.0 if excess is None else excess) * rises[0] * rises[1]
    means = log_expm1_over_x(-jnp.append(rises, shared))
    value = jnp.where(sides.open, 0.0, log_slopes + means[:2]).sum() - joint
    if excess is None:
        return value
    weight = jnp.exp(shared - rises.sum() + means[2] - means[:2].sum())
    return value + jnp.where(sides.open.any(), 0.0, jnp.log1p(excess * weight))


def _log_point(sides: Side, joint: Scalar, log_slopes: Array, excess: Scalar) -> Scalar:
    """The same where neither side has a gap, which is far quicker to compile."""
    return jnp.where(sides.open, 0.0, log_slopes).sum() - joint + jnp.where(sides.open.any(), 0.0, jnp.log1p(excess))


class Clayton(Copula):
    """`C = (u^-d + v^-d - 1)^(-1 / d)`, for a dependence `d` of 0 or more. It is strongest among the longest lives."""

    name: ClassVar[str] = "clayton"
    dependence: Scalar = parameter(0.5, positive)

    def _above(self, first: Scalar, second: Scalar) -> tuple[Scalar, Scalar]:
        """The higher level, and how far `-log C` lies above it."""
        least, most = ordered((first, second))
        part = jnp.exp(self.dependence * (least - most)) * least * expm1_over_x(-self.dependence * least)
        return most, part * log1p_over_x(self.dependence * part)

    def log_survival(self, first: Scalar, second: Scalar) -> Scalar:
        return -sum(self._above(first, second))

    def log_mass(self, first: Side, second: Side) -> Scalar:
        d, sides, (most, above) = self.dependence, stacked(first, second), self._above(first.level, second.level)
        if is_origin(first.gap) and is_origin(second.gap):
            return _log_point(sides, most + above, -d * (most - sides.level + above), d)
        slopes = log_log1p_over(d * sides.gap, log_expm1_over_x(d * sides.gap) - d * (most - sides.level + above))
        bounded = first.open is not True and second.open is not True
        excess = d * overlap(d * sides.gap * jnp.exp(slopes)) if bounded else None
        return _log_rectangle(sides, most + above, slopes, excess)

    def kendall_tau(self) -> Scalar:
        return self.dependence / (self.dependence + 2)


class Gumbel(Copula):
    """`C = exp(-((-log u)^d + (-log v)^d)^(1 / d))`, for `d` of 1 or more. It is strongest among the shortest lives."""

    name: ClassVar[str] = "gumbel"
    dependence: Scalar = parameter(1.25, between(1, math.inf))

    def _logs(self, levels: Array) -> tuple[Array, Scalar]:
        """The logs of the levels, and of `-log C`. A level of 0 is moved by far less than any probability can show."""
        logs = jnp.log(levels + 1 / highest(levels))
        least, most = ordered(logs)
        return logs, most + jnp.log1p(jnp.exp(self.dependence * (least - most))) / self.dependence

    def log_survival(self, first: Scalar, second: Scalar) -> Scalar:
        return -jnp.exp(self._logs(jnp.stack([first, second]))[1])

    def _excess(self, growths: Array) -> Scalar:
        """`D / (A B)` times the joint level, from how the log of the sum of powers grows along each side."""
        d, both, (least, most) = self.dependence, overlap(growths), ordered(growths)
        log_share = log_log1p_over(least, log_expm1_over_x(least) - most)
        means = log_expm1_over_x(-jnp.stack([least, most, least * most * both, -least * jnp.exp(log_share)]) / d)
        short = d * both * jnp.exp(means[2] - means[0] - means[1]) - 1
        # Along a long side that would cancel. There `D` is the other side's rise, less its rise at the far end.
        kept, fall = (most - least) / d + log_share + means[3] - means[0], -jnp.where(most > 1, most, 1.0) / d
        return jnp.where(most > 1, jnp.expm1(jnp.where(most > 1, kept, 0.0)) * jnp.exp(fall) / jnp.expm1(fall), short)

    def log_mass(self, first: Side, second: Side) -> Scalar:
        d, sides = self.dependence, stacked(first, second)
        logs, log_joint = self._logs(sides.level)
        if is_origin(first.gap) and is_origin(second.gap):
            return _log_point(sides, jnp.exp(log_joint), (d - 1) * (logs - log_joint), (d - 1) * jnp.exp(-log_joint))
        # Each of these is the log of a change over the side's gap: in the log level, the power, and the log sum.
        log_own = log_log1p_over(sides.gap, -logs)
        log_power = d * (logs - log_joint) + jnp.log(d) + log_own + log_expm1_over_x(d * sides.gap * jnp.exp(log_own))
        log_growths = log_log1p_over(sides.gap, log_power)
        growths = sides.gap * jnp.exp(log_growths)
        slopes = log_joint - jnp.log(d) + log_growths + log_expm1_over_x(growths / d)
        bounded = first.open is not True and second.open is not True
        excess = self._excess(growths) * jnp.exp(-log_joint) if bounded else None
        return _log_rectangle(sides, jnp.exp(log_joint), slopes, excess)

    def kendall_tau(self) -> Scalar:
        return 1 - 1 / self.dependence


COPULAS: dict[str, type[Copula]] = {kind.name: kind for kind in (Frank, Clayton, Gumbel, Independent)}
