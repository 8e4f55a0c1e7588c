"""Formulas with interactions or transforms, through formulaic, and guards against what it lets pass."""

import ast
import contextlib
import dataclasses
import json
import re
import threading
import warnings
from collections.abc import Iterator
from typing import Any

import formulaic
import numpy as np
import pandas as pd
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor

from jaxgrad.covariates import stand_ins
from jaxgrad.covariates.coding import ANY_LEVEL, WIDE
from jaxgrad.covariates.encoding import Encoding
from jaxgrad.covariates.functions import FUNCTIONS, LEARNING, require_small
from jaxgrad.covariates.learned import coded_factors, from_json, to_json
from jaxgrad.covariates.parsing import Parsed, parse
from jaxgrad.covariates.sizes import require_few_coefficients, require_few_columns, require_few_levels
from jaxgrad.errors import DataError
from jaxgrad.files import Table

# Warning filters belong to the whole process.
_FROM_R = {
    "offset": "For an offset, write the column as a covariate and fix its coefficient at 1.",
    "strata": "Strata belong to the baseline, as in Cox(strata='column').",
    "cluster": "Give the clusters to the fit, and not in the formula.",
}
_LOCK = threading.Lock()


def frame_of(encoding: Encoding, values: dict[str, np.ndarray], parsed: Parsed) -> pd.DataFrame:
    columns = {
        name: values[name] if levels is None else pd.Categorical.from_codes(values[name], pd.Index(levels))
        for name, levels in encoding.levels
    }
    columns |= {alias: columns[name] for alias, name in parsed.aliases.items() if name in columns}
    return pd.DataFrame(columns, copy=False)


def _require_single_learning(parsed: Parsed) -> None:
    """Of two equal calls in one factor, formulaic lets only one remember, and the other learns anew in a prediction."""
    for code in parsed.code:
        nodes = (node for node in ast.walk(ast.parse(code, mode="eval")) if isinstance(node, ast.Call))
        calls = [ast.unparse(node) for node in nodes if ast.unparse(node.func) in LEARNING]
        if len(set(calls)) < len(calls):
            raise DataError(
                f"The term {parsed.shown(code)!r} repeats a call of a transform that learns from the rows, so it could "
                "not be repeated for a prediction. Make each call once in a term, or compute the column beforehand."
            )


@contextlib.contextmanager
def explained(text: str) -> Iterator[None]:
    """Put what goes wrong in evaluating a formula in its own terms."""
    try:
        with _LOCK, warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            yield
    except DataError:
        raise
    except DataMismatchWarning as warning:
        found = re.search(r"\{.*\}", str(warning))
        raise DataError(f"The formula {text!r} met a category that the fit never saw: {found and found[0]}.") from None
    except (FormulaicError, ValueError, TypeError, KeyError, NameError) as error:
        if isinstance(error.__cause__, DataError):
            raise error.__cause__ from None
        hints = [hint for name, hint in _FROM_R.items() if f"name '{name}' is not defined" in str(error)]
        raise DataError(
            " ".join([f"The formula {text!r} cannot be evaluated: {str(error).splitlines()[0]}", *hints])
        ) from None


def _materialize(
    parsed: Parsed, text: str, frame: pd.DataFrame, *, for_names: bool = False, **learned: Any
) -> tuple[Any, dict[str, np.ndarray]]:
    _require_single_learning(parsed)
    spec = formulaic.ModelSpec(
        formula=parsed.formula, na_action="ignore", output="numpy" if for_names else "pandas", **learned
    )
    with explained(text):
        require_small(text, parsed, frame, for_names=for_names)
        matrix = spec.get_model_matrix(frame, context=FUNCTIONS)
    names = {name: parsed.shown(str(name)) for name in matrix.model_spec.column_names if name != "Intercept"}
    columns = {shown: np.zeros(0) if for_names else matrix[name].to_numpy(dtype=float) for name, shown in names.items()}
    return matrix.model_spec, columns


def _input_columns(
    parsed: Parsed, text: str, frame: pd.DataFrame, coded: list[Any], table: Table, **learned: Any
) -> tuple[Any, dict[str, np.ndarray]]:
    """formulaic's record of what it learned, and the columns by name, with any level of a coded factor as one."""
    parsed, frame, names = stand_ins.stood_in(parsed, frame, coded)
    spec, columns = _materialize(parsed, text, frame, **learned)
    columns = stand_ins.renamed(columns, names)
    for name, column in columns.items():
        if not np.isfinite(column).all():
            where = table.describe_rows(np.flatnonzero(~np.isfinite(column)))
            raise DataError(f"The term '{name.replace(ANY_LEVEL, '...')}' is missing (NaN) or infinite in {where}.")
    return spec, columns


