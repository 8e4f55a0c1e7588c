"""Every family and part goes through the same tests. Most of their time is compilation, which they share."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import jaxgrad as jg
from jaxgrad.hazards import families, parts
from tests.hazards.table import CASES, EXHAUSTIVE, FAMILIES, PARTS, exhaustive, integrated, sample, true_log_likelihood

every = pytest.mark.parametrize("name", CASES)
IN_SCIPY = [name for name, case in CASES.items() if case.law is not None]
ROWS = 32


def quickly(function, *arguments):
    return jax.jit(function).lower(*arguments).compile({"xla_backend_optimization_level": 0})


@functools.cache
def kernel(name):
    def values(model, start, end, p):
        total, slope = jax.jvp(lambda end: model.cumulative_hazard(start, end), (end,), (jnp.ones_like(end),))
        found = {"log_hazard": model.log_hazard(end), "total": total, "slope": slope}
        inverted = EXHAUSTIVE or name in IN_SCIPY
        return found | {"quantile": jg.quantile(model, p, given=start)} if inverted else found

    with jax.enable_x64(True):
        return quickly(values, CASES[name].model, *np.zeros((3, ROWS)))


def evaluate(name, start, end, p=0.0, model=None):
    """A table's model, or another of its structure, on up to `ROWS` intervals."""
    arguments = np.broadcast_arrays(*np.atleast_1d(start, end, p))
    with jax.enable_x64(True):
        found = kernel(name)(model or CASES[name].model, *(np.resize(a.astype(float), ROWS) for a in arguments))
    return {key: np.asarray(value)[: len(arguments[0])] for key, value in found.items()}


def test_the_table_holds_every_family_and_part():
    assert {type(case.model).__name__ for case in FAMILIES.values()} == set(families.__all__)
    # A shared factor joins rows, so it has tests of its own.
    assert {*PARTS, "SharedFrailty"} == set(parts.__all__)


@every
def test_hazard_and_its_integral_follow_the_formula(name):
    case = CASES[name]
    first, last = np.triu_indices(len(case.times) + 1, 1)
    edges = np.append(case.origin, case.times)
    totals = np.interp(edges, *integrated(case))
    found = evaluate(name, edges[first], edges[last])
    assert_allclose(np.exp(found["log_hazard"]), case.hazard(edges[last]), rtol=1e-10)
    assert_allclose(found["slope"], case.hazard(edges[last]), rtol=1e-9)
    assert_allclose(found["total"], totals[last] - totals[first], rtol=1e-9)


@pytest.mark.parametrize("name", [n if n in IN_SCIPY else pytest.param(n, marks=exhaustive) for n in CASES])
def test_quantile_inverts_the_cumulative_hazard(name):
    case = CASES[name]
    edges = np.append(case.origin, case.times)
    p = -np.expm1(-np.diff(np.interp(edges, *integrated(case))))
    assert_allclose(evaluate(name, edges[:-1], edges[1:], p)["quantile"], case.times, rtol=1e-8)


@pytest.mark.parametrize("name", IN_SCIPY)
def test_agrees_with_scipy_in_both_tails(name):
    case, p = CASES[name], np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6])
    times = case.law.ppf(p)
    found = evaluate(name, case.origin, times, p)
    assert_allclose(found["quantile"], times, rtol=1e-8)
    assert_allclose(found["total"], -np.log1p(-p), rtol=1e-8)
    assert_allclose(found["log_hazard"] - found["total"], case.law.logpdf(times), rtol=1e-8, atol=1e-10)


@every
def test_is_defined_at_the_origin_and_far_beyond_any_life(name):
    case = CASES[name]
    empty = np.array([case.origin, *case.times])
    found = evaluate(name, empty, empty)
    assert_allclose(found["total"], 0, atol=1e-15)
    assert not np.isnan(found["log_hazard"]).any()
    found = evaluate(name, case.times[2], 10.0 ** np.array([2, 3, 4, 6, 12, 30, 100]))
    assert not np.isnan(found["log_hazard"]).any()
    assert (found["total"][1:] >= found["total"][:-1] * (1 - 1e-12)).all()


@every
def test_follows_a_float32_caller(name):
    def values(model, start, end):
        return model.log_hazard(end), model.cumulative_hazard(start, end)

    narrow = jax.tree.map(np.float32, (CASES[name].model, 1.0, 2.0))
    with jax.enable_x64(True):
        assert {value.dtype for value in jax.eval_shape(values, *narrow)} == {np.dtype("float32")}


@exhaustive
@every
def test_float32_gives_the_same_values(name):
    case = CASES[name]
    start, end = np.append(case.origin, case.times[:-1]), case.times

    def values(model, start, end):
        return model.log_hazard(end), model.cumulative_hazard(start, end)

    log_hazard, total = quickly(values, case.model, start, end)(case.model, start, end)
    assert log_hazard.dtype == total.dtype == np.float32
    expected = evaluate(name, start, end)
    assert_allclose(log_hazard, expected["log_hazard"], rtol=2e-5, atol=2e-5)
    assert_allclose(total, expected["total"], rtol=1e-4)


@pytest.mark.slow
@every
def test_a_sample_gives_back_the_parameters_from_default_starts(name):
    case = CASES[name]
    lives = sample(case, 2048, seed=1, late=EXHAUSTIVE)
    fit = jg.fit(case.blank, jg.lifetimes(**lives))
    assert fit.status == "converged"
    truth = np.concatenate([np.ravel(value) for value in jg.unconstrain(case.model)[0].values()])
    assert np.abs((fit.free - truth) / np.sqrt(fit.free_covariance.diagonal())).max() < 3.5
    gain = fit.log_likelihood - true_log_likelihood(case, lives)
    assert -0.01 < 2 * gain < stats.chi2.ppf(0.999, len(truth))


