"""Rows that read *states*: sums of what the earlier rows of their run have gained.

Given the states, the rows are independent, so the engine takes them as it takes any. Each state enters as a linear
effect whose columns are its own derivatives, which makes the engine apply the chain rule. What that leaves out is the
states' second derivatives. Those are the gains', with each row counted by how much the later rows depend on it.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxgrad.covariates.effects import Linear
from jaxgrad.engine import mapping
from jaxgrad.engine.blocks import Rows
from jaxgrad.engine.flat import Flat, Layout
from jaxgrad.engine.kernels import gradient_kernel, split_derivatives
from jaxgrad.engine.linked.composite import Composite, together
from jaxgrad.engine.mapping import Grouping
from jaxgrad.engine.packed import Packed, Refinement
from jaxgrad.engine.placement import Kernel
from jaxgrad.numerics.arrays import (
    ByRow,
    Free,
    RowCodes,
    RowMask,
    RowTable,
    Square,
    Totalled,
    array_module,
    set_at,
    times_rows,
)
from jaxgrad.numerics.ranges import running


class Runs(NamedTuple):
    """The linear map between rows: their `order` run by run, and in that order whether each `opens` its run."""

    order: RowCodes
    opens: RowMask

    def _placed(self, values: Any) -> Any:
        return set_at(array_module(values, self.order).empty_like(values), self.order, values)

    def earlier_sums(self, values: Any) -> Any:
        """For each row, the sum over the earlier rows of its run."""
        xp = array_module(values, self.order)
        previous = xp.asarray(values).take(xp.roll(self.order, 1), axis=0)
        return self._placed(running(previous, self.opens))

    def later_sums(self, values: ByRow) -> ByRow:
        """Its transpose: the sum over the later rows."""
        xp = array_module(values, self.order)
        return self._placed(xp.roll(running(values[self.order], self.opens, backward=True), -1))


class State(Linear):
    """Its columns are a state, 1, and the state's derivatives. Only the first has a coefficient."""

    name: str = eqx.field(static=True, default="")

    def __init__(self, name: str, derivatives: int) -> None:
        self.name = name
        self.coefficients = np.eye(1, 2 + derivatives)[0]

    @property
    def key(self) -> str:
        return self.name


class Stage(NamedTuple):
    """One state: its `number` among the model's, its effect, and rows whose log-likelihood is minus their gain."""

    number: int
    state: State
    gains: Packed


def _state_columns(runs: Runs, gains: RowTable, width: int) -> tuple[ByRow, ...]:
    states = runs.earlier_sums(gains[:, :width])
    return states[:, 0], array_module(states).broadcast_to(1.0, len(states)), *states[:, 1:].T


def _passed_back(runs: Runs, slopes: RowTable, number: int, gains: RowTable | None) -> tuple[ByRow, RowTable]:
    """The multipliers of a stage's rows; and the slopes in the states, with what acts through that stage's gains."""
    later = runs.later_sums(slopes[:, number])
    return -later, slopes if gains is None else slopes + times_rows(gains[:, -slopes.shape[1] :], later)


