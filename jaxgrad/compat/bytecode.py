"""The values that a Python function takes from outside itself, found from its bytecode."""

import dis
import functools
import inspect
import types
from collections.abc import Iterator
from typing import Any


@functools.lru_cache(maxsize=1024)
def _global_names(code: types.CodeType) -> tuple[str, ...]:
    names = [step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL"]
    for inner in filter(inspect.iscode, code.co_consts):
        names += _global_names(inner)
    return tuple(names)


def outside_values(function: Any) -> Iterator[Any]:
    """The globals that a function or one inside it reads, the tuple of its defaults, and what it closes over."""
    yield from (function.__globals__.get(name) for name in _global_names(function.__code__))
    yield function.__defaults__
    for cell in function.__closure__ or ():
        try:
            yield cell.cell_contents
        except ValueError:
            # The enclosing function has not assigned it yet.
            continue
