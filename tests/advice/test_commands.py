"""Advice at the command line. Each case is a command that is refused, and the words to add to it or to change."""

import shlex

import numpy as np
import pandas as pd
import pytest

import jaxgrad as jg
from jaxgrad import cli
from tests.advice.following import AGES, LIVES, fitted, q

pytestmark = pytest.mark.slow

FIT = "fit lives.csv --exit t --event died --model Exponential"
CAUSES = "fit lives.csv --exit t --cause why --censored alive"
RATES = "rates lives.csv --exit t --event died"
STUDY = "study counts.csv --standard flat.csv"
GRADUATE = "graduate counts.csv --model Gompertz"
COUPLES = f"{FIT} --copula independent"
PREDICT = "predict fit.json --quantity survival"

# The message's words, the command with [what provokes it|what follows the advice], and a part of the output.
CASES = [
    ("--exit (with --event)", "fit lives.csv --model Exponential [|--exit t --event died]", "0.1666"),
    ("Write it as Weibull", "fit lives.csv --exit t --event died --model ['Exponential('|Exponential]", "0.1666"),
    ("--effect takes PARAMETER=FORMULA", f"{FIT} --effect [z|rate=z]", "0.111"),
    (
        "--model death=Makeham",
        f"{CAUSES} [--model Exponential --model Exponential|--model x=Exponential --model y=Exponential]",
        "0.111",
    ),
    ("pass --invalid drop", "fit gaps.csv --exit t --event died --model Exponential [|--invalid drop]", "0.1666"),
    (
        "--scale chooses between age and duration only",
        "fit lives.csv --duration t --event died --model Exponential [--scale age|]",
        "0.1666",
    ),
    ("take the cause out of --model", f"{CAUSES} --decrement x --model [x=|]Exponential", "0.111"),
    ("Name the column of ages or dates at exit with --exit", "rates lives.csv --event died [|--exit t]", "0.125"),
    ("the time until exit with --duration", "rates lives.csv --event died [|--duration t]", "0.125"),
    ("Give one of --exit and --duration", f"{RATES} [--duration t|]", "0.125"),
    ("Name it with --status", "rates status.csv --exit t [|--status status --censored alive]", "0.125"),
    ("Give --output another name", f"{RATES} --output [lives.csv|b.csv] && b.csv", "0.125"),
    (
        "name them with --duration",
        "fit dated.csv --model Exponential --issue issued --event died [--exit|--duration] t",
        "0.166",
    ),
    ("as in year=2011", f"{RATES} --where [group|group=a]", "0.25"),
    ("with --standard FILE", "study counts.csv [|--standard flat.csv]", "expected"),
    ("Give one of --central and --initial", f"{STUDY} --central central [--initial central|]", "expected"),
    ("pass --scale duration", "study durations.csv --standard flat.csv [|--scale duration]", "expected"),
    ("with --standard-option q=", "study counts.csv --standard unnamed.csv [|--standard-option q=b]", "expected"),
    ("--standard-where", "study counts.csv --standard sexes.csv [|--standard-where sex=f]", "expected"),
    ("--outside drop", "study counts.csv --standard short.csv [|--outside drop]", "expected"),
    ("with --central if it is years lived", "graduate unnamed_counts.csv --model Gompertz [|--central n]", "Gompertz"),
    ("give --standard FILE", f"{GRADUATE} --standard-where sex=f [|--standard sexes.csv]", "Gompertz"),
    ("For standard output, use --json", f"{GRADUATE} [--table -|--json]", '"mode"'),
    ("as in 20-120", f"{GRADUATE} --tail Kannisto --table b.csv --table-ages [20+|20-120] && b.csv", "\n120,"),
    ("with --at", f"{PREDICT} [|--at 6]", "0.3678"),
    ("--set NAME=VALUE", "predict by_z.json --quantity hazard --at 1 [|--set z=0]", "0.1578"),
    (
        "Write it as 1.02 ** t",
        "predict fit.json --quantity annuity --at 0 --term 2 --interest 0 --amount ['1.02 t'|'1.02 ** t']",
        "1.863",
    ),
    ("there is --set", "table by_z.json --ages 0-5 --limiting-age 5 [--where|--set] z=0", "0.146"),
    ("--set NAME=VALUE", "table by_z.json --ages 0-5 --limiting-age 5 [|--set z=0]", "0.146"),
    (
        "a rate such as 1.5%",
        "table flat.csv --base-year 2020 --forecast 2030 --year 2021 --improvement [some|1.5%]",
        ",0.098",
    ),
    (
        "all of --improvement, --base-year and --forecast",
        "table flat.csv --improvement 1% --year 2021 [|--base-year 2020 --forecast 2030]",
        "0.099",
    ),
    (
        "a period table with --year",
        "table flat.csv --improvement 1% --base-year 2020 --forecast 2030 [|--year 2021]",
        "0.099",
    ),
    ("as in 60-120", "table flat.csv --ages [130+|60-120]", "\n60,0.1,"),
    ("leave out --output", "table flat.csv [--output -|]", "0.1"),
    ("--tail Kannisto", "table short.csv [|--tail Kannisto]", "\n120,"),
    ("end it at its last age with --limiting-age", "table short.csv [|--limiting-age 79]", "\n79,"),
    ("Give a --tail", "table short.csv --blend 70-79 [|--tail Kannisto]", "\n120,"),
    ("jaxgrad fit --save", "predict [other.json|fit.json] --quantity survival --at 6", "0.3678"),
    ("Choose a --copula", f"{FIT} --second-exit t --second-event died [|--copula independent]", "0.1666"),
    ("second life's times: --second-exit", f"{COUPLES} --second-event died [|--second-exit t]", "0.1666"),
    ("Add --second-event", f"{COUPLES} --second-exit t [|--second-event died]", "0.1666"),
    ("needs --frailty", f"{FIT} --fixed variance=1 --frailties b.csv [|--frailty group] && b.csv", "\nb,"),
    ("--selected", f"{FIT} --entry 0.5 --fixed variance=1 --frailty group [|--selected false]", "SharedFrailty"),
    ("cannot be used with --stream", f"{FIT.replace('csv', 'parquet')} --where group=a [--stream|]", "0.4"),
    ("as in 'age=5'", f"{STUDY} --by age --band [5|age=5]", "65"),
    ("'age=60,70'", f"{STUDY} --by age --band [60,70|age=60,70]", "70"),
    ("For a select life, give --selected-at", "table select.xml [|--selected-at 60]", "\n60,0.1,"),
    (
        "Give --selected-at",
        "table select.xml --improvement 1% --base-year 2020 --forecast 2030 --year 2021 [|--selected-at 60]",
        "\n60,0.099",
    ),
]


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("advice")
    counts = pd.DataFrame({"age": AGES, "deaths": np.round(-1e4 * np.log1p(-q(AGES))), "central": 1e4})
    flat = pd.DataFrame({"age": range(121), "q": [0.1] * 120 + [1]})
    files = {
        "lives": LIVES,
        "gaps": pd.concat([LIVES, LIVES[:1].assign(t=np.nan)]),
        "status": LIVES[["t", "why"]].rename(columns={"why": "status"}),
        "dated": LIVES.assign(issued="2020-01-01"),
        "counts": counts,
        "unnamed_counts": counts.rename(columns={"central": "n"}),
        "durations": counts.assign(age=AGES - 60).rename(columns={"age": "duration"}),
        "flat": flat,
        "short": pd.DataFrame({"age": AGES[:20], "q": q(AGES[:20])}),
        "unnamed": flat.rename(columns={"q": "b"}).assign(a=0.5),
        "sexes": pd.concat([flat.assign(sex="f"), flat.assign(sex="m")]),
    }
    for name, table in files.items():
        table.to_csv(path / f"{name}.csv", index=False)
    LIVES.to_parquet(path / "lives.parquet")
    select = jg.StandardTable(range(60, 64), [0.4, 0.4, 0.4, 1], select_ages=[60, 61], select=[[0.1, 0.2]] * 2)
    jg.write_xtbml(select, path / "select.xml")
    jg.save(fitted(), path / "fit.json")
    jg.save(jg.fit(jg.Regression(jg.Exponential(), ph="z"), fitted().data), path / "by_z.json")
    (path / "other.json").write_text("{}")
    return path


@pytest.mark.parametrize(("words", "command", "expected"), CASES, ids=[case[0] for case in CASES])
def test_command(words, command, expected, folder, monkeypatch, capsys):
    monkeypatch.chdir(folder)
    command, _, output = command.partition(" && ")
    start, choices, end = command.replace("]", "[").split("[")

    def run(choice):
        try:
            return cli.main(shlex.split(start + choice + end)), *capsys.readouterr()
        except SystemExit as stop:
            return stop.code, *capsys.readouterr()

    wrong, right = choices.split("|")
    assert words in run(wrong)[2]
    code, out, errors = run(right)
    assert code == 0, errors
    assert words not in errors
    assert expected in ((folder / output).read_text() if output else out)
