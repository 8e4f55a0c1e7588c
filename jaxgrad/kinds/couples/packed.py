"""Concrete couples in chunks. Each life's meshes are kept as they would be for that life alone."""

import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxgrad.covariates.effects import design_columns, resolve
from jaxgrad.engine.blocks import Lot
from jaxgrad.engine.flat import Flat
from jaxgrad.engine.packed import Packed, Refinement
from jaxgrad.engine.placement import Kernel, Placement
from jaxgrad.engine.recipe import Recipe
from jaxgrad.hazards import tabulation
from jaxgrad.hazards.couples.model import JointLives
from jaxgrad.hazards.tabulation import Plan
from jaxgrad.integration.meshes.probing import packed_mesh
from jaxgrad.kinds.couples import terms
from jaxgrad.kinds.couples.margins import Margin, columns, margins
from jaxgrad.kinds.couples.terms import LADDER, Form, Life
from jaxgrad.kinds.lives import accuracy
from jaxgrad.kinds.lives.columns import multiplicity, squares
from jaxgrad.kinds.lives.packed import PackedLives
from jaxgrad.numerics.compilation import map_blocks
from jaxgrad.numerics.precision import Array, Scalar
from jaxgrad.observations.couples import ROLES, Couples

# The nodes pass if their check agrees this closely for each couple.
_TOLERANCE = 1e-9
# The pairs of nodes that a pass may take: in all, or if that is more, for each couple.
_MOST_WORK, _MOST_EACH = 2e7, 1000
# So few couples all take the rule that some need, which is quicker than compiling a kernel for each kind.
_FEW = 2048

Unit = list[tuple[Life, dict[str, Array]]]


@dataclasses.dataclass(frozen=True)
class CoupleRecipe(Recipe):
    """A kernel's `knowns` are the model's other arrays, and then the meshes of each life's leaves.

    The two lives may read different columns by one name, so each unit carries its own covariates.

    Attributes:
        forms: Which terms each life needs.
        plans: How each life's model is tabulated.
        level: The place on `LADDER`.
    """

    forms: tuple[Form, ...]
    plans: tuple[Plan, ...]
    level: int

    @property
    def resolves_effects(self) -> bool:
        return True

    @property
    def integrates(self) -> bool:
        return any(form.causes for form in self.forms)

    @property
    def cost(self) -> int:
        return 2 * LADDER[self.level].size ** sum(form.causes for form in self.forms) + sum(p.nodes for p in self.plans)

    @property
    def table_width(self) -> int:
        return max(plan.width for plan in self.plans)

    @property
    def by_pairs(self) -> bool:
        return False

    def unit(self, columns: dict[str, Array]) -> Unit:
        def inputs(role: str) -> dict[str, Array]:
            return {name.partition(".")[2]: each for name, each in columns.items() if name.startswith(f"{role}.")}

        return [(Life(*columns[role][:4], columns[role][4:]), inputs(role)) for role in ROLES]  # type: ignore[call-arg]

    def evaluated(self, model: JointLives, unit: Unit, knowns: Sequence[Any], checked: bool) -> tuple[Scalar, Scalar]:
        laws = []
        for role, (life, inputs), plan, meshes in zip(ROLES, unit, self.plans, knowns[-2:], strict=True):
            law, found = resolve(getattr(model, role), inputs), [packed_mesh(*parts) for parts in meshes]
            laws.append(tabulation.tabulated(law, terms.span(model.joint, life), found, plan, meshed=self.level > 1))
        lives = [life for life, _ in unit]
        return terms.couple_log_likelihood(model.joint, laws, lives, self.forms, LADDER[self.level], checked=checked)

    def log_likelihood(self, resolved: JointLives, unit: Unit, knowns: Sequence[Array]) -> Scalar:
        return self.evaluated(resolved, unit, knowns, False)[0]


def checking_kernel(recipe: CoupleRecipe, free: Array, knowns: Sequence[Array], blocks: Array, used: Array) -> Array:
    """Each couple's log-likelihood, and the error that its nodes leave."""
    model = recipe.model(free, knowns)

    def one(unit: Unit) -> Array:
        return jnp.stack(recipe.evaluated(model, unit, knowns, True))

    return map_blocks(lambda block: recipe.over_units(one, recipe.unpack(block)[1]), blocks, used)


