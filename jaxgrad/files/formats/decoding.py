"""Text in any encoding, as UTF-8."""

import re

import numpy as np

from jaxgrad.errors import DataError
from jaxgrad.files.formats.unpacking import Content
from jaxgrad.files.options import option

_UNICODE = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# A table has too few words to tell code pages apart. With any other on offer, some Western files are misread.
_WESTERN = "cp1252"
_WORD_BEYOND_ASCII = re.compile(r"[A-Za-z]{0,20}[^\x00-\x7f]\w{0,30}")
_FOREIGN = (
    (rb"%PDF-", "a PDF document"),
    (rb"(?i)\s*<(!doctype html|html|table)", "a web page"),
    (rb"\s*<\?xml", "XML"),
    (rb"\s*(\[\s*)?\{\s*\"", "JSON"),
)


def _decoded(data: bytes, named: str | None) -> tuple[bytes, list[str]]:
    import chardet

    allowed = (*_UNICODE, _WESTERN)
    encoding = named
    if not encoding:
        encoding = chardet.detect(data, max_bytes=len(data), include_encodings=allowed, compat_names=False)["encoding"]
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise DataError(f"There is no encoding {encoding!r}. Try utf-8, utf-16 or cp1252.") from None
    except UnicodeDecodeError as error:
        line = data[: error.start].count(b"\n") + 1
        raise DataError(
            f"Line {line} is not valid {encoding or 'text'}: the file is damaged, is in another encoding, or is not "
            f"text, xlsx, xls or Parquet. Save it again as UTF-8, or name its encoding with {option('encoding')}."
        ) from None
    notes = []
    if not named and encoding == _WESTERN and (word := _WORD_BEYOND_ASCII.search(text)):
        notes.append(
            f"The text is not UTF-8, and was read as {encoding}, which gives {word[0]!r}. "
            f"If that is wrong, pass {option('encoding')}."
        )
    return text.lstrip("\ufeff").encode(errors="replace"), notes


def to_utf8(data: Content, encoding: str | None) -> tuple[Content, list[str]]:
    """The text as UTF-8 without a byte-order mark, and a note if its encoding was a guess."""
    _require_table(data)
    if data[-1:] == b"\x1a":  # the end-of-file mark of DOS
        data = data[:-1]
    notes: list[str] = []
    # Plain ASCII needs no decoding, so a large file is not copied.
    if encoding or np.frombuffer(data, np.int8).min(initial=1) <= 0:
        data, notes = _decoded(data[:], encoding)
    _require_table(data)
    if (zero := data.find(b"\0", 0)) >= 0:
        line = data[:zero].count(b"\n") + 1
        raise DataError(f"Line {line} holds binary data. The file is damaged, or is not text, xlsx, xls or Parquet.")
    return data, notes


def _require_table(data: Content) -> None:
    for signature, kind in _FOREIGN:
        if re.match(signature, data[:1000]):
            raise DataError(f"The file is {kind}, not a table. Save it as CSV or xlsx.")
