"""The cells of a study: what it is by, and the sums in each."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxgrad.crude.clocks import SCALES
from jaxgrad.crude.spells import arguments_beside, check_size
from jaxgrad.crude.tables import group_codes, group_values
from jaxgrad.crude.time_lived import classes
from jaxgrad.errors import DataError
from jaxgrad.files import Table, as_table
from jaxgrad.observations import Observations
from jaxgrad.observations.rows import source_table
from jaxgrad.observations.scales import BIRTH, ISSUE, ORIGIN
from jaxgrad.studies.bands import Bands, read_bands

# The periods that count from 1 at issue, with the months in each.
POLICY_PERIODS = {"policy_year": 12, "policy_quarter": 3, "policy_month": 1}
TIME_SCALES = (*SCALES, *POLICY_PERIODS)
SUMS = ("actual", "expected", "exposure", "variance")


class Terms(NamedTuple):
    """What some parts of the data add to a study. `expected` is NaN or infinite where the standard has no rate.

    Attributes:
        row: The row of the data that each is part of.
        times: Its value on each time scale that the study is by.
        age: Its year on the standard's time scale.
        year: The calendar year whose rates it needs, if the standard has them by year.
    """

    row: np.ndarray
    times: Mapping[str, np.ndarray]
    age: np.ndarray
    actual: np.ndarray
    expected: np.ndarray
    exposure: np.ndarray
    variance: np.ndarray
    year: np.ndarray


def own_columns(data: Observations) -> Table:
    """An empty table in which to look up the data's columns, less those that `from_dates` keeps for itself."""
    table = source_table(data)
    return as_table({name: () for name in table.names if name not in (BIRTH, ISSUE, ORIGIN)})


def _canonical(name: Any, data: Observations) -> str:
    if not isinstance(name, str):
        raise TypeError(f"A study is by the names of time scales or columns, and {name!r} is no name.")
    if name.strip().lower() in TIME_SCALES:
        return name.strip().lower()
    if data.table is None:
        raise DataError(f"{name!r} is none of {', '.join(TIME_SCALES)}, and the data have no table of columns.")
    return own_columns(data).find(name)


class Cells:
    """Adds up terms by time scales, which vary along a row, and by columns, which do not."""

    def __init__(
        self, data: Observations, by: str | Sequence[str] | None, bands: Mapping[str, Any], scales: Sequence[str]
    ) -> None:
        bands = {_canonical(name, data): given for name, given in bands.items()}
        wanted = [] if by is None else [by] if isinstance(by, str) else list(by)
        self.data, self.names = data, list(dict.fromkeys([*(_canonical(name, data) for name in wanted), *bands]))
        self.scales = [name for name in self.names if name in scales]
        self.bands: dict[str, Bands] = {
            name: read_bands(name, given, name in TIME_SCALES, first=int(name in POLICY_PERIODS))
            for name, given in bands.items()
        }
        self._codes = {name: self._column(name) for name in self.names if name not in scales}
        self._keys: list[np.ndarray] = [np.zeros(0) for _ in self.names]
        self._sums: dict[str, np.ndarray] = {}

    def _column(self, name: str) -> np.ndarray:
        if name not in self.bands:
            return group_codes(self.data, name)
        given = arguments_beside(self.data, banded=name)
        values = given.numbers("banded")
        given.require_finite("banded")
        return self.bands[name].places(values)

    def _key(self, name: str, terms: Terms) -> np.ndarray:
        if name in self._codes:
            return self._codes[name][terms.row]
        return self.bands[name].places(terms.times[name]) if name in self.bands else terms.times[name]

    def add(self, terms: Terms, kept: np.ndarray, sums: Mapping[str, np.ndarray]) -> None:
        """Add the `kept` terms' part of each of the sums."""
        if not kept.any():
            return
        keys = [np.append(old, self._key(name, terms)[kept]) for name, old in zip(self.names, self._keys, strict=True)]
        sums = {name: np.append(self._sums.get(name, ()), values[kept]) for name, values in sums.items()}
        index, example = classes(keys, len(sums["actual"]))
        advice = "Make it by fewer columns, none of them an identifier, or in bands"
        check_size(len(example), len(keys) + 2 * len(sums), f"The study by {', '.join(self.names)}", advice)
        self._keys = [key[example] for key in keys]
        self._sums = {name: np.bincount(index, values) for name, values in sums.items()}

    def _labels(self, name: str, key: np.ndarray) -> Any:
        if name in self.bands:
            return self.bands[name].labels(key, name in TIME_SCALES)
        if name not in self._codes:
            return key if (key % 1).any() else key.astype(np.int64)
        codes, rows = np.unique(self._codes[name], return_index=True)
        assert self.data.table is not None
        own = self.data.table.find(name)
        return group_values(self.data, rows[np.searchsorted(codes, key)], [own])[own].reset_index(drop=True)

    def frame(self) -> pd.DataFrame:
        """A row for each cell in order, with its labels and sums."""
        if not self._sums:
            raise DataError("No time was lived for which the standard has a rate.")
        labels = {name: self._labels(name, key) for name, key in zip(self.names, self._keys, strict=True)}
        return pd.DataFrame(labels | self._sums)
