"""The integral of a flow over a life, cell after cell. It holds one cell at a time, however long the path or the term.

A cell ends at the next jump of the law, bend of the worth or date of payment, or sooner if its polynomial would not
describe it. The choice of cells has no derivatives. Those of the value come from the same cells.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from numpy.polynomial import legendre

from jaxgrad.compat.loops import open_ended_sum
from jaxgrad.integration.rules import panels
from jaxgrad.integration.rules.panels import SPENT, like, product
from jaxgrad.integration.rules.traced_mesh import forever
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.quantities.cash_flows import Flow
from jaxgrad.quantities.lifetime import first_reaching
from jaxgrad.quantities.payments import MOST_PERIODS, Accrued, checked, depth, tolerance

# Gauss's nodes in a cell; and in one that cannot be longer than a period of payment.
_NODES, _NODES_IN_PERIOD = 12, 6
_MOST_CELLS = 2 * MOST_PERIODS
# A user's amount may hide a narrow feature, so it gets at least this many cells while most lives are in force.
_PROBING_CELLS = 128
_MOST_GROWTH = 16.0


class Leaving(NamedTuple):
    """How a life leaves by the cause that is paid for.

    Attributes:
        log_hazards: The cause's, at some durations.
        share: Of those who all leave at one moment just before a duration, the share that leaves by the cause.
    """

    log_hazards: Callable[[Array], Array]
    share: Callable[[Scalar], Scalar]


class _Cell(NamedTuple):
    """The cell that was last tried, and what is known so far.

    Attributes:
        goes_on: Whether another follows.
        low: The duration at which it begins.
        high: That at which it ends.
        is_taken: Whether it counts. If not, a shorter one is tried.
        is_sudden: Whether all who are left leave in it.
        has_tail: Whether it is the last of an endless flow, and what follows is not negligible.
        safe: A duration at which the integrand has finite derivatives, for a cell that does not count.
        value: Its part of the integral.
        total: The integral so far.
        size: A rough lower bound on the integral of the integrand's size, against which errors are judged.
        step: The length to try next.
        tried: How many have been tried.
    """

    goes_on: Array
    low: Scalar
    high: Scalar
    is_taken: Array
    is_sudden: Array
    has_tail: Array
    safe: Scalar
    value: Scalar
    total: Scalar
    size: Scalar
    step: Scalar
    tried: Scalar


class _Seen(NamedTuple):
    """At some durations: the integrand, survival, the `depth`, and what a sure payment on leaving would be worth."""

    values: Array
    survival: Array
    depths: Array
    at_stake: Array


def _change(value: Scalar) -> Scalar:
    """Zero, with the value's derivatives."""
    finite = jnp.where(jnp.isfinite(value), value, 0.0)
    return finite - lax.stop_gradient(finite)


