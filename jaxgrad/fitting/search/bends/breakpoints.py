"""The times at which a hazard jumps or bends: which parameters move them, and where they meet the data.

The log-likelihood is not smooth where a breakpoint passes a *mark*: an exact event, the middle of an age of central
exposure, or an end of an event's interval.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxgrad.compat.jaxprs import results_of
from jaxgrad.covariates.effects import inputs, resolve
from jaxgrad.engine.flat import Flat, Layout
from jaxgrad.fitting.search.bends.scanning import Stops
from jaxgrad.fitting.search.subspace import Subspace
from jaxgrad.hazards.base import Hazard, is_own, nodes
from jaxgrad.hazards.regression import Regression
from jaxgrad.hazards.tabulation import breakpoint_times
from jaxgrad.integration.rules import quadrature
from jaxgrad.numerics.compilation import CompiledOnce, kept
from jaxgrad.numerics.precision import Array, ArrayT
from jaxgrad.observations.rows import CENTRAL, Observations, column, in_bands, last_seen

_BLOCK = 512
# The rows at which the breakpoints' sizes are measured.
_FEW = 24
# How far to each side of a mark a breakpoint is put, as a share of the mark's time.
_BESIDE = 1e-12
# The size of a jump from a hazard of 0, and the most that any other counts for.
_LARGEST = 5.0
# The logit that stands for an end of a range.
AT_LIMIT = 25.0

Inputs = dict[str, np.ndarray]


class Sizes(NamedTuple, Generic[ArrayT]):
    """Each breakpoint's time, and by how much the log hazard and its slope change there: 0 for no change."""

    times: ArrayT
    jumps: ArrayT
    bends: ArrayT


class Kinds(NamedTuple):
    """For each coordinate of a subspace: whether it moves a jump or bend, and whether the likelihood then jumps."""

    rough: np.ndarray
    cliffs: np.ndarray


def sizes(law: Hazard, dtype: Any) -> Sizes[Array]:
    """Measure the breakpoints of one row's law, in whichever cause each is largest."""
    times = breakpoint_times(law, dtype)
    eps = float(jnp.finfo(dtype).eps)

    def hazards(t: jax.Array) -> jax.Array:
        return jnp.stack([cause.hazard(t) for cause in law.by_cause().values() or [law]]).astype(dtype)

    def one(t: jax.Array) -> tuple[jax.Array, jax.Array]:
        step = abs(t) * eps ** (2 / 3)
        sides = jnp.stack([t - step, t + step])
        values, slopes = jax.jvp(jax.vmap(hazards), (sides,), (jnp.ones_like(sides),))
        slopes = jnp.where(values > 0, slopes / values, 0.0)
        jump = abs(jnp.log(values[1] / values[0]) - step * slopes.sum(0))
        bend = abs(slopes[1] - slopes[0])
        # A hazard that grows from 0 as a power keeps every event away, so the likelihood is smooth where it is finite.
        onset = (values.min(0) == 0) & (step * abs(slopes).max(0) > 1e-3)
        jump = jnp.where(~onset & (jump > eps ** (1 / 3)), jnp.minimum(jump, _LARGEST), 0.0)
        return jump.max(), jnp.where(~onset & (bend * abs(t) > eps ** (1 / 4)), bend, 0.0).max()

    with quadrature.using(quadrature.TRACED):
        return Sizes(times, *jax.vmap(one)(times))


def _law(layout: Layout, free: Array, knowns: Any, own: Any) -> Hazard:
    return resolve(layout.build(free, knowns), own)


def _times(layout: Layout, free: Array, knowns: Any, own: Any) -> jax.Array:
    return breakpoint_times(_law(layout, free, knowns, own), free.dtype)


def _sizes_kernel(layout: Layout, free: Array, knowns: Any, columns: Any) -> Sizes[Array]:
    return jax.vmap(lambda own: sizes(_law(layout, free, knowns, own), free.dtype), axis_size=_FEW)(columns)


