"""Graduate deaths and exposures, with tests and a report."""

import argparse
import dataclasses
import os
import re
import warnings
from collections.abc import Callable
from typing import Any

from jaxgrad.cli.closing import add_closing_arguments, closed, closes, read_tail
from jaxgrad.cli.experiences import add_experience_arguments, read_experience, read_standard
from jaxgrad.cli.expressions import parse_model
from jaxgrad.cli.observing import assignments
from jaxgrad.cli.output import all_or_none, print_json
from jaxgrad.cli.ranges import age_range
from jaxgrad.cli.reading import add_file_arguments
from jaxgrad.errors import DataError, DataWarning
from jaxgrad.files import write_table

_OUTPUTS = ("report", "table", "save", "workbook", "xtbml")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_file_arguments(parser)
    add_experience_arguments(parser)
    add = parser.add_argument_group("candidates").add_argument
    add(
        "--model", action="append", metavar="MODEL",
        help="a law such as 'GM(1, 3)' or Gompertz; spline; whittaker-henderson; or a relation to the standard: "
        "linear, age-linear, additive, proportional or shift (repeatable; default: a range of them)",
    )  # fmt: skip
    add("--fixed", action="append", metavar="NAME=VALUE", help="hold a parameter, in each candidate that has it")
    add("--criterion", choices=("aic", "bic"), default="bic", help="what ranks the candidates (default: bic)")
    add_closing_arguments(parser)
    add = parser.add_argument_group("output").add_argument
    add("--report", metavar="FILE", help="write the report, as one HTML file")
    add("--table", metavar="FILE", help="write the graduated table: CSV, TSV, xlsx or Parquet")
    add("--workbook", metavar="FILE", help="write the basis, parameters, tests, data and life table, as xlsx")
    add("--xtbml", metavar="FILE", help="write the table's rates as XTbML")
    add(
        "--table-ages", metavar="FIRST-LAST", type=age_range,
        help="the table's ages (default: those of the data, and on to any limiting age)",
    )  # fmt: skip
    add("--label", help="the experience's name, for the report's title and a column of the table")
    add("--period", metavar="TEXT", help="the period observed, for the report (default: from a column year or period)")
    add("--save", metavar="FILE", help="save the recommended fit, closed if it is, for jaxgrad predict")
    add("--json", action="store_true", help="print the results as JSON")


def _model(text: str) -> Any:
    from jaxgrad.graduation.candidates import SMOOTHERS
    from jaxgrad.hazards.graduated.relations import RELATIONS

    name = text.strip().casefold().replace("-", "_")
    return name if name in SMOOTHERS or name in RELATIONS else parse_model(text)


def _check_outputs(arguments: argparse.Namespace) -> None:
    inputs = (arguments.file, arguments.exposures, arguments.standard, arguments.tail)
    taken = {os.path.realpath(path): "an input" for path in inputs if path}
    if arguments.workbook and not arguments.workbook.lower().endswith(".xlsx"):
        raise DataError(f"--workbook needs a name that ends in .xlsx, not {arguments.workbook!r}.")
    if arguments.interest is not None and not arguments.workbook:
        raise DataError("--interest is for the annuities of --workbook. For them alone, there is jaxgrad table.")
    for flag in _OUTPUTS:
        if (path := getattr(arguments, flag)) == "-":
            raise DataError(f"--{flag} needs a file. For standard output, use --json.")
        if path and (other := taken.setdefault(os.path.realpath(path), f"--{flag}")) != f"--{flag}":
            raise DataError(f"--{flag} would overwrite {other}, {path!r}. Give it another name.")


