"""Formulas with interactions or transforms, through formulaic, and guards against what it lets pass."""

import ast
import dataclasses
import json
import math
import re
import threading
import warnings
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS

from jaxgrad.errors import DataError
from jaxgrad.files import Table
from jaxgrad.hazards.formulas import Encoding, require_few_columns, require_few_levels

# Warning filters belong to the whole process.
_LOCK = threading.Lock()


def parse(text: str) -> Any:
    """The formula with an intercept, so that each category gives up its first level. The intercept is dropped later."""
    try:
        formula = formulaic.Formula(f"{text} + 1")
    except (FormulaicError, SyntaxError) as error:
        raise DataError(f"The formula {text!r} cannot be read: {str(error).splitlines()[0]}") from None
    if not isinstance(formula, formulaic.SimpleFormula):
        raise DataError(f"The formula {text!r} must be a right-hand side alone, such as 'sex + age', with no ~ or |.")
    return formula


def expression(factor: Any) -> tuple[ast.expr, dict[str, str]]:
    """A factor's Python expression, and the column names that backticks hid behind placeholders in it."""
    quoted: dict[str, str] = {}

    def hide(match: re.Match[str]) -> str:
        quoted[f"quoted_{len(quoted)}_"] = match[1]
        return f"quoted_{len(quoted) - 1}_"

    try:
        return ast.parse(re.sub(r"`([^`]*)`", hide, factor.expr).strip(), mode="eval").body, quoted
    except SyntaxError as error:
        raise DataError(f"The term {factor.expr!r} cannot be read: {error.msg}.") from None


def _factor_variables(factor: Any) -> list[str]:
    if factor.eval_method is not Factor.EvalMethod.PYTHON:
        return [factor.expr] if factor.eval_method is Factor.EvalMethod.LOOKUP else []
    tree, quoted = expression(factor)
    called = {id(node.func) for node in ast.walk(tree) if isinstance(node, ast.Call)}
    names = [node.id for node in ast.walk(tree) if isinstance(node, ast.Name) and id(node) not in called]
    modules = ("np", "contr", "Treatment", "Poly", "Sum", "Helmert", "Diff", "int", "float", "str")
    return [quoted.get(name, name) for name in names if name not in modules]


def variables(text: str) -> list[str]:
    return list(dict.fromkeys(v for term in parse(text) for f in term.factors for v in _factor_variables(f)))


def _category(data: Any, *args: Any, **options: Any) -> Any:
    """formulaic's `C`, with whole numbers labelled alike whether the table holds them as integers or floats."""
    data = pd.Series(data)
    require_few_levels(str(data.name), data.nunique())
    if data.dtype.kind == "f":
        distinct, codes = np.unique(data.to_numpy(), return_inverse=True)
        labels = np.array([int(value) if value.is_integer() else value for value in distinct.tolist()], dtype=object)
        data = pd.Series(labels[codes], index=data.index, dtype=object)
    return TRANSFORMS["C"](data, *args, **options)


def _frame(encoding: Encoding, values: dict[str, np.ndarray]) -> pd.DataFrame:
    columns = {
        name: values[name] if levels is None else pd.Categorical.from_codes(values[name], pd.Index(levels))
        for name, levels in encoding.levels
    }
    return pd.DataFrame(columns, copy=False)


