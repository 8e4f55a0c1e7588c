"""A surface's constraints, and its Poisson maximum in NumPy, from which a fit has only to check it."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxgrad.hazards.surfaces.cells import Cells
from jaxgrad.hazards.surfaces.series import Series, series
from jaxgrad.models.modules import replace

Values = dict[str, np.ndarray]

# A start that leads to a maximum takes about 20 steps. Any other follows a ridge for ever.
_TRIAL_STEPS, _STEPS = 30, 200
# The cohorts' trends from which to start, as multiples of the whole trend, where the two are hard to tell apart.
_TRENDS = (0.0, 1.0, 3.0, -2.0)


class Term(NamedTuple):
    """The names of a response and of its index, and the response's values unless it is free."""

    response: str
    series: str
    shape: np.ndarray | None


class _Surface:
    """The log rates of some cells, from whole vectors by name."""

    def __init__(self, cells: Cells, terms: Sequence[Term], level: bool) -> None:
        self.cells, self.terms = cells, terms
        self.axes = {"level": (cells.ages, cells.age)} if level else {}
        for term in terms:
            self.axes |= {term.response: (cells.ages, cells.age)} if term.shape is None else {}
            self.axes[term.series] = (
                (cells.cohorts, cells.cohort) if term.series == "cohort" else (cells.years, cells.year)
            )
        self.free = [term.response for term in terms if term.shape is None]
        sizes = [len(points) for points, _ in self.axes.values()]
        self.starts, self.size = dict(zip(self.axes, np.cumsum(sizes) - sizes, strict=True)), sum(sizes)

    def slopes(self, values: Values) -> Values:
        """For each vector, each cell's derivative in its own element."""
        found = {"level": np.ones(len(self.cells.age))} if "level" in self.axes else {}
        for term in self.terms:
            found[term.series] = (values[term.response] if term.shape is None else term.shape)[self.cells.age]
            found |= {term.response: values[term.series][self.axes[term.series][1]]} if term.shape is None else {}
        return found

    def log_rates(self, values: Values) -> np.ndarray:
        own = {name: slope for name, slope in self.slopes(values).items() if name not in self.free}
        return np.sum([slope * values[name][self.axes[name][1]] for name, slope in own.items()], axis=0)

    def _sparse(self, entries: dict[str, np.ndarray]) -> Any:
        from scipy.sparse import csr_array

        columns = np.column_stack([self.starts[name] + self.axes[name][1] for name in entries])
        rows = np.arange(len(columns) + 1) * len(entries)
        return csr_array(
            (np.column_stack(list(entries.values())).ravel(), columns.ravel(), rows), (len(columns), self.size)
        )

    def normal(self, values: Values, weights: np.ndarray, pulls: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`J' W J` and `J' pulls`, for the Jacobian `J`."""
        slopes = self.slopes(values)
        jacobian = self._sparse(slopes)
        return (
            jacobian.T @ self._sparse({name: each * weights for name, each in slopes.items()})
        ).toarray(), pulls @ jacobian

    def bending(self, pulls: np.ndarray) -> np.ndarray:
        """The sum of the log rates' second derivatives, each times its pull."""
        found = np.zeros((self.size, self.size))
        for term in (term for term in self.terms if term.shape is None):
            np.add.at(found, tuple(self.starts[name] + self.axes[name][1] for name in term[:2]), pulls)
        return found + found.T


def _polynomials(points: np.ndarray) -> np.ndarray:
    """Orthonormal rows of the first degrees."""
    return np.linalg.qr(np.vander((points - points.mean()) / np.ptp(points), min(4, len(points)), increasing=True))[0].T


def _constraints(cells: Cells, terms: Sequence[Term], level: bool) -> dict[str, np.ndarray]:
    """The usual sums and trends, each taken only if it removes a way in which terms can offset each other.

    They are chosen for a full table with every cohort. Pooling would only blur such a way, and leave it all but free.
    """
    age, year = np.indices((len(cells.ages), len(cells.years))).reshape(2, -1)
    born, cohort = np.unique(cells.years[year] - cells.ages[age], return_inverse=True)
    full, generator = (
        _Surface(cells._replace(age=age, year=year, cohort=cohort, cohorts=born), terms, level),
        np.random.default_rng(0),
    )
    values = {name: generator.normal(size=len(points)) for name, (points, _) in full.axes.items()}
    matrix = full.normal(values, np.ones(len(age)), np.zeros(len(age)))[0]
    scale = np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1.0))
    sizes, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    ways = np.linalg.qr(vectors[:, sizes < 1e-11] / scale[:, None])[0]
    indices = [term.series for term in terms if term.series != "cohort"]
    order = [(name, 0) for name in full.free] + [("cohort", degree) for degree in range(4) if "cohort" in full.axes]
    order += [(name, 0) for name in indices] + [
        (name, degree) for degree in (1, 2, 3) for name in (*full.free, *indices)
    ]
    found, taken = {name: np.zeros((0, len(points))) for name, (points, _) in full.axes.items()}, ways[:0]
    for name, degree in order:
        row = _polynomials(full.axes[name][0])[degree : degree + 1]
        more = np.vstack([taken, row @ ways[full.starts[name] :][: row.shape[1]]])
        if ways.size and np.linalg.matrix_rank(more, 1e-7) > len(taken):
            found[name], taken = np.vstack([found[name], row]), more
    if "cohort" in found:
        found["cohort"] = (
            found["cohort"]
            @ np.eye(len(cells.cohorts))[np.maximum(np.searchsorted(cells.cohorts, born, "right") - 1, 0)]
        )
    return found


