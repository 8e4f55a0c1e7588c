"""The rows of a `SharedFrailty`: finding and checking their groups, and the sums over those."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from jaxgrad.covariates import formulas
from jaxgrad.engine import clusters
from jaxgrad.engine.flat import Flat, Layout
from jaxgrad.engine.packed import Packed, Refinement
from jaxgrad.engine.placement import Kernel, Placement
from jaxgrad.engine.units import CLUSTER
from jaxgrad.errors import DataError
from jaxgrad.files.grouping import Groups, table_groups
from jaxgrad.hazards.parts.shared import SharedFrailty
from jaxgrad.kinds.frailty.mixture import GROUP, mixture
from jaxgrad.kinds.lives.derived import Composite, survived, together
from jaxgrad.numerics.precision import Array, is_traced, namespace
from jaxgrad.observations.arguments import Invalid
from jaxgrad.observations.combining import combine
from jaxgrad.observations.groups import varies
from jaxgrad.observations.histories import course, unseen_from
from jaxgrad.observations.rows import LIVES, Observations, column, describe_rows, unlinked

# Below this variance the log-likelihood is taken as linear in it, since its derivatives would be lost in round-off.
_LINEAR = 1e-9


def groups_of(model: SharedFrailty, data: Observations) -> Groups:
    if data.table is None:
        raise DataError(
            f"SharedFrailty needs the column {model.by[0]!r}, and these observations have no table. Make them from "
            "one; and before jit, vmap or grad call `model, data = jaxgrad.bind(model, data)`."
        )
    return table_groups(data.table, list(model.by))


def with_groups(model: SharedFrailty, data: Observations, invalid: Invalid) -> Observations:
    """The rows with a number for each one's group. Those of another model, or of separate parts, would not do."""
    if GROUP in data.design and data.table is None:
        return data
    if invalid == "drop" and data.table is not None:
        bad, reasons = formulas.missing(data.table, model.by)
        data = data if bad is None else data.without(bad, reasons)
    return data.replace(design={**data.design, GROUP: (groups_of(model, data).codes,)})


def stages(model: SharedFrailty, data: Observations) -> tuple[list[tuple[float, Observations]], Array]:
    """The rows whose mixtures make up the likelihood, each with its sign; and for traced rows, which are faulty."""
    codes, faults, start = data.design[GROUP][0], [], unseen_from(data)
    xp = namespace(start, codes, data.kind)
    unseen = (data.entry > start) & (column(data, "kind") == LIVES)
    if data.horizon is not None:
        faults.append((xp.isfinite(data.horizon), "A life has a horizon", "SharedFrailty takes no right truncation"))
    if data.weight is not None:
        advice = "A weight stands for a whole group here. For identical lives within one, use count"
        faults.append((varies(data.weight, codes), "The weights of one group differ", advice))
    if data.life is not None:
        moves = codes != course(data).of_previous(codes, xp.asarray(codes)[course(data).order])
        faults.append((moves, "A life changes its group", "Give each of its groups' rows another id"))
    if CLUSTER in data.design:
        advice = "Each cluster must be made of whole groups; robust=True takes each group as one"
        faults.append((varies(data.design[CLUSTER][0], codes), "A group lies in several clusters", advice))
    if model.selected is None:
        advice = (
            "Pass selected=True if a group is in the data only because its lives survived until they were seen, and "
            "selected=False if not, as with a scheme's members or repeated events"
        )
        faults.append((unseen, "A life enters late or has a gap", advice))
    elif model.selected and data.kind is not None:
        advice = "They do not say who came through to be seen, so use selected=False"
        faults.append((data.kind != LIVES, "There are exposures", advice))
    faulty: Array = False
    for bad, problem, advice in faults:
        if not is_traced(bad) and bad.any():
            raise DataError(f"{problem} in {describe_rows(data, bad, entry=data.entry)}. {advice}.")
        faulty = faulty | bad
    rows = data.replace(table=None, weight=None, horizon=None, ids=None)
    if not model.selected or not (is_traced(unseen) or unseen.any()):
        return [(1.0, rows)], faulty
    return _with_unseen(rows, start, unseen), faulty


