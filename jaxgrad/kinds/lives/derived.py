"""A likelihood that is put together on the host, from plain rows under models that are made from the fitted one."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxgrad.engine.blocks import Lot
from jaxgrad.engine.flat import Flat, flatten
from jaxgrad.engine.packed import Packed, Refinement
from jaxgrad.numerics.precision import Array, namespace
from jaxgrad.observations.rows import Observations


def derived(flat: Flat, model: Any, centers: Mapping[str, np.ndarray]) -> tuple[Flat, dict[str, np.ndarray]]:
    """Another model, with the free scales and the centres that `flat` has for what the two share."""
    other = flatten(model)
    scales = {slot.key: piece.constraint for slot, piece in zip(flat.slots, flat.layout.pieces, strict=True)}
    pairs = zip(other.slots, other.layout.pieces, strict=True)
    by_key = {flat.keys[name]: values for name, values in centers.items()}
    return (
        other.remapped({piece.start: scales[slot.key] for slot, piece in pairs if slot.key in scales}),
        {name: by_key[key] for name, key in other.keys.items() if key in by_key},
    )


def survived(data: Observations, start: Array, end: Array) -> Observations:
    """Rows with these covariates and histories, each one life with no event. Its term is minus a cumulative hazard."""
    xp, size = namespace(start, end), len(data)
    never, no_cause, one = (xp.broadcast_to(value, size) for value in (np.inf, np.int32(-1), 1.0))
    kept = {name: getattr(data, name) for name in ("covariates", "design", "life", "histories")}
    return Observations(start, end, never, no_cause, one, exact=True, **kept)


class Composite(Packed):
    """Units with no blocks of their own, whose sums come from those of their `pieces`."""

    def lots(self) -> Iterable[Lot]:
        return ()

    @property
    def approximates(self) -> bool:
        return any(piece.approximates for piece in self.pieces())


def together(refinements: Iterable[Refinement]) -> Refinement:
    found = list(refinements)
    return Refinement(any(each.changed for each in found), sum(each.unresolved for each in found))
