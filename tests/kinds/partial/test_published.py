import json

import numpy as np
import pandas as pd
import pytest

import jaxgrad as jg

COLUMNS = {
    "cox_lung_efron": {"exit": "time", "event": "status"},
    "cox_lung_breslow": {"exit": "time", "event": "status"},
    "cox_heart_start_stop": {"entry": "start", "exit": "stop", "event": "event", "id": "id"},
    "cox_cgd_weighted_efron": {"entry": "start", "exit": "stop", "event": "status", "id": "id", "weight": "weight"},
}


def assert_published(fit, case):
    np.testing.assert_allclose(fit.log_likelihood, case["loglik"], rtol=1e-10)
    np.testing.assert_allclose(fit.free, list(case["estimates"].values()), rtol=1e-6)
    errors = case.get("robust_std_errors") or case["std_errors"]
    np.testing.assert_allclose(list(fit.standard_errors.values()), list(errors.values()), rtol=1e-6)


@pytest.mark.parametrize("name", COLUMNS)
def test_cox(shared, name):
    case = json.loads((shared / "cases/models.json").read_text())["cases"][name]
    model = jg.Regression(jg.Cox("breslow" if "breslow" in name else "efron"), ph=" + ".join(case["estimates"]))
    data, derived = jg.lifetimes(shared / case["data"], **COLUMNS[name]), case["derived"] or {}
    assert_published(fit := jg.fit(model, data), case)
    np.testing.assert_allclose(jg.log_likelihood(model, data), case["loglik_at_zero"], rtol=1e-10)
    for curve in (derived[key] for key in ("baseline", "predicted") if key in derived):
        found = jg.predict(fit, jg.survival, curve["times"], covariates=curve["x"])
        np.testing.assert_allclose(found.value[0], curve["survival"], rtol=1e-6)
        np.testing.assert_allclose(found.standard_error[0], curve["survival_se"], rtol=1e-6)
    for transform, statistics in derived.get("zph_chisq", {}).items():
        np.testing.assert_allclose(jg.proportionality_test(fit, transform).statistic, list(statistics.values()), 1e-5)
    first = derived.get("first_martingale_residuals", [])
    np.testing.assert_allclose(jg.residuals(fit)[: len(first)], first, rtol=1e-6)


def test_fine_and_gray(shared):
    case = json.loads((shared / "cases/models.json").read_text())["cases"]["finegray_mgus_progression"]
    table, point = pd.read_csv(shared / case["data"]), case["derived"]["incidence"]
    cause = np.where(table.pstat, "progression", np.where(table.death, "death", "censored"))
    data = jg.lifetimes(
        table.assign(male=1 * (table.sex == "M")), exit=np.where(table.pstat, table.ptime, table.futime), cause=cause
    )
    fits = [
        jg.fit(jg.Regression(jg.FineGray("progression", ties), ph="age + male"), data) for ties in ("efron", "breslow")
    ]
    assert_published(fits[0], case)
    assert_published(fits[1], case["derived"]["breslow"])
    found = jg.cumulative_incidence(fits[0].model, point["times"], cause="progression", covariates=point["x"])
    np.testing.assert_allclose(found[0], point["value"], rtol=1e-6)
