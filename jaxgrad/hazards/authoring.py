"""Taking an author's methods and fields as they were written, and making them safe to call and to differentiate."""

import contextlib
import contextvars
import dataclasses
import functools
import inspect
import typing
from collections.abc import Callable, Iterator, Set
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.compat.constants import constants_by_precision
from jaxgrad.covariates.fields import effects, is_effect, refuse_unresolved
from jaxgrad.hazards import lineage
from jaxgrad.hazards.direct import directly
from jaxgrad.models import slips
from jaxgrad.models.calling import prepared
from jaxgrad.models.modules import is_foreign
from jaxgrad.numerics.arrays import Times
from jaxgrad.numerics.precision import Scalar, as_float, namespace, precise, tiny, tracing, widen

METHODS = ("hazard", "log_hazard", "cumulative_hazard")


def public(method: Callable[..., Scalar]) -> Callable[..., Scalar]:
    """Let a scalar method take arrays, and follow the rule on precision when it is called directly."""

    @functools.wraps(method)
    def wrapper(self: Any, *times: Scalar, **named: Scalar) -> Scalar:
        times = (*times, *(named[name] for name in ("t", "start", "end") if name in named))
        if not tracing():
            return directly(method, self, *times)
        with constants_by_precision():
            if any(np.ndim(t) for t in times):
                return jnp.vectorize(functools.partial(method, self))(*map(as_float, times))
            return method(self, *times)

    return wrapper


def _safe_at_zero(method: Callable[..., Scalar]) -> Callable[..., Scalar]:
    """Take a cumulative hazard's derivatives just above 0, where those of `(t / scale) ** shape` are finite."""

    @functools.wraps(method)
    def wrapper(self: Any, start: Scalar, end: Scalar) -> Scalar:
        dtype = jnp.result_type(start, end, 1.0)
        start, end = jnp.asarray(start, dtype), jnp.asarray(end, dtype)
        exact = lax.stop_gradient(method(self, start, end))
        # Added rather than selected, which keeps the derivative in time.
        near = method(self, *(t + jnp.where(t == 0, tiny(dtype), 0.0) for t in (start, end)))
        return near + lax.stop_gradient(jnp.where(jnp.isnan(exact) | jnp.isinf(near), 0.0, exact - near))

    return wrapper


# Whether an author's method is running. It may take a vector from a law inside it, and add that up itself.
_INSIDE = contextvars.ContextVar("inside", default=False)


@contextlib.contextmanager
def _inside_author() -> Iterator[bool]:
    """Mark an author's method as running, and say whether one already was.

    The wrappers call this, since cloudpickle copies them with the globals that they name and cannot copy `_INSIDE`.
    """
    was_inside = _INSIDE.get()
    token = _INSIDE.set(True)
    try:
        yield was_inside
    finally:
        _INSIDE.reset(token)


def _from_zero(method: Callable[..., Scalar]) -> Callable[..., Scalar]:
    """A cumulative hazard of one time, as one of two."""
    return functools.wraps(method)(lambda self, start, end: method(self, end) - method(self, start))


def _start_optional(method: Callable[..., Scalar]) -> Callable[..., Scalar]:
    """Let a cumulative hazard that was written for one time still be called with one."""

    @functools.wraps(method)
    def wrapper(self: Any, *times: Scalar, **named: Scalar) -> Scalar:
        alone = len(times) + len(named) == 1
        return method(self, 0.0, *times, *named.values()) if alone else method(self, *times, **named)

    return wrapper


def _checked(method: Callable[..., Scalar], kind: type, title: str, times: tuple[str, ...]) -> Callable[..., Scalar]:
    """An author's method, with all its derivatives and a sentence for each slip."""
    fault = slips.signature_fault(method, title, times)
    method = lineage.marked(method, kind)

    @functools.wraps(method)
    def wrapper(self: Any, *given: Scalar) -> Scalar:
        if fault and len(given) == len(times):
            raise TypeError(fault)
        for effect in effects(self):
            refuse_unresolved(effect)
        name = title if is_foreign(type(self)) else f"The function {self!r}"
        with _inside_author() as inside:
            function, traits = prepared(method, name, self, *given)
            if len(times) == 2 and traits.reads == (True, False):
                raise TypeError(f"{name} does not use `end`. It must give the hazard's integral from `start` to `end`.")
            value = function(*given)
            if len(times) == 2 and traits.reads == (False, True):
                # It has no use for the start, so it is the integral from 0.
                value = value - function(given[0], given[0])
        return value if inside and value.size != 1 else slips.as_number(value, name)

    return wrapper


def _listed_times(given: Any, title: str) -> Callable[[Any], Times]:
    """Make `jump_times` give a vector or `()`, whatever was written: a method, a property, or the times themselves."""

    @precise
    def jump_times(self: Any) -> Times:
        if callable(given) and (fault := slips.signature_fault(given, title, ())):
            raise TypeError(fault)
        self = self if tracing() else widen(self)
        try:
            with slips.explained(title):
                times = given.__get__(self) if hasattr(given, "__get__") else given
                times = times() if callable(times) else times
        except (TypeError, AttributeError):
            for effect in effects(self):
                refuse_unresolved(effect)
            raise
        leaves = jax.tree.leaves(list(times) if isinstance(times, range | Set | Iterator) else times, is_leaf=is_effect)
        for effect in effects(leaves):
            refuse_unresolved(effect)
        try:
            parts = [as_float(leaf).ravel() for leaf in leaves]
        except (TypeError, ValueError):
            raise TypeError(f"{title} must return numbers, not {times!r}.") from None
        return namespace(*parts).concatenate(parts) if any(map(len, parts)) else ()

    return functools.wraps(given)(jump_times) if inspect.isfunction(given) else jump_times


def _holds_function(kind: type) -> bool:
    return any(typing.get_origin(hint) is Callable for hint in inspect.get_annotations(kind).values())


def adopt_methods(kind: type) -> None:
    """Wrap the methods that a subclass of `Hazard` writes. Ours are trusted, unless they run an author's function."""
    foreign, own = is_foreign(kind), tuple(name for name in METHODS if name in vars(kind))
    if own and foreign:
        lineage.supersede(kind, [name for name in METHODS if name not in own])
    if own:
        lineage.note_written(kind, own)
    for name in (*METHODS, "jump_times"):
        if name not in own and (name in METHODS or name not in vars(kind)):
            continue
        method, title = getattr(kind, name), f"{kind.__name__}.{name}"
        if isinstance(method, dataclasses.Field) or (name in METHODS and not callable(method)):
            raise TypeError(f"{title} must be a method. Give the field another name, and return it from the method.")
        if name == "jump_times":
            method = _listed_times(kind.__dict__[name], title) if foreign else method
        elif not foreign and not _holds_function(kind):
            method = public(method)
        elif name != "cumulative_hazard":
            method = public(_checked(method, kind, title, ("t",)))
        elif slips.takes(method, 1) and not slips.takes(method, 2):
            method = _start_optional(public(_safe_at_zero(_from_zero(_checked(method, kind, title, ("t",))))))
        else:
            method = public(_safe_at_zero(_checked(method, kind, title, ("start", "end"))))
        setattr(kind, name, method)
