"""The quantities of a model whose baseline rises in steps. They are sums over the steps, where others integrate."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.decrements import part_of
from jaxgrad.hazards.partial import FineGray, baselines, left_behind, reached
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.numerics.special import expm1_over_x
from jaxgrad.observations.arguments import label
from jaxgrad.quantities import probabilities
from jaxgrad.quantities.cash_flows import Flow
from jaxgrad.quantities.lifetime import duration_until
from jaxgrad.quantities.tabulating import Need
from jaxgrad.quantities.valuing import OneLife


def _step_times(law: Hazard) -> Array:
    """In order, padded with infinity."""
    fitted = [node._fitted() for node in baselines(law)]
    if not all(isinstance(stratum, int | jax.Array) for _, stratum in fitted):
        raise DataError("Along a History, a model with strata has only survival and the cumulative hazard.")
    times = [steps.times_in(stratum) for steps, stratum in fitted]
    return times[0] if len(times) == 1 else jnp.sort(jnp.concatenate(times))


def _accrued(law: Hazard, times: Array, start: Scalar, end: Scalar) -> Array:
    """A stepped law's cumulative hazard from `start` to each time, but not past `end`."""
    # From 0, so that all the elements of one stratum share the search for each step.
    whole = jax.vmap(lambda t: law.cumulative_hazard(0.0, t))(times)
    inside = law.cumulative_hazard(start, end)
    whole = whole - (law.cumulative_hazard(0.0, end) - inside)
    return jnp.where(times <= left_behind(start), 0.0, jnp.where(times > reached(end), inside, whole))


def _named(model: Hazard, cause: Any) -> Hazard:
    own = baselines(model)[0]
    return model if isinstance(own, FineGray) and label(cause) == own.cause else part_of(model, cause)


def _chances(model: Hazard, own: Hazard, start: Scalar, end: Scalar) -> tuple[Array, Array]:
    """The times of the steps, and the chance of leaving by a cause at each, or since the last if it has a law.

    At a step, those who leave are shared among the causes by the steps' sizes.
    """
    causes = model.by_cause().values() or [model]
    smooth = [law for law in causes if not baselines(law)]
    if len(smooth) > 1 and not baselines(own):
        raise DataError(
            "Beside a free baseline, only one cause with a law has an incidence. Use BSpline for the others."
        )
    times = jnp.append(_step_times(model), jnp.inf)
    steps: Scalar = sum(jnp.diff(_accrued(law, times, start, end), prepend=0.0) for law in causes if baselines(law))
    edges = jnp.clip(times, start, end)
    between_steps = jnp.zeros_like(edges)
    for law in smooth:
        between_steps += jax.vmap(functools.partial(law.cumulative_hazard, start))(edges)
    alive = jnp.exp(steps - jnp.cumsum(steps))
    if not baselines(own):
        return times, alive * -jnp.diff(jnp.expm1(-between_steps), prepend=0.0)
    taken = jnp.diff(_accrued(own, times, start, end), prepend=0.0)
    return times, alive * jnp.exp(-between_steps) * taken * expm1_over_x(-steps)


def _is_all_steps(law: Hazard) -> bool:
    return all(map(baselines, law.by_cause().values() or [law]))


class _SteppedLife(OneLife):
    """Payments are summed as under any law. Integrals are sums over the steps, where they can be."""

    def jumps(self, flow: Flow) -> Array:
        # A step counts from a little before its time, which may have been missed by round-off.
        times = _step_times(self.law)
        return jnp.concatenate([super().jumps(flow), 2 * times - reached(times) - flow.age])

    def in_force(self, flow: Flow) -> Scalar:
        unknown = jnp.where(jnp.isinf(flow.term), jnp.nan, 0.0)
        if flow.frequency is not None or not (flow.worth.is_level and _is_all_steps(self.law)):
            return super().in_force(flow._replace(term=jnp.where(jnp.isinf(flow.term), 0.0, flow.term))) + unknown
        force = flow.worth.force
        times = _step_times(self.law)
        alive = jnp.exp(-jnp.append(0.0, _accrued(self.law, times, flow.age, flow.age + flow.end)))
        edges = jnp.concatenate([jnp.array([-jnp.inf]), times - flow.age - flow.start, jnp.array([jnp.inf])])
        due = jnp.clip(edges, 0.0, flow.term)
        return jnp.exp(-force * flow.start) * jnp.sum(alive * jnp.diff(due * expm1_over_x(-force * due))) + unknown

    def chance_of_leaving(self, flow: Flow, cause: Any) -> Scalar:
        own = _named(self.law, cause)
        if cause is None or len(self.law.by_cause()) < 2:
            return super().chance_of_leaving(flow, None)
        return _chances(self.law, own, flow.age, flow.age + flow.term)[1].sum()

    def on_leaving(self, flow: Flow, cause: Any = None) -> Scalar:
        own = _named(self.law, cause)
        if not baselines(own):
            return super().on_leaving(flow, cause)
        if not _is_all_steps(own):
            return sum(self.on_leaving(flow, label) for label in own.by_cause())
        times, chances = _chances(self.law, own, flow.age, flow.age + flow.end)
        is_covered = (times > reached(flow.age + flow.start)) | (flow.start == 0)
        paid = jnp.clip(times - flow.age, flow.start, flow.end)
        if flow.frequency is not None:
            periods = jnp.ceil(jax.lax.stop_gradient(paid - flow.start) * flow.frequency - 1e-9)
            paid = flow.start + jnp.maximum(periods, 1) / flow.frequency
        value = jnp.sum(jnp.where(is_covered, chances * flow.worth.values(paid), 0.0))
        return jnp.where(jnp.isinf(flow.term), jnp.nan, value)


