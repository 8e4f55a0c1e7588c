"""Where a fit with a free baseline starts, and what its failure means."""

from typing import Any

import numpy as np

from jaxgrad.engine.placement import CORES
from jaxgrad.engine.units import Totals, Units
from jaxgrad.hazards.partial import baselines, without_steps
from jaxgrad.kinds.lives import sketching
from jaxgrad.kinds.lives.derived import derived
from jaxgrad.kinds.lives.guide import HazardGuide
from jaxgrad.kinds.partial.causes import without_baselines
from jaxgrad.kinds.partial.packed import PackedPartial
from jaxgrad.models.modules import listed


class PartialGuide(HazardGuide):
    """For a model with a free baseline, which has no hazard to look at. Any other causes still have theirs."""

    for_coefficients = (
        "A covariate that puts the events in order does this, as does a reference level without an event. Leave it "
        "out, merge levels, or add a penalty."
    )
    for_edges = for_coefficients

    @staticmethod
    def adapted(model: Any, data: Units) -> Any:
        return sketching.adapted(without_steps(model), data)

    def obstacle(self, totals: Totals, moving: np.ndarray) -> str | None:
        whole_cohort = not totals.details["late"] and not any(each.strata for each in baselines(self.flat.model))
        if (found := super().obstacle(totals, moving)) or whole_cohort:
            return found
        if not len(flat := PackedPartial(self.flat, self.sample, {}, CORES).flat_directions(moving)):
            return None
        return (
            f"The partial likelihood says nothing of {listed([self.flat.names[i] for i in flat])}: that is the same "
            "for all who are at risk together, as a stratum or a period of time is. Leave it out. For an effect that "
            "differs by stratum or period, keep the interaction alone, as in x:C(stratum)."
        )

    def starts(self) -> list[np.ndarray]:
        return super().starts() if len(baselines(self.flat.model)) < len(self.causes) else []

    def fault(self, free: np.ndarray) -> str | None:
        others = derived(self.flat, without_baselines(self.flat.model), {})[0]
        return sketching.bad_hazard(others, free, self.sample) if self.causes else None
