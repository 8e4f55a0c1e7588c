"""A concrete panel in chunks, with each run of visits on the rule that it needs."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from jaxgrad.engine.blocks import Lot
from jaxgrad.engine.flat import Flat
from jaxgrad.engine.packed import Packed, Refinement
from jaxgrad.engine.placement import Placement
from jaxgrad.kinds.states import columns, rules
from jaxgrad.kinds.states.runs import Evidence, RunRecipe, Seen, evidence_kernel
from jaxgrad.observations.panels import Panel, opens_life

# The exponentials that a pass may take: in all, or if that is more, for each run. Beyond it the fit is "inaccurate".
_MOST_WORK, _MOST_EACH = 2e6, 600


def times_of(data: Panel) -> Any:
    return data.count if data.weight is None else data.count * data.weight


def padded(run: Any, heads: Any, width: int) -> tuple[Any, Any]:
    """The rows of some runs, with each one's last repeated to a width; and which are its own."""
    present = np.arange(width)[None] < run[heads][:, None]
    return heads[:, None] + (present.cumsum(axis=1) - 1), present


@dataclasses.dataclass(frozen=True)
class _ByPair:
    """Columns of each pair of a run, as `fill` reads them. Padding takes `fillers` in their place."""

    run: np.ndarray
    pairs: int
    columns: Sequence[np.ndarray]
    fillers: Sequence[np.ndarray]

    @property
    def width(self) -> int:
        return self.pairs * len(self.columns)

    def __getitem__(self, rows: Any) -> np.ndarray:
        if self.pairs == 1:
            return np.stack([column[rows] for column in self.columns])
        places, present = padded(self.run, np.arange(len(self.run))[rows], self.pairs)
        each = zip(self.columns, self.fillers, strict=True)
        found = np.stack([np.where(present, own[places], other[places]) for own, other in each], axis=2)
        return found.reshape(len(places), -1).T


class PackedPanel(Packed):
    """`levels` is 0 until a run has been checked, and then 1 more than its place in `RULES`."""

    def __init__(
        self, flat: Flat, data: Panel, centers: Mapping[str, np.ndarray], placement: Placement, span: float
    ) -> None:
        super().__init__(flat, data, centers, placement, times_of(data), None)
        model, self.span = flat.model, span
        self.seen = Seen(columns.exact_states(model, data), columns.is_path(model, data))
        self.shape = rules.shape_for(flat, data)
        self.counted = (data.run > 0) & (self.times != 0)
        # Runs are padded to a power of 4, so that few widths are compiled.
        self.widths = 4 ** np.ceil(np.log2(np.maximum(data.run, 1)) / 2).astype(int)

    @property
    def approximates(self) -> bool:
        return not (self.seen.path and self.shape.closed)

    @property
    def _rules(self) -> np.ndarray:
        return np.where(self.levels == 0, self.shape.first_rule(self.seen.path), self.levels - 1)

    def _lots(self, wanted: np.ndarray) -> Iterator[Lot]:
        data, numbers = self.data, self._rules
        source, pairs = columns.pairs_of(self.flat.model, data, np.dtype(float))
        lengths, zeros, ones = data.end - data.start, np.zeros(len(data)), np.ones(len(data))
        share = np.repeat(np.maximum.reduceat(lengths, np.flatnonzero(data.run)), data.run[data.run > 0]) / self.span
        for width in np.unique(self.widths[wanted]).tolist():
            own: dict[str, list[Any]] = {
                "run": [source, share],
                "times": [_ByPair(data.run, width, pairs[:3], [pairs.end, pairs.end, zeros])],
                "target": [_ByPair(data.run, width, pairs.target.T, [ones] * pairs.target.shape[1])],
            }
            for name, design in self.flat.columns(data).items() if width > 1 else ():
                centered = [c - m for c, m in zip(design, self.centers.get(name, np.zeros(len(design))), strict=True)]
                # The point keeps an input's name apart from the others.
                own[f".{name}"] = [_ByPair(data.run, width, centered, centered)]
            arguments, arranged = self._arranged(own, resolved=width == 1)
            among = wanted & (self.widths == width)
            for number in np.unique(numbers[among]).tolist():
                recipe = RunRecipe(*arguments, rules.RULES[number], self.seen, width)  # type: ignore[call-arg]
                yield Lot(recipe, arranged, np.flatnonzero(among & (numbers == number)))

    def lots(self) -> Iterator[Lot]:
        return self._lots(self.counted)

    def step_to(self, free: np.ndarray) -> None:
        if self.approximates and not self.levels.any():
            self.refine(free)

    def refine(self, free: np.ndarray, values: np.ndarray | None = None) -> Refinement:
        if not self.approximates:
            return super().refine(free, values)
        before, left, chunks = self._rules, np.zeros(len(self.data)), self.chunks
        most = max(_MOST_WORK, _MOST_EACH * self.counted.sum())
        while True:
            now, wanted = self._rules, self._rules
            for chunk, rows, found in self.by_unit(evidence_kernel, free, chunks):
                wanted[rows], left[rows] = rules.needed(chunk.recipe.rule, Evidence(*found.T))  # type: ignore[attr-defined]
                if values is not None:
                    values[rows] = found[:, 0]
            wanted = now if (rules.work(wanted) * self.widths) @ self.counted > most else wanted
            self.levels[:] = wanted + 1
            if (wanted == now).all():
                break
            chunks, self._chunks = self.placement.pack(self._lots(wanted != now)), None
        return Refinement(bool((before != self._rules).any()), float(left[left > 0] @ self.data.count[left > 0]))

    def squared(self, free: np.ndarray) -> np.ndarray:
        """By lives, since one life's visits need not be independent if the model is wrong."""
        if (data := self.data.unmerged) is not None:
            return PackedPanel(self.flat, data, self.centers, self.placement, self.span).squared(free)
        sizes = np.sqrt(self.data.count) * (1.0 if self.data.weight is None else self.data.weight)
        return self.squared_by(free, np.cumsum(opens_life(self.data)), sizes)
