"""Laws in the time since both lives of a couple were alive at given ages."""

import functools
from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.covariates.effects import resolved
from jaxgrad.hazards.base import Hazard, joint_jump_times
from jaxgrad.hazards.couples.copulas import Copula, Independent, Side, accrued, beyond, highest
from jaxgrad.integration.rules.panels import SPENT, Span
from jaxgrad.models.modules import replace, show
from jaxgrad.models.parameters import anonymous, known
from jaxgrad.numerics.arrays import Times
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.numerics.special import log, log_sum


class Status(Hazard):
    """Something that lasts while one or both of two lives do. A subclass says how it stands at their levels."""

    first: Hazard
    second: Hazard
    joint: Copula = anonymous()
    ages: tuple[Any, Any] = known()
    _from_zero: ClassVar[bool] = True
    _own_clock: ClassVar[bool] = True

    def __repr__(self) -> str:
        ages = ", ".join(map(show, self.ages))
        return f"JointLives({self.first!r}, {self.second!r}, copula={self.joint.name!r}).{self._method}({ages})"

    @property
    def _method(self) -> str:
        raise NotImplementedError

    @property
    def _terms(self) -> dict[tuple[bool, bool], int]:
        """Its survival as a signed sum of the probabilities that both last: each to the time asked, or to its age."""
        raise NotImplementedError

    def _log_failure(self, levels: Array, gaps: Array) -> Scalar:
        """The log probability that both reach their levels, and that the status fails within the gaps after them."""
        raise NotImplementedError

    def _log_rates(self, levels: Array, gaps: Array) -> Array:
        """The log density of failing at the gaps' ends, in each life's level. All the copulas are symmetric."""
        raise NotImplementedError

    def _lives(self) -> list[tuple[Hazard, Scalar]]:
        return [(law, resolved(age)) for law, age in zip((self.first, self.second), self.ages, strict=True)]

    def _levels(self, t: Scalar) -> tuple[Array, Array]:
        """The lives' levels at their ages, and what each runs up in a time after that."""
        each = []
        for law, age in self._lives():
            age = age + jnp.zeros_like(t, jnp.result_type(t, 1.0))
            level = jnp.zeros_like(age) if isinstance(self.joint, Independent) else accrued(law, 0.0, age)
            each.append([level, accrued(law, age, age + t)])
        levels, gaps = jnp.array(each).T
        # Nobody is alive at such an age, or so few that the levels after it cannot be told apart.
        return jnp.where((levels < jnp.finfo(levels.dtype).eps ** -0.5) & (t >= 0), levels, jnp.nan), gaps

    def _log_survivals(self, levels: Array, gaps: Array) -> tuple[Scalar, Scalar]:
        """That both reach their levels; and that the status also outlasts the gaps. No term exceeds the sum."""
        corners = levels[None] + jnp.where(np.array([(False, False), *self._terms]), gaps[None], 0.0)
        logs = jax.vmap(self.joint.log_survival)(*corners.T)
        if len(self._terms) == 1:
            return logs[0], logs[1]
        top, signs = lax.stop_gradient(logs[1:]).max(), jnp.array(list(self._terms.values()), logs.dtype)
        return logs[0], top + jnp.log(jnp.sum(signs * jnp.exp(logs[1:] - top)))

    def _accrued(self, t: Scalar) -> Scalar:
        found = self._levels(t)
        start, end = self._log_survivals(*found)
        # Early on, the difference has few digits. They are enough for its derivatives, which are dear to compile.
        joint, found, base, value = lax.stop_gradient((self.joint, found, start, start - end))
        early = -jnp.log1p(-jnp.exp(replace(self, joint=joint)._log_failure(*found) - base))
        return jnp.where(value < 0.5, early + (start - end - value), start - end)

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        # Mapped, so that the copula is traced once.
        before, after = jnp.vectorize(self._accrued)(jnp.stack(jnp.broadcast_arrays(start, end)))
        return jnp.where(after > highest(after) / 2, jnp.where(start == end, 0.0, jnp.inf), after - before)

    def log_hazard(self, t: Scalar) -> Scalar:
        levels, gaps = self._levels(t)
        # A life that is surely over adds nothing, though its own hazard may have overflowed.
        spent, rates = gaps >= highest(gaps), self._log_rates(levels, gaps)
        logs = [law.log_hazard(age + jnp.where(spent[i], 0.0, t)) for i, (law, age) in enumerate(self._lives())]
        terms = list(jnp.where(spent | (rates == -jnp.inf), -jnp.inf, jnp.stack(logs) + rates))
        lasting = self._log_survivals(levels, gaps)[1]
        # So far out, the density and the survival agree in all their digits, and their ratio is lost.
        lost = -lasting > jnp.finfo(lasting.dtype).eps ** -0.75
        return jnp.where(lost, jnp.where(-lasting > highest(lasting) / 2, jnp.inf, jnp.nan), log_sum(terms) - lasting)

    def jump_times(self) -> Times:
        each = ((law.jump_times(), age) for law, age in self._lives())
        return joint_jump_times(*(jnp.asarray(times) - age for times, age in each if len(times)))

    def _spans(self, span: Span) -> Sequence[Span]:
        found = []
        for _, age in self._lives():
            own = span.on_clock(lambda t, age=age: age + t)  # type: ignore[misc]
            low = age + 0 * span.low if isinstance(self.joint, Independent) else 0 * span.low
            # Beside a partner who is very old, a life must run up more of its own hazard before it is spent.
            found.append(own._replace(low=low, depth=span.depth + 2 * SPENT))
        return found


