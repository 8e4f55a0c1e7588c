"""The expectations and present values of `values`, for a few lives on the host. Their arguments are vectors."""

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.integration.rules.traced_mesh import forever
from jaxgrad.quantities.discounting import Discounted, Laws, Unsure

# The most payments that are added up here, over all the lives. The kernel sums more of them sooner, by a formula.
_MOST = 2**16


def _paid(
    laws: Laws,
    age: np.ndarray,
    force: np.ndarray,
    term: np.ndarray,
    deferred: np.ndarray,
    frequency: int,
    timing: str,
    until: np.ndarray | float = 0.0,
) -> tuple[np.ndarray, Discounted]:
    """An annuity, and the discounted survival behind it, which is known at least `until` that duration."""
    if timing == "continuous":
        value = Discounted(laws, age, force, deferred + term)
        return value.lived(deferred, deferred + term), value
    step, due = 1 / frequency, np.round(term * frequency)
    first = deferred + (step if timing == "arrears" else 0.0)
    value = Discounted(laws, age, force, np.maximum(first + (np.maximum(due - 1, 0) + 1e-9) * step, until))
    made = np.minimum(due, np.maximum((value.span - first) * frequency + 2, 0))
    if not made.sum() <= _MOST:
        raise Unsure
    index = np.arange(made.max())
    total = value.total(first[:, None] + index * step, step * (index < due[:, None]))
    return value.completed(total, np.zeros(len(age), bool)), value


def restricted_mean(laws: Laws, given: np.ndarray, t: np.ndarray | float = np.inf) -> np.ndarray:
    zero = np.zeros(len(given))
    return Discounted(laws, given, zero, t - given).lived(zero, t - given)


def annuity(
    laws: Laws,
    age: np.ndarray,
    interest: np.ndarray,
    term: np.ndarray,
    deferred: np.ndarray,
    frequency: int,
    timing: str,
) -> np.ndarray:
    return _paid(laws, age, np.log1p(interest), term, deferred, frequency, timing)[0]


def require_assurance_timing(timing: str) -> None:
    if timing not in ("arrears", "continuous"):
        raise DataError(f'An assurance\'s timing must be "arrears" or "continuous", not {timing!r}.')


def _leaving(laws: Laws, age: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """The chance of leaving between two durations, which has a limit even where the time lived has none."""
    lives, far = np.arange(len(age)), forever(1.0)
    levels = [
        laws.accrued(lives, age, age + each) for each in (start, np.minimum(end, far / 100), np.minimum(end, far))
    ]
    first, near, last = (np.exp(-each[:, :1]) * np.hstack([np.ones((len(age), 1)), -each[:, 1:]]) for each in levels)
    if not (abs(near - last)[:, 0] <= 1e-13 * (first - last)[:, 0]).all():
        raise Unsure
    return first - last


def assurance(
    laws: Laws,
    age: np.ndarray,
    interest: np.ndarray,
    term: np.ndarray,
    deferred: np.ndarray,
    frequency: int,
    timing: str,
) -> np.ndarray:
    require_assurance_timing(timing)
    force, at_once, end = np.log1p(interest), timing == "continuous", deferred + term
    try:
        paid, value = _paid(laws, age, force, term, deferred, frequency, "continuous" if at_once else "advance", end)
    except Unsure:
        if force.any():
            raise
        return _leaving(laws, age, deferred, end)
    rate = force if at_once else -frequency * np.expm1(-force / frequency)
    found = value.total(np.stack([deferred, end], axis=1), np.array([[1.0, -1.0]])) - rate[:, None] * paid
    return np.where(found[:, :1] < 0, 0.0, found)
