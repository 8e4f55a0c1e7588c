"""Groups that share a frailty, as the engine's units.

A group's likelihood is the mean over its factor of the product of its rows' likelihoods. If the groups were selected
by survival, the rows include the time that was not seen, and the same mean for that time alone divides it.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxgrad.engine.flat import Flat
from jaxgrad.engine.packed import Packed
from jaxgrad.engine.placement import Placement
from jaxgrad.engine.units import Totals
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.parts.shared import SharedFrailty, require_outermost
from jaxgrad.kinds.frailty import resampling, simulation
from jaxgrad.kinds.frailty.groups import groups_of, with_groups
from jaxgrad.kinds.frailty.guide import FrailtyGuide
from jaxgrad.kinds.frailty.packed import PackedGroups
from jaxgrad.kinds.frailty.posteriors import given_means
from jaxgrad.kinds.frailty.rows import GROUP
from jaxgrad.kinds.frailty.traced import traced_groups
from jaxgrad.kinds.histories.kind import Histories, require_whole_histories
from jaxgrad.kinds.lives.kind import Lives
from jaxgrad.likelihood.kind import Independent, Sampler
from jaxgrad.numerics.precision import Array, ArrayT
from jaxgrad.observations.arguments import Invalid
from jaxgrad.observations.rows import Observations, column

# The fewest groups in a sample.
_GROUPS = 512


class Groups(Lives):
    """Its totals are those of the lives. A group's contribution and its score stand in one of its rows."""

    precedence = 2
    guide = FrailtyGuide

    @staticmethod
    def claims(model: Any) -> bool:
        return isinstance(model, SharedFrailty)

    def require_units(self, model: Any, data: Any) -> None:
        super().require_units(model, data)
        require_outermost(model)

    def readable(self, model: SharedFrailty, data: Observations, invalid: Invalid) -> Observations:
        return with_groups(model, data, invalid)

    def grouping_columns(self, model: SharedFrailty) -> tuple[str, ...]:
        return model.by

    def indivisible(self, model: SharedFrailty) -> str:
        return "group"

    def require_whole(self, flat: Flat, data: Observations, codes: np.ndarray, role: str) -> None:
        require_whole_histories(flat.model.family, data, codes, role)

    def independent_units(self, model: SharedFrailty, data: Observations) -> Independent:
        groups = groups_of(model, data)
        return Independent(groups.codes, groups.labels, groups.names if len(groups.names) > 1 else groups.names[0])

    def resampled(self, flat: Flat, data: Observations, cluster: Any) -> Sampler:
        return resampling.whole_groups(data, cluster, self.joined)

    def redrawn(self, model: SharedFrailty, data: Observations, withdrawal: Any, edges: Any) -> Sampler:
        return resampling.new_groups(model, data, withdrawal, edges)

    def simulate(self, model: SharedFrailty, n: int | None, seed: Any, options: dict[str, Any]) -> Observations:
        return simulation.simulate(model, n, seed, options)

    def row_laws(self, model: Any, data: Observations) -> tuple[Hazard, Observations]:
        return Histories().row_laws(*given_means(model, data))

    def interwoven(self, flat: Flat, data: Observations) -> bool:
        return True

    def multipliers(self, data: Observations[ArrayT]) -> ArrayT:
        return column(data, "weight")

    def sandwich_weights(self, data: Observations[ArrayT]) -> ArrayT | None:
        return None if data.weight is None else data.weight**2

    def independent(self, data: Observations[ArrayT], rows: ArrayT) -> ArrayT:
        return rows

    def is_expensive(self, flat: Flat, data: Observations) -> bool:
        return not data.exact or super().is_expensive(flat, data)

    def sample(self, data: Observations, size: int) -> Observations:
        """Some groups, with the large ones thinned. Each is a true group, whose weight makes up for the rest."""
        if len(data) <= 2 * size:
            return data
        codes = data.design[GROUP][0]
        generator = np.random.default_rng(0)
        sizes = np.bincount(codes)
        share = min(max(_GROUPS / np.count_nonzero(sizes), size / len(data)), 1.0)
        thinned = np.minimum(4 * size / (share * np.count_nonzero(sizes)) / np.maximum(sizes, 1), 1.0)
        rows = np.flatnonzero((generator.random(len(sizes)) < share)[codes])
        lives = np.arange(len(rows)) if data.life is None else data.life[rows]
        rows = rows[generator.random(lives.max() + 1)[lives] < thinned[codes[rows]]]
        sample = data.replace(table=None)[rows]
        return sample.replace(weight=column(sample, "weight") / (share * thinned[codes[rows]]))

    def joined(self, parts: Sequence[Observations]) -> Observations:
        codes = [part.design[GROUP][0] for part in parts]
        firsts = np.cumsum([0, *(each.max(initial=0) + 1 for each in codes)])
        whole = super().joined(parts)
        return whole.replace(design={**whole.design, GROUP: (np.concatenate(list(map(np.add, codes, firsts))),)})

    def packed(
        self,
        flat: Flat,
        data: Observations,
        centers: Mapping[str, np.ndarray],
        placement: Placement,
        whole: Totals | None,
    ) -> Packed:
        return PackedGroups(flat, data, centers, placement)

    def traced(self, model: Any, data: Observations[Array], panels: Any, *, verified: bool = True) -> Array:
        return traced_groups(model, data, panels, verified)
