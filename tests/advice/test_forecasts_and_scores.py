"""Advice on surfaces and their forecasts, on scores and plots, and on mean curves."""

# A default is the mistake that the advice mends.
# ruff: noqa: B008

import functools

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import jaxgrad as jg
from jaxgrad.sklearn import HazardRegressor
from tests.advice.following import FLAT, LIVES, RATE, advice, by_cause, fitted, following, lives

pytestmark = pytest.mark.slow

# The hazard is 0.1 at age 60 in 2000. It rises by a tenth with each age, and falls by about 2% a year.
CELLS = pd.DataFrame([(age, year) for age in range(60, 63) for year in range(2000, 2006)], columns=["age", "year"])
CELLS["deaths"] = np.round(1e3 * 1.1 ** (CELLS.age - 60) * 0.98 ** (CELLS.year - 2000))


def cells(table=CELLS):
    return jg.exposures(table, age="age", deaths="deaths", central=1e4)


@functools.cache
def surface():
    return jg.fit(jg.LeeCarter(), cells())


def at_60(model, **options):
    return jg.hazard(model, 60.5, **options)


def without_2006(last=2006):
    table = pd.concat([CELLS, CELLS[CELLS.year == 2005].assign(year=2006, deaths=0)])
    return at_60(jg.fit(jg.LeeCarter(), cells(table[table.year <= last])).model.period(2000))


def drawn(plot, *args, **options):
    ax = plot(*args, ax=Figure().subplots(), **options)
    return ax.has_data()


test_surfaces = following(
    advice(
        "`forecast` carries them on",
        lambda on=lambda fit, year: fit: at_60(on(surface(), 2010).model.period(2010)),
        0.1 * 0.98**10,
        on=jg.forecast,
    ),
    advice(
        "For many, give Column(name)",
        lambda year=[2000, 2001], **k: at_60(surface().model.period(year), **k),
        [0.1, 0.098],
        year=jg.Column("y"),
        covariates={"y": [2000, 2001]},
    ),
    advice("so its rates run to 0. Leave it out", without_2006, 0.1, last=2005),
    advice(
        "backtest takes a surface such as LeeCarter()",
        lambda model=FLAT: jg.backtest(model, cells(), 2004).ratio,
        1,
        model=jg.LeeCarter(),
    ),
    advice(
        "by age and year, such as LeeCarter()", lambda fit=fitted: drawn(jg.plot.residual_map, fit()), True, fit=surface
    ),
    tolerance=5e-3,
)

SOONER = -LIVES.t.to_numpy()
LATE = lives(entry=[0] * 7 + [0.5])


def saved():
    jg.save(fitted(), "a.json")
    return jg.load("a.json")


def brier(model, data):
    return jg.brier_score(model, 2.5, data).value


# Two of the eight have died by 2.5, and none is censored before it.
ALIVE = np.exp(-0.25)
BRIER = (2 * ALIVE**2 + 6 * (1 - ALIVE) ** 2) / 8

test_scores = following(
    advice("Pass the observations to score as data", lambda data=None: brier(FLAT, data), BRIER, data=lives()),
    advice(
        "Pass a vector in which higher means sooner",
        lambda risk=SOONER[:, None]: jg.concordance(risk, lives()).value,
        1,
        risk=SOONER,
    ),
    advice(
        "or use Harrell's concordance",
        lambda method="uno": jg.concordance(SOONER, LATE, method=method).value,
        1,
        method="harrell",
    ),
    advice(
        "Score only those in force at one time, with jaxgrad.landmark",
        lambda data=LATE: jg.concordance(SOONER, data, method="uno").value,
        1,
        data=jg.landmark(LATE, 0.5),
    ),
    advice(
        "or leave out cause",
        lambda cause="x": jg.brier_score(FLAT, 2.5, by_cause(), cause=cause).value,
        BRIER,
        cause=None,
    ),
    advice(
        "Score such data by their log_likelihood",
        lambda score=brier: score(FLAT, jg.intervals(lower=[0, 1], upper=[1, 2])),
        np.log(-np.expm1(-0.1)) * 2 - 0.1,
        score=jg.log_likelihood,
    ),
    advice("give the times to draw", lambda **k: drawn(jg.plot.survival, saved(), **k), True, times=[1, 2]),
)


def mean(quantity, *args, average="survival"):
    return jg.predict(fitted(), quantity, *args, covariates={"t": [1, 2]}, average=average).value


test_mean_curves = following(
    advice(
        "Give numbers, or average=True",
        lambda **k: mean(jg.survival, jg.Column("t"), **k),
        np.exp(-RATE * np.array([1, 2])).mean(),
        average=True,
    ),
    advice("Give numbers", lambda t=jg.Column("t"): mean(jg.survival, t), np.exp(-RATE), t=1),
    advice(
        "over the rows, give average=True",
        lambda **k: mean(lambda model, covariates=None: jg.survival(model, 6, covariates=covariates), **k),
        np.exp(-1),
        average=True,
    ),
)


def regressor(y):
    """The lives with z = 1 have three deaths in 17 years, and the others three in 19."""
    return list(HazardRegressor(jg.Exponential()).fit(LIVES[["z"]].to_numpy(), y).fit_.estimates.values())[-1]


OUTCOMES = LIVES[["t", "died"]].set_axis(["time", "event"], axis=1)

test_sklearn = following(
    advice("It needs time and event", lambda y=LIVES[["t", "died"]]: regressor(y), np.log(19 / 17), y=OUTCOMES),
    advice("a table with named columns", lambda y=OUTCOMES.to_numpy(): regressor(y), np.log(19 / 17), y=OUTCOMES),
)
