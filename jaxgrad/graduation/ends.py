"""Where a table's own rates end, and what it does from there."""

import numpy as np

from jaxgrad.graduation.tables import Curve
from jaxgrad.graduation.testing import standard_of
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.families.piecewise import PiecewiseConstant
from jaxgrad.hazards.graduated.closed import closing_of
from jaxgrad.hazards.surfaces.lexis import Improved, Lexis
from jaxgrad.inference.extrapolation import holds_flat


def last_age(law: Hazard) -> tuple[float, bool]:
    """The exact age at which the table under a law ends, if there is one, and whether by a rate of 1."""
    if closed := closing_of(law):
        return float(closed.limit), True
    if isinstance(law, Improved):
        ages, q = law.ages, -np.expm1(-np.exp(law.log_rates))
    elif table := standard_of(law):
        ages, q = np.asarray(table.ages), np.asarray(table.q)
    else:
        return np.inf, False
    certain = ages[q == 1]
    return (float(certain[0]), True) if len(certain) else (float(ages[-1] + 1), False)


def held_from(law: Hazard, curve: Curve) -> float:
    """The exact age from which a law of this curve only repeats its last rate, or infinity."""
    if isinstance(law, Improved):
        # The graduation that was improved may itself have been flat at its last ages.
        changes = np.flatnonzero(np.abs(np.diff(law.log_rates, prepend=-np.inf)) > 1e-9)
        return np.inf if last_age(law)[1] else float(law.ages[changes[-1]] + 1)
    if curve.extent is None and isinstance(law, PiecewiseConstant | Lexis):
        return float(np.max(law.jump_times(), initial=0.0)) + 1
    return curve.extent[1] if curve.extent and holds_flat(law) else np.inf
