import calendar
import datetime
from collections import Counter

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

from jaxgrad import crude
from jaxgrad.errors import DataError
from jaxgrad.observations import combine, exposures, intervals, lifetimes, split

DAY = datetime.timedelta(1)
AWKWARD = [datetime.date(1896, *day) for day in ((1, 1), (2, 28), (2, 29), (3, 1), (12, 31))]
DATES = st.sampled_from(AWKWARD) | st.dates(datetime.date(1895, 1, 1), datetime.date(1897, 1, 1))
WAITS = st.sampled_from([0, 1, 364, 365, 366, 1461]) | st.integers(0, 1200)
SPLITS = st.lists(st.sampled_from(["age", "duration", "year", "office"]), unique=True, min_size=1)


def anniversary(origin, year):
    return origin.replace(year=year, day=min(origin.day, calendar.monthrange(year, origin.month)[1]))


def year_of(origin, day):
    """The completed years on a day, the days since the last anniversary, and the days in that year."""
    year = day.year - (day < anniversary(origin, day.year))
    last = anniversary(origin, year)
    return year - origin.year, (day - last).days, (anniversary(origin, year + 1) - last).days


def day_by_day(records, by, scale, definition):
    lived, died = Counter(), Counter()
    for life in records.itertuples():
        for half in range(2 * ((life.exit - life.entry).days + 1)):
            day = life.entry + half // 2 * DAY
            age, passed, length = year_of(life.birth, day)
            age += {"last": 0, "next": 1, "nearest": 2 * passed + half % 2 >= length}[definition]
            duration, _, policy_length = year_of(life.issue, day)
            labels = {"age": age, "duration": duration, "year": day.year, "office": life.office}
            cell = tuple(labels[name] for name in by)
            lived[cell] += 0.5 / (length if scale == "age" else policy_length)
        died[cell] += life.died
    return lived, died


@pytest.mark.slow
@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.lists(st.tuples(DATES, WAITS, WAITS, WAITS, st.booleans(), st.sampled_from("ab")), min_size=1, max_size=3),
    SPLITS,
    st.sampled_from(["age", "duration"]),
    st.sampled_from(["last", "nearest", "next"]),
)
def test_every_cell_equals_a_count_of_days(lives, by, scale, definition):
    rows = [
        (born, born + a * DAY, born + (a + b) * DAY, born + (a + b + c) * DAY, *rest) for born, a, b, c, *rest in lives
    ]
    records = pd.DataFrame(rows, columns=["birth", "issue", "entry", "exit", "died", "office"])
    data = crude.from_dates(
        records, birth="birth", issue="issue", entry="entry", exit="exit", event="died", scale=scale
    )
    table = crude.exposure_table(data, by, age_definition=definition).query("central > 0 or deaths > 0")
    lived, died = day_by_day(records, by, scale, definition)
    assert list(table[by].itertuples(index=False, name=None)) == sorted(lived)
    assert_allclose(table.central, [lived[cell] for cell in sorted(lived)], atol=1e-11)
    assert table.deaths.tolist() == [died[cell] for cell in sorted(lived)]


TIMES = st.floats(0, 30) | st.integers(0, 60).map(lambda halves: halves / 2)


@settings(max_examples=80, deadline=None, derandomize=True, database=None)
@given(
    st.lists(
        st.tuples(TIMES, TIMES, TIMES, TIMES, st.integers(0, 3), st.booleans(), st.sampled_from("ab")), max_size=6
    ),
    SPLITS,
    st.sampled_from(["last", "nearest", "next"]),
    TIMES,
)
def test_exposures_add_up_to_the_time_lived_however_they_are_split(lives, by, definition, cut):
    rows = [(1900 + born, a, a + b, a + b + c, *rest) for born, a, b, c, *rest in [*lives, (0, 1, 2, 3, 1, True, "a")]]
    records = pd.DataFrame(rows, columns=["born", "issued", "entry", "exit", "count", "died", "office"])
    whole = lifetimes(records, entry="entry", exit="exit", event="died", count="count")
    for data in (whole, split(whole, cut)):
        table = crude.exposure_table(data, by, age_definition=definition, birth="born", issue="issued")
        # Each end of a record may move onto a birthday that it misses only by round-off.
        lived, moved = records["count"] @ (records.exit - records.entry), 2e-12 * records["count"] @ (1 + records.exit)
        assert table.central.sum() == pytest.approx(lived, rel=0, abs=moved)
        assert table.deaths.sum() == records["count"] @ records.died
        assert (table.initial >= table.central).all() and (table.central >= 0).all()


def test_many_lives_with_one_birthday_give_the_sum_of_their_own_tables():
    random = np.random.default_rng(0)
    day = np.timedelta64(1, "D")
    entry = np.datetime64("1980-01-01") + day * random.integers(0, 4000, 40)
    records = {
        "birth": np.array(["1952-02-29", "1950-07-04"], "datetime64[D]")[random.integers(0, 2, 40)],
        "entry": entry,
        "exit": entry + day * random.integers(0, 15000, 40),
        "sum": random.integers(0, 3, 40) * 0.1,
    }
    data = crude.from_dates(records, birth="birth", entry="entry", exit="exit")

    def table(data):
        return crude.exposure_table(data, ["age", "year"], amount="sum", age_definition="nearest")

    columns = ["deaths", "central", "initial", "amount_central"]
    alone = pd.concat([table(data[i]) for i in range(40)]).groupby(["age", "year"])[columns].sum()
    assert_allclose(table(data)[columns], alone, rtol=1e-11)
    assert_allclose(table(combine(data[:7], data[7:]))[columns], alone, rtol=1e-11)


