"""Numbers, flags and ages as people write them."""

import math
import re
from collections.abc import Iterable

FLAGS = {"true": 1.0, "t": 1.0, "yes": 1.0, "y": 1.0, "false": 0.0, "f": 0.0, "no": 0.0, "n": 0.0}
BOOLEANS = {"true": True, "false": False}

_EXPONENT = r"(?:[eE][+-]?[0-9]+)?"
PLAIN = {mark: re.compile(rf"[+-]?(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+){_EXPONENT}") for mark in ".,"}
_GROUPED = {
    # Groups of two are for lakhs and crores.
    ".": re.compile(r"[+-]?[1-9][0-9]{0,2}(?:([, '])(?:[0-9]{3}\1)*|,(?:[0-9]{2},)+)[0-9]{3}(?:\.[0-9]*)?"),
    ",": re.compile(r"[+-]?[1-9][0-9]{0,2}([. '])(?:[0-9]{3}\1)*[0-9]{3}(?:,[0-9]*)?"),
}
_SURE = re.compile(r"-?[0-9]+([.,])(?:[0-9]{1,2}|[0-9]{4,})")  # decimals that cannot be a group of three
_NO_NUMBER = re.compile(r"[0-9][-/:]|[A-DG-HJ-MO-SU-XZa-dg-hj-mo-su-xz]")  # a quick way out for dates and words
# Without a mark, or in brackets with a comma alone, it may as well be a grade or a range.
_ACCOUNTING = re.compile(r"\(([0-9][0-9, ']*\.[0-9.,]+)\)|([0-9][0-9 ']*[.,][0-9.,]+)-")
_INFINITY = re.compile(r"([+-]?)(?:inf|infinity|infinite|\N{INFINITY}|1\.#inf)", re.IGNORECASE)
_CURRENCY = re.compile(r"^([+-]?)[$£€¥₹] ?| ?[$£€¥₹]$")
_TYPOGRAPHY = str.maketrans(
    {
        "\N{MINUS SIGN}": "-",
        "\N{EN DASH}": "-",
        "\N{EM DASH}": "-",
        "\N{NO-BREAK SPACE}": " ",
        "\N{NARROW NO-BREAK SPACE}": " ",
        "\N{THIN SPACE}": " ",
        "\N{RIGHT SINGLE QUOTATION MARK}": "'",
        **{chr(ord(plain) + 0xFEE0): plain for plain in "0123456789.,+-%"},  # full-width forms
    }
)


def parse_number(text: str, mark: str) -> float | None:
    """The value of stripped `text` where `mark` is the decimal mark, or None if it is no number."""
    if PLAIN[mark].fullmatch(text):
        return float(text.replace(",", "."))
    if negative := _ACCOUNTING.fullmatch(text):
        size = parse_number(negative[1] or negative[2], mark)
        return None if size is None else -size
    if len(text) > 60 or _NO_NUMBER.search(text):
        return None
    text = _CURRENCY.sub(r"\1", text.translate(_TYPOGRAPHY).removeprefix("'"), count=1)
    if infinity := _INFINITY.fullmatch(text):
        return -math.inf if infinity[1] == "-" else math.inf
    exponent = ""
    if text.endswith("%") and "e" not in text.lower():
        text, exponent = text[:-1].rstrip(), "e-2"
    if PLAIN[mark].fullmatch(text) or _GROUPED[mark].fullmatch(text):
        digits = re.sub(r"[, ']" if mark == "." else r"[. ']", "", text)
        return float(digits.replace(",", ".") + exponent)
    return None


def marks_shown(texts: Iterable[str]) -> dict[str, int]:
    """For each decimal mark that occurs, how many of the texts are numbers only under that mark."""
    counts = {".": 0, ",": 0}
    for text in texts:
        if sure := _SURE.fullmatch(text):
            counts[sure[1]] += 1
        elif "." in text or "," in text:
            point, comma = parse_number(text, "."), parse_number(text, ",")
            if (point is None) != (comma is None):
                counts["." if comma is None else ","] += 1
    return {mark: count for mark, count in counts.items() if count}


def is_number(text: str) -> bool:
    """Whether stripped `text` is a number under either decimal mark."""
    return parse_number(text, ".") is not None or parse_number(text, ",") is not None


def format_number(value: float) -> str:
    """The shortest text that reads back as `value`, without ".0" on a whole number."""
    if isinstance(value, int):
        return str(value)
    return str(int(value)) if value.is_integer() and abs(value) < 1e16 else repr(value)


_AGE = r"([0-9]{1,4}(?:\.[0-9]+)?)(?: ?(?:years?|yrs?|y))?"
_OPEN = re.compile(
    rf"{_AGE} ?(?:\+|plus|(?:and|or|&) (?:over|older|above|more|up))(?: years)?"
    rf"|(?:>=|\N{{GREATER-THAN OR EQUAL TO}}) ?{_AGE}"
)
_UNDER = re.compile(rf"(?:<|under|less than|below) ?{_AGE}")
_BAND = re.compile(rf"{_AGE} ?(?:-|to) ?{_AGE}")
_HALF_OPEN = re.compile(rf"\[{_AGE}, ?(?:{_AGE}|inf)\)")
_SINGLE = re.compile(_AGE)


def parse_age(text: str) -> tuple[float, float, bool] | None:
    """The start and end of an age or a band, and whether the end is a last age (the 64 of "60-64")."""
    text = re.sub(r"^aged? ?", "", text.translate(_TYPOGRAPHY).lower())
    if match := _OPEN.fullmatch(text):
        return float(match[1] or match[2]), math.inf, False
    if match := _UNDER.fullmatch(text):
        return 0.0, float(match[1]), False
    if (match := _BAND.fullmatch(text)) and float(match[1]) <= float(match[2]):
        return float(match[1]), float(match[2]), True
    if (match := _HALF_OPEN.fullmatch(text)) and float(match[1]) < float(match[2] or "inf"):
        return float(match[1]), float(match[2] or "inf"), False
    if match := _SINGLE.fullmatch(text):
        return float(match[1]), float(match[1]) + 1, False
    return None