def _to_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {"items": [[_to_json(key), _to_json(item)] for key, item in value.items()]}
    if isinstance(value, np.ndarray):
        return {"array": value.tolist()}
    if isinstance(value, list | tuple | pd.Index):
        return [_to_json(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def _from_json(value: Any) -> Any:
    if isinstance(value, dict):
        return np.array(value["array"]) if "array" in value else {key: _from_json(item) for key, item in value["items"]}
    return [_from_json(item) for item in value] if isinstance(value, list) else value


def _materialize(spec: Any, encoding: Encoding, frame: pd.DataFrame, table: Table) -> tuple[Any, dict[str, np.ndarray]]:
    try:
        with _LOCK, warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            matrix = spec.get_model_matrix(frame, context={"C": _category})
    except DataMismatchWarning as warning:
        found = re.search(r"\{.*\}", str(warning))
        raise DataError(
            f"The formula {encoding.text!r} met a category that the fit never saw: {found and found[0]}."
        ) from None
    except (FormulaicError, ValueError, TypeError, KeyError) as error:
        if isinstance(error.__cause__, DataError):
            raise error.__cause__ from None
        raise DataError(f"The formula {encoding.text!r} cannot be evaluated: {str(error).splitlines()[0]}") from None
    columns = {str(name): matrix[name].to_numpy(dtype=float) for name in matrix.columns if name != "Intercept"}
    for name, column in columns.items():
        if not np.isfinite(column).all():
            where = table.describe_rows(np.flatnonzero(~np.isfinite(column)))
            raise DataError(f"The term '{name}' is missing (NaN) or infinite in {where}.")
    return matrix.model_spec, columns


def learn(encoding: Encoding, values: dict[str, np.ndarray], table: Table) -> tuple[Encoding, tuple[np.ndarray, ...]]:
    formula, levels = parse(encoding.text), dict(encoding.levels)

    def width(factor: Any) -> int:
        counts = [
            len(np.unique(values[name]))
            if factor.expr.startswith("C(") and levels[name] is None
            else len(levels[name] or "1")
            for name in _factor_variables(factor)
        ]
        return max(counts, default=1) if re.fullmatch(r"(C\()?[\w.`]+(,.*)?\)?", factor.expr) else 1

    for factor in (factor for term in formula for factor in term.factors):
        require_few_levels(factor.expr, width(factor))
    require_few_columns(encoding.text, sum(math.prod(max(width(f) - 1, 1) for f in t.factors) for t in formula))
    spec = formulaic.ModelSpec(formula=formula, na_action="ignore", output="pandas")
    spec, columns = _materialize(spec, encoding, _frame(encoding, values), table)
    require_few_columns(encoding.text, len(columns))
    categories = {name: state["categories"] for name, (_, state) in spec.encoder_state.items() if "categories" in state}
    state = json.dumps([_to_json(dict(spec.transform_state)), _to_json(categories)])
    encoding = dataclasses.replace(encoding, names=tuple(columns), state=state)
    if re.search(r"[A-Za-z_)]\.\w+\(|\b(max|min|sum|len|lag)\(", encoding.text):
        _require_rowwise(encoding, values, table, columns)
    return encoding, tuple(columns.values())


def _require_rowwise(encoding: Encoding, values: dict[str, Any], table: Table, columns: dict[str, np.ndarray]) -> None:
    """Refuse a term such as `x - x.mean()`, which would mean something else on the rows of a prediction."""
    rows = np.array([len(table) - 1, len(table) // 2])
    again = encode(encoding, {name: column[rows] for name, column in values.items()}, table.take(rows))
    for (name, column), repeated in zip(columns.items(), again, strict=True):
        if not np.allclose(column[rows], repeated, rtol=1e-9, atol=1e-12 * np.abs(column).max()):
            raise DataError(
                f"The term '{name}' depends on other rows, so it could not be repeated for a prediction. "
                "Use center(...) or scale(...), which remember their values, or compute the column beforehand."
            )


def encode(encoding: Encoding, values: dict[str, np.ndarray], table: Table) -> tuple[np.ndarray, ...]:
    transforms, categories = _from_json(json.loads(encoding.state or ""))
    spec = formulaic.ModelSpec(
        formula=parse(encoding.text),
        na_action="ignore",
        output="pandas",
        transform_state=transforms,
        encoder_state={name: (Factor.Kind.CATEGORICAL, {"categories": found}) for name, found in categories.items()},
    )
    _, columns = _materialize(spec, encoding, _frame(encoding, values), table)
    if tuple(columns) != encoding.names:
        raise DataError(f"The formula {encoding.text!r} now makes the columns {list(columns)}, not {encoding.names}.")
    return tuple(columns.values())


_MATHS = ("log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs", "sin", "cos", "tanh", "floor", "ceil")
_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly", "SAS")
# All that a saved formula may call.
LISTED = frozenset({
    "C", "I", "center", "scale", "standardize", "poly", "bs", "cr", "cc", "log", "log2", "log10", "exp", "Treatment",
    *(f"np.{name}" for name in (*_MATHS, "minimum", "maximum", "clip", "where", "square", "power")),
    *(f"contr.{name}" for name in _CONTRASTS),
})  # fmt: skip
_PLAIN_NODES = (ast.Name, ast.Constant, ast.List, ast.Tuple, ast.keyword, ast.UnaryOp, ast.Compare, ast.BinOp)


def _unlisted(node: ast.AST) -> ast.AST | None:
    """The first part of an expression that a saved formula may not have."""
    if isinstance(node, ast.Attribute):
        return None if ast.unparse(node) in LISTED or ast.unparse(node) == "np.pi" else node
    if isinstance(node, ast.Call):
        if ast.unparse(node.func) not in LISTED or any(
            word.arg is None or word.arg[0] == "_" for word in node.keywords
        ):
            return node
    elif not isinstance(node, (*_PLAIN_NODES, ast.operator, ast.unaryop, ast.cmpop, ast.expr_context)):
        return node
    if isinstance(node, ast.Name) and node.id.startswith("__"):
        return node
    if isinstance(node, ast.BinOp):
        # Arithmetic on Python's own integers, lists and text has no bound on its time or memory.
        literal = any(
            isinstance(side, ast.List | ast.Tuple) or isinstance(getattr(side, "value", 0), str)
            for side in (node.left, node.right)
        )
        constant = not any(isinstance(part, ast.Name) for part in ast.walk(node))
        if literal or (constant and isinstance(node.op, ast.Pow | ast.LShift)):
            return node
    return next(filter(None, map(_unlisted, ast.iter_child_nodes(node))), None)


def require_listed(text: str) -> None:
    """Refuse a formula that could run anything but arithmetic and the listed transforms."""
    for factor in (f for term in parse(text) for f in term.factors if f.eval_method is Factor.EvalMethod.PYTHON):
        tree, quoted = expression(factor)
        # A backtick inside a string would hide from this check what formulaic goes on to run.
        hidden = next((name for name in quoted.values() if re.search(r"""['"\\#\n]""", name)), None)
        if (found := _unlisted(tree)) is not None or hidden is not None:
            raise DataError(
                f"A saved formula may not use {hidden if found is None else ast.unparse(found)!r}, as {text!r} does. "
                f"Compute that column beforehand. Allowed are arithmetic, comparisons and: {', '.join(sorted(LISTED))}."
            )
