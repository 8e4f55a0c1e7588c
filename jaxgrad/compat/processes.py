"""The state of JAX's runtime in this process: whether a fork has broken it, and its link to other processes."""

import os
from pathlib import Path
from typing import Any

from jax._src import distributed, xla_bridge

# The flag in /proc/self/stat of a process that was forked, and has not started a new program since.
_FORKED_WITHOUT_EXEC = 0x40


def _lost_threads_before_import() -> bool:
    """Whether a fork that came before this import took XLA's threads. Only Linux can tell."""
    if not xla_bridge.backends_are_initialized():
        return False
    try:
        flags = int(Path("/proc/self/stat").read_text().rpartition(")")[2].split()[6])
        if not flags & _FORKED_WITHOUT_EXEC:
            return False
        return not any("XLA" in name.read_text() for name in Path("/proc/self/task").glob("*/comm"))
    except OSError:
        return False


_lost_threads = _lost_threads_before_import()


def _note_fork() -> None:
    global _lost_threads
    # Not `backends_are_initialized`, which takes a lock that another of the parent's threads may have held.
    _lost_threads = bool(xla_bridge._backends)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)


def require_live_runtime() -> None:
    """XLA's threads do not survive a fork, and whatever is handed to them then waits for ever."""
    if _lost_threads:
        raise RuntimeError(
            "This process was forked from one that had already used JAX, and JAX would hang here. Start the workers "
            'with spawn: multiprocessing.get_context("spawn").Pool(), or ProcessPoolExecutor(mp_context='
            'multiprocessing.get_context("spawn")). The default workers of joblib serve too.'
        )


def coordinator() -> Any:
    """The client of the service that `jax.distributed.initialize` connected to, or None."""
    return distributed.global_state.client
