"""The functions of a formula that make many columns, and the count of a formula's columns before any is made."""

import functools
import inspect
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import FactorValues
from formulaic.parser.types import Factor
from formulaic.transforms import TRANSFORMS
from formulaic.utils.stateful_transforms import stateful_eval

from jaxgrad.covariates.parsing import Parsed
from jaxgrad.covariates.sizes import require_few_coefficients, require_few_columns, require_few_levels
from jaxgrad.errors import DataError
from jaxgrad.files.limits import MAX_CODED_PARAMETERS, MAX_DEGREE

# The transforms that remember something of the rows.
LEARNING = ("center", "scale", "standardize", "poly", "bs", "cr", "cc")
# formulaic's time grows as the cube of the interactions that one term implies.
_MOST_IMPLIED = 256


class _Size(NamedTuple):
    """A factor's columns, and whether they add up to 1, so that it gives one up beside an intercept."""

    columns: int
    spans: bool = False


class _Measured(Exception):
    """Ends an evaluation with a `_Size`, before the columns are made."""


def _category(data: Any, *args: Any, **options: Any) -> Any:
    """formulaic's `C`, with whole numbers labelled alike whether the table holds them as integers or floats."""
    data = pd.Series(data)
    if data.dtype.kind == "f":
        codes, distinct = pd.factorize(data.to_numpy(), use_na_sentinel=False)
        labels = np.array([int(value) if value.is_integer() else value for value in distinct.tolist()], dtype=object)
        data = pd.Series(labels[codes], index=data.index, dtype=object)
    return TRANSFORMS["C"](data, *args, **options)


def _spanning(spline: Callable[..., Any]) -> Callable[..., Any]:
    """A cubic spline that tells formulaic that its columns add up to 1."""

    @functools.wraps(spline)
    def marked(*args: Any, _state: dict[str, Any], **options: Any) -> Any:
        learning = "knots" not in _state
        columns = spline(*args, _state=_state, **options)
        # Kept with the knots, since a saved fit without this mark has a coefficient for every column.
        if learning and _state["constraints"] is None:
            _state["spans"] = True
        return FactorValues(columns, spans_intercept=True, drop_field=1) if _state.get("spans") else columns

    return marked


def _category_size(data: Any, *_: Any, levels: Any = None, **__: Any) -> _Size:
    data = pd.Series(data)
    number = data.nunique() if levels is None else len(levels)
    require_few_levels(str(data.name or "C(...)"), number)
    return _Size(number, spans=True)


def _basis_size(name: str, *args: Any, **options: Any) -> _Size:
    given = dict(zip(_ARGUMENTS[name], args, strict=False)) | options
    degree = given.get("degree", {"bs": 3, "poly": 1}.get(name, 0))
    if degree > MAX_DEGREE:
        raise DataError(f"{name}() has the degree {degree:,}, and the limit is {MAX_DEGREE}. Use a spline with knots.")
    knots = given.get("knots")
    spans = bool(given.get("include_intercept")) if name in ("bs", "poly") else given.get("constraints") is None
    columns = given.get("df") or (0 if knots is None else len(knots)) + degree + spans + (name in ("cr", "cs"))
    require_few_columns(f"{name}(...)", int(columns) - spans, len(args[0]) if args else 0)
    return _Size(int(columns), spans)


def _hashed_size(data: Any, levels: int, *_: Any, **__: Any) -> _Size:
    require_few_levels("hashed(...)", levels)
    return _Size(levels)


_ARGUMENTS = {name: list(inspect.signature(TRANSFORMS[name]).parameters) for name in ("bs", "poly", "cr", "cs", "cc")}
_SIZES: dict[str, Callable[..., _Size]] = {"C": _category_size, "hashed": _hashed_size}
_SIZES |= {name: functools.partial(_basis_size, name) for name in _ARGUMENTS}
_OWN = {"C": _category, **{name: _spanning(TRANSFORMS[name]) for name in ("cr", "cs", "cc")}}


def _limited(name: str, only_measure: bool) -> Callable[..., Any]:
    function = _OWN.get(name, TRANSFORMS[name])

    @functools.wraps(function)
    def limited(*args: Any, **options: Any) -> Any:
        size = _SIZES[name](*args, **options)
        if only_measure:
            raise _Measured(size)
        return function(*args, **options)

    return limited


FUNCTIONS = {name: _limited(name, only_measure=False) for name in _SIZES}
_MEASURING = {**TRANSFORMS, **{name: _limited(name, only_measure=True) for name in _SIZES}}


def _size(factor: Any, columns: Mapping[str, Any]) -> _Size:
    try:
        if factor.eval_method is Factor.EvalMethod.PYTHON:
            values = stateful_eval(factor.expr, {**_MEASURING, **columns}, None, None, None)
        else:
            values = columns.get(factor.expr, 1.0)
    except _Measured as measured:
        return measured.args[0]
    except DataError:
        raise
    except Exception:  # the evaluation itself will say what is wrong
        return _Size(1)
    if isinstance(getattr(values, "dtype", None), pd.CategoricalDtype):
        return _Size(len(values.dtype.categories), spans=True)
    if np.ndim(values) == 1 and np.asarray(values).dtype.kind in "OUS":
        # Text that an expression makes is never held as codes.
        require_few_levels(factor.expr, (size := _category_size(values)).columns, size.columns)
        return size
    return _Size(np.shape(values)[1] if np.ndim(values) == 2 else 1)


def require_small(text: str, parsed: Parsed, frame: pd.DataFrame, *, for_names: bool = False) -> None:
    """Refuse a formula that would make too many columns of these rows; or only too many coefficients."""

    def require_few(number: int, rows: int = 0) -> None:
        require_few_coefficients(text, number) if for_names else require_few_columns(text, number, rows)

    columns = dict(frame.items())
    sizes = {factor: _size(factor, columns) for factor in parsed.factors}
    # A term spans the interactions of its other factors with each subset of those that add up to 1.
    parts: dict[frozenset[Any], int] = {}
    for term in parsed.formula:
        factors = [f for f in term.factors if f.eval_method is not Factor.EvalMethod.LITERAL]
        require_few(math.prod(sizes[f].columns for f in factors) - 1)
        choices = [[(f,), ()] if sizes[f].spans else [(f,)] for f in factors if sizes[f] != _Size(1, True)]
        before = len(parts)
        for chosen in itertools.product(*choices):
            if part := frozenset(itertools.chain(*chosen)):
                parts[part] = math.prod(sizes[f].columns - sizes[f].spans for f in part)
        if len(parts) - before > _MOST_IMPLIED:
            raise DataError(
                f"The formula {text!r} has a term that implies {len(parts) - before:,} lower interactions, and the "
                f"limit is {_MOST_IMPLIED}. Join its categories with * instead of :, or make one column of them."
            )
        if len(parts) > MAX_CODED_PARAMETERS:
            break
    require_few(sum(parts.values()), len(frame))
