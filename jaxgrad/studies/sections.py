"""The parts of a study that have a standard each."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.files.options import option
from jaxgrad.files.values.matching import matches
from jaxgrad.observations import Observations
from jaxgrad.observations.rows import describe_rows, source_table
from jaxgrad.studies.cells import Terms


class Section(NamedTuple):
    """A standard, with the rows that are set against it: None for all."""

    standard: Any
    rows: np.ndarray | None = None

    def of(self, values: Any) -> Any:
        """Its part of the data, or of an argument that has a value for each row."""
        if self.rows is None or not (isinstance(values, Observations) or np.ndim(values)):
            return values
        return values[self.rows] if isinstance(values, Observations) else np.asarray(values)[self.rows]

    def among_all(self, blocks: Iterable[Terms]) -> Iterator[Terms]:
        return (terms if self.rows is None else terms._replace(row=self.rows[terms.row]) for terms in blocks)


def standards_in(standard: Any, by: str | None) -> list[Any]:
    if isinstance(standard, Mapping) != (by is not None) or (isinstance(standard, Mapping) and not standard):
        raise DataError(f"A standard for each group goes with {option('standard_by')}, the column that names them.")
    return list(standard.values()) if isinstance(standard, Mapping) else [standard]


def sections(data: Observations, standard: Any, by: str | None) -> list[Section]:
    """Those that have rows. A label is matched as `where` would match it."""
    if by is None:
        return [Section(standard)]
    codes, cells = source_table(data)._coded(by)
    members: Any = np.array([matches(cells, label)[codes] for label in standard])
    for problem, bad in (("no standard", ~members.any(axis=0)), ("two standards", members.sum(axis=0) > 1)):
        if bad.any():
            held = source_table(data).take(bad)._values(by)
            raise DataError(
                f"There is {problem} for {by!r} in {describe_rows(data, bad)}, where it holds {held}. The standards "
                f"are for {', '.join(map(repr, standard))}: give each group one."
            )
    return [
        Section(own, np.flatnonzero(rows)) for own, rows in zip(standard.values(), members, strict=True) if rows.any()
    ]
