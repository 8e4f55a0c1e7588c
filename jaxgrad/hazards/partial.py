"""Baselines that are left free: Cox's, and Fine and Gray's. A fit gives them their steps."""

from collections.abc import Callable, Sequence
from typing import Any, Literal, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax

from jaxgrad.covariates.effects import resolved
from jaxgrad.covariates.labels import Labels
from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard, nodes
from jaxgrad.models.modules import replace
from jaxgrad.models.parameters import known
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.observations.arguments import label
from jaxgrad.observations.sketch import Sketch

Ties = Literal["efron", "breslow"]
NO_CURVES = (
    "With Cox(time=) the hazards are not proportional, so there is no one baseline to predict or to take residuals "
    "from. For curves, split the rows at some times and cross the covariate with the period."
)


def reached(t: Scalar) -> Scalar:
    """The time up to which steps have come by `t`, which may miss one by round-off."""
    return t + 5e-13 * jnp.where(jnp.isinf(t), 0.0, jnp.abs(t))


def left_behind(start: Scalar) -> Scalar:
    """The same for the start of a span. An event at time 0 itself is still to come."""
    return jnp.where(start == 0, -1e-30, reached(start))


class Steps(eqx.Module):
    """A cumulative hazard that rises at the events' times, stratum after stratum. All but `ends` are padded.

    Attributes:
        times: Those times.
        ends: Where each stratum begins among them, and last where they end.
        level: The log of the unit in which the next three are held.
        cumulative: The stratum's cumulative hazard at each time.
        variance: Its variance if the coefficients were known.
        slopes: Its derivatives in the fit's parameters at the positions `movers`; None where they were not kept.
        longest: At least the most times in a stratum.
    """

    times: Array
    ends: Array
    level: Scalar
    cumulative: Array
    variance: Array
    slopes: Array | None
    movers: Array
    longest: int = eqx.field(static=True)

    def _range(self, stratum: Scalar) -> tuple[Array, Array]:
        ends, place = jnp.asarray(self.ends), jnp.asarray(stratum).astype(int)
        return ends[place], ends[place + 1]

    def at(self, stratum: Scalar, t: Scalar) -> Scalar:
        """The cumulative hazard of the steps up to and at `t`, before `level`."""
        (first, last), times = self._range(stratum), jnp.asarray(self.times)

        def halved(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (ends[0] + ends[1]) // 2
            passed = (middle < ends[1]) & (times[middle] <= t)
            return jnp.where(passed, middle + 1, ends[0]), jnp.where(passed, ends[1], middle)

        place = lax.fori_loop(0, self.longest.bit_length(), halved, (first, last))[0]
        value = jnp.where(place > first, jnp.asarray(self.cumulative)[place - 1], 0.0)
        return jnp.where((stratum >= len(self.ends) - 1) | jnp.isnan(t), jnp.nan, value)

    def times_in(self, stratum: Scalar) -> Array:
        """Padded with infinity."""
        first, last = self._range(stratum)
        places = first + jnp.arange(self.longest)
        return jnp.where(places < last, jnp.asarray(self.times)[places], jnp.inf)


class Partial(Hazard):
    """A baseline that a partial likelihood leaves out."""

    ties: Ties = eqx.field(static=True, default="efron")
    strata: tuple[str, ...] = eqx.field(static=True, default=())
    stratum: Any = known(default=None)
    steps: Steps | None = known(default=None)

    def __init__(self, ties: Ties = "efron", strata: str | Sequence[str] | None = None) -> None:
        if ties not in ("efron", "breslow"):
            raise ValueError(f'ties must be "efron" or "breslow", not {ties!r}.')
        names = () if strata is None else (strata,) if isinstance(strata, str) else strata
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise TypeError(f"strata must be a column's name or a list of names, not {type(strata).__name__}.")
        self.ties, self.strata, self.steps = ties, tuple(names), None
        self.stratum = Labels(self.strata) if names else None

    def _shown(self) -> list[str]:
        return [f"ties={self.ties!r}"] * (self.ties != "efron") + [f"strata={Labels(self.strata)!r}"] * bool(
            self.strata
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(self._shown())})"

    def _fitted(self) -> tuple[Steps, Scalar]:
        if self.steps is None:
            raise DataError(f"{type(self).__name__} has no baseline until `fit` gives it one. Use a fit's model.")
        return self.steps, 0 if self.stratum is None else resolved(self.stratum)

    def log_hazard(self, t: Scalar) -> Scalar:
        raise DataError(
            f"The baseline of {type(self).__name__} rises in steps, so it has no hazard or density at a time. Use "
            "cumulative_hazard or survival; or for a smooth baseline fit Regression(BSpline(), ph=...)."
        )

    def cumulative_hazard(self, start: Scalar, end: Scalar) -> Scalar:
        steps, stratum = self._fitted()
        start, end = lax.stop_gradient((start, end))
        return jnp.exp(steps.level) * (steps.at(stratum, reached(end)) - steps.at(stratum, left_behind(start)))

    def starting_points(self, sketch: Sketch) -> Sequence[Self]:
        return [self]


