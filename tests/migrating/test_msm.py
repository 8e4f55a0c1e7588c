"""The recipes of docs/migrating.md for msm 1.8.2.

`msm(...)` below is `msm(state ~ years, subject = id, data = cav, qmatrix = rbind(c(0, .1, .05), c(.1, 0, .2), 0),
deathexact = 3, control = list(reltol = 1e-14, fnscale = 3000))`, with the arguments shown, and with the states 2 and 3
of the data as one. Rates are from `qmatrix.msm(covariates = 0)`.

Tested in kinds/states/test_published.py: `pci`, smooth laws, `pmatrix.msm` and `totlos.msm`.
"""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgrad as jg

pytestmark = pytest.mark.slow

MOVES = [(1, 2), (1, 3), (2, 1), (2, 3)]
MODEL = jg.MultiState({move: jg.Exponential() for move in MOVES})


@pytest.fixture(scope="module")
def cav(shared):
    table = pd.read_csv(shared / "data" / "cav.csv")
    return table.assign(state=table.state.map({1: 1, 2: 2, 3: 2, 4: 3}))


@pytest.fixture(scope="module")
def fit(cav):
    return jg.fit(MODEL, visits(cav))


def visits(table, exact=(3,), **options):
    return jg.panel(table, id="id", time="years", state="state", exact=exact, **options)


def with_rates(rates):
    return jg.MultiState({move: jg.Exponential(rate) for move, rate in zip(MOVES, rates, strict=True)})


def assert_fit(fit, deviance, estimates):
    assert -2 * fit.log_likelihood == pytest.approx(deviance, abs=1e-7)
    assert_allclose(list(fit.estimates.values()), estimates, rtol=1e-5)


def sojourn(m):
    return jg.life_expectancy(jg.Sum(ill=m[1, 2], dead=m[1, 3]))


def test_sojourn(fit):
    assert_fit(fit, 3464.21795321, [0.1251023057, 0.0370547115, 0.1131596808, 0.1655178866])
    # sojourn.msm(msm(...)) for state 1: the estimate, its standard error and its limits.
    found = jg.predict(fit, sojourn, bounds=(0, np.inf))
    assert_allclose(found, [6.166862324, 0.3282257514, 5.555968942, 6.84492504], rtol=1e-6)


def test_envisits_adds_up_the_moves_into_a_state(fit):
    # envisits.msm(msm(...), tot = 10) for the states 2 and 3.
    ill, *dead = (jg.expected_moves(fit.model, 10, source=1, move=move) for move in [(1, 2), (1, 3), (2, 3)])
    assert_allclose([ill, sum(dead)], [0.6954585068, 0.5108877553], rtol=1e-5)


def test_prevalence(fit):
    # prevalence.msm(msm(...), times = c(0, 2, 5, 10)): the percentages at 10.
    found = jg.prevalence(fit, [10])
    assert_allclose(100 * found.expected, [30.69985032, 18.21137414, 51.088775532], rtol=1e-5)
    # It counts the dead for ever and the lost not at all, so its share of the dead is the higher.
    assert 100 * found.observed.iloc[2] < 64.189189189 - 10


def test_simulated_visits_have_the_shares_that_msm_expects(fit):
    shares, size = np.array([0.3069985032, 0.1821137414, 0.51088775532]), 20_000
    drawn = jg.simulate(fit.model, size, seed=0, source=1, visits=[10], exact=[3]).to_pandas()
    found = drawn.target.value_counts(normalize=True).sort_index()
    assert np.all(abs(found - shares) < 3 * np.sqrt(shares * (1 - shares) / size))


def test_qconstraint(cav):
    # msm(..., qconstraint = c(1, 2, 3, 3))
    fit = jg.fit(MODEL, visits(cav), tied=[("2>1.rate", "2>3.rate")])
    assert_fit(fit, 3468.73152115, [0.1274905769, 0.03979983241, 0.1447278294, 0.1447278294])


def test_fixedpars(cav):
    # msm(..., fixedpars = 2)
    fit = jg.fit(MODEL, visits(cav), fixed={"1>3.rate": 0.05})
    assert_fit(fit, 3470.86873663, [0.121334881, 0.05, 0.117788576, 0.1536206718])


def test_covariates_and_their_constraint(cav):
    by_donor = jg.Regression(jg.Exponential(), ph="dage")
    model = jg.MultiState({move: by_donor if move[0] == 1 else jg.Exponential() for move in MOVES})
    # msm(..., covariates = list("1-2" = ~ dage, "1-3" = ~ dage), constraint = list(dage = c(1, 1))), and hazard.msm.
    fit = jg.fit(model, visits(cav), tied=[("1>2.ph.dage", "1>3.ph.dage")])
    effect = np.log(1.023468914)
    assert_fit(fit, 3436.04316616, [0.06375724105, effect, 0.01877646317, effect, 0.11546290324, 0.16477891257])
    limits = fit.summary().loc["1>2.ph.dage", ["lower", "upper"]].astype(float)
    assert_allclose(np.exp(limits), [1.01488153, 1.032128959], rtol=1e-6)
    # Its baseline is at the mean of dage, and so is sojourn.msm unless it is given `covariates`.
    mean = {"dage": 28.25809353}
    assert_allclose(jg.hazard(fit.model[1, 2], 0, covariates=mean), 0.12280614307, rtol=1e-5)
    found = jg.predict(fit, sojourn, covariates=mean, bounds=(0, np.inf))
    assert_allclose(np.ravel(found), [6.29039745, 0.34267244597, 5.6533838056, 6.9991887054], rtol=1e-5)


def test_exacttimes(cav):
    # msm(..., exacttimes = TRUE), without deathexact.
    model = with_rates([0.08265369215, 0.04932560239, 0.07591542196, 0.15638582051])
    assert -2 * jg.log_likelihood(model, visits(cav, exact=True)) == pytest.approx(3865.36388434, abs=1e-7)


def test_censor_states(cav):
    # msm(..., censor = 99, censor.states = c(1, 2)), with the live states hidden between the years 3 and 5.
    hidden = (cav.state < 3) & cav.years.between(3, 5, inclusive="neither")
    data = visits(cav.assign(state=cav.state.mask(hidden, 99)), state_sets={99: [1, 2]})
    model = with_rates([0.1216588046, 0.03708815303, 0.09412704248, 0.16305980729])
    assert -2 * jg.log_likelihood(model, data) == pytest.approx(3092.6205716, abs=1e-7)
