"""For `study`: the flags that choose, adjust and improve its standards."""

import argparse
import os
from typing import Any, NamedTuple

from jaxgrad.cli.closing import rate, read_improvement
from jaxgrad.cli.experiences import add_standard_options, read_standard_or_fit
from jaxgrad.errors import DataError


class Standards(NamedTuple):
    """By group, or under None for all rows: each standard, and what a report calls it."""

    standards: dict[str | None, Any]
    names: dict[str | None, str]

    @property
    def argument(self) -> Any:
        """As `experience_study` takes them."""
        return self.standards.get(None, self.standards)

    def __str__(self) -> str:
        return "; ".join(name if group is None else f"{group}: {name}" for group, name in self.names.items())


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the standard").add_argument
    repeated: dict[str, Any] = {"action": "append", "default": []}
    add(
        "--standard", metavar="[GROUP=]FILE", **repeated,
        help="XTbML, the Society of Actuaries' CSV, a table of q by age, age and year, or duration; or a saved fit",
    )  # fmt: skip
    add("--standard-by", metavar="COLUMN", help="the groups that have their own standards, such as sex")
    add_standard_options(add)
    add("--standard-factor", metavar="[GROUP=]SHARE", **repeated, help="a share of its q, such as 95%%")
    add("--age-rating", metavar="[GROUP=]YEARS", **repeated, help="take its rate that many years older")
    add(
        "--improvement", metavar="[GROUP=]RATE|FILE", **repeated, help="the yearly fall in q, such as 1.5%%, or a scale"
    )
    add("--base-year", metavar="YEAR", type=int, help="the year that the rates are of, from which they improve")
    add("--forecast", metavar="YEAR", type=int, help="first carry a saved surface on to this year")


def _by_group(arguments: argparse.Namespace, name: str) -> dict[str | None, str]:
    """A flag's values by group, with that for all other groups under None. A later one replaces an earlier."""
    values: dict[str | None, str] = {}
    for text in getattr(arguments, name):
        group, equals, value = text.partition("=")
        labelled = (
            equals
            and not os.path.exists(text)
            and (arguments.standard_by or os.path.exists(value) or name != "standard")
        )
        if labelled and not arguments.standard_by:
            raise DataError(f"--{name.replace('_', '-')} {text} is for a group. Name their column with --standard-by.")
        values[group.strip() if labelled else None] = value.strip() if labelled else text
    return values


def _for_group(arguments: argparse.Namespace, name: str, group: str | None) -> str | None:
    values = _by_group(arguments, name)
    if strays := set(values) - {None, *_by_group(arguments, "standard")}:
        raise DataError(f"--{name.replace('_', '-')} names the group {strays.pop()!r}, which no --standard does.")
    return values.get(group, values.get(None))


def files(arguments: argparse.Namespace) -> list[str]:
    return [path for name in ("standard", "improvement") for path in _by_group(arguments, name).values()]


def _number(text: str | None, flag: str, default: float) -> float:
    try:
        return default if text is None else rate(text)
    except argparse.ArgumentTypeError:
        raise DataError(f"{flag} takes a number, not {text!r}.") from None


def _one(arguments: argparse.Namespace, group: str | None, path: str) -> tuple[Any, str]:
    from jaxgrad.projection import forecast
    from jaxgrad.studies import adjusted_table
    from jaxgrad.studies.standards import name_of

    standard = read_standard_or_fit(argparse.Namespace(**vars(arguments) | {"standard": path}))
    if arguments.forecast is not None and not arguments.improvement:
        try:
            standard = forecast(standard, arguments.forecast)
        except TypeError:
            raise DataError("--forecast is for a saved fit of a surface, such as LeeCarter.") from None
    name = name_of(standard)
    name = os.path.basename(path) if name.startswith("Improved(") else name
    factor = _number(_for_group(arguments, "standard_factor", group), "--standard-factor", 1.0)
    years = _number(_for_group(arguments, "age_rating", group), "--age-rating", 0.0)
    if (factor, years) != (1, 0):
        standard = adjusted_table(standard, factor=factor, age_rating=years)
    return standard, f"{100 * factor:g}% of " * (factor != 1) + name + f", rated {years:+g} years" * bool(years)


def read_standards(arguments: argparse.Namespace) -> Standards:
    if not (paths := _by_group(arguments, "standard")):
        raise DataError("Give the standard table, or a saved fit, with --standard FILE.")
    if arguments.standard_by and None in paths:
        raise DataError("With --standard-by, name each standard's group, as in --standard male=FILE.")
    if bool(arguments.improvement) != (arguments.base_year is not None):
        raise DataError("An improvement needs both --improvement and --base-year.")
    pairs = {group: _one(arguments, group, path) for group, path in paths.items()}
    return Standards(
        {group: pair[0] for group, pair in pairs.items()}, {group: pair[1] for group, pair in pairs.items()}
    )


def improved(given: Standards, arguments: argparse.Namespace, first: int, last: int) -> Standards:
    """The standards with rates for the years of the study."""
    from jaxgrad.studies.adjusting import improved_over

    standards, names = dict(given.standards), dict(given.names)
    for group, standard in given.standards.items():
        if (text := _for_group(arguments, "improvement", group)) is None:
            raise DataError(f"The group {group!r} has no --improvement. For none, give --improvement {group}=0.")
        try:
            years = arguments.base_year, first, arguments.forecast or last
            standards[group] = improved_over(standard, read_improvement(text), *years)
        except TypeError:
            raise DataError("An improvement is for a table, or for a fit without covariates.") from None
        names[group] += f", improved by {os.path.basename(text)} a year from {arguments.base_year}"
    return Standards(standards, names)