class Cox(Partial):
    """A baseline hazard of any shape, for Cox's partial likelihood: `Regression(Cox(), ph="age + sex")`.

    It may also be the model of a cause in `Decrements`. The fit's model holds the baseline, as steps at the events.

    Args:
        ties: How events at one time are counted: by "efron" or "breslow".
        strata: A column, or a list of them, each of whose values has a baseline of its own.
        time: A name by which the formula may read the time, for an effect that changes with it: with `time="t"`,
            `ph="x + x:log(t)"`. The fit then has coefficients and their errors, but no baseline.
    """

    time: str | None = eqx.field(static=True, default=None, metadata={"added": True})

    def __init__(
        self, ties: Ties = "efron", strata: str | Sequence[str] | None = None, *, time: str | None = None
    ) -> None:
        super().__init__(ties, strata)
        if not isinstance(time, str | None):
            raise TypeError(f"time is the name that the formula has for the time, not {type(time).__name__}.")
        self.time = time

    def _shown(self) -> list[str]:
        return super()._shown() + [f"time={self.time!r}"] * (self.time is not None)

    def _fitted(self) -> tuple[Steps, Scalar]:
        if self.time is not None:
            raise DataError(NO_CURVES)
        return super()._fitted()


class FineGray(Partial):
    """The same for one cause's subdistribution: `Regression(FineGray("relapse"), ph=...)`.

    The effects act on that cause's `cumulative_incidence`, which is `1 - exp(-H(t) exp(effect))` and the only quantity
    of this model. The standard errors are always robust.

    Args:
        cause: That cause. The data's others compete with it.
        ties: As for `Cox`.
        strata: Likewise. Each also has its own distribution of withdrawals.
    """

    cause: str = eqx.field(static=True, default="")

    def __init__(self, cause: Any, ties: Ties = "efron", strata: str | Sequence[str] | None = None) -> None:
        super().__init__(ties, strata)
        self.cause = label(cause)

    def _shown(self) -> list[str]:
        return [repr(self.cause), *super()._shown()]


def baselines(model: Any) -> list[Partial]:
    """Those in any model."""
    return [node for node in nodes(model) if isinstance(node, Partial)]


def time_of(model: Any) -> str | None:
    """The name by which a model's formulas read the time, if they do."""
    return next((each.time for each in baselines(model) if isinstance(each, Cox) and each.time is not None), None)


def map_baselines(function: Callable[[Any], Any], model: Any) -> Any:
    def is_partial(node: Any) -> bool:
        return isinstance(node, Partial)

    return jax.tree.map(lambda node: function(node) if is_partial(node) else node, model, is_leaf=is_partial)


def without_steps(model: Any) -> Any:
    """The model less the baselines of an earlier fit."""
    return map_baselines(lambda node: replace(node, steps=None), model) if baselines(model) else model


def unfitted(model: Any) -> Any:
    """The same, and less the strata that it saw."""

    def fresh(node: Partial) -> Partial:
        return replace(node, steps=None, stratum=Labels(node.strata) if node.strata else None)

    return map_baselines(fresh, model) if baselines(model) else model
