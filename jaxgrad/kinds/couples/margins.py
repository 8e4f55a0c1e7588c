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
from jaxgrad.numerics.precision import Array, namespace
from jaxgrad.observations.couples import PLACE, ROLES, Couples
from jaxgrad.observations.rows import Observations

# The details of each life's own totals that a couple's keep, under that life's role.
KEPT = ("informative", "possible")


def margins(flat: Flat) -> list[Margin]:
    """Each life's own model, on the free scales that it has in the couple's."""
    lives = []
    start = 0
    for role in ROLES:
        scales = {piece.start - start: piece.constraint for piece in flat.layout.pieces}
        life = flatten(getattr(flat.model, role)).remapped(scales)
        lives.append(Margin(role, life, slice(start, start + life.layout.size)))
        start += life.layout.size
    return lives


def columns(law: Hazard, data: Observations[Array]) -> Life:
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
    first, first_rows = bind_columns(model.first, data.first, None)
    second, second_rows = bind_columns(model.second, data.second, None)
    return replace(model, first=first, second=second), data.replace(first=first_rows, second=second_rows)
