"""What every kind of model answers, and the public log-likelihood."""

import importlib
from typing import Any

from jaxgrad.likelihood.total import log_likelihood, pointwise_log_likelihood

__all__ = ["find_mesh", "log_likelihood", "pointwise_log_likelihood"]


def __getattr__(name: str) -> Any:
    """`find_mesh` lies with the kind of lives, which itself imports this package."""
    if name == "find_mesh":
        return importlib.import_module("jaxgrad").find_mesh
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
