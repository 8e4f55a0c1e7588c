"""Giving results: as strict JSON, and to files."""

import contextlib
import json
import math
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.files import write_atomically


def _plain(value: Any) -> Any:
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    if isinstance(value, Mapping):
        return {str(key): _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(value: Any) -> None:
    """Print as JSON, which has no NaN or infinity: those become null."""
    print(json.dumps(_plain(value), indent=2, allow_nan=False, default=str))


@contextlib.contextmanager
def all_or_none(paths: Iterable[str]) -> Iterator[dict[str, Path]]:
    """A temporary file for each path. They replace the old files only when all have been made."""
    with contextlib.ExitStack() as stack:
        temporary = {path: stack.enter_context(write_atomically(path)) for path in paths}
        try:
            yield temporary
        except DataError as error:
            message = str(error)
            for path, other in temporary.items():
                message = message.replace(str(other), path)
            raise DataError(message) from None


def require_output(path: str | None, flag: str, source: str) -> None:
    """Refuse, before any work is done, an output that cannot be written or that would replace the input."""
    if path is None:
        return
    if os.path.isdir(path) or not os.path.isdir(os.path.dirname(os.path.abspath(path))):
        raise DataError(f"{flag} must name a file in a folder that exists, not {path!r}.")
    if os.path.exists(path) and os.path.exists(source) and os.path.samefile(path, source):
        raise DataError(f"{flag} would overwrite the input {path!r}. Choose another name.")
