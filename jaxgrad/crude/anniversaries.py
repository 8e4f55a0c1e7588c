"""Years counted by anniversaries, so that every birthday is a whole age.

A date that has anniversaries is an *origin*: the number `366 * year + its day in a leap year`. Days count from 1970.
"""

import functools

import numpy as np

_LEAP_DAY = 59
_NEW_YEARS = (np.arange(10_400) - 1970).astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64)
_COMMON = np.diff(_NEW_YEARS) == 365
# For each year, the day from which its dates before 29 February count, and the day from which the rest do.
_STARTS = np.stack([_NEW_YEARS[:-1], _NEW_YEARS[:-1] - _COMMON], axis=1).ravel()
_MEAN_YEAR = 365.2425
_MONTH_STARTS = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30])
# A time that misses the start of a day by less than this share of it does so by round-off.
_SAME_DAY = 1e-6


def origin_of(days: np.ndarray) -> np.ndarray:
    year = days.astype("datetime64[D]").astype("datetime64[Y]").astype(np.int64) + 1970
    day = days - _NEW_YEARS[year]
    return 366 * year + day + (_COMMON[year] & (day >= _LEAP_DAY))


@functools.cache
def _firsts() -> np.ndarray:
    """The first day of each month since the year 0."""
    return (np.arange(12 * len(_NEW_YEARS)) - 12 * 1970).astype("datetime64[M]").astype("datetime64[D]").view(np.int64)


def _between_days(start: np.ndarray, end: np.ndarray, share: np.ndarray | float) -> np.ndarray:
    """The moment, in days, at a share of the way from one day's start to another's."""
    day = start + share * (end - start)
    return np.where(np.abs(day - np.rint(day)) < _SAME_DAY, np.rint(day), day)


class Anniversaries:
    """The anniversaries of some origins. In a common year, that of 29 February is on the 28th."""

    def __init__(self, origin: np.ndarray | int) -> None:
        year = origin // 366
        self.day = origin - 366 * year
        self.slot = 2 * year + (self.day >= _LEAP_DAY)

    def on(self, number: np.ndarray | int) -> np.ndarray:
        """The day of the anniversary with that number."""
        return _STARTS[self.slot + 2 * number] + self.day

    def monthly(self, number: np.ndarray) -> np.ndarray:
        """The same day of the month so many months on, or that month's last day if it is too short."""
        month = np.searchsorted(_MONTH_STARTS, self.day, "right") - 1
        wanted = 12 * (self.slot // 2) + month + number
        return np.minimum(_firsts()[wanted] + self.day - _MONTH_STARTS[month], _firsts()[wanted + 1] - 1)

    def day_at(self, time: np.ndarray, months: int = 12) -> np.ndarray:
        """The moment, in days, at a time that is counted in periods of so many months."""
        whole = np.floor(time).astype(np.int64)
        return _between_days(self.monthly(months * whole), self.monthly(months * (whole + 1)), time - whole)

    def years_at(self, day: np.ndarray) -> np.ndarray:
        """The whole years by the start of `day`, plus the share that has passed of the 365 or 366 days to the next."""
        years = np.rint((day - self.on(0)) / _MEAN_YEAR).astype(np.int64)
        years -= day < self.on(years)
        last = self.on(years)
        return years + (day - last) / (self.on(years + 1) - last)
