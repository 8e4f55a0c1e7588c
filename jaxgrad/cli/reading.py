"""The arguments with which every command reads its table."""

import argparse
from typing import Any

from jaxgrad.files import Table, read_table

_OPTIONS: dict[str, dict[str, Any]] = {
    "sheet": {"metavar": "NAME", "help": "the sheet of a workbook"},
    "encoding": {"metavar": "NAME", "help": "the encoding of the text, such as cp1250"},
    "separator": {"metavar": "CHARACTER", "help": "what separates the cells: a character, tab or space"},
    "header": {"metavar": "LINE", "type": int, "help": "the line that holds the column names"},
    "decimal": {"metavar": "MARK", "choices": (".", ","), "help": "the decimal mark: . or ,"},
    "date_order": {"choices": ("dmy", "mdy", "ymd"), "help": "how to read dates such as 01/02/2024"},
    "latest_year": {"metavar": "YEAR", "type": int, "help": "the latest year that two digits can mean"},
    "missing": {
        "metavar": "TEXT",
        "action": "append",
        "default": [],
        "help": "a further word or number that stands for a missing value (repeatable)",
    },
    "keep": {
        "metavar": "LABEL",
        "action": "append",
        "default": [],
        "help": "a label such as NA, None or Total that is a real category (repeatable)",
    },
    "merge_labels": {"action": "store_true", "help": "read labels that differ only in case or spaces as one"},
    "sex": {"metavar": "SEX", "help": "female, male or total, in a Human Mortality Database or ONS table"},
    "exposures": {"metavar": "FILE", "help": "the Human Mortality Database's exposures, to join to its deaths"},
}


def _condition(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals or not name.strip() or name.endswith(("<", ">", "!")):
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE, as in year=2011")
    return name.strip(), value.strip()


def add_file_arguments(parser: argparse.ArgumentParser, optional: str | None = None) -> None:
    """Add the file to read, and the options of `read_table`. `optional` describes a file that may be left out."""
    usual = "a text file, workbook or Parquet file, or - for standard input"
    parser.add_argument("file", nargs="?" if optional else None, help=optional or usual)
    group = parser.add_argument_group("reading the file")
    group.add_argument(
        "--where",
        metavar="NAME=VALUE",
        type=_condition,
        action="append",
        default=[],
        help="use only the rows with this value (repeatable; values for the same column are alternatives)",
    )
    for name, settings in _OPTIONS.items():
        group.add_argument("--" + name.replace("_", "-"), **settings)


def read(arguments: argparse.Namespace) -> Table:
    """The rows of the table that the arguments of `add_file_arguments` select."""
    table = read_table(arguments.file, **{name: getattr(arguments, name) for name in _OPTIONS})
    conditions: dict[str, list[str]] = {}
    for name, value in arguments.where:
        # A doubled equals sign is a habit from programming, unless a label really begins with one.
        literal = not value.startswith("=") or (not table.is_numeric(name) and value in table.labels(name).levels)
        conditions.setdefault(table.find(name), []).append(value if literal else value[1:].strip())
    for name, values in conditions.items():
        # Each alternative is tried alone first, so that a mistyped one is not passed over.
        for value in values:
            selected = table.where({name: value})
        table = table.where({name: values}) if len(values) > 1 else selected
    return table
