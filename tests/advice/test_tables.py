"""Advice on graduating, closing and projecting tables. The deaths are exactly those that `LAW` expects."""

import functools
from pathlib import Path

import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad.graduation.life_tables import full_table
from jaxgrad.graduation.setting import as_fit
from tests.advice.following import AGES, FLAT, LAW, advice, following, noting, q

pytestmark = pytest.mark.slow

DATA = jg.exposures(age=AGES, deaths=-1e4 * np.log1p(-q(AGES)), central=1e4)
STANDARD = jg.StandardTable(np.arange(50, 111), q(np.arange(50, 111)))
SCALED = jg.Regression(LAW, ph=jg.Column("z"))
TWO = jg.Decrements(a=LAW, b=FLAT)
IMPROVEMENT = {"improvement": 0.01, "base_year": 2020}


@functools.cache
def fit():
    return jg.fit(jg.Gompertz(), DATA)


@functools.cache
def future():
    return jg.forecast(LAW, 2100, ages=range(60, 121), **IMPROVEMENT)


def at_70(source):
    return 1 - jg.survival(source.model, 71, 70)


def closed(source, **given):
    return lambda **change: at_70(jg.close_table(source() if source in (fit, future) else source, **given | change))


def first_rate(source, **given):
    return lambda **change: jg.graduated_table(source, **given | change).q.iloc[0]


def report(source=lambda each: each):
    jg.write_report(source(fit()), "a.html")
    return "Gompertz" in Path("a.html").read_text(encoding="utf-8")


test_graduating = following(
    advice("give standard=", lambda **k: at_70(jg.graduate(DATA, ["proportional"], **k).fit), q(70), standard=STANDARD),
    advice("such as ages=range(50, 100)", first_rate(LAW), q(50), ages=range(50, 100)),
    advice("such as range(50, 100)", first_rate(LAW, ages=[70, 60]), q(50), ages=range(50, 100)),
    advice("pass covariates=", first_rate(SCALED, ages=[70]), q(70), covariates={"z": [0]}),
    advice("Pass the experience as data", lambda **k: len(jg.graduation_tests(LAW, **k).deviations), 30, data=DATA),
    advice("use graduate(data, [fit])", report, True, source=lambda each: jg.graduate(DATA, [each])),
    advice("Give one.", lambda q={70: 0.02}: at_70(jg.adjust(fit(), factors={70: 1.0}, q=q)), q(70), q=None),
    tolerance=2e-3,
)

test_closing = following(
    advice("Give a tail=, such as Kannisto", closed(fit, blend=(85, 95)), q(70), tail=jg.Kannisto()),
    advice("or a standard table", closed(fit, blend=(85, 95), limiting_age=110), q(70), tail=STANDARD),
    advice("Give the ages of the blend=", closed(LAW, tail=LAW), q(70), blend=(90, 100)),
    advice("such as 90 and 100", closed(LAW, tail=LAW, blend=(100, 90)), q(70), blend=(90, 100)),
    advice("with cause=", closed(TWO), 1 - (1 - q(70)) * np.exp(-0.1), cause="a"),
    advice("Give their values with covariates=", closed(SCALED), q(70), covariates={"z": [0]}),
    advice("a period table with year=", closed(future), q(70) * 0.99**10, year=2030),
    advice("a cohort's with born=", closed(future), q(70) * 0.99**20, born=1970),
    advice("Give only one of them", closed(future, year=2030, born=1970), q(70) * 0.99**10, born=None),
    advice("Give a tail=, or a lower limiting_age=", closed(STANDARD), q(70), limiting_age=111),
    advice("Give a tail=, or", closed(STANDARD), q(70), tail=LAW),
    tolerance=2e-3,
)

test_projecting = following(
    advice(
        "give both improvement and base_year",
        lambda **k: jg.project(LAW, [2030], [70], **k).q,
        q(70) * 0.99**10,
        **IMPROVEMENT,
    ),
    advice(
        "Give others an improvement", lambda **k: jg.forecast(fit(), 2030, **k).model.years[-1], 2030, **IMPROVEMENT
    ),
    advice(
        "Leave out start",
        lambda start="observed": jg.forecast(STANDARD, 2030, start=start, **IMPROVEMENT).model.years[-1],
        2030,
        start="fitted",
    ),
    advice(
        "and its base_year",
        lambda **k: jg.forecast(STANDARD, 2030, improvement=0.01, **k).model.years[0],
        2020,
        base_year=2020,
    ),
    tolerance=2e-3,
)

WEIGHTED = jg.lifetimes(entry=60, exit=np.arange(60.5, 70, 0.25), weight=np.tile([1.0, 2.0], 19))

test_smoothing = following(
    advice("Give smoothing", lambda **k: jg.whittaker_henderson(WEIGHTED, **k).status, "converged", smoothing=100),
    advice(
        "exposures(crude.exposure_table(data)",
        lambda data=lambda: WEIGHTED: jg.whittaker_henderson(data()).status,
        "converged",
        data=lambda: jg.exposures(jg.crude.exposure_table(WEIGHTED), age="age", deaths="deaths", central="central"),
    ),
)

OPEN = jg.StandardTable(range(60, 100), q(np.arange(60, 100)))


def annuity_at_60(close=lambda table: table):
    """At no interest, from a table that stops at 99. Its notes are raised, so that they can be followed."""
    frame, notes = full_table(as_fit(close(OPEN)), np.arange(60, 100), 0.0, 1e5, 0.95)
    if unfinished := [note for note in notes if "Close it" in note]:
        raise jg.DataError(unfinished[0])
    return frame.annuity_due.iloc[0]


WHOLE_LIFE = 1 + np.cumprod(1 - q(np.arange(60, 120))).sum()

test_open_tables = following(
    advice("close_table(fit, Kannisto())", annuity_at_60, WHOLE_LIFE, close=lambda t: jg.close_table(t, jg.Kannisto())),
    advice(
        "its last age with limiting_age=",
        noting("reach the limiting age", annuity_at_60),
        1 + np.cumprod(1 - q(np.arange(60, 99))).sum(),
        close=lambda t: jg.close_table(t, limiting_age=99),
    ),
    advice(
        "close_table(table, Kannisto()) closes it",
        lambda close=None: jg.annuity(close(OPEN, jg.Kannisto()).model if close else OPEN, 60, interest=0),
        WHOLE_LIFE,
        close=jg.close_table,
    ),
    tolerance=5e-3,
)
