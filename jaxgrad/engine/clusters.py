"""Scores added up over clusters of units, for the middle of a sandwich."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxgrad.engine import products
from jaxgrad.engine.flat import Layout
from jaxgrad.engine.packed import Packed
from jaxgrad.numerics.ranges import scattered


def _by_key(tables: Sequence[Any], keys: int) -> np.ndarray:
    """Rows that begin with some keys, added up where those are equal."""
    table = np.concatenate([each for each in tables if len(each)] or [np.zeros((0, keys + 1))])
    codes = np.zeros(len(table), int)
    for column in table.T[:keys]:
        distinct, own = np.unique(column, return_inverse=True)
        codes = codes * len(distinct) + own
    _, firsts, codes = np.unique(codes, return_index=True, return_inverse=True)
    return np.column_stack([table[firsts, :keys], *(np.bincount(codes, each, len(firsts)) for each in table.T[keys:])])


def joined(answers: Sequence[Any]) -> list[np.ndarray]:
    """The `scores` of several parts as one."""
    return [_by_key([answer[keys - 1] for answer in answers], keys) for keys in (1, 2)]


def _split(layout: Layout, own: Layout, found: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A kernel's scores in `shared_places`, and `level_scores`. Its own layout may take every parameter directly."""
    places = products.shared_places(layout)
    if own.linear_keys == layout.linear_keys:
        return found[:, 1 : 1 + len(places)], products.level_scores(layout, found)
    found = found[:, 1:]
    if np.array_equal(places, np.arange(layout.size)):
        return found, np.zeros((0, 3))
    units, others = np.nonzero(np.where(np.isin(np.arange(layout.size), places), 0.0, found))
    return found[:, places], np.column_stack([units, others, found[units, others]])


def add_by(sums: np.ndarray, codes: np.ndarray, multipliers: np.ndarray, rows: np.ndarray) -> None:
    """Add each row or number, times its multiplier, to the one of `sums` that its code names."""
    first, last = codes.min(), codes.max() + 1
    if last - first > 4 * len(codes):
        np.add.at(sums, codes, (rows.T * multipliers).T)
    elif rows.ndim == 1:
        sums[first:last] += np.bincount(codes - first, rows * multipliers)
    else:
        sums[first:last] += scattered(codes - first, multipliers, last - first, rows)


def _numbered(clusters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """As `np.unique`, which is spared for numbers that already run from 0."""
    if clusters.dtype.kind == "i" and clusters.max() < len(clusters) and np.bincount(clusters).all():
        return np.arange(clusters.max() + 1), clusters
    return np.unique(clusters, return_inverse=True)


def scores(packed: Packed, free: np.ndarray, clusters: np.ndarray, multipliers: np.ndarray) -> list[np.ndarray]:
    """Rows of a cluster's label and its score in `shared_places`; and rows of a label, a level's place and a score."""
    layout, (labels, codes) = packed.flat.generic, _numbered(clusters)
    sums, levels = np.zeros((len(labels), len(products.shared_places(layout)))), []
    for laid_out, rows, found in packed.unit_scores(free):
        times, own, (shared, coded) = multipliers[rows], codes[rows], _split(layout, laid_out, found)
        add_by(sums, own, times, shared)
        units = coded[:, 0].astype(int)
        levels.append(_by_key([np.column_stack([labels[own[units]], coded[:, 1], coded[:, 2] * times[units]])], 2))
    return [np.column_stack([labels, sums]), _by_key(levels, 2)]


def summed_scores(packed: Packed, free: np.ndarray, codes: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """A row for each cluster, numbered from 0, with its score in every free parameter."""
    shared, levels = scores(packed, free, codes, multipliers)
    table = np.zeros((len(shared), len(free)))
    table[:, products.shared_places(packed.flat.generic)] = shared[:, 1:]
    if len(levels):
        table[levels[:, 0].astype(int), levels[:, 1].astype(int)] = levels[:, 2]
    return table


def outer_sum(layout: Layout, shared: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The sum over clusters of the outer products of their `scores`."""
    found, sums, places = np.zeros((layout.size,) * 2), shared[:, 1:], products.shared_places(layout)
    if len(levels):
        from scipy.sparse import csr_array

        cells = np.searchsorted(shared[:, 0], levels[:, 0]), levels[:, 1].astype(int)
        sparse = csr_array((levels[:, 2], cells), (len(shared), layout.size))
        found, across = (sparse.T @ sparse).toarray(), sparse.T @ sums
        found[:, places], found[places] = across, across.T
    found[np.ix_(places, places)] = sums.T @ sums
    return found


def squared(packed: Packed, free: np.ndarray, clusters: np.ndarray, multipliers: np.ndarray) -> np.ndarray:
    """What `Packed.squared` gives, where only these clusters are independent."""
    middle = outer_sum(packed.flat.generic, *scores(packed, free, clusters, multipliers))
    return np.concatenate([np.zeros(1 + len(free)), middle.ravel()])
