"""Effects, formulas and the names of parameters."""

import equinox as eqx
import formulaic
import jax
import numpy as np
import pandas as pd
import pytest

import jaxgrad as jg
from tests.support import assert_same_fit, weibull_lives, weibull_table


@pytest.mark.slow
def test_ph_aft_and_an_effect_on_the_scale_are_one_model_for_weibull():
    ph, aft, scale = (
        jg.fit(jg.Regression(jg.Weibull(), **{t: "x + group"}), weibull_lives()) for t in ("ph", "aft", "scale")
    )
    assert_same_fit(scale, aft)
    assert ph.log_likelihood == pytest.approx(aft.log_likelihood, rel=1e-10)
    assert ph.estimates["ph.x"] == pytest.approx(-aft.estimates["aft.x"] * aft.estimates["shape"])


@pytest.mark.slow
def test_a_formula_linear_and_a_module_give_the_same_fit():
    table = weibull_table()
    data = weibull_lives(covariates=np.column_stack([table["x"], table["group"] == "b"]))
    module = eqx.nn.Linear(2, "scalar", use_bias=False, key=jax.random.key(0))
    formula, linear, layer = (
        jg.fit(jg.Regression(jg.Weibull(), ph=e), data) for e in ("x + group", jg.Linear(2), module)
    )
    assert_same_fit(linear, formula)
    assert_same_fit(layer, formula)
    assert list(linear.estimates)[2:] == ["ph.coefficients[0]", "ph.coefficients[1]"]


def test_a_column_is_an_offset():
    table = weibull_table()
    fit = jg.fit(jg.Regression(jg.Exponential(), ph=jg.Column("x")), weibull_lives())
    assert fit.estimates == pytest.approx({"rate": table["event"].sum() / (table["time"] @ np.exp(table["x"]))})


@pytest.mark.parametrize(
    "formula",
    ["x + group + flag", "x * group", "C(k) + center(x)", "bs(x, df=4) + poly(time, 2)", "np.log(time):group"],
)
def test_columns_equal_formulaics_and_repeat_on_one_row(formula):
    frame = pd.DataFrame(weibull_table() | {"k": np.arange(400) % 3, "flag": np.arange(400) % 2 == 0})
    model, data = jg.bind(jg.Regression(jg.Weibull(), ph=formula), jg.lifetimes(frame, exit="time"))
    expected = formulaic.model_matrix(formula, frame).drop(columns="Intercept").astype(float)
    assert list(jg.parameters(model))[2:] == [f"ph.{name}" for name in expected]
    np.testing.assert_allclose(np.column_stack(*data.design.values()), expected)
    one = jg.bind(model, jg.lifetimes(frame.iloc[[7]], exit="time"))[1]
    np.testing.assert_allclose(np.column_stack(*one.design.values()), expected.iloc[[7]])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("grop", "no column 'grop'. Nearest: 'group'"),
        ("time ~ x", "right-hand side alone"),
        ("x +* 2", "cannot be read"),
        ("np.log(x)", r"'np.log\(x\)' is missing \(NaN\) or infinite in"),
        ("I(x - x.mean())", "depends on other rows"),
        ("C(time)", "at most 1,000"),
        ("a:b", "the limit is 2,000"),
    ],
)
def test_formulas_that_cannot_be_used(formula, message):
    rows = np.arange(3000)
    table = weibull_table(3000) | {"a": [f"a{i % 60}" for i in rows], "b": [f"b{i // 50}" for i in rows]}
    with pytest.raises(jg.DataError, match=message):
        jg.bind(jg.Regression(jg.Weibull(), ph=formula), jg.lifetimes(table, exit="time"))


def test_names_keep_the_order_declared_through_a_pytree():
    model = jg.Decrements({"z 1": jg.Regression(jg.Weibull(), shape="x", ph="group"), 2: jg.PiecewiseConstant([1])})
    bound = jax.tree.map(lambda leaf: leaf, jg.bind(model, weibull_lives())[0])
    assert list(jg.parameters(bound)) == [
        "z 1.shape",
        "z 1.scale",
        "z 1.shape.x",
        "z 1.ph.group[T.b]",
        "2.rates[0]",
        "2.rates[1]",
    ]
    assert jg.parameters(jg.with_parameters(bound, {"2.rates[1]": 7}))["2.rates[1]"] == 7


def test_effects_around_decrements_are_shared_by_the_causes():
    table = weibull_table()
    data = jg.lifetimes(table, exit="time", cause=np.where(table["event"], table["group"], None))
    shared = jg.fit(jg.Regression(jg.Decrements(a=jg.Exponential(), b=jg.Exponential()), ph="x"), data)
    pooled = jg.fit(jg.Regression(jg.Exponential(), ph="x"), data)
    assert shared.estimates["ph.x"] == pytest.approx(pooled.estimates["ph.x"])
    assert shared.estimates["a.rate"] + shared.estimates["b.rate"] == pytest.approx(pooled.estimates["rate"])
