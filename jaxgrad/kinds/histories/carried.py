"""Histories under a model that carries a state from row to row.

A state is the sum of the gains in a life's earlier rows. Given the states, the rows are independent, so the engine
takes them as it takes any. Each state enters as a linear effect whose columns are its own derivatives, which makes
the engine apply the chain rule. What that leaves out is the states' second derivatives. Those are the gains', with
each row counted by how much the later rows of its life depend on it.
"""

from collections.abc import Iterator, Mapping
from contextlib import AbstractContextManager
from typing import Any

import equinox as eqx
import numpy as np

from jaxgrad.covariates.effects import Column, Linear, design_columns
from jaxgrad.engine import clusters, products
from jaxgrad.engine.flat import Flat, Layout
from jaxgrad.engine.kernels import gradient_kernel, split_derivatives
from jaxgrad.engine.packed import Packed, Refinement
from jaxgrad.engine.placement import Kernel, Placement
from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard, nodes
from jaxgrad.hazards.carrying import Continued, carriers, remembered, require_reachable
from jaxgrad.kinds.lives import columns as read
from jaxgrad.kinds.lives.derived import Composite, derived, survived, together
from jaxgrad.kinds.lives.packed import PackedLives
from jaxgrad.numerics.precision import Array, namespace
from jaxgrad.observations.histories import Course, course
from jaxgrad.observations.rows import Observations, describe_rows

SINCE = Column("#since")


class _State(Linear):
    """Its columns are a carrier's state, 1, and the state's derivatives. Only the first has a coefficient."""

    name: str = eqx.field(static=True, default="")

    def __init__(self, name: str, derivatives: int) -> None:
        self.name, self.coefficients = name, np.eye(1, 2 + derivatives)[0]

    @property
    def key(self) -> str:
        return self.name


def repeats(model: Hazard, data: Observations, found: Course) -> Array:
    """Which rows follow an event, under a model that takes its lives in force to have had none."""
    mixed = any(node._from_zero for node in nodes(model))
    return found.of_previous(data.upper < np.inf, False) if mixed else np.zeros(len(data), bool)


def is_carried(model: Hazard, data: Observations) -> bool:
    """Whether any of these concrete rows depends on covariates that held before it. It raises if none can."""
    if not data.histories:
        return False
    found = course(data)
    later = ~found.opens[1:]
    if (again := repeats(model, data, found)).any():
        raise DataError(
            f"A life goes on after an event in {describe_rows(data, again)}, which Frailty and Cure rule out. "
            "For repeated events use SharedFrailty, with the id as `by`."
        )
    columns = (
        np.asarray(each)[found.order]
        for key in {e.key for e in remembered(model)}
        for each in design_columns(data, key)
    )
    if not any((later & (each[1:] != each[:-1])).any() for each in columns):
        return False
    require_reachable(model)
    if (early := data.entry < 0).any():
        raise DataError(f"A history accumulates from time 0, and begins before it in {describe_rows(data, early)}.")
    return True


def gaining_rows(data: Observations, found: Course) -> Observations:
    """For each row, the time over which its covariates hold until its life's next row; none for a last row."""
    since = namespace(data.entry, found.order).where(found.placed(found.opens), 0.0, data.entry)
    rows = survived(data, since, found.of_next(data.entry, since))
    return rows.replace(design={**data.design, SINCE.key: (since,)})


def _places_in_life(found: Course) -> list[tuple[np.ndarray, np.ndarray]]:
    """The lives' first rows with their second, their second with their third, and so on."""
    places, pairs, closes = np.flatnonzero(found.opens), [], found.closes
    while len(places := places[~closes[places]]):
        pairs.append((found.order[places], found.order[places + 1]))
        places = places + 1
    return pairs


