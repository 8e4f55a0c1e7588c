"""The quantities of a model whose baseline rises in steps. They are sums over the steps, where others integrate."""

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
from jaxgrad.quantities.lifetime import cumulative, duration_until
from jaxgrad.quantities.payments import require_assurance_timing
from jaxgrad.quantities.tabulating import Need, between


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


def _incidence(model: Hazard, start: Scalar, end: Scalar, cause: Any) -> Scalar:
    """At a step, those who leave are shared among the causes by the steps' sizes."""
    own = _named(model, cause)
    causes = model.by_cause().values()
    if cause is None or len(causes) < 2:
        return -jnp.expm1(-cumulative(model, start, end))
    smooth = [law for law in causes if not baselines(law)]
    times = jnp.append(_step_times(model), jnp.inf)
    if len(smooth) > 1 and not baselines(own):
        raise DataError(
            "Beside a free baseline, only one cause with a law has an incidence. Use BSpline for the others."
        )
    steps: Scalar = sum(jnp.diff(_accrued(law, times, start, end), prepend=0.0) for law in causes if baselines(law))
    edges = jnp.clip(times, start, end)
    between_steps = sum(
        (jax.vmap(lambda t, law=law: law.cumulative_hazard(start, t))(edges) for law in smooth), 0 * steps
    )  # type: ignore[misc]
    alive = jnp.exp(steps - jnp.cumsum(steps))
    if baselines(own):
        taken = jnp.diff(_accrued(own, times, start, end), prepend=0.0)
        return jnp.sum(alive * jnp.exp(-between_steps) * taken * expm1_over_x(-steps))
    return jnp.sum(alive * -jnp.diff(jnp.expm1(-between_steps), prepend=0.0))


def cumulative_incidence(model: Hazard, t: Scalar, *, cause: Any = None, given: Scalar = 0.0) -> Scalar:
    return _incidence(model, given, t, cause)


def dependent_rate(model: Hazard, age: Scalar, *, cause: Any = None, width: Scalar = 1.0) -> Scalar:
    return _incidence(model, age, age + width, cause)


def subdistribution(model: Hazard, t: Scalar, *, cause: Any = None, given: Scalar = 0.0) -> Scalar:
    """The cumulative hazard behind a `FineGray`'s incidence."""
    return _named(model, cause).cumulative_hazard(0.0, t) * jnp.where(given == 0, 1.0, jnp.nan)


def annuity(
    model: Hazard, age: Scalar, *, interest: Scalar, term: Scalar, deferred: Scalar, frequency: int, timing: str
) -> Scalar:
    """The payments in each stretch between steps, times the survival there."""
    if not all(map(baselines, model.by_cause().values())):
        raise DataError(
            "Time lived is not summed where some causes have a law and others steps. Use BSpline for those."
        )
    force = jnp.log1p(interest)
    times = _step_times(model)
    alive = jnp.exp(-jnp.append(0.0, _accrued(model, times, age, age + deferred + term)))
    edges = jnp.concatenate([jnp.array([-jnp.inf]), times - age - deferred, jnp.array([jnp.inf])])
    if timing == "continuous":
        due = jnp.clip(edges, 0.0, term)
        paid = due * expm1_over_x(-force * due)
    else:
        # A life that leaves on the day of a payment does not get it, except the first of one in advance.
        late = float(timing == "arrears")
        first = (timing == "advance") & (deferred == 0) & (age != 0)
        count = jnp.ceil(jax.lax.stop_gradient(edges) * frequency - late - 1e-9)
        count = jnp.clip(jnp.maximum(count, first * (edges > -jnp.inf)), 0.0, jnp.round(term * frequency))
        due = count / frequency
        paid = due * expm1_over_x(-force * due) / expm1_over_x(-force / frequency) * jnp.exp(-force * late / frequency)
    return jnp.exp(-force * deferred) * jnp.sum(alive * jnp.diff(paid)) * jnp.where(jnp.isinf(term), jnp.nan, 1.0)


def restricted_mean(model: Hazard, t: Scalar, given: Scalar = 0.0) -> Scalar:
    value = annuity(model, given, interest=0.0, term=t - given, deferred=0.0, frequency=1, timing="continuous")
    return jnp.where(t < given, jnp.nan, value)


def assurance(
    model: Hazard, age: Scalar, *, interest: Scalar, term: Scalar, deferred: Scalar, frequency: int, timing: str
) -> Scalar:
    require_assurance_timing(timing)
    force = jnp.log1p(interest)
    at_once = timing == "continuous"
    first, last = (
        jnp.exp(-force * each - model.cumulative_hazard(age, age + each)) for each in (deferred, deferred + term)
    )
    options = {"interest": interest, "term": term, "deferred": deferred, "frequency": frequency}
    paid = annuity(model, age, **options, timing="continuous" if at_once else "advance")
    return jnp.maximum(first - last - (force if at_once else -frequency * jnp.expm1(-force / frequency)) * paid, 0.0)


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


def _span(t: Any = None, given: Any = None, age: Any = None, width: Any = 0.0, **_: Any) -> Any:
    return between(age, age + width) if t is None else between(given, t)


_SUMS = {each.__name__: each for each in (cumulative_incidence, dependent_rate, annuity, assurance, restricted_mean)}
_SUMMED, _LOOKED_UP = Need(_span, block=16), Need(_span)


def version(function: Any, need: Need, model: Hazard, numbers: dict[str, Any]) -> tuple[Any, Need]:
    """What stands for a quantity's function, and for its need, under a model with steps."""
    name = function.__name__
    _require_known(name, model, numbers)
    if name not in _SUMS:
        return quantile if name == "quantile" else function, need
    plain = name in ("cumulative_incidence", "dependent_rate") and not model.by_cause()
    return _SUMS[name], _LOOKED_UP if plain else _SUMMED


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
