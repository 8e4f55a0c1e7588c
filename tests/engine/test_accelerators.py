"""What matters on a GPU, shown with CPU devices, mocks and lowered code."""

import collections
import functools
import re
from unittest import mock

import jax
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad.engine import grouping, sharding
from jaxgrad.engine.flat import flatten
from jaxgrad.engine.kernels import derivative_kernel
from jaxgrad.engine.sums import PackedSums
from jaxgrad.kinds.lives.packed import PackedLives
from jaxgrad.numerics import devices
from tests.support import COUPLED_COLUMNS, assert_same_fit, coupled_model, coupled_table, run_python, weibull_lives


def as_accelerator():
    placement = sharding.Sharded(jax.devices()[:1])
    placement.factor = sharding.ACCELERATOR_FACTOR
    return placement


@pytest.fixture
def traffic(monkeypatch):
    """The bytes that go each way, and the launches."""
    seen = collections.Counter()

    def counting(name, function, size):
        def call(*arguments, **options):
            seen[name] += size(arguments[0])
            return function(*arguments, **options)

        return call

    def size(tree):
        return sum(leaf.nbytes for leaf in jax.tree.leaves(tree))

    monkeypatch.setattr(jax, "device_put", counting("up", jax.device_put, size))
    monkeypatch.setattr(jax, "device_get", counting("down", jax.device_get, size))
    monkeypatch.setattr(
        jax.stages.Compiled, "__call__", counting("launches", jax.stages.Compiled.__call__, lambda _: 1)
    )
    return seen


@pytest.mark.slow
def test_rows_go_up_once_with_little_padding_and_only_sums_come_down(traffic):
    table = {name: np.resize(values, 30_000) for name, values in coupled_table().items()}
    model, data = jg.bind(coupled_model(), jg.intervals(table, **COUPLED_COLUMNS))
    flat = flatten(model)
    with jax.enable_x64(True):
        packed = PackedLives(flat, data, placement=as_accelerator())
        sums = PackedSums(packed)
        sums.refine(flat.free)
        traffic.clear()
        packed._chunks = None
        needed = sum(8 * chunk.blocks.shape[1] * len(chunk.rows) for chunk in packed.chunks)
        assert needed <= traffic["up"] < 1.3 * needed
        for ask in (sums.derivatives, sums.score_products, sums.refine):
            traffic.clear()
            ask(flat.free)
            assert traffic["launches"] <= len(packed.chunks) <= 3
            assert max(traffic["up"], traffic["down"]) < 1100
        plain = PackedSums(PackedLives(flat, data))
        for ask in ("derivatives", "products"):
            np.testing.assert_allclose(sums.ask(ask, flat.free), plain.ask(ask, flat.free), rtol=1e-7)


def test_a_pass_on_a_device_has_a_fixed_count_of_blocks_and_keeps_its_digits():
    model, data = jg.bind(jg.Regression(jg.Weibull(), ph="x"), weibull_lives())
    flat, placement = flatten(model), as_accelerator()
    with jax.enable_x64(True):
        (chunk,) = PackedLives(flat, data, placement=placement).chunks
        kernel = sharding.sharded(functools.partial(derivative_kernel, dtype=np.float32), placement.mesh, True)
        traced = jax.jit(functools.partial(kernel, chunk.recipe)).trace(flat.free, (), chunk.blocks, None)
        assert "while" not in str(traced.jaxpr)
        assert_products_are_exact(traced)


def assert_products_are_exact(traced):
    lines = [
        line for line in traced.lower(lowering_platforms=("cuda",)).as_text().splitlines() if "dot_general" in line
    ]
    assert lines and all(re.search("HIGHEST", line) for line in lines if "f32" in line)


def test_float32_products_under_a_callers_transformation():
    matrix, model = np.random.default_rng(0).normal(size=(50, 2)), jg.Regression(jg.Weibull(), ph=jg.Linear(2))
    fits = jax.jit(jax.vmap(lambda time: jg.maximize(model, jg.lifetimes(exit=time, covariates=matrix))))
    assert_products_are_exact(fits.trace(np.ones((4, 50), np.float32)))


@pytest.mark.parametrize(
    ("backend", "rows", "chosen"),
    [("gpu", 10**6, True), ("gpu", 500, False), ("tpu", 10**6, False), ("METAL", 10**6, False)],
)
def test_only_many_rows_go_to_an_accelerator_and_only_to_one_with_float64(backend, rows, chosen):
    with mock.patch.object(jax, "default_backend", return_value=backend):
        assert (devices.chosen_devices(None, rows) is not None) == chosen


def test_without_a_processor_backend(traffic):
    def only_default(*arguments, backend=None):
        if backend == "cpu":
            raise RuntimeError("Unknown backend cpu.")
        return jax.devices()

    with mock.patch.object(jax, "local_devices", only_default):
        fit = jg.fit(jg.Exponential(), weibull_lives())
    assert fit.estimates["rate"] == pytest.approx(fit.events / weibull_lives().lower.sum())
    traffic.clear()
    with mock.patch("jaxgrad.quantities.evaluator.host", return_value=mock.Mock(platform="gpu")):
        times = np.linspace(0, 9, 10**6)
        np.testing.assert_allclose(jg.survival(jg.Exponential(0.1), times), np.exp(-0.1 * times))
    assert traffic["launches"] == 2


def test_groups_side_by_side_as_on_an_accelerator(monkeypatch):
    plain = jg.fit_each(jg.Weibull(), weibull_lives(), by="group")
    monkeypatch.setattr(grouping, "_by_block", lambda kernel, _, made=grouping._by_block: made(kernel, True))
    for label, fit in jg.fit_each(jg.Weibull(), weibull_lives(), by="group").items():
        assert_same_fit(fit, plain[label])


@pytest.mark.slow
def test_under_a_callers_mesh_and_refits_on_the_fits_device():
    code = """
import jax, numpy as np, jaxgrad as jg
from tests.support import weibull_lives
data, call, used = weibull_lives(), jax.stages.Compiled.__call__, set()
plain = jg.fit(jg.Weibull(), data)
with jax.set_mesh(jax.make_mesh((2,), ("x",))):
    fit = jg.fit(jg.Weibull(), data)
    values = [fit.log_likelihood, jg.log_likelihood(fit.model, data), jg.maximize(fit.model, data).log_likelihood]
    assert np.allclose(values, plain.log_likelihood) and 0 < jg.predict(fit, jg.survival, 5).value < 1
    assert not jax.sharding.get_abstract_mesh().empty

def watched(self, *arguments):
    result = call(self, *arguments)
    used.update(jax.tree.leaves(result)[0].devices())
    return result

jax.stages.Compiled.__call__, second = watched, jax.devices()[1]
fit = jg.fit(jg.Weibull(), data, devices=second)
for work in (
    lambda: jg.profile(fit, "shape"),
    lambda: jg.bootstrap(fit, 20),
    lambda: jg.fit_each(jg.Weibull(), data, by="group", devices=second),
):
    used.clear()
    work()
    assert second in used
print("done")
"""
    assert run_python(code, JAX_NUM_CPU_DEVICES="2").strip() == "done"