class _March:
    """One integral. Its integrand is the worth times survival, and on `leaving` times the cause's hazard."""

    def __init__(self, accrued: Accrued, jumps: Array, flow: Flow, leaving: Leaving | None) -> None:
        self.accrued = accrued
        self.flow = flow
        self.leaving = leaving
        self.dtype = flow.term.dtype
        self.eps = float(jnp.finfo(self.dtype).eps)
        self.tolerance = tolerance(self.dtype)
        self.fractions, self.weights = panels.gauss(_NODES if flow.frequency is None else _NODES_IN_PERIOD)
        order = len(self.fractions)
        self.to_ends = panels.to_series(order) @ legendre.legvander(np.array([-1.0, 1.0]), order - 1).T
        self.end = jnp.minimum(flow.end, forever(flow.term))
        self.first_step = jnp.where(jnp.isinf(flow.term), jnp.maximum(jnp.abs(flow.age), 1.0), flow.term)
        bends = flow.worth.breaks(self.dtype) if flow.frequency is None else jnp.zeros(0, self.dtype)
        breaks = jnp.concatenate([jumps, bends, jnp.array([-jnp.inf, jnp.inf], self.dtype)])
        self.breaks = jnp.sort(jnp.where(jnp.isnan(breaks), jnp.inf, breaks))
        self.horizon = self._horizon() if flow.worth.amount is not None and flow.frequency is None else jnp.inf

    def _horizon(self) -> Scalar:
        """How long the flow runs before little is left of it."""

        def level(duration: Scalar) -> Scalar:
            at = (self.flow.start + duration)[None]
            return (self.accrued(at) + self.flow.worth.decay(at))[0]

        return first_reaching(level, SPENT / 6, self.end - self.flow.start, steps=2)

    def never_ends(self) -> Array:
        """Whether some lives are paid for ever, with no discount. That saves a march to the end of time."""
        flow = self.flow
        if self.leaving is not None or flow.worth.amount is not None:
            return jnp.zeros((), bool)
        far = lax.stop_gradient(self.end)[None]
        accrued = lax.stop_gradient(checked(self.accrued(far)))[0]
        level = jnp.minimum(SPENT / 2, jnp.log(far[0] / self.first_step) / 4)
        return jnp.isinf(flow.term) & (flow.worth.decay(far)[0] == 0) & (accrued < level)

    def _slack(self, duration: Scalar) -> Scalar:
        """Two durations that are this close may be one age, but for rounding."""
        return 32 * self.eps * lax.stop_gradient(jnp.abs(self.flow.age) + duration)

    def _around(self, duration: Scalar) -> tuple[Scalar, Scalar]:
        """The last break up to a duration, and the first after it."""
        method = "compare_all" if len(self.breaks) <= 16 else "scan"
        reached = duration + self._slack(duration)
        place = jnp.searchsorted(lax.stop_gradient(self.breaks), reached, "right", method=method)
        return self.breaks[place - 1], self.breaks[place]

    def _date(self, low: Scalar) -> Scalar:
        """The end of the period in which a cell begins; infinity if there is none, or too many have passed."""
        flow = self.flow
        if flow.frequency is None:
            return jnp.full_like(low, jnp.inf)
        passed = jnp.floor(lax.stop_gradient(low + self._slack(low) - flow.start) * flow.frequency)
        return jnp.where(passed < MOST_PERIODS, flow.start + (passed + 1) / flow.frequency, jnp.inf)

    def _seen(self, durations: Array, date: Scalar) -> _Seen:
        worth = self.flow.worth
        paid = durations
        if self.flow.frequency is not None:
            paid = jnp.where(jnp.isfinite(date), date, durations + 0.5 / self.flow.frequency)
        accrued = checked(self.accrued(durations))
        decay = worth.decay(paid)
        amounts = worth.amounts(paid)
        at_stake = amounts * jnp.exp(-accrued - decay)
        values = at_stake
        if self.leaving is not None:
            values = amounts * jnp.exp(self.leaving.log_hazards(durations) - accrued - decay)
        return _Seen(values, jnp.exp(-accrued), depth(accrued, decay, amounts), at_stake)

    def _is_origin(self, low: Scalar) -> Array:
        return self.flow.age + low == 0

    def _sum(self, values: Array, slopes: Array, low: Scalar) -> Scalar:
        weighted = values * slopes
        if self.leaving is not None:
            # A hazard may be infinite at time 0.
            sign = jnp.where(weighted[0] < 0, -1.0, 1.0)
            weighted = sign * panels.closed_as_power(sign * weighted, self._is_origin(low), self.fractions)
        return jnp.sum(weighted * like(self.weights, values))

    def _tail(self, nodes: Array, values: Array, high: Scalar, has_tail: Array) -> Scalar:
        """What follows the last cell, which falls at least like a power of time. For an exponent up to 1, infinity."""
        first, last = (jnp.where(has_tail, values[place], 1.0) for place in (0, -1))
        ratio = jnp.where(has_tail, nodes[-1] / nodes[0], 2.0)
        excess = jnp.log(first / last) / jnp.log(ratio) - 1
        converges = excess > self.eps**0.6
        excess = jnp.where(converges, excess, 1.0)
        further = jnp.where(has_tail, high / nodes[-1], 1.0)
        rest = last * nodes[-1] * jnp.exp(-excess * jnp.log(further)) / excess
        endless = jnp.where(last < 0, -jnp.inf, jnp.inf)
        return jnp.where(has_tail, jnp.where(converges, rest, endless), 0.0)

    def _high(self, low: Scalar, step: Scalar, date: Scalar) -> tuple[Scalar, Array]:
        """Where a cell ends, and whether that is at a limit rather than after the whole step."""
        limit = jnp.where(date < self.end - self._slack(self.end), date, self.end)
        limit = jnp.where(jnp.isinf(self.flow.term), jnp.minimum(date, self.end), limit)
        jump = self._around(low)[1]
        limit = jnp.where(jump + self._slack(jump) < limit, jump, limit)
        step = jnp.minimum(step, jnp.maximum(self.horizon, low - self.flow.start) / _PROBING_CELLS)
        step = jnp.maximum(step, 2 * self._slack(low))
        at_limit = ~(low + 1.1 * step < limit)
        return jnp.where(at_limit, limit, low + step), at_limit

    def _misfit(self, inner: Array, ends: Array) -> Scalar:
        """How far the polynomial through the nodes misses the ends, beyond what rounding explains."""
        missed = jnp.abs(product(inner, like(self.to_ends, inner)) - ends).sum()
        return jnp.maximum(missed - 64 * self.eps * jnp.abs(inner).max(), 0.0)

    def _excess(self, seen: _Seen, slopes: Array, low: Scalar, high: Scalar, value: Scalar, size: Scalar) -> Scalar:
        """The cell's error, as a multiple of what is allowed."""
        weighted = seen.values[1:] * slopes
        # The ends are sampled a little inside, and each age is rounded.
        blur = 4 * self._slack(high) / (high - low) * (weighted.max() - weighted.min())
        error = jnp.maximum(self._misfit(weighted[1:-1], weighted[:: len(weighted) - 1]) - blur, 0.0)
        # A derivative may be singular at time 0 though the value is not, so the first cell is always a small one.
        error = jnp.where(self._is_origin(low), 1e-3 * jnp.abs(value), error)
        excess = jnp.where(error == 0, 0.0, error / (self.tolerance * size))
        if self.leaving is None:
            return excess
        # A spike of the hazard may lie between the nodes, but it leaves a step in survival.
        survival = seen.survival[1:]
        blur = 4 * self._slack(high) / (high - low) * (survival.max() - survival.min())
        step = self._misfit(survival[1:-1], survival[:: len(survival) - 1]) - blur
        return jnp.maximum(excess, jnp.where(self._is_origin(low), 0.0, step / (30 * self.tolerance)))

    def advance(self, last: _Cell) -> _Cell:
        low = jnp.where(last.is_taken, last.high, last.low)
        date = self._date(low)
        high, at_limit = self._high(low, last.step, date)
        width = high - low
        is_origin = self._is_origin(low)

        # Just before the cell, just inside each of its ends, and between those the nodes.
        nodes, slopes = panels.place(low, high, like(np.concatenate([[0.0], self.fractions, [1.0]]), low))
        before = jnp.maximum(low - self._slack(low), 0.0)
        opening = jnp.where(is_origin, nodes[1], low + jnp.minimum(self._slack(low), width / 2))
        closing = high - jnp.minimum(self._slack(high), width / 2)
        seen = self._seen(jnp.concatenate([before[None], opening[None], nodes[1:-1], closing[None]]), date)

        values = seen.values[2:-1]
        value = self._sum(values, slopes[1:-1], low)
        is_sound = (seen.depths[1:] < 2 * SPENT).all() & jnp.isfinite(values).all()
        sizes = jnp.abs(values * slopes[1:-1])
        least = jnp.sum(jnp.minimum(sizes[1:], sizes[:-1]) * like(np.diff(self.fractions), low))
        size = jnp.maximum(jnp.maximum(last.size, jnp.abs(last.total)), jnp.where(is_sound, least, 0.0))
        excess = jnp.where(is_sound, self._excess(seen, slopes, low, high, value, size), jnp.inf)

        shortest = jnp.where(is_origin, panels.floor(self.dtype) * self.first_step, 4 * self._slack(high))
        is_shortest = ~(width > shortest)
        # If it fails from its very start, no shorter cell would do better.
        is_final = is_shortest | (~is_origin & ~(seen.depths[1] < 2 * SPENT))
        was_spent = (seen.depths[0] >= SPENT) & (low > 0)
        if self.flow.worth.amount is not None:
            # An amount that grows may overflow when what is left no longer shows in the total.
            overflows = jnp.isinf(self.flow.worth.amounts(jnp.where(jnp.isfinite(date), date, high)[None])[0])
            was_spent |= is_final & overflows & (low * jnp.exp(-seen.depths[0]) < self.tolerance * size)
        is_sudden = ~is_sound & is_final & ~was_spent & (seen.depths[1:] >= 2 * SPENT).any()
        is_undefined = ~is_sound & is_final & ~was_spent & ~is_sudden | (last.tried >= _MOST_CELLS)
        is_taken = is_sound & ((excess <= 1) | is_shortest) & ~was_spent

        total = last.total + jnp.where(is_taken, value, 0.0)
        is_endless = jnp.isinf(self.flow.term)
        explodes = is_taken & is_endless & (seen.depths[-1] < -SPENT)
        is_last = is_taken & ((high >= self.end) | (seen.depths[-1] >= SPENT))
        has_tail = is_last & is_endless & jnp.isinf(date) & (values[0] * jnp.sign(values[-1]) > 0)
        has_tail &= jnp.abs(values[-1]) * high > 1e-20 * jnp.abs(total)
        value = jnp.where(is_taken, value + self._tail(nodes[1:-1], values, high, has_tail), 0.0)
        if self.leaving is not None:
            value = jnp.where(is_sudden, seen.at_stake[0] * self.leaving.share(high), value)
        value = jnp.where(is_undefined, jnp.nan, jnp.where(explodes, jnp.sign(total) * jnp.inf, value))

        order = jnp.where(is_origin, 1.5, len(self.fractions) + 1.0)
        factor = jnp.clip(0.8 * excess ** (-1 / order), jnp.where(is_origin, 1e-4, 0.2), _MOST_GROWTH)
        step = width * jnp.where(is_sound & ~jnp.isnan(factor), factor, 0.25)
        step = jnp.where(is_taken & at_limit, jnp.maximum(step, last.step), step)
        ends = is_last | explodes | is_sudden | is_undefined | was_spent
        safe = jnp.where(is_sudden, before, jnp.where(was_spent, 0.0, opening))
        cell = _Cell(~ends, low, high, is_taken, is_sudden, has_tail, safe, value, total, size, step, last.tried + 1)
        no = jnp.zeros((), bool)
        idle = last._replace(is_taken=no, is_sudden=no, has_tail=no, value=jnp.zeros_like(value))
        return _Cell(*(jnp.where(last.goes_on, new, old) for new, old in zip(cell, idle, strict=True)))

    def term(self, cell: _Cell) -> Scalar:
        """The cell's value again, now with derivatives."""
        flow = self.flow
        low = cell.low + _change(flow.start)
        high = cell.high + jnp.where(cell.high >= self.end, _change(flow.end), _change(flow.start))
        # If the cell begins at a break that moves, a sliver of no length lies before that, under the old formula.
        jump = self._around(cell.low)[0]
        has_sliver = (cell.is_taken | cell.is_sudden) & (cell.low > 0) & (jump >= cell.low - self._slack(cell.low))
        sliver = jnp.where(has_sliver, _change(jump) - _change(low), 0.0)
        before = jnp.maximum(low + sliver / 2 - 2 * self._slack(cell.low), 0.0)

        nodes, slopes = panels.place(low + sliver, high, like(self.fractions, low))
        nodes = jnp.where(cell.is_taken, nodes, cell.safe)
        before = jnp.where(has_sliver, before, cell.safe)
        # Those who leave suddenly do so at the break, wherever it moves.
        before = before + jnp.where(cell.is_sudden, sliver / 2, 0.0)
        seen = self._seen(jnp.append(before, nodes), self._date(cell.low))
        values = seen.values[1:]
        value = jnp.where(cell.is_taken, self._sum(values, slopes, cell.low), 0.0)
        value += sliver * seen.values[0] + self._tail(nodes, values, high, cell.has_tail)
        if self.leaving is not None:
            value += jnp.where(cell.is_sudden, seen.at_stake[0] * self.leaving.share(cell.high), 0.0)
        return value


def integrated(
    accrued: Accrued, jumps: Array, flow: Flow, leaving: Leaving | None = None, wanted: Array | bool = True
) -> Scalar:
    """The value of a flow that is paid continuously while in force, or else on `leaving`.

    Args:
        accrued: The law's cumulative hazards.
        jumps: The durations at which it jumps or bends.
        flow: The flow, all of whose numbers have one type.
        leaving: For a payment on leaving.
        wanted: If not, the result is 0 and costs nothing.
    """
    march = _March(accrued, jumps, flow, leaving)
    no = jnp.zeros((), bool)
    zero = jnp.zeros_like(flow.term)
    start = flow.start + zero
    is_infinite = wanted & march.never_ends()
    first = _Cell(wanted & ~is_infinite, start, start, no, no, no, zero, zero, zero, zero, march.first_step, zero)
    return jnp.where(is_infinite, jnp.inf, open_ended_sum(march.advance, march.term, first, lambda cell: cell.value))
