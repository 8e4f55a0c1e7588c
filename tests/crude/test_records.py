import datetime

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxgrad import crude
from jaxgrad.errors import DataError, DataWarning

RECORDS = pd.DataFrame(
    {
        "born": ["1950-06-15", "1948-02-29", "1960-01-01"],
        "joined": ["2010-06-15", "2009-01-01", "2012-07-01"],
        "left": ["2012-06-15", "2011-02-28", None],
        "status": ["Death", "Lapse", "Active"],
    }
)


def read(table=RECORDS, **changes):
    names = {"birth": "born", "entry": "joined", "exit": "left", "cause": "status", "censored": "Active"}
    return crude.from_dates(table, **{**names, "end": "2013-12-31", **changes})


def test_a_birthday_is_a_whole_age_and_both_end_days_are_lived():
    data = read()
    assert_allclose(data.entry, [60, 60 + 307 / 365, 52 + 182 / 366], rtol=1e-15)
    assert_allclose(data.lower, [62 + 1 / 365, 63 + 1 / 366, 54], rtol=1e-15)
    assert data.causes == ("Death", "Lapse") and data.cause.tolist() == [0, 1, -1]


@pytest.mark.parametrize(("exit_day", "age", "central"), [(True, 62, 1 / 365), (False, 61, 1)])
def test_a_death_on_a_birthday(exit_day, age, central):
    last = crude.exposure_table(read(exit_day=exit_day)[0]).iloc[-1]
    assert (last.age, last.deaths) == (age, 1)
    assert last.central == pytest.approx(central)


@pytest.mark.parametrize(
    ("died", "age"),
    [("2011-02-27", 62), ("2011-02-28", 63), ("2012-02-28", 63), ("2012-02-29", 64), ("2000-02-28", 51)],
)
def test_the_birthday_of_29_february_is_the_28th_in_a_common_year(died, age):
    assert crude.exposure_table(crude.from_dates(birth=["1948-02-29"], exit=[died])).age.iloc[-1] == age


def test_1900_was_no_leap_year():
    assert crude.from_dates(birth=["1896-02-29"], entry=["1900-02-28"], exit=["1901-01-01"]).entry == 4


def test_a_death_on_the_first_or_last_day_of_a_year_stays_in_it():
    data = crude.from_dates(birth=["1950-03-03"] * 2, entry=["2010-01-01"] * 2, exit=["2010-12-31", "2011-01-01"])
    table = crude.exposure_table(data, "year")
    assert table[["year", "deaths"]].values.tolist() == [[2010, 1], [2011, 1]]


def test_the_window_holds_its_first_and_last_days():
    exits = ["2009-12-31", "2010-01-01", "2010-12-31", "2011-01-01", None, None]
    entries = ["2000-01-01"] * 4 + ["2010-12-31", "2011-01-01"]
    data = crude.from_dates(
        birth=datetime.date(1950, 1, 1), entry=entries, exit=exits, start="2010-01-01", end=datetime.date(2010, 12, 31)
    )
    assert_allclose((data.lower - data.entry) * 365, [1, 365, 365, 1])
    assert np.isfinite(data.upper).tolist() == [True, True, False, False]


def test_durations_and_ages_from_the_date_of_issue():
    policy = {"issue": ["2012-02-29"], "exit": ["2015-02-27"]}
    assert crude.from_dates(**policy).lower == 3
    table = crude.exposure_table(crude.from_dates(**policy, issue_age=[41]), ["age", "duration"])
    assert table[["age", "duration", "central"]].values.tolist() == [[41, 0, 1], [42, 1, 1], [43, 2, 1]]
    by_duration = crude.from_dates(**policy, birth=["1970-08-01"], scale="duration")
    assert crude.exposure_table(by_duration).columns[0] == "duration"


def test_a_placeholder_for_no_exit_is_cut_by_the_window_or_refused():
    table = RECORDS.fillna("9999-12-31")
    assert read(table).lower[2] == 54
    with pytest.raises(DataError, match=r"'left' is more than 150 years after 'born' in 1 row \(row 3"):
        read(table, end=None)


@pytest.mark.parametrize(
    ("column", "value", "message"),
    [
        ("left", "2008-12-31", r"'left' is before 'joined' in 1 row \(row 2: joined 2009-01-01, left 2008-12-31\)"),
        ("born", "2009-01-02", r"'born' is after 'joined' in 1 row \(row 2: born 2009-01-02, joined 2009-01-01\)"),
        ("joined", "2009-02-30", r"'joined' is not a date in 1 row \(row 2: '2009-02-30'\)"),
        ("left", "soon", r"'left' is not a date in 1 row \(row 2"),
        ("born", None, r"'born' is missing in 1 row \(row 2"),
        ("left", None, r"'left' is missing for an event in 1 row \(row 2: status 'Lapse'\)"),
    ],
)
def test_a_bad_record_is_named(column, value, message):
    table = RECORDS.copy()
    table.loc[1, column] = value
    with pytest.raises(DataError, match=message):
        read(table)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"end": None}, "give the study's last day"),
        ({"censored": None}, "status 'Active'.*name it with censored"),
        ({"end": 2013}, "must be a date"),
        ({"end": "2013"}, "must be a date"),
        ({"start": "2014-01-01"}, "before it starts"),
        ({"end": "2001-01-01"}, "No life was observed"),
        ({"birth": None}, "Time needs an origin"),
        ({"birth": None, "issue": "joined", "issue_age": 40.5}, "not a whole age"),
    ],
)
def test_a_bad_study_is_explained(changes, message):
    with pytest.raises(DataError, match=message):
        read(**changes)


def test_bad_records_are_dropped_only_when_asked():
    with pytest.warns(DataWarning, match="Dropped 1 of"):
        data = read(exit=["2001-01-01", "2011-02-28", None], count=[1, 2, -1], invalid="drop")
    assert (len(data), data.dropped, data.count[0], data.lower[0]) == (1, 2, 2, 63 + 1 / 366)
