"""The ranges that a parameter may be kept in, each with its map from a free scale on which any value is allowed.

Every element of a parameter has one free entry. An element reaches a limit of its range only as one entry runs to
infinity, and can be held by holding its own entry. That is all that the solver knows of constraints.
"""

import abc
import dataclasses
import math
import numbers
from collections.abc import Collection, Sequence
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.numerics.precision import Array, ArrayT, Scalar, is_traced, namespace


class OutOfRange(ValueError):
    """Values that a constraint does not allow."""


class Constraint(abc.ABC):
    """The values that a parameter may take."""

    @abc.abstractmethod
    def natural(self, free: ArrayT) -> ArrayT:
        """The values for these free entries."""

    @abc.abstractmethod
    def free(self, natural: ArrayT) -> ArrayT:
        """The free entries for these values: infinite at a limit."""

    @abc.abstractmethod
    def shift(self, natural: Array, effect: Array) -> Array:
        """Add an effect on the free scale. A value at its limit stays there, with finite derivatives."""

    @abc.abstractmethod
    def require(self, name: str, value: np.ndarray) -> None:
        """Raise `OutOfRange` unless the value is allowed."""

    @property
    @abc.abstractmethod
    def element(self) -> "Interval":
        """The range of one element, taken alone."""

    @abc.abstractmethod
    def entries(self, size: int) -> list["Interval"]:
        """What each free entry is: a plain number, a logarithm or a logit."""

    def idle(self, size: int) -> list[int]:
        """The free entries that change nothing."""
        return []


def _exp(free: ArrayT) -> ArrayT:
    if (xp := namespace(free)) is jnp:
        return xp.exp(free)
    with np.errstate(over="ignore"):
        return np.exp(free)


@overload
def _sigmoid(free: np.ndarray) -> np.ndarray: ...
@overload
def _sigmoid(free: Array) -> Array: ...
def _sigmoid(free: Array) -> Array:
    return jax.nn.sigmoid(free) if is_traced(free) else 1 / (1 + _exp(-free))


def part_way(low: ArrayT | float, high: ArrayT | float, logit: ArrayT) -> ArrayT:
    """A point between two others, measured from the nearer, so that both ends are exact and keep their derivatives."""
    width = high - low
    return namespace(low, high, logit).where(logit < 0, low + width * _sigmoid(logit), high - width * _sigmoid(-logit))


def require_effect_shape(natural: Array, effect: Array) -> None:
    if np.shape(effect) not in ((), np.shape(natural)):
        wanted = f", or one for each element in the shape {np.shape(natural)}" if np.ndim(natural) else ""
        raise ValueError(
            f"An effect on a parameter must give one number a row{wanted}, but it gave the shape {np.shape(effect)}."
        )