LIVES = {
    "entry": [60, 60.5, 60, 63],
    "exit": [61, 60.75, 60.5, 63.25],
    "cause": ["censored", "death", "lapse", "death"],
    "sum": [1.0, 2, 3, 4],
}
DATA = lifetimes(LIVES, entry="entry", exit="exit", cause="cause")


def test_a_small_table_by_hand():
    row = crude.exposure_table(DATA, amount="sum").iloc[0]
    expected = {
        "age": 60, "deaths": 2, "central": 1.75, "initial": 2.5, "deaths_death": 1, "initial_death": 2,
        "initial_lapse": 2.25, "hazard": 2 / 1.75, "standard_error": 2**0.5 / 1.75, "q": 1 - np.exp(-2 / 1.75),
        "lower": stats.chi2.ppf(0.025, 4) / 3.5, "upper": stats.chi2.ppf(0.975, 6) / 3.5, "amount_deaths": 5,
        "amount_central": 3, "amount_initial": 5, "amount_variance_ratio": 6.5 / 3, "age_definition": "last",
    }  # fmt: skip
    assert row[list(expected)].to_dict() == pytest.approx(expected)


def test_a_decrement_is_what_deaths_and_rates_are_of():
    row = crude.exposure_table(DATA, cause="Death").iloc[0]
    assert (row.deaths, row.initial, row.deaths_lapse, row.hazard) == (1, 2, 1, 1 / 1.75)


def test_weights_weigh_every_figure():
    weighted = crude.exposure_table(lifetimes(LIVES, entry="entry", exit="exit", cause="cause", weight="sum"))
    by_amounts = crude.exposure_table(DATA, amount="sum")
    for name in ("deaths", "central", "standard_error", "upper", "variance_ratio", "initial_death"):
        assert_allclose(weighted[name], by_amounts["amount_" + name])


def test_an_age_without_lives_has_no_rate_and_the_others_have_intervals():
    table = crude.exposure_table(DATA, cause="lapse").set_index("age")
    assert table.loc[[61, 62], ["hazard", "q", "standard_error", "lower", "upper"]].isna().all(axis=None)
    assert (table.hazard[63], table.lower[63], table.upper[63]) == (0, 0, pytest.approx(-np.log(0.025) / 0.25))
    everyone = crude.exposure_table(DATA).iloc[-1]
    assert 0 < everyone.q_lower < everyone.q < everyone.q_upper <= 1


def test_the_table_goes_straight_into_exposures():
    table = crude.exposure_table(DATA, age_definition="nearest")
    deaths = {"death": "deaths_death", "lapse": "deaths_lapse"}
    data = exposures(table, age="age", deaths=deaths, central="central", age_definition="nearest")
    assert (data.events, data.lower[0], data.exposure[0]) == (3, 59.5, 1)


def test_an_anniversary_is_not_missed_by_rounding():
    issued = np.arange(200, 700) / 10
    table = crude.exposure_table(lifetimes(entry=issued, exit=np.round(issued + 3, 1)), "duration", issue=issued)
    assert table.deaths.tolist() == [0, 0, 500]


def test_unknown_causes_have_a_column():
    table = crude.exposure_table(lifetimes(exit=[0.5, 0.5], event=[1, 1], cause=["a", None]))
    assert table[["deaths", "deaths_a", "deaths_unknown"]].values.tolist() == [[2, 1, 1]]


@pytest.mark.parametrize(
    ("data", "options", "message"),
    [
        (intervals(lower=[1], upper=[2]), {}, "needs exact times"),
        (DATA, {"by": "year"}, "needs birth="),
        (DATA, {"by": "duration", "issue": 61}, "'issue' is after the entry in 3 rows"),
        (DATA, {"by": "sex"}, "no column 'sex'"),
        (DATA, {"amount": [1, 2, -3, 4]}, r"'amount' is negative in 1 row \(row 3"),
        (DATA, {"age_definition": "exact"}, "must be one of"),
        (lifetimes({"exit": [1, 2], "sex": ["f", None]}, exit="exit"), {"by": "sex"}, r"missing in 1 row \(row 2"),
        (lifetimes({"exit": [1], "q": [1]}, exit="exit"), {"by": "q"}, "Rename"),
        (lifetimes(exit=[1e9]), {}, "Give them in years"),
        (crude.from_dates({"age": [4]}, issue=["2001-01-01"], exit=["2002-01-01"]), {"by": "age"}, "issue_age"),
    ],
)
def test_what_cannot_be_tabulated_is_refused(data, options, message):
    with pytest.raises(DataError, match=message):
        crude.exposure_table(data, **options)
