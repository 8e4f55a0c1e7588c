"""A message's advice must work when it is followed. Each case provokes one message and does what it says."""

import functools
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxgrad as jg

# Eight lives, with six deaths in 36 years. Group a has four of them in 10 years, and group b two in 26.
LIVES = pd.DataFrame(
    {
        "t": [1.0, 2, 3, 4, 5, 6, 7, 8],
        "died": [1, 1, 1, 1, 1, 0, 1, 0],
        "why": ["x", "y", "x", "y", "x", "alive", "x", "alive"],
        "group": list("aaaabbbb"),
        "z": [1.0, 0, 1, 0, 1, 0, 0, 1],
    }
)
RATE = 6 / 36
LAW, FLAT = jg.Gompertz(88.0, 9.0), jg.Exponential(0.1)
AGES = np.arange(60, 90)


def q(age):
    """The rates of `LAW`."""
    return -np.expm1(-np.exp((age - 88) / 9) * np.expm1(1 / 9))


def lives(**options):
    return jg.lifetimes(LIVES, **{"exit": "t", "event": "died"} | options)


def by_cause():
    return lives(event=None, cause="why", censored="alive")


@functools.cache
def fitted():
    return jg.fit(jg.Exponential(), lives())


def written(text, name="a.csv", encoding="utf-8"):
    Path(name).write_bytes(text.encode(encoding))
    return name


def advice(words, call, expected, /, **change):
    """`call()` raises or warns with these words, and `call(**change)`, which follows them, gives what is expected."""
    return pytest.param(words, call, expected, change, id=words)


def noting(words, call):
    """A call that, once the advice is followed, goes on with a warning in these words."""

    def noted(**change):
        if not change:
            return call()
        with pytest.warns(jg.DataWarning, match=words):
            return call(**change)

    return noted


def following(*cases, tolerance=1e-5):
    """The test of these cases. Each runs in an empty folder."""

    @pytest.mark.parametrize(("words", "call", "expected", "change"), cases)
    def test(words, call, expected, change, tmp_path, monkeypatch):
        monkeypatch.chdir(tmp_path)
        with warnings.catch_warnings():
            warnings.simplefilter("error", jg.FitWarning)
            with pytest.raises((ValueError, TypeError, jg.FitError, jg.DataWarning, jg.FitWarning)) as caught:
                call()
            assert words in str(caught.value), caught.value
            found, wanted = np.ravel(call(**change)), np.ravel(expected)
        close = pytest.approx(wanted.tolist(), rel=tolerance) if wanted.dtype.kind in "fi" else wanted.tolist()
        assert found.tolist() == close, f"{found} is not {wanted}"

    return test
