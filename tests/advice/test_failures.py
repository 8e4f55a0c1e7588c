"""Advice from fits that fail, and on streams and training."""

# A default is the mistake that the advice mends.
# ruff: noqa: B008

import numpy as np
import optax
import pytest

import jaxgrad as jg
from tests.advice.following import AGES, FLAT, LIVES, RATE, advice, following, lives, q

pytestmark = pytest.mark.slow

ADULTS = jg.exposures(age=AGES, deaths=100 - 1e4 * np.log1p(-q(AGES)), central=1e4)


def steep(model, unit=1.0):
    """The hazard at 0.15, in the first unit, where it is 3. It rises by a half with each 0.1."""
    ages = np.arange(4)
    data = jg.exposures(age=0.1 * ages * unit, width=0.1 * unit, deaths=2000 * 1.5**ages, central=1000 * unit)
    return jg.hazard(jg.fit(model, data).model, 0.15 * unit) * unit


def constant(model=jg.Siler(), **options):
    return jg.fit(model, ADULTS, **options).estimates["constant"]


def at_60(model=jg.GM(3, 0), ages=AGES[:2]):
    return jg.hazard(jg.fit(model, jg.exposures(age=ages, deaths=100.0 + ages - 60, central=1e4)).model, 60.5)


test_families = following(
    advice(
        "Give each life's entry",
        lambda **k: jg.fit(jg.Pareto(), lives(**k)).estimates["index"],
        6 / np.log(2 * LIVES.t).sum(),
        entry=0.5,
    ),
    advice("Give a higher frequency", lambda **k: steep(jg.StrehlerMildvan(**k)), 3, frequency=100),
    advice("Use a smaller unit of time", lambda unit=1.0: steep(jg.Kannisto(), unit), 3, unit=365.0),
    advice("or use Makeham", constant, 0.01, model=jg.Makeham()),
    advice("the childhood term. Fix it", constant, 0.01, fixed={"infant": 0.01, "decline": 1}),
    advice("Use a lower order", at_60, 0.01, model=jg.GM(0, 2)),
    tolerance=0.03,
)


def at_limit(grid=False):
    """Deaths that fall short of Gompertz's at the first ages leave Makeham's constant at 0."""
    with pytest.warns(jg.FitWarning, match="at a limit"):
        fit = jg.fit(jg.Makeham(), jg.exposures(age=AGES, deaths=-10 - 1e4 * np.log1p(-q(AGES)), central=1e4))
    options = {"x": [0, 0.001], "y": [fit.estimates["mode"], 90]} if grid else {}
    return np.argmin(jg.contours(fit, "constant", "mode", **options).deviance)


test_contours = following(advice("Give x= and y=", at_limit, 0, grid=True))


def streamed(table=LIVES, **columns):
    table.to_parquet("a.parquet")
    return jg.stream("a.parquet", **{"exit": "t", "event": "died"} | columns)


def couples(**columns):
    fit = jg.fit(jg.JointLives(FLAT, FLAT, "independent"), streamed(**columns))
    return fit.estimates["second.rate"]


SECOND = {"second_exit": "t", "second_event": "died"}

test_streams = following(
    advice("as in second_exit=", couples, RATE, **SECOND),
    advice("Add second_exit=", lambda **k: couples(second_event="died", **k), RATE, second_exit="t"),
    advice("Add second_event=", lambda **k: couples(second_exit="t", **k), RATE, second_event="died"),
    advice("Add second_entry=", lambda **k: couples(entry=0.5, **SECOND, **k), 6 / 32, second_entry=0.5),
)

ADAM = optax.adam(0.01)


def trained(data=lives, model=FLAT, **given):
    return lambda **change: jg.fit(model, data(), **{"epochs": 200} | given | change).estimates["rate"]


test_training = following(
    advice("such as optax.adam(0.01)", trained(batch_size=8), RATE, optimizer=ADAM),
    advice("give an optimizer and a batch_size", trained(streamed, optimizer=ADAM), RATE, batch_size=8),
    advice("it needs validation data", trained(optimizer=ADAM, batch_size=8, patience=5), RATE, validation=lives()),
    tolerance=0.05,
)
