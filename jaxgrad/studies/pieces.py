"""Cutting spells at the ticks of several clocks, a block of lives at a time."""

from collections.abc import Iterator, Mapping
from typing import NamedTuple

import numpy as np

from jaxgrad.crude.clocks import Clock
from jaxgrad.crude.spells import Spells, check_span

_BLOCK = 2**17


class Pieces(NamedTuple):
    """Parts (`start`, `end`] of the spells in `row`, each within one year of every clock. `final` ends its spell."""

    row: np.ndarray
    start: np.ndarray
    end: np.ndarray
    final: np.ndarray
    years: dict[str, np.ndarray]


def _cut(pieces: Pieces, name: str, clock: Clock) -> Pieces:
    first, last = clock.take(pieces.row).years(pieces.start, pieces.end)
    counts = last - first + 1
    whole = np.repeat(np.arange(len(counts)), counts)
    year = np.arange(len(whole)) - (np.cumsum(counts) - counts - first)[whole]
    row, opens, closes = pieces.row[whole], year == first[whole], year == last[whole]
    end = np.where(closes, pieces.end[whole], clock.take(row).end(year))
    start = np.where(opens, pieces.start[whole], np.roll(end, 1))
    years = {other: values[whole] for other, values in pieces.years.items()}
    return Pieces(row, start, end, pieces.final[whole] & closes, years | {name: year})


def cut(spells: Spells, clocks: Mapping[str, Clock]) -> Iterator[Pieces]:
    """The pieces of every spell that has a length or an event."""
    rows = np.flatnonzero((spells.mass > 0) & ((spells.exit > spells.entry) | spells.event))
    if not len(rows):
        return
    if clocks:
        check_span(spells.entry[rows].min(), spells.exit[rows].max())
    sizes = 1 + (spells.exit - spells.entry)[rows] * sum(12 / clock.months for clock in clocks.values())
    # The time scale's own ticks are exact, so they go first, and another clock's that differ by round-off join them.
    names = sorted(clocks, key=lambda name: (not clocks[name].is_own, -clocks[name].months))
    for block in np.split(rows, np.flatnonzero(np.diff(np.cumsum(sizes) // _BLOCK)) + 1):
        pieces = Pieces(block, spells.entry[block], spells.exit[block], np.ones(len(block), bool), {})
        for name in names:
            pieces = _cut(pieces, name, clocks[name])
        yield pieces