def _log_leaving(copula: Copula, level: Scalar, gap: Scalar, partner: Scalar) -> Scalar:
    """The log probability that one life leaves within a gap, and that the other passes a level."""
    return log(gap) + copula.log_mass(Side(level, gap), beyond(partner))


def _log_density(copula: Copula, level: Scalar, partner: Scalar) -> Scalar:
    return copula.log_mass(Side(level), beyond(partner))


class JointLife(Status):
    """The time to the first death."""

    @property
    def _method(self) -> str:
        return "joint_life"

    @property
    def _terms(self) -> dict[tuple[bool, bool], int]:
        return {(True, True): 1}

    def _log_failure(self, levels: Array, gaps: Array) -> Scalar:
        partners = jnp.stack([levels[1], levels[0] + gaps[0]])
        return log_sum(list(jax.vmap(functools.partial(_log_leaving, self.joint))(levels, gaps, partners)))

    def _log_rates(self, levels: Array, gaps: Array) -> Array:
        return jax.vmap(functools.partial(_log_density, self.joint))(levels + gaps, (levels + gaps)[::-1])


class LastSurvivor(Status):
    """The time to the second death."""

    @property
    def _method(self) -> str:
        return "last_survivor"

    @property
    def _terms(self) -> dict[tuple[bool, bool], int]:
        return {(True, False): 1, (False, True): 1, (True, True): -1}

    def _log_failure(self, levels: Array, gaps: Array) -> Scalar:
        return log(gaps).sum() + self.joint.log_mass(Side(levels[0], gaps[0]), Side(levels[1], gaps[1]))

    def _log_rates(self, levels: Array, gaps: Array) -> Array:
        def after(own: Scalar, level: Scalar, gap: Scalar) -> Scalar:
            return log(gap) + self.joint.log_mass(Side(own), Side(level, gap))

        return jax.vmap(after)(levels + gaps, levels[::-1], gaps[::-1])


class OneLife(Status):
    """The time to the death of one of the two, whatever becomes of the other. `index` is 0 for the first."""

    index: int = eqx.field(static=True, default=0)

    @property
    def _method(self) -> str:
        return ("first_life", "second_life")[self.index]

    @property
    def _terms(self) -> dict[tuple[bool, bool], int]:
        return {(self.index == 0, self.index == 1): 1}

    def _log_failure(self, levels: Array, gaps: Array) -> Scalar:
        return _log_leaving(self.joint, levels[self.index], gaps[self.index], levels[1 - self.index])

    def _log_rates(self, levels: Array, gaps: Array) -> Array:
        rate = _log_density(self.joint, (levels + gaps)[self.index], levels[1 - self.index])
        return jnp.where(np.arange(2) == self.index, rate, -jnp.inf)
