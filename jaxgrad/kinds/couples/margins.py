"""Each life of a couple by itself: its part of the model, and its columns."""

from typing import Any

import numpy as np

from jaxgrad.covariates.binding import bind_columns, complete
from jaxgrad.engine.flat import Flat, flatten
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.couples.model import JointLives
from jaxgrad.kinds.couples.terms import Life
from jaxgrad.kinds.lives.columns import membership
from jaxgrad.likelihood.kind import Margin
from jaxgrad.models.modules import replace
from jaxgrad.numerics.precision import namespace
from jaxgrad.observations.couples import PLACE, ROLES, Couples
from jaxgrad.observations.rows import Observations

# The details of each life's own totals that a couple's keep, under that life's role.
KEPT = ("informative", "possible")


def margins(flat: Flat) -> list[Margin]:
    found, start = [], 0
    for role in ROLES:
        own = flatten(getattr(flat.model, role))
        own = own.remapped({piece.start - start: piece.constraint for piece in flat.layout.pieces})
        found.append(Margin(role, own, slice(start, start := start + own.layout.size)))
    return found


def columns(law: Hazard, data: Observations) -> Life:
    """The lives' numbers, with the rows on the first axis."""
    xp = namespace(data.entry, data.lower, data.upper, data.cause)
    last = xp.where(data.upper < np.inf, data.upper, data.lower)
    # At time 0 the hazard may be infinite, so a life that is censored there reads it at a later time.
    point = xp.where((last > 0) | (data.upper == 0), data.lower + (last - data.lower) / 2, last.max())
    return Life(data.entry, data.lower, data.upper, point, xp.asarray(membership(law, data))[data.cause])


def complete_couples(model: JointLives, data: Couples, invalid: Any) -> Couples:
    """The couples in which both lives have all their covariates."""
    for role in ROLES:
        life = getattr(data, role)
        numbered = life.replace(design={**life.design, PLACE: (np.arange(len(life)),)})
        if len(kept := complete(getattr(model, role), numbered, invalid)) < len(data):
            data = data[kept.design[PLACE][0]].replace(dropped=data.dropped + len(data) - len(kept))
    return data


def bind_couples(model: JointLives, data: Couples, invalid: Any) -> tuple[JointLives, Couples]:
    """Each life's model bound to that life's own columns."""
    data = complete_couples(model, data, invalid)
    (first, one), (second, other) = (bind_columns(getattr(model, role), getattr(data, role), None) for role in ROLES)
    return replace(model, first=first, second=second), data.replace(first=one, second=other)
