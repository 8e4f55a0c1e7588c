"""Random tables in random dialects read back equal, and damaged files give a table or a DataError."""

import contextlib
import csv
import datetime
import faulthandler
import gzip
import io
import math
import os
import random

import numpy as np
import pytest

from jaxgrad.errors import DataError
from jaxgrad.files import read_table
from jaxgrad.files.formats import delimited
from tests.files import forms

pytestmark = pytest.mark.filterwarnings("ignore::jaxgrad.errors.DataWarning")
ROUNDS = int(os.environ.get("JAXGRAD_ROUNDS", "1"))
WORDS = ["male", "Zürich", "a,b", "x;y", 'say "no"', "two words", "p|q", "O'Neil", "é", "line\nbreak", "=1+1", "B2"]
NAMES = ["age", "exit time", "Größe", "cause", "amount (EUR)", "x_1", "born", "year", "n", "q.x", "days", "a, b"]
DATES = {"%Y-%m-%d": None, "%d/%m/%Y": "dmy", "%m/%d/%Y": "mdy", "%d.%m.%Y": "dmy", "%d %b %Y": None}


@pytest.fixture(autouse=True)
def no_hang():
    faulthandler.dump_traceback_later(120 * ROUNDS, exit=True, file=2)
    yield
    faulthandler.cancel_dump_traceback_later()


def random_table(rng):
    length = rng.choice([1, 2, 3, 8, 30, 30, 350])
    words = rng.sample(WORDS, rng.randint(1, 4))
    makers = {
        "number": lambda: round(rng.uniform(-1, 9) * 10 ** rng.randint(0, 6), rng.randint(1, 5)),
        "whole": lambda: rng.randrange(10 ** rng.randint(1, 7)),
        "label": lambda: rng.choice(words),
        "flag": lambda: rng.random() < 0.5,
        "date": lambda: datetime.date(1901, 1, 1) + datetime.timedelta(rng.randrange(45_000)),
    }
    kinds = [rng.choice(list(makers)) for _ in range(rng.randint(0, 5))]
    complete = rng.randint(0, len(kinds))
    kinds.insert(complete, "number")
    gaps = [0 if index == complete else rng.choice([0, 0, 0.2, 0.7]) for index in range(len(kinds))]
    rows = [
        [None if rng.random() < gap else makers[kind]() for kind, gap in zip(kinds, gaps, strict=True)]
        for _ in range(length)
    ]
    # Over a single column, a name of two words cannot be told from two names.
    return rng.sample(NAMES, len(kinds)) if len(kinds) > 1 else ["year"], kinds, rows


def random_dialect(rng, names, rows):
    """The table's bytes, and the options that settle what they may leave open."""
    separator, mark, pattern = rng.choice(",;\t|"), rng.choice(".,"), rng.choice(list(DATES))
    group = rng.choice(["", "", " ", "." if mark == "," else ","])
    gap, flags = rng.choice(["", "", "NA", "NULL", "."]), rng.choice([(0, 1), ("FALSE", "TRUE"), ("no", "Yes")])

    def write(cell):
        if isinstance(cell, bool):
            return flags[cell]
        if isinstance(cell, int | float):
            return f"{cell:,}".translate({ord(","): group, ord("."): mark})
        return cell.strftime(pattern) if isinstance(cell, datetime.date) else gap if cell is None else cell

    lines = [names, *([write(cell) for cell in row] for row in rows)]
    if rng.random() < 0.2:
        lines.insert(rng.randint(1, len(lines)), [])
    padding = [""] * rng.choice([0, len(names) - 1])
    if rng.random() < 0.3:
        lines = [["Study of insured lives", *padding], [], *lines]
    if rng.random() < 0.3:
        lines += [[], ["Source: the registry", *padding]]
    end, quoting = rng.choice(["\n", "\r\n", "\r"]), rng.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL])
    if end == "\r":  # the csv module would leave a line feed inside a cell unquoted
        quoting = csv.QUOTE_ALL
    text = forms.text(lines[1:], lines[0], end=end, delimiter=separator, quoting=quoting)
    if rng.random() < 0.1:
        text = f"sep={separator}{end}{text}"
    data = text.encode(rng.choice(["utf-8", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "cp1252"]))
    return gzip.compress(data, mtime=0) if rng.random() < 0.1 else data, {
        "decimal": mark,
        "date_order": DATES[pattern],
    }


