"""Scoring a panel of loans from a landmark."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import jaxgrad as jg

# Loan c has a gap, d has left before month 2, e enters after it, and f goes on after an event.
PANEL = pd.DataFrame(
    [
        ("a", 0, 2, 0, 0.0), ("a", 2, 3, 0, 1.0), ("a", 3, 4, 1, 5.0), ("b", 0, 1, 0, 3.0), ("b", 1, 9, 0, -1.0),
        ("c", 0, 7, 0, 0.5), ("c", 8, 9, 1, 0.0), ("d", 0, 2, 1, 0.0), ("e", 3, 9, 1, 0.0), ("f", 0, 5, 1, 2.0),
        ("f", 5, 8, 1, 0.0),
    ],
    columns=["loan", "start", "stop", "default", "x"],
).sample(frac=1, random_state=0)  # fmt: skip
DATA = jg.lifetimes(PANEL, entry="start", exit="stop", event="default", id="loan")
MODEL = jg.Regression(jg.Exponential(0.1), ph=jg.Column("x"))


def test_each_life_as_it_was_then():
    rows = jg.landmark(DATA, 2)
    seen = zip(rows.table.to_pandas().loan, rows.table.numbers("x"), rows.entry, rows.lower, rows.upper, strict=True)
    assert sorted(seen) == [("a", 1, 2, 4, 4), ("b", -1, 2, 9, np.inf), ("c", 0.5, 2, 7, np.inf), ("f", 2, 2, 5, 5)]


def test_scores_from_it():
    with pytest.raises(jg.DataError, match=r"jaxgrad\.landmark"):
        jg.brier_score(MODEL, 6, DATA)
    chances = 1 - np.exp(-0.1 * 4 * np.exp([1, -1, 0.5, 2]))
    assert jg.brier_score(MODEL, 6, jg.landmark(DATA, 2)).value == pytest.approx(np.mean((chances - [1, 0, 0, 1]) ** 2))
    ax = jg.plot.calibration(MODEL, 6, jg.landmark(DATA, 2), groups=1, ax=Figure().subplots())
    assert_allclose(ax.lines[0].get_xydata(), [[chances.mean(), 0.5]])


def test_refusals():
    with pytest.raises(jg.DataError, match="No life is in force"):
        jg.landmark(DATA, 9)
    with pytest.raises(jg.DataError, match="not known who was in force"):
        jg.landmark(jg.intervals(lower=[1.0], upper=[3.0]), 2)