def _whole(each: dict[str, Series]) -> Values:
    return {name: np.asarray(own.whole()) for name, own in each.items()}


def _moved(each: dict[str, Series], step: np.ndarray) -> dict[str, Series]:
    parts = np.split(step, np.cumsum([len(own.values) for own in each.values()])[:-1])
    return {name: replace(own, values=own.values + part) for (name, own), part in zip(each.items(), parts, strict=True)}


def _basis(each: dict[str, Series], held: Sequence[str] = ()) -> np.ndarray:
    from scipy.linalg import block_diag

    return block_diag(*(own.basis() * (name not in held) for name, own in each.items()))


def _least_squares(surface: _Surface, each: dict[str, Series], logs: np.ndarray) -> dict[str, Series]:
    """The best levels and indices for the responses as they are."""
    basis, weights = _basis(each, surface.free), surface.cells.deaths + 0.5
    matrix, pull = surface.normal(_whole(each), weights, weights * (logs - surface.log_rates(_whole(each))))
    matrix = basis.T @ matrix @ basis
    return _moved(
        each, np.linalg.solve(matrix + np.diag(1e-10 * matrix.diagonal() + (matrix.diagonal() == 0)), pull @ basis)
    )


def _climbed(surface: _Surface, each: dict[str, Series], steps: int) -> tuple[float, dict[str, Series]]:
    """By Newton's method, damped as by Levenberg and Marquardt."""
    from scipy.linalg import cho_factor, cho_solve

    cells, basis, damping = surface.cells, _basis(each), 1e-8

    def height(each: dict[str, Series]) -> tuple[float, np.ndarray]:
        expected = cells.exposure * np.exp(logs := surface.log_rates(_whole(each)))
        return float(np.nan_to_num(cells.deaths @ logs - expected.sum(), nan=-np.inf)), expected

    value, expected = height(each)
    for _ in range(steps):
        matrix, pull = surface.normal(_whole(each), expected, cells.deaths - expected)
        scale, pull = np.einsum("ij,ij->j", basis, matrix @ basis), pull @ basis
        curvatures = [basis.T @ own @ basis for own in (matrix - surface.bending(cells.deaths - expected), matrix)]
        while damping < 1e6:
            try:
                step = cho_solve(
                    cho_factor(curvatures[0] + np.diag(damping * scale), check_finite=False), pull, check_finite=False
                )
            except np.linalg.LinAlgError:
                curvatures, damping = (curvatures[1:], damping) if curvatures[1:] else (curvatures, damping * 10)
                continue
            if step @ pull < 1e-9 + 1e-15 * abs(value):
                return value, _moved(each, step)
            trial = _moved(each, step)
            if surface.free:
                # A response and its index trade off along a curve, which a straight step soon leaves.
                trial = _least_squares(
                    surface, trial, np.log(expected / cells.exposure) + _linear(surface, each, basis @ step)
                )
            if (higher := height(trial))[0] > value:
                each, (value, expected), damping = trial, higher, max(damping / 10, 1e-14)
                break
            damping *= 10
        else:
            break
    return value, each


def _linear(surface: _Surface, each: dict[str, Series], step: np.ndarray) -> np.ndarray:
    """The change in the log rates that a step in the whole vectors makes, to first order."""
    slopes = surface.slopes(_whole(each))
    return np.sum(
        [slope * step[surface.starts[name] + surface.axes[name][1]] for name, slope in slopes.items()], axis=0
    )


def _responses(surface: _Surface, logs: np.ndarray) -> Values:
    """The leading directions of the log rates about each age's mean."""
    cells, weights = surface.cells, surface.cells.deaths + 0.5
    table = np.zeros((len(cells.ages), len(cells.years)))
    means = np.bincount(cells.age, weights * logs) / np.bincount(cells.age, weights)
    table[cells.age, cells.year] = (logs - means[cells.age]) * np.sqrt(np.minimum(weights / 20, 1.0))
    leading = iter(np.linalg.svd(table)[0].T)
    found = {name: np.ones(len(table)) if name == "cohort_response" else next(leading) for name in surface.free}
    return {name: each / (each.sum() if abs(each.sum()) > 0.05 else 1.0) for name, each in found.items()}


@np.errstate(all="ignore")
def fitted(cells: Cells, terms: Sequence[Term], level: bool) -> dict[str, Series]:
    surface, rows = _Surface(cells, terms, level), _constraints(cells, terms, level)
    logs, found = np.log((cells.deaths + 0.1) / cells.exposure), []
    times = cells.years[cells.year] - cells.years.mean()
    means = np.bincount(cells.age, cells.deaths * logs) / np.bincount(cells.age, cells.deaths)
    whole_trend = np.polyfit(times, logs - means[cells.age], 1, w=np.sqrt(cells.deaths))[0]
    for share in _TRENDS if surface.free and "cohort" in rows else (0.0,):
        # With the cohorts' part of the trend taken out, the responses describe what is left.
        born = cells.years[cells.year] - cells.ages[cells.age]
        responses = _responses(surface, logs - share * whole_trend * born)
        each = {
            name: series(points, responses.get(name, 0 * points), rows[name])
            for name, (points, _) in surface.axes.items()
        }
        found.append(_climbed(surface, _least_squares(surface, each, logs), _TRIAL_STEPS))
    return _climbed(surface, max(found, key=lambda pair: pair[0])[1], _STEPS)[1]
