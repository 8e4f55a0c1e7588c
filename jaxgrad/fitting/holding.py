"""Holding parameters with `fixed` and `tied`, by holding entries of the free vector."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxgrad.engine.flat import Flat, Piece
from jaxgrad.models.constraints import Interval, Joint
from jaxgrad.models.parameters import require_in_range, require_names
from jaxgrad.numerics.precision import Array, ArrayT, as_float, is_traced, largest_exponent, namespace

Fixed = Mapping[str, Any] | None
Tied = Sequence[Sequence[str]] | None

# The size of an entry that stands for its limit.
_FAR = 100.0


def tied_groups(tied: Tied) -> list[list[str]]:
    """The groups of names, whether one group was given or several."""
    if tied and all(isinstance(name, str) for name in tied):
        return [list(map(str, tied))]
    return [list(group) for group in tied or ()]


def _leaders(flat: Flat[Array], tied: Tied) -> np.ndarray:
    """For each parameter, the first of those that it is tied to."""
    position = {name: i for i, name in enumerate(flat.names)}
    leader = np.arange(flat.layout.size)
    declared = [slot.constraint for slot in flat.slots for _ in slot.names] if tied else []
    ranges = [each.limits if isinstance(each, Interval) else each for each in declared]
    for group in tied_groups(tied):
        require_names(group, position, "to tie")
        members = [position[name] for name in group]
        if len({ranges[i] for i in members}) > 1:
            raise ValueError(f"Tied parameters must have the same range, and {', '.join(group)} do not.")
        joined = np.isin(leader, leader[members])
        leader[joined] = leader[joined].min()
    return leader


def _values(flat: Flat[ArrayT], fixed: Fixed, leader: np.ndarray) -> dict[int, ArrayT]:
    """The fixed values, by their parameters' leaders."""
    position = {name: i for i, name in enumerate(flat.names)}
    values: dict[int, ArrayT] = {}
    require_names(fixed or {}, position, "to fix")
    for name, value in (fixed or {}).items():
        i = position[name]
        value = as_float(value)
        require_in_range(name, value, flat.ranges[i])
        if leader[i] in values:
            raise ValueError(f"{name} is tied to another fixed parameter. Fix only one of them.")
        values[int(leader[i])] = value
    return values


def _name(flat: Flat[Array], piece: Piece) -> str:
    return flat.slots[flat.layout.pieces.index(piece)].name


def _maps(flat: Flat[ArrayT], leader: np.ndarray, values: Mapping[int, ArrayT]) -> dict[int, Joint]:
    """For each jointly constrained vector, by its place, the map under which it can be held so."""
    maps = {}
    for piece, constraint in flat.layout.joint:
        own = leader[piece.span].tolist()
        name = _name(flat, piece)
        for other, _ in flat.layout.joint:
            if set(own) & set(theirs := leader[other.span].tolist()) and own != theirs:
                raise ValueError(
                    f"{name} and {_name(flat, other)} have the constraint {constraint!r}, and can be tied only as "
                    "wholes: tie each element of one to the same element of the other."
                )
        pinned = [i for i, first in enumerate(own) if first in values]
        maps[piece.start] = constraint.holding(name, pinned, [own.index(first) for first in own])
    return maps


def holding(flat: Flat[ArrayT], fixed: Fixed, tied: Tied) -> Flat[ArrayT]:
    """The model taken apart so that what is fixed or tied has entries of its own. `freedom` needs that."""
    if not flat.layout.joint or not (fixed or tied):
        return flat
    leader = _leaders(flat, tied)
    return flat.remapped(_maps(flat, leader, _values(flat, fixed, leader)))


def _inside(entry: ArrayT, kind: Interval) -> ArrayT:
    """A value at its limit is held just inside it, where derivatives are finite."""
    if not kind.bounded:
        return entry
    far = largest_exponent(entry.dtype) * 2 / 3
    top = -np.log(np.finfo(entry.dtype).eps)
    return namespace(entry).clip(entry, -far, top if kind.high < np.inf else None)


def freedom(flat: Flat[ArrayT], fixed: Fixed, tied: Tied) -> tuple[ArrayT, np.ndarray]:
    """The free entries that are held, and for each entry the coordinate that moves it, or -1."""
    size = flat.layout.size
    if not fixed and not tied and not flat.layout.joint:
        return np.zeros(size), np.arange(size)
    leader = _leaders(flat, tied)
    values = _values(flat, fixed, leader)
    held = {i: flat.constraints[i].free(value) for i, value in values.items()}
    maps = _maps(flat, leader, values)
    idle = np.zeros(size, bool)
    for piece, constraint in flat.layout.joint:
        own = leader[piece.span].tolist()
        length = piece.shape[0]
        if constraint != maps[piece.start]:
            raise NotImplementedError(f"This way of fitting cannot fix or tie the elements of {_name(flat, piece)}.")
        pinned = {i: values[own[i]] for i in constraint.pinned}
        entries = constraint.pinned_entries(_name(flat, piece), pinned, length) if pinned else {}
        held |= {own[i]: entry for i, entry in entries.items()}
        idle[piece.span] = np.isin(np.arange(length), constraint.idle(length))
        if entries and not is_traced(*entries.values()):
            # Fixed values can leave the others no room, as shares that add up to 1 do.
            idle[piece.span] |= ~constraint.jacobian(as_float([entries.get(i, 0.0) for i in range(length)])).any(axis=0)
    held = {i: _inside(entry, flat.constraints[i]) for i, entry in held.items()}
    moving = ~np.isin(leader, list(held)) & ~idle
    coordinates = np.where(moving, np.searchsorted(np.unique(leader[moving]), leader), -1)
    offset: Any = [held.get(i, 0.0) for i in leader.tolist()]
    return as_float(offset), coordinates


def _held_maps(flat: Flat) -> list[tuple[Piece, Joint, Joint]]:
    """The pieces that `holding` gave another map, with that map and the usual one."""
    return [(piece, held, type(held)()) for piece, held in flat.layout.joint if held != type(held)()]


def usual_free(flat: Flat, free: np.ndarray) -> np.ndarray:
    """Free vectors of a model from `holding`, as those of the same model with nothing held."""
    free = free.copy()
    for piece, held, usual in _held_maps(flat):
        entries = usual.free(held.natural(free[..., piece.span]))
        free[..., piece.span] = np.where(np.isinf(entries), np.sign(entries) * _FAR, entries)
    return free


def usual_covariance(flat: Flat, free: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Their covariance, likewise."""
    for piece, held, usual in _held_maps(flat):
        own = free[piece.span]
        covariance = covariance.copy()
        change = usual.inverse_jacobian(held.natural(own)) @ held.jacobian(own)
        covariance[piece.span] = change @ covariance[piece.span]
        covariance[:, piece.span] = covariance[:, piece.span] @ change.T
    return covariance