@exhaustive
@every
@pytest.mark.parametrize("wide", [True, False])
def test_derivatives_are_finite_at_the_origin(name, wide):
    case = CASES[name]
    free, rebuild = jg.unconstrain(case.model)
    start, end = np.full(2, case.origin), np.array([case.origin, case.times[0]])

    def total(free, start, end):
        return rebuild(free).cumulative_hazard(start, end).sum()

    with jax.enable_x64(wide):
        found = quickly(jax.hessian(total), free, start, end)(free, start, end)
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(found))


def like(name, **fields):
    """The table's model with other values."""
    return name, jg.with_parameters(CASES[name].model, fields)


def line(mode, scale):
    return {"intercept": -mode / scale - np.log(scale), "slope": 1 / scale}


NO_KNOT = {"coefficients[0]": 0.0}
NESTED = [
    (like("Weibull", shape=1, scale=1 / 0.3), "Exponential"),
    (like("Weibull", shape=2, scale=np.sqrt(18)), "Rayleigh"),
    (like("Gamma", shape=1, rate=0.3), "Exponential"),
    (like("GeneralizedPareto", scale=1 / 0.3, shape=0), "Exponential"),
    (like("LogLinear", intercept=np.log(0.3), slope=0), "Exponential"),
    (like("PiecewiseConstant", **{f"rates[{i}]": 0.3 for i in range(3)}), "Exponential"),
    (like("GeneralizedGamma", mu=np.log(3), sigma=1 / 0.8, q=1), "Weibull"),
    (like("GeneralizedGamma", mu=1, sigma=0.9, q=0), "LogNormal"),
    (like("GeneralizedGamma", mu=np.log(2.5 / 0.8), sigma=2.5**-0.5, q=2.5**-0.5), "Gamma"),
    (like("GeneralizedF", mu=0.5, sigma=1.4, q=-0.4, p=0), "GeneralizedGamma"),
    (like("GeneralizedF", mu=np.log(3), sigma=1 / 0.8, q=1, p=0), "Weibull"),
    (like("GeneralizedF", mu=1, sigma=0.9, q=0, p=0), "LogNormal"),
    (like("GeneralizedF", mu=np.log(3), sigma=np.sqrt(2) / 2.5, q=0, p=1), "LogLogistic"),
    (like("Opperman", infant=0, rise=0, floor=0.3), "Exponential"),
    (like("VanDerMaen", level=4 / 9, slope=1 / 9, curvature=0, bend=0, limit=5), "Rayleigh"),
    (like("Martinelle", intercept=-9, slope=0.1, damping=4, undamped=0), "Perks"),
    (like("Martinelle", damping=0, undamped=1, intercept=-80 / 9 - np.log(18), slope=1 / 9), "Makeham"),
    (like("Kostaki", a=0.004, newborn=0.03**0.15, c=0.15, hump=0.004, peak=21, rise=10, fall=10), "HeligmanPollard"),
    (like("RoystonParmar", intercept=-0.8 * np.log(3), slope=0.8, **NO_KNOT), "Weibull"),
    (like("RoystonParmar odds", intercept=-2.5 * np.log(3), slope=2.5, **NO_KNOT), "LogLogistic"),
    (like("RoystonParmar normal", intercept=-1 / 0.9, slope=1 / 0.9, **NO_KNOT), "LogNormal"),
    (
        like("BSpline", **{f"coefficients[{i}]": -1 - 0.1 * t for i, t in enumerate([-1, 1, 11 / 3, 7, 11])}),
        "LogLinear",
    ),
    (like("LogLinear", **line(80, 9)), "Gompertz"),
    (like("Makeham", constant=0), "Gompertz"),
    (like("Beard", damping=0, **line(80, 9)), "Gompertz"),
    (like("Beard", damping=1), "Kannisto"),
    (like("Beard", damping=0, intercept=-1, slope=-0.1), "LogLinear"),
    (like("Beard", damping=1, intercept=np.log(3 / 7), slope=0), "Exponential"),
    (like("KannistoMakeham", constant=0), "Kannisto"),
    (like("MakehamBeard", constant=0), "Beard"),
    (like("MakehamBeard", damping=1), "KannistoMakeham"),
    (like("MakehamBeard", damping=0, **line(80, 9)), "Makeham"),
    (like("Perks", constant=0), "Beard"),
    (like("Perks", damping=0, **line(80, 9)), "Makeham"),
    (like("GammaGompertz", variance=0), "Gompertz"),
    (like("Siler", infant=0, constant=0.003), "Makeham"),
    (like("Thiele", infant=0.003, decline=0, hump=0), "Makeham"),
    (like("Carriere", child=0, young=0), "Gompertz"),
    (like("Cure", fraction=0, shape=0.8, scale=3), "Weibull"),
    (like("Frailty", variance=0, shape=0.8, scale=3), "Weibull"),
    (like("Frailty", variance=1, shape=2.5, scale=3), "LogLogistic"),
    (like("Sum", **{"early.shape": 1, "early.scale": 1 / 0.003}), "Makeham"),
    (like("Scaled", level=1), "Gompertz"),
]


@pytest.mark.parametrize(("wider", "name"), NESTED, ids=[f"{wider[0]}-{name}" for wider, name in NESTED])
def test_reduces_to_the_law_nested_in_it(wider, name):
    end = np.append(0.0, CASES[name].times)
    start = np.append(0.0, end[:-1])
    found, expected = evaluate(wider[0], start, end, model=wider[1]), evaluate(name, start, end)
    assert_allclose(np.exp(found["log_hazard"]), np.exp(expected["log_hazard"]), rtol=1e-11)
    assert_allclose(found["total"], expected["total"], rtol=1e-11)