def columns_of(table, kinds):
    for name, kind in zip(table.names, kinds, strict=True):
        if kind == "label":
            codes, levels = table.labels(name)
            yield [levels[code] if code >= 0 else None for code in codes]
        elif kind == "date":
            yield table.dates(name).tolist()
        else:
            values = table.flags(name) if kind == "flag" else table.numbers(name)
            yield [None if math.isnan(value) else value for value in values]


@pytest.mark.parametrize("small", [0, 10**9], ids=["as columns", "row by row"])
def test_random_table_in_random_dialect_reads_back_equal(monkeypatch, small):
    monkeypatch.setattr(delimited, "SMALL_BYTES", small)
    for seed in range(80 * ROUNDS):
        rng = random.Random(seed)
        names, kinds, rows = random_table(rng)
        data, options = random_dialect(rng, names, rows)
        try:
            table = read_table(io.BytesIO(data))
            assert list(table.names) == names, seed
            found = list(columns_of(table, kinds))
        except DataError as error:
            assert "--decimal" in str(error) or "--date-order" in str(error), seed
            found = list(columns_of(read_table(io.BytesIO(data), **options), kinds))
        assert found == [list(column) for column in zip(*rows, strict=True)], seed


def damage(rng, data):
    data = bytearray(data)
    for _ in range(rng.choice([1, 1, 2, 8])):
        start = rng.randrange(len(data) + 1)
        stop = start + rng.choice([0, 1, 1, 4, 60, len(data) if rng.random() < 0.3 else 1])
        data[start:stop] = rng.choice(
            [
                b"",
                rng.randbytes(len(data[start:stop][:60])),
                b'"',
                b"\n",
                b"\r",
                b",",
                b"\0",
                b"\xff",
                data[:start][-40:],
            ]
        )
    return bytes(data)


def damage_inside(rng, workbook):
    """Damage to a workbook's XML, which the archive's checksums do not reveal."""
    import zipfile

    archive = zipfile.ZipFile(io.BytesIO(workbook))
    members = {name: archive.read(name) for name in archive.namelist()}
    name = rng.choice([name for name in members if name.startswith("xl/") and "theme" not in name])
    return forms.zipped({**members, name: damage(rng, members[name])})


def use(data):
    """Read the bytes in every way, and say whether they gave a table."""
    try:
        table = read_table(io.BytesIO(data))
    except DataError:
        return False
    for name in table.names[:8]:
        for method in (table.numbers, table.flags, table.dates, table.is_numeric, table.labels, table.ages):
            with contextlib.suppress(DataError):
                result = method(name)
                assert isinstance(result, bool) or np.size(result[0] if isinstance(result, tuple) else result) == len(
                    table
                )
    return True


@pytest.mark.parametrize("small", [0, 10**9], ids=["as columns", "row by row"])
def test_damaged_text_gives_a_table_or_a_data_error(monkeypatch, small):
    monkeypatch.setattr(delimited, "SMALL_BYTES", small)
    outcomes = set()
    for seed in range(80 * ROUNDS):
        rng = random.Random(seed)
        names, _, rows = random_table(rng)
        outcomes.add(use(damage(rng, random_dialect(rng, names, rows[:30])[0])))
    assert outcomes == {True, False}


@pytest.mark.parametrize(
    ("form", "spoil", "count"),
    [
        ("xlsx", damage, 40),
        ("xlsx", damage_inside, 60),
        ("xls", damage, 15),
        ("parquet", damage, 60),
        ("zip", damage, 40),
        ("xz", damage, 20),
        ("bzip2", damage, 20),
    ],
)
def test_damaged_binary_file_gives_a_table_or_a_data_error(form, spoil, count):
    data = forms.SAME[form].make()
    assert use(data)
    assert not all([use(spoil(random.Random(seed), data)) for seed in range(count * ROUNDS)])  # noqa: C419