@dataclasses.dataclass(frozen=True, repr=False)
class Interval(Constraint):
    """A range for each element by itself.

    Attributes:
        name: That of a standard range. One without a name has ends that its author chose.
    """

    low: float
    high: float
    name: str = ""

    def __repr__(self) -> str:
        return self.name or f"between({self.low:g}, {self.high:g})"

    @property
    def limits(self) -> tuple[float, float]:
        return self.low, self.high

    @property
    def bounded(self) -> bool:
        """Whether it has an end, so that its free scale is a logarithm or a logit."""
        return self.low > -math.inf or self.high < math.inf

    @property
    def element(self) -> "Interval":
        return self

    def entries(self, size: int) -> list["Interval"]:
        return [self] * size

    def natural(self, free: ArrayT) -> ArrayT:
        if self.high == math.inf:
            return free if self.low == -math.inf else self.low + _exp(free) if self.low else _exp(free)
        if self.low == -math.inf:
            return self.high - _exp(-free)
        return _sigmoid(free) if self == unit_interval else part_way(self.low, self.high, free)

    def free(self, natural: ArrayT) -> ArrayT:
        if not self.bounded:
            return natural
        xp = namespace(natural)
        with np.errstate(divide="ignore", invalid="ignore"):
            above: Scalar = xp.log(natural - self.low) if self.low > -math.inf else 0.0
            return above - xp.log(self.high - natural) if self.high < math.inf else above

    def slope(self, natural: ArrayT) -> ArrayT:
        """The derivative of the natural value in the free one."""
        if not self.bounded:
            return namespace(natural).ones_like(natural)
        above, below = natural - self.low, self.high - natural
        if self.high == math.inf:
            return above
        return below if self.low == -math.inf else above * below / (self.high - self.low)

    def bend(self, free: float) -> float:
        """The second derivative of the natural value in the free one, over the first."""
        if self.low > -math.inf and self.high < math.inf:
            return -math.tanh(free / 2)
        return (self.low > -math.inf) - (self.high < math.inf)

    def shift(self, natural: Array, effect: Array) -> Array:
        require_effect_shape(natural, effect)
        if not self.bounded:
            return natural + effect
        if self.low == -math.inf:
            return self.high - (self.high - natural) * jnp.exp(-effect)
        above = (natural - self.low if self.low else natural) * jnp.exp(effect)
        if self.high < math.inf:
            above = (self.high - self.low) * above / (above + (self.high - natural))
        return self.low + above if self.low else above

    def require(self, name: str, value: np.ndarray) -> None:
        if not np.all((self.low <= value) & (value <= self.high)):
            raise OutOfRange(f"{name} must lie between {self.low:g} and {self.high:g}, but it is {value}.")


unbounded = Interval(-math.inf, math.inf, "none")
positive = Interval(0.0, math.inf, "positive")
"""The constraint of a parameter that is 0 or more. It is fitted on the log scale."""
unit_interval = Interval(0.0, 1.0, "unit_interval")
"""The constraint of a parameter between 0 and 1. It is fitted on the logit scale."""


def between(low: float, high: float) -> Constraint:
    """The constraint of a parameter between two numbers, of which one may be infinite.

    It is fitted on the logit scale of its place between them, or on the log scale of its distance from the one end.
    """

    def is_number(end: Any) -> bool:
        return isinstance(end, numbers.Real) or (getattr(end, "shape", None) == () and not is_traced(end))

    if not (is_number(low) and is_number(high) and low < high):
        raise ValueError(f"between needs two single numbers, the lower first, not {low!r} and {high!r}.")
    return Interval(float(low), float(high))


@dataclasses.dataclass(frozen=True, repr=False)
class Joint(Constraint):
    """A constraint that binds the elements of a vector together. Any leading axes are those of a batch.

    No one map lets every element be held by its own entry, so the map is chosen for those that a fit holds.

    Attributes:
        pinned: The elements whose values depend on no entries but those of pinned elements.
        leaders: For each element, the first of those that it is kept equal to. Empty if none are.
    """

    pinned: tuple[int, ...] = ()
    leaders: tuple[int, ...] = ()

    def holding(self, name: str, pinned: Collection[int], leaders: Sequence[int]) -> "Joint":
        """The same constraint, with the map that suits these pinned and equal elements."""
        own = () if list(leaders) == list(range(len(leaders))) else tuple(leaders)
        return type(self)(tuple(sorted({leaders[i] for i in pinned})), own)

    def _leaders(self, size: int) -> Sequence[int]:
        return self.leaders or range(size)

    @abc.abstractmethod
    def pinned_entries(self, name: str, values: dict[int, ArrayT], size: int) -> dict[int, ArrayT]:
        """The free entries that give the pinned elements these values."""

    @abc.abstractmethod
    def jacobian(self, free: ArrayT) -> ArrayT:
        """The derivatives of the values (rows) in the free entries (columns)."""

    @abc.abstractmethod
    def inverse_jacobian(self, natural: np.ndarray) -> np.ndarray:
        """The derivatives of the entries in the values, with nothing held. Those of an entry at its limit are 0."""

    @abc.abstractmethod
    def at_limits(self, names: Sequence[str], natural: np.ndarray) -> dict[int, str]:
        """The elements that lie at a limit, each with what it equals."""
