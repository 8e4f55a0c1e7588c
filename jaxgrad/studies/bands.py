"""Bands of a time scale or of a column of numbers, and their labels."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgrad.errors import DataError


def _shown(value: float) -> str:
    return f"{value + 0.0:.12g}"


class Bands(NamedTuple):
    """Bands that hold their lower edge: of one `width` from `first`, or between `edges` with two open ends."""

    width: float | None
    edges: np.ndarray
    first: int = 0

    def places(self, values: np.ndarray) -> np.ndarray:
        """The number of each value's band."""
        if self.width is None:
            return np.searchsorted(self.edges, values, "right")
        # Rounded first, since 0.3 / 0.1 is just under 3.
        return np.floor(np.round((values - self.first) / self.width, 9))

    def _label(self, place: float, whole: bool) -> str:
        if self.width is None:
            low, high = np.concatenate([[-np.inf], self.edges, [np.inf]])[int(place) : int(place) + 2]
        else:
            low, high = self.first + place * self.width, self.first + (place + 1) * self.width
        if np.isinf(low) or np.isinf(high):
            return f"<{_shown(high)}" if np.isinf(low) else f"{_shown(low)}+"
        if not whole:
            return f"[{_shown(low)}, {_shown(high)})"
        return _shown(low) if high - low == 1 else f"{_shown(low)}-{_shown(high - 1)}"

    def labels(self, places: np.ndarray, whole: bool) -> pd.Categorical:
        """Such as "60-64" for whole years, and "[500, 1000)" for other numbers; ordered as the bands are."""
        distinct, codes = np.unique(places, return_inverse=True)
        return pd.Categorical.from_codes(codes, pd.Index([self._label(place, whole) for place in distinct]), True)


def read_bands(name: str, given: Any, whole: bool, first: int = 0) -> Bands:
    """The bands that a width or a list of edges describes. Those of a time scale must be `whole`."""
    try:
        values = np.asarray(given, float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    rising = values > 0 if values.ndim == 0 else values.ndim == 1 and values.size and (np.diff(values) > 0).all()
    if not (rising and np.isfinite(values).all()):
        raise DataError(f"The bands of {name!r} must be a positive width, or finite edges that rise; not {given!r}.")
    if whole and (values % 1).any():
        raise DataError(f"{name!r} is counted in whole numbers, so its bands must be too; not {given!r}.")
    return Bands(float(values), np.zeros(0), first) if values.ndim == 0 else Bands(None, values)
