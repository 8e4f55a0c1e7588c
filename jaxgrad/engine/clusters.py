"""Scores added up over clusters of units, for the middle of a sandwich."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from jaxgrad.engine import products
from jaxgrad.engine.flat import Layout
from jaxgrad.engine.mapping import add_by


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
    """The `sparse_scores` of several parts as one."""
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


def numbered(clusters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The labels, and each unit's place among them. Numbers that already run from 0 need no sorting."""
    if clusters.dtype.kind == "i" and clusters.max() < len(clusters) and np.bincount(clusters).all():
        return np.arange(clusters.max() + 1), clusters
    return np.unique(clusters, return_inverse=True)


def sparse_scores(
    layout: Layout,
    parts: Iterable[tuple[Layout, Any, np.ndarray]],
    clusters: np.ndarray,
    multipliers: np.ndarray,
) -> list[np.ndarray]:
    """Rows of a cluster's label and its score in `shared_places`; and rows of a label, a level's place and a score.

    Args:
        layout: The model's.
        parts: Some units at a time: the layout by which to read their `products.unit_scores`, the units, and those.
        clusters: Each unit's label.
        multipliers: What each unit's score is multiplied by.
    """
    labels, codes = numbered(clusters)
    sums = np.zeros((len(labels), len(products.shared_places(layout))))
    levels = []
    for part_layout, rows, scores in parts:
        shared, coded = _split(layout, part_layout, scores)
        add_by(sums, codes[rows], multipliers[rows], shared)
        units = coded[:, 0].astype(int)
        entries = np.column_stack([labels[codes[rows][units]], coded[:, 1], coded[:, 2] * multipliers[rows][units]])
        levels.append(_by_key([entries], 2))
    return [np.column_stack([labels, sums]), _by_key(levels, 2)]


def outer_sum(layout: Layout, shared: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """The sum over clusters of the outer products of their `sparse_scores`."""
    found = np.zeros((layout.size,) * 2)
    sums = shared[:, 1:]
    places = products.shared_places(layout)
    if len(levels):
        from scipy.sparse import csr_array

        cells = np.searchsorted(shared[:, 0], levels[:, 0]), levels[:, 1].astype(int)
        sparse = csr_array((levels[:, 2], cells), (len(shared), layout.size))
        found = (sparse.T @ sparse).toarray()
        across = sparse.T @ sums
        found[:, places], found[places] = across, across.T
    found[np.ix_(places, places)] = sums.T @ sums
    return found