def run(arguments: argparse.Namespace) -> None:
    from jaxgrad.graduation import graduate
    from jaxgrad.graduation.life_tables import closed_rates

    _check_outputs(arguments)
    if arguments.standard and not arguments.standard_sheet and arguments.exposures:
        # The Human Mortality Database's files are text, so a sheet can only be the standard's.
        arguments.standard_sheet, arguments.sheet = arguments.sheet, None
    if arguments.table_ages and arguments.table_ages[1] - arguments.table_ages[0] > 10_000:
        raise DataError("--table-ages needs a first and a last age, as in 20-120.")
    ages = arguments.table_ages and range(int(arguments.table_ages[0]), int(arguments.table_ages[1]) + 1)
    models = arguments.model and [_model(text) for text in arguments.model]
    fixed = assignments(arguments.fixed, "--fixed")
    caught: list[warnings.WarningMessage] = []
    try:
        # What the reader skipped belongs in the report too.
        with warnings.catch_warnings(record=True) as caught:
            (data, sources), standard = read_experience(arguments), read_standard(arguments)
    finally:
        for warning in caught:
            warnings.warn(warning.message, stacklevel=1)
    tail = read_tail(arguments, standard)
    # Until it is closed, the graduation may have no rates at the table's ages.
    options = {"standard": standard, "criterion": arguments.criterion, "cause": arguments.cause}
    options["ages"] = None if closes(arguments) else ages
    result = graduate(data, models, **options, fixed=fixed)
    # A workbook of national tables has a sheet for each period.
    sheet = arguments.sheet if re.fullmatch(r"\d{4}(\W\d{2,4})?", arguments.sheet or "") else ""
    result = dataclasses.replace(result, period=arguments.period or result.period or sheet)
    notes = [str(warning.message) for warning in caught if issubclass(warning.category, DataWarning)]
    result, full = (_reworded(result, more, arguments.reword) for more in ([], notes))
    final, table = None, result.table
    if closes(arguments):
        final = closed(full, tail, arguments)
        table = closed_rates(final, result.table, ages)
    _write(full, final, table, ages, arguments, sources | ({"Standard table": standard.name} if standard else {}))
    if arguments.json:
        print_json(as_json(dataclasses.replace(full, table=table)) | ({"closing": final.message} if final else {}))
    else:
        print(result, *[final.message] if final else [], sep="\n\n")
        if not (arguments.table or arguments.report or arguments.workbook or arguments.xtbml):
            shown = table[["age", "q", "q_standard_error", "q_lower", "q_upper", "hazard"]]
            print("\n" + shown.to_string(index=False, float_format="{:.6g}".format))


def _reworded(result: Any, notes: list[str], reword: Callable[[str], str]) -> Any:
    """The graduation with further warnings, and all its advice in the command's own terms."""
    return dataclasses.replace(
        result,
        warnings=tuple(map(reword, (*result.warnings, *notes))),
        candidates=result.candidates.assign(message=result.candidates.message.map(reword)),
        fit=dataclasses.replace(result.fit, message=reword(result.fit.message)),
    )


def _write(
    result: Any, final: Any, table: Any, ages: Any, arguments: argparse.Namespace, sources: dict[str, str]
) -> None:
    """Write every output or none: each replaces its old file only when all have been made."""
    chosen: dict[str, list[str]] = {}
    for name, value in arguments.where:
        chosen.setdefault(name, []).append(value)
    labels = {name: ", ".join(values) for name, values in chosen.items()}
    selection = "; ".join(f"{name} {value}" for name, value in labels.items())
    file = sources["File"].split(" and ")[0] if arguments.exposures else sources["File"]
    title = arguments.label or ", ".join(filter(None, [file, arguments.sheet, arguments.sex, selection]))
    sources |= {"Rows": selection} if selection else {}
    names = {flag: path for flag in _OUTPUTS if (path := getattr(arguments, flag))}
    with all_or_none(names.values()) as temporary:
        paths = {flag: temporary[path] for flag, path in names.items()}
        if "table" in paths:
            labels |= {"label": arguments.label} if arguments.label else {}
            labels |= {"decrement": ", ".join(result.causes)} if result.causes else {}
            frame = table.assign(**{name: value for name, value in labels.items() if name not in table})
            write_table(frame, paths["table"])
        if "save" in paths:
            from jaxgrad.saving.document import save

            save(final or result.fit, paths["save"])
        if "xtbml" in paths:
            from jaxgrad.graduation import write_xtbml

            write_xtbml(final or result, paths["xtbml"], ages, name=title)
        if "workbook" in paths:
            from jaxgrad.report.workbook import write_workbook

            options = {"interest": arguments.interest, "radix": arguments.radix, "label": title, "sources": sources}
            write_workbook(final or result, paths["workbook"], ages, **options)
        if "report" in paths:
            from jaxgrad.report import write_report

            write_report(final or result, paths["report"], label=title, sources=sources, ages=ages if final else None)


def _tests(tests: Any) -> dict[str, Any] | None:
    names = ("statistic", "degrees_of_freedom", "p_value", "verdict", "note", "meaning")
    return tests and {key: {name: outcome[name] for name in names} for key, outcome in tests.items()}


def as_json(result: Any) -> dict[str, Any]:
    of_fit = ("status", "log_likelihood", "degrees_of_freedom", "estimates", "standard_errors", "covariance")
    of_choice: tuple[str, ...] = ("formula", "passed", "reason", "warnings", "criterion", "dispersion", "overdispersed")
    of_choice += ("causes", "period", "basis")
    return {
        "model": result.name,
        **{name: getattr(result, name) for name in of_choice},
        **{name: getattr(result.fit, name) for name in of_fit},
        "tests": _tests(result.tests),
        "standard": result.standard and result.standard.name,
        "standard_tests": _tests(result.standard_tests),
        "candidates": result.candidates.reset_index().to_dict("records"),
        "deviations": result.tests.deviations.to_dict("records"),
        "table": result.table.to_dict("records"),
    }
