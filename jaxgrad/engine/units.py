"""What the engine asks of a kind of unit. A unit is whatever has a log-likelihood of its own."""

import abc
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np

from jaxgrad.engine.flat import Flat
from jaxgrad.engine.packed import Packed
from jaxgrad.engine.placement import Placement
from jaxgrad.numerics.arrays import (
    ByRow,
    Free,
    RowTable,
)

# A pytree of columns that is indexed like an array, has a `count` and a `weight`, and is `Bindable`.
Units: TypeAlias = Any

# The column of a design in which clusters travel with their units.
CLUSTER = "#cluster"


@dataclasses.dataclass(frozen=True)
class Totals:
    """Sums over all units, for the checks before a fit and for its summary.

    Attributes:
        rows: The number of units as they are stored.
        count: The number of independent units that they stand for.
        weight: The sum of their weights.
        events: How many of them inform the fit, which sets the scale of its tolerances.
        details: Further sums, which only their kind reads.
        fingerprint: From `UnitKind.fingerprint`, where the units are not kept.
        extent: From `UnitKind.extent`, likewise.
    """

    rows: float
    count: float
    weight: float
    events: float
    details: Mapping[str, Any]
    fingerprint: float = 0.0
    extent: tuple[float, float] = (math.inf, -math.inf)

    def __add__(self, other: "Totals") -> "Totals":
        return Totals(
            self.rows + other.rows,
            self.count + other.count,
            self.weight + other.weight,
            self.events + other.events,
            {key: np.add(self.details.get(key, 0), other.details.get(key, 0)) for key in self.details | other.details},  # type: ignore[operator]
            self.fingerprint + other.fingerprint,
            (min(self.extent[0], other.extent[0]), max(self.extent[1], other.extent[1])),
        )


NOTHING = Totals(0, 0.0, 0.0, 0.0, {})


class UnitKind(abc.ABC):
    """One kind of unit: how it is counted, sampled and packed, and its log-likelihood under a transformation."""

    def linked(self, data: Units) -> bool:
        """Whether one life has several units, so that a sandwich is no sum over them."""
        return False

    def interwoven(self, flat: Flat, data: Units) -> bool:
        """Whether a unit's term depends on other units, so that they cannot be taken apart at will."""
        return False

    def batched(self, flat: Flat, data: Units) -> bool:
        """Whether a few units drawn at random have a likelihood of their own, from which to train."""
        return not self.interwoven(flat, data)

    def completed(self, flat: Flat, model: Any, free: Free, data: Units) -> Any:
        """A fitted model with whatever it takes from the units beside its parameters."""
        return model

    @abc.abstractmethod
    def multipliers(self, data: Units) -> ByRow:
        """What each unit's log-likelihood is multiplied by."""

    @abc.abstractmethod
    def sandwich_weights(self, data: Units) -> ByRow | None:
        """What the outer product of each unit's score is multiplied by in a sandwich; None if that is `multipliers`."""

    def independent(self, data: Units, rows: RowTable) -> RowTable:
        """A row of scores for each unit, with those that are `linked` added up in the first. This may be traced."""
        return rows

    def rows(self, data: Units) -> int | None:
        """How many of a table's rows the units hold, if that can be told."""
        return len(data)

    def events(self, data: Units) -> ByRow:
        """How many of those that each unit stands for inform the fit."""
        return data.count if data.weight is None else data.count * (data.weight > 0)

    @abc.abstractmethod
    def totals(self, flat: Flat, data: Units) -> Totals: ...

    @abc.abstractmethod
    def fingerprint(self, flat: Flat, data: Units) -> float:
        """A sum over units that is equal for data whose likelihoods can be compared."""

    def extent(self, data: Units) -> tuple[float, float]:
        """The range of times of which the units say anything; an empty one if they have no time."""
        return math.inf, -math.inf

    def is_expensive(self, flat: Flat, data: Units) -> bool:
        """Whether each unit costs so much that a smaller sample pays."""
        return False

    @abc.abstractmethod
    def sample(self, data: Units, size: int) -> Units:
        """About this many units that stand for all, with their counts raised; or the same object if they are few."""

    @abc.abstractmethod
    def joined(self, parts: Sequence[Units]) -> Units: ...

    def merged(self, flat: Flat, data: Units) -> Units:
        """The same likelihood in fewer units, if many are alike."""
        return data

    @abc.abstractmethod
    def packed(
        self, flat: Flat, data: Units, centers: Mapping[str, np.ndarray], placement: Placement, whole: Totals | None
    ) -> Packed:
        """The units in blocks. Parts of one `whole` are packed alike, so that they share compiled code."""

    @abc.abstractmethod
    def traced(self, model: Any, data: Units, panels: Any, *, verified: bool = True) -> ByRow:
        """Each unit's contribution, as a pure function."""


def on_host(data: Units) -> Units:
    """The units as NumPy arrays, with floats in float64."""
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(data)):
        return data
    host = jax.tree.map(lambda leaf: np.asarray(leaf, float if leaf.dtype.kind == "f" else None), data)
    return host.replace(table=data.table, dropped=data.dropped)
