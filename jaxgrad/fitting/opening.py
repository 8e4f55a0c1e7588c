"""From what a user passes as data to a source of units that the model is bound to."""

import contextlib
import dataclasses
import functools
import hashlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from jaxgrad.covariates import scattered
from jaxgrad.covariates.binding import unbound, with_encodings
from jaxgrad.covariates.effects import read_variables
from jaxgrad.covariates.fields import effects
from jaxgrad.engine.flat import Flat, flatten
from jaxgrad.engine.sources.base import Source
from jaxgrad.engine.sources.memory import Memory
from jaxgrad.engine.sources.stream import Step, Streamed
from jaxgrad.engine.units import CLUSTER, Units, on_host
from jaxgrad.errors import DataError
from jaxgrad.files import Table
from jaxgrad.fitting.progress import Progress
from jaxgrad.likelihood.kind import bind, kind_of
from jaxgrad.numerics.devices import chosen_devices
from jaxgrad.observations.arguments import Invalid
from jaxgrad.observations.groups import groups
from jaxgrad.observations.streams import Stream


def in_memory(model: Any, data: Units, devices: Any = None) -> Source:
    """The surveyed source of units that are already bound."""
    return Memory(kind=kind_of(model), devices=chosen_devices(devices, len(data)), data=data).surveyed(flatten(model))


def _read(stream: Stream, names: Sequence[str], stamps: Any, progress: Progress, step: Step) -> Iterator[Units]:
    if stream.batches.stamps() != stamps:
        raise DataError("The files changed during the fit, or since. Make the stream again, and fit that.")
    return stream.read(names, step, lambda share: progress.note(f"{share:.0%} of this pass"))


def _streamed(model: Any, stream: Stream, cluster: Any, devices: Any, progress: Progress) -> Source:
    kind = kind_of(model)
    kind.require_units(model, stream.example)
    clusters = [cluster] if isinstance(cluster, str) else [] if cluster is None else cluster
    if not all(isinstance(name, str) for name in clusters):
        raise DataError("In a stream, cluster must name a column.")
    names = [*(name for effect in effects(model) for name in read_variables(effect)), *clusters]
    if together := kind.grouping_columns(model):
        stream, names = dataclasses.replace(stream, together=together), [*names, *together]
    rows, read = stream.batches.rows, functools.partial(_read, stream, names, stream.batches.stamps(), progress)
    return Streamed(kind=kind, devices=chosen_devices(devices, rows), read=read, rows=rows)


@contextlib.contextmanager
def opened(
    model: Any, data: Any, cluster: Any, devices: Any, timeout: float | None, progress: Progress
) -> Iterator[Source]:
    """The source of some data. With a `timeout` it joins all processes, which hear of any error raised inside."""
    with contextlib.ExitStack() as stack:
        if timeout is not None or isinstance(data, Stream):
            kind_of(model).require("parts")
        if timeout is not None:
            if kind_of(model).grouping_columns(model):
                raise TypeError("SharedFrailty is not fitted over several processes, where a group might lie in two.")
            from jaxgrad.engine.sources.messages import Exchange
            from jaxgrad.engine.sources.processes import Processes

            exchange = Exchange(timeout)
            stack.enter_context(exchange.sharing_errors())
        if isinstance(data, Stream):
            source = _streamed(model, data, cluster, devices, progress)
        else:
            kind_of(model).require_units(model, data)
            source = Memory(kind=kind_of(model), devices=chosen_devices(devices, len(data)), data=data)
        yield (
            source
            if timeout is None
            else Processes(kind=source.kind, devices=source.devices, share=source, exchange=exchange)
        )


def _with_clusters(cluster: Any, anywhere: bool, part: Units) -> Units:
    """The units with a number for each one's cluster; with `anywhere`, the same number in every part."""
    found = groups(part, cluster, "cluster")
    numbers = found.codes
    if anywhere:
        digests = b"".join(hashlib.blake2b(_spelled(label), digest_size=8).digest() for label in found.labels)
        numbers = (np.frombuffer(digests, "<u8") >> np.uint64(11)).astype(float)[found.codes]
    return part.replace(design={**part.design, CLUSTER: (numbers,)})


def _spelled(label: Any) -> bytes:
    """A label's text, which does not depend on whether its part's numbers all happen to be whole."""
    parts = label if isinstance(label, tuple) else (label,)
    return repr([int(part) if isinstance(part, float) and part.is_integer() else part for part in parts]).encode()


def bound(model: Any, source: Source, cluster: Any, invalid: Invalid) -> tuple[Flat, Source]:
    """The model with its formulas learned from all the units, and their source, bound to it and surveyed."""
    if cluster is not None:
        source = source.mapped(functools.partial(_with_clusters, cluster, source.whole is None))
    if source.whole is not None:
        if not len(source.whole):
            raise DataError("There are no rows to fit.")
        model, data = bind(kind_of(model).unfitted(model), source.whole, invalid=invalid)
        return (flat := flatten(model)), source.mapped(lambda _: on_host(data)).surveyed(flat)
    if texts := unbound(model):
        valid = source.mapped(functools.partial(kind_of(model).valid_units, model, invalid=invalid))

        def reduce(function: Callable[[Table], Any], join: Callable[[Sequence[Any]], Any]) -> Any:
            return valid.reduced(lambda part: function(part.table), join)

        learned, source = scattered.learn(texts, reduce), valid
        model = with_encodings(model, learned)
    flat = flatten(model)
    return flat, source.mapped(lambda part: on_host(bind(model, part, invalid=invalid)[1])).surveyed(flat)
