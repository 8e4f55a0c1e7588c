"""Dates as people write them."""

import datetime
import re
from typing import NamedTuple

import numpy as np

_MONTH_NAMES = (
    "january januar janvier janv enero ene januari gennaio jan",
    "february februar février févr febrero februari febbraio feb",
    "march märz mär mrz mars marzo maart mrt mar",
    "april avril avr abril abr aprile apr",
    "may mai mayo mei maggio",
    "june juni juin junio giugno jun",
    "july juli juillet juil julio luglio jul",
    "august août agosto ago augustus aug",
    "september septembre septiembre settembre sept sep",
    "october oktober okt octobre octubre ottobre oct",
    "november novembre noviembre nov",
    "december dezember dez décembre déc diciembre dicembre dic dec",
)
_MONTHS = {name: month for month, names in enumerate(_MONTH_NAMES, 1) for name in names.split()}
_TIME = re.compile(
    r"(?:t|,? +|:)[0-9]{1,2}:[0-9]{2}(?::[0-9]{2}(?:[.,][0-9]+)?)? ?(?:[ap]m)? ?(?:z|utc|gmt|[+-][0-9:]{2,5})?$"
)
_WEEKDAY = re.compile(r"^(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? +")
_DIGITS = re.compile(r"([0-9]{1,4})([-/. ]) ?([0-9]{1,2})\2 ?([0-9]{1,4})")
_ORDINAL, _NAME, _YEAR = r"([0-9]{1,2})(?:st|nd|rd|th)?", r"([^\W\d_]{3,10})", r"([0-9]{4}|[0-9]{2})"
_NAMED = (
    (re.compile(rf"{_ORDINAL}[-/. ]*{_NAME}[-/., ]*{_YEAR}"), (3, 2, 1)),
    (re.compile(rf"{_NAME}[-/. ]*{_ORDINAL}[-/., ]+{_YEAR}"), (3, 1, 2)),
    (re.compile(rf"([0-9]{{4}})[-/. ]*{_NAME}[-/. ]*{_ORDINAL}"), (1, 2, 3)),
)
ORDERS = ("dmy", "mdy", "ymd")
NOT_A_DATE = np.datetime64("NaT", "D")
EPOCH_1900, EPOCH_1904 = np.datetime64("1899-12-30"), np.datetime64("1904-01-01")
_DAY = np.timedelta64(1, "D")
_LAST_DAY = np.datetime64("9999-12-31")


class Written(NamedTuple):
    """A date's three numbers as written. They are year, month and day if `ordered`, else in doubt."""

    parts: tuple[str, str, str]
    ordered: bool

    @property
    def short_year(self) -> bool:
        return all(len(part) < 4 for part in self.parts)

    def date(self, order: str, latest_year: int) -> datetime.date | None:
        """The date under that order of day, month and year, or None if the calendar has no such day."""
        year, month, day = (self.parts[("ymd" if self.ordered else order).index(part)] for part in "ymd")
        if len(year) not in (2, 4) or len(day) > 2:
            return None
        full_year = int(year) if len(year) == 4 else latest_year - (latest_year - int(year)) % 100
        try:
            return datetime.date(full_year, int(month), int(day))
        except ValueError:
            return None


def split_date(text: str) -> Written | None:
    """The parts of stripped `text`, or None if it has not the form of a date. A time of day is ignored."""
    if not 6 <= len(text) <= 60:
        return None
    text = _WEEKDAY.sub("", _TIME.sub("", text.lower()))
    if match := _DIGITS.fullmatch(text):
        if len(match[1]) == 4 or (len(match[1]) <= 2 and len(match[4]) in (2, 4)):
            return Written((match[1], match[3], match[4]), len(match[1]) == 4)
        return None
    for pattern, (year, month, day) in _NAMED:
        if (match := pattern.fullmatch(text)) and match[month] in _MONTHS:
            return Written((match[year], str(_MONTHS[match[month]]), match[day]), True)
    return None


def dates_from_numbers(numbers: np.ndarray, epoch: np.datetime64) -> np.ndarray:
    """Dates from numbers such as 20240131, or from a spreadsheet's days since `epoch`. NaT where neither fits."""
    dates = np.full(len(numbers), NOT_A_DATE)
    # A column of nothing but small numbers holds ages or years, not days of 1900 to 1908.
    if (numbers > 3000).any():
        serial = (numbers >= 1) & (numbers < 110_000) | (numbers == (_LAST_DAY - epoch).astype(np.int64))
        days = numbers[serial].astype(np.int64)
        # Spreadsheets count a 29 February 1900 that never was.
        dates[serial] = epoch + _DAY * (days + ((days < 60) & (epoch == EPOCH_1900)))
    packed = np.flatnonzero((numbers >= 15_000_101) & (numbers <= 99_991_231) & (numbers == np.floor(numbers)))
    digits = numbers[packed].astype(np.int64)
    month, day = digits // 100 % 100, digits % 100
    months = ((digits // 10_000 - 1970) * 12 + month - 1).astype("datetime64[M]")
    found = months.astype("datetime64[D]") + _DAY * (day - 1)
    valid = (month >= 1) & (month <= 12) & (found.astype("datetime64[M]") == months)
    dates[packed[valid]] = found[valid]
    return dates
