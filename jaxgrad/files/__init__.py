"""Reading tables as people save them."""

from jaxgrad.files.frames import concatenate
from jaxgrad.files.labels import Labels
from jaxgrad.files.reading import as_table, read_table
from jaxgrad.files.table import Table
from jaxgrad.files.writing import write_atomically, write_csv, write_table

__all__ = [
    "Labels",
    "Table",
    "as_table",
    "concatenate",
    "read_table",
    "write_atomically",
    "write_csv",
    "write_table",
]
