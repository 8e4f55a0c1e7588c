"""Laws in the time since both lives of a couple were alive at given ages."""

from collections.abc import Sequence
from typing import Any, ClassVar

import equinox as eqx
import jax.numpy as jnp

from jaxgrad.covariates.effects import resolved
from jaxgrad.hazards.base import Hazard, joint_jump_times
from jaxgrad.hazards.couples.copulas import Copula, Independent, Side, accrued, beyond, highest
from jaxgrad.models.modules import show
from jaxgrad.models.parameters import anonymous, known
from jaxgrad.numerics.panels import SPENT, Span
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

    def _log_survival(self, first: Side, second: Side) -> Scalar:
        """The log probability that both reach the sides, and that the status lasts to their ends."""
        raise NotImplementedError

    def _log_failure(self, first: Side, second: Side) -> Scalar:
        """The log probability that both reach the sides, and that the status fails within them."""
        raise NotImplementedError

    def _log_rates(self, first: Side, second: Side) -> list[Scalar | None]:
        """The log density of failing at the sides' ends, in each life's level; None if that life cannot end it."""
        raise NotImplementedError

    def _lives(self) -> list[tuple[Hazard, Scalar]]:
        return [(law, resolved(age)) for law, age in zip((self.first, self.second), self.ages, strict=True)]

    def _sides(self, t: Scalar) -> list[Side]:
        sides = []
        for law, age in self._lives():
            age = age + jnp.zeros_like(t, jnp.result_type(t, 1.0))
            level = jnp.zeros_like(age) if isinstance(self.joint, Independent) else accrued(law, 0.0, age)
            # Nobody is alive at such an age, or so few that the levels after it cannot be told apart.
            possible = (level < jnp.finfo(level.dtype).eps ** -0.5) & (t >= 0)
            sides.append(Side(jnp.where(possible, level, jnp.nan), accrued(law, age, age + t)))
        return sides

    def _accrued(self, t: Scalar) -> Scalar:
        first, second = self._sides(t)
        start = self.joint.log_survival(first.level, second.level)
        failed = jnp.exp(self._log_failure(first, second) - start)
        early = failed < 0.5
        return jnp.where(early, -jnp.log1p(-jnp.where(early, failed, 0.0)), start - self._log_survival(first, second))

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        # Mapped, so that the copula is traced once.
        before, after = jnp.vectorize(self._accrued)(jnp.stack(jnp.broadcast_arrays(start, end)))
        return jnp.where(after > highest(after) / 2, jnp.where(start == end, 0.0, jnp.inf), after - before)

    def log_hazard(self, t: Scalar) -> Scalar:
        sides, terms = self._sides(t), []
        for (law, age), side, rate in zip(self._lives(), sides, self._log_rates(*sides), strict=True):
            if rate is not None:
                # A life that is surely over adds nothing, though its own hazard may have overflowed.
                spent = side.gap >= highest(side.gap)
                terms.append(jnp.where(spent, -jnp.inf, law.log_hazard(age + jnp.where(spent, 0.0, t)) + rate))
        lasting = self._log_survival(*sides)
        # So far out, the density and the survival agree in all their digits, and their ratio is lost.
        lost = -lasting > jnp.finfo(lasting.dtype).eps ** -0.75
        return jnp.where(lost, jnp.where(-lasting > highest(lasting) / 2, jnp.inf, jnp.nan), log_sum(terms) - lasting)

    def jump_times(self) -> Array:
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


def _end(side: Side) -> Scalar:
    return side.level + side.gap


class JointLife(Status):
    """The time to the first death."""

    @property
    def _method(self) -> str:
        return "joint_life"

    def _log_survival(self, first: Side, second: Side) -> Scalar:
        return self.joint.log_survival(_end(first), _end(second))

    def _log_failure(self, first: Side, second: Side) -> Scalar:
        one = log(first.gap) + self.joint.log_mass(first, beyond(second.level))
        return log_sum([one, log(second.gap) + self.joint.log_mass(beyond(_end(first)), second)])

    def _log_rates(self, first: Side, second: Side) -> list[Scalar | None]:
        a, b = _end(first), _end(second)
        return [self.joint.log_mass(Side(a), beyond(b)), self.joint.log_mass(beyond(a), Side(b))]


class LastSurvivor(Status):
    """The time to the second death."""

    @property
    def _method(self) -> str:
        return "last_survivor"

    def _log_survival(self, first: Side, second: Side) -> Scalar:
        only_second = log(first.gap) + self.joint.log_mass(first, beyond(_end(second)))
        return log_sum([self.joint.log_survival(_end(first), second.level), only_second])

    def _log_failure(self, first: Side, second: Side) -> Scalar:
        return log(first.gap) + log(second.gap) + self.joint.log_mass(first, second)

    def _log_rates(self, first: Side, second: Side) -> list[Scalar | None]:
        return [
            log(second.gap) + self.joint.log_mass(Side(_end(first)), second),
            log(first.gap) + self.joint.log_mass(first, Side(_end(second))),
        ]


class OneLife(Status):
    """The time to the death of one of the two, whatever becomes of the other."""

    is_first: bool = eqx.field(static=True, default=True)

    @property
    def _method(self) -> str:
        return "first_life" if self.is_first else "second_life"

    def _log_mass(self, first: Side, second: Side, own: Any) -> Scalar:
        """With the partner only known to have been alive at the start. All the copulas are symmetric."""
        side, partner = (first, second) if self.is_first else (second, first)
        return self.joint.log_mass(own(side), beyond(partner.level))

    def _log_survival(self, first: Side, second: Side) -> Scalar:
        return self._log_mass(first, second, lambda side: beyond(_end(side)))

    def _log_failure(self, first: Side, second: Side) -> Scalar:
        return log((first if self.is_first else second).gap) + self._log_mass(first, second, lambda side: side)

    def _log_rates(self, first: Side, second: Side) -> list[Scalar | None]:
        rate = self._log_mass(first, second, lambda side: Side(_end(side)))
        return [rate, None] if self.is_first else [None, rate]
