"""The errors of curves add up the rows of each life."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgrad as jg

RANDOM = np.random.default_rng(0)
LIVES = {
    "entry": RANDOM.uniform(0, 2, 200) * (RANDOM.random(200) < 0.5),
    "cause": RANDOM.choice(["a", "b", "censored"], 200),
    "weight": RANDOM.uniform(0.5, 3, 200),
    "count": RANDOM.integers(1, 4, 200),
    "id": np.arange(200),
}
LIVES["exit"] = LIVES["entry"] + RANDOM.exponential(4, 200)


@pytest.mark.parametrize("roles", [(), ("weight",), ("weight", "count", "id")], ids=str)
@pytest.mark.parametrize("given", [None, 1.5])
@pytest.mark.parametrize("curve", [jg.crude.kaplan_meier, jg.crude.nelson_aalen, jg.crude.aalen_johansen])
def test_splitting_spells_changes_no_error(curve, given, roles):
    data = jg.lifetimes(LIVES, **{role: role for role in ("entry", "exit", "cause", *roles)})
    whole, pieces = (curve(rows, given=given).query("events > 0") for rows in (data, jg.split(data, [1, 3, 6])))
    assert_allclose(pieces.standard_error, whole.standard_error, rtol=1e-8, atol=1e-12)


@pytest.mark.parametrize("table", [jg.crude.exposure_table, jg.crude.product_table, jg.crude.binned_hazard])
def test_nor_does_it_change_a_tables(table):
    data = jg.lifetimes(LIVES, entry="entry", exit="exit", cause="cause", weight="weight")
    edges = [[0, 2, 5, 9]] * (table is jg.crude.binned_hazard)
    whole, pieces = (table(rows, *edges).select_dtypes(float) for rows in (data, jg.split(data, [1.2, 3.5, 6.1])))
    assert_allclose(pieces, whole, rtol=1e-8, atol=1e-12)


def test_repeated_events_as_in_survfit(shared):
    infections = jg.lifetimes(shared / "data" / "cgd.csv", entry="start", exit="stop", event="status", id="id")
    row = jg.crude.nelson_aalen(infections).query("time <= 300").iloc[-1]
    # survival 3.8: survfit(Surv(start, stop, status) ~ 1, id = id), at day 300.
    assert_allclose([row.cumulative_hazard, row.standard_error], [0.5813378856, 0.0954516621], rtol=1e-8)


def test_a_binned_hazard_of_repeated_events_has_the_clustered_error(shared):
    infections = jg.lifetimes(shared / "data" / "cgd.csv", entry="start", exit="stop", event="status", id="id")
    fit = jg.fit(jg.PiecewiseConstant([200]), infections, robust=True)
    bins = jg.crude.binned_hazard(infections, [0, 200, 500])
    assert_allclose(bins.standard_error, list(fit.standard_errors.values()), rtol=1e-5)
