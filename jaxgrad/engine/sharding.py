"""Blocks sharded over devices. They move there once, and a pass returns only its sums."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec

from jaxgrad.engine.blocks import Chunk, Lot, fill
from jaxgrad.engine.placement import CORES, Kernel, Knowns, Placement, compiled
from jaxgrad.engine.recipe import Recipe
from jaxgrad.numerics.compilation import kept
from jaxgrad.numerics.precision import Array

# An accelerator has no small cache to fit, but many cores to fill: its blocks may be this many times a processor's.
ACCELERATOR_FACTOR = 128
# Numbers in one device's share of a chunk, which bounds the copy that is staged on the host.
_SHARE = 2**25


@kept
def sharded(kernel: Kernel, mesh: Mesh, summed: bool) -> Kernel:
    """The kernel run by each device on all its own blocks, with the results added up or put end to end."""

    def run(recipe: Recipe, free: Array, knowns: Sequence[Array], blocks: Array, _: None) -> Array:
        def local(free: Array, knowns: Sequence[Array], blocks: Array) -> Array:
            # A count that is known when it compiles spares an accelerator a wait for the host after each block.
            return kernel(recipe, free, knowns, blocks, len(blocks))

        # Unchecked, so that each device's derivatives stay its own: the check would add them up a first time.
        specs = (Spec(), Spec(), Spec("rows"))
        each = jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=Spec("rows"), check_vma=False)
        result = each(free, knowns, blocks)
        return result.reshape(mesh.size, -1).sum(axis=0) if summed else result

    return run


@kept
def _jitted(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    return jax.jit(function)


def _rounded(number: int) -> int:
    """Rounded up to three leading bits, so that data of a similar size share a shape and little is wasted."""
    step = 1 << max(number.bit_length() - 3, 0)
    return -(-number // step) * step


class Sharded(Placement):
    """Chunks spread over devices, with blocks that are sized from the units at hand."""

    in_place = False

    def __init__(self, devices: Sequence[Any]) -> None:
        self.mesh = Mesh(np.array(devices), ("rows",), axis_types=(AxisType.Auto,))
        self.factor = 1 if devices[0].platform == "cpu" else ACCELERATOR_FACTOR

    def _chunk(self, lot: Lot, largest: int) -> Chunk:
        rows, devices = np.asarray(lot.rows), self.mesh.size
        each = _rounded(-(-len(rows) // (largest * devices)))
        size = largest if each > 8 else min(_rounded(-(-len(rows) // (each * devices))), largest)
        blocks = np.empty((devices * each, lot.recipe.shape[1], size))
        used = fill(blocks, lot.columns, rows)
        # Spare blocks repeat real units, whose derivatives are finite, with a multiplier of 0.
        blocks[used:], blocks[used:, 0] = blocks[0], 0.0
        there = jax.device_put(blocks, NamedSharding(self.mesh, Spec("rows")))
        return Chunk(lot.recipe, there, None, rows, lot.variant)

    def pack(self, lots: Iterable[Lot]) -> list[Chunk]:
        chunks = []
        for lot in lots:
            _, width, size = lot.recipe.shape
            largest = min(size * self.factor, max(_SHARE // width, 1))
            most = max(_SHARE // (width * largest), 1) * largest * self.mesh.size
            starts = range(0, len(lot.rows), most)
            chunks += [self._chunk(lot._replace(rows=lot.rows[start : start + most]), largest) for start in starts]
        return chunks

    def _launch(
        self, kernel: Kernel, free: np.ndarray, knowns: Knowns, chunks: Sequence[Chunk], summed: bool
    ) -> list[Any]:
        """Everything is launched before anything is awaited."""
        point, there = jax.device_put((free, knowns), NamedSharding(self.mesh, Spec()))
        kernel = sharded(kernel, self.mesh, summed)
        return [
            compiled(kernel, chunk, point, there[chunk.variant])(point, there[chunk.variant], chunk.blocks, None)
            for chunk in chunks
        ]

    def run(self, kernel: Kernel, free: np.ndarray, knowns: Knowns, chunks: Sequence[Chunk]) -> Iterable[np.ndarray]:
        return jax.device_get(self._launch(kernel, free, knowns, chunks, False))

    def total(self, kernel: Kernel, free: np.ndarray, knowns: Knowns, chunks: Sequence[Chunk]) -> Any:
        return sum(jax.device_get(self._launch(kernel, free, knowns, chunks, True)))

    def by_unit(
        self,
        kernel: Kernel,
        free: np.ndarray,
        knowns: Knowns,
        chunks: Sequence[Chunk],
        wanted: Callable[[Array], Array] | None = None,
    ) -> Iterator[tuple[Chunk, Any, np.ndarray]]:
        for chunk in chunks:
            (result,) = self._launch(kernel, free, knowns, [chunk], False)
            if wanted is None or jax.device_get(_jitted(wanted)(result)):
                yield chunk, chunk.rows, jax.device_get(result)[: len(np.asarray(chunk.rows))]


def placement_on(devices: Sequence[Any] | None) -> Placement:
    return CORES if devices is None else Sharded(devices)