def _with_unseen(data: Observations, start: Array, unseen: Array) -> list[tuple[float, Observations]]:
    """The time before each row is lived under the covariates of the row before, or in a first row under its own."""
    xp, rows = namespace(start, unseen, data.life), np.arange(len(data))
    before = rows if data.life is None else course(data).of_previous(rows, course(data).order)
    missed = survived(data[before], xp.where(unseen, start, data.entry), data.entry).replace(count=data.count)
    missed = missed.replace(causes=data.causes, cause_sets=data.cause_sets)
    missed = missed if is_traced(unseen) else missed[unseen]
    whole = combine(unlinked(data), unlinked(missed))
    if not data.histories:
        return [(1.0, whole), (-1.0, unlinked(missed))]
    whole = whole.replace(life=xp.concatenate([data.life, missed.life]), histories=True)
    # The rows that were seen still say what the covariates were.
    counts = xp.concatenate([xp.zeros_like(data.count), missed.count])
    return [(1.0, whole), (-1.0, survived(whole, whole.entry, whole.lower).replace(count=counts))]


class PackedGroups(Composite):
    """Groups in chunks.

    Attributes:
        codes: Each row's group, numbered from 0.
        heads: One row of each group, in that order.
        mixtures: Each with its sign. The first has the rows that were seen.
    """

    def __init__(self, flat: Flat, data: Observations, centers: Mapping[str, np.ndarray], placement: Placement) -> None:
        super().__init__(flat, data, centers, placement, column(data, "weight"), None)
        codes = data.design[GROUP][0]
        self.codes = codes if (present := np.bincount(codes) > 0).all() else (np.cumsum(present) - 1)[codes]
        self.heads = np.zeros(present.sum(), int)
        self.heads[self.codes[::-1]] = np.arange(len(data) - 1, -1, -1)
        found = stages(flat.model, data.replace(design={**data.design, GROUP: (self.codes,)}))[0]
        self.mixtures = [
            (sign, mixture(flat, rows, self.times[self.heads], centers, placement)) for sign, rows in found
        ]

    def pieces(self) -> list[Packed]:
        return [piece for _, each in self.mixtures for piece in each.pieces()]

    def floored(self, free: np.ndarray) -> tuple[np.ndarray, float]:
        """The parameters at which the sums are taken, and the variance as a share of theirs."""
        floor = max(free[-1], np.log(_LINEAR))
        return np.append(free[:-1], floor), float(np.exp(free[-1] - floor))

    def total(self, kernel: Kernel, free: np.ndarray, wanted: Any = None) -> Array:
        point, share = self.floored(free)
        signs, totals = [sign for sign, _ in self.mixtures], [each.total(kernel, point) for _, each in self.mixtures]
        value, gradient, hessian = (
            None if parts[0] is None else np.tensordot(signs, parts, 1) for parts in zip(*totals, strict=True)
        )
        assert value is not None and gradient is not None
        level, gradient[-1] = float(value - gradient[-1] * (1 - share)), gradient[-1] * share
        if hessian is not None and share < 1:
            hessian[-1] = hessian[:, -1] = np.append(hessian[-1, :-1] * share, gradient[-1])
        level = level if self._layout.in_range(free) else np.nan
        return np.concatenate([[level], gradient, [] if hessian is None else hessian.ravel()])

    def unit_scores(self, free: np.ndarray) -> Iterator[tuple[Layout, Any, np.ndarray]]:
        point, share = self.floored(free)
        found: Any = sum(sign * each.scores(point) for sign, each in self.mixtures)
        found[:, 0] -= found[:, -1] * (1 - share)
        found[:, -1] *= share
        yield self._layout.direct, self.heads, found

    def squared(self, free: np.ndarray) -> Array:
        return clusters.squared(self, free, self.codes, self.times)

    def refine(self, free: np.ndarray, values: np.ndarray | None = None) -> Refinement:
        refined = together(each.refine(self.floored(free)[0]) for _, each in self.mixtures)
        if values is not None:
            values[self.heads] = next(self.unit_scores(free))[2][:, 0]
        return refined
