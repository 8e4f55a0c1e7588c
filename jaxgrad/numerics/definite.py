"""Newton's step from a Cholesky factor, which for many parameters is ten times as quick as from eigenvectors."""

from typing import Any, NamedTuple

import numpy as np

from jaxgrad.numerics.precision import Array

# With fewer parameters than this, the import of SciPy's LAPACK costs more than it saves.
MANY = 100


def lapack() -> Any:
    import scipy.linalg

    return scipy.linalg.lapack


class Factor(NamedTuple):
    """A positive definite matrix as `scale * lower @ lower' * scale`."""

    lower: np.ndarray
    scale: np.ndarray

    def solve(self, vector: Array) -> np.ndarray:
        return lapack().dpotrs(self.lower, vector / self.scale, lower=True)[0] / self.scale

    def least(self) -> float:
        """An estimate from below of the scaled matrix's least eigenvalue."""
        return lapack().dpocon(self.lower, 1.0, uplo="L")[0]

    def whitened(self, matrix: Array) -> np.ndarray:
        """The lower triangle of a symmetric matrix, in coordinates in which this one is the identity."""
        scaled = matrix / self.scale / self.scale[:, None]
        return np.tril(lapack().dsygst(scaled.T, self.lower, lower=True, overwrite_a=True)[0])

    def inverse(self) -> np.ndarray:
        found = lapack().dpotri(self.lower, lower=True)[0]
        return (found + np.tril(found, -1).T) / self.scale / self.scale[:, None]


def factor(matrix: Any, scale: Any, shift: float = 0.0) -> Factor | None:
    """That of one large matrix on the host, with `shift * scale ** 2` added to its diagonal, if that is definite.

    A negative `scale` stands for minus the matrix.
    """
    if not (isinstance(matrix, np.ndarray) and matrix.ndim == 2 and len(matrix) >= MANY and matrix.dtype == float):
        return None
    scaled = matrix / scale
    scaled /= abs(scale)[:, None]
    scaled.flat[:: len(scale) + 1] += shift
    lower, failed = lapack().dpotrf(scaled.T, lower=True, overwrite_a=True)
    return None if failed or not np.isfinite(lower.diagonal()).all() else Factor(lower, abs(scale))


def damped(gradient: Any, hessian: Any, scale: Any, radius: Any) -> np.ndarray | None:
    """The highest step within a radius, by Moré and Sorensen's iteration, if the Hessian is large and definite."""
    shift = 0.0
    for _ in range(8):
        if (found := factor(hessian, -scale, shift)) is None:
            return None
        step = found.solve(gradient)
        length = float(np.linalg.norm(scale * step))
        if length <= 1.2 * radius:
            return step * min(1.0, radius / length)
        shift += length**2 / (scale**2 * step @ found.solve(scale**2 * step)) * (length / radius - 1)
    return None
