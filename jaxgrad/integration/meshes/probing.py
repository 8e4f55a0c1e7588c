"""One leaf of a model, evaluated from the host: its hazard at any times, and its table with derivatives."""

import functools
import sys
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxgrad.covariates.effects import resolve
from jaxgrad.engine.flat import Flat, Layout
from jaxgrad.hazards.base import Hazard, all_jumps, nodes, writes
from jaxgrad.hazards.regression import Regression
from jaxgrad.hazards.tabulation import Mesh, changed, leaf_laws, leaves, seen_by_leaves
from jaxgrad.integration.rules import jets, quadrature
from jaxgrad.integration.rules.antiderivative import Antiderivative
from jaxgrad.integration.rules.expansion import Expansion, Moving, Points
from jaxgrad.integration.rules.panels import Span
from jaxgrad.numerics.compilation import CompiledOnce, in_background, kept, map_blocks
from jaxgrad.numerics.precision import Array

_BLOCK = 128
_VALUES, _JETS = 32 * _BLOCK, 4 * _BLOCK


def packed_mesh(vector: Array, table: Antiderivative | None = None) -> Mesh:
    """A mesh from the one vector in which it travels to a kernel."""
    return Mesh(vector[len(Span._fields) :], Span(*vector[: len(Span._fields)]), table)


def _leaf(layout: Layout, index: int, free: Array, knowns: Any, own: Any, span: Array) -> tuple[Hazard, Span]:
    return seen_by_leaves(resolve(layout.build(free, knowns), own), Span(*span))[index]


def _hazard_kernel(layout: Layout, index: int, context: Any, blocks: jax.Array, used: jax.Array) -> jax.Array:
    law, span = _leaf(layout, index, *context)
    with quadrature.using(quadrature.TRACED):
        hazards = map_blocks(jax.vmap(lambda t: law.hazard(t)), blocks, used)
        return jnp.concatenate([hazards, jnp.stack(span), all_jumps(law, blocks.dtype)])


def _jet_kernel(layout: Layout, index: int, size: int, context: Any, points: jax.Array) -> jax.Array:
    """The jets at some points, and then those of the jumps' moves."""
    leaf = _leaf(layout, index, *context)[0]

    def values(change: jax.Array) -> jax.Array:
        law = changed(leaf, change)
        jumps = all_jumps(law, points.dtype)
        moves = jnp.where(jnp.isfinite(jumps), jumps - jax.lax.stop_gradient(jumps), 0.0)
        return jnp.concatenate([Points(*points).evaluate(lambda t: law.hazard(t), moves), moves])

    with quadrature.using(quadrature.TRACED):
        return jets.at_zero(values, size)


@kept
def _compiled(kernel: Any, shapes: Any, *fixed: Any) -> CompiledOnce:
    return CompiledOnce(functools.partial(kernel, *fixed))


@kept
def _jump_count(shapes: Any, layout: Layout) -> int:
    """Of a leaf that has been taken out of its model."""

    def jumps(knowns: Any) -> Array:
        return all_jumps(layout.build(jnp.zeros(0), knowns), np.float64)

    with quadrature.using(quadrature.TRACED):
        return jax.eval_shape(jumps, tuple(jax.ShapeDtypeStruct(*each) for each in shapes)).size


