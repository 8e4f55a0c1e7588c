import json

import numpy as np
import pandas as pd
import pytest
from scipy.special import gammaln

import jaxgrad as jg


def england(shared, ages=(55, 89), first_year=1961):
    """The exposures, and the terms of the Poisson log-likelihood that have no parameter."""
    table = pd.read_csv(shared / "data/ew_male.csv")
    table = table[table.age.between(*ages) & (table.year >= first_year)]
    constant = (table.deaths * np.log(table.exposure) - gammaln(table.deaths + 1)).sum()
    return jg.exposures(table, age="age", deaths="deaths", central="exposure"), constant


def case_of(shared, name):
    return json.loads((shared / "cases/models.json").read_text())["cases"][name]


def rates(fit, cells):
    table = pd.DataFrame(cells)
    return jg.predict(fit, jg.hazard, jg.Column("middle"), covariates=table.assign(middle=table.age + 0.5)), table


@pytest.mark.parametrize(
    ("name", "model", "terms"),
    [
        ("lee_carter", jg.LeeCarter(), {"a": "level", "b": "response", "k": "index"}),
        ("apc", jg.AgePeriodCohort(), {"a": "level", "k": "index", "g": "cohort"}),
        ("cbd", jg.CairnsBlakeDowd(), {"k1": "index1", "k2": "index2"}),
    ],
)
def test_surfaces(shared, name, model, terms):
    case, (data, constant) = case_of(shared, f"{name}_55_89"), england(shared)
    fit = jg.fit(model, data)
    assert fit.degrees_of_freedom == case["free_parameters"]
    np.testing.assert_allclose(fit.log_likelihood + constant, case["loglik"], rtol=1e-10)
    np.testing.assert_allclose((jg.residuals(fit, "deviance") ** 2).sum(), case["deviance"], rtol=1e-8)
    found, table = rates(fit, case["fitted_rates"])
    np.testing.assert_allclose(found.value, table.rate, rtol=1e-7)
    for theirs, ours in terms.items():
        own = jg.surface_terms(fit).loc[ours]
        np.testing.assert_allclose(own.estimate, case["estimates"][theirs], atol=1e-6)
        np.testing.assert_allclose(own.standard_error, case["std_errors"][theirs], rtol=1e-5)
    for age, rate in case.get("derived", {}).get("central_rate_2031_from_fitted_2011", {}).items():
        np.testing.assert_allclose(jg.hazard(jg.forecast(fit, 2031).model.period(2031), int(age) + 0.5), rate, 1e-7)


@pytest.mark.slow
def test_renshaw_and_haberman_reach_the_maximum(shared):
    data, constant = england(shared)
    fit = jg.fit(jg.RenshawHaberman(), data)
    assert (fit.status, fit.degrees_of_freedom) == ("converged", 203)
    # From gnm, which converges only if it is started nearby.
    np.testing.assert_allclose(fit.log_likelihood + constant, -10848.7355128, rtol=1e-9)


def test_whittaker_and_henderson(shared):
    case, (data, constant) = case_of(shared, "whittaker_60_89"), england(shared, (60, 89), 1992)
    fit = jg.whittaker_henderson(data, by="year", smoothing=(10_000, 1000))
    np.testing.assert_allclose([fit.log_likelihood + constant, fit.degrees_of_freedom], [case["loglik"], case["edf"]])
    found, table = rates(fit, case["fitted_rates"])
    np.testing.assert_allclose([found.value, found.standard_error / found.value], [table.rate, table.log_rate_se], 1e-6)
