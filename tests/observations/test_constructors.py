"""What the constructors accept, what they make of it, and what they refuse."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from scipy import stats

import jaxgrad as jg
from tests.support import weibull_lives

INF, NAN = np.inf, np.nan


def rows(data):
    causes = [data.causes[code] if code >= 0 else None for code in data.cause]
    return list(zip(data.entry.tolist(), data.lower.tolist(), data.upper.tolist(), causes, strict=True))


@pytest.mark.parametrize("frame", [dict, pd.DataFrame, pl.DataFrame, pa.table])
def test_lifetimes_from_any_table(frame):
    table = frame({"in": [0.0, 1.0, 2.0], "out": [3, 4, 5], "why": ["lapse", None, "censored"]})
    data = jg.lifetimes(table, entry="in", exit="out", cause="why")
    assert rows(data) == [(0, 3, 3, "lapse"), (1, 4, INF, None), (2, 5, INF, None)]


def test_codings_of_events_and_causes():
    assert rows(jg.lifetimes(exit=[1, 2], cause=[0, 2], censored=0)) == [(0, 1, INF, None), (0, 2, 2, "2")]
    assert rows(jg.lifetimes(exit=[1, 2], event=[1, 2], event_value=2)) == [(0, 1, INF, None), (0, 2, 2, None)]
    data = jg.lifetimes(exit=[1, 2, 3], event=[1, 1, 0], cause=["a", None, "alive"])
    assert (rows(data), data.causes) == ([(0, 1, 1, "a"), (0, 2, 2, None), (0, 3, INF, None)], ("a",))


def test_the_kinds_of_interval_rows():
    data = jg.intervals(
        entry=2, lower=[3, 3, NAN, 0, 3, 3], upper=[3, NAN, 4, 4, 9, INF], horizon=[INF, NAN, 8, 8, 8, 8]
    )
    assert [row[1:3] for row in rows(data)] == [(3, 3), (3, INF), (2, 4), (2, 4), (3, 8), (3, 8)]


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (
            lambda: jg.lifetimes({"a": [1, 9], "b": [2, 7]}, entry="a", exit="b"),
            r"'b' is before 'a' in 1 row \(row 2: a 9, b 7\)",
        ),
        (lambda: jg.lifetimes(exit=[1, 2], count=[1, -2]), r"'count' is negative in 1 row \(row 2: count -2\)"),
        (lambda: jg.lifetimes(exit=[NAN, 2]), r"'exit' is missing \(NaN\) or infinite in 1 row \(row 1"),
        (lambda: jg.lifetimes(exit=[1, 2], weight=[1, NAN]), r"'weight' is missing"),
        (lambda: jg.lifetimes(exit=[1, 2], event=[1, NAN]), r"'event' is missing in 1 row \(row 2"),
        (lambda: jg.lifetimes(exit=[1, 2], event=[1, 2]), "event_value"),
        (lambda: jg.lifetimes(exit=[1, 2], event=[1, 0], cause=["a", "a"]), "'cause' is given without an event"),
        (lambda: jg.lifetimes(exit=[1, 2], cause=["death", "active"], censored="activ"), "not among the labels"),
        (lambda: jg.lifetimes(exit=[1, 2], entry=[0]), "lengths differ"),
        (lambda: jg.lifetimes(exit="t"), "no table was given"),
        (lambda: jg.lifetimes(exit=[]), "no rows"),
        (lambda: jg.lifetimes(exit=[1, 5], horizon=4), r"came after 'horizon' in 1 row \(row 2"),
        (lambda: jg.lifetimes(exit=[1, 2], covariates=[[1.0], [NAN]]), r"'covariates' has a missing.*row 2"),
        (lambda: jg.intervals(lower=[3], upper=[2]), "'upper' is before 'lower'"),
        (lambda: jg.intervals(lower=[NAN], upper=[NAN]), "both missing"),
        (lambda: jg.intervals(entry=5, lower=[3], upper=[NAN]), "'lower' is before 'entry'"),
        (
            lambda: jg.grouped([0, 1, 2], [6, 5], entrants=10),
            r"more 'deaths' and 'withdrawals' than lives in 1 row \(row 2",
        ),
        (lambda: jg.grouped([0, 2, 1], [1, 1], entrants=10), "'edges' do not increase"),
        (lambda: jg.grouped([0, 1, 2], {"a": [1, -1]}, entrants=10), "'deaths by a' is negative"),
        (lambda: jg.grouped([0, 1], [1, 1], entrants=10), "lengths differ"),
        (
            lambda: jg.exposures(age=[60, 61], deaths=[0, 1], central=[5, 0]),
            r"on zero exposure 'central' in 1 row \(row 2",
        ),
        (lambda: jg.exposures(age=[60], deaths=[6], initial=[5]), "more 'deaths' than lives in 'initial'"),
        (lambda: jg.exposures(age=[60], deaths=[1]), "one of 'central'"),
        (lambda: jg.exposures(age=["60-64"], deaths=[1], initial=[9]), "ambiguous for a band"),
    ],
)
def test_bad_data_are_refused_with_the_column_and_the_rows(make, message):
    with pytest.raises(jg.DataError, match=message):
        make()


def test_the_bad_row_of_a_real_file_is_named_and_dropped_on_request(shared):
    columns = {"entry": "entry", "exit": "exit", "event": "cens"}
    with pytest.raises(jg.DataError, match="row 434, line 435: entry 959, exit 912"):
        jg.lifetimes(shared / "data/channing_boot.csv", **columns)
    with pytest.warns(jg.DataWarning, match="Dropped 1 of 462 rows"):
        assert jg.lifetimes(shared / "data/channing_boot.csv", **columns, invalid="drop").dropped == 1


def test_empty_spells_and_empty_ages_contribute_nothing():
    data = jg.combine(jg.lifetimes(entry=[0, 3], exit=[0, 3], event=0), jg.exposures(age=[0, 60], deaths=0, central=0))
    assert jg.pointwise_log_likelihood(jg.Weibull(0.5, 3), data).tolist() == [0, 0, 0, 0]


@pytest.mark.parametrize(("definition", "start"), [("last", 60), ("nearest", 59.5), ("next", 59)])
def test_exposures_are_poisson_and_binomial_over_the_right_year(definition, start):
    law, options = stats.weibull_min(6, scale=80), {"age": [60], "deaths": [7], "age_definition": definition}
    hazard, q = law.pdf(start + 0.5) / law.sf(start + 0.5), 1 - law.sf(start + 1) / law.sf(start)
    poisson = jg.log_likelihood(jg.Weibull(6, 80), jg.exposures(**options, central=300, variance_ratio=2))
    assert poisson == pytest.approx((7 * np.log(hazard) - 300 * hazard) / 2)
    binomial = jg.log_likelihood(jg.Weibull(6, 80), jg.exposures(**options, initial=300))
    assert binomial == pytest.approx(7 * np.log(q) + 293 * np.log1p(-q))


def test_exposures_by_cause():
    model, deaths = jg.Decrements(a=jg.Exponential(0.1), b=jg.Exponential(0.3)), {"b": [5], "a": [2]}
    central, initial = (
        jg.log_likelihood(model, jg.exposures(age=[50], deaths=deaths, **{k: 20})) for k in ("central", "initial")
    )
    q = 1 - np.exp(-0.4)
    assert central == pytest.approx(2 * np.log(0.1) + 5 * np.log(0.3) - 20 * 0.4)
    assert initial == pytest.approx(2 * np.log(q / 4) + 5 * np.log(3 * q / 4) - 13 * 0.4)


def test_a_large_open_age_is_placed_at_its_mean_with_a_warning():
    with pytest.warns(jg.DataWarning, match=r"open age 90\+ holds 50% of the deaths"):
        data = jg.exposures(age=["85-89", "90+"], deaths=[10, 10], central=[80, 40])
    assert ((data.lower + data.upper) / 2).tolist() == [87.5, 94]


def test_combine_matches_causes_by_label_and_keeps_tables():
    first = jg.lifetimes({"x": [1.0]}, exit=[2], cause=["b"])
    both = jg.combine(first, jg.intervals({"x": [5.0, 6.0]}, lower=[1, 1], upper=[2, 2], cause=["a", "b"], weight=3))
    assert [row[3] for row in rows(both)] == ["b", "a", "b"]
    assert (both.weight.tolist(), both[1:].table.numbers("x").tolist()) == ([1, 3, 3], [5, 6])


def test_a_window_makes_entrants_and_withdrawals():
    data = jg.lifetimes(entry=[50, 50, 50, 65, 75], exit=[60, 65, 80, 70, 80], cause=list("abcde"))
    assert rows(jg.restrict(data, 60, 70)) == [(60, 65, 65, "b"), (60, 70, INF, None), (65, 70, 70, "d")]
    assert rows(jg.ignore_select(data, 12)) == [(62, 65, 65, "b"), (62, 80, 80, "c")]
    with pytest.raises(jg.DataError, match="falls inside the interval"):
        jg.restrict(jg.intervals(lower=[58], upper=[62]), 60)


def test_a_window_brings_a_horizon_forward():
    data = jg.restrict(jg.lifetimes(exit=[3, 8], horizon=9), end=5)
    assert (rows(data), data.horizon.tolist()) == ([(0, 3, 3, None)], [5])


def test_splitting_at_each_lifes_own_time_makes_a_covariate_that_changes():
    data = jg.split(jg.lifetimes({"moved": [2.0, NAN, 0.0]}, exit=[5, 4, 3]), "moved", name="after")
    assert rows(data) == [(0, 2, INF, None), (2, 5, 5, None), (0, 4, 4, None), (0, 3, 3, None)]
    assert data.table.numbers("after").tolist() == [0, 1, 0, 1]


def test_indexing_keeps_the_tables_own_row_numbers():
    with pytest.raises(jg.DataError, match="row 12"):
        jg.restrict(weibull_lives()[10:20], [0, NAN, *[0] * 8])
