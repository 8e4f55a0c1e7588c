"""Any observations as deaths and exposures by age, and the deaths that a model expects of them."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxgrad.covariates.effects import effects, inputs
from jaxgrad.crude.bins import binned_hazard
from jaxgrad.crude.confidence import divide
from jaxgrad.crude.spells import arguments_beside, events_of, refuse
from jaxgrad.errors import DataError
from jaxgrad.files.limits import MAX_STEPS, require_size
from jaxgrad.graduation.rates import Sloped, central_rates, model_rates
from jaxgrad.hazards.base import Hazard
from jaxgrad.hazards.graduated.standard import age_ranges
from jaxgrad.numerics.precision import Array
from jaxgrad.observations import CENTRAL, INITIAL, LIVES, Observations, split
from jaxgrad.observations.counting import counted
from jaxgrad.observations.rows import column, last_seen, require_observations

# Within so small a part of a year, the number at risk and the hazard are not both changing enough to matter.
_CELLS_PER_AGE = 16
_MOST_YEARS = 200


def variance_ratio(policies: Any) -> Any:
    """How many times duplicate policies multiply the variance of the deaths: `sum i^2 p[i] / sum i p[i]`.

    Args:
        policies: The share or number `p[i]` of lives that hold i policies: a dict by i, or a list from i = 1.
            For a ratio at each age, give arrays as the dict's values, or a matrix with a row for each age.
    """
    if isinstance(policies, Mapping):
        held = np.array(list(policies), float)
        shares = np.stack(np.broadcast_arrays(*policies.values()), axis=-1).astype(float) if len(held) else held
    else:
        shares = np.atleast_1d(np.asarray(policies, float))
        held = np.arange(1.0, shares.shape[-1] + 1)
    if not (np.isfinite(shares).all() and (shares >= 0).all() and (held >= 0).all() and np.all(shares @ held > 0)):
        raise DataError("The shares of lives by number of policies must not be negative, missing or all zero.")
    return (shares @ held**2 / (shares @ held))[()]


class Expected(NamedTuple):
    """By age: the expected deaths with their slopes, and their variance."""

    deaths: Sloped
    variance: np.ndarray


@dataclasses.dataclass(frozen=True, eq=False)
class Experience:
    """Cells of deaths and exposure, each with one rate, and the ages that they add up to.

    Attributes:
        kind: CENTRAL or INITIAL as for exposures, or LIVES for time lived against the hazard's mean over the cell.
        cells: The columns `start`, `end`, `deaths`, `exposure` and `ratio`.
        inputs: The cells' covariates.
        group: Each cell's position among the ages.
        age: The ages as stated, in order. `start` and `end` are the exact ages that each covers.
        causes: The causes that the deaths are of, if the data name any.
    """

    kind: int
    cells: Mapping[str, np.ndarray]
    inputs: Mapping[str, np.ndarray]
    group: np.ndarray
    age: np.ndarray
    start: np.ndarray
    end: np.ndarray
    causes: tuple[str, ...] = ()

    def total(self, values: np.ndarray) -> np.ndarray:
        return np.bincount(self.group, values, len(self.age))

    @property
    def deaths(self) -> np.ndarray:
        return self.total(self.cells["deaths"])

    @property
    def exposure(self) -> np.ndarray:
        return self.total(self.cells["exposure"])

    @property
    def ratio(self) -> np.ndarray:
        return divide(self.total(self.cells["ratio"] * self.cells["exposure"]), self.exposure, 1.0)

    @property
    def middle(self) -> np.ndarray:
        return (self.start + self.end) / 2

    @property
    def last(self) -> np.ndarray:
        """The last age of each band, as stated: 54 for 50-54, and for a single year its own."""
        return self.age + (np.ceil(self.end - self.start - 1e-4) - 1).clip(0)

    @property
    def extent(self) -> tuple[float, float]:
        """The exact ages between which there is exposure."""
        return float(self.start[self.exposure > 0].min()), float(self.end[self.exposure > 0].max())

    @property
    def years(self) -> np.ndarray:
        """The whole ages that the exposure covers."""
        low, high = self.extent
        require_size("The span of the ages", int(high - low), MAX_STEPS)
        return np.arange(np.ceil(low - 0.25), max(np.ceil(high - 0.75), np.ceil(low - 0.25) + 1)) + 0.0

    def pools(self, deaths: np.ndarray, least: float, among: Any = slice(None)) -> np.ndarray:
        """Number some ages into groups of `least` deaths each. What is left over joins the last group.

        Deaths are divided by the variance ratio, so that amounts count as the lives that they are worth.
        """
        sizes = (deaths / self.ratio)[among]
        groups, group, total = np.empty(len(sizes), int), 0, 0.0
        for i, size in enumerate(sizes):
            groups[i], total = group, total + size
            if total >= least * (1 - 1e-9):
                group, total = group + 1, 0.0
        return np.minimum(groups, max(group - 1, 0))

    def rates(
        self, model: Hazard, start: np.ndarray, end: np.ndarray, rows: np.ndarray, cause: str | None = None
    ) -> Sloped:
        """A model's rates of this experience's kind, with the covariates of these cells."""
        own = {key: matrix[rows] for key, matrix in self.inputs.items()}
        if self.kind == CENTRAL:
            return central_rates(model, start, end, inputs=own, cause=cause)
        found = model_rates(model, start, end, cumulative=True, inputs=own, cause=cause)
        if self.kind == LIVES:
            return Sloped(found.values / (end - start), found.slopes / (end - start)[:, None])
        return found.as_probability()

    def expected(self, model: Hazard, cause: str | None = None) -> Expected:
        """What a bound model expects at each age."""
        rows = np.flatnonzero(self.cells["exposure"] > 0)
        found = self.rates(model, self.cells["start"][rows], self.cells["end"][rows], rows, cause)
        return self._expected(rows, found)

    def table_rates(self, model: Hazard, cause: str | None = None) -> tuple[np.ndarray, np.ndarray]:
        """The ages of a bound model's table, and its q at each, with the covariates of the first cell."""
        low, high = self.extent
        # Times that are in another unit than years have no table by year of age, so their own bands stand in.
        start, end = (self.years, self.years + 1) if 3 <= high - low <= _MOST_YEARS else (self.start, self.end)
        rows = np.repeat(np.argmax(self.cells["exposure"] > 0), len(start))
        own = {key: matrix[rows] for key, matrix in self.inputs.items()}
        return start, model_rates(model, start, end, cumulative=True, inputs=own, cause=cause).as_probability().values

    def expected_at(self, rates: np.ndarray) -> Expected:
        """What is expected of a given rate in each cell."""
        rows = np.flatnonzero(self.cells["exposure"] > 0)
        return self._expected(rows, Sloped(rates[rows], np.zeros((len(rows), 0))))

    def _expected(self, rows: np.ndarray, rates: Sloped) -> Expected:
        group, exposure, size = self.group[rows], self.cells["exposure"][rows], len(self.age)
        bad = ~((rates.values >= 0) & (rates.values <= 1 if self.kind == INITIAL else np.isfinite(rates.values)))
        if bad.any():
            raise DataError(
                f"The rate is missing, negative or too large at age {age_ranges(self.age[group[bad]])}. "
                "Leave those ages out, or test other rates."
            )
        deaths, slopes = exposure * rates.values, np.zeros((size, rates.slopes.shape[1]))
        np.add.at(slopes, group, exposure[:, None] * rates.slopes)
        variance = deaths * self.cells["ratio"][rows] * (1 - rates.values if self.kind == INITIAL else 1.0)
        return Expected(Sloped(np.bincount(group, deaths, size), slopes), np.bincount(group, variance, size))


