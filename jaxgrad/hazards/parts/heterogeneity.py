"""Parts for lives that differ in ways that nobody saw: some never leave, or some are frailer than others."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from jaxgrad.hazards.base import Hazard, is_origin, require_hazard
from jaxgrad.hazards.decrements import require_single
from jaxgrad.hazards.families.mixing import Groups, mixed_cumulative_hazard, mixed_log_hazard
from jaxgrad.integration.rules.panels import Span
from jaxgrad.models.modules import replace
from jaxgrad.models.parameters import anonymous, parameter, positive, slots, unit_interval
from jaxgrad.numerics.arrays import Times
from jaxgrad.numerics.precision import Scalar, as_float
from jaxgrad.numerics.special import expm1_over_x, log1p_over_x
from jaxgrad.observations.sketch import Sketch


def _require_unused(family: Hazard, part: str, name: str) -> None:
    if any(slot.name == name for slot in slots(family)):
        raise ValueError(f"{part} and its family both have a parameter {name!r}. Name the family: Sum(inner=family).")


def _log_survival(sketch: Sketch, times: np.ndarray) -> np.ndarray:
    """A rough log of the survival from the first entry to these times."""
    edges = np.unique([sketch.entry.min(), *sketch.quantiles(np.linspace(0.05, 1, 20)), sketch.exit.max()])
    events, exposure = sketch.rates(edges)
    steps = events * np.diff(edges) / np.where(exposure > 0, exposure, np.inf)
    return -np.interp(times, edges, np.append(0.0, np.cumsum(steps)))


def _reweighted(sketch: Sketch, weights: np.ndarray) -> Sketch:
    """The sketch in which lives without an event count by these weights."""
    return dataclasses.replace(sketch, lives=np.where(sketch.events > 0, 1.0, weights) * sketch.lives)


class Cure(Hazard):
    """A share of lives that never has the event: survival is `fraction + (1 - fraction) * S(t)`.

    `fraction` is the share at time 0. A life that enters later is more likely to be cured, and the likelihood
    allows for it. `Regression(Cure(family), fraction=...)` is a logistic model of cure, and
    `Cure(Regression(family, ...))` acts on the lives that are not cured.

    Args:
        family: The model of the lives that are not cured, whose survival is `S`. Its parameters keep their names.
        fraction: The cured share.
    """

    family: Hazard = anonymous()
    fraction: Scalar = parameter(0.5, unit_interval)
    _from_zero: ClassVar[bool] = True

    def __init__(self, family: Hazard, fraction: Any = 0.5) -> None:
        require_single(family, "Cure's family")
        _require_unused(family, "Cure", "fraction")
        self.family = family
        self.fraction = fraction

    def _groups(self) -> Groups:
        return [(self.fraction, None), (1 - self.fraction, self.family)]

    def log_hazard(self, t: Scalar) -> Scalar:
        return mixed_log_hazard(self._groups(), t)

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        return mixed_cumulative_hazard(self._groups(), start, end)

    def jump_times(self) -> Times:
        return self.family.jump_times()

    def starting_points(self, sketch: Sketch) -> Sequence["Cure"]:
        survival, points = np.exp(_log_survival(sketch, sketch.exit)), []
        for fraction in np.array([0.97, 0.3]) * max(survival.min(), 0.01):
            # A survivor counts by its chance of not being cured.
            uncured = _reweighted(sketch, np.maximum(1 - fraction / survival, 0.0))
            families = self.family.starting_points(uncured) or [self.family]
            points += [replace(self, family=family, fraction=as_float(fraction)) for family in families]
        return points


def spent(family: Hazard, variance: Scalar, t: Scalar) -> Scalar:
    """The mean of a gamma factor among the survivors is 1 over 1 plus this."""
    return variance * jnp.where(variance == 0, 0.0, family.cumulative_hazard(0.0, t))


def frail_cumulative_hazard(family: Hazard, variance: Scalar, start: Scalar, end: Scalar) -> Scalar:
    own = family.cumulative_hazard(start, end)
    endless = jnp.isinf(own)
    flat = jnp.where(endless, 0.0, own) / (1.0 if is_origin(start) else 1 + spent(family, variance, start))
    return jnp.where(endless, jnp.inf, flat * log1p_over_x(variance * flat))


def frail_span(span: Span, variance: Scalar) -> Span:
    """The survivors are ever less frail, so the family must run up far more before they are spent."""
    return span.from_zero()._replace(depth=span.depth * expm1_over_x(variance * span.depth))


class RandomFactor(Hazard):
    """A family's hazards times one random factor, averaged over the lives that are still in force."""

    family: Hazard = anonymous()
    _from_zero: ClassVar[bool] = True

    def _log_mean(self, t: Scalar) -> Scalar:
        """The log of the factor's mean among the lives in force at `t`."""
        raise NotImplementedError

    def log_hazard(self, t: Scalar) -> Scalar:
        return self.family.log_hazard(t) + self._log_mean(t)

    def jump_times(self) -> Times:
        return self.family.jump_times()

    def by_cause(self) -> dict[str, Hazard]:
        return {label: _AveragedCause(self, label) for label in self.family.by_cause()}

    def _adapted_by_cause(self, sketches: Sequence[Sketch]) -> Self:
        if not self.family.by_cause():
            return super()._adapted_by_cause(sketches)
        return replace(self, family=self.family._adapted_by_cause(sketches))

    def _starts_by_cause(self, sketches: Sequence[Sketch]) -> Sequence[Self]:
        return self._started_from(sketches) if self.family.by_cause() else super()._starts_by_cause(sketches)

    def starting_points(self, sketch: Sketch) -> Sequence[Self]:
        return self._started_from([sketch] * max(len(self.family.by_cause()), 1))

    def _started_from(self, sketches: Sequence[Sketch]) -> Sequence[Self]:
        """Starting points, from a sketch for each of the family's causes."""
        return [replace(self, family=family) for family in self.family._starts_by_cause(sketches)]

    def _underlying(self) -> Hazard:
        return self.family._underlying()


