"""Histories under a model that carries a state from row to row. `hazards/carrying.py` says what those are."""

from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager

import jax.numpy as jnp
import numpy as np

from jaxgrad.covariates.effects import Column, design_columns
from jaxgrad.engine.flat import Flat
from jaxgrad.engine.linked.states import Runs, Stage, State, WithStates
from jaxgrad.engine.placement import Placement
from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard, nodes
from jaxgrad.hazards.carrying import Continued, carriers, remembered, require_reachable
from jaxgrad.integration.meshes.meshing import Panels
from jaxgrad.kinds.lives import columns as read
from jaxgrad.kinds.lives.derived import derived, survived
from jaxgrad.kinds.lives.packed import PackedLives
from jaxgrad.kinds.lives.traced import traced_values
from jaxgrad.numerics.arrays import ByRow, Free, Totalled
from jaxgrad.numerics.precision import Array, ArrayT, namespace
from jaxgrad.observations.histories import Course, course
from jaxgrad.observations.rows import Observations, describe_rows

SINCE = Column("#since")


def repeats(model: Hazard, data: Observations[ArrayT], found: Course[ArrayT]) -> ArrayT:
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


def gaining_rows(data: Observations[ArrayT], found: Course[ArrayT]) -> Observations[ArrayT]:
    """For each row, the time over which its covariates hold until its life's next row; none for a last row."""
    since = namespace(data.entry, found.order).where(found.placed(found.opens), 0.0, data.entry)
    rows = survived(data, since, found.of_next(data.entry, since))
    return rows.replace(design={**data.design, SINCE.key: (since,)})


def with_states(
    model: Hazard, data: Observations[ArrayT], states: Sequence[ArrayT]
) -> tuple[Continued, Observations[ArrayT]]:
    """The model, reading each carrier's state from a column; and the rows with those columns."""
    readers = tuple(Column(f"#state {number}") for number in range(len(states)))
    columns = {reader.key: (values,) for reader, values in zip(readers, states, strict=True)}
    return Continued(model, SINCE, readers), data.replace(design={**data.design, **columns}, histories=False)


def traced_rows(model: Hazard, data: Observations[Array], panels: Panels, verified: bool) -> ByRow:
    """Each row's contribution given its history, as a pure function."""
    if not data.histories:
        return traced_values(model, data, panels, verified=verified)
    order = course(data)
    faulty = repeats(model, data, order)
    if remembered(model):
        require_reachable(model)
        faulty = faulty | (data.entry < 0)
        rows = gaining_rows(data, order)
        states: list[Array] = [jnp.zeros_like(data.lower)] * len(carriers(model))
        for number, _ in carriers(model):
            continued, rows = with_states(model, rows, states)
            gains = -traced_values(continued.gaining(number), rows, panels, verified=verified)
            states[number] = Runs(*order).earlier_sums(jnp.where(rows.lower > rows.entry, gains, 0.0))
        model, data = with_states(model, data.replace(design=rows.design), states)
    return traced_values(model, data, panels, verified=verified) * jnp.where(faulty, jnp.nan, 1.0)


def _movers(flat: Flat) -> np.ndarray:
    """The free parameters on which a state depends. A clock moves only with the effects on it."""
    if all(is_clock for _, is_clock in carriers(flat.model)):
        return np.array([i for i, name in enumerate(flat.names) if "aft" in name.split(".")], int)
    return np.arange(flat.layout.size)


class CarriedLives(WithStates):
    """The same likelihood in chunks: the rows themselves, and for each carrier the rows of its gains."""

    rows: PackedLives

    def __init__(self, flat: Flat, data: Observations, centers: Mapping[str, np.ndarray], placement: Placement) -> None:
        order = course(data)
        movers = _movers(flat)
        numbers = [number for number, _ in carriers(flat.model)]
        states = tuple(State(f"#state {number}", len(movers)) for number in sorted(numbers))
        model = Continued(flat.model, SINCE, states)
        gaining = gaining_rows(data, order)
        blank = (np.broadcast_to(0.0, len(data)),) * (2 + len(movers))
        design = {**gaining.design, **{state.key: blank for state in states}}

        def packed(model: Hazard, rows: Observations) -> PackedLives:
            model_flat, model_centers = derived(flat, model, centers)
            return PackedLives(model_flat, rows.replace(design=design), model_centers, placement)

        stages = [Stage(number, states[number], packed(model.gaining(number), gaining)) for number in numbers]
        super().__init__(flat, packed(model, data), stages, movers, Runs(*order))

    def squared(self, free: Free) -> Totalled:
        return self.squared_by(free, self.data.life, read.score_multipliers(self.data))

    def eventless(self) -> AbstractContextManager[None]:
        return self.rows.eventless()

    def settled(self, free: Free) -> tuple[Hazard, Observations]:
        """A model and its rows in which each row has the law that its history gives it, at these parameters."""
        self.advance(free, refining=True)
        states = [self.placement.get(self.columns[number][0]) for number in sorted(self.columns)]
        return with_states(self.flat.at(free), self.data, states)


def packed_rows(
    flat: Flat, data: Observations, centers: Mapping[str, np.ndarray], placement: Placement, late: bool | None = None
) -> PackedLives | CarriedLives:
    """Lives in chunks, with their states if they carry any."""
    if is_carried(flat.model, data):
        return CarriedLives(flat, data, centers, placement)
    return PackedLives(flat, data, centers, placement, late)
