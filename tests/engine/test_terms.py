"""Derivatives that are taken term by term and node by node, against differences of a likelihood written here."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad.engine import sparsity
from jaxgrad.engine.flat import flatten
from jaxgrad.engine.kernels import split_derivatives
from jaxgrad.fitting.opening import in_memory

NODES, WEIGHTS = np.polynomial.legendre.leggauss(12)
KNOT = 3.3


def lives(rows, unknown):
    """Late entrants with intervals, exact events and survivors, counts, and perhaps events of unknown cause."""
    generator = np.random.default_rng(0)
    entry = generator.uniform(1, 2, rows)
    lower, form = entry + generator.uniform(0, 4, rows), generator.choice(3, rows, p=[0.2, 0.4, 0.4])
    return {
        "entry": entry,
        "lower": lower,
        "upper": lower + np.choose(form, [generator.uniform(0.2, 1, rows), 0, np.inf]),
        "cause": np.where(form < 2, generator.integers(-unknown, 3, size=rows), -1),
        "count": generator.integers(1, 4, rows),
        "horizon": np.full(rows, 9.0),
        "x": generator.normal(size=rows),
        "z": generator.normal(size=rows),
    }


def weibull(p, name, t, ph=0.0, aft=0.0):
    cumulative = np.exp(ph) * (t / np.exp(p[f"{name}.scale"] + aft)) ** np.exp(p[f"{name}.shape"])
    return np.exp(p[f"{name}.shape"]) * cumulative / t, cumulative


def apart(p, t, x, z):
    rate = np.exp(p["c.rate"]) + 0 * t
    first = weibull(p, "a", t, p["a.ph.x"] * x + p["a.ph.z"] * z)
    return [first, weibull(p, "b", t, aft=p["b.aft.z"] * z), (rate, rate * t)]


def shared(p, t, x, z):
    return [weibull(p, name, t, p["ph.x"] * x) for name in "abc"]


def stepped(p, t, x, z):
    low, high = np.exp(p["c.rates[0]"]), np.exp(p["c.rates[1]"])
    step = np.where(t <= KNOT, low, high), low * np.minimum(t, KNOT) + high * np.maximum(t - KNOT, 0)
    return [weibull(p, "a", t, p["a.ph.x"] * x), weibull(p, "b", t), step]


def law(**effects):
    return jg.Regression(jg.Weibull(1.3, 6.0), **effects) if effects else jg.Weibull(0.8, 9.0)


MODELS = {
    apart: jg.Decrements(a=law(ph="x + z"), b=law(aft="z"), c=jg.Exponential(0.1)),
    shared: jg.Regression(jg.Decrements(a=law(), b=law(), c=law()), ph="x"),
    stepped: jg.Decrements(a=law(ph="x"), b=law(), c=jg.PiecewiseConstant([KNOT], [0.1, 0.2])),
}


def log_likelihood(laws, p, rows, truncated):
    def at(t):
        hazards, cumulatives = zip(*laws(p, t, rows["x"], rows["z"]), strict=True)
        own = sum(hazard * np.isin(rows["cause"], [k, -1]) for k, hazard in enumerate(hazards))
        return own, sum(cumulatives)

    lower, event = rows["lower"], np.isfinite(rows["upper"])
    upper = np.where(event & (rows["upper"] > lower), rows["upper"], lower + 1)
    integral, cut = 0, np.clip(KNOT, lower, upper)
    for start, end in ((lower, cut), (cut, upper)):
        hazard, cumulative = at(start + (end - start) * (NODES[:, None] + 1) / 2)
        integral += (end - start) / 2 * (WEIGHTS @ (hazard * np.exp(-cumulative)))
    (hazard, cumulative), before = at(lower), at(rows["entry"])[1]
    timed = np.where(event, hazard, 1.0) * np.exp(-cumulative)
    values = np.log(np.where(event & (rows["upper"] > lower), integral, timed)) + before
    return rows["count"] @ (values - truncated * np.log(1 - np.exp(before - at(rows["horizon"])[1])))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("laws", "rows", "unknown", "truncated", "kernels"),
    [
        (apart, 1000, False, False, 2),
        (apart, 300, True, False, 3),
        (shared, 300, False, True, 1),
        (stepped, 300, False, False, 1),
    ],
)
def test_value_gradient_and_hessian(laws, rows, unknown, truncated, kernels):
    table = lives(rows, unknown)
    table = {name: values[np.isfinite(table["upper"]) | (not truncated)] for name, values in table.items()}
    roles = {role: role for role in ["entry", "lower", "upper", "cause", "count"] + ["horizon"] * truncated}
    model, data = jg.bind(MODELS[laws], jg.intervals(table, causes=list("abc"), **roles))
    with jax.enable_x64(True):
        flat = flatten(model)
        free, sums = flat.free + np.linspace(-0.2, 0.3, len(flat.free)), in_memory(model, data).sums(flat, {})
        # Few lives with exact times share the kernel of the intervals.
        assert len({chunk.recipe for chunk in sums.packed.chunks}) == kernels

        def plain(free):
            return log_likelihood(laws, dict(zip(flat.names, free, strict=True)), table, truncated)

        def slopes(free):
            return np.array([plain(free + 1e-30j * step).imag * 1e30 for step in np.eye(len(free))])

        value, gradient, hessian = split_derivatives(sums.derivatives(free))
        first = np.append(plain(free), slopes(free))
        np.testing.assert_allclose(np.append(value, gradient), first, rtol=1e-9)
        np.testing.assert_allclose(sums.ask("gradient", free), first, rtol=1e-9)
        second = [(slopes(free + step) - slopes(free - step)) / 2e-5 for step in 1e-5 * np.eye(len(free))]
        np.testing.assert_allclose(hessian, second, rtol=1e-7, atol=1e-6)
        assert not sums.refine(free).changed


def test_parameters_that_never_meet_share_a_direction():
    def terms(given):
        a, b, c, both = given
        return [jnp.sum(a**2) * both, jnp.where(b > 0, jnp.exp(b), both), c * 2, jnp.ones(())]

    found = sparsity.pattern(terms, [jnp.ones(2), 1.0, 1.0, 1.0], [2, 1, 1, 1])
    assert found.reads.astype(int).tolist() == [[1, 1, 0, 0, 1], [0, 0, 1, 0, 1], [0, 0, 0, 1, 0], [0] * 5]
    assert found.colors.tolist() == [0, 1, 0, 0, 2]
