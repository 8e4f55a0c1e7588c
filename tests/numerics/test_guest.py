"""jaxgrad leaves its host's JAX as it found it, and holds a bounded amount of memory."""

import gc
import weakref

import jax
import numpy as np
import pytest

import jaxgrad as jg
from jaxgrad.numerics import store
from jaxgrad.numerics.compilation import CompiledOnce, kept, kept_jit
from tests.support import run_python

IMPORTING = """
import os, sys
import equinox, jax, jax.extend.core, numpy as np
from jax._src import dtypes, xla_bridge

def state():
    '''Every name in JAX's modules, and every entry of their tables.'''
    entries = {("config", name): value for name, value in jax.config.values.items()}
    entries |= {("environment", name): value for name, value in os.environ.items()}
    for module in MODULES:
        for name, value in vars(module).items():
            if callable(value):
                entries[module.__name__, name] = id(value)
            elif type(value) is dict and name != "__builtins__":
                entries |= {(module.__name__, name, id(key)): (key, id(item)) for key, item in list(value.items())}
    return entries

def is_our_type(entry):
    return isinstance(entry[0], type) and entry[0].__module__.startswith("jaxgrad.")

MODULES = [module for name, module in sys.modules.items() if name.partition(".")[0] in ("jax", "jaxlib")]
table = np.ones(2)
converted = dtypes.canonicalize_value(table)
before = state()
import jaxgrad as jg
after = state()
assert not xla_bridge.backends_are_initialized()
assert not (changed := [key for key in before if after.get(key) != before[key]]), changed
added = [key for key in after.keys() - before.keys() if len(key) == 2 or not is_our_type(after[key])]
assert not added, added
# A new handler of arrays would not remember this one.
assert dtypes.canonicalize_value(table) is converted

jg.Exponential(0.5).hazard(1.0)
after = state()
assert not (changed := [key for key in before if len(key) == 2 and after.get(key) != before[key]]), changed
print(len(before))
"""


def test_importing_changes_nothing_in_jax_and_starts_no_backend():
    assert int(run_python(IMPORTING)) > 1000


SMALL_WORK = """
import jax, numpy as np, optax, jaxgrad as jg
from jax._src import compiler
from tests.support import weibull_lives

# The second device stands for a GPU, which JAX would make the default.
default, real, used = jax.devices()[1], compiler.compile_or_get_cached, set()
jax.config.update("jax_default_device", default)

def watched(*arguments, **options):
    used.update(next(each for each in (*arguments, *options.values()) if type(each).__name__ == "DeviceList"))
    return real(*arguments, **options)

compiler.compile_or_get_cached = watched
ages, lives, law = np.arange(60, 100), weibull_lives(), jg.Exponential(0.1)
counts = jg.exposures(age=ages, deaths=np.round(9000 * np.exp(0.11 * ages - 11.8)), central=9000)
model = jg.Regression(law, ph="x")
fit = jg.fit(model, lives)
work = {
    "penalty": lambda: jg.fit(law, lives, penalty=lambda model: model.rate**2),
    "lasso": lambda: jg.fit(model, lives, penalty=jg.ElasticNet(1.0)),
    "cox": lambda: jg.fit(jg.Regression(jg.Cox(), ph="x"), lives),
    "training": lambda: jg.fit(law, lives, optimizer=optax.sgd(0.01), epochs=2),
    "maximize": lambda: jg.maximize(law, lives),
    "smoothing": lambda: jg.whittaker_henderson(counts),
    "graduation": lambda: jg.graduate(counts, jg.Gompertz()),
    "hazard": lambda: law.hazard(ages),
    "likelihood": lambda: jg.log_likelihood(fit.model, lives),
    "prediction": lambda: jg.predict(fit, jg.survival, 5, covariates={"x": 1}),
    "draws": lambda: jg.predict(fit, jg.survival, 5, covariates={"x": 1}, method="simulation", draws=20),
    "residuals": lambda: jg.residuals(fit),
    "simulation": lambda: jg.simulate(law, 20, seed=0),
    "concordance": lambda: jg.concordance(fit, lives),
    "brier": lambda: jg.brier_score(fit, [5.0]),
}
for name, run in work.items():
    result = run()
    assert default not in used, name
    assert all(default not in array.devices() for array in jax.live_arrays()), name
jg.fit(law, lives, devices=default)
print(default in used, jax.numpy.ones(1).devices() == {default})
"""


