"""The public names, their signatures and the command line's flags, which are kept for good.

A line may be added to public_names.txt, or gain an argument with a default. Write the file anew with
`python -m tests.test_public_names`, and read its difference before you commit it.
"""

import dataclasses
import inspect
import re
import sys
from pathlib import Path

import equinox as eqx

import jaxgrad as jg
from jaxgrad import cli
from jaxgrad.fitting.each import Fits
from jaxgrad.fitting.pure import Maximum, Status
from jaxgrad.fitting.sparse.path import PenaltyPath
from jaxgrad.inference.bootstrap import Bootstrap
from jaxgrad.inference.comparison import LikelihoodRatioTest
from jaxgrad.inference.prediction import Prediction
from jaxgrad.inference.profiles import Contours, Profile
from jaxgrad.scores.horizons import AUC, BrierScore
from jaxgrad.scores.ranking import Concordance

LISTING = Path(__file__).with_name("public_names.txt")
# Classes that users get back from a function, and never build.
RESULTS = (
    AUC,
    BrierScore,
    Concordance,
    PenaltyPath,
    Bootstrap,
    Contours,
    Fits,
    LikelihoodRatioTest,
    Maximum,
    Prediction,
    Profile,
    Status,
)
# Members that one module of the package offers another. The reference leaves them out too.
INTERNAL = (
    "without",
    "replace",
    "maxima",
    "statuses",
    "describe_rows",
    "missing_advice",
    "require_ages",
    "key",
    "logistic",
)
RETURNED = (*RESULTS, jg.Fit, jg.Observations, jg.Table, jg.Sketch, jg.Graduation, jg.GraduationTests)


def signature(function):
    found = inspect.signature(function)
    plain = [item.replace(annotation=item.empty) for name, item in found.parameters.items() if name != "self"]
    return re.sub(r"=<.*?0x\w+>", "=...", str(found.replace(parameters=plain, return_annotation=found.empty)))


def describe(name, thing):
    if not inspect.isclass(thing):
        yield name + (signature(thing) if callable(thing) else "")
    elif issubclass(thing, Exception):
        yield f"{name}: {thing.__base__.__name__}"
    else:
        fields = (
            [field.name for field in dataclasses.fields(thing)]
            if dataclasses.is_dataclass(thing)
            else getattr(thing, "_fields", ())
        )
        built = "" if thing in RETURNED or not dataclasses.is_dataclass(thing) else signature(thing.__init__)
        yield f"{name}{built}: {' '.join(field for field in fields if not field.startswith('_'))}".rstrip(": ")
        inherited = {
            *dir(eqx.Module),
            *dir(tuple),
            *fields,
            *(dir(jg.Hazard) if thing is not jg.Hazard and issubclass(thing, jg.Hazard) else ()),
        }
        for member in sorted(set(vars(thing)) - inherited):
            if not member.startswith(("_", "tree_", "set_")) and member not in INTERNAL:
                yield from describe(f"{name}.{member}", getattr(thing, member))


def listing():
    for module in (jg, jg.classical, jg.crude, jg.plot, jg.sklearn):
        for name in sorted(module.__all__):
            yield from describe(f"{module.__name__}.{name}", getattr(module, name))
    for result in RESULTS:
        yield from describe(result.__name__, result)
    yield f"HazardRegressor{signature(jg.sklearn.HazardRegressor.__init__)}"
    commands = cli.build_parser(list(cli.COMMANDS))._subparsers._group_actions[0].choices
    for name, parser in commands.items():
        for action in parser._actions[1:]:
            yield f"jaxgrad {name} {' '.join(action.option_strings) or action.dest.upper()}"


def test_nothing_public_has_changed_unnoticed():
    assert list(listing()) == LISTING.read_text().splitlines()


def test_everything_public_is_in_the_reference():
    reference = (Path(__file__).parent.parent / "docs" / "reference.md").read_text()
    assert [name for name in jg.__all__ if f"jaxgrad.{name}\n" not in reference] == []


def test_packages_still_offer_what_has_moved_to_a_kind():
    from jaxgrad.likelihood import find_mesh
    from jaxgrad.quantities import expected_moves, time_in_state, transition_probability

    for function in (find_mesh, expected_moves, time_in_state, transition_probability):
        assert function is getattr(jg, function.__name__)


if __name__ == "__main__":
    sys.exit(LISTING.write_text("\n".join(listing()) + "\n") == 0)
