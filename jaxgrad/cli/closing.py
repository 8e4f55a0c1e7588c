"""The arguments that close a table, and those of the life table, which `table` and `graduate` share."""

import argparse
import os
from typing import Any

from jaxgrad.cli.experiences import is_saved_fit, read_standard
from jaxgrad.cli.expressions import parse_model
from jaxgrad.cli.ranges import age_range
from jaxgrad.errors import DataError

_FLAGS = ("tail", "blend", "fit_ages", "limiting_age")


def _ages(text: str) -> tuple[float, float]:
    return (float(text),) * 2 if text.strip().isdecimal() else age_range(text)  # type: ignore[return-value]


def rate(text: str) -> float:
    try:
        return float(f"{text.strip().removesuffix('%').strip()}e-2") if text.strip().endswith("%") else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"{text!r} is not a rate such as 0.04 or 4%") from None


def add_closing_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("closing the table at old ages").add_argument
    add(
        "--tail", metavar="LAW|FILE",
        help="what the table passes into: a law to fit to its rates, such as Kannisto; a law with its values, such as "
        "'Gompertz(mode=88, scale=9)'; or a file with a standard table or a saved fit",
    )  # fmt: skip
    add("--blend", metavar="FIRST-LAST", type=_ages, help="where it does so (default: the last ten years of the data)")
    add(
        "--fit-ages",
        metavar="FIRST-LAST",
        type=_ages,
        help="where the law is fitted (default: the blend, and ten more)",
    )
    add(
        "--limiting-age", metavar="AGE", type=int, help="the age whose rate is 1 (default with a tail: 120, or its own)"
    )
    pairs: dict[str, Any] = {"metavar": "NAME=VALUE", "action": "append", "default": []}
    add("--tail-sheet", metavar="NAME", help="the sheet of the tail's table, if it is in a workbook")
    add("--tail-where", **pairs, help="use only its rows with this value (repeatable)")
    add("--tail-option", **pairs, help="age, q, hazard, sex, part, or an option for reading text (repeatable)")
    add = parser.add_argument_group("the life table").add_argument
    add("--interest", metavar="RATE", type=rate, help="the effective rate for annuities, such as 0.04 or 4%%")
    add(
        "--radix", metavar="LIVES", type=float, default=100_000, help="the survivors at the first age (default: 100000)"
    )


def closes(arguments: argparse.Namespace) -> bool:
    return any(getattr(arguments, name) is not None for name in _FLAGS)


def read_tail(arguments: argparse.Namespace, standard: Any = None) -> Any:
    """The law, table or fit that --tail names, or None."""
    text = arguments.tail
    if text is None or not os.path.isfile(text):
        if arguments.tail_sheet or arguments.tail_where or arguments.tail_option:
            raise DataError("The options of a tail's table need one: give --tail a file that exists.")
        if text == "standard" and standard is not None:
            return standard
        if text and "(" not in text and (os.sep in text or "." in text):
            raise DataError(f"There is no file {text}.")
        return None if text is None else parse_model(text)
    if is_saved_fit(text):
        from jaxgrad.saving.document import load

        return load(text)
    pairs = {f"standard_{name}": _pairs(getattr(arguments, f"tail_{name}"), name) for name in ("where", "option")}
    try:
        return read_standard(
            argparse.Namespace(standard=text, standard_sheet=arguments.tail_sheet, sex=arguments.sex, **pairs)
        )
    except DataError as error:
        raise DataError(str(error).replace("--standard-", "--tail-")) from None


def _pairs(texts: list[str], name: str) -> list[tuple[str, str]]:
    pairs = [text.partition("=") for text in texts]
    if not all(key.strip() and equals for key, equals, _ in pairs):
        raise DataError(f"--tail-{name} takes NAME=VALUE.")
    return [(key.strip(), value.strip()) for key, _, value in pairs]


def closed(source: Any, tail: Any, arguments: argparse.Namespace, **options: Any) -> Any:
    """The source, closed as the arguments say."""
    from jaxgrad.graduation import close_table

    try:
        return close_table(source, tail, **{name: getattr(arguments, name) for name in _FLAGS[1:]}, **options)
    except TypeError as error:
        raise DataError(str(error)) from None


def read_improvement(text: str) -> Any:
    from jaxgrad.graduation import read_improvement_scale

    if os.path.isfile(text):
        return read_improvement_scale(text)
    try:
        return rate(text)
    except argparse.ArgumentTypeError:
        raise DataError(f"--improvement takes a rate such as 1.5%, or a file that exists; not {text!r}.") from None
