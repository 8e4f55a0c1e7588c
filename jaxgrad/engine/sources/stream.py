"""Units that stay in files, and are read again for each pass."""

import dataclasses
import warnings
import zlib
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self

import numpy as np

from jaxgrad.engine.flat import Flat
from jaxgrad.engine.sources.base import SAMPLE_ROWS, Source
from jaxgrad.engine.sums import QUESTIONS, Sums
from jaxgrad.engine.units import NOTHING, Units
from jaxgrad.errors import DataWarning

Step = Callable[[Units], Units]


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Streamed(Source):
    """A source whose parts are batches.

    Attributes:
        read: Gives a step's result for each batch. It takes the step, so that it can say where an error arose.
        rows: How many rows the files have.
        step: What is done to each batch.
    """

    read: Callable[[Step], Iterator[Units]]
    rows: int
    step: Step = lambda part: part

    def parts(self) -> Iterator[Units]:
        reader = self.read(self.step)
        while True:
            # Dropped rows are reported once, in all, rather than for each batch of each pass.
            with warnings.catch_warnings(action="ignore", category=DataWarning):
                part = next(reader, None)
            if part is None:
                return
            yield part

    def mapped(self, function: Step) -> Self:
        return dataclasses.replace(self, step=lambda part: function(self.step(part)))

    def surveyed(self, flat: Flat) -> Self:
        totals = NOTHING
        samples = []
        dropped = self.rows
        counted = 0
        held = None
        for part in self.parts():
            totals = totals + self._described(flat, part)
            held = self.kind.rows(part)
            dropped = dropped - (held or 0)
            counted = counted + part.dropped
            samples.append(self.kind.sample(part.replace(table=None), max(SAMPLE_ROWS * len(part) // self.rows, 8)))
        if dropped := counted if held is None else dropped:
            warnings.warn(f"Dropped {dropped:,} invalid rows of {self.rows:,}.", DataWarning, stacklevel=4)
        return dataclasses.replace(self, totals=totals, sample=self.kind.joined(samples))

    def sums(self, flat: Flat, centers: Mapping[str, np.ndarray]) -> Sums:
        return _StreamedSums(self, flat, centers)


class _StreamedSums(Sums):
    """Between passes it keeps only which units need a finer rule."""

    def __init__(self, source: Streamed, flat: Flat, centers: Mapping[str, np.ndarray]) -> None:
        self.source = source
        self.flat = flat
        self.centers = centers
        self.levels: dict[int, list[bytes]] = {}
        self.exact = False

    def ask(self, question: str, free: np.ndarray) -> Any:
        if question == "refine" and self.exact:
            return 0.0
        answer, join = QUESTIONS[question]
        exact = True
        found: list[Any] = []
        for index, part in enumerate(self.source.parts()):
            packed = self.source._packed(self.flat, part, self.centers, self.source.devices).packed
            for piece, levels in zip(packed.pieces(), self.levels.get(index, ()), strict=False):
                piece.levels[:] = np.frombuffer(zlib.decompress(levels), np.int8)
            found = [join([*found, answer(packed, free)])]
            if question == "refine":
                self.levels[index] = [zlib.compress(piece.levels.tobytes(), 1) for piece in packed.pieces()]
            exact = exact and not packed.approximates
        self.exact = exact
        return join(found)
