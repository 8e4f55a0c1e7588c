"""Quantiles of the Pearson curve that has a given skewness and kurtosis."""

import math

import numpy as np
import scipy

# This near the border between two types, the border's own curve is as good and the others' shapes overflow.
_BORDER = 1e-7


def pearson_quantiles(probabilities: np.ndarray, skewness: float, kurtosis: float) -> np.ndarray:
    """The quantiles, for mean 0 and variance 1. The kurtosis is 3 for the normal curve, and above `skewness**2 + 1`."""
    if skewness < 0:
        return -pearson_quantiles(1 - probabilities, -skewness, kurtosis)
    square = skewness**2
    bend = 2 * kurtosis - 3 * square - 6
    if abs(bend) < _BORDER:
        return scipy.stats.pearson3.ppf(probabilities, skewness)
    r = -6 * (kurtosis - square - 1) / bend
    roots = square * (r + 2) ** 2 + 16 * (r + 1)
    if bend < 0 or roots > _BORDER:
        tilt = (r + 2) * skewness / math.sqrt(roots)
        small, large = sorted((r / 2 * (1 - tilt), r / 2 * (1 + tilt)))
        # Types I and VI. For VI the exponents are those of the beta of the second kind.
        law = scipy.stats.beta(small, large) if bend < 0 else scipy.stats.betaprime(large, 1 - r)
    elif roots > -_BORDER:
        law = scipy.stats.invgamma(1 - r)
    else:
        return _type_four(probabilities, skewness, -r, math.sqrt(-roots))
    return (law.ppf(probabilities) - law.mean()) / law.std()


def _type_four(probabilities: np.ndarray, skewness: float, r: float, width: float) -> np.ndarray:
    """Type IV, and VII if symmetric: a scaled `tan(angle)`, for angles of density `cos**r * exp(tilt * angle)`."""
    tilt = r * (r - 2) * skewness / width
    mode = math.atan(tilt / r)
    reach = 60 * math.cos(mode) / math.sqrt(r)
    low, high = max(mode - reach, -math.pi / 2), min(mode + reach, math.pi / 2)

    def density(angle: float) -> float:
        return math.exp(r * math.log(math.cos(angle) / math.cos(mode)) + tilt * (angle - mode))

    def beyond(angle: float, mass: float) -> float:
        return scipy.integrate.quad(density, low, angle, epsabs=0, points=[min(mode, angle)])[0] - mass

    total = beyond(high, 0.0)
    angles = [scipy.optimize.brentq(beyond, low, high, args=(share * total,), xtol=1e-14) for share in probabilities]
    return (np.tan(angles) - tilt / r) * width / 4
