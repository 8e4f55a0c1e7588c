"""The log-likelihood against reference values, and the properties that any right one has."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.flatten_util import ravel_pytree
from scipy import integrate, stats

import jaxgrad as jg
from jaxgrad.engine.flat import flatten
from jaxgrad.engine.kernels import derivative_kernel, split_derivatives
from jaxgrad.engine.placement import compiled
from jaxgrad.kinds.lives.packed import PackedLives
from tests.support import answers, build

PROBABILITIES = answers("probabilities")
SEEDS = range(5)
traced = jax.jit(jax.value_and_grad(jg.log_likelihood))


def one_life(case):
    return jg.intervals(entry=case["lower"], lower=case["lower"], upper=case["upper"], cause=["a"])


@pytest.mark.slow
@pytest.mark.parametrize("x64", [False, True])
@pytest.mark.parametrize("case", PROBABILITIES, ids=lambda case: case["what"])
def test_hard_integrals(case, x64):
    with jax.enable_x64(x64):
        value = jg.log_likelihood(build(case["model"]), one_life(case))
    assert isinstance(value, np.float64)
    assert value == pytest.approx(case["log_probability"], abs=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("case", [PROBABILITIES[i] for i in (1, 2, 3, 6)], ids=lambda case: case["what"])
def test_hard_integrals_under_jit_with_finite_gradients(case):
    with jax.enable_x64(True):
        value, gradient = traced(build(case["model"]), one_life(case))
        assert float(value) == pytest.approx(case["log_probability"], abs=1e-8)
        assert np.isfinite(ravel_pytree(gradient)[0]).all()


def random_model(seed):
    a, b, c, d = np.random.default_rng(seed).uniform(1, 2, 4)
    return jg.Decrements(a=jg.Weibull(1.5 * a, 8 * b), b=jg.Weibull(c, 10 * d))


def random_rows(seed, n=40):
    """Every kind of row of lives at once."""
    generator = np.random.default_rng(seed)
    entry = generator.choice([0.0, 1.0, 2.5], n)
    lower = entry + generator.uniform(0.1, 5, n)
    upper = lower + np.resize([0.0, np.inf, 0.5, 3.0], n)
    cause = np.where(np.isinf(upper), None, generator.choice(["a", "b", None], n))
    horizon = np.where(np.isfinite(upper) & (generator.random(n) < 0.3), 30.0, np.inf)
    return {"entry": entry, "lower": lower, "upper": upper, "cause": cause, "horizon": horizon}


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS)
def test_every_kind_of_row_against_scipy(seed):
    model, table = random_model(seed), random_rows(seed)
    laws = {name: stats.weibull_min(law.shape, scale=law.scale) for name, law in model.by_cause().items()}

    def survival(t):
        return laws["a"].sf(t) * laws["b"].sf(t)

    def density(t, cause):
        return sum(laws[name].pdf(t) / laws[name].sf(t) for name in cause or "ab") * survival(t)

    def expected(entry, lower, upper, cause, horizon):
        seen = survival(lower) if upper == np.inf else density(lower, cause)
        seen = integrate.quad(density, lower, upper, (cause,), epsabs=0)[0] if lower < upper < np.inf else seen
        return np.log(seen / (survival(entry) - survival(horizon)))

    wanted = [expected(*row) for row in zip(*table.values(), strict=True)]
    np.testing.assert_allclose(jg.pointwise_log_likelihood(model, jg.intervals(**table)), wanted, rtol=1e-9)
    with jax.enable_x64(True):
        assert float(traced(model, jg.intervals(**table))[0]) == pytest.approx(sum(wanted), rel=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("seed", SEEDS[:3])
def test_derivatives_agree_with_finite_differences(seed):
    data, flat, step = jg.intervals(**random_rows(seed)), flatten(random_model(seed)), 1e-5 * np.eye(4)
    with jax.enable_x64(True):
        packed = PackedLives(flat, data)

        def exact(free):
            return split_derivatives(packed.total(derivative_kernel, free))

        _, gradient, hessian = exact(flat.free)
        slopes = [
            jg.log_likelihood(flat.at(flat.free + h), data) - jg.log_likelihood(flat.at(flat.free - h), data)
            for h in step
        ]
        curvatures = [exact(flat.free + h)[1] - exact(flat.free - h)[1] for h in step]
        natural = ravel_pytree(traced(flat.model, data)[1])[0]
        np.testing.assert_allclose(natural * np.exp(flat.free), gradient, rtol=1e-8)
    np.testing.assert_allclose(gradient, np.array(slopes) / 2e-5, rtol=1e-6, atol=1e-7)
    np.testing.assert_allclose(hessian, np.array(curvatures) / 2e-5, rtol=1e-6, atol=1e-7)


@pytest.mark.parametrize("horizon", [np.inf, 12.0])
@pytest.mark.parametrize("seed", SEEDS)
def test_the_probabilities_of_all_outcomes_sum_to_one(seed, horizon):
    edges = np.sort(np.random.default_rng(seed).uniform(0.5, 11, 5))
    lower, upper = [*edges[:-1], *edges[:-1], edges[-1]], [*edges[1:], *edges[1:], np.inf]
    data = jg.intervals(entry=edges[0], lower=lower, upper=upper, cause=[*"aaaabbbb", None], horizon=horizon)
    assert np.exp(jg.pointwise_log_likelihood(random_model(seed), data)).sum() == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("seed", SEEDS)
def test_splitting_reordering_and_merging_change_nothing(seed):
    model, generator = random_model(seed), np.random.default_rng(seed)
    table = random_rows(seed) | {"horizon": np.full(40, np.inf)}
    table["cut"] = generator.uniform(table["entry"], table["lower"])
    columns, counts = {name: name for name in table if name != "cut"}, generator.integers(0, 4, 40)
    counted = jg.intervals(table, **columns, count=counts)
    listed = jg.intervals(table, **columns)[generator.permutation(np.repeat(np.arange(40), counts))]
    assert len(jg.split(counted, "cut")) == 80
    for data in (listed, jg.split(counted, "cut")):
        assert jg.log_likelihood(model, data) == pytest.approx(jg.log_likelihood(model, counted), rel=1e-11)


@pytest.mark.parametrize(
    ("model", "cause"), [(random_model(0), "a"), (jg.LogNormal(1.0, 0.5), None)], ids=["cause", "any"]
)
def test_a_shrinking_interval_tends_to_the_exact_case(model, cause):
    # Any narrower interval is taken for round-off, and so for an exact time.
    widths = np.append(2.0 ** -np.arange(8, 39, 6), 0.0)
    data = jg.intervals(entry=1.0, lower=4.0, upper=4.0 + widths, cause=[cause] * len(widths), horizon=np.inf)
    *values, exact = jg.pointwise_log_likelihood(model, data)
    assert (np.abs(values - np.log(widths[:-1]) - exact) < widths[:-1] + 1e-11).all()


def test_a_cause_known_to_be_one_of_a_set():
    model = jg.Decrements(a=jg.Exponential(0.1), b=jg.Exponential(0.2), c=jg.Exponential(0.7))
    data = jg.intervals(lower=[2, 2], upper=[2, 3], cause=["ab", "ab"], cause_sets={"ab": ["a", "b"]})
    expected = [np.log(0.3) - 2, np.log(0.3 * (np.exp(-2) - np.exp(-3)))]
    np.testing.assert_allclose(jg.pointwise_log_likelihood(model, data), expected, rtol=1e-12)


def test_an_upper_end_so_late_that_the_hazard_overflows_is_the_same_as_none():
    with jax.enable_x64(True):
        late, never = (traced(jg.Gompertz(), jg.intervals(lower=[80.0], upper=[upper])) for upper in (1e5, np.inf))
        np.testing.assert_allclose(ravel_pytree(late)[0], ravel_pytree(never)[0], rtol=1e-14)


def test_working_memory_is_set_by_the_block_and_not_by_the_rows():
    def scratch(n):
        generator = np.random.default_rng(0)
        lower = generator.uniform(0.1, 5, n)
        data = jg.intervals(lower=lower, upper=lower + 2, cause=generator.choice(["a", "b"], n))
        flat = flatten(random_model(0))
        with jax.enable_x64(True):
            kernels = [
                compiled(derivative_kernel, chunk, flat.free, ()).compile(flat.free, (), chunk.blocks, chunk.used)
                for chunk in PackedLives(flat, data).chunks
            ]
        return max(kernel.memory_analysis().temp_size_in_bytes for kernel in kernels)

    assert scratch(100) == scratch(40_000) < 16e6


@pytest.mark.slow
def test_a_hazard_that_quadrature_cannot_resolve_is_reported():
    class Comb(jg.Hazard):
        rate: jax.Array = jg.parameter(0.1, jg.positive)

        def hazard(self, t):
            return self.rate * (1 + jnp.floor(t * 1000) % 2)

    with pytest.warns(jg.FitWarning, match="finest quadrature leaves an error"):
        jg.log_likelihood(Comb(), jg.lifetimes(exit=[7.3]))