def experience(
    data: Observations, model: Hazard | None = None, *, cause: str | None = None, ratio: Any = None
) -> Experience:
    """The experience in some observations.

    Args:
        data: The observations, bound to the model if it has covariates.
        model: The model whose covariates the cells must keep.
        cause: The model's cause whose events are the deaths; by default all.
        ratio: A variance ratio in place of the data's own: a column's name, an array or a number.
    """
    require_observations(data)
    kinds = np.unique(column(data, "kind"))
    if len(kinds) > 1:
        raise DataError("These data mix records, central exposures or initial exposures. Graduate each kind apart.")
    if ratio is not None:
        given = arguments_beside(data, variance_ratio=ratio)
        ratios = given.amounts("variance_ratio")
        given.forbid(ratios == 0, "{variance_ratio} is zero", "variance_ratio")
        data = data.replace(variance_ratio=np.array(ratios))
    found = _from_records(data, model, cause) if kinds[0] == LIVES else _from_exposures(data, model, cause)
    if not found.exposure.any():
        raise DataError("There is no exposure at any age.")
    return dataclasses.replace(found, causes=counted(data) if cause is None else (cause,))


def _gathered(kind: int, cells: dict[str, np.ndarray], own: Mapping[str, Array], *bands: np.ndarray) -> Experience:
    """The cells, grouped by the `start`, `end` and stated `age` of the band that each lies in."""
    distinct, group = np.unique(np.stack(bands), axis=1, return_inverse=True)
    matrices = {key: np.asarray(matrix) for key, matrix in own.items()}
    return Experience(kind, cells, matrices, group.ravel(), distinct[2], distinct[0], distinct[1])


