"""The meshes and tables of a model's leaves for a concrete quantity, found on the host."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import numpy as np

from jaxgrad.engine.flat import Flat
from jaxgrad.errors import FitWarning
from jaxgrad.hazards.tabulation import Leaf
from jaxgrad.integration.meshes import bare
from jaxgrad.integration.meshes.leaf_mesh import LeafMesh, nudged
from jaxgrad.integration.meshes.probing import Probe, Probes
from jaxgrad.integration.rules import traced_mesh
from jaxgrad.integration.rules.antiderivative import Antiderivative
from jaxgrad.integration.rules.panels import Span
from jaxgrad.numerics.compilation import CompiledOnce, kept
from jaxgrad.quantities.discounting import Laws

INEXACT = "The finest mesh leaves this less accurate than six digits. Give the family its jump_times."

# The ranges that are read from a table at once.
_POINTS = 256


@kept
def _reading(shapes: Any) -> CompiledOnce:
    return CompiledOnce(jax.vmap(Antiderivative.between, (None, 0, 0)))


def _read(table: Antiderivative, start: np.ndarray, end: np.ndarray) -> np.ndarray:
    """A row with the jet of each integral. The code is the same for every law."""
    kernel = _reading((table.style, table.edges.shape, table.terms.shape))
    blocks = (np.resize(each, (len(start) // _POINTS + 1, _POINTS)) for each in (start, end))
    found = [np.asarray(kernel(table, *some)).reshape(_POINTS, -1) for some in zip(*blocks, strict=True)]
    return np.concatenate(found)[: len(start)]


def _finite(probe: Probe, span: Span) -> Span:
    """The span, with its `high` where most lives have left, and its `reach` where nothing depends on the rest."""
    if not span.reach > span.high:
        return span
    most, last = traced_mesh.extent(probe, span)
    return span._replace(high=span.high + 0.8 * most, reach=min(span.high + last, span.reach))


class Tables:
    """The meshes of some leaves, which serve one set of parameters after another.

    Args:
        flat: The model.
        leaves: Its leaves. Those that differ by row search inside the kernel instead.
        meshed: Whether closed forms need their meshes too.
    """

    def __init__(self, flat: Flat, leaves: Sequence[Leaf], meshed: bool) -> None:
        self.flat, self.probes, self.meshed, self.are_bare = flat, Probes(flat), meshed, bare.is_bare(flat, leaves)
        self.each = [LeafMesh(leaf, Span(0.0, 0.0, 0.0, 0.0), np.zeros(0)) for leaf in leaves]

    @np.errstate(all="ignore")
    def at(
        self, free: np.ndarray, own: Mapping[str, np.ndarray], spans: Sequence[Span], order: int
    ) -> list[tuple[np.ndarray, Any]]:
        """What `packed_mesh` reads for each leaf, given its span and the inputs of any one row."""
        found: list[tuple[np.ndarray, Any]] = []
        for index, (each, span) in enumerate(zip(self.each, spans, strict=True)):
            leaf = each.leaf
            if leaf.by_row or not (leaf.tabled or (leaf.foreign and self.meshed)):
                found.append((np.array(span), None))
                continue
            probe = self.probes(index, free, own, span)
            hints = [self.probes(index, nudged(free), own, span)] * (order > 0 and leaf.foreign and not free.all())
            each.update([probe], hints, _finite(probe, span))
            if each.error:
                warnings.warn(INEXACT, FitWarning, stacklevel=2)
            found.append((each.vector, each.table(probe, order, True) if leaf.expands else None))
        return found

    def laws(self, free: np.ndarray, found: list[tuple[np.ndarray, Any]], lives: int, gradient: bool) -> Laws:
        """Those of a bare model, from the result of `at`."""
        tables, slopes = [table for _, table in found], bare.change_slopes(self.flat, free)

        def accrued(_: np.ndarray, start: np.ndarray, end: np.ndarray) -> np.ndarray:
            each = [_read(table, start, end) for table in tables]
            value = sum(jet[:, :1] for jet in each)
            value = np.where(value < -1e-9, np.nan, value)
            return np.hstack([value, np.hstack([jet[:, 1:] for jet in each]) @ slopes]) if gradient else value

        return Laws(accrued, lambda: np.tile(np.concatenate([table.edges[1:-1] for table in tables]), (lives, 1)))
