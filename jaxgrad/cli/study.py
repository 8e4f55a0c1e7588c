"""Set the events in some records against those that a standard table or a saved fit expects."""

import argparse
import contextlib
import os
import sys
import warnings
from typing import Any

from jaxgrad.cli import records, study_standards
from jaxgrad.cli.experiences import read_experience
from jaxgrad.cli.expressions import number
from jaxgrad.cli.observing import flag
from jaxgrad.cli.output import require_output
from jaxgrad.cli.reading import add_file_arguments, read
from jaxgrad.errors import DataError, DataWarning
from jaxgrad.files import Table, write_atomically, write_csv, write_table
from jaxgrad.observations import Observations, lifetimes

_COUNTED = {
    "age": "the age or band of ages (default: age, or else duration)",
    "deaths": "the deaths (default: deaths)",
    "central": "the years lived (default: central)",
    "initial": "instead, the lives at risk",
    "variance_ratio": "for duplicate policies (default: variance_ratio, or 1)",
}
_OF_RECORDS = (
    "exit", "entry", "event", "event_value", "cause", "censored", "count", "weight", "amount", "start", "exposure",
    "id", *records.TIME_FLAGS,
)  # fmt: skip


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_file_arguments(parser)
    records.add_record_arguments(parser)
    study_standards.add_arguments(parser)
    add = parser.add_argument_group("what is expected").add_argument
    add(
        "--exposure", choices=("central", "initial"),
        help="central: the hazard over the time lived (default); initial: q times the initial exposure",
    )  # fmt: skip
    add("--scale", choices=("age", "duration"), help="what the standard is by (default: as it says, or else age)")
    add(
        "--outside",
        choices=("raise", "drop"),
        default="raise",
        help="drop: leave out ages with no rate, and count them",
    )
    add("--id", metavar="COLUMN", help="whose spell it is, for a fit that was made with --id")
    add("--covariates", nargs="+", metavar="COLUMN", help="the matrix for a fit's Linear effects")

    by = "age, duration, year, policy_year, policy_quarter, policy_month or columns, separated by commas"
    add = records.add_table_arguments(parser, f"{by} (default: one row for the whole study)").add_argument
    add("--band", metavar="NAME=WIDTH|EDGES", action="append", help="as in age=5 or premium=500,1000 (repeatable)")
    add("--credibility", choices=("limited-fluctuation", "buhlmann"), help="add each row's credibility, and a blend")
    add("--tolerance", type=float, default=0.05, help="the error of a fully credible ratio (default: 0.05)")
    add("--report", metavar="FILE", help="write a report with plots, as one HTML file")
    add("--label", help="the study's name, for the report's title")

    add = parser.add_argument_group("deaths and exposures, in place of records").add_argument
    for name, meaning in _COUNTED.items():
        add(flag(name), metavar="COLUMN", help=meaning)
    parser.set_defaults(age_definition=None)


def _bands(texts: list[str] | None) -> dict[str, Any]:
    bands: dict[str, Any] = {}
    for text in texts or ():
        name, _, values = text.rpartition("=")
        if not name.strip() or name.strip() in bands:
            raise DataError(
                f"--band takes a name once, with a width or with edges, as in 'age=5' or 'age=60,70'; not {text!r}."
            )
        numbers = [number(value, "--band") for value in values.removesuffix(",").split(",")]
        bands[name.strip()] = numbers if "," in values else numbers[0]
    return bands


def _check_outputs(arguments: argparse.Namespace) -> None:
    output = None if arguments.output == "-" else arguments.output
    if arguments.report == "-":
        raise DataError("--report needs a file.")
    for source in filter(None, (arguments.file, arguments.exposures, *study_standards.files(arguments))):
        require_output(output, "--output", source)
        require_output(arguments.report, "--report", source)
    if output and arguments.report and os.path.realpath(output) == os.path.realpath(arguments.report):
        raise DataError("--report would overwrite --output. Give it another name.")


def _observed(
    arguments: argparse.Namespace, table: Table, columns: list[str]
) -> tuple[Observations, dict[str, Any], str]:
    """The data, the keywords of `experience_study` that go with them, and what was read. `columns` are read later."""
    of_records = [flag(name) for name in _OF_RECORDS if getattr(arguments, name)]
    counted = [flag(name) for name in (*_COUNTED, "exposures") if getattr(arguments, name)]
    if counted or ("deaths" in table and "exit" not in table and not (arguments.exit or arguments.duration)):
        if of_records:
            raise DataError(f"{of_records[0]} is for records of lives, and not for deaths and exposures.")
        if arguments.central and arguments.initial:
            raise DataError("Give one of --central and --initial, not both.")
        if not (arguments.age or "age" in table or arguments.scale == "duration") and "duration" in table:
            raise DataError(
                "The rows have durations but no ages. If the standard is by duration, pass --scale duration."
            )
        age = arguments.age or ("duration" if arguments.scale == "duration" and "duration" in table else None)
        data = read_experience(argparse.Namespace(**vars(arguments) | {"age": age}, ages=None, policies=None), table)[0]
        data = records.complete(data, arguments, columns)
        return data, {}, f"Rows read: {len(data):,}."
    lives = records.read_lives(arguments, table, arguments.scale, **{"id": arguments.id} if arguments.id else {})
    records.require_one_kind(lives, table)
    lives = records.for_table(lives, arguments, columns)
    options = {"amount": arguments.amount, "age_definition": arguments.age_definition or "last", **lives.origins}
    return lives.data, options, records.records_counted(table, lives.data)


