"""Fine and Gray's risk sets, in which a life stays after a competing event, by its chance of still being seen.

That chance is the product-limit one of having entered and not withdrawn. It is in proportion to the number at risk
over the product-limit survival from all causes, which is how it is found here. A withdrawal or an entry that ties with
an event comes after it.
"""

import dataclasses
from typing import Any

import numpy as np

from jaxgrad.kinds.partial.risk_sets import Lingering, RiskSets, risk_sets
from jaxgrad.numerics import ranges
from jaxgrad.numerics.arrays import (
    ByRow,
    RowMask,
    array_module,
)
from jaxgrad.numerics.precision import Array
from jaxgrad.observations.rows import Observations


def with_lingering(sets: RiskSets, data: Observations[Array], multipliers: ByRow) -> tuple[RiskSets, RowMask]:
    """The risk sets of one cause's subdistribution; and the events for which those are not defined.

    They are not if all who were at risk have left by some cause since a competing event, and others then entered.
    """
    xp = array_module(sets.high, multipliers)
    has_event = data.upper < np.inf
    of_all = risk_sets(data, has_event & (multipliers > 0), sets.strata)
    at_risk = of_all.at_risk(multipliers)
    at_risk = xp.where(at_risk > 0, at_risk, 1.0)
    shares = of_all.of_events(multipliers) / at_risk
    emptied = shares > 1 - 1e3 * xp.finfo(shares.dtype).eps
    steps = xp.log1p(-xp.where(emptied, 0.0, shares))
    log_survival_before = ranges.running(steps.copy(), of_all.spare) - steps
    chance_at_exit = (at_risk * xp.exp(-log_survival_before))[of_all.high]

    competing = has_event & ~sets.is_event & (multipliers > 0)
    rows = np.flatnonzero(competing) if xp is np else xp.arange(len(data))
    events = sets.of_events(xp.ones_like(chance_at_exit))
    chance = sets.of_events(chance_at_exit) / xp.maximum(events, 1)
    lingering = Lingering(rows, (competing / chance_at_exit)[rows], chance)

    def so_far(counts: Any) -> Any:
        return ranges.running(counts * 1.0, of_all.spare)

    lost = emptied & (so_far(of_all.of_events(competing * 1.0)) > 0.5)
    undefined = sets.is_event & (so_far(lost) - lost > 0.5)[of_all.high]
    return dataclasses.replace(sets, lingering=lingering), undefined
