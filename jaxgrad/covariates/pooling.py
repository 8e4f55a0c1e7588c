"""Letting a formula's transforms learn from scattered rows.

Each part sends the distinct values that a transform would see, with their counts, and one row for each category that
a term makes. A transform inside another learns first, so the parts are read once for each depth, and once more.
"""

import contextlib
import copy
import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from jaxgrad.covariates import formulas, transforms
from jaxgrad.covariates.encoding import Encoding, Reduce
from jaxgrad.covariates.functions import FUNCTIONS, LEARNING
from jaxgrad.covariates.parsing import Parsed, parse
from jaxgrad.covariates.sizes import require_few_levels
from jaxgrad.errors import DataError
from jaxgrad.files import Table, as_table

# Up to this many distinct values, and this many rows, a transform sees exactly what it would in memory.
_DISTINCT, _ROWS = 2**19, 2**22
_ENVIRONMENT = {**TRANSFORMS, **FUNCTIONS}


class _Unlearned(Exception):
    """Ends an evaluation at a transform that has yet to learn, with its key and the values that it was given."""


def _tally(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Distinct values over their counts. Where they are too many, neighbours give way to their mean."""
    distinct, codes = np.unique(values, return_inverse=True)
    counts = np.bincount(codes, counts, len(distinct))
    if len(distinct) <= _DISTINCT:
        return np.stack([distinct, counts])
    # The least and the greatest stay as they are.
    cells = np.r_[0, 1 + (np.cumsum(counts[1:-1]) / counts.sum() * _DISTINCT / 2).astype(int), _DISTINCT]
    sizes, sums = np.bincount(cells, counts), np.bincount(cells, counts * distinct)
    return np.stack([np.r_[distinct[0], (sums[sizes > 0] / sizes[sizes > 0])[1:-1], distinct[-1]], sizes[sizes > 0]])


def _expanded(tally: np.ndarray) -> np.ndarray:
    """The values as a column; or if they are too many, evenly spaced quantiles of them and their ends."""
    values, counts = tally
    if counts.sum() <= _ROWS:
        return np.repeat(values, counts.astype(int))
    ranks = (np.arange(_ROWS) + 0.5) * (counts.sum() / _ROWS)
    return np.r_[values[0], values[np.searchsorted(np.cumsum(counts), ranks)][1:-1], values[-1]]


def _evaluated(factor: Any, frame: pd.DataFrame, state: dict[str, Any], tallies: dict[str, Any]) -> Any:
    """A factor's values. A transform that has a tally learns from that, and one that has none raises `_Unlearned`."""

    def patient(function: Callable[..., Any]) -> Callable[..., Any]:
        @functools.wraps(function)
        def wrapper(values: Any, *others: Any, _state: dict[str, Any], **options: Any) -> Any:
            key = next(key for key, own in state.items() if own is _state)
            if not _state and key not in tallies:
                raise _Unlearned(key, values)
            if not _state:
                function(_expanded(tallies[key]), *others, _state=_state, **options)
            return function(values, *others, _state=_state, **options)

        return wrapper

    learning = {name: patient(_ENVIRONMENT[name]) for name in LEARNING}
    return stateful_eval(factor.expr, {**_ENVIRONMENT, **learning, **dict(frame.items())}, None, state, None)


def _code(parsed: Parsed) -> list[Any]:
    return [factor for factor in parsed.factors if factor.eval_method is Factor.EvalMethod.PYTHON]


def _report(encoding: Encoding, parsed: Parsed, state: dict[str, Any], table: Table) -> dict[str, Any]:
    """One part's tallies for the transforms that are next to learn, and its rows by what each is an example of."""
    values, tallies = formulas.values(encoding.levels, table), {}
    rows = {"first": 0, "middle": len(table) // 2, "last": len(table) - 1}
    with transforms.explained(encoding.text):
        frame = transforms.frame_of(encoding, values, parsed)
        for factor in _code(parsed):
            try:
                found = _evaluated(factor, frame, copy.deepcopy(state), {})
            except _Unlearned as stop:
                key, given = stop.args
                if isinstance(given, dict) or np.ndim(given) != 1:
                    raise DataError(f"{parsed.shown(key)} takes several columns, so it cannot be pooled.") from None
                finite = np.asarray(given, float)[np.isfinite(np.asarray(given, float))]
                tallies[key] = _tally(finite, np.ones(len(finite)))
                continue
            column = getattr(found, "__wrapped__", found)
            if np.ndim(column) == 1 and (factor.expr.startswith("C(") or np.asarray(column).dtype.kind not in "fiu"):
                firsts = pd.Series(np.asarray(column)).drop_duplicates()
                require_few_levels(parsed.shown(factor.expr), len(firsts))
                rows |= {f"{factor.expr} {value!r}": row for row, value in firsts.items()}
    examples = {label: [float(column[row]) for column in values.values()] for label, row in rows.items()}
    return {"tallies": tallies, "examples": examples}


def _joined(reports: Sequence[dict[str, Any]]) -> dict[str, Any]:
    keys = dict.fromkeys(key for report in reports for key in report["tallies"])
    return {
        "tallies": {key: _tally(*np.hstack([report["tallies"][key] for report in reports])) for key in keys},
        "examples": {label: row for report in reversed(reports) for label, row in report["examples"].items()},
    }


def learn(outline: Encoding, reduce: Reduce) -> Encoding:
    """A formula's whole encoding, given its variables' categories."""
    parsed = parse(outline.text)
    state: dict[str, Any] = {}
    while True:
        found = reduce(functools.partial(_report, outline, parsed, state), _joined)
        columns = zip(outline.levels, np.transpose(list(found["examples"].values())), strict=True)
        values = {name: column if levels is None else column.astype(int) for (name, levels), column in columns}
        if not found["tallies"]:
            break
        with transforms.explained(outline.text):
            for factor in _code(parsed):
                with contextlib.suppress(_Unlearned):
                    _evaluated(factor, transforms.frame_of(outline, values, parsed), state, found["tallies"])
        if not all(state.get(key) for key in found["tallies"]):
            raise DataError(f"The formula {outline.text!r} has a transform that learns nothing. Leave it out.")
    examples = as_table({"example": np.zeros(len(found["examples"]))})
    return transforms.learn(outline, values, examples, transform_state=state)[0]