def _study(arguments: argparse.Namespace) -> tuple[Any, str]:
    from jaxgrad.graduation.description import scale_of
    from jaxgrad.studies import experience_study
    from jaxgrad.studies.calendar_years import years_lived
    from jaxgrad.studies.cells import TIME_SCALES
    from jaxgrad.studies.standards import model_of, variables

    bands, given, table = _bands(arguments.band), study_standards.read_standards(arguments), read(arguments)
    by = records.by_names(arguments, table, (*TIME_SCALES, *map(str.lower, bands)))
    if arguments.scale is None and all(scale_of(each) == "duration" for each in given.standards.values()):
        arguments.scale = "duration"
    columns = [*by, *bands, *(arguments.covariates or ()), *filter(None, [arguments.standard_by])]
    columns += [name for standard in given.standards.values() for name in variables(model_of(standard))]
    data, options, said = _observed(arguments, table, [name for name in columns if name.lower() not in TIME_SCALES])
    if arguments.covariates:
        data = data.replace(covariates=lifetimes(data.table, exit=0.0, covariates=arguments.covariates).covariates)
    if arguments.improvement:
        given = study_standards.improved(given, arguments, *years_lived(data, options.get("birth")))
    options |= {
        name: getattr(arguments, name) for name in ("standard_by", "tolerance", "exposure", "scale", "outside", "level")
    }
    credibility = arguments.credibility and arguments.credibility.replace("-", "_")
    study = experience_study(
        data, given.argument, by, bands=bands, cause=arguments.decrement, credibility=credibility, **options
    )
    study.attrs["standard"] = str(given)
    if not study.attrs["causes"] and data.kind is None and not (arguments.event or arguments.cause or "event" in table):
        said += " Every exit is an event."
    return study, said


def _described(arguments: argparse.Namespace, said: str) -> tuple[str, dict[str, str], str]:
    """The study's title, its sources and its period."""
    name = "standard input" if arguments.file == "-" else os.path.basename(arguments.file)
    sources = {"File": name, "Rows": "; ".join(f"{column} {value}" for column, value in arguments.where)}
    sources |= {"Amounts": arguments.amount, "Weights": arguments.weight, "Read": said}
    window = (f"{word} {day}" for word, day in (("from", arguments.start), ("to", arguments.end)) if day)
    sources = {heading: text for heading, text in sources.items() if text}
    return arguments.label or name, sources, " ".join(window)


def run(arguments: argparse.Namespace) -> None:
    _check_outputs(arguments)
    caught: list[warnings.WarningMessage] = []
    try:
        # What the readers left out belongs in the report too.
        with warnings.catch_warnings(record=True) as caught:
            study, said = _study(arguments)
    finally:
        for warning in caught:
            warnings.warn(warning.message, stacklevel=1)
    notes = (str(warning.message) for warning in caught if issubclass(warning.category, DataWarning))
    study.attrs["notes"] = tuple(map(arguments.reword, notes))
    label, sources, period = _described(arguments, said)
    with contextlib.ExitStack() as stack:
        # The report replaces its old file only once the table is written too.
        if arguments.report:
            from jaxgrad.report import write_report

            path = stack.enter_context(write_atomically(arguments.report))
            write_report(study, path, label=label, sources=sources, period=period)
        if (arguments.output or "").lower().endswith(".xlsx"):
            from jaxgrad.report.study_workbook import write_study_workbook

            write_study_workbook(study, arguments.output, label, sources | {"Period": period})
        elif arguments.output not in (None, "-"):
            write_table(study, arguments.output)
    if arguments.output in (None, "-"):
        write_csv(study, sys.stdout)
    causes = f" ({', '.join(study.attrs['causes'])})" * bool(study.attrs["causes"])
    print(
        f"{said} Actual: {study.actual.sum():,.10g}{causes}. Expected, by {study.attrs['scale']}: "
        f"{study.expected.sum():,.2f}. Rows: {len(study):,}.",
        file=sys.stderr,
    )
