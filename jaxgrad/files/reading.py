"""The one way in for every table."""

import os
from typing import Any

from jaxgrad.files.cells import Style
from jaxgrad.files.columns import from_arrow
from jaxgrad.files.frames import from_frame
from jaxgrad.files.options import DEFAULTS
from jaxgrad.files.table import Table


def read_table(path: Any, *, sheet: str | None = None) -> Table:
    """Read a CSV file."""
    import pyarrow.csv

    read = pyarrow.csv.read_csv(path)
    columns = tuple(from_arrow(column, DEFAULTS, Style(from_file=True)) for column in read.columns)
    return Table(tuple(read.column_names), columns, range(1, len(read) + 1), range(2, len(read) + 2))


def as_table(source: Any) -> Table:
    """A `Table` from a path, a dict of columns, or a pandas, polars or Arrow table."""
    if isinstance(source, Table):
        return source
    return read_table(source) if isinstance(source, str | os.PathLike) else from_frame(source)
