"""Messages between the processes of `jax.distributed`, with a limit on each wait."""

import contextlib
import itertools
import json
import threading
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from jaxgrad.compat.processes import coordinator
from jaxgrad.errors import DataError, FitError

_FIRST_BYTES = 4096
_MEETINGS = itertools.count()


class _Shared(Exception):
    """Marks an error that every process has already been told of."""


def _plain(value: Any) -> Any:
    return np.asarray(value).tolist()


class Exchange:
    """Each exchange ends within `timeout` seconds, or raises `FitError`."""

    def __init__(self, timeout: float) -> None:
        if not jax.distributed.is_initialized():
            raise ValueError("distributed=True needs jax.distributed.initialize(...) to have run in every process.")
        self.timeout = timeout

    def _failure(self, error: Exception | None) -> FitError:
        late = error is None or "DEADLINE_EXCEEDED" in str(error)
        reason = f"did not answer within {self.timeout:g} seconds" if late else f"has died ({str(error)[:200]})"
        return FitError(f"Another process of this fit {reason}. Start all of them again.")

    def meet(self) -> None:
        """Wait for the others before the first exchange. The transport gives them only 30 seconds to connect."""
        # JAX's only public barrier goes through that same transport.
        client = coordinator()
        if client is not None and not next(_MEETINGS):
            try:
                client.wait_at_barrier("jaxgrad", int(1000 * min(self.timeout, 1e6)))
            except jax.errors.JaxRuntimeError as error:
                raise self._failure(error) from _Shared()

    def _gather(self, buffer: np.ndarray) -> np.ndarray:
        results: list[Any] = []

        def call() -> None:
            try:
                results.append(np.asarray(multihost_utils.process_allgather(buffer)))
            except Exception as error:  # Whatever the transport raises is reported by the waiting thread.
                results.append(error)

        self.meet()
        # A collective cannot be interrupted, so it waits in a thread that does not keep the process alive.
        thread = threading.Thread(target=call, daemon=True)
        thread.start()
        thread.join(self.timeout)
        if results and isinstance(results[0], np.ndarray):
            return results[0]
        raise self._failure(results[0] if results else None) from _Shared()

    def __call__(self, message: Any, error: Exception | None = None) -> list[Any]:
        """Every process's message, in order. An error in one is raised in all."""
        failure = error and [isinstance(error, DataError), f"{type(error).__name__}: {error}"]
        text = json.dumps([failure, message], default=_plain).encode()
        size = _FIRST_BYTES
        while True:
            packet = (len(text).to_bytes(8, "little") + text)[:size].ljust(size)
            packets = [row.tobytes() for row in self._gather(np.frombuffer(packet, np.uint8))]
            longest = 8 + max(int.from_bytes(packet[:8], "little") for packet in packets)
            if longest <= size:
                break
            size = 1 << longest.bit_length()
        answers = [json.loads(packet[8:]) for packet in packets]
        for index, (failure, _) in enumerate(answers):
            if failure:
                raise (DataError if failure[0] else FitError)(f"In process {index}: {failure[1]}") from _Shared()
        return [message for _, message in answers]

    @contextlib.contextmanager
    def sharing_errors(self) -> Iterator[None]:
        """Tell the others of an error here, in place of the message that they are waiting for."""
        try:
            yield
        except Exception as error:
            if not isinstance(error.__cause__, _Shared) and not hasattr(error, "_shared"):
                with contextlib.suppress(DataError, FitError):
                    self(None, error)
                vars(error)["_shared"] = True
            raise
