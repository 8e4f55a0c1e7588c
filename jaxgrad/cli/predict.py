"""Predict from a saved fit."""

import argparse
import inspect
import sys
from typing import Any

import numpy as np

from jaxgrad import quantities
from jaxgrad.cli.expressions import number
from jaxgrad.cli.output import print_json, require_output
from jaxgrad.cli.reading import add_file_arguments, read
from jaxgrad.covariates.effects import MATRIX, Column, effects, read_variables
from jaxgrad.errors import DataError
from jaxgrad.files import Table, read_table, write_csv, write_table
from jaxgrad.fitting.fitted import Fit
from jaxgrad.hazards.couples.model import JointLives
from jaxgrad.inference.prediction import predict
from jaxgrad.kinds.states.quantities import expected_moves, time_in_state, transition_probability
from jaxgrad.observations import lifetimes
from jaxgrad.saving.document import load

_QUANTITIES: dict[str, Any] = {
    **{name: getattr(quantities, name) for name in quantities.__all__ if name != "simulate"},
    "expected_moves": expected_moves,
    "time_in_state": time_in_state,
    "transition_probability": transition_probability,
}
_OPTIONS: dict[str, dict[str, Any]] = {
    "given": {"metavar": "AGE", "help": "the age at which the life is known to be in force; a number or a column"},
    "cause": {"metavar": "LABEL", "help": "one cause, rather than all"},
    "source": {"metavar": "STATE", "help": "the state at --given, in a multi-state model"},
    "target": {"metavar": "STATE", "help": "the state that is asked about"},
    "move": {"metavar": "A>B", "help": "the move that is counted"},
    "width": {"metavar": "YEARS", "help": "the span of a rate"},
    "interest": {"metavar": "RATE", "help": "the effective rate of interest, such as 0.05 or 5%%"},
    "term": {"metavar": "YEARS", "help": "the term of an annuity or assurance"},
    "deferred": {"metavar": "YEARS", "help": "how long until it begins"},
    "frequency": {"type": int, "metavar": "N", "help": "payments a year"},
    "timing": {"choices": ["advance", "arrears", "continuous"], "help": "when payments are made"},
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("fit", help="a file from jaxgrad fit --save")
    add_file_arguments(parser, optional="a table of covariates, with a row for each prediction")
    group = parser.add_argument_group("what to predict")
    group.add_argument(
        "--quantity", choices=sorted(_QUANTITIES), default="survival", metavar="NAME", help=", ".join(_QUANTITIES)
    )
    group.add_argument("--at", nargs="+", required=True, metavar="T", help="ages, times or probabilities; or a column")
    group.add_argument(
        "--set", action="append", default=[], metavar="NAME=VALUE", help="a covariate's value for all rows"
    )
    group.add_argument("--covariates", nargs="+", metavar="COLUMN", help="the matrix for Linear effects")
    for name, settings in _OPTIONS.items():
        group.add_argument(f"--{name}", **settings)
    group.add_argument("--level", type=float, default=0.95, help="the intervals' coverage")
    group.add_argument("--average", action="store_true", help="average over the table's rows")
    group = parser.add_argument_group("output")
    group.add_argument(
        "-o", "--output", metavar="FILE", help="write CSV or xlsx here, rather than CSV to standard output"
    )
    group.add_argument("--json", action="store_true", help="print a list of JSON objects")


def set_values(texts: list[str]) -> dict[str, Any]:
    """The covariates that --set gives."""
    pairs = [text.partition("=") for text in texts]
    if not all(name and equals for name, equals, _ in pairs):
        raise DataError("--set takes NAME=VALUE.")
    values: dict[str, Any] = {}
    for name, _, text in pairs:
        try:
            values[name.strip()] = float(text)
        except ValueError:
            values[name.strip()] = {"true": True, "false": False}.get(text.strip().lower(), text.strip())
    return values


def _table(fit: Fit, arguments: argparse.Namespace) -> Table | None:
    values = set_values(arguments.set)
    if arguments.file is not None:
        table = read(arguments)
        return table.with_columns(
            {table.find(name) if name in table else name: value for name, value in values.items()}
        )
    if effects(fit.model) and not values:
        names = dict.fromkeys(name for effect in effects(fit.model) for name in read_variables(effect))
        raise DataError(f"The model has covariates ({', '.join(names)}). Give a file of them, or --set NAME=VALUE.")
    return read_table({name: [value] for name, value in values.items()}, keep=arguments.keep) if values else None


def _value(text: str, table: Table | None, flag: str) -> Any:
    if flag == "--interest" and text.endswith("%"):
        return number(text.removesuffix("%"), flag) / 100
    try:
        return Column(table.find(text)) if table is not None and text in table else number(text, flag)
    except DataError:
        if table is None:
            raise
        return Column(table.find(text))


def run(arguments: argparse.Namespace) -> None:
    import pandas as pd

    fit, quantity = load(arguments.fit), _QUANTITIES[arguments.quantity]
    if isinstance(fit.model, JointLives):
        raise DataError(
            "A fit of couples has no one law. In Python, jaxgrad.load reads it, and jaxgrad.predict uses it."
        )
    try:
        quantity.spec.need.require(fit.model)
    except TypeError as error:
        raise DataError(f"--quantity {arguments.quantity} does not suit this fit. {error}") from None
    for source in filter(None, (arguments.fit, arguments.file)):
        require_output(arguments.output, "--output", source)
    table, accepted = _table(fit, arguments), inspect.signature(quantity).parameters
    options = {name: getattr(arguments, name) for name in _OPTIONS if getattr(arguments, name) is not None}
    if extra := [f"--{name}" for name in options if name not in accepted]:
        raise DataError(f"{arguments.quantity} takes no {' or '.join(extra)}.")
    keywords = (
        name for name, item in accepted.items() if item.kind is item.KEYWORD_ONLY and item.default is item.empty
    )
    if needed := [f"--{name}" for name in keywords if name not in options]:
        raise DataError(f"{arguments.quantity} needs {' and '.join(needed)}.")
    options |= {name: _value(options[name], table, f"--{name}") for name in quantity.spec.numbers if name in options}
    at = [_value(text, table, "--at") for text in arguments.at]
    own = isinstance(at[0], Column)
    if len(at) > 1 and any(isinstance(value, Column) for value in at):
        raise DataError("--at takes numbers, or one column.")
    if not arguments.covariates and any(effect.key == MATRIX for effect in effects(fit.model)):
        raise DataError("The model reads a covariate matrix. Name its columns, in order, with --covariates.")

    rows = None if table is None else lifetimes(table, exit=0.0, covariates=arguments.covariates)
    found = predict(
        fit,
        quantity,
        at[0] if own else at,
        covariates=rows,
        level=arguments.level,
        average=arguments.average,
        **options,
    )
    if np.size(found.value) and np.isnan(found.value).all():
        raise DataError(f"The {arguments.quantity} has no value, for the reason above.")
    frame = pd.DataFrame({name: np.ravel(values) for name, values in found._asdict().items()})
    if not own:
        frame.insert(0, quantity.spec.numbers[0], np.resize(at, len(frame)))
    if table is not None and not arguments.average:
        given = table.take(np.repeat(np.arange(len(table)), len(at))).to_pandas()
        frame = pd.concat([given.rename(columns={name: f"{name} (given)" for name in frame}), frame], axis=1)
    if arguments.output:
        write_table(frame, arguments.output)
    if arguments.json:
        print_json(frame.astype(object).where(frame.notna(), None).to_dict("records"))
    elif not arguments.output:
        write_csv(frame, sys.stdout)
