"""Intervals that stay inside a quantity's range, by being symmetric on a scale that has no ends."""

import numpy as np


def interval(
    value: np.ndarray, error: np.ndarray, low: np.ndarray | float, high: np.ndarray | float, z: float
) -> tuple[np.ndarray, np.ndarray]:
    """The delta method's limits: on the logit scale between two bounds, the log scale from one, or else as is."""
    with np.errstate(all="ignore"):
        above = value - low
        below = high - value
        half = z * error * (1 / above + 1 / below)
        limits = []
        for sign in (-1, 1):
            from_low = low + above * np.exp(sign * half)
            from_high = high - below * np.exp(-sign * half)
            between = low + (high - low) / (1 + np.exp(np.log(below) - np.log(above) - sign * half))
            one_sided = np.where(np.isinf(high), from_low, from_high)
            limit = np.where(
                np.isinf(low) & np.isinf(high),
                value + sign * z * error,
                np.where(np.isinf(high - low), one_sided, between),
            )
            # At an end of its range a quantity does not move with the parameters, to first order.
            limits.append(np.where((error == 0) | (~np.isnan(error) & ((above <= 0) | (below <= 0))), value, limit))
    return np.minimum(limits[0], value), np.maximum(limits[1], value)
