"""What it means for the named parameters that some free entries have run to their limits."""

import math
from collections.abc import Collection, Mapping
from typing import NamedTuple

import numpy as np

from jaxgrad.engine.flat import Flat
from jaxgrad.models.constraints import Joint


class Limits(NamedTuple):
    """A model at its limits.

    Attributes:
        free: Its free vector. An infinite limit stays at the far value that stood for it, since infinity times 0
            would be NaN.
        estimates: The natural parameters, infinite limits included.
        reached: The parameters that are at a limit, each with what it equals.
        undetermined: The parameters that cannot be estimated there.
    """

    free: np.ndarray
    estimates: np.ndarray
    reached: dict[int, str]
    undetermined: list[int]


def limit_value(flat: Flat, index: int, direction: int) -> float:
    return flat.constraints[index].limits[direction > 0]


def at(flat: Flat, free: np.ndarray, limits: Mapping[int, int], undetermined: Collection[int]) -> Limits:
    """The model in which the entries in `limits` have gone all the way in their directions."""
    if not limits and not undetermined:
        return Limits(free, flat.natural(free), {}, [])
    exact = free.copy()
    shown = free.copy()
    for i, direction in limits.items():
        exact[i] = direction * math.inf
        shown[i] = exact[i] if math.isfinite(limit_value(flat, i, direction)) else free[i]
    with np.errstate(all="ignore"):
        estimates = flat.natural(exact)
        reached: dict[int, str] = {}
        for piece in flat.layout.pieces:
            own = [i for i in limits if piece.start <= i < piece.span.stop]
            if own and isinstance(piece.constraint, Joint):
                found = piece.constraint.at_limits(flat.names[piece.span], estimates[piece.span])
                reached |= {piece.start + i: text for i, text in found.items()}
            else:
                reached |= {i: f"{estimates[i]:g}" for i in own}
        moved = flat.moved_by(shown, list(undetermined))
    return Limits(shown, estimates, dict(sorted(reached.items())), [i for i in moved if i not in reached])
