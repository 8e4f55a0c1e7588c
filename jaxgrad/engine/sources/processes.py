"""Units shared out among the processes of `jax.distributed`. One leads the search, and the others answer it."""

import dataclasses
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Self, TypeVar

import jax
import numpy as np

from jaxgrad.engine.flat import Flat
from jaxgrad.engine.sources.base import Source
from jaxgrad.engine.sources.messages import Exchange
from jaxgrad.engine.sums import QUESTIONS, Sums
from jaxgrad.engine.units import NOTHING, Totals, Units
from jaxgrad.errors import DataError

Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class Processes(Source):
    """All processes' shares.

    Attributes:
        share: This process's, whose `devices` are this source's too.
        exchange: The way to the others.
        leader: Once `surveyed`, the process with the most events.
    """

    share: Source
    exchange: Exchange
    leader: int = 0

    @property
    def processes(self) -> int:
        return jax.process_count()

    def parts(self) -> Iterator[Units]:
        return self.share.parts()

    def mapped(self, function: Callable[[Units], Units]) -> Self:
        return dataclasses.replace(self, share=self.share.mapped(function))

    def pooled(self, message: Any) -> list[Any]:
        return self.exchange(message)

    def surveyed(self, flat: Flat) -> Self:
        share = self.share.surveyed(flat)
        own = self._described(flat, share.whole) if share.whole is not None and len(share.whole) else share.totals
        names, found = zip(*self.pooled([flat.names, dataclasses.asdict(own)]), strict=True)
        if any(each != flat.names for each in names):
            raise DataError("The processes were given different models.")
        each = [Totals(**fields) for fields in found]
        totals = sum(each, NOTHING)
        leader = max(range(len(each)), key=lambda i: (each[i].events, each[i].rows))
        if not totals.rows:
            raise DataError("No process has any rows.")
        share = dataclasses.replace(share, totals=totals)
        return dataclasses.replace(self, share=share, totals=totals, sample=share.sample, leader=leader)

    def sums(self, flat: Flat, centers: Mapping[str, np.ndarray]) -> Sums:
        return _Leading(self, flat, centers)

    def _answer(self, sums: Sums | None, question: str, free: Any) -> Any:
        own = [] if sums is None else [sums.ask(question, np.array(free, dtype=float))]
        return QUESTIONS[question].join([answer for each in self.pooled(own) for answer in each])

    def _own_sums(self, flat: Flat, centers: Mapping[str, Any]) -> Sums | None:
        has_rows = len(self.sample) > 0
        return self.share.sums(flat, {name: np.array(each) for name, each in centers.items()}) if has_rows else None

    def led(self, flat: Any, task: Callable[[], Result]) -> Result:
        with self.exchange.sharing_errors():
            if self.leader == jax.process_index():
                return self.pooled({"result": task()})[self.leader]["result"]
            sums = None
            while "result" not in (message := self.pooled(None)[self.leader]):
                if "centers" in message:
                    sums = self._own_sums(flat, message["centers"])
                else:
                    self._answer(sums, message["question"], message["free"])
            return message["result"]


class _Leading(Sums):
    """Each question goes to every process, and the answers are joined in order."""

    def __init__(self, source: Processes, flat: Flat, centers: Mapping[str, np.ndarray]) -> None:
        source.pooled({"centers": dict(centers)})
        self.source = source
        self.own = source._own_sums(flat, centers)

    def ask(self, question: str, free: np.ndarray) -> Any:
        self.source.pooled({"question": question, "free": free})
        return self.source._answer(self.own, question, free)