class _AveragedCause(Hazard):
    """One cause's part of such a hazard. All the causes select the survivors, so it depends on them all."""

    whole: RandomFactor = anonymous()
    label: str = eqx.field(static=True, default="")

    def log_hazard(self, t: Scalar) -> Scalar:
        return self.whole.family.by_cause()[self.label].log_hazard(t) + self.whole._log_mean(t)

    def jump_times(self) -> Times:
        return self.whole.jump_times()


class Frailty(RandomFactor):
    """Each life's hazard times its own gamma factor: `h(t) / (1 + variance * H(t))` among the survivors.

    The factor has mean 1 at time 0, and `H` is the family's cumulative hazard from then, also for a life that
    enters later. `Frailty(Regression(family, ph=...))` gives effects on each life's own hazard. Around `Decrements`,
    one factor multiplies all of a life's causes, and `H` is their total.

    Args:
        family: The model of a life whose factor is 1, with hazard `h`. Its parameters keep their names.
        variance: The variance of the factor.
    """

    variance: Scalar = parameter(0.1, positive)

    def __init__(self, family: Hazard, variance: Any = 0.1) -> None:
        require_hazard(family, "Frailty's family")
        _require_unused(family, "Frailty", "variance")
        self.family = family
        self.variance = variance

    def _log_mean(self, t: Scalar) -> Scalar:
        return -jnp.log1p(spent(self.family, self.variance, t))

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        return frail_cumulative_hazard(self.family, self.variance, start, end)

    def _spans(self, span: Span) -> Sequence[Span]:
        return [frail_span(span, self.variance)]

    def _started_from(self, sketches: Sequence[Sketch]) -> Sequence[Self]:
        all_causes = dataclasses.replace(sketches[0], events=np.sum([sketch.events for sketch in sketches], axis=0))
        if not all_causes.events.any():
            return ()
        log_survival = _log_survival(all_causes, all_causes.exit)
        points = []
        for variance in (0.1, 1.0):
            # Each life counts by its expected factor, given how it left.
            factor = np.exp(variance * log_survival) * (1 + variance * (all_causes.events > 0))
            weighted = [dataclasses.replace(sketch, lives=sketch.lives * factor) for sketch in sketches]
            families = self.family._starts_by_cause(weighted) or [self.family]
            points += [replace(self, family=family, variance=as_float(variance)) for family in families]
        return points

    def _underlying(self) -> Hazard:
        # What a family says of data that it cannot fit need not hold once the frail have died first.
        return self
