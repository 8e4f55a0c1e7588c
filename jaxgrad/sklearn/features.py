"""The columns of a frame as a matrix: numbers as they are, categories as indicators, and strata set aside."""

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from sklearn.utils import check_array

from jaxgrad.errors import DataError, DataWarning


def as_frame(X: Any) -> pd.DataFrame:
    if hasattr(X, "to_pandas"):
        return X.to_pandas()
    return pd.DataFrame(X.toarray() if hasattr(X, "toarray") else X)


def _is_category(column: pd.Series) -> bool:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return True
    return pd.api.types.infer_dtype(column) == "string" and pd.to_numeric(column, errors="coerce").isna().any()


def has_categories(X: Any) -> bool:
    return hasattr(X, "columns") and any(_is_category(column) for _, column in as_frame(X).items())


def positions(wanted: Any, names: Sequence[str], role: str) -> list[int]:
    """Those of some columns, which are given by name or by position."""
    places = []
    columns: Any = [] if wanted is None else [wanted] if np.isscalar(wanted) else wanted
    for column in columns:
        if column not in names and column not in range(-len(names), len(names)):
            raise DataError(f"{role} names the column {column!r}, and X has {', '.join(names[:30])}.")
        places.append(names.index(column) if column in names else column % len(names))
    return places


class Features:
    """What was learned of a training frame.

    Attributes:
        levels: By position, each column's categories, of which the first is the reference; or None for a number.
        strata: The names of the strata's columns, by position.
        sources: For each column of the matrix, the position that it came from.
        names: Its name.
    """

    def __init__(self, X: Any, names: Sequence[str], strata: Sequence[int]) -> None:
        frame = as_frame(X)
        self.strata = {place: names[place] for place in strata}
        self.levels: dict[int, list[Any] | None] = {}
        self.sources: list[int] = []
        self.names: list[str] = []
        for place in (place for place in range(len(names)) if place not in strata):
            column = frame.iloc[:, place]
            is_category = _is_category(column)
            levels = (
                list(column.astype("category").cat.remove_unused_categories().cat.categories) if is_category else None
            )
            self.levels[place] = levels
            made = [names[place]] if levels is None else [f"{names[place]}[{level}]" for level in levels[1:]]
            self.names += made
            self.sources += [place] * len(made)

    def _columns(self, column: pd.Series, levels: list[Any] | None) -> np.ndarray:
        if levels is None:
            return check_array(column.to_frame(), dtype=np.float64, input_name=f"X[{column.name!r}]")
        if column.isna().any():
            raise DataError(
                f"{column.name!r} is missing in {column.isna().sum():,} rows. Fill it in, as with SimpleImputer."
            )
        codes = pd.Index(levels).get_indexer(column.astype(object))
        if (codes < 0).any():
            unseen = ", ".join(map(repr, column[codes < 0].unique().tolist()[:5]))
            message = f"{column.name!r} has {unseen}, which the fit did not see. It is taken as {levels[0]!r}."
            warnings.warn(message, DataWarning, stacklevel=5)
        return codes[:, None] == np.arange(1, len(levels))

    def __call__(self, X: Any) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        """The matrix, and the strata by name."""
        frame = as_frame(X)
        blocks = [self._columns(frame.iloc[:, place], levels) for place, levels in self.levels.items()]
        strata = {name: np.asarray(frame.iloc[:, place]) for place, name in self.strata.items()}
        return np.hstack([np.zeros((len(frame), 0)), *blocks]), strata
