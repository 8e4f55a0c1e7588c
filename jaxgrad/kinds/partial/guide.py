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
from jaxgrad.kinds.partial.predictors import Linear
from jaxgrad.kinds.partial.terms import Terms
from jaxgrad.models.modules import listed
from jaxgrad.numerics.arrays import times_rows


def _spread(terms: Terms, directions: Any) -> Any:
    """The sums of products of the columns about their means over all the risk sets, times the directions."""
    weights = terms.tallies.multipliers * terms.expected()
    columns = terms.design.dense if directions is None else terms.design.times(directions)
    return terms.design.transposed_times(times_rows(columns - weights @ columns / weights.sum(), weights))


def _flat_directions(packed: PackedPartial, moving: np.ndarray) -> np.ndarray:
    """Which coefficients have columns that vary, but in some sum do so in no risk set."""
    within, whole = np.zeros((2, len(moving), len(moving)))
    for part in packed.parts:
        if isinstance(part.predictor, Linear):
            places = np.ix_(part.places, part.places)
            within[places] += part.by_coefficient(Terms.information, np.zeros(len(moving)))
            whole[places] += part.by_coefficient(_spread, np.zeros(len(moving)))
    # A column that does not vary among those at risk may only be too rare for a sample.
    varies = whole.diagonal() > 1e-20 * whole.diagonal().max()
    tested = np.flatnonzero(moving & varies & np.isfinite(within.diagonal()))
    deviations = np.sqrt(whole.diagonal()[tested])
    within, whole = (matrix[np.ix_(tested, tested)] / np.outer(deviations, deviations) for matrix in (within, whole))
    sizes, axes = np.linalg.eigh(whole)
    axes = axes[:, sizes > 1e-6] / np.sqrt(sizes[sizes > 1e-6])
    shares, directions = np.linalg.eigh(axes.T @ within @ axes)
    return tested[abs(axes @ directions[:, shares < 1e-9]).max(axis=1, initial=0) > 1e-4]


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
        if not len(flat := _flat_directions(PackedPartial(self.flat, self.sample, {}, CORES), moving)):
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
