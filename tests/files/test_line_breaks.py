"""Large files whose cells hold line breaks: read in bulk, with the cells and lines that were written."""

import csv
import io
import random

import pytest

from jaxgrad.errors import DataError, DataWarning
from jaxgrad.files import limits, read_table
from jaxgrad.files.formats import delimited, quoting
from jaxgrad.files.formats.parsing import split_rows

NOTES = ["plain", "two\nlines", "one\r\ntwo\r\nthree", "old\rMac", 'said "no"\n"twice"', "a,b;c\td\n\né"]
ROWS = 4000


@pytest.fixture
def in_bulk(monkeypatch):
    """Small blocks, so that many cells straddle their ends; and no reading row by row."""
    monkeypatch.setattr(quoting, "BLOCK_BYTES", 5003)
    monkeypatch.setattr(delimited, "all_rows", None)


def written(notes, **dialect):
    """The text, and the line on which each row begins."""
    stream, lines = io.StringIO(), [2]
    writer = csv.writer(stream, **dialect)
    writer.writerow(["age", "note", "deaths"])
    for index, note in enumerate(notes):
        writer.writerow([index + 0.5, note, "many" if index == len(notes) - 500 else index % 7])
        lines.append(lines[-1] + len(note.splitlines()))
    return stream.getvalue(), lines


def notes_of(table):
    codes, levels = table.labels("note")
    return [levels[code] for code in codes]


@pytest.mark.parametrize("every", [1, 1499], ids=["many", "few"])
@pytest.mark.parametrize(
    ("encoding", "dialect"),
    [
        ("utf-8", {}),
        ("utf-8-sig", {"delimiter": ";", "lineterminator": "\n", "quoting": csv.QUOTE_ALL}),
        ("utf-16", {"delimiter": "\t"}),
        ("cp1252", {"delimiter": "|", "lineterminator": "\r", "quoting": csv.QUOTE_NONNUMERIC}),
    ],
)
def test_cells_and_lines_are_those_written(in_bulk, every, encoding, dialect):
    notes = [NOTES[index // every % 6] if index % every == 0 else "nothing at all" for index in range(ROWS)]
    text, lines = written(notes, **dialect)
    table = read_table(io.BytesIO(text.encode(encoding)), encoding=encoding)
    assert notes_of(table) == notes
    assert table.numbers("age").tolist() == [index + 0.5 for index in range(ROWS)]
    with pytest.raises(DataError, match=f"line {lines[-501]}\\b"):
        table.numbers("deaths")


def test_padding_inches_titles_and_totals(in_bulk):
    rows = '1.5,  "two\n lines"  ,1\n2.5,5\'10" tall, 2\n3.5, bare,3\n' * 2000
    text = f'"A study\nof lives"\n\nage,note,deaths\n{rows}\n{rows}Total,"all\nof them",24000\n'
    with pytest.warns(DataWarning, match=r"totals \(line 16006.*no cells filled \(line 8005\)"):
        table = read_table(io.BytesIO(text.encode()))
    assert notes_of(table) == ["two\n lines", "5'10\" tall", "bare"] * 4000
    assert table.numbers("deaths").sum() == 24000


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ('1,"closed" early,2\n', "has a quotation mark that is not closed"),
        ('1,"stray,2\n3,fine,4\n5,stray",6\n', "has a quotation mark that is not closed"),
        ('1,"never closed,2\n', "has a quotation mark that is not closed"),
        ('1,"two\nlines"\n', "has 2 cells"),
        ('1,"' + "long\n" * (limits.MAX_CELL_CHARACTERS // 4) + '",2\n', "has a cell longer than the limit"),
    ],
    ids=["early", "stray", "open", "short", "long"],
)
def test_a_fault_is_refused_with_its_line(fault, message):
    rows = '1.5,"two\nlines",3\n' * ROWS
    with pytest.raises(DataError, match=f"Line {2 * ROWS + 2} {message}"):
        read_table(io.BytesIO(f"age,note,deaths\n{rows}{fault}{rows}".encode()))


def test_rows_are_found_where_the_csv_module_finds_them(monkeypatch):
    monkeypatch.setattr(quoting, "BLOCK_BYTES", 3)
    rng, refused = random.Random(0), 0
    for _ in range(1500):
        text = "".join(rng.choices(['"', '"', ",", ",", "a", "\n", "\r"], k=rng.randint(1, 14))) + "z"
        reader, expected, line = csv.reader(io.StringIO(text, newline=""), strict=True), [], 1
        try:
            for cells in reader:
                expected.append((line, cells if cells != [""] else []))
                line = reader.line_num + 1
        except csv.Error:
            with pytest.raises(DataError, match="quotation mark"):
                list(split_rows(text.encode(), ","))
            refused += 1
        else:
            assert [row[:2] for row in split_rows(text.encode(), ",")] == expected, text
    assert 300 < refused < 1200


def test_an_address_whose_second_line_has_as_many_commas_as_a_row(tmp_path):
    (tmp_path / "a.csv").write_text('t,d,address\n1,1,x\n2,1,"Flat 2\n12, High St, Leeds"\n3,1,y\n')
    assert read_table(tmp_path / "a.csv").numbers("t").tolist() == [1, 2, 3]
