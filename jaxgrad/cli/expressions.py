"""Reading a model from the command line, as the expression that builds it. Nothing in it is run as code."""

import ast
import difflib
import re
from typing import Any

from jaxgrad.errors import DataError
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.catalog import catalog


def _build(name: str, args: list[Any], options: dict[str, Any]) -> Any:
    models = {key.casefold(): value for key, value in catalog().items()}
    key = name.casefold().replace("_", "")
    if key not in models:
        near = [models[other].__name__ for other in difflib.get_close_matches(key, models, 3)]
        hint = f" Did you mean {' or '.join(near)}?" if near else ""
        raise DataError(f"There is no model {name!r}.{hint} `jaxgrad models` lists them.")
    try:
        return models[key](*args, **options)
    except TypeError as error:
        raise DataError(f"{models[key].__name__} cannot be built so: {error}") from None


def _value(node: ast.expr) -> Any:
    if isinstance(node, ast.Name):
        return _build(node.id, [], {})
    if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) and all(word.arg for word in node.keywords):
        options = {str(word.arg): _value(word.value) for word in node.keywords}
        return _build(node.func.id, [_value(argument) for argument in node.args], options)
    if isinstance(node, ast.List | ast.Tuple):
        return [_value(item) for item in node.elts]
    if isinstance(node, ast.Dict) and all(node.keys):
        return {ast.literal_eval(key): _value(value) for key, value in zip(node.keys, node.values, strict=True) if key}
    try:
        return ast.literal_eval(node)
    except ValueError:
        raise DataError(f"{ast.unparse(node)!r} is not a model, a number, a list or a quoted formula.") from None


def parse_model(text: str) -> Hazard:
    """The model that text such as `Weibull` or `PiecewiseConstant(knots=[60, 70])` names."""
    text = text.strip()
    try:
        tree = ast.parse(text.replace("-", "") if re.fullmatch(r"[A-Za-z-]+", text) else text, mode="eval").body
    except SyntaxError:
        raise DataError(f"The model {text!r} cannot be read. Write it as Weibull, or as GM(1, 2).") from None
    model = _value(tree)
    if not isinstance(model, Hazard):
        raise DataError(f"{text!r} is not a model. `jaxgrad models` lists them.")
    return model


def labelled(text: str) -> tuple[str | None, str]:
    """The two sides of `label=value`. An equals sign inside brackets belongs to the value."""
    match = re.fullmatch(r"([^=(\[]+(?:\[[\d, ]+\])?)=(?!=)(.*)", text, re.DOTALL)
    return (match[1].strip(), match[2].strip()) if match else (None, text)


def number(text: str, flag: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise DataError(f"{flag} needs a number, not {text!r}.") from None
