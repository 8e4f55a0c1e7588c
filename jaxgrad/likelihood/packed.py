"""Concrete observations, sorted by kind and by the quadrature that each row needs."""

import dataclasses
import functools
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.likelihood import columns as read
from jaxgrad.likelihood.blocks import Chunk, Recipe, map_blocks, pack
from jaxgrad.likelihood.layout import Flat
from jaxgrad.likelihood.terms import Kind, fields
from jaxgrad.numerics.compilation import compile_kernel, in_background, in_parallel
from jaxgrad.numerics.precision import Array
from jaxgrad.numerics.quadrature import LADDER
from jaxgrad.observations.rows import Observations

# A rule passes if its check agrees this closely for each life, or in the whole log-likelihood.
_ROW_TOLERANCE = 1e-10
_TOTAL_TOLERANCE = 1e-9
# What the finest rule may leave in the whole log-likelihood.
UNRESOLVED_TOLERANCE = 1e-6

# Rows of one kind for which a second kernel, with a cheaper rule, repays its compilation.
_MANY = 50_000

Kernel = Callable[[Recipe, Array, Sequence[Array], Array, Array], Array]
Columns = list[tuple[np.ndarray, float]]


class _Compilation:
    """One kernel, compiled by whichever thread needs it first while the others wait."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.function: Callable[..., Any] | None = None


@functools.lru_cache(maxsize=512)
def _compilation(kernel: Kernel, recipe: Recipe, signature: Any) -> _Compilation:
    return _Compilation()


_REGISTRY = threading.Lock()


def _entry(kernel: Kernel, chunk: Chunk, free: Array, knowns: Sequence[Array]) -> _Compilation:
    blocks = chunk.blocks
    signature = (blocks.shape, blocks.sharding, free.shape, *((k.shape, k.dtype) for k in knowns))
    with _REGISTRY:
        return _compilation(kernel, chunk.recipe, signature)


def compiled(kernel: Kernel, chunk: Chunk, free: Array, knowns: Sequence[Array]) -> Callable[..., Any]:
    """The kernel for chunks like this one, taking `free, knowns, blocks, used`."""
    entry, blocks = _entry(kernel, chunk, free, knowns), chunk.blocks
    with entry.lock:
        if entry.function is None:
            platform = next(iter(blocks.devices())).platform
            function = functools.partial(kernel, chunk.recipe)
            products = bool(chunk.recipe.layout.linear_keys) and not chunk.recipe.integrates
            entry.function = compile_kernel(
                function, free, knowns, blocks, chunk.used, platform=platform, products=products
            )
    return entry.function


def value_kernel(recipe: Recipe, free: Array, knowns: Sequence[Array], blocks: Array, used: Array) -> Array:
    """Each row's log-likelihood for one life, by the recipe's rule and, if it integrates, by that rule's check."""
    model = recipe.layout.build(free, knowns)
    recipes = [recipe, dataclasses.replace(recipe, rule=recipe.rule._replace(checking=True))][: 1 + recipe.integrates]
    return map_blocks(lambda b: jnp.stack([r.values(model, *r.unpack(b)[1:]) for r in recipes], axis=1), blocks, used)


class Refinement(NamedTuple):
    """Whether any row moved to a finer rule, and the error that the finest still leaves in the log-likelihood."""

    changed: bool
    unresolved: float


