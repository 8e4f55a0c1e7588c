"""Write a life table with annuities, from a saved fit or a standard table."""

import argparse
import dataclasses
import os
import sys
import warnings
from typing import Any

import numpy as np

from jaxgrad.cli.closing import add_closing_arguments, closed, closes, read_improvement, read_tail
from jaxgrad.cli.experiences import is_saved_fit
from jaxgrad.cli.output import all_or_none, print_json, require_output
from jaxgrad.cli.predict import set_values
from jaxgrad.cli.ranges import age_range
from jaxgrad.cli.reading import _OPTIONS as READING
from jaxgrad.cli.reading import _condition
from jaxgrad.errors import DataError, DataWarning
from jaxgrad.files import write_csv, write_table

_FORM = ("sheet", "sex", "encoding", "separator", "header", "decimal")
_STANDARD = (*_FORM, "where", "age", "q", "hazard", "part")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", help="a saved fit; or XTbML, the Society of Actuaries' CSV, or a table of age and q")
    add = parser.add_argument_group("which table").add_argument
    add(
        "--ages",
        metavar="FIRST-LAST",
        type=age_range,
        help="such as 60-120 or 60+ (default: the table's or the data's)",
    )
    add("--set", action="append", default=[], metavar="NAME=VALUE", help="a covariate's value (repeatable)")
    add("--selected-at", metavar="AGE", type=int, help="of a select table, the life selected at this age")
    add("--year", type=int, help="of a surface, forecast or trend, the period table of this year")
    add("--born", metavar="YEAR", type=int, help="of a surface, forecast or trend, the table of this cohort")
    add("--forecast", metavar="YEAR", type=int, help="first carry a surface, or an improvement, on to this year")
    add(
        "--improvement",
        metavar="RATE|FILE",
        help="the yearly fall in q, such as 1.5%%, or a scale by age, or age and year",
    )
    add("--base-year", metavar="YEAR", type=int, help="the year that the rates are of, from which they improve")
    add("--cause", metavar="LABEL", help="of several decrements, the one to close (default: death)")
    add_closing_arguments(parser)
    add = parser.add_argument_group("reading a standard table").add_argument
    add("--age", metavar="COLUMN", help="the ages (default: age or x)")
    add("--q", metavar="COLUMN", help="the rates (default: q, qx or rate)")
    add("--hazard", metavar="COLUMN", help="or the hazards or central rates (default if no q: hazard, mu or mx)")
    add("--part", metavar="N", type=int, help="which of several tables in a file of the Society's")
    add("--where", metavar="NAME=VALUE", type=_condition, action="append", help="use only these rows (repeatable)")
    for name in _FORM:
        add(f"--{name}", **READING[name])
    add = parser.add_argument_group("output").add_argument
    add(
        "-o", "--output", metavar="FILE", action="append", default=[],
        help="a workbook (.xlsx), XTbML (.xml), or CSV, TSV or Parquet (repeatable; default: CSV to standard output)",
    )  # fmt: skip
    add("--label", help="the table's name, in a workbook or XTbML")
    add("--level", type=float, default=0.95, help="the limits' coverage (default: 0.95)")
    add("--save", metavar="FILE", help="save the table as a fit, for jaxgrad predict")
    add("--json", action="store_true", help="print a list of JSON objects")


def _source(arguments: argparse.Namespace) -> Any:
    from jaxgrad.graduation import read_standard_table
    from jaxgrad.saving.document import load

    options = {name: value for name in _STANDARD if (value := getattr(arguments, name)) is not None}
    if is_saved_fit(arguments.file):
        if options:
            advice = " To choose a covariate's value, there is --set." * bool({"sex", "where"} & set(options))
            raise DataError(f"--{next(iter(options))} is for reading a standard table, not a saved fit.{advice}")
        return load(arguments.file)
    if len(where := dict(options.pop("where", []))) < len(arguments.where or []):
        raise DataError("A table has one rate for each age, so --where takes one value for each column.")
    return read_standard_table(arguments.file, where=where, **options)


def _improved(source: Any, covariates: Any, arguments: argparse.Namespace) -> Any:
    """One life's rates in the base year, carried on by the improvement."""
    from jaxgrad.graduation.setting import as_fit, one_law
    from jaxgrad.hazards.graduated.select import selection_of
    from jaxgrad.hazards.surfaces.lexis import by_calendar
    from jaxgrad.projection import forecast

    if None in (arguments.improvement, arguments.base_year, arguments.forecast):
        raise DataError("An improvement needs all of --improvement, --base-year and --forecast, its last year.")
    by_year = by_calendar(as_fit(source).model)
    fit = one_law(source, covariates, year=arguments.base_year if by_year else None, selected_at=arguments.selected_at)
    if selection_of(fit.model) is not None and arguments.selected_at is None:
        raise DataError("A select table is improved for one life at a time. Give --selected-at.")
    if len(fit.model.by_cause()) > 1:
        raise DataError("An improvement is for one decrement, and this fit has several.")
    options = {"improvement": read_improvement(arguments.improvement), "base_year": arguments.base_year}
    future = forecast(fit, arguments.forecast, **options)
    note = (
        f"Improved by {os.path.basename(arguments.improvement)} a year from {arguments.base_year} to "
        f"{arguments.forecast}, which is taken as certain."
    )
    return dataclasses.replace(future, message=f"{fit.message} {note}".strip())


