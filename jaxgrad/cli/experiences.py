"""The arguments that name an experience's columns and its standard table, and reading both."""

import argparse
import os
import warnings
from collections.abc import Callable
from typing import Any

from jaxgrad.cli.advice import reworded
from jaxgrad.cli.expressions import number
from jaxgrad.cli.ranges import age_range, within
from jaxgrad.cli.reading import read
from jaxgrad.errors import DataError, DataWarning
from jaxgrad.files import Table
from jaxgrad.hazards.surfaces.lexis import by_calendar
from jaxgrad.observations import Observations, exposures

_TEXT_OPTIONS = ("age", "q", "hazard", "sex", "encoding", "separator", "decimal")
_WHOLE_OPTIONS = ("part", "header", "duration", "selected_at")
_STANDARD_FLAGS = {"sheet": "--standard-sheet ", "where": "--standard-where "} | {
    name: f"--standard-option {name}=" for name in _TEXT_OPTIONS + _WHOLE_OPTIONS
}


def _pair(text: str) -> tuple[str, str]:
    name, equals, value = text.partition("=")
    if not equals or not name.strip():
        raise argparse.ArgumentTypeError(f"{text!r} is not of the form NAME=VALUE")
    return name.strip(), value.strip()


def add_experience_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("the experience")
    add, either = group.add_argument, group.add_mutually_exclusive_group().add_argument
    add("--age", metavar="COLUMN", help="the age or band of ages (default: age, or else duration)")
    add("--deaths", metavar="COLUMN", help="the deaths (default: deaths)")
    add(
        "--cause", "--decrement", metavar="LABEL", action="append",
        help="count only this cause, from the column deaths_LABEL that jaxgrad rates writes (repeatable)",
    )  # fmt: skip
    either("--central", metavar="COLUMN", help="the years lived, for the Poisson model (default: central)")
    either(
        "--initial", metavar="COLUMN", help="the lives at risk, for the binomial model (default if no central: initial)"
    )
    add(
        "--age-definition", choices=("last", "nearest", "next"),
        help="which birthday the age is of (default: as the column age_definition says, or else last)",
    )  # fmt: skip
    add("--ages", metavar="FIRST-LAST", type=age_range, help="use only these ages, such as 50-99 or 60+")
    either = group.add_mutually_exclusive_group().add_argument
    either("--variance-ratio", metavar="COLUMN|NUMBER", help="for duplicate policies (default: variance_ratio, or 1)")
    either("--policies", metavar="SHARES", help="instead, the shares of lives with 1, 2, ... policies: 0.8,0.15,0.05")
    add("--invalid", choices=("raise", "drop"), default="raise", help="drop: leave out invalid rows, and count them")
    add = parser.add_argument_group("a standard table").add_argument
    add("--standard", metavar="FILE", help="XTbML, the Society of Actuaries' CSV, or a table of age and q")
    add_standard_options(add)


def add_standard_options(add: Callable[..., Any]) -> None:
    pairs: dict[str, Any] = {"metavar": "NAME=VALUE", "type": _pair, "action": "append", "default": []}
    add("--standard-sheet", metavar="NAME", help="its sheet, if it is a workbook")
    add("--standard-where", **pairs, help="use only its rows with this value (repeatable)")
    add("--standard-option", **pairs, help=f"one of {', '.join(_TEXT_OPTIONS + _WHOLE_OPTIONS)} (repeatable)")


def _columns(arguments: argparse.Namespace, table: Table) -> dict[str, str]:
    """The keywords of `exposures` that name columns."""

    def first(*names: str) -> str | None:
        return next((name for name in names if name in table), None)

    age, deaths = arguments.age or first("age", "duration") or "age", arguments.deaths or first("deaths")
    if deaths is None and "dx" in table and "lx" in table and not arguments.central:
        return {"age": age, "deaths": "dx", "initial": arguments.initial or "lx"}
    columns = {"age": table.find(age), "deaths": table.find(deaths or "deaths")}
    if arguments.initial or (not arguments.central and "central" not in table and "initial" in table):
        return columns | {"initial": arguments.initial or _initial_beside(table, columns["deaths"])}
    if central := arguments.central or first("central", *["exposure"] * bool(arguments.exposures)):
        return columns | {"central": central}
    raise DataError(
        f"Name the column of exposures: with --central if it is years lived, or --initial if it is lives at risk. "
        f"The table is {table!r}."
    )


def _initial_beside(table: Table, deaths: str) -> str:
    own = deaths.casefold().replace("deaths", "initial")
    return own if own != deaths.casefold() and own in table else "initial"


