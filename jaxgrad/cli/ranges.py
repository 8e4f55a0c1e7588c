"""Ranges of ages and of years, as flags that choose rows of deaths and exposures."""

import argparse
import math
import re

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.files import Table


def age_range(text: str) -> tuple[float, float]:
    match = re.fullmatch(r"\s*(\d+(?:\.\d+)?)?\s*(?:[-:+\N{EN DASH}]|\.\.|to)\s*(\d+(?:\.\d+)?)?\s*", text)
    low, high = (float(match[1] or 0), float(match[2] or math.inf)) if match else (1, 0)
    if low > high:
        raise argparse.ArgumentTypeError(f"{text!r} is not a range of ages such as 50-99 or 60+")
    return low, high


def _year_range(text: str) -> tuple[float, float]:
    try:
        return age_range(f"{text}-{text}" if text.strip().isdecimal() else text)
    except argparse.ArgumentTypeError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a range of years such as 1970-2019 or 1970+") from None


def add_range_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("ranges of deaths and exposures").add_argument
    add("--ages", metavar="FIRST-LAST", type=age_range, help="use only these values of --age, such as 50-99 or 60+")
    add("--years", metavar="FIRST-LAST", type=_year_range, help="use only these values of the column year")


def within(table: Table, name: str, limits: tuple[float, float], noun: str) -> Table:
    """The rows whose age or year, or band of them, lies in a range."""
    low, high = limits
    values, widths = table.ages(name) if noun == "age" else (table.numbers(name), np.ones(len(table)))
    last = values + np.where(np.isinf(widths), 0.0, widths - 1)
    # A row without a value is kept, to be reported rather than passed over.
    kept = ~((last < low) | (values > high))
    if (cut := kept & ((values < low) | (last > high))).any():
        raise DataError(f"--ages cuts through the band of ages in {table.describe_rows(cut)}. Give whole bands.")
    if not kept.any():
        article = "an" if noun == "age" else "a"
        raise DataError(
            f"No row has {article} {noun} in --{noun}s. The {noun}s run from {values.min():g} to {values.max():g}."
        )
    return table.take(kept)


def within_ranges(table: Table, arguments: argparse.Namespace) -> Table:
    if (arguments.ages or arguments.years) and not arguments.age:
        raise DataError(
            "--ages and --years are for deaths and exposures, with --age. For dates, see --start and --end."
        )
    table = within(table, arguments.age, arguments.ages, "age") if arguments.ages else table
    return within(table, "year", arguments.years, "year") if arguments.years else table
