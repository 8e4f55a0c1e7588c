"""A bare model: one law or several that compete, with no effects, each with a table from the host.

Its hazards are the same for all rows and are the leaves' own, so the host can work with their jets directly.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from jaxgrad.engine.flat import Flat
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.decrements import Decrements
from jaxgrad.hazards.tabulation import Leaf, is_leaf


def is_bare(flat: Flat, leaves: Sequence[Leaf]) -> bool:
    laws = flat.model.terms if type(flat.model) is Decrements else (flat.model,)
    if flat.keys or len(leaves) != len(laws) or not all(leaf.expands for leaf in leaves):
        return False
    return all(isinstance(law, Hazard) and is_leaf(law) for law in laws) and spans(leaves)[-1].stop == len(flat.free)


def spans(leaves: Sequence[Leaf]) -> list[slice]:
    """Where each leaf's parameters lie."""
    return [slice(*ends) for ends in itertools.pairwise(itertools.accumulate((x.size for x in leaves), initial=0))]


def change_slopes(flat: Flat, free: np.ndarray) -> np.ndarray:
    """The derivatives of the changes in which jets are taken (rows), in the free parameters (columns)."""
    natural = flat.natural(free)
    relative = np.array([each.low == 0 for each in flat.ranges], bool)
    return flat.jacobian(free) / np.where(relative & (natural > 0), natural, 1.0)[:, None]


def in_free(flat: Flat, free: np.ndarray, gradient: np.ndarray, hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Derivatives in those changes, as derivatives in the free parameters. None may be constrained jointly."""
    slopes = change_slopes(flat, free).diagonal()
    bends = [each.bend(value) for each, value in zip(flat.constraints, free.tolist(), strict=True)]
    return slopes * gradient, np.outer(slopes, slopes) * hessian + np.diag(slopes * gradient * bends)
