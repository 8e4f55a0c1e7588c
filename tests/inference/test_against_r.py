"""Sandwiches, residuals and a prediction against R's survival, on simulated families. See survival_figures.R."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxgrad as jg

HERE = Path(__file__).parent
FIGURES = json.loads((HERE / "survival_figures.json").read_text())


def fitted(weight=None, **options):
    data = jg.lifetimes(HERE / "clustered.csv", exit="time", event="event", weight=weight)
    return jg.fit(jg.Regression(jg.Weibull(), aft="x + group"), data, **options)


@pytest.mark.parametrize(
    ("key", "options"),
    [("robust", {"robust": True}), ("clustered", {"cluster": "family"}), ("weighted", {"weight": "weight"})],
)
def test_sandwich_errors(key, options):
    fit = fitted(**options)
    shape, scale, x, group = fit.standard_errors.values()
    # survreg reports the logarithms of the scale and of one over the shape.
    ours = [scale / fit.estimates["scale"], x, group, shape / fit.estimates["shape"]]
    np.testing.assert_allclose(ours, FIGURES[key], rtol=1e-6)


def test_residuals():
    fit = fitted()
    np.testing.assert_allclose(jg.residuals(fit, "cox_snell"), FIGURES["cox_snell"], rtol=1e-6)
    np.testing.assert_allclose(
        jg.residuals(fit), np.isfinite(fit.data.upper) - np.array(FIGURES["cox_snell"]), atol=1e-6
    )
    # survreg's is positive for a life that was too long, and ours for an event that came too soon.
    np.testing.assert_allclose(-jg.residuals(fit, "deviance"), FIGURES["deviance"], atol=1e-6)


def test_the_median_and_its_standard_error():
    found = jg.predict(fitted(), jg.quantile, 0.5, covariates={"x": 1, "group": "b"})
    np.testing.assert_allclose(np.ravel(found[:2]), FIGURES["median"], rtol=1e-6)
