"""Which class in a line of subclasses defines a law: the last to write a hazard or its integral.

The methods that it inherits belong to another law. They serve only its own calls to that parent.
"""

import contextvars
import functools
from collections.abc import Callable, Iterable
from typing import Any

# The law on which an author's method is running, and the class that wrote the method.
_RUNNING: contextvars.ContextVar[tuple[Any, type | None]] = contextvars.ContextVar("running", default=(None, None))


def _written_by(kind: type) -> tuple[str, ...]:
    """Which of a law's three methods a class itself writes."""
    return vars(kind).get("_written", ())


def note_written(kind: Any, names: tuple[str, ...]) -> None:
    """The note is kept on the class, so that it goes along when the class is sent to another process."""
    kind._written = names


def _run_marked(method: Callable[..., Any], kind: type, law: Any, *times: Any) -> Any:
    token = _RUNNING.set((law, kind))
    try:
        return method(law, *times)
    finally:
        _RUNNING.reset(token)


def marked(method: Callable[..., Any], kind: type) -> Callable[..., Any]:
    """An author's method, which makes known that it is running."""

    # cloudpickle copies a wrapper with the globals that it names, so it must not name a context variable.
    @functools.wraps(method)
    def wrapper(self: Any, *times: Any) -> Any:
        return _run_marked(method, kind, self, *times)

    return wrapper


def _is_running(law: Any) -> bool:
    return _RUNNING.get()[0] is law


def _authors(law: Any) -> list[type]:
    """The classes that write a method, from the one whose method is running on this law, or else from the last."""
    authors = [kind for kind in type(law).__mro__ if _written_by(kind)]
    running, author = _RUNNING.get()
    return authors[authors.index(author) :] if running is law and author in authors else authors


def written(law: Any) -> tuple[str, ...]:
    """The methods that define a law; inside one of them, those of its parent."""
    authors = _authors(law)[: 1 + _is_running(law)]
    return _written_by(authors[-1]) if authors else ()


def _derived(name: str, kind: type) -> Callable[..., Any]:
    general = next(each for each in reversed(kind.__mro__) if name in vars(each))

    def method(self: Any, *times: Any, **named: Any) -> Any:
        near = _authors(self)[:2] if _is_running(self) else []
        owner = next((each for each in near if name in _written_by(each) and issubclass(kind, each)), general)
        return vars(owner)[name](self, *times, **named)

    return method


def supersede(kind: Any, names: Iterable[str]) -> None:
    """If a new class inherits from a law, let these methods follow from the class's own."""
    if any(map(_written_by, kind.__mro__)):
        for name in names:
            setattr(kind, name, _derived(name, kind))
        if "explain_failure" not in vars(kind):
            kind.explain_failure = lambda self, sketch: None
