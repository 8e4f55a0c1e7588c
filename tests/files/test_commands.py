"""Every command gives the clean file's result, or the named message, for each form of that file."""

import argparse
import contextlib
import io
import sys
import warnings

import pytest

from jaxgrad import cli
from jaxgrad.cli.reading import add_file_arguments, read
from jaxgrad.errors import DataError
from tests.files import forms

# For each command: its arguments after the file, and the column of each kind that it reads.
COMMANDS = {
    "read": ("", {"number": "exposure", "flag": "event", "label": "region", "date": "born"}),
    "fit": (
        "--model Exponential --ph region --entry entry --exit exit --event event",
        {"number": "exit", "flag": "event", "label": "region"},
    ),
    "predict": ("--quantity hazard --at exit", {"number": "exit", "label": "region"}),
    "graduate": ("--central exposure --model GM(0,2)", {"number": "exposure"}),
    "rates": ("--entry entry --exit exit --event event --by region", {"number": "exit", "flag": "event"}),
    "rates from dates": (
        "--birth born --entry joined --exit left --event event --by region",
        {"flag": "event", "label": "region", "date": "born"},
    ),
}


def print_table(arguments):
    """What a command sees of the file, to the last digit and for every kind of column."""
    parser = argparse.ArgumentParser()
    add_file_arguments(parser)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            table = read(parser.parse_args(arguments))
            numbers = [table.numbers(name).tolist() for name in forms.NAMES[1:6]]
            dates = [table.dates(name) for name in forms.NAMES[7:]]
            print(numbers, dates, table.flags("event"), table.labels("region"))
        except DataError as error:
            print(error, file=sys.stderr)
            return 2
    print(*(warning.message for warning in caught), file=sys.stderr)
    return 0


@pytest.fixture(scope="module")
def saved_fit(tmp_path_factory):
    folder = tmp_path_factory.mktemp("fit")
    (folder / "clean.csv").write_bytes(forms.text().encode())
    with contextlib.redirect_stdout(io.StringIO()):
        assert (
            cli.main(["fit", str(folder / "clean.csv"), *COMMANDS["fit"][0].split(), "--save", str(folder / "fit")])
            == 0
        )
    return folder / "fit"


@pytest.fixture
def run(tmp_path, capsys, monkeypatch, saved_fit):
    def run(command, content, options=(), piped=False):
        content = content.encode() if isinstance(content, str) else content
        (tmp_path / "table").write_bytes(content)
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
        arguments = ["-" if piped else "table", *COMMANDS[command][0].split(), *options]
        if command == "predict":
            arguments.insert(0, str(saved_fit))
        try:
            code = print_table(arguments) if command == "read" else cli.main([command.split()[0], *arguments])
        except SystemExit as stop:
            code = stop.code
        output, errors = capsys.readouterr()
        if command == "predict":
            # The columns before its own four are the file's, passed through as they were typed.
            output = "\n".join(",".join(line.split(",")[-4:]) for line in output.splitlines())
        return code or 0, output, errors

    return run


CLEAN = {}


def clean_result(run, command):
    if command not in CLEAN:
        code, CLEAN[command], errors = run(command, forms.text())
        assert code == 0, errors
        assert len(CLEAN[command]) > 100
    return CLEAN[command]


@pytest.mark.parametrize("form", forms.SAME)
@pytest.mark.parametrize("command", COMMANDS)
def test_form_gives_the_clean_result(run, command, form):
    make, options, says = forms.SAME[form]
    code, output, errors = run(command, make(), options)
    assert code == 0, errors
    assert output == clean_result(run, command)
    assert says in errors if says else "Skipped" not in errors


@pytest.mark.parametrize("form", ["utf-16", "gzip", "xlsx", "parquet"])
@pytest.mark.parametrize("command", COMMANDS)
def test_standard_input(run, command, form):
    _, output, _ = run(command, forms.SAME[form].make(), piped=True)
    assert output.replace("standard input", "table") == clean_result(run, command)


@pytest.mark.parametrize(
    ("command", "form"),
    [
        (command, form)
        for command, (_, columns) in COMMANDS.items()
        for form, (kind, _, _) in forms.REFUSED.items()
        if kind is None or kind in columns
    ],
)
def test_form_is_refused_with_its_message(run, command, form):
    kind, make, message = forms.REFUSED[form]
    code, output, errors = run(command, make(COMMANDS[command][1].get(kind)))
    assert code != 0
    assert output == ""
    assert message in errors


@pytest.mark.parametrize("command", [name for name, (arguments, _) in COMMANDS.items() if "--event " in arguments])
@pytest.mark.parametrize(("coding", "value"), [((1, 2), "2"), (("alive", "Dead "), "dead")])
def test_event_value_settles_another_coding(run, command, coding, value):
    content = forms.text(forms.changed("event", coding.__getitem__))
    assert run(command, content, ["--event-value", value])[1] == clean_result(run, command)


def test_where_takes_alternatives_and_refuses_a_mistyped_one(run):
    _, output, _ = run("read", forms.text(), ["--where", "age=50", "--where", "AGE=52.0"])
    assert output.startswith("[[50.0, 52.0], ")
    assert "No row has 'age' equal to '520'" in run("read", forms.text(), ["--where=age=50", "--where=age=520"])[2]
    assert "NAME=VALUE" in run("read", forms.text(), ["--where", "age>=50"])[2]
