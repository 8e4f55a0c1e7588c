"""How far a cell's own ratio is to be believed.

Each method takes the cells' ratios and their `sizes`: expected events, divided by the variance ratio if they are
amounts. A cell whose true ratio is m then has a ratio with the variance m / size. It returns each cell's credibility
Z, and the ratio that takes the weight 1 - Z.
"""

import numpy as np
from scipy import special


def limited_fluctuation(
    ratios: np.ndarray, sizes: np.ndarray, tail: float, tolerance: float
) -> tuple[np.ndarray, float]:
    """The square-root rule: full credibility at `(z / tolerance)^2` events, and the rest to the standard."""
    return np.minimum(np.sqrt(ratios * sizes) * tolerance / -special.ndtri(tail), 1.0), 1.0


def buhlmann(ratios: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, float]:
    """Bühlmann and Straub's, with the variance between two or more cells estimated by moments from the cells."""
    total = sizes.sum()
    mean = sizes @ ratios / total
    between = (sizes @ (ratios - mean) ** 2 - (len(sizes) - 1) * mean) / (total - sizes @ sizes / total)
    if not between > 0:
        return np.zeros(len(sizes)), mean
    credibility = sizes / (sizes + mean / between)
    return credibility, credibility @ ratios / credibility.sum()
