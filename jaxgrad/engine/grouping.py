"""Many fits of one model at once: each block belongs to one group, and is given that group's parameters."""

import functools
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax import lax

from jaxgrad.engine.blocks import Chunk, Lot, fill
from jaxgrad.engine.placement import Kernel, Knowns, Placement, Wanted, compiled
from jaxgrad.engine.recipe import Recipe
from jaxgrad.numerics.arrays import Count, Free, KnownArrays, Stack
from jaxgrad.numerics.compilation import aligned_empty, in_parallel, map_blocks
from jaxgrad.numerics.devices import host

# How many blocks an accelerator takes side by side.
_ABREAST = 64


@functools.cache
def _by_block(kernel: Kernel, abreast: bool) -> Kernel:
    """The kernel with a row of parameters for each block, and a result for each."""

    def run(recipe: Recipe, frees: jax.Array, knowns: KnownArrays, blocks: Stack, used: Count) -> jax.Array:
        def one(pair: tuple[jax.Array, jax.Array]) -> jax.Array:
            return kernel(recipe, pair[0], knowns, pair[1][None], 1)

        if abreast:
            return lax.map(one, (frees, blocks), batch_size=_ABREAST)
        return map_blocks(lambda pair: one(pair)[None], (frees, blocks), used)

    return run


class GroupByGroup(Placement):
    """Chunks in which no block mixes groups, dealt out to some devices. Free parameters have a row for each group.

    Args:
        codes: Each unit's group, numbered from 0.
        devices: None for the processor.
    """

    has_variants = False

    def __init__(self, codes: np.ndarray, devices: Sequence[Any] | None) -> None:
        self.codes = codes
        self.count = int(codes.max()) + 1
        self.devices = devices or [host()]

    def _laid_out(self, lot: Lot) -> Iterator[tuple[Lot, tuple[int, int, int], np.ndarray]]:
        """For each chunk: its units by block with -1 for padding, its shape, and each block's group."""
        rows = np.arange(len(lot.rows)) if isinstance(lot.rows, range) else lot.rows
        if (np.diff(self.codes[rows]) < 0).any():
            rows = rows[np.argsort(self.codes[rows], kind="stable")]
        sizes = np.bincount(self.codes[rows], minlength=self.count)
        number, width, size = lot.recipe.shape
        # Each group is padded to whole blocks, so small groups get small ones.
        shrink = next((k for k in (16, 2) if np.median(sizes) <= 2 * size / k and size >= 8 * k), 1)
        number = number * shrink
        size = size // shrink
        blocks = -(-sizes // size)
        padding_before = (np.cumsum(blocks) - blocks) * size - (np.cumsum(sizes) - sizes)
        places = np.full((blocks.sum(), size), -1)
        places.flat[np.arange(len(rows)) + np.repeat(padding_before, sizes)] = rows
        owners = np.repeat(np.arange(self.count), blocks)
        for start in range(0, len(owners), number):
            own = slice(start, start + number)
            yield lot._replace(rows=places[own]), (number, width, size), owners[own]

    def _chunk(self, index: int, lot: Lot, shape: tuple[int, int, int], owners: np.ndarray) -> Chunk:
        blocks = aligned_empty(shape)
        places = np.asarray(lot.rows)
        used = fill(blocks, lot.columns, np.where(places < 0, places[:, :1], places).ravel())
        blocks[:used, 0] *= places >= 0
        device = self.devices[index % len(self.devices)]
        if device.platform != "cpu":
            blocks[used:] = blocks[0]
        return Chunk(lot.recipe, jax.device_put(blocks, device, may_alias=True), np.int32(used), places, owners=owners)

    def pack(self, lots: Iterable[Lot]) -> list[Chunk]:
        tasks = list(enumerate(task for lot in lots for task in self._laid_out(lot)))
        return list(in_parallel(lambda task: self._chunk(task[0], *task[1]), tasks))

    def run(self, kernel: Kernel, free: Free, knowns: Knowns, chunks: Sequence[Chunk]) -> Iterable[np.ndarray]:
        kernel = _by_block(kernel, self.devices[0].platform != "cpu")

        def one(chunk: Chunk) -> np.ndarray:
            frees = np.resize(free[chunk.owners], (len(chunk.blocks), free.shape[1]))
            function = compiled(kernel, chunk, frees, knowns[0])
            return jax.device_get(function(frees, knowns[0], chunk.blocks, chunk.used))[: chunk.used]

        return in_parallel(one, chunks)

    def total(self, kernel: Kernel, free: Free, knowns: Knowns, chunks: Sequence[Chunk]) -> Any:
        """A row for each group, which is whole if all its chunks are among these."""
        total: Any = 0.0
        for chunk, result in zip(chunks, self.run(kernel, free, knowns, chunks), strict=True):
            total = total if np.ndim(total) else np.zeros((self.count, result.shape[1]))
            owners, firsts = np.unique(np.asarray(chunk.owners), return_index=True)
            total[owners] += np.add.reduceat(result, firsts)
        return total

    def by_unit(
        self,
        kernel: Kernel,
        free: Free,
        knowns: Knowns,
        chunks: Sequence[Chunk],
        wanted: Wanted | None = None,
    ) -> Iterator[tuple[Chunk, Any, np.ndarray]]:
        for chunk, result in zip(chunks, self.run(kernel, free, knowns, chunks), strict=True):
            real = np.asarray(chunk.rows) >= 0
            yield chunk, np.asarray(chunk.rows)[real], result[real]
