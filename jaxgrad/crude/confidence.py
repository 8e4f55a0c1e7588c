"""Confidence limits that stay in range, and keep their width when no one or everyone died."""

import numpy as np
from scipy import special

from jaxgrad.errors import DataError


def tail_of(level: float) -> float:
    """The probability beyond each limit."""
    if not 0 < level < 1:
        raise DataError(f"level must lie between 0 and 1, such as 0.95, but it is {level}.")
    return (1 - level) / 2


def divide(top: np.ndarray | float, bottom: np.ndarray | float, otherwise: float = np.nan) -> np.ndarray:
    """`top / bottom`, or `otherwise` where `bottom` is not positive."""
    top, bottom = np.broadcast_arrays(top, bottom)
    return np.divide(top, bottom, out=np.full(top.shape, otherwise), where=bottom > 0)


def poisson_rate(
    deaths: np.ndarray, central: np.ndarray, ratio: np.ndarray | float, tail: float
) -> dict[str, np.ndarray]:
    """Deaths over exposure with Garwood's exact limits, where the deaths have `ratio` times their Poisson variance."""
    events, years = divide(deaths, ratio, 0.0), divide(central, ratio, 0.0)
    # A large table repeats a few counts, and these inverses are slow.
    distinct, index = np.unique(events, return_inverse=True)
    least = np.where(distinct > 0, special.gammaincinv(distinct, tail), 0.0)
    return {
        "hazard": divide(deaths, central),
        "standard_error": divide(np.sqrt(events), years),
        "lower": divide(least[index], years),
        "upper": divide(special.gammainccinv(distinct + 1, tail)[index], years),
    }


def binomial_limits(q: float, lives: float, tail: float) -> tuple[float, float]:
    """Clopper and Pearson's exact limits, for a number of lives that need not be whole."""
    died, lived = lives * q, lives * (1 - q)
    lower = special.betaincinv(died, lived + 1, tail) if q > 0 else 0.0
    upper = special.betaincinv(died + 1, lived, 1 - tail) if q < 1 else 1.0
    return float(lower), float(upper)


def most_survival(at_risk: np.ndarray, events: np.ndarray, tail: float) -> float:
    """An upper limit for a product of survival ratios that holds even where the product is 0.

    Each ratio's exact limit is a quantile of a beta variable. Their product is taken as the beta variable with the
    same mean and variance.
    """
    at_risk, events = at_risk[events > 0], events[events > 0]
    mean = np.prod(1 - events / (at_risk + 1))
    size = (1 - mean) / (np.prod(1 - events / (at_risk + 2)) - mean) - 1
    return float(special.betaincinv(mean * size, (1 - mean) * size, 1 - tail))


def log_log_limits(probability: np.ndarray, error: np.ndarray, tail: float) -> tuple[np.ndarray, np.ndarray]:
    """Normal limits on the scale of `log(-log(probability))`. At 0 and 1 both are the probability itself."""
    inside = (probability > 0) & (probability < 1)
    safe = np.where(inside, probability, 0.5)
    power = np.exp(np.minimum(special.ndtri(tail) * error / (safe * np.log(safe)), 700.0))
    return np.where(inside, safe**power, probability), np.where(inside, safe ** (1 / power), probability)