class WithStates(Composite):
    """Rows, and the stages that give them their states.

    Their models have the fit's parameters followed by the coefficients of each `State`, by number.

    Args:
        flat: The fit's model.
        rows: Those whose log-likelihood is wanted.
        stages: In an order in which each one's gains read only the states before it.
        movers: The free parameters on which any state depends.
        runs: Which rows come before which.
    """

    def __init__(self, flat: Flat, rows: Packed, stages: Sequence[Stage], movers: np.ndarray, runs: Runs) -> None:
        super().__init__(flat, rows.data, rows.centers, rows.placement, rows.multipliers, rows.sandwich_weights)
        self.rows = rows
        self.stages = stages
        self.runs = self.placement.put(runs)
        self._multipliers = self.placement.put(rows.multipliers)
        self._coefficients = np.tile(stages[0].state.coefficients, len(stages))

        # From derivatives in the longer vector to those in the fit's: a state's own columns stand for its movers.
        identity = np.eye(flat.layout.size)
        self._folding = np.vstack([identity, *[np.zeros((2, len(identity))), identity[movers]] * len(stages)])
        # Projections of a row's value and gradient. The coefficient of a state's column of ones has the slope in it.
        picks = np.eye(1 + len(self._folding))
        self._to_fit = np.column_stack([picks[:, 0], picks[:, 1:] @ self._folding])
        self._to_slopes = picks[:, 2 + len(identity) :: 2 + len(movers)]
        self._to_gain = -self._to_fit[:, np.append(0, 1 + movers)]

        self._reached: bytes | None = None
        # By number: each state's columns, and the gains of those that read other states, with their slopes in them.
        self.columns: dict[int, tuple[ByRow, ...]] = {}
        self._dependent_gains: dict[int, RowTable] = {}

    def pieces(self) -> list[Packed]:
        return [self.rows, *(stage.gains for stage in self.stages)]

    def _extended(self, free: Free) -> Free:
        return np.concatenate([free, self._coefficients])

    def _accumulate(self, place: int, free: Free) -> None:
        """Work out one stage's state in every row, and give it to all that read it."""
        stage = self.stages[place]
        projection = np.hstack([self._to_gain, -self._to_slopes]) if place else self._to_gain
        gains = stage.gains.summed(self._extended(free), Grouping(len(self.data)), projection=projection)
        if place:
            self._dependent_gains[stage.number] = gains
        columns = self.placement.apply(_state_columns, self.runs, gains, self._to_gain.shape[1])
        self.columns[stage.number] = columns
        for reader in [self.rows, *(later.gains for later in self.stages[place + 1 :])]:
            reader.rewrite({stage.state.key: columns})

    def advance(self, free: Free, *, refining: bool = False) -> Refinement:
        """Give every row its states at these parameters."""
        refinements = []
        stale = self._reached != free.tobytes()
        for place, stage in enumerate(self.stages):
            if refining and stage.gains.approximates:
                refinements.append(stage.gains.refine(self._extended(free)))
                stale = stale or refinements[-1].changed
            if stale:
                self._accumulate(place, free)
        self._reached = free.tobytes()
        return together(refinements)

    def _hessian_of_states(self, kernel: Kernel, free: Free) -> Square:
        """The states' second derivatives, each times the slope of the log-likelihood in that state."""
        each_row = Grouping(len(self.data), None, self._multipliers)
        slopes = self.rows.summed(self._extended(free), each_row, projection=self._to_slopes)
        hessians = []
        for stage in reversed(self.stages):
            gains = self._dependent_gains.get(stage.number)
            multipliers, slopes = self.placement.apply(_passed_back, self.runs, slopes, stage.number, gains)
            stage.gains.rewrite({}, multipliers)
            hessians.append(split_derivatives(stage.gains.total(kernel, self._extended(free)))[2])
        return np.sum(hessians, axis=0)

    def total(self, kernel: Kernel, free: Free, wanted: Any = None) -> Totalled:
        self.advance(free)
        sums = self.rows.total(kernel, self._extended(free))
        if kernel is gradient_kernel:
            return np.append(sums[0], sums[1:] @ self._folding)
        value, gradient, hessian = split_derivatives(sums)
        hessian = self._folding.T @ (hessian + self._hessian_of_states(kernel, free)) @ self._folding
        return np.concatenate([[value], gradient @ self._folding, hessian.ravel()])

    def unit_results(self, free: Free, gradients: bool) -> Iterator[tuple[Layout | None, Rows, Any]]:
        self.advance(free)
        for layout, rows, results in self.rows.unit_results(self._extended(free), gradients):
            if gradients:
                yield self._layout.direct, rows, self.placement.apply(mapping.in_columns, layout, results, self._to_fit)
            else:
                yield layout, rows, results

    def rewrite(self, design: Mapping[str, Sequence[ByRow]], multipliers: ByRow | None = None) -> None:
        """Only for inputs that no gain depends on."""
        if multipliers is not None:
            self._multipliers = multipliers
        self.rows.rewrite(design, multipliers)

    def refine(self, free: Free, values: np.ndarray | None = None) -> Refinement:
        return together([self.advance(free, refining=True), self.rows.refine(self._extended(free), values)])
