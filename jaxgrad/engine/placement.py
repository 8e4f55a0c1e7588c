"""Where blocks lie and how a kernel is launched on them; and the plain case, the processor's cores."""

import functools
import threading
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxgrad.engine.blocks import Chunk, Lot, as_index, fill
from jaxgrad.engine.recipe import Recipe
from jaxgrad.numerics.compilation import CompiledOnce, aligned_empty, in_parallel, kept
from jaxgrad.numerics.devices import host
from jaxgrad.numerics.precision import Array

# Of a recipe, the free parameters, the knowns, a stack of blocks and how many of them are in use.
Kernel = Callable[[Any, Array, Sequence[Array], Array, Array], Array]
# A kernel's `knowns`, by variant.
Knowns = dict[int, Sequence[Array]]

_REGISTRY = threading.Lock()
# Fewer units are packed sooner than threads are woken.
_MANY = 10_000


@kept
def _compilation(kernel: Kernel, recipe: Recipe, sharding: Any, signature: Any) -> CompiledOnce:
    device = host() if sharding is None else min(sharding.device_set, key=lambda device: device.id)
    products = bool(recipe.layout.linear_keys) and recipe.mostly_products
    return CompiledOnce(functools.partial(kernel, recipe), device=device, products=products)


def compiled(kernel: Kernel, chunk: Chunk, free: Array, knowns: Sequence[Array]) -> CompiledOnce:
    """The kernel for chunks like this one, taking `free, knowns, blocks, used`."""
    blocks, (arrays, structure) = chunk.blocks, jax.tree.flatten(knowns)
    signature = (blocks.shape, free.shape, *((k.shape, k.dtype) for k in arrays), structure)
    with _REGISTRY:
        return _compilation(kernel, chunk.recipe, getattr(blocks, "sharding", None), signature)


class Placement:
    """Chunks in the processor's memory, with blocks that fit its cache, spread over its cores."""

    # Whether all units have the same parameters, so that some may take other `knowns` than the rest.
    has_variants = True
    # Whether a chunk's columns can be written again where they lie.
    in_place = True

    def pack(self, lots: Iterable[Lot]) -> list[Chunk]:
        tasks, units = [], 0
        for lot in lots:
            size, units = lot.recipe.shape[0] * lot.recipe.shape[2], units + len(lot.rows)
            starts = range(0, len(lot.rows), size)
            tasks += [((start, lot.variant), lot._replace(rows=lot.rows[start : start + size])) for start in starts]
        # Interleaved, so that different kernels compile at the same time.
        ordered = [lot for _, lot in sorted(tasks, key=lambda pair: pair[0])]
        return list(map(_chunk, ordered) if units < _MANY else in_parallel(_chunk, ordered))

    def run(self, kernel: Kernel, free: np.ndarray, knowns: Knowns, chunks: Sequence[Chunk]) -> Iterable[np.ndarray]:
        """A kernel's result for each chunk."""

        def one(chunk: Chunk) -> np.ndarray:
            own = knowns[chunk.variant]
            return np.asarray(compiled(kernel, chunk, free, own)(free, own, chunk.blocks, chunk.used))

        return in_parallel(one, chunks)

    def total(self, kernel: Kernel, free: np.ndarray, knowns: Knowns, chunks: Sequence[Chunk]) -> Any:
        """The sum of a kernel's results."""
        return sum(self.run(kernel, free, knowns, chunks))

    def by_unit(
        self,
        kernel: Kernel,
        free: np.ndarray,
        knowns: Knowns,
        chunks: Sequence[Chunk],
        wanted: Callable[[Array], Array] | None = None,
    ) -> Iterator[tuple[Chunk, Any, np.ndarray]]:
        """Each chunk, its units in the data, and a kernel's result for each; a few chunks in memory at a time.

        A chunk may be left out if `wanted`, a JAX function of its results, is false.
        """
        for start in range(0, len(chunks), 16):
            batch = chunks[start : start + 16]
            for chunk, result in zip(batch, self.run(kernel, free, knowns, batch), strict=True):
                rows = chunk.rows
                yield chunk, rows, result[: rows.stop - rows.start if isinstance(rows, slice) else len(rows)]


def _chunk(lot: Lot) -> Chunk:
    blocks, rows = aligned_empty(lot.recipe.shape), as_index(lot.rows)
    used = fill(blocks, lot.columns, rows)
    return Chunk(lot.recipe, blocks, np.int32(used), rows, lot.variant)


CORES = Placement()
