"""A frailty that a group's lives share, and the laws of one such life."""

from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.hazards.base import Hazard, is_origin, require_hazard
from jaxgrad.hazards.parts.heterogeneity import RandomFactor, frail_cumulative_hazard, frail_span, spent
from jaxgrad.integration.rules.panels import Span
from jaxgrad.models.modules import show
from jaxgrad.models.parameters import known, parameter, positive, slots
from jaxgrad.numerics.factors import DISTRIBUTIONS
from jaxgrad.numerics.precision import Array, Scalar

# In standard deviations about the survivors' most likely factor.
_GRID = np.linspace(-9.0, 9.0, 128)


class _Averaged(RandomFactor):
    """One whose averages are sums over nodes of the factor."""

    def _factors(self, accrued: Scalar) -> tuple[Array, Array]:
        """Nodes of the factor's logarithm that serve once the family has this cumulative hazard, with log weights."""
        raise NotImplementedError

    def _survivors(self, accrued: Scalar) -> tuple[Array, Array, Scalar]:
        """Those nodes, their log shares among the survivors, and the log of survival."""
        logs, weights = self._factors(accrued)
        joint = weights - accrued * jnp.exp(logs)
        return logs, jax.nn.log_softmax(joint), jax.nn.logsumexp(joint)

    def _log_mean(self, t: Scalar) -> Scalar:
        logs, shares, _ = self._survivors(jnp.minimum(self.family.cumulative_hazard(0.0, t), 1e30))
        return jax.nn.logsumexp(logs + shares)

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        own = self.family.cumulative_hazard(start, end)
        before = jnp.zeros_like(own) if is_origin(start) else self.family.cumulative_hazard(0.0, start)
        endless = own > 1e30
        own = jnp.where(endless, 0.0, own)
        logs, shares, survival = self._survivors(before)
        dying = jnp.sum(jnp.exp(shares) * -jnp.expm1(-own * jnp.exp(logs)))
        # The log of the survivors would lose the digits of a few deaths, and the reverse.
        few, many = -jnp.log1p(-jnp.where(dying < 0.5, dying, 0.0)), survival - self._survivors(before + own)[2]
        return jnp.where(endless, jnp.inf, jnp.where(dying < 0.5, few, many))


class SharedFrailty(_Averaged):
    """One random factor on all the hazards of each group of rows, such as a scheme's members or a patient's spells.

    Its quantities are those of a life in a new group, averaged over the factor. `frailties` estimates the factors of
    the groups that were fitted, and `for_group` gives the law in one of them.

    Args:
        model: Any model of a life whose factor is 1. Its parameters keep their names.
        by: The column that names each row's group, or a list of columns.
        distribution: "gamma", with mean 1; or "lognormal", whose logarithm has mean 0.
        selected: It must be given if any life enters late or has a gap. True if a group is in the data only because
            its lives came through that time, which makes it less frail. False if the factor has its distribution
            among the groups as they are first seen.
        variance: That of the factor; for "lognormal", of its logarithm.
    """

    variance: Scalar = parameter(0.3, positive)
    by: tuple[str, ...] = eqx.field(static=True, default=())
    distribution: Literal["gamma", "lognormal"] = eqx.field(static=True, default="gamma")
    selected: bool | None = eqx.field(static=True, default=None)

    def __init__(
        self,
        model: Hazard,
        by: str | Sequence[str],
        distribution: Literal["gamma", "lognormal"] = "gamma",
        selected: bool | None = None,
        *,
        variance: Any = 0.3,
    ) -> None:
        require_hazard(model, "SharedFrailty's model")
        if any(slot.name == "variance" for slot in slots(model)):
            raise ValueError(
                "SharedFrailty and its model both have a parameter 'variance'. Name the model: Sum(inner=model)."
            )
        names = (by,) if isinstance(by, str) else by
        if not isinstance(names, list | tuple) or not names or not all(isinstance(name, str) for name in names):
            raise TypeError(f"'by' must be a column's name or a list of names, not {type(by).__name__}.")
        if distribution not in DISTRIBUTIONS:
            raise ValueError(f'distribution must be "gamma" or "lognormal", not {distribution!r}.')
        if not isinstance(selected, bool | np.bool_ | None):
            raise TypeError(f"selected must be True, False or None, not {selected!r}.")
        self.family, self.variance, self.by, self.distribution = model, variance, tuple(names), distribution
        self.selected = None if selected is None else bool(selected)

    def __repr__(self) -> str:
        shown = [repr(self.family), f"by={self.by[0] if len(self.by) == 1 else list(self.by)!r}"]
        shown += [f"distribution={self.distribution!r}"] * (self.distribution != "gamma")
        shown += [f"selected={self.selected}"] * (self.selected is not None)
        shown += [f"variance={show(self.variance)}"] * (self.variance is not None)
        return f"SharedFrailty({', '.join(shown)})"

    def _factors(self, accrued: Scalar) -> tuple[Array, Array]:
        deviation = jnp.sqrt(jnp.maximum(self.variance, 1e-30))
        # The most likely logarithm is minus Lambert's W of this.
        size = lax.stop_gradient(jnp.log1p(self.variance * accrued))
        lambert = size * (1 - jnp.log1p(size) / (2 + size))
        grid = jnp.asarray(_GRID, deviation.dtype) - lambert / lax.stop_gradient(deviation)
        return deviation * grid, -grid * grid / 2 + float(np.log((_GRID[1] - _GRID[0]) / np.sqrt(2 * np.pi)))

    def _log_mean(self, t: Scalar) -> Scalar:
        if self.distribution != "gamma":
            return super()._log_mean(t)
        return -jnp.log1p(spent(self.family, self.variance, t))

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        if self.distribution != "gamma":
            return super().cumulative_hazard(start, end)
        return frail_cumulative_hazard(self.family, self.variance, start, end)

    def _spans(self, span: Span) -> Sequence[Span]:
        return [frail_span(span, self.variance)]


def require_outermost(model: Hazard) -> None:
    """Refuse to fit a `SharedFrailty` inside another model."""
    if any(isinstance(slot.owner, SharedFrailty) and slot.owner is not model for slot in slots(model)):
        raise TypeError(
            "SharedFrailty must be outermost, with any Regression or Decrements inside it. Around it they would act on "
            "the hazard that is averaged over all groups, which is no group's own."
        )


class KnownGroup(_Averaged):
    """The law of a further life in a group that was fitted. `for_group` makes it.

    Attributes:
        factor: The posterior mean of the group's factor.
        logs: Nodes of the logarithm of the factor over that mean.
        weights: The logs of their posterior probabilities.
    """

    factor: Scalar = parameter(1.0, positive)
    logs: Array = known(default=None, repr=False)
    weights: Array = known(default=None, repr=False)

    def _factors(self, accrued: Scalar) -> tuple[Array, Array]:
        return self.logs + jnp.log(self.factor), self.weights

    def _spans(self, span: Span) -> Sequence[Span]:
        variance = jnp.sum(jnp.exp(self.weights) * jnp.expm1(self.logs) ** 2)
        own = frail_span(span, variance)
        return [own._replace(depth=own.depth / self.factor)]
