"""Drawing couples from their model."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.couples.copulas import Copula, Independent, Side, beyond
from jaxgrad.hazards.couples.model import JointLives
from jaxgrad.integration.rules.panels import SPENT
from jaxgrad.kinds.lives.simulation import drawn_lives, life_numbers, lined_up, seeded_uniforms
from jaxgrad.numerics.compilation import kept_jit
from jaxgrad.numerics.precision import Array, Scalar, float64, tracing, widen
from jaxgrad.observations.couples import Couples, couples
from jaxgrad.quantities.evaluation import by_row
from jaxgrad.quantities.lifetime import first_reaching
from jaxgrad.quantities.rows import covariate_rows
from jaxgrad.quantities.tabulating import Need, between

_FROM_ZERO = Need(between)


def _level(law: Hazard, start: Scalar, end: Scalar) -> Scalar:
    return law.cumulative_hazard(start, end)


@kept_jit
def _gains(copula: Copula, levels: Array, uniforms: Array) -> Array:
    """The cumulative hazard that each life runs up after entry: the first's given both entries, then the second's."""

    def one(entered: Array, drawn: Array) -> Array:
        def reaching(log_mass: Any, uniform: Scalar) -> Scalar:
            longest = jnp.full_like(uniform, 1e4 * SPENT)
            return first_reaching(lambda gain: -log_mass(gain), -log_mass(0.0) - jnp.log1p(-uniform), longest)

        first = reaching(lambda gain: copula.log_survival(entered[0] + gain, entered[1]), drawn[0])
        second = reaching(lambda gain: copula.log_mass(Side(entered[0] + first), beyond(entered[1] + gain)), drawn[1])
        return jnp.stack([first, second])

    return jax.vmap(one, in_axes=1, out_axes=1)(levels, uniforms)


def joined_uniforms(model: JointLives, entries: Sequence[Array], uniforms: Array, rows: Sequence[Any]) -> Array:
    """From two rows of independent uniform numbers, those from which to `draw` each life after its entry."""
    if isinstance(model.joint, Independent):
        return uniforms
    each = zip((model.first, model.second), entries, rows, strict=True)
    levels = [by_row(_level, _FROM_ZERO, law, {"start": 0 * entry, "end": entry}, own) for law, entry, own in each]
    found = np.asarray(_gains(widen(model.joint), np.array(levels), uniforms))
    # A uniform number has no digits left for what lies further out.
    if not (found < 30).all():
        raise DataError("Under this model some couples can hardly both be alive at their entries. Check the ages.")
    return -np.expm1(-found)


def drawn_couples(model: JointLives, n: int | None, seed: Any, options: dict[str, Any]) -> Couples:
    """`simulate` for couples, each of which is drawn given that both lives are alive at their entries."""
    if tracing() or options["horizon"] is not None:
        raise TypeError("Couples are simulated with no horizon, and not under jit, vmap or grad.")
    laws, each = (model.first, model.second), [{name: for_life(v, i) for name, v in options.items()} for i in (0, 1)]
    with float64():
        rows = [None if own.get("covariates") is None else covariate_rows(own["covariates"]) for own in each]
        times = [
            life_numbers(0.0 if isinstance(value := own.get(name, 0.0), Hazard) else value, row)
            for name in ("entry", "withdrawal")
            for own, row in zip(each, rows, strict=True)
        ]
        entries = lined_up(times, n, rows[0] if rows[1] is None else rows[1])[:2]
        uniforms = seeded_uniforms(seed, 2 * len(entries[0])).reshape(4, 2, -1).copy()
        uniforms[0] = joined_uniforms(model, entries, uniforms[0], rows)

    def life(index: int) -> Any:
        return drawn_lives(laws[index], len(entries[0]), lambda _: uniforms[:, index], **each[index])

    return couples(life(0), life(1))


def for_life(option: Any, index: int) -> Any:
    """One life's value of an option, which is a tuple of two if the lives' values differ."""
    return option[index] if isinstance(option, tuple) and len(option) == 2 else option
