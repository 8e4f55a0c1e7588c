"""Advice on workbooks, archives, size limits and the files of the Human Mortality Database."""

import gzip
import zipfile
from pathlib import Path

import pandas as pd
import pytest

import jaxgrad as jg
from jaxgrad.files import limits
from tests.advice.following import advice, following, written

TEXT = "x,y\n1,2\n3,4\n"


def sheets(**options):
    with pd.ExcelWriter("a.xlsx", engine="xlsxwriter") as book:
        for name, x in {"one": [1, 3], "two": [5, 7]}.items():
            pd.DataFrame({"x": x, "y": 0}).to_excel(book, sheet_name=name, index=False)
    return jg.read_table("a.xlsx", **options).numbers("x")


def stray(cell="XFD1000000"):
    with pd.ExcelWriter("a.xlsx", engine="xlsxwriter") as book:
        pd.DataFrame({"x": [1, 3], "y": 0}).to_excel(book, sheet_name="one", index=False)
        if cell:
            book.sheets["one"].write(cell, 1)
    return jg.read_table("a.xlsx").numbers("x")


def archive(name="a.zip"):
    with zipfile.ZipFile("a.zip", "w") as files:
        files.writestr("a.csv", TEXT)
        files.writestr("b.csv", TEXT)
        files.extractall()
    return jg.read_table(name).numbers("x")


def packed(name="a.csv.gz"):
    Path("a.csv.gz").write_bytes(gzip.compress(Path(written(TEXT)).read_bytes()))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(limits, "MAX_UNPACKED_BYTES", 5)
        return jg.read_table(name).numbers("x")


test_workbooks_and_archives = following(
    advice("Name one with sheet=", sheets, [5, 7], sheet="two"),
    advice("Delete any stray cells", stray, [1, 3], cell=None),
    advice("Unpack it and name the one to read", archive, [1, 3], name="a.csv"),
    advice("Unpack it yourself", packed, [1, 3], name="a.csv"),
)

ROWS = "  Year  Age  Female  Male  Total\n  2000  60  {0}.00  2.00  9.00\n  2000  61  {0}.00  2.00  9.00\n"


def database(first="deaths", **options):
    title = "{}, {} (period 1x1), \tLast modified: 01 Jan 2020;  Methods Protocol: v6 (2017)\n\n"
    written(title.format("Sweden", "Deaths") + ROWS.format(7), "deaths.txt")
    written(title.format("Sweden", "Exposure to risk") + ROWS.format(700), "exposures.txt")
    written(title.format("Norway", "Exposure to risk") + ROWS.format(300), "norway.txt")
    written(ROWS.format(7), "untitled.txt")
    return jg.read_table(f"{first}.txt", **options)


def rates(**given):
    def call(**change):
        table = database(**{"sex": "female", "exposures": "exposures.txt"} | given | change)
        return table.numbers("deaths") / table.numbers("exposure")

    return call


test_mortality_database = following(
    advice("Name the file of deaths first", rates(first="exposures"), [0.01] * 2, first="deaths"),
    advice("must name the file of exposures", rates(exposures="deaths.txt"), [0.01] * 2, exposures="exposures.txt"),
    advice("two files of the same country", rates(exposures="norway.txt"), [0.01] * 2, exposures="exposures.txt"),
    advice(
        "Use the sex's column by name",
        lambda sex="female": database("untitled", sex=sex).numbers("female"),
        [7, 7],
        sex=None,
    ),
)


def by_id(formula="id + z"):
    rows = pd.DataFrame({"id": [f"p{i}" for i in range(1200)], "z": [0, 1] * 600, "t": 1.0})
    model, _ = jg.bind(jg.Regression(jg.Exponential(), ph=formula), jg.lifetimes(rows, exit="t"))
    return list(jg.parameters(model))


def causes(cause="id"):
    rows = {"id": [f"p{i}" for i in range(1200)], "why": ["x", "y"] * 600, "t": [1.0] * 1200}
    return jg.lifetimes(rows, exit="t", cause=cause).causes


test_sizes = following(
    advice("If it is an identifier, leave it out", by_id, ["rate", "ph.z"], formula="z"),
    advice("name the column that says why each life left", causes, ["x", "y"], cause="why"),
)
