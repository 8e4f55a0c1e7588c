"""Surfaces from the command line."""

import io

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgrad as jg
from jaxgrad import cli

pytestmark = pytest.mark.slow
FLAGS = "rates.csv --model LeeCarter --age age --deaths deaths --central exposure --ages 62-69 --years 2002+"


@pytest.fixture(autouse=True)
def table(tmp_path, monkeypatch):
    """Deaths that lie exactly on a surface whose index falls in a line, but for a small wave."""
    monkeypatch.chdir(tmp_path)
    frame = pd.MultiIndex.from_product(
        [["f", "m"], range(60, 72), range(2000, 2014)], names=["sex", "age", "year"]
    ).to_frame(index=False)
    index = -0.02 * (frame.year - 2000) + 0.01 * (frame.year % 2)
    frame = frame.assign(exposure=1e5, deaths=1e5 * np.exp(0.1 * frame.age - 10 + index + 0.4 * (frame.sex == "m")))
    frame.to_csv("rates.csv", index=False)
    return frame


def test_ranges_and_the_plot(tmp_path, capsys):
    assert cli.main(["fit", *FLAGS.split(), "--where", "sex=f", "--save", "fit.json", "--plot", "fit.svg"]) == 0
    model = jg.load("fit.json").model
    assert (model.ages.tolist(), model.years.tolist()) == ([*range(62, 70)], [*range(2002, 2014)])
    assert all(
        word in (tmp_path / "fit.svg").read_text() for word in ("level", "response", "index", "deviance residual")
    )
    assert "pooled" not in capsys.readouterr().err


def test_both_sexes_get_a_word(capsys):
    assert cli.main(["fit", *FLAGS.split()]) == 0
    assert "sex f and m are pooled" in capsys.readouterr().err


def test_backtest(table, capsys):
    assert cli.main(["backtest", *FLAGS.split(), "--where", "sex=f", "--last-year", "2010"]) == 0
    frame = pd.read_csv(io.StringIO(capsys.readouterr().out))
    assert frame.year.tolist() == [2011, 2012, 2013]
    assert_allclose(frame.ratio, np.exp([0.01, 0, 0.01]), 1e-6)
