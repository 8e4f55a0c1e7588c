"""The constraints on a whole vector: shares that add up to 1, and values in increasing order."""

import dataclasses
import math
from collections.abc import Collection, Sequence

import jax.numpy as jnp
import numpy as np

from jaxgrad.models.constraints import (
    Interval,
    Joint,
    OutOfRange,
    part_way,
    positive,
    require_effect_shape,
    unbounded,
    unit_interval,
)
from jaxgrad.numerics.precision import Array, ArrayT, Scalar, absolute, is_traced, namespace

# How far from 1 shares may add up. It lets through those that were rounded to float32.
_SLACK = 1e-6


def _log_ratio(above: ArrayT, below: ArrayT) -> ArrayT:
    """The logit of a split, which is even if there is nothing to split."""
    xp, empty = namespace(above, below), (above == 0) & (below == 0)
    with np.errstate(divide="ignore", invalid="ignore"):
        return xp.log(xp.where(empty, 1.0, above)) - xp.log(xp.where(empty, 1.0, below))


def _reciprocal(values: np.ndarray) -> np.ndarray:
    return np.divide(1.0, values, out=np.zeros(values.shape), where=values > 0)


@dataclasses.dataclass(frozen=True, repr=False)
class Simplex(Joint):
    """Shares, broken off a stick one after another, the pinned ones first.

    A share's entry is the logit of its part of what is left. The last takes the rest, and its entry is idle.
    """

    def __repr__(self) -> str:
        return "simplex"

    @property
    def element(self) -> Interval:
        return unit_interval

    def _order(self, size: int) -> list[int]:
        return [*self.pinned, *sorted(set(self._leaders(size)) - set(self.pinned))]

    def entries(self, size: int) -> list[Interval]:
        return [unit_interval] * size

    def idle(self, size: int) -> list[int]:
        return sorted(set(range(size)) - set(self._order(size)[:-1]))

    def natural(self, free: ArrayT) -> ArrayT:
        xp, size = namespace(free), free.shape[-1]
        order, leaders = self._order(size), list(self._leaders(size))
        logits, one = free[..., np.array(order[:-1], int)], xp.ones_like(free[..., :1])
        left = xp.concatenate([one, xp.cumprod(part_way(0.0, 1.0, -logits), axis=-1)], axis=-1)
        shares = left * xp.concatenate([part_way(0.0, 1.0, logits), one], axis=-1)
        if order == list(range(size)):
            return shares
        sharers = np.array([leaders.count(leader) for leader in leaders], free.dtype)
        return shares[..., np.array([order.index(leader) for leader in leaders])] / sharers

    def free(self, natural: ArrayT) -> ArrayT:
        xp, size = namespace(natural), natural.shape[-1]
        order = self._order(size)
        places = np.array([order.index(leader) for leader in self._leaders(size)])
        own, later = (
            natural @ mask.astype(natural.dtype) for mask in (places[:, None] == places, places[:, None] > places)
        )
        idle = np.isin(np.arange(size), self.idle(size))
        entries = _log_ratio(xp.where(idle, 1.0, own), xp.where(idle, 1.0, later))
        # Shares that do not add up must not pass for others that do.
        return xp.where(absolute(natural.sum(-1, keepdims=True) - 1) <= _SLACK * size, entries, np.nan)

    def pinned_entries(self, name: str, values: dict[int, ArrayT], size: int) -> dict[int, ArrayT]:
        xp, leaders, entries = namespace(*values.values()), list(self._leaders(size)), {}
        left: Scalar = 1.0
        for i in self.pinned:
            share = values[i] * leaders.count(i)
            left = left - share
            entries[i] = _log_ratio(share, xp.where(left < 1e-14, 0.0, left))
        everything = len(self.pinned) == len(set(leaders))
        if not is_traced(left) and (left < -1e-14 if not everything else abs(left) > _SLACK * size):
            raise OutOfRange(f"The shares in {name} must add up to 1, but those that are fixed give {1 - left:.15g}.")
        return entries

    def jacobian(self, free: ArrayT) -> ArrayT:
        size = free.shape[-1]
        order, moving = self._order(size), ~np.isin(np.arange(size), self.idle(size))
        places = np.array([order.index(leader) for leader in self._leaders(size)])
        own, later = (places[:, None] == places) & moving, (places[:, None] > places) & moving
        logits = free[..., None, :]
        return self.natural(free)[..., None] * (own * part_way(0.0, 1.0, -logits) - later * part_way(0.0, 1.0, logits))

    def inverse_jacobian(self, natural: np.ndarray) -> np.ndarray:
        after = np.triu(np.ones((len(natural),) * 2), 1)
        later = after @ natural
        matrix = np.diag(_reciprocal(natural)) - after * _reciprocal(later)[:, None]
        return matrix * ((natural > 0) & (later > 0))[:, None]

    def at_limits(self, names: Sequence[str], natural: np.ndarray) -> dict[int, str]:
        return {i: f"{share:g}" for i, share in enumerate(natural.tolist()) if share in (0, 1)}

    def shift(self, natural: Array, effect: Array) -> Array:
        """Multiply each share by the exponential of its own effect, as a multinomial logit does."""
        if not np.ndim(effect):
            raise ValueError(
                f"One number cannot raise all the shares of a simplex. Its effect must be a module or function that "
                f"gives a vector of {natural.shape[-1]}, with one value for each share."
            )
        require_effect_shape(natural, effect)
        scaled = natural * jnp.exp(effect - jnp.max(effect))
        return scaled / scaled.sum()

    def require(self, name: str, value: np.ndarray) -> None:
        if not np.ndim(value) or not np.all(
            (value >= 0) & (abs(value.sum(-1, keepdims=True) - 1) <= _SLACK * value.shape[-1])
        ):
            raise OutOfRange(
                f"{name} must be a vector of shares that are 0 or more and add up to 1, but it is {value}."
            )