@dataclasses.dataclass(frozen=True)
class _OverSteps:
    """A quantity's own definition, valued by `_SteppedLife`."""

    function: Callable[..., Scalar]

    def __call__(self, law: Hazard, **arguments: Any) -> Scalar:
        return self.function(_SteppedLife(law), **arguments)


def subdistribution(model: Hazard, t: Scalar, *, cause: Any = None, given: Scalar = 0.0) -> Scalar:
    """The cumulative hazard behind a `FineGray`'s incidence."""
    return _named(model, cause).cumulative_hazard(0.0, t) * jnp.where(given == 0, 1.0, jnp.nan)


@jax.custom_jvp
def _without_slope(value: Scalar, moved: Scalar) -> Scalar:
    """A value that jumps as something moves, so that a derivative of 0 would mislead."""
    return value


_without_slope.defjvp(lambda primals, tangents: (primals[0], tangents[1] * jnp.nan))


def quantile(model: Hazard, p: Scalar, given: Scalar = 0.0) -> Scalar:
    frozen = jax.lax.stop_gradient(model)
    near = given + duration_until(frozen, given, -jnp.log1p(-p))
    times = _step_times(frozen)
    step = times[jnp.minimum(jnp.searchsorted(times, near - 1e-9 * jnp.abs(near)), len(times) - 1)]
    value = jnp.where(jnp.abs(step - near) <= 1e-9 * jnp.abs(near) + 1e-17, step, near)
    return _without_slope(jax.lax.stop_gradient(value), model.cumulative_hazard(given, value))


_FLOWS = ("cumulative_incidence", "dependent_rate", "annuity", "assurance", "restricted_mean")


def version(function: Any, need: Need, model: Hazard, numbers: dict[str, Any]) -> tuple[Any, Need]:
    """What stands for a quantity's function, and for its need, under a model with steps."""
    name = function.__name__
    _require_known(name, model, numbers)
    if name not in _FLOWS:
        return quantile if name == "quantile" else function, need
    # All but these hold a number for each step.
    is_looked_up = name in ("cumulative_incidence", "dependent_rate") and not model.by_cause()
    return _OverSteps(function), need._replace(on_host=False, block=None if is_looked_up else 16)


def _require_known(name: str, model: Hazard, numbers: dict[str, Any]) -> None:
    """Refuse what the model's steps do not determine."""
    concrete = {key: value for key, value in numbers.items() if isinstance(value, np.ndarray)}
    if isinstance(own := baselines(model)[0], FineGray):
        if name != "cumulative_incidence" or np.any(concrete.get("given", 0)):
            raise DataError(
                f"FineGray gives only the cumulative_incidence of {own.cause!r}, from time 0. For more, use Cox for "
                "each cause of Decrements."
            )
    elif name == "life_expectancy" or np.isinf(concrete.get("t" if name == "restricted_mean" else "term", 0)).any():
        raise DataError(
            "A free baseline ends at the last event, so it says nothing of a whole life. Use restricted_mean or a "
            "finite term, or a law such as RoystonParmar."
        )


# The functions that are a cumulative hazard between two times.
LINEAR = {
    subdistribution,
    vars(probabilities.cumulative_hazard)["spec"].scalar,
    *(vars(each)["spec"].through[0] for each in (probabilities.survival, probabilities.independent_rate)),
}
