"""Shared frailty on the command line."""

import argparse
from typing import Any

from jaxgrad.cli.observing import flag
from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.parts import SharedFrailty
from jaxgrad.numerics.factors import DISTRIBUTIONS


def add_frailty_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group("shared frailty")
    group.add_argument("--frailty", nargs="+", metavar="COLUMN", help="the groups whose rows share a random factor")
    group.add_argument("--frailty-distribution", choices=DISTRIBUTIONS, help="that factor's; by default gamma")
    group.add_argument(
        "--selected", nargs="?", const="true", type=str.lower, choices=["true", "false"],
        help="with late entry: whether a group is in the data only because its lives survived until then",
    )  # fmt: skip
    group.add_argument("--frailties", metavar="FILE", help="write each group's estimated factor, with limits")


def with_frailty(model: Any, arguments: argparse.Namespace) -> Any:
    if arguments.frailty is None:
        others = ["frailty_distribution", "selected", *["frailties"] * (not isinstance(model, SharedFrailty))]
        if given := [name for name in others if getattr(arguments, name)]:
            raise DataError(f"{flag(given[0])} needs --frailty, the column that names the groups.")
        return model
    if not isinstance(model, Hazard):
        raise DataError("--frailty is for lives or exposures, and not for moves between states or couples.")
    selected = None if arguments.selected is None else arguments.selected == "true"
    return SharedFrailty(model, arguments.frailty, arguments.frailty_distribution or "gamma", selected)
