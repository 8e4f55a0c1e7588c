"""The one store of all that is kept between calls for a model: compiled code, traces, and what was read from them.

It is bounded, and drops what was least lately used. Only the store refers to a program, so JAX frees one that is
dropped, and nobody else's caches need be touched.
"""

import contextvars
import dataclasses
import functools
import itertools
import threading
from collections.abc import Callable, Hashable
from pathlib import Path
from typing import Any, TypeVar

Result = TypeVar("Result")

# Sizes are counted in traced operations, with which the memory of a program and of its trace grows.
CAPACITY = 100_000
# What an entry counts for before any program is charged to it, and what each program adds besides its operations.
_ENTRY_SIZE = 20
_PROGRAM_SIZE = 300
# This many programs fit in the store however large they are, so that no fit drops code that its next pass needs.
_FEWEST_PROGRAMS = 32
# XLA crashes when Linux allows the process no more memory mappings. Beyond this share of them, the store gives way.
_MOST_MAPPINGS = 0.6


@dataclasses.dataclass
class Account:
    """The size of one entry, and when it was last used."""

    size: int = _ENTRY_SIZE
    last_used: int = 0


_ENTRIES: dict[Hashable, tuple[Any, Account]] = {}
_LOCK = threading.RLock()
_CLOCK = itertools.count(1)
_PROGRAMS = itertools.count(1)
_BEING_MADE: contextvars.ContextVar[Account | None] = contextvars.ContextVar("being_made", default=None)


def kept(function: Callable[..., Result]) -> Callable[..., Result]:
    """Remember a function's results by its arguments, for as long as the store has room for them."""

    @functools.wraps(function)
    def remembered(*arguments: Hashable, **options: Hashable) -> Result:
        key = (function, arguments, *options.items())
        result, account = _ENTRIES.get(key) or _add(key, functools.partial(function, *arguments, **options))
        account.last_used = next(_CLOCK)
        return result

    return remembered


def _add(key: Hashable, make: Callable[[], Any]) -> tuple[Any, Account]:
    account = Account()
    token = _BEING_MADE.set(account)
    try:
        result = make()
    finally:
        _BEING_MADE.reset(token)
    account.last_used = next(_CLOCK)
    with _LOCK:
        # Another thread may have made it meanwhile, and all must share one.
        entry = _ENTRIES.setdefault(key, (result, account))
        _shrink_to(CAPACITY)
    return entry


def current_account() -> Account:
    """That of the entry which is being made. A program that is made outside any is freed with its owner."""
    return _BEING_MADE.get() or Account()


def charge(account: Account, operations: int) -> None:
    """Count a program of this many operations against an entry, and make room for it."""
    with _LOCK:
        account.size += min(_PROGRAM_SIZE + operations, CAPACITY // _FEWEST_PROGRAMS)
        _shrink_to(CAPACITY)
        # Counting the mappings takes milliseconds, so it is not done for every program.
        if next(_PROGRAMS) % 8 == 0 and share_of_mappings() > _MOST_MAPPINGS:
            _shrink_to(max(_total_size() // 2, CAPACITY // 4))


def _total_size() -> int:
    return sum(account.size for _, account in _ENTRIES.values())


def _shrink_to(size: int) -> None:
    excess = _total_size() - size
    if excess <= 0:
        return
    for key, (_, account) in sorted(_ENTRIES.items(), key=lambda item: item[1][1].last_used):
        _ENTRIES.pop(key, None)
        excess -= account.size
        if excess <= 0:
            return


def share_of_mappings() -> float:
    """How much of Linux's limit on memory mappings this process has used; 0 on other systems."""
    try:
        used = Path("/proc/self/maps").read_bytes().count(b"\n")
        allowed = int(Path("/proc/sys/vm/max_map_count").read_text())
    except OSError:
        return 0.0
    return used / allowed
