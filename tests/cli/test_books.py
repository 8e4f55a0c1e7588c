"""`jaxgrad predict` on a book in a file."""

import json

import numpy as np
import pandas as pd
import pytest

import jaxgrad as jg
from jaxgrad import cli
from jaxgrad.fitting.fitted import unfitted

BOOK = pd.DataFrame({"age": [60, 61], "spouse": [58, 66], "pension": [100.0, 300.0], "state": ["ill", "well"]})


@pytest.fixture
def predict(tmp_path, capsys, monkeypatch):
    monkeypatch.chdir(tmp_path)
    BOOK.to_csv("book.csv", index=False)

    def run(source, words):
        if not isinstance(source, str):
            jg.save(unfitted(source), "fit.json")
        status = cli.main(
            ["predict", source if isinstance(source, str) else "fit.json", "book.csv", *words.split(), "--json"]
        )
        printed = capsys.readouterr()
        return printed.err if status else [row["value"] for row in json.loads(printed.out)]

    return run


def test_a_standard_table_on_a_curve_with_increases(predict):
    pd.DataFrame({"age": [60, 61, 62], "q": [0.5, 0.2, 1.0]}).to_csv("table.csv", index=False)
    pd.DataFrame({"term": [1, 2], "rate": [0.25, 0.0]}).to_csv("curve.csv", index=False)
    words = "--quantity annuity --at age --interest curve.csv --amount pension*2**t"
    expected = [100 * (1 + 0.5 * 2 * 0.8 + 0.4 * 4), 300 * (1 + 0.8 * 2 * 0.8)]
    assert predict("table.csv", words) == pytest.approx(expected)
    assert predict("table.csv", f"{words} --total 1") == pytest.approx([sum(expected)])
    assert "cannot use" in predict("table.csv", "--quantity annuity --at age --interest 0 --amount open(t)")


@pytest.mark.slow
def test_couples_at_their_own_ages(predict):
    model = jg.JointLives(jg.Gompertz(86.0, 9.0), jg.Gompertz(90.0, 8.0), "independent")
    years = np.arange(90)[:, None]
    accrued = np.exp((BOOK.age.values - 86) / 9) * np.expm1(years / 9)
    accrued += np.exp((BOOK.spouse.values - 90) / 8) * np.expm1(years / 8)
    expected = (np.exp(-accrued) * 1.04**-years).sum(axis=0) @ BOOK.pension
    words = "--quantity annuity --interest 4% --total pension"
    assert predict(model, f"{words} --status joint_life --ages age spouse") == pytest.approx([expected])
    assert "Give --status" in predict(model, words)


@pytest.mark.slow
def test_lives_in_their_own_states(predict):
    model = jg.MultiState({("well", "ill"): jg.Exponential(0.1), ("ill", "dead"): jg.Exponential(0.5)})
    found = predict(model, "--quantity time_in_state --at inf --source state --target ill --waiting 1 --total pension")
    assert found == pytest.approx([400 * 2 * np.exp(-0.5)], rel=1e-6)
