"""Couples on the command line: the flags for the second life, and the model and data that they describe."""

import argparse
import dataclasses
from collections.abc import Callable
from typing import Any

from jaxgrad.cli.expressions import labelled
from jaxgrad.cli.observing import flag, observe, observe_stream
from jaxgrad.errors import DataError
from jaxgrad.files import Table
from jaxgrad.hazards.couples.copulas import COPULAS
from jaxgrad.hazards.couples.model import JointLives
from jaxgrad.observations.couples import ROLES, Couples, couples
from jaxgrad.observations.streams import Stream

# What describes one life's exit, and so is never taken from the first life for the second.
_OWN = ("exit", "event", "lower", "upper", "entry", "cause")
_MODELS = ("model", "ph", "aft", "effect")


def add_couple_arguments(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "couples",
        "With --copula each row is a couple. The flags above describe the first life, and these the second. --model, "
        "--ph, --aft and --effect serve both lives, unless they begin with first= or second=; or before a cause or a "
        "parameter, with first. or second.",
    )
    group.add_argument("--copula", choices=list(COPULAS), help="what joins the two lives' survival functions")
    for name in _OWN:
        group.add_argument(flag(f"second_{name}"), metavar="COLUMN", help=f"as {flag(name)}")
    group.add_argument("--second-covariates", nargs="+", metavar="COLUMN", help="by default, those of --covariates")


def wants_couples(arguments: argparse.Namespace) -> bool:
    """Whether the flags describe couples. Those that do so only in part are refused."""
    given = [name for name in (*_OWN, "covariates") if getattr(arguments, f"second_{name}") is not None]
    if arguments.copula is None:
        if given:
            raise DataError(f"{flag(f'second_{given[0]}')} is for couples. Choose a --copula: {', '.join(COPULAS)}.")
        return False
    others = ("plot", "state", "source", "age", "edges")
    if refused := [flag(name) for name in others if getattr(arguments, name)]:
        raise DataError(f"{' and '.join(refused)} cannot be used with --copula.")
    if not {"exit", "lower", "upper"} & set(given):
        raise DataError("--copula needs the second life's times: --second-exit, or --second-lower and --second-upper.")
    # Left out, these would silently mean an entry at 0, or an event for everyone.
    paired = ["entry", *["event"] * ("exit" in given and "cause" not in given)]
    if lacking := [name for name in paired if getattr(arguments, name) is not None and name not in given]:
        raise DataError(f"{flag(lacking[0])} is for the first life only. Add {flag(f'second_{lacking[0]}')}.")
    return True


def _for(role: str, texts: list[str]) -> list[str]:
    """Those of a flag's values that serve one life, without its prefix."""
    found = []
    for text in texts:
        label, value = labelled(text)
        head, _, rest = (label or "").partition(".")
        if head not in ROLES:
            found.append(text)
        elif head == role:
            found.append(f"{rest}={value}" if rest else value)
    return found


def couple_model(arguments: argparse.Namespace, build: Callable[[argparse.Namespace], Any]) -> JointLives:
    laws = []
    for role in ROLES:
        own = {name: _for(role, getattr(arguments, name)) for name in _MODELS}
        if not own["model"]:
            raise DataError(f"The {role} life has no model. Add one, as in --model {role}=Gompertz.")
        laws.append(build(argparse.Namespace(**vars(arguments) | own)))
    return JointLives(laws[0], laws[1], arguments.copula)


def _of_second_life(arguments: argparse.Namespace) -> argparse.Namespace:
    """The flags as they would be for the second life alone."""
    own = {name: getattr(arguments, f"second_{name}") for name in _OWN}
    own["covariates"] = arguments.second_covariates or arguments.covariates
    # What explains a column of the first life alone does not concern the second.
    for column, names in {"cause": ("censored", "causes", "cause_sets"), "event": ("event_value",)}.items():
        own |= dict.fromkeys(names if own[column] is None else ())
    return argparse.Namespace(**vars(arguments) | own)


def observe_couples(table: Table, arguments: argparse.Namespace) -> Couples:
    return couples(observe(table, arguments), observe(table, _of_second_life(arguments)))


def stream_couples(arguments: argparse.Namespace) -> Stream:
    first, second = map(observe_stream, (arguments, _of_second_life(arguments)))
    return dataclasses.replace(first, readings=first.readings + second.readings)