def _cells(data: Observations, start: Any, end: Any, deaths: Any, exposure: Any) -> dict[str, np.ndarray]:
    weight = column(data, "weight")
    ratio = column(data, "variance_ratio") * weight
    return {"start": start, "end": end, "deaths": deaths * weight, "exposure": exposure * weight, "ratio": ratio}


def _from_exposures(data: Observations, model: Hazard | None, cause: Any) -> Experience:
    kind = int(column(data, "kind")[0])
    if cause is not None and kind == INITIAL:
        raise DataError("One of several causes cannot be tested on initial exposures. Use central ones.")
    # Each cause's row repeats its age's exposure.
    exposure = column(data, "exposure") * (data.cause == data.cause.min())
    cells = _cells(data, data.lower, data.upper, data.count * events_of(data, cause), exposure)
    return _gathered(kind, cells, inputs(model, data), data.lower, data.upper, column(data, "age"))


def _from_records(data: Observations, model: Hazard | None, cause: Any) -> Experience:
    horizon, event = column(data, "horizon"), np.isfinite(data.upper)
    advice = "Such data give no deaths and exposures by age: compare fits by their likelihoods instead"
    refuse(data, np.isfinite(horizon), "There is right truncation", advice, horizon=horizon)
    data = data.replace(table=None)
    if (event & (data.upper > data.lower) & (data.count > 0)).any():
        refuse(data, event & (data.upper == data.lower), "Among deaths in intervals there are exact ones", advice)
        if cause is not None:
            raise DataError("One of several causes cannot be tested on deaths in intervals. Take all together.")
        return _from_intervals(data, model)

    low, high = data.entry.min(), data.lower.max()
    if not high > low:
        raise DataError("No time was lived: every life leaves as it enters.")
    width = 1.0 if 3 <= high - low <= _MOST_YEARS else 10.0 ** np.round(np.log10((high - low) / 40))
    edges = np.arange(np.floor(low / width), np.ceil(high / width) + 1) * width
    if effects(model):
        data = split(data, edges)
        data = data[data.lower > data.entry]
        deaths, lived = data.count * events_of(data, cause), data.count * (data.lower - data.entry)
        cells, own = _cells(data, data.entry, data.lower, deaths, lived), inputs(model, data)
    else:
        fine = np.append((edges[:-1, None] + width * np.arange(_CELLS_PER_AGE) / _CELLS_PER_AGE).ravel(), edges[-1])
        bins = binned_hazard(data, fine, cause=cause)
        cells, own = {name: bins[name].to_numpy() for name in ("start", "end", "deaths")}, {}
        cells["exposure"] = square = bins.central.to_numpy()
        if data.weight is not None or data.variance_ratio is not None:
            weight = column(data, "weight") ** 2 * column(data, "variance_ratio")
            square = binned_hazard(data.replace(weight=weight), fine).central.to_numpy()
        cells["ratio"] = divide(square, cells["exposure"], 1.0)
    place = np.searchsorted(edges, (cells["start"] + cells["end"]) / 2) - 1
    return _gathered(LIVES, cells, own, edges[place], edges[place + 1], edges[place])


def _from_intervals(data: Observations, model: Hazard | None) -> Experience:
    """Each interval that a life begins is a binomial trial."""
    data = data[data.count > 0]
    event = np.isfinite(data.upper)
    edges = np.unique(
        np.concatenate([data.entry.min()[None], data.lower[event], data.upper[event], data.lower.max()[None]])
    )
    if (np.searchsorted(edges, data.upper[event]) - np.searchsorted(edges, data.lower[event]) > 1).any():
        raise DataError("The intervals of the deaths overlap, so they give no deaths and exposures by age.")
    data = split(data, edges)
    end = last_seen(data)
    data, end = data[end > data.entry], end[end > data.entry]
    cells = _cells(data, data.entry, end, data.count * np.isfinite(data.upper), data.count)
    place = np.searchsorted(edges, (data.entry + end) / 2) - 1
    return _gathered(INITIAL, cells, inputs(model, data), edges[place], edges[place + 1], edges[place])
