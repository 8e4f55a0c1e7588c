"""Pairs of visits as the engine's units."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.engine.flat import Flat
from jaxgrad.engine.placement import Placement
from jaxgrad.engine.units import Totals
from jaxgrad.hazards.multistate import StateModel
from jaxgrad.kinds.states import resampling, simulation
from jaxgrad.kinds.states.carried import carried_rows, require_whole_spells
from jaxgrad.kinds.states.columns import allowed
from jaxgrad.kinds.states.guide import StateGuide
from jaxgrad.kinds.states.packed import PackedPanel, multipliers_of
from jaxgrad.kinds.states.quantities import is_constant
from jaxgrad.kinds.states.thinning import merged, sampled
from jaxgrad.kinds.states.traced import traced_values
from jaxgrad.likelihood.kind import Independent, Kind, Sampler
from jaxgrad.numerics.distinct import fingerprints
from jaxgrad.numerics.precision import Array, ArrayT
from jaxgrad.observations.arguments import Invalid
from jaxgrad.observations.panels import Panel, changes, enters, joined, opens_life


class Visits(Kind):
    """Its totals count lives, and take each change of state that was seen as an event."""

    guide = StateGuide
    simulation_options = Kind.simulation_options | {"source", "visits", "exact", "max_moves"}

    @staticmethod
    def claims(model: Any) -> bool:
        return isinstance(model, StateModel)

    def require_units(self, model: Any, data: Any) -> None:
        if not isinstance(data, Panel):
            raise TypeError(f"A MultiState takes panel(...) or transitions(...), not {type(data).__name__}.")

    def readable(self, model: StateModel, data: Panel, invalid: Invalid) -> Panel:
        return allowed(model, data, invalid)

    def indivisible(self, model: StateModel) -> str:
        return "life"

    def require_whole(self, flat: Flat, data: Panel, codes: np.ndarray, role: str) -> None:
        require_whole_spells(flat.model, data, codes, role)

    def independent_units(self, model: Any, data: Panel) -> Independent:
        opens = opens_life(data)
        numbers = data.life[opens]
        return Independent(np.cumsum(opens) - 1, numbers if data.ids is None else np.asarray(data.ids)[numbers], "id")

    def redrawn(self, model: StateModel, data: Panel, withdrawal: Any, edges: Any) -> Sampler:
        return (resampling.new_paths if data.by_life else resampling.new_counts)(model, data, withdrawal, edges)

    def simulate(self, model: StateModel, n: int | None, seed: Any, options: dict[str, Any]) -> Panel:
        return simulation.simulate(model, n, seed, **options)

    def reads_ages(self, model: StateModel, row: Mapping[str, Any]) -> bool:
        return model.clock != "reset" and not is_constant(model, row)

    def why_undefined(self, model: StateModel) -> str:
        if model.clock == "reset":
            return ", or the span is too long beside the shortest stays or the law's jumps for a clock that is reset"
        return ", or the forward equations could not be followed so far, as with negative interest for ever"

    def linked(self, data: Panel) -> bool:
        return True

    def multipliers(self, data: Panel[ArrayT]) -> ArrayT:
        return multipliers_of(data)

    def sandwich_weights(self, data: Panel[ArrayT]) -> ArrayT | None:
        return None if data.weight is None else data.count * data.weight**2

    def independent(self, data: Panel[Array], rows: Array) -> Array:
        first = jnp.asarray(opens_life(data))
        life = jnp.cumsum(first) - 1
        return jnp.where(first[:, None], jax.ops.segment_sum(rows, life, len(data))[life], 0.0)

    def rows(self, data: Panel) -> int | None:
        return None

    def events(self, data: Panel[Array]) -> Array:
        return super().events(data) * changes(data)

    def totals(self, flat: Flat, data: Panel) -> Totals:
        lives = super().events(data) * opens_life(data)
        weight = lives.sum() if data.weight is None else lives @ data.weight
        details = {"weighted": data.weight is not None}
        return Totals(len(data), float(lives.sum()), float(weight), float(self.events(data).sum()), details)

    def fingerprint(self, flat: Flat, data: Panel) -> float:
        codes = np.array([zlib.crc32(name.encode()) for name in data.states])
        # The same visits say more if some states cannot have been entered between them.
        timed = zlib.crc32(repr(data.exact).encode()) + enters(data)
        mixed = fingerprints([data.start + 0.0, data.end + 0.0, codes[data.source], codes[data.target], timed])
        return float(self.multipliers(data) @ (mixed / 2.0**64 - 0.5))

    def extent(self, data: Panel) -> tuple[float, float]:
        seen = data.count > 0
        first = np.min(data.start, initial=np.inf, where=seen)
        last = np.max(data.end, initial=-np.inf, where=seen)
        return float(first), float(last)

    def is_expensive(self, flat: Flat, data: Panel) -> bool:
        return True

    def batched(self, flat: Flat, data: Panel) -> bool:
        return not carried_rows(flat.model, data).any()

    def sample(self, data: Panel, size: int) -> Panel:
        return sampled(data, size)

    def joined(self, parts: Sequence[Panel]) -> Panel:
        return joined(parts)

    def merged(self, flat: Flat, data: Panel) -> Panel:
        return merged(flat, data)

    def packed(
        self, flat: Flat, data: Panel, centers: Mapping[str, np.ndarray], placement: Placement, whole: Totals | None
    ) -> PackedPanel:
        return PackedPanel(flat, data, centers, placement, float(data.end.max() - data.start.min()))

    def traced(self, model: Any, data: Panel[Array], panels: Any, *, verified: bool = True) -> Array:
        return traced_values(model, data, panels, verified=verified)
