"""Keeping the hump of a law for all ages in young adulthood.

Most deaths are old, so a hump that bends the old-age curve can gain more than one that describes young adults. The
search therefore runs on a stand-in whose hump has a range, and its outcome is carried back.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxgrad.engine.flat import Flat, flatten
from jaxgrad.engine.sources.base import Source
from jaxgrad.fitting.holding import holding, tied_groups
from jaxgrad.fitting.outcome import Outcome, Request
from jaxgrad.hazards.base import Hazard, has_default_values, nodes
from jaxgrad.hazards.families.whole_life import Humped
from jaxgrad.hazards.regression import Regression
from jaxgrad.models.constraints import Interval
from jaxgrad.models.modules import is_foreign

# A year in years, months, weeks and days.
_YEARS = (1.0, 12.0, 365.25 / 7, 365.25)
_ADVICE = "The hump is kept in young adulthood. To free it, fix one of its parameters, or start it at another age."


def _is_humped(node: Any) -> bool:
    """A user's subclass is another law, and is left alone."""
    return isinstance(node, Humped) and not is_foreign(type(node))


def _mapped(function: Callable[[Any], Hazard], model: Hazard) -> Hazard:
    return jax.tree.map(lambda node: function(node) if _is_humped(node) else node, model, is_leaf=_is_humped)


@dataclasses.dataclass(frozen=True, eq=False)
class Restraint:
    """A model, its stand-in, and the range of each of the stand-in's parameters that has one, by position."""

    flat: Flat
    stand_in: Flat
    ranges: dict[int, Interval]

    def holds(self, model: Hazard) -> bool:
        """Whether a model's humps lie within their ranges."""
        with np.errstate(all="ignore"):
            other = flatten(_mapped(lambda law: law._searched(), model))
            values = other.natural(other.free)
        return all(each.low * (1 - 1e-9) <= values[i] <= each.high * (1 + 1e-9) for i, each in self.ranges.items())

    def _usual(self, free: np.ndarray) -> np.ndarray:
        found = self.flat.free_of(_mapped(lambda law: law._usual(), self.stand_in.at(free)))
        return np.where(np.isin(np.arange(len(free)), list(self.ranges)), found, free)

    @np.errstate(all="ignore")
    def carried_back(self, outcome: Outcome) -> Outcome:
        jacobian = np.eye(len(outcome.free))
        ranged = list(self.ranges)
        for i in ranged:
            step = 1e-5 * jacobian[:, i].copy()
            jacobian[ranged, i] = (self._usual(outcome.free + step) - self._usual(outcome.free - step))[ranged] / 2e-5
        edges = [i for i, _ in outcome.limits if i in ranged]
        return outcome._replace(
            free=self._usual(outcome.free),
            covariance=None if outcome.covariance is None else jacobian @ outcome.covariance @ jacobian.T,
            limits=[pair for pair in outcome.limits if pair[0] not in ranged],
            undetermined=[*outcome.undetermined, *edges],
            message=f"{outcome.message} {_ADVICE}" if edges else outcome.message,
        )


def restraint(flat: Flat, request: Request, source: Source) -> Restraint | None:
    """None unless the data are of human ages, and the user has left each hump's place and width to the fit."""
    if not any(_is_humped(slot.owner) for slot in flat.slots) or request.penalty is not None:
        return None
    first, last = source.totals.extent if source.whole is None else source.kind.extent(source.whole)
    year = next((year for year in _YEARS if first <= 20 * year and 40 * year <= last <= 135 * year), None)
    if year is None or any(isinstance(node, Regression) and "aft" in node.targets for node in nodes(flat.model)):
        return None
    ranges = {}
    chosen = False
    for slot, piece in zip(flat.slots, flat.layout.pieces, strict=True):
        if _is_humped(slot.owner) and (own := slot.owner._young(year).get(slot.name.split(".")[-1])):
            ranges[piece.start], chosen = own, chosen or not has_default_values(slot.owner)
    steered = {*(request.fixed or ()), *(name for group in tied_groups(request.tied) for name in group)}
    steered |= {slot.key.removesuffix(".coefficients") for slot in flat.slots if not isinstance(slot.owner, Hazard)}
    if not ranges or steered & {flat.names[i] for i in ranges}:
        return None
    with np.errstate(all="ignore"):
        stand_in = flatten(_mapped(lambda law: law._searched(), flat.model))
        found = Restraint(flat, holding(stand_in, request.fixed, request.tied).remapped(ranges), ranges)
    return None if chosen and not found.holds(flat.model) else found
