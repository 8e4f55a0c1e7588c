"""The part of a text that holds its rows of data, marked out without splitting each of them."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxgrad.files.formats.layout import Layout, Row, count_trailing
from jaxgrad.files.formats.parsing import split_rows
from jaxgrad.files.formats.quoting import LINE_END, blocks_of_rows
from jaxgrad.files.formats.unpacking import Content
from jaxgrad.files.table import Rows

TAIL_BYTES = 1 << 13


def _after_lines(data: Content, start: int, lines: int) -> int:
    ends = [start, *(end.end() for end in itertools.islice(LINE_END.finditer(data, start), lines))]
    return ends[-1] if len(ends) > lines else len(data)


class Body(NamedTuple):
    """The rows between the header and any notes at the end.

    Attributes:
        data: The whole text.
        blocks: Where those rows lie in it, in stretches of whole rows.
        ending: The last of them and the rows below it. Their lines are counted from 0 at its own.
    """

    data: Content
    blocks: list[slice]
    ending: list[Row]

    @property
    def text(self) -> memoryview:
        return memoryview(self.data)[self.blocks[0].start : self.blocks[-1].stop]

    def count_lines(self) -> int:
        """At least the number of rows, unless the text mixes kinds of line end."""
        first = LINE_END.search(self.data, self.blocks[0].start)
        end = first[0][-1] if first else ord("\n")
        codes = np.frombuffer(self.data, np.uint8)
        return sum(int(np.count_nonzero(codes[block] == end)) for block in self.blocks)

    def rows_at(self, positions: np.ndarray, lines: Rows, separator: str) -> dict[int, Row]:
        """Some rows before the last as they were written, given the line on which each row begins."""
        if not len(positions):
            return {}
        text = self.text
        codes = np.frombuffer(text, np.uint8)
        ends = codes == ord("\n")
        ends[:-1] |= (codes[:-1] == ord("\r")) & ~ends[1:]
        starts = np.append(0, np.flatnonzero(ends) + 1)
        pieces = (text[starts[lines[i] - lines[0]] : starts[lines[i + 1] - lines[0]]] for i in positions)
        rows = split_rows(b"".join(bytes(piece).rstrip(b"\r\n") + b"\n" for piece in pieces), separator, strict=False)
        return {i: Row(int(lines[i]), row.cells) for i, row in zip(positions.tolist(), rows, strict=True)}


def find_body(data: Content, sample: Sequence[Row], layout: Layout, separator: str) -> Body | None:
    """None if the text is so short, or its notes so long, that its last stretch holds no row of data."""
    start = _after_lines(data, 0, sample[0].line - 1)
    blocks = list(blocks_of_rows(data, separator, start, len(data) - TAIL_BYTES))
    tail_start = blocks[-1].stop if blocks else start
    tail = list(split_rows(data[tail_start:], separator, 0))
    kept = len(tail) - count_trailing(tail, layout.shape)
    if not kept:
        return None
    end = _after_lines(data, tail_start, tail[kept].line) if kept < len(tail) else len(data)
    ending = [Row(row.line - tail[kept - 1].line, row.cells) for row in tail[kept - 1 :]]
    return Body(data, [*blocks, slice(tail_start, end)], ending)
