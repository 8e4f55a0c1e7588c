"""The rows of a partial likelihood as the engine's units."""

import dataclasses
import zlib
from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from jaxgrad.covariates.labels import LABELS
from jaxgrad.engine.flat import Flat
from jaxgrad.engine.packed import Packed
from jaxgrad.engine.placement import CORES, Placement
from jaxgrad.engine.units import Totals
from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.partial import FineGray, baselines, map_baselines, unfitted
from jaxgrad.kinds.histories.kind import Histories
from jaxgrad.kinds.lives.columns import multiplicity
from jaxgrad.kinds.lives.residuals import Events
from jaxgrad.kinds.partial import quantities
from jaxgrad.kinds.partial.baseline import steps
from jaxgrad.kinds.partial.causes import causes_of, require_structure, require_usable
from jaxgrad.kinds.partial.guide import PartialGuide
from jaxgrad.kinds.partial.packed import PackedPartial
from jaxgrad.kinds.partial.residuals import events_at_risk, partial_residuals
from jaxgrad.kinds.partial.traced import row_influences, traced_partial
from jaxgrad.kinds.partial.uncertainty import of_baselines
from jaxgrad.likelihood.kind import Ability, Noise, Refusal
from jaxgrad.models.modules import replace
from jaxgrad.numerics.precision import Array
from jaxgrad.observations.rows import Observations
from jaxgrad.quantities.grid import Grid
from jaxgrad.quantities.tabulating import Need

_NOT_DRAWN = Refusal(
    TypeError, "Lives are not drawn from a free baseline, which ends at the last event. Use BSpline or a law."
)


def _untimed(baseline: Any) -> Any:
    return replace(baseline, time=None)


class RiskedLives(Histories):
    """One serves one fit, and keeps its risk sets until the baselines have been taken from them."""

    precedence = 3
    guide = PartialGuide
    nonparametric = True
    refusals: ClassVar[Mapping[Ability, Refusal]] = {
        "parts": Refusal(
            TypeError,
            "A partial likelihood needs all its rows in one memory: each event is set against all who are at risk, so "
            "it is no sum over parts of the data. For a stream or several processes, use BSpline under ph.",
        ),
        "simulate": _NOT_DRAWN,
        "parametric bootstrap": _NOT_DRAWN,
        "draws": Refusal(
            DataError, "Draws of the coefficients leave out the doubt about a free baseline. Use the delta method."
        ),
    }

    def __init__(self) -> None:
        self._kept: dict[int, PackedPartial] = {}

    @staticmethod
    def claims(model: Any) -> bool:
        return bool(baselines(model))

    def require_units(self, model: Any, data: Any) -> None:
        require_structure(model)
        super().require_units(model, data)

    def unfitted(self, model: Any) -> Any:
        return unfitted(model)

    def require_sound(self, flat: Flat, data: Observations) -> None:
        require_usable(flat.model, data)
        super().require_sound(flat, data)

    def contributes(self, flat: Flat, data: Observations) -> np.ndarray:
        causes, other_rows = causes_of(flat.model, data)
        at_risk = np.any([cause.risk_sets(data)[0].ever_at_risk() for cause in causes], axis=0)
        return super().contributes(flat, data) & (at_risk | (other_rows is not None) | ~at_risk.any())

    def always_robust(self, model: Hazard) -> bool:
        return isinstance(baselines(model)[0], FineGray)

    def causes(self, model: Hazard) -> tuple[str, ...]:
        return tuple(each.cause for each in baselines(model) if isinstance(each, FineGray)) or super().causes(model)

    def events_expected(self, model: Hazard, data: Observations, cause: Any, own_rows: bool) -> Events:
        return events_at_risk(model, data, cause, own_rows)

    def residuals(self, fit: Any, name: str, cause: Any, data: Observations | None) -> Any:
        if name in ("schoenfeld", "scaled_schoenfeld", "score"):
            return partial_residuals(fit, name, cause, data)
        return super().residuals(fit, name, cause, data)

    def version(self, model: Any, function: Any, need: Need, numbers: dict[str, Any]) -> tuple[Any, Need]:
        return quantities.version(function, need, model, numbers) if need.tabled else (function, need)

    def through(self, model: Any, usual: Any) -> Any:
        if isinstance(baselines(model)[0], FineGray):
            return quantities.subdistribution, lambda total: -np.expm1(-total)
        return usual

    def noise(self, grid: Grid, free: np.ndarray, alone: bool) -> Noise:
        return of_baselines(grid, free, alone and grid.function in quantities.LINEAR)

    def interwoven(self, flat: Flat, data: Observations) -> bool:
        return True

    def batched(self, flat: Flat, data: Observations) -> bool:
        return not (data.histories and len(baselines(flat.model)) < len(flat.model.by_cause()))

    def totals(self, flat: Flat, data: Observations) -> Totals:
        require_usable(flat.model, data)
        found = super().totals(flat, data)
        if not isinstance(baselines(flat.model)[0], FineGray):
            return found
        events = float(self.events(data) @ causes_of(flat.model, data)[0][0].events)
        return dataclasses.replace(found, events=events)

    def fingerprint(self, flat: Flat, data: Observations) -> float:
        """Other risk sets, or another rule for ties, make another likelihood."""
        own = [(cause.label, _untimed(cause.baseline)) for cause in causes_of(flat.model, data)[0]]
        return super().fingerprint(flat, data) + multiplicity(data).sum() * zlib.crc32(repr(own).encode()) / 2**32

    def sample(self, data: Observations, size: int) -> Observations:
        # A sample of the rows of small strata has no risk sets left.
        whole = any(each[0].max(initial=0) > size / 64 for key, each in data.design.items() if key.startswith(LABELS))
        return data if whole else super().sample(data, size)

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
        packed = self._kept.get(id(data)) or PackedPartial(flat, data, {}, CORES)
        self._kept = {}
        parts = iter(packed.parts)
        return map_baselines(lambda node: replace(node, steps=steps(next(parts), free)), model)

    def traced(self, model: Any, data: Observations[Array], panels: Any, *, verified: bool = True) -> Array:
        return traced_partial(model, data, panels, verified)

    def traced_influences(self, model: Any, data: Observations[Array], panels: Any) -> Array:
        return traced_partial(model, data, panels, False, row_influences)
