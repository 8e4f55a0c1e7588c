"""A size past its limit is refused at once, in words that name it."""

import numpy as np
import pytest

import jaxgrad as jg
from tests.support import weibull_lives

HUGE = 10**10
TWO_STATES = jg.MultiState({("a", "b"): jg.Exponential(0.1)})
LAW = jg.Gompertz(88.0, 9.0)


def fitted():
    return jg.fit(jg.Weibull(), weibull_lives())


CALLS = [
    ("Linear", lambda: jg.Linear(HUGE)),
    ("Linear", lambda: jg.Linear(-1)),
    ("draws", lambda: jg.predict(fitted(), jg.survival, 1, method="simulation", draws=HUGE)),
    ("draws", lambda: jg.predict(fitted(), jg.survival, 1, method="simulation", draws=1)),
    ("replicates", lambda: jg.bootstrap(fitted(), replicates=HUGE)),
    ("points", lambda: jg.contours(fitted(), "shape", "scale", points=HUGE)),
    ("lives", lambda: jg.simulate(LAW, HUGE)),
    ("visits", lambda: jg.simulate(TWO_STATES, 10, visits=range(1, HUGE))),
    ("max_moves", lambda: jg.simulate(TWO_STATES, 10, max_moves=HUGE)),
    ("knots", lambda: jg.PiecewiseConstant(np.arange(100_000))),
    ("knots", lambda: jg.fit(jg.PiecewiseConstant(np.arange(1, 20_000) / 999), weibull_lives())),
    ("states", lambda: jg.MultiState({(i, i + 1): LAW for i in range(600)})),
    ("terms", lambda: jg.CalendarTrend(LAW, 2020, terms=HUGE)),
    ("points", lambda: jg.life_table(LAW, range(HUGE))),
    ("points", lambda: jg.split(weibull_lives(), range(HUGE))),
    ("years", lambda: jg.project(LAW, [HUGE], ages=[60], improvement=0.01, base_year=2020)),
    ("power", lambda: jg.fit(jg.Regression(LAW, ph="I(x * 9**9**9)"), weibull_lives())),
    ("power", lambda: jg.fit(jg.Regression(LAW, ph="I(x * (1 << 9**12))"), weibull_lives())),
]


@pytest.mark.parametrize(("name", "call"), CALLS)
def test_refused(name, call):
    with pytest.raises(ValueError, match=f"{name}.*limit|limit.*{name}"):
        call()


def test_a_surface_without_deaths_says_so():
    age, year = (each.ravel() for each in np.meshgrid(np.arange(80, 90), np.arange(2010, 2020)))
    with pytest.raises(jg.FitError, match="no event"):
        jg.fit(jg.LeeCarter(), jg.exposures({"age": age, "year": year}, age="age", deaths=0, central=500))
