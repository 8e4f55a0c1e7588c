"""Blocks sharded over devices. They move there once, and a pass returns only its sums."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AxisType, Mesh, NamedSharding
from jax.sharding import PartitionSpec as Spec

from jaxgrad.engine.blocks import Chunk, Lot, Rows, fill
from jaxgrad.engine.placement import CORES, Kernel, Knowns, Placement, Wanted, compiled
from jaxgrad.engine.recipe import Recipe
from jaxgrad.numerics.arrays import ByGroup, ByRow, Free, GroupTable, KnownArrays, RowTable, Stack, TracedFree
from jaxgrad.numerics.compilation import kept, kept_jit

# An accelerator has no small cache to fit, but many cores to fill: its blocks may be this many times a processor's.
ACCELERATOR_FACTOR = 128
# Numbers in one device's share of a chunk, which bounds the copy that is staged on the host.
_SHARE = 2**25


@kept
def sharded(kernel: Kernel, mesh: Mesh, summed: bool) -> Kernel:
    """The kernel run by each device on all its own blocks, with the results added up or put end to end."""

    def run(recipe: Recipe, free: TracedFree, knowns: KnownArrays, blocks: Stack, _: None) -> jax.Array:
        def local(free: TracedFree, knowns: KnownArrays, blocks: Stack) -> jax.Array:
            # A count that is known when it compiles spares an accelerator a wait for the host after each block.
            return kernel(recipe, free, knowns, blocks, len(blocks))

        # Unchecked, so that each device's derivatives stay its own: the check would add them up a first time.
        specs = (Spec(), Spec(), Spec("rows"))
        each = jax.shard_map(local, mesh=mesh, in_specs=specs, out_specs=Spec("rows"), check_vma=False)
        result = each(free, knowns, blocks)
        return result.reshape(mesh.size, -1).sum(axis=0) if summed else result

    return run


@kept
def _writing(sharding: NamedSharding, start: int) -> Callable[..., Stack]:
    def write(blocks: Stack, rows: jax.Array, columns: Sequence[jax.Array]) -> Stack:
        rows = rows.reshape(len(blocks), -1)
        values = jnp.stack([column[rows] for column in columns], axis=1).astype(blocks.dtype)
        if start == 0:
            # The first column holds the multipliers, which are 0 for padding.
            values = jnp.where(rows[:, None] < 0, 0.0, values)
        return blocks.at[:, start : start + len(columns)].set(values)

    return jax.jit(write, out_shardings=sharding, donate_argnums=0)


def _rounded(number: int) -> int:
    """Rounded up to three leading bits, so that data of a similar size share a shape and little is wasted."""
    step = 1 << max(number.bit_length() - 3, 0)
    return -(-number // step) * step


class Sharded(Placement):
    """Chunks spread over devices, with blocks that are sized from the units at hand."""

    def __init__(self, devices: Sequence[Any]) -> None:
        self.mesh = Mesh(np.array(devices), ("rows",), axis_types=(AxisType.Auto,))
        self.factor = 1 if devices[0].platform == "cpu" else ACCELERATOR_FACTOR
        self._by_rows = NamedSharding(self.mesh, Spec("rows"))
        self._everywhere = NamedSharding(self.mesh, Spec())
        # For each chunk that has needed them, by the identity of its `rows`: those, and its resident `Rows`.
        self._places: dict[int, tuple[Any, jax.Array]] = {}

    def _chunk(self, lot: Lot, largest: int) -> Chunk:
        rows = np.asarray(lot.rows)
        devices = self.mesh.size
        each = _rounded(-(-len(rows) // (largest * devices)))
        size = largest if each > 8 else min(_rounded(-(-len(rows) // (each * devices))), largest)
        blocks = np.empty((devices * each, lot.recipe.shape[1], size))
        used = fill(blocks, lot.columns, rows)
        # Spare blocks repeat real units, whose derivatives are finite, with a multiplier of 0.
        blocks[used:], blocks[used:, 0] = blocks[0], 0.0
        there = jax.device_put(blocks, self._by_rows)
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

    def _launch(self, kernel: Kernel, free: Free, knowns: Knowns, chunks: Sequence[Chunk], summed: bool) -> list[Any]:
        """Everything is launched before anything is awaited."""
        point, there = self.put((free, knowns))
        kernel = sharded(kernel, self.mesh, summed)
        return [
            compiled(kernel, chunk, point, there[chunk.variant])(point, there[chunk.variant], chunk.blocks, None)
            for chunk in chunks
        ]

    def run(self, kernel: Kernel, free: Free, knowns: Knowns, chunks: Sequence[Chunk]) -> Iterable[np.ndarray]:
        return jax.device_get(self._launch(kernel, free, knowns, chunks, False))

    def total(self, kernel: Kernel, free: Free, knowns: Knowns, chunks: Sequence[Chunk]) -> Any:
        return sum(jax.device_get(self._launch(kernel, free, knowns, chunks, True)))

    def by_unit(
        self,
        kernel: Kernel,
        free: Free,
        knowns: Knowns,
        chunks: Sequence[Chunk],
        wanted: Wanted | None = None,
    ) -> Iterator[tuple[Chunk, Any, np.ndarray]]:
        for chunk in chunks:
            (result,) = self._launch(kernel, free, knowns, [chunk], False)
            if wanted is None or self.get(self.apply(wanted, chunk.recipe, result)):
                yield chunk, chunk.rows, jax.device_get(result)[: len(np.asarray(chunk.rows))]

    def put(self, tree: Any) -> Any:
        arrays, rest = eqx.partition(tree, eqx.is_array)
        return eqx.combine(jax.device_put(arrays, self._everywhere), rest)

    def get(self, tree: Any) -> Any:
        return jax.device_get(tree)

    def apply(self, function: Callable[..., Any], *arguments: Any) -> Any:
        on_host, rest = eqx.partition(arguments, lambda leaf: isinstance(leaf, np.ndarray | np.generic))
        arguments = eqx.combine(self.put(on_host), rest)
        # A function may make an array from nothing, which must come to lie here too.
        with jax.default_device(self.mesh.devices.flat[0]):
            return kept_jit(function)(*arguments)

    def apply_by_group(self, function: Any, parameter: float, columns: Sequence[ByGroup]) -> GroupTable:
        return self.apply(function, np.float64(parameter), *columns)

    def _resident_rows(self, chunk: Chunk, units: int) -> jax.Array:
        """Padding repeats the same units as it does in the blocks."""
        if id(chunk.rows) not in self._places:
            rows = np.asarray(chunk.rows)
            blocks, _, size = chunk.blocks.shape
            first_block = np.append(rows[:size], np.full(max(size - len(rows), 0), rows[-1]))
            places = np.tile(first_block - units, blocks)
            places[: -(-len(rows) // size) * size] = rows[-1] - units
            places[: len(rows)] = rows
            narrow = places.astype(np.int32 if units < 2**31 else np.int64)
            self._places[id(chunk.rows)] = chunk.rows, jax.device_put(narrow, self._by_rows)
        return self._places[id(chunk.rows)][1]

    def resident_by_unit(
        self, kernel: Kernel, free: Free, knowns: Knowns, chunks: Sequence[Chunk], units: int
    ) -> Iterator[tuple[Chunk, Rows, RowTable]]:
        for chunk in chunks:
            (results,) = self._launch(kernel, free, knowns, [chunk], False)
            yield chunk, self._resident_rows(chunk, units), results

    def fetched(self, rows: Rows, results: RowTable) -> tuple[Any, np.ndarray]:
        places, values = self.get((rows, results))
        return (slice(None), values) if places is None else (places[places >= 0], values[places >= 0])

    def written(self, chunk: Chunk, start: int, columns: Sequence[ByRow]) -> Chunk:
        rows = self._resident_rows(chunk, len(columns[0]))
        return chunk._replace(blocks=_writing(self._by_rows, start)(chunk.blocks, rows, tuple(columns)))


def placement_on(devices: Sequence[Any] | None) -> Placement:
    return CORES if devices is None else Sharded(devices)
