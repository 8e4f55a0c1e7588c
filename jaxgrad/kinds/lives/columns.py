"""Reading observations as the columns that `Row` holds, and telling their kinds apart."""

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard
from jaxgrad.kinds.lives.terms import RowKind
from jaxgrad.numerics.precision import Array, ArrayT, namespace
from jaxgrad.observations.rows import CENTRAL, INITIAL, LIVES, Observations, column, in_bands

# An interval this short for its age would lose digits in a difference of cumulative hazards.
_SHORT = 1e-6


def membership(model: Hazard, data: Observations[Array]) -> np.ndarray:
    """For each of the data's labels, and last for an unknown cause, which of the model's causes it may be.

    A model with one decrement takes every cause as its own.
    """
    causes = list(model.by_cause())
    sets = dict(data.cause_sets)
    if not causes:
        return np.ones((len(data.causes) + 1, 1), bool)
    wanted = [sets.get(label, (label,)) for label in data.causes]
    if lacking := [label for members in wanted for label in members if label not in causes]:
        raise DataError(
            f"The model has no cause {', '.join(map(repr, dict.fromkeys(lacking)))}. The data's causes are "
            f"{list(data.causes)} and the model's are {causes}. Add it to Decrements, or if it means no event, name it "
            "as censored."
        )
    return np.array([[cause in members for cause in causes] for members in (*wanted, causes)])


def multiplicity(data: Observations[ArrayT]) -> ArrayT:
    """What each row's log-likelihood is multiplied by."""
    times = data.count
    if data.kind is not None:
        xp = namespace(data.kind, data.count, data.exposure)
        times = xp.where(
            data.kind == LIVES, data.count, xp.where(column(data, "exposure") > 0, 1.0, 0.0) + 0 * data.count
        )
    times = times if data.weight is None else times * data.weight
    return times if data.variance_ratio is None else times / data.variance_ratio


def sandwich_weights(data: Observations[ArrayT]) -> ArrayT | None:
    """What the outer product of each row's score is multiplied by in a sandwich, unless that is its `multiplicity`."""
    if data.weight is None and data.variance_ratio is None:
        return None
    return multiplicity(data) * column(data, "weight") / column(data, "variance_ratio")


def score_multipliers(data: Observations) -> np.ndarray:
    """What each row's score is multiplied by in a sandwich, before those of one life are added up."""
    found = sandwich_weights(data)
    return np.sqrt(multiplicity(data) if found is None else found)


def enters_late(data: Observations) -> bool:
    entry = data.entry
    return bool(entry[0]) if entry.strides == (0,) else bool(entry.any())


def exposure_shares(model: Hazard, data: Observations[ArrayT]) -> ArrayT | float:
    """The part of each row's exposure that is its own.

    Each cause's row repeats its age's exposure. A model with one decrement must meet it once, so the causes then
    share it in proportion to their deaths.
    """
    if model.by_cause() or len(data.causes) < 2:
        return 1.0
    xp = namespace(data.cause, data.count, data.kind)
    own = (data.cause[:, None] == np.arange(len(data.causes))) & (column(data, "kind") != LIVES)[:, None]
    deaths = (own * data.count[:, None]).sum(axis=0)
    sizes = xp.where(deaths.any(), deaths, own.any(axis=0))
    return xp.where(own.any(axis=1), (own * sizes).sum(axis=1) / xp.where(sizes.any(), sizes.sum(), 1.0), 1.0)


def field(model: Hazard, data: Observations[ArrayT], name: str) -> ArrayT:
    """The column for a field of `Row`."""
    if name == "exposure":
        return column(data, "exposure") * exposure_shares(model, data)
    if name == "event":
        return data.upper == data.lower
    return data.count if name == "deaths" else getattr(data, name)


def kinds(data: Observations[ArrayT], members: np.ndarray, *, every_possible: bool) -> dict[RowKind, ArrayT]:
    """A mask of the rows of each kind.

    Args:
        data: The observations.
        members: From `membership`.
        every_possible: List the kinds that data of this structure could hold, as traced code must.
    """
    xp = namespace(data.lower, data.upper, data.cause, data.kind, data.horizon)
    everything = np.broadcast_to(True, len(data))
    if data.exact and data.kind is None and (every_possible or members.shape[1] == 1):
        return {RowKind("exact"): everything}

    interval = (data.upper > data.lower) & (data.upper < xp.inf)
    partial = ~members.all(axis=1)
    integral = interval & xp.asarray(partial)[data.cause] if partial.any() else ~everything
    if not every_possible:
        integral = integral | (interval & (data.upper - data.lower < _SHORT * np.abs(data.upper)))
    forms = {RowKind("exact"): ~interval, RowKind("interval"): interval & ~integral}
    if partial.any() or not every_possible:
        forms[RowKind("integral")] = integral

    lives = everything if data.kind is None else data.kind == LIVES
    masks = {kind._replace(truncated=data.horizon is not None): mask & lives for kind, mask in forms.items()}
    if data.kind is not None:
        masks[RowKind("central")] = data.kind == CENTRAL
        if not (every_possible and data.midpoints):
            bands = in_bands(data)
            masks |= {RowKind("central"): (data.kind == CENTRAL) & ~bands, RowKind("band"): bands}
    if data.survivors is not None:
        for kind, mask in list(forms.items())[1:]:
            masks[kind._replace(binomial=True)] = mask & (data.kind == INITIAL)
    if every_possible:
        return masks
    if members.shape[1] == 1:
        return {kind: mask for kind, mask in masks.items() if mask.any()}
    uncertain = (members.sum(axis=1) > 1)[data.cause] & (data.upper < np.inf)
    return {kind._replace(certain=not uncertain[mask].any()): mask for kind, mask in masks.items() if mask.any()}