class Probe:
    """One leaf's hazard for one row and one set of parameters, as a function of an array of times.

    Attributes:
        jumpless: Whether it is known, before any run, to have no jumps.
    """

    jumpless = False

    def __init__(self, layout: Layout, index: int, free: np.ndarray, knowns: Any, own: Any, span: Span) -> None:
        self.key = (tuple((array.shape, array.dtype) for array in (*knowns, *own.values())), layout, index)
        self.kernel = _compiled(_hazard_kernel, *self.key)
        self.context = (free, knowns, own, np.array(span))

    def _run(self, times: Array) -> np.ndarray:
        blocks = np.full(_VALUES, times[0] if len(times) else 1.0)
        blocks[: len(times)] = times
        result = np.asarray(self.kernel(self.context, blocks.reshape(-1, _BLOCK), np.int32(-(-len(times) // _BLOCK))))
        self.__dict__.setdefault("known", packed_mesh(result[_VALUES:]))
        return result[: len(times)]

    def __call__(self, times: Array) -> np.ndarray:
        flat = times.ravel()
        parts = [self._run(flat[start : start + _VALUES]) for start in range(0, max(len(flat), 1), _VALUES)]
        return np.concatenate(parts).reshape(times.shape)

    @functools.cached_property
    def known(self) -> Mesh:
        """Its jumps, and the span on its own clock."""
        self._run(np.zeros(0))
        return self.__dict__["known"]

    def compile_jets(self, size: int) -> bool:
        """Begin to compile what `expansion` will need for derivatives, on another core. False if that is done."""
        if new := (kernel := _compiled(_jet_kernel, *self.key, size)).function is None:
            in_background(kernel.compile, self.context, np.ones((len(Points._fields), _JETS)))
        return new

    def expansion(self, points: Array, span: Span, size: int, order: int) -> Expansion:
        """Its hazard on a mesh, with derivatives up to an order in its `size` parameters."""
        jumps = self.known.points
        low, *_, end, _ = span
        inner = np.concatenate([points, jumps])
        edges = np.full(len(inner) + 2, max(end, low))
        within = sorted(set(inner[(inner > low) & (inner < end)].tolist()))
        edges[: len(within) + 1] = low, *within
        kernel = _compiled(_jet_kernel, *self.key, size)
        length = jets.length(size, order)

        def sample(points: Points) -> np.ndarray:
            if length == 1:
                return (self(points.time) * points.factor)[..., None]
            count = points.time.size
            blocks = -(-points.time.size // _JETS)
            laid = np.empty((len(points), blocks * _JETS))
            for row, part in zip(laid, points, strict=True):
                row[:count] = part.ravel() if isinstance(part, np.ndarray) else part
            laid[:, count:] = laid[:, :1]
            parts = (laid[:, start : start + _JETS] for start in range(0, count, _JETS))
            found = [np.asarray(kernel(self.context, part))[:_JETS, :length] for part in parts]
            return np.concatenate(found)[:count].reshape(*points.time.shape, length)

        speeds = np.zeros(len(jumps))
        if length > 1 and len(jumps):
            speeds = np.abs(kernel(self.context, np.zeros((len(Points._fields), _JETS))))[_JETS:].sum(axis=1)
        return Expansion(sample, size, edges, Moving(np.asarray(jumps), speeds), span)


class Probes:
    """Makes the probes of a model's leaves."""

    def __init__(self, flat: Flat) -> None:
        self.flat = flat
        self.leaves = leaves(flat.model, sys.maxsize)
        self.knowns = tuple(map(np.array, flat.knowns))
        self.same_span = not any(
            node._from_zero or (writes(node, "_spans") and not isinstance(node, Regression))
            for node in nodes(flat.model)
        )

    def __call__(self, index: int, free: np.ndarray, own: Any, span: Span) -> Probe:
        if self.leaves[index].by_row or not self.same_span:
            return Probe(self.flat.generic, index, free, self.knowns, own, span)
        # Taken out of its model, so that every model and cause with such a law uses the same compiled code.
        values, structure = jax.tree.flatten(leaf_laws(self.flat.at(free))[index])
        places = tuple(i for i, value in enumerate(values) if eqx.is_array(value))
        statics = tuple(None if i in places else value for i, value in enumerate(values))
        layout = Layout(structure, statics, (), places, self.flat.layout.captured)
        probe = Probe(layout, 0, free[:0], tuple(np.array(values[i]) for i in places), {}, span)
        if not _jump_count(probe.key[0], layout):
            probe.jumpless = True
            probe.known = Mesh(np.zeros(0), Span(*np.array(span)))
        return probe
