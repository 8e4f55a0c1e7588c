"""A vector of parameters by age, year or cohort, some of which follow from the rest by linear constraints."""

import equinox as eqx
import numpy as np

from jaxgrad.models.modules import Fittable
from jaxgrad.models.parameters import anonymous, known
from jaxgrad.numerics.precision import Array, namespace


class Series(Fittable):
    """The whole vector is `values` followed by `offsets + weights @ values`, put in `order`.

    Attributes:
        points: The age, year or first year of birth of each element of the whole.
        labels: Those of the elements that are parameters.
    """

    values: Array = anonymous(labels="labels")
    labels: tuple[str, ...] = eqx.field(static=True, default=())
    points: Array = known(default=None)
    order: Array = known(default=None)
    weights: Array = known(default=None)
    offsets: Array = known(default=None)

    def whole(self) -> Array:
        xp = namespace(self.values, self.weights, self.order)
        return xp.concatenate([self.values, self.offsets + self.weights @ self.values])[self.order]

    def basis(self) -> np.ndarray:
        """The derivatives of the whole in the parameters."""
        return np.vstack([np.eye(len(self.values)), self.weights])[self.order]


def series(points: np.ndarray, whole: np.ndarray, rows: np.ndarray | None = None) -> Series:
    """One that has these values, and keeps `rows @ whole` as it is."""
    from scipy.linalg import qr

    rows = np.zeros((0, len(points))) if rows is None else rows
    # From the last element, so that with a single sum it is the last that follows.
    bound = (
        np.sort(len(points) - 1 - qr(rows[:, ::-1].round(12), pivoting=True)[2][: len(rows)])
        if len(rows)
        else np.zeros(0, int)
    )
    kept = np.setdiff1d(np.arange(len(points)), bound)
    inverse = np.linalg.inv(rows[:, bound])
    labels = tuple(f"{point:g}" for point in points[kept])
    order = np.argsort(np.concatenate([kept, bound]))
    return Series(whole[kept], labels, points, order, -inverse @ rows[:, kept], inverse @ (rows @ whole))
