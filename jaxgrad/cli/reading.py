"""The arguments with which every command reads its table."""

import argparse

from jaxgrad.files import Table, read_table


def add_file_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file")
    parser.add_argument("--sheet")
    parser.add_argument("--where", action="append", default=[], metavar="NAME=VALUE")


def read(arguments: argparse.Namespace) -> Table:
    table = read_table(arguments.file, sheet=arguments.sheet)
    return table.where(dict(condition.split("=", 1) for condition in arguments.where))
