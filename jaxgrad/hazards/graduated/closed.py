"""A graduation that passes into another law at old ages, and ends at a limiting age."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard, joint_jump_times
from jaxgrad.hazards.decrements import Decrements
from jaxgrad.hazards.families.piecewise import overlap
from jaxgrad.integration.rules.panels import Span
from jaxgrad.models.modules import replace
from jaxgrad.models.parameters import anonymous, known
from jaxgrad.numerics.arrays import Times
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.observations.sketch import Sketch


class Closed(Hazard):
    """A graduation up to the first of `ages` and a tail from the last, with the rate 1 at the limiting age.

    In the year from x, between those two ages a and b, the hazard is `(1 - w) base + w tail` with
    `w = (x - a) / (b - a)`. `close_table` makes it.

    Attributes:
        base: The graduation.
        closing: The tail, if it has parameters that were estimated.
        given: The tail, if it is known. With neither, the graduation goes on to the limiting age.
        ages: The whole ages from a to b.
        limit: The limiting age, which nobody outlives.
        final: Whether those who reach it leave by this decrement. If not, its hazard is 0 from there.
        setting: The covariates that the table is for, each with its value as text.
    """

    base: Hazard = anonymous()
    closing: Hazard | None = None
    given: Hazard | None = known(default=None)
    ages: Array = known(default=None)
    limit: Scalar = known(default=None)
    final: bool = eqx.field(static=True, default=True)
    setting: tuple[tuple[str, str], ...] = eqx.field(static=True, default=())

    def __repr__(self) -> str:
        blend = "" if self.tail is None else f", tail={self.tail!r}, blend=({self.ages[0]:g}, {self.ages[-1]:g})"
        return f"Closed({self.base!r}{blend}, limiting_age={self.limit:g})"

    @property
    def tail(self) -> Hazard | None:
        return self.given if self.closing is None else self.closing

    def _weight(self, age: Array) -> Array:
        return (age - self.ages[0]) / (len(self.ages) - 1)

    @property
    def changed_from(self) -> Scalar:
        """The first age whose rate is not the graduation's own."""
        return self.ages[min(1, len(self.ages) - 1)]

    def hazard(self, t: Scalar) -> Scalar:
        # A law is never asked about an age outside its range, where it may overflow or be undefined.
        value = self.base.hazard(overlap(t, t, -jnp.inf, self.ages[-1])[1])
        if self.tail is not None:
            tail = self.tail.hazard(overlap(t, t, self.changed_from, self.limit)[1])
            weight = self._weight(jnp.clip(jnp.ceil(t) - 1, self.ages[0], self.ages[-1])) if len(self.ages) > 1 else 1
            mixed = jnp.where(t > self.ages[-1], tail, (1 - weight) * value + weight * tail)
            value = jnp.where(t > self.changed_from, mixed, value)
        return jnp.where(t > self.limit, jnp.inf if self.final else 0.0, value)

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        # The graduation's own span, each year of the blend, and the tail's own span. Each law is traced only once.
        inner = self.ages[min(1, len(self.ages) - 1) :]
        weights = self._weight(inner[:-1]) if len(inner) > 1 else jnp.zeros(0)
        own = _cumulative(self.base, *overlap(start, end, jnp.append(-jnp.inf, inner[:-1]), inner))
        total = jnp.sum(jnp.append(1.0, 1 - weights) * own)
        if self.tail is not None:
            tail = _cumulative(self.tail, *overlap(start, end, inner, jnp.append(inner[1:], self.limit)))
            total += jnp.sum(jnp.append(weights, 1.0) * tail)
        return total + jnp.where(self.final & (end > self.limit) & (end > start), jnp.inf, 0.0)

    def jump_times(self) -> Times:
        tail = () if self.tail is None else self.tail.jump_times()
        return joint_jump_times(self.base.jump_times(), tail, jnp.append(self.ages, self.limit))

    def _spans(self, span: Span) -> Sequence[Span]:
        # Either law may accrue faster than the blend, so neither's mesh can stop where its own lives are spent.
        whole = span._replace(high=span.reach)
        tail = [whole.within(self.changed_from, self.limit)] * (self.tail is not None)
        return [whole.within(-jnp.inf, self.ages[-1]), *tail]

    def adapted(self, sketch: Sketch) -> "Closed":
        raise DataError("A closed table cannot be fitted. Fit the graduation, and then close it.")

    def blended(self, ages: Array, q: np.ndarray) -> np.ndarray:
        """Other rates than the graduation's at these whole ages, such as select ones, closed in the same way."""
        tail, found = self.tail, np.where(ages > self.limit, np.nan, q)
        if tail is not None and (changed := (ages >= self.changed_from) & (ages < self.limit)).any():
            years = ages[changed]
            weights = np.minimum(self._weight(years), 1.0) if len(self.ages) > 1 else np.ones(len(years))
            with np.errstate(divide="ignore"):
                own = np.log1p(-np.where(weights < 1, q[changed], 0.0))
            found[changed] = -np.expm1((1 - weights) * own - weights * tail.cumulative_hazard(years, years + 1))
        return np.where(ages == self.limit, 1.0, found)

    def selected_at(self, age: Any) -> "Closed":
        """The closed table of a life selected at this age, if the graduation is a select table."""
        if not hasattr(self.base, "selected_at"):
            raise TypeError("This is not a select table.")
        return replace(self, base=self.base.selected_at(age))


def _cumulative(law: Hazard, starts: Array, ends: Array) -> Array:
    # A plain function, since JAX would hash a bound method's arrays.
    return jax.vmap(lambda start, end: law.cumulative_hazard(start, end))(starts, ends)


def closing_of(model: Any) -> Closed | None:
    """The part of a closed table that ends it: the model itself, or one of its causes."""
    laws = model.terms if isinstance(model, Decrements) else [model]
    return next((law for law in laws if isinstance(law, Closed) and law.final), None)