@dataclasses.dataclass(frozen=True, repr=False)
class Increasing(Joint):
    """Values in order, built outwards from anchors: the pinned elements, or else the first.

    An anchor's entry is its value. Any other's is the log of the gap to its neighbor on the anchor's side; or
    between two anchors, the logit of its place from its lower neighbor to the upper anchor.
    """

    def __repr__(self) -> str:
        return "increasing"

    @property
    def element(self) -> Interval:
        return unbounded

    def holding(self, name: str, pinned: Collection[int], leaders: Sequence[int]) -> Joint:
        if list(leaders) != sorted(leaders):
            raise ValueError(f"{name} is increasing, so to tie two of its elements, tie all those between them too.")
        return super().holding(name, pinned, leaders)

    def _steps(self, size: int) -> list[tuple[int, int | None, int | None]]:
        """Each element that has an entry, with the lower and upper ones that it is built from, which come before it."""
        own, anchors = sorted(set(self._leaders(size))), self.pinned or (0,)
        steps: list[tuple[int, int | None, int | None]] = [(i, None, None) for i in anchors]
        pairs = [(own[k], own[k + 1]) for k in range(len(own) - 1)]
        steps += [(i, None, upper) for i, upper in reversed(pairs) if i < anchors[0]]
        rising = [(i, lower) for lower, i in pairs if i > anchors[0] and i not in anchors]
        return steps + [(i, lower, next((a for a in anchors if a > i), None)) for i, lower in rising]

    def entries(self, size: int) -> list[Interval]:
        kinds = [unbounded] * size
        for i, *ends in self._steps(size):
            kinds[i] = (unit_interval, positive, unbounded)[ends.count(None)]
        return kinds

    def idle(self, size: int) -> list[int]:
        return [i for i, leader in enumerate(self._leaders(size)) if leader != i]

    def _values(self, free: ArrayT) -> dict[int, ArrayT]:
        values: dict[int, ArrayT] = {}
        for i, lower, upper in self._steps(free.shape[-1]):
            entry = free[..., i]
            if lower is None:
                values[i] = entry if upper is None else values[upper] - positive.natural(entry)
            elif upper is None:
                values[i] = values[lower] + positive.natural(entry)
            else:
                values[i] = part_way(values[lower], values[upper], entry)
        return values

    def natural(self, free: ArrayT) -> ArrayT:
        values = self._values(free)
        return namespace(free).stack([values[leader] for leader in self._leaders(free.shape[-1])], axis=-1)

    def free(self, natural: ArrayT) -> ArrayT:
        xp, size = namespace(natural), natural.shape[-1]
        entries = [xp.zeros_like(natural[..., 0])] * size
        for i, lower, upper in self._steps(size):
            ends = [(lower, i), (i, upper)]
            gaps = [
                natural[..., high] - natural[..., low] for low, high in ends if low is not None and high is not None
            ]
            entries[i] = _log_ratio(*gaps) if len(gaps) == 2 else positive.free(gaps[0]) if gaps else natural[..., i]
        return xp.stack(entries, axis=-1)

    def pinned_entries(self, name: str, values: dict[int, ArrayT], size: int) -> dict[int, ArrayT]:
        ordered = [values[i] for i in self.pinned]
        if not is_traced(*ordered):
            self.require(f"What is fixed of {name}", np.array(ordered))
        return values

    def jacobian(self, free: ArrayT) -> ArrayT:
        xp, size, values = namespace(free), free.shape[-1], self._values(free)
        rows: dict[int, Array] = {}
        for i, lower, upper in self._steps(size):
            entry, own = free[..., i, None], xp.where(np.arange(size) == i, xp.ones_like(free), 0.0)
            if lower is None:
                rows[i] = own if upper is None else rows[upper] - own * positive.natural(entry)
            elif upper is None:
                rows[i] = rows[lower] + own * positive.natural(entry)
            else:
                up, down = part_way(0.0, 1.0, entry), part_way(0.0, 1.0, -entry)
                width = (values[upper] - values[lower])[..., None]
                rows[i] = down * rows[lower] + up * rows[upper] + own * width * up * down
        return xp.stack([rows[leader] for leader in self._leaders(size)], axis=-2)

    def inverse_jacobian(self, natural: np.ndarray) -> np.ndarray:
        size = len(natural)
        return (np.eye(size) - np.eye(size, k=-1)) * np.append(1.0, _reciprocal(np.diff(natural)))[:, None]

    def at_limits(self, names: Sequence[str], natural: np.ndarray) -> dict[int, str]:
        found = {i: f"{value:g}" for i, value in enumerate(natural.tolist()) if not math.isfinite(value)}
        for i, *ends in self._steps(len(natural)):
            if equal := [end for end in ends if end is not None and natural[end] == natural[i]]:
                found.setdefault(i, names[equal[0]])
        return found

    def shift(self, natural: Array, effect: Array) -> Array:
        """One number moves all elements alike. A vector moves the first, and multiplies each gap."""
        require_effect_shape(natural, effect)
        if not np.ndim(effect):
            return natural + effect
        return jnp.cumsum(jnp.concatenate([natural[:1] + effect[:1], jnp.diff(natural) * jnp.exp(effect[1:])]))

    def require(self, name: str, value: np.ndarray) -> None:
        if not np.ndim(value) or not value.size or not (np.isfinite(value).all() and np.all(np.diff(value) >= 0)):
            raise OutOfRange(f"{name} must be a vector of finite numbers in increasing order, but it is {value}.")


simplex = Simplex()
"""The constraint of a vector of shares that add up to 1. With `k` shares it has `k - 1` degrees of freedom."""
increasing = Increasing()
"""The constraint of a vector in increasing order. It is fitted as its first element and the logs of its gaps."""