def _law(arguments: argparse.Namespace) -> Any:
    """The one law in age that the arguments choose, closed if they ask for that."""
    from jaxgrad.covariates.effects import effects, read_variables
    from jaxgrad.files.options import fold
    from jaxgrad.graduation.setting import as_fit, one_law, trends
    from jaxgrad.projection import forecast

    source, tail = _source(arguments), read_tail(arguments)
    values = {name: [value] for name, value in set_values(arguments.set).items()}
    selected_at = arguments.selected_at
    try:
        read = {fold(name): name for effect in effects(as_fit(source).model) for name in read_variables(effect)}
        if read and (unknown := [name for name in values if fold(name) not in read]):
            raise DataError(f"The model has no covariate {unknown[0]!r}. It has {', '.join(read.values())}.")
        if arguments.improvement is not None or arguments.base_year is not None:
            source, values, selected_at = _improved(source, values or None, arguments), {}, None
        elif arguments.forecast is not None and not trends(as_fit(source).model):
            source = forecast(source, arguments.forecast)
        fit = one_law(source, values or None, year=arguments.year, born=arguments.born)
        if closes(arguments):
            fit = closed(fit, tail, arguments, cause=arguments.cause)
        elif arguments.cause is not None:
            raise DataError("--cause names the decrement to close, so it needs --tail or --limiting-age.")
        # A select life is closed with the tail of the ultimate rates, so that it agrees with the whole table.
        return fit if selected_at is None else one_law(fit, selected_at=selected_at)
    except TypeError as error:
        raise DataError(f"This file gives no such life table. {error}") from None


def _ages(fit: Any, given: tuple[float, float] | None) -> np.ndarray | None:
    from jaxgrad.graduation.life_tables import table_ages

    if given is None:
        return None
    first, last = given[0], table_ages(fit, None)[-1] if np.isinf(given[1]) else given[1]
    if not 0 <= last - first <= 10_000:
        raise DataError(f"--ages must run upward, and within the table, as in 60-120; not from {first:g} to {last:g}.")
    return np.arange(first, last + 1)


def _check_outputs(arguments: argparse.Namespace) -> list[str]:
    paths = [*arguments.output, *filter(None, [arguments.save])]
    for path in paths:
        if path == "-":
            raise DataError("An output needs a file. For standard output, leave out --output.")
        for source in filter(None, (arguments.file, arguments.tail, arguments.improvement)):
            require_output(path, "--save" if path == arguments.save else "--output", source)
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise DataError("Two outputs have the same name. Give each its own.")
    return paths


def run(arguments: argparse.Namespace) -> None:
    from jaxgrad.graduation import write_xtbml
    from jaxgrad.graduation.life_tables import full_table
    from jaxgrad.hazards.graduated.select import selection_of
    from jaxgrad.saving.document import save

    paths, fit = _check_outputs(arguments), _law(arguments)
    ages, label = _ages(fit, arguments.ages), arguments.label or ""
    kinds = {path: os.path.splitext(path)[1].lower() for path in arguments.output}
    plain = arguments.json or not kinds or set(kinds.values()) - {".xml", ".xlsx"}
    frame: Any = None
    notes: list[str] = []
    if plain or ".xlsx" in kinds.values():
        frame, notes = full_table(fit, ages, arguments.interest, arguments.radix, arguments.level)
        notes = [arguments.reword(note) for note in notes]
    ultimate = (
        "This is a select table, and the life table is of its ultimate rates. For a select life, give --selected-at."
    )
    for note in notes + [ultimate] * bool(plain and selection_of(fit.model) is not None):
        warnings.warn(note, DataWarning, stacklevel=1)
    with all_or_none(paths) as temporary:
        for path, kind in kinds.items():
            if kind == ".xml":
                write_xtbml(fit, temporary[path], ages, name=label)
            elif kind == ".xlsx":
                from jaxgrad.files.sheets import write_sheets
                from jaxgrad.report.workbook import sheets_of

                options = {"interest": arguments.interest, "level": arguments.level, "bounded": ages is not None}
                sources = {"File": os.path.basename(arguments.file)}
                write_sheets(sheets_of(fit, frame, notes, label=label, sources=sources, **options), temporary[path])
            else:
                write_table(frame, temporary[path])
        if arguments.save:
            save(fit, temporary[arguments.save])
    if closes(arguments):
        print(fit.message, file=sys.stderr)
    if frame is not None and arguments.json:
        print_json(frame.to_dict("records"))
    elif not kinds:
        write_csv(frame, sys.stdout)
