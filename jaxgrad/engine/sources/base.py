"""What every source of units answers."""

import abc
import dataclasses
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Self, TypeVar

import numpy as np

from jaxgrad.engine.flat import Flat
from jaxgrad.engine.sharding import placement_on
from jaxgrad.engine.sums import PackedSums, Sums
from jaxgrad.engine.units import NOTHING, Totals, UnitKind, Units

Result = TypeVar("Result")

# The units from which a large fit takes its start.
SAMPLE_ROWS = 32_768


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Source(abc.ABC):
    """A fit's units, wherever they lie.

    Attributes:
        kind: What they are.
        devices: Where their blocks go; None for the processor's cores.
        totals: Once `surveyed`, the sums over all of them.
        sample: Once `surveyed`, some of this process's that stand for all.
    """

    kind: UnitKind
    devices: tuple[Any, ...] | None = None
    totals: Totals = NOTHING
    sample: Units = None

    @abc.abstractmethod
    def parts(self) -> Iterator[Units]:
        """This process's units, as many at a time as memory holds."""

    @abc.abstractmethod
    def mapped(self, function: Callable[[Units], Units]) -> Self:
        """The source with a function applied to each part."""

    @abc.abstractmethod
    def surveyed(self, flat: Flat) -> Self:
        """The source with its `totals` and `sample`, for a model that it is bound to."""

    @abc.abstractmethod
    def sums(self, flat: Flat, centers: Mapping[str, np.ndarray]) -> Sums:
        """The sums over all units, with centres subtracted from the model's inputs. Use it within `led`."""

    @property
    def whole(self) -> Units | None:
        """All the units, if they are in this process's memory."""
        return None

    @property
    def processes(self) -> int:
        return 1

    def pooled(self, message: Any) -> list[Any]:
        """Every process's message, in order. Between processes it travels as JSON, so arrays come back as lists."""
        return [message]

    def led(self, flat: Flat | None, task: Callable[[], Result]) -> Result:
        """What a task gives in the process that leads, while any others answer its `sums` for this model."""
        return task()

    def reduced(self, function: Callable[[Units], Any], join: Callable[[Sequence[Any]], Any]) -> Any:
        """A function's results for all parts of all processes, joined."""
        found: list[Any] = []
        for part in self.parts():
            found = [join([*found, function(part)])]
        return join([each for own in self.pooled(found) for each in own])

    def sample_sums(self, flat: Flat, centers: Mapping[str, np.ndarray]) -> Sums:
        """The sums over the sample, on the processor."""
        return self._packed(flat, self.sample, centers, None)

    def _packed(self, flat: Flat, data: Units, centers: Mapping[str, np.ndarray], devices: Any) -> PackedSums:
        merged = self.kind.merged(flat, data)
        return PackedSums(self.kind.packed(flat, merged, centers, placement_on(devices), self.totals))

    def _described(self, flat: Flat, part: Units) -> Totals:
        """A part's totals, with what a fit must note of units that it does not keep."""
        noted: dict[str, Any] = {"fingerprint": self.kind.fingerprint(flat, part), "extent": self.kind.extent(part)}
        return dataclasses.replace(self.kind.totals(flat, part), **noted)