def _ratio(arguments: argparse.Namespace, table: Table, deaths: str) -> Any:
    from jaxgrad.graduation import variance_ratio

    if arguments.policies:
        return float(variance_ratio([number(share, "--policies") for share in arguments.policies.split(",")]))
    if (given := arguments.variance_ratio) is None:
        # Amounts find their own ratio, or are warned of, in `exposures`.
        return "variance_ratio" if "variance_ratio" in table and not deaths.casefold().startswith("amount_") else None
    try:
        return given if given in table else float(given)
    except ValueError:
        return table.find(given)


def read_experience(arguments: argparse.Namespace, table: Table | None = None) -> tuple[Observations, dict[str, str]]:
    """The deaths and exposures, and where they came from. `table` is the file, if it has been read."""
    table = read(arguments) if table is None else table
    columns = _columns(arguments, table)
    if arguments.ages:
        table = within(table, columns["age"], arguments.ages, "age")
    by_amount = [columns[role].casefold().startswith("amount_") for role in columns if role != "age"]
    if by_amount[0] != by_amount[1] and "amount_deaths" in table:
        raise DataError("The deaths and the exposure must both be by lives or both by amounts. Name both columns.")
    if columns["deaths"].casefold() == "dx" and "lx" in table:
        warnings.warn(
            "The experience is a life table's dx and lx, which are scaled to a radix and are not counts of lives. The "
            "rates can be smoothed so, but the standard errors and tests do not describe the population.",
            DataWarning,
            stacklevel=1,
        )
    given: dict[str, Any] = {**columns, "variance_ratio": _ratio(arguments, table, columns["deaths"])}
    data = exposures(table, **given, age_definition=arguments.age_definition, invalid=arguments.invalid)
    files = [os.path.basename(path) for path in (arguments.file, arguments.exposures) if path]
    source = " and ".join("standard input" if name == "-" else name for name in files)
    return data, {"File": source, "Columns": ", ".join(columns.values())}


def read_standard(arguments: argparse.Namespace, by_year: bool = False) -> Any:
    """The standard table, or None. With `by_year` it may be one by age and calendar year."""
    from jaxgrad.graduation import read_standard_table

    if arguments.standard is None:
        if arguments.standard_sheet or arguments.standard_where or arguments.standard_option:
            raise DataError("The options of a standard table need one: give --standard FILE.")
        return None
    options: dict[str, Any] = {"sheet": arguments.standard_sheet, "where": dict(arguments.standard_where)}
    for name, value in arguments.standard_option:
        name = name.replace("-", "_")
        if name not in _TEXT_OPTIONS + _WHOLE_OPTIONS or (name in _WHOLE_OPTIONS and not value.isdecimal()):
            raise DataError(
                f"--standard-option takes {', '.join(_TEXT_OPTIONS)}, or a whole number for "
                f"{', '.join(_WHOLE_OPTIONS)}; not {name}={value}."
            )
        options[name] = int(value) if name in _WHOLE_OPTIONS else value
    duration, selected = options.pop("duration", None), options.pop("selected_at", None)
    if duration is not None and selected is not None:
        raise DataError("Give --standard-option one of 'duration' and 'selected_at', not both.")
    try:
        try:
            table = read_standard_table(arguments.standard, **options)
        except DataError:
            # The experience's sex is the standard's too, if that holds several.
            if "sex" in options or not arguments.sex or not (table := _of_sex(arguments, options)):
                raise
    except DataError as error:
        raise DataError(reworded(str(error), _STANDARD_FLAGS)) from None
    if by_calendar(table) and not (by_year and duration is None and selected is None):
        raise DataError(
            f"{arguments.standard} has rates for several years. Choose one with --standard-where year=YEAR."
        )
    table = table if duration is None else table.at_duration(duration)
    return table if selected is None else table.selected_at(selected)


def _of_sex(arguments: argparse.Namespace, options: dict[str, Any]) -> Any:
    from jaxgrad.graduation import read_standard_table

    try:
        return read_standard_table(arguments.standard, **options, sex=arguments.sex)
    except DataError as error:
        if "(--sex)" in str(error):
            return None
        raise


def is_saved_fit(path: str) -> bool:
    """Whether a file begins as JSON does, which no standard table does."""
    if not os.path.isfile(path):
        return False
    with open(path, "rb") as file:
        return file.read(256).lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"{")


def read_standard_or_fit(arguments: argparse.Namespace) -> Any:
    """The standard table, or the saved fit that stands in its place."""
    from jaxgrad.saving.document import load

    if not is_saved_fit(arguments.standard):
        return read_standard(arguments, by_year=True)
    if arguments.standard_sheet or arguments.standard_where or arguments.standard_option:
        raise DataError(f"{arguments.standard} is a saved fit, so the options of a standard table do not apply.")
    return load(arguments.standard)