class Packed:
    """Bound observations in chunks. Rows that contribute nothing are left out.

    Args:
        flat: The model.
        data: The observations.
        centers: What to subtract from the columns of each of the model's inputs.
        late: Whether the blocks hold entries. By default, only if some entry is not 0.

    Attributes:
        levels: Each row's place on the ladder of quadrature rules.
    """

    def __init__(
        self,
        flat: Flat,
        data: Observations,
        centers: Mapping[str, np.ndarray] | None = None,
        late: bool | None = None,
    ) -> None:
        self.flat, self.data, self.centers = flat, data, centers or {}
        self.knowns = tuple(np.array(array) for array in flat.knowns)
        self.late = enters_late(data) if late is None else late
        self.levels = np.zeros(len(data), np.int8)
        self.times = read.multiplicity(data)
        self.members = read.membership(flat.model, data)
        needed = (self.times != 0) & ((data.upper < np.inf) | (data.lower > data.entry))
        self.masks = {k: mask & needed for k, mask in read.kinds(data, self.members, every_possible=False).items()}
        self._chunks: list[Chunk] | None = None
        for kind, mask in self.masks.items():
            # An interval that is wide for its age will need the graded rule. Unless rows are many, the others
            # then take it too, which is quicker than compiling a second kernel for them.
            if kind.form == "integral" and (wide := mask & (data.upper > 1.3 * data.lower)).any():
                self.levels[wide if mask.sum() > _MANY else mask] = 1

    def _columns(self, kind: Kind) -> dict[str, Columns]:
        data = self.data
        names = fields(kind) + ("entry",) * (self.late and kind.form != "central" and not kind.binomial)
        columns: dict[str, Columns] = {"times": [(self.times, 0.0)]}
        columns |= {name: [(read.field(data, name), 0.0)] for name in names}
        if self.members.shape[1] > 1 and kind.form != "interval":
            columns["members"] = [(member[data.cause], 0.0) for member in self.members.T]
        for name, design in self.flat.columns(data).items():
            columns[name] = list(zip(design, self.centers.get(name, np.zeros(len(design))).tolist(), strict=True))
        return columns

    def groups(self, among: np.ndarray | None = None) -> Iterator[tuple[Recipe, Columns, np.ndarray | range]]:
        """The rows that share a recipe, with their columns."""
        for kind, mask in self.masks.items():
            columns, mask = self._columns(kind), mask if among is None else mask & among
            widths = tuple((name, len(parts)) for name, parts in columns.items())
            top = int(self.levels.max())
            for level in range(top + 1):
                chosen = mask & (self.levels == level) if top else mask
                rows = range(len(chosen)) if chosen.all() else np.flatnonzero(chosen)
                if len(rows):
                    flat_columns = [column for parts in columns.values() for column in parts]
                    yield Recipe(self.flat.generic, kind, LADDER[level], widths), flat_columns, rows

    def pack(self, among: np.ndarray | None = None) -> list[Chunk]:
        tasks = []
        for recipe, columns, rows in self.groups(among):
            size = recipe.shape[0] * recipe.shape[2]
            for start in range(0, len(rows), size):
                part = rows[start : start + size]
                tasks.append(
                    (start, (recipe, columns, slice(part.start, part.stop) if isinstance(part, range) else part))
                )
        # Interleaved, so that different kernels compile at the same time.
        ordered = [task for _, task in sorted(tasks, key=lambda pair: pair[0])]
        if len(self.data) < 10_000:
            return [pack(*task) for task in ordered]
        return list(in_parallel(lambda task: pack(*task), ordered))

    @property
    def chunks(self) -> list[Chunk]:
        if self._chunks is None:
            self._chunks = self.pack()
        return self._chunks

    @property
    def integrates(self) -> bool:
        return any(Recipe(self.flat.generic, kind, LADDER[0], ()).integrates for kind in self.masks)

    def run(self, kernel: Kernel, free: np.ndarray, chunks: Sequence[Chunk]) -> Iterator[np.ndarray]:
        """A kernel's result for each chunk."""

        def one(chunk: Chunk) -> np.ndarray:
            return np.asarray(compiled(kernel, chunk, free, self.knowns)(free, self.knowns, chunk.blocks, chunk.used))

        return iter(in_parallel(one, chunks))

    def compile_checks(self, free: np.ndarray) -> None:
        """Begin to compile what `refine` will need, on another core."""
        for chunk in {chunk.recipe: chunk for chunk in self.chunks if chunk.recipe.integrates}.values():
            if _entry(value_kernel, chunk, free, self.knowns).function is None:
                in_background(compiled, value_kernel, chunk, free, self.knowns)

    def total(self, kernel: Kernel, free: np.ndarray) -> Any:
        """A kernel's results, added up over all chunks."""
        return sum(self.run(kernel, free, self.chunks))

    def by_row(self, kernel: Kernel, free: np.ndarray, chunks: Sequence[Chunk]) -> Iterator[tuple[Any, np.ndarray]]:
        """For each chunk, its rows in the data and a kernel's result for each; a few chunks in memory at a time."""
        for start in range(0, len(chunks), 16):
            batch = chunks[start : start + 16]
            for chunk, result in zip(batch, self.run(kernel, free, batch), strict=True):
                rows = chunk.rows
                yield rows, result[: rows.stop - rows.start if isinstance(rows, slice) else len(rows)]

    def refine(self, free: np.ndarray, values: np.ndarray | None = None) -> Refinement:
        """Move each row up the ladder until its rule agrees with its check at these parameters.

        Args:
            free: The model's free parameters.
            values: An array in which to write every row's log-likelihood for one life.
        """
        chunks = [chunk for chunk in self.chunks if chunk.recipe.integrates or values is not None]
        changed, unresolved, unit = False, 0.0, 1.0 if self.data.weight is None else float(self.data.weight.mean())
        while chunks:
            failed, total, stuck = np.zeros(len(self.data), bool), 0.0, 0.0
            for rows, result in self.by_row(value_kernel, free, chunks):
                if values is not None:
                    values[rows] = result[:, 0]
                with np.errstate(invalid="ignore"):
                    error = np.nan_to_num(np.abs(result[:, -1] - result[:, 0]), nan=np.inf, posinf=np.inf)
                    agree = (result[:, -1] == result[:, 0]) | np.isnan(result).all(axis=1)
                    bad = ~agree & (np.isinf(error) | (error > _ROW_TOLERANCE * (1 + np.abs(result[:, 0]))))
                if bad.any():
                    size = float(self.times[rows][bad] @ error[bad]) / unit
                    finest = self.levels[rows][0] == len(LADDER) - 1
                    total, stuck = (total, stuck + size) if finest else (total + size, stuck)
                    failed[rows] = bad & (not finest)
            unresolved += stuck
            if not failed.any() or (values is None and total < _TOTAL_TOLERANCE):
                break
            self.levels[failed] += 1
            changed, self._chunks, chunks = True, None, self.pack(failed)
        return Refinement(changed, unresolved)


def enters_late(data: Observations) -> bool:
    entry = data.entry
    return bool(entry[0]) if entry.strides == (0,) else bool(entry.any())


def on_host(data: Observations) -> Observations:
    """The observations as NumPy arrays, with times in float64."""
    if not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(data)):
        return data
    host = jax.tree.map(lambda leaf: np.asarray(leaf, float if leaf.dtype.kind == "f" else None), data)
    return host.replace(table=data.table, dropped=data.dropped)
