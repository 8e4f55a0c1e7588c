"""`jaxgrad fit`, `predict` and `demo`."""

import io
import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxgrad as jg
from jaxgrad.cli import main
from tests.support import CASES, answers, weibull_lives, weibull_table

LIVES = ["--exit", "time", "--event", "event"]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    pd.DataFrame(weibull_table()).to_csv("lives.csv", index=False)

    def run(*words, code=0):
        assert main(list(map(str, words))) == code
        captured = capsys.readouterr()
        return captured.err if code else captured.out

    return run


def test_oldmort_agrees_with_eha(run, shared):
    flags = [
        "--model",
        "Gompertz",
        "--entry",
        "enter",
        "--exit",
        "exit",
        "--event",
        "event",
        "--ph",
        "sex + civ + region",
    ]
    assert "log-likelihood -7267.963 " in run("fit", shared / "data/oldmort.csv", *flags)


@pytest.mark.slow
def test_several_decrements_as_json(run):
    columns = [word for name in ("entry", "lower", "upper", "cause", "count") for word in (f"--{name}", name)]
    models = ["--model", "accident=Exponential", "--model", "ageing=gompertz"]
    found, case = (
        json.loads(run("fit", CASES / "type4_multiple.csv", *models, *columns, "--json")),
        answers("fits")["type4_multiple"],
    )
    assert (found["status"], found["log_likelihood"]) == ("converged", pytest.approx(case["log_likelihood"]))
    assert found["estimates"] == pytest.approx(case["estimates"])
    assert found["standard_errors"] == pytest.approx(case["standard_errors"], rel=1e-5)


def test_effects_and_fixed_values_also_from_a_stream(run):
    pd.read_csv("lives.csv").to_parquet("lives.parquet")
    expected = jg.fit(jg.Regression(jg.Weibull(), ph="x", shape="group"), weibull_lives(), fixed={"scale": 10})
    flags = ["--model", "Weibull", *LIVES, "--ph", "x", "--effect", "shape=group", "--fixed", "scale=10", "--json"]
    for source in (["lives.csv"], ["lives.parquet", "--stream"]):
        assert json.loads(run("fit", *source, *flags))["estimates"] == pytest.approx(expected.estimates)


@pytest.mark.slow
def test_grouped_counts_and_exposures_and_a_boundary_in_strict_json(run, tmp_path):
    (tmp_path / "counts.csv").write_text("age,dead,lived\n0,10,95\n1,0,90\n2,,\n")
    flags = [
        "--edges",
        "age",
        "--deaths",
        "dead",
        "--entrants",
        "100",
        "--model",
        "PiecewiseConstant(knots=[1])",
        "--json",
    ]
    found = json.loads(run("fit", "counts.csv", *flags), parse_constant=pytest.fail)
    assert found["estimates"] == pytest.approx({"rates[0]": -np.log(0.9), "rates[1]": 0})
    assert (found["status"], found["standard_errors"]["rates[1]"]) == ("boundary", None)
    flags = [
        "--age",
        "age",
        "--deaths",
        "dead",
        "--central",
        "lived",
        "--invalid",
        "drop",
        "--model",
        "Exponential",
        "--json",
    ]
    assert json.loads(run("fit", "counts.csv", *flags))["estimates"] == pytest.approx({"rate": 10 / 185})


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["absent.csv", "--model", "Weibull", *LIVES], "absent.csv"),
        (["lives.csv", "--model", "Wiebull", *LIVES], "no model 'Wiebull'. Did you mean Weibull"),
        (["lives.csv", "--model", "__import__('os').getcwd()", *LIVES], "is not a model"),
        (["lives.csv", "--model", "Weibull(1, 2, 3)", *LIVES], "Weibull cannot be built so"),
        (["lives.csv", "--model", "Weibull", "--model", "Gompertz", *LIVES], "give each a cause"),
        (["lives.csv", "--model", "Weibull"], "Say which columns hold the times"),
        (["lives.csv", "--model", "Weibull", "--exit", "tme"], "no column 'tme'. Nearest: 'time'"),
        (["lives.csv", "--model", "Weibull", *LIVES, "--lower", "time"], "--lower cannot be used with --exit"),
        (["lives.csv", "--model", "Weibull", *LIVES, "--entry", "5"], "or pass --invalid drop"),
        (["lives.csv", "--model", "Weibull", *LIVES, "--fixed", "shape"], "--fixed takes NAME=VALUE"),
        (["lives.csv", "--model", "Weibull", *LIVES, "--save", "lives.csv"], "would overwrite the input"),
        (["lives.csv", "--model", "Weibull", *LIVES, "--stream"], "not all Parquet"),
    ],
)
def test_bad_input_gets_one_line(run, words, message):
    (line,) = run("fit", *words, code=1).splitlines()
    assert line.startswith("error: ")
    assert message in line


@pytest.mark.slow
def test_a_failed_fit_in_a_real_process_has_its_own_exit_code_and_no_traceback(tmp_path):
    command = [sys.executable, "-m", "jaxgrad", "fit", "-", "--model", "Weibull", *LIVES]
    done = subprocess.run(command, input="time,event\n1,0\n2,0\n", capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr.count("\n")) == (3, "", 1)
    assert "no event in the data" in done.stderr


@pytest.mark.slow
def test_save_plot_and_predict(run, tmp_path):
    run(
        "fit", "lives.csv", "--model", "Weibull", *LIVES, "--ph", "x + group", "--save", "fit.json", "--plot", "fit.png"
    )
    assert (tmp_path / "fit.png").read_bytes().startswith(b"\x89PNG")
    fit = jg.load("fit.json")
    one = pd.read_csv(
        io.StringIO(run("predict", "fit.json", "--at", 2, 5, "--given", 1, "--set", "x=1", "--set", "group=b"))
    )
    expected = jg.predict(fit, jg.survival, [2, 5], given=1, covariates={"x": 1, "group": "b"})
    np.testing.assert_allclose(one[["value", "standard_error", "lower", "upper"]].T, np.array(expected)[:, 0])
    own = json.loads(
        run("predict", "fit.json", "lives.csv", "--quantity", "cumulative_hazard", "--at", "time", "--json")
    )
    # At the maximum, the cumulative hazards add up to the events.
    assert sum(row["value"] for row in own) == pytest.approx(fit.events)
    assert "covariates (x, group)" in run("predict", "fit.json", "--at", 1, code=1)
    assert "needs --interest" in run("predict", "fit.json", "lives.csv", "--at", 1, "--quantity", "annuity", code=1)


@pytest.mark.slow
def test_the_demo_gives_back_the_truth(run):
    rows = [[float(word) for word in line.split()[1:]] for line in run("demo").splitlines()[4:]]
    assert len(rows) == 4
    assert all(abs(estimate - true) < 3 * error for true, estimate, error in rows)
