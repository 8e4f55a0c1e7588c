"""What the user says to settle what a table leaves open."""

import unicodedata
from dataclasses import dataclass
from functools import cached_property

from jaxgrad.errors import DataError

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "nat", "null", "(null)", "none"}
    | {"\\n", ".", "..", "...", "-", "--", "?", "\N{EN DASH}", "\N{EM DASH}", "\N{HORIZONTAL ELLIPSIS}"}
)
_INVISIBLE = dict.fromkeys([0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF, 0xAD])


def fold(text: str) -> str:
    """The form in which texts that differ only in case or spaces are equal."""
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text).translate(_INVISIBLE)
    return "".join(text.split()).casefold()


def option(name: str, value: object = None) -> str:
    """An option as both the library and the command line spell it, for a message."""
    flag = "--" + name.replace("_", "-")
    if value is None:
        return f"{name}= ({flag})"
    if value is True:
        return f"{name}=True ({flag})"
    if isinstance(value, str):
        return f'{name}="{value}" ({flag} {value})'
    return f"{name}={value} ({flag} {value})"


@dataclass(frozen=True)
class Options:
    """How cells are read. `read_table` describes each field."""

    decimal: str | None = None
    date_order: str | None = None
    latest_year: int | None = None
    missing: tuple[str, ...] = ()
    keep: tuple[str, ...] = ()
    merge_labels: bool = False

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise DataError(f"decimal must be '.' or ',', not {self.decimal!r}.")
        if self.date_order not in (None, "dmy", "mdy", "ymd"):
            raise DataError(f"date_order must be 'dmy', 'mdy' or 'ymd', not {self.date_order!r}.")
        if self.latest_year is not None and not 1000 <= self.latest_year <= 9999:
            raise DataError(f"latest_year must be a year of four digits, not {self.latest_year!r}.")

    @cached_property
    def named_missing(self) -> frozenset[str]:
        """The spellings of a missing value that the user gave, in lower case."""
        return frozenset({"", *(text.strip().casefold() for text in self.missing)})

    @cached_property
    def missing_values(self) -> frozenset[str]:
        """What stands for a missing number, flag or date."""
        return MISSING | self.named_missing

    @cached_property
    def missing_labels(self) -> frozenset[str]:
        """What stands for a missing label in a file."""
        return (MISSING - {text.strip().casefold() for text in self.keep}) | self.named_missing

    @cached_property
    def missing_numbers(self) -> tuple[float, ...]:
        """The numbers, such as -999, that the user says stand for a missing value."""
        numbers = []
        for text in self.missing:
            try:
                numbers.append(float(text.replace(",", ".")))
            except ValueError:
                continue
        return tuple(numbers)


DEFAULTS = Options()