@pytest.mark.slow
def test_small_work_stays_off_the_default_device():
    assert run_python(SMALL_WORK, JAX_NUM_CPU_DEVICES="2").split() == ["True", "True"]


NEW_MODELS = """
import gc, jax, numpy as np, jaxgrad as jg
from jaxgrad.numerics import store

# A small store fills after a few models.
store.CAPACITY //= 10
traces = []
hosts = jax.jit(lambda x: traces.append(1) or x + 1)
hosts(1.0)
for number in range(14):
    class Rising(jg.Hazard):
        level: jax.Array = jg.parameter(0.1, jg.positive)
        def hazard(self, t):
            return self.level * (1 + t)

    name = f"x{number}"
    data = jg.lifetimes({name: np.arange(20) % 2}, exit=np.arange(1, 21) / 10)
    fit = jg.fit(jg.Regression(Rising(), ph=name), data, penalty=lambda model: model.family.level**2)
    jg.predict(fit, jg.survival, 1.0, covariates={name: 1})
    Rising().hazard(1.0)
    gc.collect()
    print(len(jax.devices()[0].client.live_executables()), len(gc.get_objects()))
hosts(1.0)
assert len(traces) == 1
"""


@pytest.mark.slow
def test_new_models_stop_adding_code_and_traces_and_the_hosts_code_is_kept():
    programs, objects = np.array(run_python(NEW_MODELS).split(), int).reshape(-1, 2).T
    assert programs[1] >= programs[0] + 4
    assert programs[-1] <= programs[7]
    # JAX's registry of pytrees holds each class for good, but that is a small part of what a model first adds.
    assert objects[-1] - objects[-2] < (objects[2] - objects[1]) / 2


@pytest.fixture
def small_store(monkeypatch):
    monkeypatch.setattr(store, "_ENTRIES", {})
    monkeypatch.setattr(store, "CAPACITY", 1000)


def test_what_was_least_lately_used_is_dropped(small_store):
    made = []
    remember = kept(made.append)
    for number in range(200):
        remember("often")
        remember(number)
    remember(199)
    remember(0)
    assert made == ["often", *range(200), 0]


def test_a_dropped_program_is_freed_with_what_it_holds(small_store):
    class Doubling:
        def __call__(self, x):
            return 2 * x

    kernel, apply = kept(CompiledOnce), kept_jit(lambda function, x: function(x))
    function = Doubling()
    assert kernel(function)(np.float32(2)) == apply(function, np.float32(2)) == 4
    reference = weakref.ref(function)
    del function
    gc.collect()
    assert reference() is not None
    list(map(kept(str), range(100)))
    gc.collect()
    assert reference() is None


def test_a_kept_jit_traces_once_for_each_shape_and_each_plain_value():
    traces = []

    @kept_jit
    def scaled(array, factor):
        traces.append(factor)
        return array * factor, "scaled"

    results = [scaled(np.arange(2), factor=factor) for factor in (2, 2, 2.0)]
    assert [(array.dtype.kind, label) for array, label in results] == [("i", "scaled")] * 2 + [("f", "scaled")]
    assert len(traces) == 2
    assert jax.grad(lambda x: scaled(x, 3)[0])(1.0) == 3


def test_a_process_that_is_short_of_mappings_keeps_its_hosts_code(monkeypatch):
    traces = []
    hosts = jax.jit(lambda x: traces.append(None) or x)
    hosts(1.0)
    monkeypatch.setattr(store, "_ENTRIES", {})
    monkeypatch.setattr(store, "share_of_mappings", lambda: 0.99)
    for size in range(1, 10):
        np.testing.assert_allclose(jg.Exponential(0.5).hazard(np.ones(size)), 0.5)
    hosts(1.0)
    assert len(traces) == 1
