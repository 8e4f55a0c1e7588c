"""Fit a surface to the earlier years of a file, and set its forecast against the later ones."""

import argparse
import sys
from typing import Any

from jaxgrad.cli.expressions import parse_model
from jaxgrad.cli.observing import add_observation_arguments, observe
from jaxgrad.cli.output import print_json, require_output
from jaxgrad.cli.ranges import add_range_arguments, within_ranges
from jaxgrad.cli.reading import add_file_arguments, read
from jaxgrad.errors import DataError
from jaxgrad.files import write_csv, write_table


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("the test").add_argument
    add("--model", required=True, help="a surface, such as LeeCarter or Plat")
    add("--last-year", metavar="YEAR", type=int, required=True, help="the last year that the fit sees")
    add("--jump-off", choices=("fitted", "observed"), default="fitted", help="the rates that the forecast starts from")
    add("--level", type=float, default=0.95, help="the limits' coverage (default: 0.95)")
    add_observation_arguments(parser)
    add_range_arguments(parser)
    add_file_arguments(parser)
    add = parser.add_argument_group("output").add_argument
    add("-o", "--output", metavar="FILE", help="CSV, TSV, xlsx or Parquet (default: CSV to standard output)")
    add("--json", action="store_true", help="print a list of JSON objects")


def run(arguments: argparse.Namespace) -> None:
    from jaxgrad.projection import backtest

    require_output(arguments.output, "--output", arguments.file)
    model: Any = parse_model(arguments.model)
    data = observe(within_ranges(read(arguments), arguments), arguments)
    try:
        frame = backtest(
            model, data, arguments.last_year, level=arguments.level, start=arguments.jump_off
        ).reset_index()
    except TypeError as error:
        raise DataError(str(error)) from None
    if arguments.output:
        write_table(frame, arguments.output)
    if arguments.json:
        print_json(frame.to_dict("records"))
    elif not arguments.output:
        write_csv(frame, sys.stdout)
