"""The sums of a partial likelihood, on the host; and the baselines that go with its parameters."""

import functools
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxgrad.engine import clusters, products
from jaxgrad.engine.flat import Flat, Layout, flatten
from jaxgrad.engine.kernels import gradient_kernel
from jaxgrad.engine.packed import Packed, Refinement
from jaxgrad.engine.placement import Kernel, Placement
from jaxgrad.hazards.partial import FineGray, Steps
from jaxgrad.kinds.histories.carried import packed_rows
from jaxgrad.kinds.lives import columns as read
from jaxgrad.kinds.lives.derived import Composite, derived
from jaxgrad.kinds.partial.causes import Cause, causes_of, faults, without_baselines
from jaxgrad.kinds.partial.predictors import Linear, Nonlinear, predictor
from jaxgrad.kinds.partial.risk_sets import RiskSets
from jaxgrad.kinds.partial.terms import Tallies, Terms
from jaxgrad.numerics import ranges
from jaxgrad.numerics.precision import Array
from jaxgrad.observations.rows import Observations

# The most numbers that a baseline keeps for its standard errors.
_MOST_SLOPES = 5 * 10**7


def _rounded(count: int) -> int:
    """Up to two leading bits, so that the baselines of similar data share compiled code."""
    step = 1 << max(count.bit_length() - 2, 6)
    return (count // step + 1) * step


class Part:
    """One cause's partial likelihood."""

    def __init__(self, flat: Flat, cause: Cause, data: Observations, placement: Placement) -> None:
        self.cause, self.data, self.times = cause, data, read.multiplicity(data)
        self._predictor = functools.partial(predictor, flat, cause, data, placement)
        competing = (data.upper < np.inf) & ~cause.events if isinstance(cause.baseline, FineGray) else None
        self.sets = RiskSets(data, cause.events & (self.times > 0), cause.strata(data), competing, self.times)
        self.tallies = Tallies(self.sets, self.times, data.count if cause.baseline.ties == "efron" else None)
        self._last: tuple[bytes, Terms, float] | None = None

    @functools.cached_property
    def predictor(self) -> Linear | Nonlinear:
        return self._predictor()

    def at(self, free: np.ndarray) -> Terms:
        if self._last is None or self._last[0] != free.tobytes():
            self._last, (values, design, constant) = None, self.predictor.at(free)
            self._last = free.tobytes(), Terms(self.tallies, values, design), constant
        return self._last[1]

    def steps(self, free: np.ndarray) -> Steps:
        """The baseline, at covariates of 0."""
        terms, sets, squares = self.at(free), self.sets, read.squares(self.data)
        assert self._last is not None
        sizes, top = np.diff(sets.starts, append=sets.count), terms.shifts.min()
        scale = np.repeat(np.exp(top - terms.shifts), sizes)
        ends = np.append(sets.starts, sets.count) - np.arange(len(sizes) + 1)
        kept = np.flatnonzero(np.isfinite(sets.event_times))

        def table(values: np.ndarray, padding: float = 0.0) -> np.ndarray:
            found = np.empty((_rounded(len(kept)), *values.shape[1:]))
            values.take(kept, axis=0, out=found[: len(kept)], mode="clip")
            found[len(kept) :] = padding
            return found

        cumulative, slopes = table(ranges.running(terms.hazard * scale, sets.starts)), None
        variance = ranges.running(terms.variance(self.times if squares is None else squares) * scale**2, sets.starts)
        if sets.count * len(self.predictor.places) <= _MOST_SLOPES:
            slopes = table(ranges.running(terms.step_slopes(-scale), sets.starts))
            for rows in (slice(start, start + 2**12) for start in range(0, len(slopes), 2**12)):
                slopes[rows] -= np.outer(cumulative[rows], self.predictor.center)
        level, times = np.array(-top - self._last[2]), table(sets.event_times, np.inf)
        return Steps(
            times, ends, level, cumulative, table(variance), slopes, self.predictor.places, _rounded(int(sizes.max()))
        )


class PackedPartial(Composite):
    """The causes with free baselines, and in `others` the full likelihood of any that have a law."""

    def __init__(self, flat: Flat, data: Observations, centers: Mapping[str, np.ndarray], placement: Placement) -> None:
        super().__init__(flat, data, centers, placement, read.multiplicity(data), read.squares(data))
        faults(flat.model, data)
        # Built afresh, so that no two of its parameters are the same array.
        apart = flatten(flat.at(np.nan_to_num(flat.free)))
        causes, rows = causes_of(apart.model, data)
        self.parts, self.others = [Part(apart, cause, data, placement) for cause in causes], None
        if rows is not None:
            own, shifts = derived(flat, without_baselines(flat.model), centers)
            self.others = packed_rows(own, rows, shifts, placement)

    def pieces(self) -> list[Packed]:
        return [] if self.others is None else self.others.pieces()

    def total(self, kernel: Kernel, free: np.ndarray, wanted: Any = None) -> Array:
        size, second = len(free), kernel is not gradient_kernel
        found = np.zeros(1 + size + second * size**2) if self.others is None else self.others.total(kernel, free)
        for part in self.parts:
            terms, places = part.at(free), part.predictor.places
            found[0] += terms.value()
            found[1 + places] += terms.martingales @ terms.design
            if second:
                own = part.predictor.curvature(free, terms.martingales) - terms.information()
                found[1 + size :].reshape(size, size)[np.ix_(places, places)] += own
        return found

    def unit_scores(self, free: np.ndarray) -> Iterator[tuple[Layout, Any, np.ndarray]]:
        found = np.zeros((len(self.data), 1 + len(free)))
        for layout, rows, scores in () if self.others is None else self.others.unit_scores(free):
            found[rows] = products.dense_scores(layout, scores)
        for part in self.parts:
            places = 1 + part.predictor.places
            together = len(places) and (np.diff(places) == 1).all()
            found[:, 0] += part.at(free).values()
            found[:, slice(places[0], places[-1] + 1) if together else places] += part.at(free).scores()
        yield self._layout.direct, slice(None), found

    def flat_directions(self, moving: np.ndarray) -> np.ndarray:
        """Which coefficients have columns that vary, but in some sum do so in no risk set."""
        within, whole = np.zeros((2, len(moving), len(moving)))
        for part in (part for part in self.parts if isinstance(part.predictor, Linear)):
            terms, places = part.at(np.zeros(len(moving))), np.ix_(*[part.predictor.places] * 2)
            weights = part.times * terms.expected()
            gaps = terms.design - weights @ terms.design / weights.sum()
            within[places] += terms.information()
            whole[places] += gaps.T @ (gaps * weights[:, None])
        # A column that does not vary among those at risk may only be too rare for a sample.
        own = np.flatnonzero(
            moving & (whole.diagonal() > 1e-20 * whole.diagonal().max()) & np.isfinite(within.diagonal())
        )
        scale = np.sqrt(whole.diagonal()[own])
        sizes, axes = np.linalg.eigh(whole[np.ix_(own, own)] / np.outer(scale, scale))
        axes = axes[:, sizes > 1e-6] / np.sqrt(sizes[sizes > 1e-6])
        shares, directions = np.linalg.eigh(axes.T @ (within[np.ix_(own, own)] / np.outer(scale, scale)) @ axes)
        return own[abs(axes @ directions[:, shares < 1e-9]).max(axis=1, initial=0) > 1e-4]

    def squared(self, free: np.ndarray) -> Array:
        lives = np.arange(len(self.data)) if self.data.life is None else self.data.life
        return clusters.squared(self, free, lives, read.root_squares(self.data))

    def refine(self, free: np.ndarray, values: np.ndarray | None = None) -> Refinement:
        refined = Refinement(False, 0.0) if self.others is None else self.others.refine(free, values)
        for part in () if values is None else self.parts:
            values += part.at(free).values()
        return refined
