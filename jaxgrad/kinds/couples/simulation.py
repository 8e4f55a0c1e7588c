"""Drawing couples from their model."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.couples.copulas import Copula, Independent, Side, beyond
from jaxgrad.hazards.couples.model import JointLives
from jaxgrad.integration.rules.panels import SPENT
from jaxgrad.kinds.lives.simulation import cohort_of, drawn_lives, life_numbers, lined_up, seeded_uniforms
from jaxgrad.numerics.compilation import kept_jit
from jaxgrad.numerics.precision import Array, Scalar, namespace, tracing, widen
from jaxgrad.observations import Observations
from jaxgrad.observations.couples import Couples, couples
from jaxgrad.quantities.evaluation import by_row
from jaxgrad.quantities.lifetime import first_reaching
from jaxgrad.quantities.rows import covariate_rows
from jaxgrad.quantities.tabulating import Need, between

_FROM_ZERO = Need(between)
# A uniform number has no digits left for a cumulative hazard beyond this.
_MOST_GAIN = 30


def _level(law: Hazard, start: Scalar, end: Scalar) -> Scalar:
    return law.cumulative_hazard(start, end)


def _gain(log_mass: Callable[[Scalar], Scalar], uniform: Scalar, differentiable: bool) -> Scalar:
    """The gain in cumulative hazard by which a life has lost this share of its mass."""
    level = log_mass(0.0) + jnp.log1p(-uniform)
    gain = first_reaching(lambda gain: -log_mass(gain), -level, jnp.full_like(uniform, 1e4 * SPENT))
    if not differentiable:
        return gain
    # The search has no derivatives, so they come from the equation that it solved.
    reached, slope = jax.jvp(log_mass, (gain,), (jnp.ones_like(gain),))
    miss = reached - level
    return gain - (miss - lax.stop_gradient(miss)) / lax.stop_gradient(jnp.where(slope < 0, slope, -1.0))


@kept_jit
def _gains(copula: Copula, levels: Array, uniforms: Array, differentiable: bool) -> Array:
    """The cumulative hazard that each life runs up after entry: the first's given both entries, then the second's."""

    def one(entered: Array, drawn: Array) -> Array:
        first = _gain(lambda gain: copula.log_survival(entered[0] + gain, entered[1]), drawn[0], differentiable)
        at_event = Side(entered[0] + first)
        second = _gain(lambda gain: copula.log_mass(at_event, beyond(entered[1] + gain)), drawn[1], differentiable)
        return jnp.stack([first, second])

    return jax.vmap(one, in_axes=1, out_axes=1)(levels, uniforms)


def joined_uniforms(model: JointLives, entries: Sequence[Array], uniforms: Array, rows: Sequence[Any]) -> Array:
    """From two rows of independent uniform numbers, those from which to `draw` each life after its entry."""
    if isinstance(model.joint, Independent):
        return uniforms
    levels = [
        by_row(_level, _FROM_ZERO, law, {"start": 0 * entry, "end": entry}, covariates)
        for law, entry, covariates in zip((model.first, model.second), entries, rows, strict=True)
    ]
    if tracing():
        gains = _gains(model.joint, jnp.stack(levels), jnp.asarray(uniforms, levels[0].dtype), True)
        below_one = 1 - jnp.finfo(gains.dtype).epsneg
        return jnp.where(gains < _MOST_GAIN, jnp.minimum(-jnp.expm1(-gains), below_one), jnp.nan)
    gains = np.asarray(_gains(widen(model.joint), np.array(levels), uniforms, False))
    if not (gains < _MOST_GAIN).all():
        raise DataError("Under this model some couples can hardly both be alive at their entries. Check the ages.")
    return -np.expm1(-gains)


def drawn_couples(model: JointLives, n: int | None, seed: Any, options: dict[str, Any]) -> Couples:
    """`simulate` for couples, each of which is drawn given that both lives are alive at their entries."""
    if options["horizon"] is not None:
        raise TypeError(
            "Couples are simulated with no horizon: it would not say whether one death or both bring a couple into "
            "the data."
        )
    by_life = [{name: for_life(value, index) for name, value in options.items()} for index in (0, 1)]
    rows = [None if life["covariates"] is None else covariate_rows(life["covariates"]) for life in by_life]
    times = [
        life_numbers(0.0 if isinstance(life[name], Hazard) else life[name], covariates)
        for name in ("entry", "withdrawal")
        for life, covariates in zip(by_life, rows, strict=True)
    ]
    entries = lined_up(times, n, rows[0] if rows[1] is None else rows[1])[:2]
    size = len(entries[0])
    uniforms = seeded_uniforms(seed, 2 * size).reshape(4, 2, size)
    for_times = joined_uniforms(model, entries, uniforms[0], rows)
    uniforms = namespace(for_times, uniforms).concatenate([for_times[None], uniforms[1:]])

    def lives(law: Hazard, index: int) -> Observations:
        return drawn_lives(law, cohort_of(size, lambda _: uniforms[:, index], **by_life[index]))

    return couples(lives(model.first, 0), lives(model.second, 1))


def for_life(option: Any, index: int) -> Any:
    """One life's value of an option, which is a tuple of two if the lives' values differ."""
    return option[index] if isinstance(option, tuple) and len(option) == 2 else option
