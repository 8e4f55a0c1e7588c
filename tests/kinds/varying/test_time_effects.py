"""Cox's model with effects that change with time, against R's `tt` and against rows split at every event."""

import json

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgrad as jg

pytestmark = pytest.mark.slow
RANDOM = np.random.default_rng(3)
TABLE = pd.DataFrame(
    {
        "x": RANDOM.normal(size=150),
        "arm": RANDOM.choice([*"abc"], 150),
        "site": RANDOM.choice([*"pq"], 150),
        "entry": RANDOM.integers(0, 3, 150),
        "event": RANDOM.random(150) < 0.8,
        "why": RANDOM.choice(["one", "two", ""], 150),
        "w": RANDOM.uniform(0.5, 2, 150),
    }
).assign(exit=lambda table: table.entry + RANDOM.integers(1, 15, 150))


def split(data):
    rows = jg.split(data, range(1, 20))
    return rows.replace(table=rows.table.with_columns({"t": rows.lower}))


def lives(**more):
    return jg.lifetimes(TABLE, entry="entry", exit="exit", **({"event": "event"} | more))


def test_against_survival(shared):
    right = json.loads((shared / "cases" / "everyday.json").read_text())
    lung = jg.lifetimes(pd.read_csv(shared / "data" / "lung.csv").dropna(), exit="time", event="status")
    fit = jg.fit(jg.Regression(jg.Cox(time="t"), ph="female + female:log(t)"), lung)
    assert_allclose(list(fit.estimates.values()), right["cox_group_by_log_time"], 1e-7)


@pytest.mark.parametrize(
    ("formula", "baseline", "rows", "options"),
    [
        ("x + x:log(t)", {}, {}, {}),
        ("x + x:log(t)", {"ties": "breslow", "strata": "site"}, {}, {"cluster": "arm"}),
        ("x + I(x * (t > 6)) + arm", {"strata": "site"}, {"weight": "w"}, {}),
        ("arm + arm:t", {}, {}, {}),
    ],
)
def test_against_split_rows(formula, baseline, rows, options):
    fit = jg.fit(jg.Regression(jg.Cox(time="t", **baseline), ph=formula), lives(**rows), **options)
    right = jg.fit(jg.Regression(jg.Cox(**baseline), ph=formula), split(lives(**rows)), **options)
    assert fit.log_likelihood == pytest.approx(right.log_likelihood, abs=1e-8)
    assert fit.estimates == pytest.approx(right.estimates, abs=1e-6)
    assert fit.standard_errors == pytest.approx(right.standard_errors, rel=1e-5, nan_ok=True)


def test_several_causes():
    data = lives(event=None, cause="why")

    def model(**time):
        return jg.Decrements(one=jg.Regression(jg.Cox(**time), ph="x:t"), two=jg.Regression(jg.Cox(), ph="x"))

    assert jg.fit(model(time="t"), data).estimates == pytest.approx(jg.fit(model(), split(data)).estimates, abs=1e-7)


def test_past_the_fit(tmp_path):
    fit = jg.fit(jg.Regression(jg.Cox(time="t"), ph="x + x:log(t)"), lives())
    plain = jg.fit(jg.Regression(jg.Cox(), ph="x"), lives())
    assert jg.log_likelihood(fit.model, lives()) == pytest.approx(fit.log_likelihood)
    assert jax.jit(jg.log_likelihood)(*jg.bind(fit.model, lives())) == pytest.approx(fit.log_likelihood, rel=1e-5)
    assert len(jg.compare({"plain": plain, "varying": fit})) == 2
    assert jg.terms(fit).index.tolist() == ["ph.x", "ph.x:log(t)"]
    assert_allclose(jg.residuals(fit, "score").sum(axis=0), 0, atol=1e-6)
    jg.save(fit, tmp_path / "fit.json")
    assert repr(jg.load(tmp_path / "fit.json").model) == repr(fit.model)
    for question in (
        lambda: jg.predict(fit, jg.survival, 3.0, covariates={"x": [1.0]}),
        lambda: jg.residuals(fit, "martingale"),
        lambda: jg.concordance(fit),
        lambda: jg.proportionality_test(fit),
    ):
        with pytest.raises(jg.DataError, match="not proportional"):
            question()


@pytest.mark.parametrize(
    ("formula", "words"),
    [("x", "No formula reads"), ("log(w + t)", "times a function"), ("x + t", "says nothing of ph.t")],
)
def test_refusals(formula, words):
    with pytest.raises((jg.DataError, jg.FitError), match=words):
        jg.fit(jg.Regression(jg.Cox(time="t"), ph=formula), lives())