class CarriedLives(Composite):
    """Histories in chunks: the rows themselves, and for each carrier the rows of its gains."""

    def __init__(self, flat: Flat, data: Observations, centers: Mapping[str, np.ndarray], placement: Placement) -> None:
        super().__init__(flat, data, centers, placement, read.multiplicity(data), read.squares(data))
        found, listed = course(data), carriers(flat.model)
        self.order, self.pairs = [number for number, _ in listed], _places_in_life(found)
        # A clock moves only with the effects on it.
        timing = [i for i, name in enumerate(flat.names) if "aft" in name.split(".")]
        self.movers = np.array(timing if all(clock for _, clock in listed) else range(flat.layout.size), int)
        self.states = [_State(f"#state {number}", len(self.movers)) for number in range(len(listed))]
        model, rows = Continued(flat.model, SINCE, tuple(self.states)), gaining_rows(data, found)
        blank = (np.broadcast_to(0.0, len(data)),) * (2 + len(self.movers))
        design = {**rows.design, **{state.key: blank for state in self.states}}

        def packed(model: Hazard, rows: Observations) -> PackedLives:
            own, shifts = derived(flat, model, centers)
            return PackedLives(own, rows.replace(design=design), shifts, placement)

        self.rows, self.gains = packed(model, data), [packed(model.gaining(k), rows) for k in range(len(listed))]
        size, width = flat.layout.size, len(blank)
        self.units = size + 1 + width * np.arange(len(listed))
        self.folding = np.vstack([np.eye(size), *[np.zeros((2, size)), np.eye(size)[self.movers]] * len(listed)])
        self._reached: bytes | None = None
        self._leaning: dict[int, np.ndarray] = {}

    def pieces(self) -> list[Packed]:
        return [self.rows, *self.gains]

    def _extended(self, free: np.ndarray) -> np.ndarray:
        return np.concatenate([free, *(state.coefficients for state in self.states)])

    def _scores(self, piece: Packed, free: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
        for layout, rows, found in piece.unit_scores(self._extended(free)):
            yield rows, products.dense_scores(layout, found)

    def _advance(self, free: np.ndarray, *, refining: bool = False) -> Refinement:
        """Give every row its states at these parameters."""
        refined = [Refinement(False, 0.0)]
        if self._reached == free.tobytes() and not refining:
            return refined[0]
        for place, number in enumerate(self.order):
            if refining and self.gains[number].approximates:
                refined.append(self.gains[number].refine(self._extended(free)))
            if self._reached == free.tobytes() and not together(refined).changed:
                continue
            gains, states = np.zeros((2, len(self.data), 1 + len(self.movers)))
            self._leaning[number] = np.zeros((len(self.data), len(self.order) if place else 0))
            for rows, found in self._scores(self.gains[number], free):
                gains[rows, 0], gains[rows, 1:] = -found[:, 0], -found[:, 1:] @ self.folding[:, self.movers]
                if place:
                    self._leaning[number][rows] = -found[:, 1 + self.units]
            for before, after in self.pairs:
                states[after] = states[before] + gains[before]
            columns = (states[:, 0], np.broadcast_to(1.0, len(states)), *states[:, 1:].T)
            for piece in [self.rows, *(self.gains[later] for later in self.order[place + 1 :])]:
                piece.rewrite({self.states[number].key: columns})
        self._reached = free.tobytes()
        return together(refined)

    def _second_order(self, kernel: Kernel, free: np.ndarray) -> np.ndarray:
        """The states' second derivatives, each times the slope of the log-likelihood in that state."""
        slopes, hessian = np.zeros((len(self.data), len(self.order))), 0.0
        for rows, found in self._scores(self.rows, free):
            slopes[rows] = found[:, 1 + self.units] * self.times[rows][:, None]
        for number in reversed(self.order):
            later = np.zeros(len(self.data))
            for before, after in reversed(self.pairs):
                later[before] = later[after] + slopes[after, number]
            if self._leaning[number].size:
                slopes += later[:, None] * self._leaning[number]
            self.gains[number].rewrite({}, -later)
            hessian = hessian + split_derivatives(self.gains[number].total(kernel, self._extended(free)))[2]
        return np.asarray(hessian)

    def total(self, kernel: Kernel, free: np.ndarray, wanted: Any = None) -> Array:
        self._advance(free)
        sums, folding = self.rows.total(kernel, self._extended(free)), self.folding
        if kernel is gradient_kernel:
            return np.append(sums[0], sums[1:] @ folding)
        value, gradient, hessian = split_derivatives(sums)
        hessian = folding.T @ (hessian + self._second_order(kernel, free)) @ folding
        return np.concatenate([[value], gradient @ folding, hessian.ravel()])

    def unit_values(self, free: np.ndarray) -> Iterator[tuple[Any, np.ndarray]]:
        self._advance(free)
        return self.rows.unit_values(self._extended(free))

    def unit_scores(self, free: np.ndarray) -> Iterator[tuple[Layout, Any, np.ndarray]]:
        self._advance(free)
        for rows, found in self._scores(self.rows, free):
            yield self._layout.direct, rows, np.column_stack([found[:, 0], found[:, 1:] @ self.folding])

    def squared(self, free: np.ndarray) -> Array:
        return clusters.squared(self, free, self.data.life, read.root_squares(self.data))

    def rewrite(self, design: Mapping[str, tuple[np.ndarray, ...]], times: np.ndarray | None = None) -> None:
        """Only for inputs that no gain depends on."""
        self.times = self.times if times is None else times
        self.rows.rewrite(design, times)

    def eventless(self) -> AbstractContextManager[None]:
        return self.rows.eventless()

    def refine(self, free: np.ndarray, values: np.ndarray | None = None) -> Refinement:
        return together([self._advance(free, refining=True), self.rows.refine(self._extended(free), values)])

    def settled(self, free: np.ndarray) -> tuple[Hazard, Observations]:
        """A model and its rows in which each row has the law that its history gives it, at these parameters."""
        self._advance(free, refining=True)
        return with_states(self.flat.at(free), self.rows.data, [self.rows.data.design[s.key][0] for s in self.states])


def with_states(model: Hazard, data: Observations, states: list[Array]) -> tuple[Continued, Observations]:
    """The model, reading each carrier's state from a column; and the rows with those columns."""
    readers = tuple(Column(f"#state {number}") for number in range(len(states)))
    columns = {reader.key: (values,) for reader, values in zip(readers, states, strict=True)}
    return Continued(model, SINCE, readers), data.replace(design={**data.design, **columns}, histories=False)


def packed_rows(
    flat: Flat, data: Observations, centers: Mapping[str, np.ndarray], placement: Placement, late: bool | None = None
) -> PackedLives | CarriedLives:
    """Lives in chunks, with their states if they carry any."""
    if is_carried(flat.model, data):
        return CarriedLives(flat, data, centers, placement)
    return PackedLives(flat, data, centers, placement, late)
