"""The rows of histories as the engine's units, for a model that remembers."""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.engine.flat import Flat, flatten
from jaxgrad.engine.packed import Packed
from jaxgrad.engine.placement import CORES, Placement
from jaxgrad.engine.units import Totals
from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.carrying import carriers, remembered, remembers, require_reachable
from jaxgrad.hazards.parts.shared import require_outermost
from jaxgrad.kinds.histories.carried import CarriedLives, gaining_rows, is_carried, packed_rows, repeats, with_states
from jaxgrad.kinds.lives.kind import Lives
from jaxgrad.kinds.lives.traced import traced_values
from jaxgrad.numerics.precision import Array
from jaxgrad.observations.groups import varies
from jaxgrad.observations.histories import Course, course
from jaxgrad.observations.rows import Observations, describe_rows
from jaxgrad.observations.sampling import whole_lives


def _earlier_sums(gains: Array, found: Course) -> Array:
    """For each row, the sum over the earlier rows of its life. No life's digits are lost to another's."""

    def add(left: tuple[Array, Array], right: tuple[Array, Array]) -> tuple[Array, Array]:
        return jnp.where(right[1], right[0], left[0] + right[0]), left[1] | right[1]

    before = jnp.where(found.opens, 0.0, jnp.roll(gains[found.order], 1))
    return found.placed(jax.lax.associative_scan(add, (before, jnp.asarray(found.opens)))[0])


def traced_rows(model: Hazard, data: Observations, panels: Any, verified: bool) -> Array:
    """Each row's contribution given its history, as a pure function."""
    if not data.histories:
        return traced_values(model, data, panels, verified=verified)
    faulty = repeats(model, data, found := course(data))
    if remembered(model):
        require_reachable(model)
        rows, listed = gaining_rows(data, found), carriers(model)
        states, faulty = [jnp.zeros_like(data.lower)] * len(listed), faulty | (data.entry < 0)
        for number, _ in listed:
            continued, own = with_states(model, rows, states)
            gains = -traced_values(continued.gaining(number), own, panels, verified=verified)
            states[number] = _earlier_sums(jnp.where(own.lower > own.entry, gains, 0.0), found)
        model, data = with_states(model, data.replace(design=rows.design), states)
    return traced_values(model, data, panels, verified=verified) * jnp.where(faulty, jnp.nan, 1.0)


def require_whole_histories(model: Hazard, data: Observations, codes: np.ndarray, role: str) -> None:
    """Refuse to part the rows of a life whose earlier rows act on its later ones."""
    if data.histories and (apart := varies(codes, data.life)).any() and is_carried(model, data):
        raise DataError(
            f"'{role}' changes within a life in {describe_rows(data, apart)}, and this model needs each life's "
            "whole history. Use a column that is the same in all of a life's rows."
        )


class Histories(Lives):
    """Lives under `aft`, `Frailty` or `Cure`. Without an `id` they are as any others."""

    precedence = 1

    @staticmethod
    def claims(model: Any) -> bool:
        return isinstance(model, Hazard) and remembers(model)

    def require_units(self, model: Any, data: Any) -> None:
        super().require_units(model, data)
        require_outermost(model)

    def require_whole(self, flat: Flat, data: Observations, codes: np.ndarray, role: str) -> None:
        require_whole_histories(flat.model, data, codes, role)

    def row_laws(self, model: Hazard, data: Observations) -> tuple[Hazard, Observations]:
        if not is_carried(model, data):
            return model, data
        flat = flatten(model)
        return CarriedLives(flat, data, {}, CORES).settled(flat.free)

    def interwoven(self, flat: Flat, data: Observations) -> bool:
        return is_carried(flat.model, data)

    def sample(self, data: Observations, size: int) -> Observations:
        return whole_lives(data, size) if data.histories else super().sample(data, size)

    def packed(
        self,
        flat: Flat,
        data: Observations,
        centers: Mapping[str, np.ndarray],
        placement: Placement,
        whole: Totals | None,
    ) -> Packed:
        return packed_rows(flat, data, centers, placement, None if whole is None else bool(whole.details["late"]))

    def traced(self, model: Any, data: Observations, panels: Any, *, verified: bool = True) -> Array:
        return traced_rows(model, data, panels, verified)
