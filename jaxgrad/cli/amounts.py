"""An amount on the command line: arithmetic in the time `t` and a row's columns. Nothing in it is run as code."""

import ast
import inspect
import operator
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp

from jaxgrad.errors import DataError
from jaxgrad.numerics.precision import Scalar

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
# Each with its number of arguments.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], int]] = {
    "exp": (jnp.exp, 1),
    "log": (jnp.log, 1),
    "floor": (jnp.floor, 1),
    "ceil": (jnp.ceil, 1),
    "min": (jnp.minimum, 2),
    "max": (jnp.maximum, 2),
}


def _operation(node: ast.expr) -> tuple[Callable[..., Any], list[ast.expr]]:
    match node:
        case ast.BinOp(left, sign, right) | ast.Compare(left, [sign], [right]) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)], [left, right]
        case ast.UnaryOp(ast.USub(), operand):
            return operator.neg, [operand]
        case ast.Call(ast.Name(name), operands, []) if name in _FUNCTIONS and len(operands) == _FUNCTIONS[name][1]:
            return _FUNCTIONS[name][0], operands
    raise DataError(
        f"--amount cannot use {ast.unparse(node)!r}. It takes numbers, t, columns, + - * / **, < and >, and "
        f"{', '.join(_FUNCTIONS)}."
    )


def _value(node: ast.expr, values: Mapping[str, Scalar]) -> Scalar:
    if isinstance(node, ast.Name):
        return values[node.id]
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        return jnp.asarray(float(node.value))
    function, operands = _operation(node)
    return 1.0 * function(*(_value(operand, values) for operand in operands))


def parse_amount(text: str) -> Callable[..., Scalar]:
    """The function that text such as `pension * 1.02 ** floor(t)` describes."""
    try:
        tree = ast.parse(text.strip().replace("^", "**"), mode="eval").body
    except (SyntaxError, RecursionError):
        raise DataError(f"--amount {text[:200]!r} cannot be read. Write it as 1.02 ** t.") from None
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    names = [node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and id(node) not in called]

    def amount(t: Scalar, **columns: Scalar) -> Scalar:
        return _value(tree, {"t": t, **columns})

    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    signature = inspect.Signature([inspect.Parameter(name, kind) for name in dict.fromkeys(["t", *names])])
    vars(amount)["__signature__"] = signature
    return amount
