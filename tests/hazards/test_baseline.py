"""Knots and starts depend neither on a covariate's origin nor on a code for "some day"."""

import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxgrad as jg

RANDOM = np.random.default_rng(0)
YEAR = RANDOM.integers(2005, 2020, 600)
NOISE, STOP = RANDOM.logistic(size=600), RANDOM.uniform(2, 15, 600)


def lives(slope, origin=0, **options):
    life = np.exp(1.5 + slope * (YEAR - 2012) + 0.5 * NOISE)
    table = {"year": YEAR - origin}
    return jg.lifetimes(table, exit=np.minimum(life, STOP), event=life < STOP, covariates=["year"], **options)


def log_logistic_slope(data):
    def loss(p):
        law = stats.fisk(np.exp(p[0]), scale=np.exp(p[1] + p[2] * (YEAR - 2012)))
        return -np.where(np.isfinite(data.upper), law.logpdf(data.lower), law.logsf(data.lower)).sum()

    return optimize.minimize(loss, [0.7, 1.5, 0.0], method="Nelder-Mead", tol=1e-9).x[2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "slope"),
    [
        (jg.Regression(jg.RoystonParmar(2), aft="year"), 0.05),
        (jg.Regression(jg.RoystonParmar(2), aft="year"), 0.5),
        (jg.Regression(jg.BSpline(1), aft=jg.Linear(1)), 0.05),
        (jg.Sum(only=jg.Regression(jg.RoystonParmar(1), aft="year")), 0.05),
    ],
)
def test_a_spline_under_aft_is_the_same_from_any_origin(model, slope, tmp_path):
    fits, answers = [jg.fit(model, lives(slope, origin)) for origin in (0, 2012)], []
    for fit, origin in zip(fits, (0, 2012), strict=True):
        jg.save(fit, tmp_path / "fit.json")
        answers.append(jg.predict(jg.load(tmp_path / "fit.json"), jg.survival, 4, covariates=lives(slope, origin)[:3]))
    np.testing.assert_allclose(*answers, rtol=1e-5)
    estimate, error = fits[0].summary().iloc[-1, :2]
    assert abs(estimate - log_logistic_slope(lives(slope))) < error
    with jax.enable_x64(True):
        traced = float(jax.jit(jg.log_likelihood)(*jg.bind(fits[0].model, lives(slope))))
    assert traced == pytest.approx(fits[1].log_likelihood, abs=1e-5)


@pytest.mark.slow
def test_without_inner_knots_it_is_the_log_logistic_regression():
    fit = jg.fit(jg.Regression(jg.RoystonParmar(0, "odds"), aft="year"), lives(0.05))
    assert fit.estimates["aft.year"] == pytest.approx(log_logistic_slope(lives(0.05)), abs=1e-7)


@pytest.mark.parametrize("code", [99, 9999])
@pytest.mark.parametrize("kind", ["exact", "yearly", "one visit"])
def test_a_code_for_some_day_moves_no_knot(kind, code):
    life = 6 * np.random.default_rng(1).weibull(2.0, 600)
    seen = {"exact": (life, life), "yearly": (np.floor(life), np.floor(life) + 1), "one visit": (0 * life, STOP)}
    lower, upper = np.where(life < STOP, seen[kind][0], STOP), seen[kind][1]
    fits = [
        jg.fit(jg.RoystonParmar(1), jg.intervals(lower=lower, upper=np.where(life < STOP, upper, end)))
        for end in (code, np.inf)
    ]
    np.testing.assert_array_equal(fits[0].model.knots, fits[1].model.knots)
    assert fits[0].log_likelihood == pytest.approx(fits[1].log_likelihood, abs=1e-6)
