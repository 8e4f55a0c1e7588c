"""Advice on making observations, and on crude estimates and studies of them."""

import numpy as np
import pandas as pd

import jaxgrad as jg
from jaxgrad import classical, crude
from tests.advice.following import LIVES, RATE, advice, following, lives, noting

POLICIES = pd.DataFrame(
    {
        "born": ["1960-01-01"],
        "issued": ["2020-01-01"],
        "left": ["2021-12-31"],
        "open": [None],
        "years": [2.0],
        "died": [0],
    }
)
BANDS = pd.DataFrame({"age": ["60-64", "65-69"], "d": [10, 20], "n": [500, 400]})
AMOUNTS = pd.DataFrame({"age": [60, 61], "amount_deaths": [1e3, 2e3], "amount_central": [1e5, 1e5]})
STANDARD = jg.StandardTable(range(100), [-np.expm1(-0.1)] * 100)


def years(**given):
    """The time observed, in whole years, of the policy with these columns."""

    def call(**change):
        data = crude.from_dates(POLICIES, event="died", **given | change)
        return np.round(data.lower - data.entry, 1)

    return call


def banded(**given):
    return jg.exposures(BANDS, age="age", deaths="d", **given).events


def spells(**given):
    return lambda **change: len(jg.lifetimes(exit=[1, 2], event=[0, 1], id=[7, 7], **given | change))


def last_survival(**given):
    return lambda **change: crude.kaplan_meier(jg.lifetimes(**given), **change).survival.iloc[-1]


def expected(data, **given):
    return lambda data=data, **change: jg.experience_study(data, STANDARD, **given | change).expected.iloc[-1]


def moves(**change):
    table = pd.DataFrame({"from": ["a"], "a": [90], "b": [10], "n": [200]})
    return jg.transitions(table, source="from", target=["a", "b"], count="n", **change).count.sum()


test_observations = following(
    advice(
        'pass invalid="drop"',
        noting("Dropped 1", lambda **k: jg.lifetimes(exit=[1, np.nan, 3], **k).lower),
        [1, 3],
        invalid="drop",
    ),
    advice(
        "Use event_value for 'event'",
        lambda censored="alive", **k: lives(event="why", censored=censored, **k).events,
        4,
        censored=None,
        event_value="x",
    ),
    advice("one of 'central'", banded, 30, central="n"),
    advice("pass width", lambda **k: banded(initial="n", **k), 30, width=5),
    advice("use central", lambda initial="n", **k: banded(initial=initial, **k), 30, initial=None, central="n"),
    advice(
        "Give variance_ratio",
        lambda **k: len(jg.exposures(AMOUNTS, age="age", deaths="amount_deaths", central="amount_central", **k)),
        2,
        variance_ratio=500,
    ),
    advice("Give each row its 'entry'", spells(), 2, entry=[0, 1]),
    advice("or use weight", spells(entry=[0, 1], count=[1, 2]), 2, count=None, weight=[1, 2]),
    advice("Pass another name", lambda **k: len(jg.split(jg.split(lives(), [4]), [6], **k)), 14, name="later"),
    advice("pass percent=True", moves, 200, percent=True),
)

test_dates = following(
    advice("Give one of exit=", years(issue="issued"), 2, exit="left"),
    advice("and duration=", years(issue="issued"), 2, duration="years"),
    advice(
        "issue_age= (--issue-age), not both",
        years(exit="left", issue="issued", birth="born", issue_age=60),
        2,
        birth=None,
    ),
    advice("date of issue as issue=", years(exit="left", entry="issued"), 2, issue="issued"),
    advice("of birth as birth=", years(exit="left", entry="issued"), 2, birth="born"),
    advice("last day as end=", years(exit="open", issue="issued"), 3, end="2022-12-31"),
    advice("count from: give entry=", years(duration="years", birth="born"), 2, entry="issued"),
    advice("or issue=", years(duration="years", birth="born"), 2, issue="issued"),
)

test_crude_estimates = following(
    advice(
        "Pass given= to start it later",
        last_survival(entry=[0, 0, 5, 5], exit=[1, 2, 6, 7], event=[1, 0, 1, 0]),
        0.5,
        given=5,
    ),
    advice(
        "Pass given= to start the estimate",
        last_survival(entry=[0, 1, 1], exit=[1, 6, 7], event=[1, 1, 0]),
        0.5,
        given=1,
    ),
    advice(
        "Use binned_hazard",
        lambda f=crude.kaplan_meier: f(jg.exposures(age=[60], deaths=[5], central=[100])).hazard,
        0.05,
        f=crude.binned_hazard,
    ),
    advice(
        "or use binned_hazard",
        lambda f=crude.exposure_table, **k: f(lives(exit=LIVES.t * 1e7), **k).hazard,
        RATE / 1e7,
        f=crude.binned_hazard,
        bins=1,
    ),
    advice(
        "such as Rayleigh(1)",
        lambda shape="Rayleigh": classical.known_shape(lives(), shape).value,
        6 / 102,
        shape=jg.Rayleigh(1),
    ),
    advice(
        "as f(start, end)",
        lambda shape=2: classical.known_shape(lives(), shape).value,
        RATE,
        shape=lambda start, end: end - start,
    ),
)

test_studies = following(
    advice(
        'pass outside="drop"',
        noting("Left out", expected(jg.lifetimes(entry=[98], exit=[103], event=[0]))),
        0.2,
        outside="drop",
    ),
    advice(
        'pass scale="duration"',
        expected(crude.from_dates(POLICIES, exit="left", issue="issued", event="died")),
        0.2,
        scale="duration",
    ),
    advice("If they are durations, give the ages", expected(lives()), 3.6, data=lives(entry=60, exit=LIVES.t + 60)),
    advice('scale="duration" (--scale duration) for a table', expected(lives()), 3.6, scale="duration"),
)


def study(**options):
    data = crude.from_dates(POLICIES, exit="left", issue="issued", birth="born", event="died")
    return jg.experience_study(data, STANDARD, "policy_month", **options).expected.sum()


test_policy_periods = following(
    advice("Use central", lambda exposure="initial": study(exposure=exposure), 0.2, exposure="central"),
    tolerance=0.01,
)