def _motion_kernel(layout: Layout, free: Array, knowns: Any, columns: Any) -> tuple[Array, Array]:
    """Each row's breakpoints, and their gradients."""

    def one(own: Any) -> tuple[jax.Array, jax.Array]:
        return _times(layout, free, knowns, own), jax.jacfwd(_times, 1)(layout, free, knowns, own)

    return jax.vmap(one, axis_size=_BLOCK)(columns)


def _meeting_kernel(
    layout: Layout,
    free: jax.Array,
    knowns: Any,
    columns: Any,
    marks: jax.Array,
    direction: jax.Array,
    index: jax.Array,
    grid: jax.Array,
) -> tuple[jax.Array, jax.Array]:
    """How far along a direction one breakpoint meets each mark, or NaN; and the distance that takes it just past."""

    def one(own: Any, mark: jax.Array) -> tuple[jax.Array, jax.Array]:
        def gap(x: jax.Array) -> jax.Array:
            return _times(layout, free + x * direction, knowns, own)[index] - mark

        signs = jnp.sign(jax.vmap(gap)(grid))
        distances = jnp.where(signs[1:] * signs[:-1] <= 0, abs(grid[1:] + grid[:-1]), jnp.inf)
        cell = jnp.argmin(distances)

        def halve(_: jax.Array, ends: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            middle = (ends[0] + ends[1]) / 2
            same = jnp.sign(gap(middle)) == signs[cell]
            return jnp.where(same, middle, ends[0]), jnp.where(same, ends[1], middle)

        x = lax.fori_loop(0, 60, halve, (grid[cell], grid[cell + 1]))[1]
        left, slope = jax.jvp(gap, (x,), (jnp.ones_like(x),))
        return jnp.where(abs(left) <= 1e-6 * abs(mark), x, jnp.nan), _BESIDE * abs(mark / slope)

    return jax.vmap(one)(columns, marks)


@kept
def _compiled(kernel: Callable[..., Any], layout: Layout, shapes: Any) -> CompiledOnce:
    return CompiledOnce(functools.partial(kernel, layout))


def _shapes(flat: Flat, widths: Mapping[str, int]) -> Any:
    knowns = tuple(jax.ShapeDtypeStruct(array.shape, array.dtype) for array in flat.knowns)
    return knowns, tuple(widths.items())


@kept
def _reads_parameters(layout: Layout, shapes: Any, dtype: Any) -> bool:
    """Whether the breakpoints are computed from any parameter. This traces the law, and compiles nothing."""
    own = {name: jax.ShapeDtypeStruct((width,), dtype) for name, width in shapes[1]}
    free = jax.ShapeDtypeStruct((layout.size,), dtype)
    results = results_of(functools.partial(_times, layout), free, shapes[0], own)
    return any(0 in result.sources and result.size for result in results)


@kept
def _is_suspect(layout: Layout) -> bool:
    """Whether the model runs a user's code or has `aft`. Nothing else in the package moves a breakpoint."""
    model = jax.tree.unflatten(layout.structure, layout.statics)
    return any(is_own(node) or (isinstance(node, Regression) and "aft" in node.targets) for node in nodes(model))


def may_move(flat: Flat, data: Observations, dtype: Any = np.float64) -> bool:
    """Whether any parameter may move a breakpoint."""
    if not flat.layout.size or not _is_suspect(flat.generic):
        return False
    widths = {
        name: len(data.design[key]) if key in data.design or data.covariates is None else data.covariates.shape[1]
        for name, key in flat.keys.items()
    }
    return _reads_parameters(flat.generic, _shapes(flat, widths), dtype)


def among_events(model: Callable[[Array], Hazard], point: Array, data: Observations[Array]) -> Array:
    """Whether a coordinate moves a jump or bend among marks at a point, where Newton's check proves nothing. Traced."""
    data = lax.stop_gradient(data)
    pointed = (data.upper == data.lower) | (False if data.kind is None else (data.kind == CENTRAL) & ~in_bands(data))
    last = jnp.where(jnp.isinf(data.upper), data.lower, data.upper).max()

    def one(own: Any) -> jax.Array:
        found = sizes(resolve(model(point), own), point.dtype)
        gradients = jax.jacfwd(lambda point: breakpoint_times(resolve(model(point), own), point.dtype))(point)
        among = (found.times > data.entry.min()) & (found.times <= last)
        return (among & (found.jumps + found.bends > 0) & (abs(gradients) > 0).any(axis=1)).any()

    rows = inputs(model(point), data)
    return pointed.any() & (jax.vmap(one)(rows).any() if rows else one(rows))


class _Marks(NamedTuple):
    """Marks with their rows. `sharp` counts the events at a point, and `soft` those per unit time in an interval."""

    rows: np.ndarray
    times: np.ndarray
    sharp: np.ndarray
    soft: np.ndarray


def _marks(data: Observations) -> _Marks:
    weight = column(data, "weight")
    central = column(data, "kind") == CENTRAL
    counts = (data.count + central) * weight / (weight.mean() or 1.0)
    event = np.isfinite(data.upper) & (counts > 0)
    pointed = (central & ~in_bands(data)) | (data.upper == data.lower)
    points = np.flatnonzero(event & pointed)
    spells = np.flatnonzero(event & ~pointed)
    lower = data.lower[spells]
    upper = data.upper[spells]
    return _Marks(
        np.concatenate([points, spells, spells]),
        np.concatenate([(data.lower[points] + data.upper[points]) / 2, lower, upper]),
        np.concatenate([counts[points], np.zeros(2 * len(spells))]),
        np.concatenate([np.zeros(len(points)), np.tile(counts[spells] / (upper - lower), 2)]),
    )


class Breakpoints:
    """A model's breakpoints among some rows. Free vectors are those for the centred covariates.

    Args:
        flat: The model.
        sample: Rows that stand for all.
        batches: Gives all the rows, in parts.
        centers: What is subtracted from the columns of each of the model's inputs.

    Attributes:
        exact: Whether any event is timed exactly.
    """

    def __init__(
        self,
        flat: Flat,
        sample: Observations,
        batches: Callable[[], Iterable[Observations]],
        centers: Mapping[str, np.ndarray],
    ) -> None:
        self.flat = flat
        self.sample = sample
        self.batches = batches
        self.centers = centers
        self.knowns = tuple(np.array(array) for array in flat.knowns)
        self.marks = _marks(sample)
        self.shapes = _shapes(flat, {name: len(design) for name, design in flat.columns(sample).items()})
        self.span = float(sample.entry.min()), float(last_seen(sample).max())
        self.exact = bool(((sample.upper == sample.lower) & (sample.count > 0)).any())
        # A jump may have no height in most rows, so those at the ends of each covariate are among the few.
        each = [values for design in flat.columns(sample).values() for values in design]
        ends = [int(end(values)) for end in (np.argmax, np.argmin) for values in each][: _FEW - 4]
        self.few = np.append(ends, np.linspace(0, len(sample) - 1, _FEW - len(ends))).astype(int)
        self.few_inputs = self._inputs(sample, self.few)

    def _inputs(self, data: Observations, rows: np.ndarray) -> Inputs:
        return {
            name: np.stack([values[rows] for values in design], axis=1).astype(float) - self.centers.get(name, 0.0)
            for name, design in self.flat.columns(data).items()
        }

    def _run(self, kernel: Callable[..., Any], free: np.ndarray, *arguments: Any) -> list[np.ndarray]:
        compiled = _compiled(kernel, self.flat.generic, self.shapes)
        return [np.asarray(part) for part in compiled(free, self.knowns, *arguments)]

    def _blocks(self, data: Observations, marks: _Marks) -> Iterator[tuple[Inputs, np.ndarray, int]]:
        for start in range(0, len(marks.rows), _BLOCK):
            rows = marks.rows[start : start + _BLOCK]
            times = marks.times[start : start + _BLOCK]
            yield self._inputs(data, np.resize(rows, _BLOCK)), np.resize(times, _BLOCK), len(rows)

    def sizes(self, free: np.ndarray) -> Sizes:
        """The breakpoints of a few rows."""
        return Sizes(*self._run(_sizes_kernel, free, self.few_inputs))

    def _motion(self, free: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """For each block of the sample's marks: their times, their rows' breakpoints, and the gradients of those."""
        for columns, marks, used in self._blocks(self.sample, self.marks):
            times, gradients = self._run(_motion_kernel, free, columns)
            yield marks[:used], times[:used], np.where(np.isfinite(gradients), gradients, 0.0)[:used]

    def _nudged(self, space: Subspace, free: np.ndarray) -> np.ndarray:
        """Parameters a little apart from these, since a jump between two equal starting values has no height."""
        point = space.point(free)
        size = np.where(point == 0, 1.0, np.minimum(np.abs(point), 1.0))
        size = np.where([self.flat.constraints[i].bounded for i in space.leaders], 1.0, size)
        size = size * [i not in self.flat.layout.coefficients or not free[i] for i in space.leaders]
        return space.free(point + 0.03 * size * np.cos(np.arange(1, len(point) + 1)))

    def kinds(self, space: Subspace, free: np.ndarray, *, fitted: bool = False) -> Kinds:
        """What each coordinate moves. At a `fitted` point, only what lies among the data counts."""
        free = free if fitted else self._nudged(space, free)
        found = self.sizes(free)
        first, last = self.span
        jumps = np.any(found.jumps > 0, axis=0)
        bends = np.any(found.bends > 0, axis=0)
        moves = np.zeros((len(jumps), space.size), bool)
        for _, times, gradients in self._motion(free):
            among = (times > first) & (times <= last + 2 * _BESIDE * abs(last)) | (not fitted)
            moves |= ((gradients @ space.basis != 0) & among[..., None]).any(axis=0)
        cliffs = (moves & jumps[:, None]).any(axis=0) & bool(self.marks.sharp.any())
        return Kinds((moves & (jumps | bends)[:, None]).any(axis=0), cliffs)

    def leverage(self, free: np.ndarray) -> np.ndarray:
        """For each free parameter, the most that a unit of it moves a breakpoint, as a share of the data's span."""
        most = [np.abs(gradients).max(axis=(0, 1)) for _, _, gradients in self._motion(free)]
        return np.max(most, axis=0) / (self.span[1] - self.span[0])

    def frame(self, free: np.ndarray, basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Other directions that span a basis of natural steps, as the columns of two matrices.

        In each of the first, one breakpoint leaves its nearest mark while the others keep to theirs. In the second,
        no breakpoint moves.
        """
        from scipy.linalg import qr

        blocks = [(np.abs(times - marks[:, None]), slopes @ basis) for marks, times, slopes in self._motion(free)]
        distances = np.concatenate([gaps.ravel() for gaps, _ in blocks])
        normals = np.concatenate([slopes.reshape(-1, basis.shape[1]) for _, slopes in blocks])
        normals = normals[np.argsort(distances)]
        rest = normals
        chosen = normals[:0]
        while len(chosen) < basis.shape[1]:
            lengths = np.linalg.norm(rest, axis=1)
            new = np.flatnonzero(lengths > 1e-6 * np.linalg.norm(normals, axis=1))
            if not len(new):
                break
            chosen = np.vstack([chosen, normals[new[0]]])
            unit = rest[new[0]] / lengths[new[0]]
            rest = rest - np.outer(rest @ unit, unit)
        # Each moves only as many of the columns as there are ridges: those to which the breakpoints answer most.
        pivots = qr(chosen, mode="r", pivoting=True)[1][: len(chosen)]
        ridges = np.eye(basis.shape[1])[:, pivots] @ np.linalg.pinv(chosen[:, pivots])
        steps = np.hstack([ridges, np.delete(np.eye(len(ridges)) - ridges @ chosen, pivots, axis=1)])
        steps = steps / np.abs(steps).max(axis=0)
        steps = basis @ np.where(np.abs(steps) > 1e-9, steps, 0.0)
        return steps[:, : len(chosen)], steps[:, len(chosen) :]

    def _grid(self, free: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """Distances along a line that bracket any unit of time."""
        moved = np.flatnonzero(direction)
        logged = np.array([self.flat.constraints[i].bounded for i in moved])
        units = np.where(logged | (free[moved] == 0), 1.0, np.abs(free[moved])) / np.abs(direction[moved])
        steps = np.minimum(units.min() * 4.0 ** np.arange(-6, 24), 64 * units[logged].min(initial=np.inf))
        return np.concatenate([-steps[::-1], steps])

    def stops(self, free: np.ndarray, direction: np.ndarray, *, sampled: bool = False) -> Stops:
        """The places along a line at which a breakpoint lies beside a mark, or at one of some evenly spaced times."""
        times, gradients = (np.concatenate(part) for part in list(zip(*self._motion(free), strict=True))[1:])
        speeds = gradients @ direction
        moving = np.flatnonzero((np.abs(speeds) > 1e-9 * (np.abs(gradients) @ np.abs(direction))).any(axis=0))
        # A breakpoint that is both declared and implied counts once.
        alike = np.concatenate([times, speeds]).astype(np.float32)
        indices = {alike[:, k].tobytes(): k for k in moving.tolist()}.values()
        grid = self._grid(free, direction)

        def meetings(data: Observations, marks: _Marks) -> np.ndarray:
            if not self.flat.keys:
                times, first, group = np.unique(marks.times, return_index=True, return_inverse=True)
                marks = _Marks(marks.rows[first], times, *(np.bincount(group, part) for part in marks[2:]))
            found = [np.zeros((4, 0))]
            for index in indices if len(marks.rows) else ():
                parts = [
                    np.array(self._run(_meeting_kernel, free, columns, times, direction, np.int32(index), grid))[
                        :, :used
                    ]
                    for columns, times, used in self._blocks(data, marks)
                ]
                found.append(np.vstack([np.hstack(parts), marks.sharp, marks.soft]))
            table = np.hstack(found)
            # A mark at the end of a parameter's range is met only where the breakpoint has stopped moving.
            return table[:, np.isfinite(table).all(axis=0) & (table[1] < abs(grid).min() + 1e-6 * abs(table[0]))]

        even = np.interp([1e-6, *np.arange(1, 13) / 12], [0, 1], self.span)
        ladder = meetings(self.sample, _Marks(np.resize(self.few, len(even)), even, 0 * even, 0 * even))[0]
        parts = [meetings(data, _marks(data)) for data in ([self.sample] if sampled else self.batches())]
        return Stops.beside(*np.hstack(parts), others=np.concatenate([ladder, self._ends(free, direction)]))

    def _ends(self, free: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The distances to just inside the ends of the range, for a line that moves one parameter between two."""
        first = int(np.flatnonzero(direction)[0])
        alone = all(each in (0, direction[first]) for each in direction)
        if not alone or not np.isfinite(self.flat.constraints[first].limits).all():
            return np.zeros(0)
        return (np.array([-AT_LIMIT, AT_LIMIT]) - free[first]) / direction[first]

    def wobble(self, first: np.ndarray, second: np.ndarray) -> tuple[float, float]:
        """Between two free vectors: the most that passing an event changes its log hazard, and the farthest move."""
        a = self._remembered(first.tobytes())
        b = self._remembered(second.tobytes())
        moved = np.nan_to_num(np.abs(a.times - b.times), nan=0.0, posinf=0.0)
        change = np.maximum(a.jumps, b.jumps) * (moved > 0) + np.maximum(a.bends, b.bends) * moved / 2
        return min(float(change.max()), _LARGEST), min(float(moved.max()), self.span[1] - self.span[0])

    @functools.cached_property
    def _remembered(self) -> Callable[[bytes], Sizes]:
        return functools.lru_cache(64)(lambda key: self.sizes(np.frombuffer(key)))