def _large_factors(parsed: Parsed, text: str, frame: pd.DataFrame, rows: int) -> dict[Any, np.ndarray]:
    """The factors that may be coded and have many levels, each with one row for each of its levels."""
    found = {}
    for factor in filter(stand_ins.may_be_coded, parsed.factors):
        with explained(text):
            codes, levels = stand_ins.distinct(factor, frame) or (np.zeros(0, int), [])
        known = frame[factor.expr].cat.categories if levels and factor.expr in frame else levels
        if len(known) >= WIDE:
            require_few_levels(parsed.shown(factor.expr), len(known), rows)
            found[factor] = np.zeros(len(levels), int)
            found[factor][codes] = np.arange(len(codes))
    return found


def learn(
    encoding: Encoding, values: dict[str, np.ndarray], table: Table, **learned: Any
) -> tuple[Encoding, tuple[np.ndarray, ...]]:
    """The whole encoding, and its input columns. With anything already `learned`, the rows are mere examples."""
    parsed, text = parse(encoding.text), encoding.text
    frame = frame_of(encoding, values, parsed)
    large = _large_factors(parsed, text, frame, 0 if learned else len(frame))
    spec, columns = _input_columns(parsed, text, frame, list(large), table, **learned)
    require_few_columns(text, len(columns))
    names = tuple(columns)
    if large:
        # The formula as it was written gives the coefficients their names and order, from one row for each level.
        examples = frame.iloc[np.unique(np.concatenate(list(large.values())))].reset_index(drop=True)
        others = {f.expr: spec.encoder_state[f.expr] for f in parsed.factors if f.expr in spec.encoder_state}
        known = {"transform_state": spec.transform_state, "encoder_state": others}
        spec, named = _materialize(parsed, text, examples, for_names=True, **known)
        names = tuple(named)
        require_few_coefficients(text, len(names), 0 if learned else len(frame))
    categories = {
        parsed.shown(name): state["categories"]
        for name, (_, state) in spec.encoder_state.items()
        if "categories" in state
    }
    state = json.dumps([to_json(dict(spec.transform_state)), to_json(categories)])
    encoding = dataclasses.replace(encoding, names=names, state=state)
    as_made = not large and encoding.coding.is_plain
    inputs = tuple(columns.values()) if as_made else encode(encoding, values, table)
    if re.search(r"[A-Za-z_)]\.\w+\(|\b(max|min|sum|len|lag)\(", text):
        _require_rowwise(encoding, values, table, inputs)
    return encoding, inputs


def _require_rowwise(encoding: Encoding, values: dict[str, Any], table: Table, columns: tuple[np.ndarray, ...]) -> None:
    """Refuse a term such as `x - x.mean()`, which would mean something else on the rows of a prediction."""
    rows = np.array([len(table) - 1, len(table) // 2])
    again = encode(encoding, {name: column[rows] for name, column in values.items()}, table.take(rows))
    _, factors, terms = encoding.arrangement
    names = [name for own, rest in zip(factors, terms, strict=True) for name in [":".join(own)] * bool(own) + rest]
    for name, column, repeated in zip(names, columns, again, strict=True):
        if not np.allclose(column[rows], repeated, rtol=1e-9, atol=1e-12 * np.abs(column).max()):
            raise DataError(
                f"The term '{name.replace(ANY_LEVEL, '...')}' depends on other rows, so it could not be repeated for a "
                "prediction. Use center(...) or scale(...), which remember their values, or compute the column "
                "beforehand."
            )


def _codes(text: str, factor: Any, frame: pd.DataFrame, levels: list[Any]) -> tuple[np.ndarray, int]:
    with explained(text):
        codes, present = stand_ins.distinct(factor, frame) or (np.zeros(0, int), [])
    positions = {level: i for i, level in enumerate(levels)}
    if unseen := [level for level in present if level not in positions]:
        raise DataError(f"The formula {text!r} met a category that the fit never saw: {set(unseen[:5])}.")
    return np.array([positions[level] for level in present], np.int32)[codes], len(levels)


def encode(encoding: Encoding, values: dict[str, np.ndarray], table: Table) -> tuple[np.ndarray, ...]:
    transforms, categories = from_json(json.loads(encoding.state or ""))
    parsed, text = parse(encoding.text), encoding.text
    frame, coded = frame_of(encoding, values, parsed), coded_factors(parsed, categories)
    known = {
        factor.expr: (Factor.Kind.CATEGORICAL, {"categories": categories[parsed.shown(factor.expr)]})
        for factor in parsed.factors
        if parsed.shown(factor.expr) in categories and factor not in coded
    }
    _, columns = _input_columns(
        parsed, text, frame, list(coded), table, transform_state=transforms, encoder_state=known
    )
    expected = [name for names in encoding.arrangement.names for name in names]
    if sorted(columns) != sorted(expected) or not (coded or list(columns) == expected):
        raise DataError(f"The formula {text!r} now makes the columns {list(columns)}, not {encoding.names}.")
    codes = {parsed.shown(factor.expr): _codes(text, factor, frame, levels) for factor, levels in coded.items()}
    return encoding.arrangement.columns(columns, codes)
