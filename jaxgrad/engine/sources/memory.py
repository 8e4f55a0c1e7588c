"""Units that this process holds."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Self

import numpy as np

from jaxgrad.engine.flat import Flat
from jaxgrad.engine.sources.base import SAMPLE_ROWS, Source
from jaxgrad.engine.sums import Sums
from jaxgrad.engine.units import Units


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Memory(Source):
    data: Units

    @property
    def whole(self) -> Units:
        return self.data

    def parts(self) -> Iterator[Units]:
        return iter([self.data] if len(self.data) else [])

    def mapped(self, function: Callable[[Units], Units]) -> Self:
        return dataclasses.replace(self, data=function(self.data)) if len(self.data) else self

    def surveyed(self, flat: Flat) -> Self:
        kind = self.kind
        data = self.data
        if not len(data):
            return dataclasses.replace(self, sample=data)
        size = max(SAMPLE_ROWS // 16, len(data) // 32) if kind.is_expensive(flat, data) else SAMPLE_ROWS
        return dataclasses.replace(self, totals=kind.totals(flat, data), sample=kind.sample(data, size))

    def sums(self, flat: Flat, centers: Mapping[str, np.ndarray]) -> Sums:
        return self._packed(flat, self.data, centers, self.devices)