class PackedCouples(Packed):
    """Bound couples in chunks.

    Attributes:
        by_cause: For each life, the couples that integrate over its interval.
        levels: Each couple's place on `LADDER`.
        alone: For each life whose laws need meshes, its rows from the time at which its level starts; else None.
    """

    def __init__(self, flat: Flat, data: Couples, centers: Mapping[str, np.ndarray], placement: Placement) -> None:
        super().__init__(flat, data, centers, placement, multiplicity(data.first), squares(data.first))
        self.margins = margins(flat)
        self.lives = [columns(each.flat.model, life) for each, life in zip(self.margins, data.lives, strict=True)]
        self.by_cause = [life.in_interval & ~life.members.all(axis=1) for life in self.lives]
        # An interval that is wide for its age will need the graded rule.
        wide = np.any([m & (life.upper > 2 * life.lower) for m, life in zip(self.by_cause, self.lives, strict=True)], 0)
        if len(data) <= _FEW:
            self.by_cause = [np.full(len(data), mask.any()) for mask in self.by_cause]
        self.levels[:] = wide.any() if len(data) <= _FEW else wide
        self.alone = [self._alone(margin) for margin in self.margins]
        self._plans: Any = None

    def _inputs(self, margin: Margin) -> Iterator[tuple[str, str, Sequence[np.ndarray], np.ndarray]]:
        """Each input that a life reads: its names in the couple's model and in its own, its columns and centres."""
        names = {key: name for name, key in self.flat.keys.items()}
        for own, key in margin.flat.keys.items():
            design = design_columns(margin.of(self.data), key)
            centers = np.asarray(self.centers.get(names[key], ()))
            yield names[key], own, design, centers if len(centers) == len(design) else np.zeros(len(design))

    def _alone(self, margin: Margin) -> PackedLives | None:
        if not tabulation.leaves(margin.flat.model):
            return None
        life = margin.of(self.data)
        entry = terms.origin(self.flat.model.joint, life.entry) + np.zeros(len(life))
        rows = life.replace(entry=entry, cause=np.full(len(life), -1))
        centers = {own: centers for _, own, _, centers in self._inputs(margin)}
        return PackedLives(margin.flat, rows, centers, self.placement, together=True)

    def _tabled(self, free: np.ndarray) -> list[tuple[PackedLives, np.ndarray]]:
        return [(own, free[..., each.span]) for own, each in zip(self.alone, self.margins, strict=True) if own]

    def _replan(self) -> None:
        """Pack again if the meshes now need other kernels."""
        plans = [own and (own.plan, own.probing, (own.levels // accuracy.BASE).tobytes()) for own in self.alone]
        if plans != self._plans:
            self._plans, self._chunks = plans, None

    def lots(self, among: Any = True) -> Iterator[Lot]:
        own: dict[str, list[Any]] = {}
        for margin, life in zip(self.margins, self.lives, strict=True):
            own[str(margin.role)] = [*life[:4], *life.members.T]
            for name, _, design, centers in self._inputs(margin):
                own[f"{margin.role}.{name}"] = [c - m if m else c for c, m in zip(design, centers, strict=True)]
        arguments, arranged = self._arranged(own, resolved=False)
        tables = [0 * self.levels if each is None else each.levels // accuracy.BASE for each in self.alone]
        keys = np.ravel_multi_index([*self.by_cause, self.levels, *tables], shape := (2, 2, len(LADDER), 16, 16))
        wanted, intervals = (self.times != 0) & among, [bool(life.in_interval.any()) for life in self.lives]
        for key in np.unique(keys[wanted]):
            first, second, level, *inner = map(int, np.unravel_index(key, shape))
            forms = Form(intervals[0], bool(first)), Form(intervals[1], bool(second))
            recipe = CoupleRecipe(*arguments, forms, tuple(map(_plan, self.alone, inner)), level)  # type: ignore[call-arg]
            yield Lot(recipe, arranged, np.flatnonzero(wanted & (keys == key)))

    @property
    def approximates(self) -> bool:
        return any(self.alone) or any(mask.any() for mask in self.by_cause)

    def knowns(self, kernel: Kernel, free: np.ndarray, variant: int = 0) -> tuple[Any, ...]:
        kernel = accuracy.value_kernel if kernel is checking_kernel else kernel
        meshes = (
            own.knowns(kernel, free[..., each.span])[len(each.flat.knowns) :] if own else ()
            for own, each in zip(self.alone, self.margins, strict=True)
        )
        return (*self._knowns, *meshes)

    def step_to(self, free: np.ndarray) -> None:
        for own, part in self._tabled(free):
            own.step_to(part)
        self._replan()

    def refine(self, free: np.ndarray, values: np.ndarray | None = None) -> Refinement:
        found = [own.refine(part) for own, part in self._tabled(free)]
        self._replan()
        before, errors = self.levels.copy(), np.zeros(len(self.data))
        chunks = [chunk for chunk in self.chunks if values is not None or chunk.recipe.integrates]  # type: ignore[attr-defined]
        counts, sides = np.array([float(nodes.size) for nodes in LADDER]), np.sum(self.by_cause, axis=0)
        while chunks:
            for _, rows, result in self.by_unit(checking_kernel, free, chunks):
                # Where there is no likelihood, no finer rule would find one.
                errors[rows] = np.where(np.isfinite(result[:, 0]), np.nan_to_num(result[:, 1], nan=np.inf), 0.0)
                if values is not None:
                    values[rows] = result[:, 0]
            moved = (errors > _TOLERANCE) & (self.levels < len(LADDER) - 1)
            work = (counts[self.levels + moved] ** sides).sum()
            if not moved.any() or work > max(_MOST_WORK, _MOST_EACH * len(errors)):
                break
            self.levels, self._chunks = self.levels + moved, None
            chunks = self.placement.pack(self.lots(moved))
        left = float(errors[errors > _TOLERANCE] @ self.data.count[errors > _TOLERANCE])
        changed = bool((before != self.levels).any()) or any(each.changed for each in found)
        return Refinement(changed, left + sum(each.unresolved for each in found))


def _plan(alone: PackedLives | None, inner: int) -> Plan:
    if alone is None:
        return Plan()
    return accuracy.inner_plan(inner * accuracy.BASE, alone.plan, alone.probing) if alone.probing else alone.plan
