"""The rows of a partial likelihood as the engine's units."""

import dataclasses
import zlib
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxgrad.covariates.labels import LABELS
from jaxgrad.engine.flat import Flat
from jaxgrad.engine.packed import Packed
from jaxgrad.engine.placement import CORES, Placement
from jaxgrad.engine.units import Totals
from jaxgrad.hazards.partial import FineGray, baselines, map_baselines
from jaxgrad.likelihood.lives.columns import multiplicity
from jaxgrad.likelihood.lives.kind import Lives
from jaxgrad.likelihood.partial.causes import causes_of, faults
from jaxgrad.likelihood.partial.packed import PackedPartial
from jaxgrad.likelihood.partial.traced import traced_partial
from jaxgrad.models.modules import replace
from jaxgrad.numerics.precision import Array
from jaxgrad.observations.rows import Observations


class RiskedLives(Lives):
    """One serves one fit, and keeps its risk sets until the baselines have been taken from them."""

    def __init__(self, model: Any) -> None:
        self.with_laws, self._kept = len(baselines(model)) < len(model.by_cause()), dict[int, PackedPartial]()

    def interwoven(self, flat: Flat, data: Observations) -> bool:
        return True

    def batched(self, flat: Flat, data: Observations) -> bool:
        return not (self.with_laws and data.histories)

    def totals(self, flat: Flat, data: Observations) -> Totals:
        faults(flat.model, data)
        found = super().totals(flat, data)
        if not isinstance(baselines(flat.model)[0], FineGray):
            return found
        events = float(self.events(data) @ causes_of(flat.model, data)[0][0].events)
        return dataclasses.replace(found, events=events, details={**found.details, "weighted": True})

    def fingerprint(self, flat: Flat, data: Observations) -> float:
        """Other risk sets, or another rule for ties, make another likelihood."""
        own = [(cause.label, cause.baseline) for cause in causes_of(flat.model, data)[0]]
        return super().fingerprint(flat, data) + multiplicity(data).sum() * zlib.crc32(repr(own).encode()) / 2**32

    def sample(self, data: Observations, size: int) -> Observations:
        # A sample of the rows of small strata has no risk sets left.
        whole = any(each[0].max(initial=0) > size / 64 for key, each in data.design.items() if key.startswith(LABELS))
        return data if whole or (self.with_laws and data.histories) else super().sample(data, size)

    def merged(self, flat: Flat, data: Observations) -> Observations:
        return data

    def packed(
        self,
        flat: Flat,
        data: Observations,
        centers: Mapping[str, np.ndarray],
        placement: Placement,
        whole: Totals | None,
    ) -> Packed:
        found = self._kept[id(data)] = PackedPartial(flat, data, centers, placement)
        return found

    @np.errstate(all="ignore")
    def completed(self, flat: Flat, model: Any, free: np.ndarray, data: Observations) -> Any:
        packed, self._kept = self._kept.get(id(data)) or PackedPartial(flat, data, {}, CORES), {}
        parts = iter(packed.parts)
        return map_baselines(lambda node: replace(node, steps=next(parts).steps(free)), model)

    def traced(self, model: Any, data: Observations, panels: Any, *, verified: bool = True) -> Array:
        return traced_partial(model, data, panels, verified)
