"""Fits in other processes: joblib's workers, and forked ones."""

import json
import sys

import numpy as np
import pytest

from tests.support import run_python

# Every one is a constant hazard in disguise, whose estimate is the number of deaths over the time lived.
SCRIPT = """
import json, pickle
import equinox as eqx, jax, jax.numpy as jnp, joblib, numpy as np, jaxgrad as jg

TABLE = np.array([1.0, 1.0])

class Plain(jg.Hazard):
    rate: jax.Array = jg.parameter(0.1, jg.positive)
    power: int = eqx.field(static=True, default=1)
    def hazard(self, t):
        return self.rate**self.power * jnp.asarray(TABLE)[0]

class Halved(jg.Exponential):
    def cumulative_hazard(self, start, end):
        return super().cumulative_hazard(start, end) / 2

class OneTime(jg.Hazard):
    rate: jax.Array = jg.parameter(constraint=jg.positive)
    x: jax.Array = jg.covariate("x")
    def __init__(self, mean):
        self.rate, self.x = 1 / mean, jg.Column("x")
    def cumulative_hazard(self, t):
        return self.rate * self.x * t

class Jumping(OneTime):
    def jump_times(self):
        return [1.0]

class Waiting(jg.Model):
    rate: jax.Array = jg.parameter(0.1, jg.positive)
    def log_likelihood(self, row):
        return jnp.log(self.rate) - self.rate * row["time"]

class Offset(eqx.Module):
    size: jax.Array
    def __call__(self, row):
        return self.size * row[0]

table = {"time": np.arange(1.0, 9.0) / 9, "x": np.full(8, 4.0)}
lives = jg.lifetimes(table, exit="time")
# The last two are made in the worker, and the others are sent to it.
models = [Plain(), Halved(), Waiting()]
jobs = [joblib.delayed(jg.fit)(model, jg.records(table) if type(model) is Waiting else lives) for model in models]
jobs += [joblib.delayed(lambda: jg.fit(Jumping(2.0), lives))(), joblib.delayed(lambda: Jumping(2.0).jump_times())()]
*fits, jumps = joblib.Parallel(2, timeout=500)(jobs)
assert [type(fit.model) for fit in fits] == [Plain, Halved, Waiting, Jumping]
assert jumps.tolist() == [1.0]
with_module = jg.Regression(jg.Exponential(), ph=Offset(np.zeros(())))
rows = jg.lifetimes(table, exit="time", covariates=["x"])
(fit,) = joblib.Parallel(2)([joblib.delayed(jg.fit)(with_module, rows, fixed={"rate": 1.0})])
assert abs(fit.estimates["ph.size"] - np.log(2) / 4) < 1e-6
# What came back can be sent again, or pickled in the plain way.
(leaves,) = joblib.Parallel(2)([joblib.delayed(jax.tree.leaves)(fits[0].model)])
assert leaves == jax.tree.leaves(pickle.loads(pickle.dumps(fits[0].model))) == [fits[0].estimates["rate"]]
print(json.dumps([*(fit.estimates["rate"] for fit in fits), float(fits[1].model.hazard(1.0))]))
"""


@pytest.mark.slow
def test_a_scripts_own_models_go_to_joblibs_workers_and_their_fits_come_back():
    np.testing.assert_allclose(json.loads(run_python(SCRIPT)), [2, 4, 2, 0.5, 2], rtol=1e-6)


FORKING = """
import multiprocessing, sys
import jax

def attempt(name):
    import jaxgrad as jg
    law, data = jg.Exponential(0.5), jg.lifetimes(exit=[1.0, 3.0])
    work = {
        "fit": lambda: jg.fit(law, data).model.rate,
        "hazard": lambda: law.hazard(1.0),
        "survival": lambda: jg.cumulative_hazard(law, 1.0),
        "maximize": lambda: jg.maximize(law, data).model.rate,
        "simulate": lambda: jg.simulate(law, 5, seed=0),
    }
    try:
        return f"{work[name]():.3f}"
    except RuntimeError as error:
        return "spawn" if "spawn" in str(error) else repr(error)

def in_fork(*names):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        print(*pool.map_async(attempt, names).get(200))

if sys.argv[1] == "before":
    import jaxgrad
in_fork("hazard")
jax.numpy.ones(2).block_until_ready()
in_fork("fit", "hazard", "survival", "maximize", "simulate")
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="other systems do not fork by default")
@pytest.mark.parametrize("imported", ["before", "after"])
def test_a_forked_worker_works_unless_its_parent_has_used_jax_and_then_says_to_spawn(imported):
    assert run_python(FORKING, imported).split() == ["0.500", *["spawn"] * 5]
