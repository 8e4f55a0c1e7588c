"""Streams and processes get what rows in memory get: learned formulas, clusters, profiles and training."""

import json
import socket
import subprocess
import sys

import numpy as np
import optax
import pandas as pd
import pytest

import jaxgrad as jg
from jaxgrad.covariates import pooling
from tests.support import ROOT, assert_same_fit, weibull_table

FRAME = pd.DataFrame(weibull_table(600)).assign(
    age=np.linspace(20, 80, 600), scheme=np.arange(600) % 37, plan=np.repeat(["01", "02", "10"], 200)
)
COLUMNS = {"exit": "time", "event": "event"}
LIVES = jg.lifetimes(FRAME, **COLUMNS)


@pytest.fixture(scope="module")
def stream(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lives")
    for plan, part in FRAME.groupby("plan"):
        (folder / f"plan={plan}").mkdir()
        part.drop(columns="plan").to_parquet(folder / f"plan={plan}" / "part.parquet")
    return jg.stream(folder, batch_rows=130, **COLUMNS)


@pytest.mark.parametrize(
    "formula",
    [
        "plan + x",
        "center(age) + scale(x)",
        "bs(age, df=3)",
        "cr(center(age * x), df=3)",
        "C(np.floor(age / 20)) + poly(x, 1)",
        "C(center(age) > 5) * group",
    ],
)
def test_a_formula_learns_from_a_stream_what_it_would_in_memory(formula, stream):
    model = jg.Regression(jg.Exponential(), ph=formula)
    streamed, plain = jg.fit(model, stream), jg.fit(model, LIVES)
    assert list(streamed.estimates) == list(plain.estimates)
    assert_same_fit(streamed, plain)


@pytest.mark.slow
def test_past_the_limits_of_pooling_it_learns_nearly_the_same(stream, monkeypatch):
    monkeypatch.setattr(pooling, "_DISTINCT", 256)
    monkeypatch.setattr(pooling, "_ROWS", 500)
    model = jg.Regression(jg.Exponential(), ph="bs(x, df=4) + center(age)")
    streamed, plain = jg.fit(model, stream), jg.fit(model, LIVES)
    assert streamed.log_likelihood == pytest.approx(jg.fit(streamed.model, LIVES).log_likelihood, abs=1e-8)
    assert (abs(streamed.summary().estimate - plain.summary().estimate) < plain.summary().standard_error / 20).all()


def test_a_term_that_depends_on_other_rows_is_refused(stream):
    with pytest.raises(jg.DataError, match="depends on other rows"):
        jg.fit(jg.Regression(jg.Exponential(), ph="I(x - x.mean())"), stream)


@pytest.mark.slow
def test_clusters_that_span_batches_and_a_profile(stream):
    model = jg.Regression(jg.Exponential(), ph="plan + x")
    for cluster in ("scheme", ["scheme", "group"]):
        assert_same_fit(jg.fit(model, stream, cluster=cluster), jg.fit(model, LIVES, cluster=cluster))
    streamed, plain = (jg.profile(jg.fit(model, data), "ph.x") for data in (stream, LIVES))
    np.testing.assert_allclose([streamed.lower, streamed.upper], [plain.lower, plain.upper], rtol=1e-6)


@pytest.mark.slow
def test_training_on_a_stream(stream):
    model, rates = jg.Regression(jg.Weibull(), ph="x"), optax.cosine_decay_schedule(0.05, 400)
    trained = jg.fit(model, stream, optimizer=optax.adam(rates), batch_size=64, epochs=30)
    assert trained.log_likelihood == pytest.approx(jg.log_likelihood(trained.model, LIVES))
    assert trained.log_likelihood > jg.fit(model, LIVES).log_likelihood - 0.1


PROCESS = """
import json, os, sys, time, jax, optax
address, index = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2])
jax.distributed.initialize(address, 3, index, coordinator_bind_address=address, cluster_detection_method="deactivate")
import jaxgrad as jg
from tests.engine.test_sources import LIVES
share = LIVES[[slice(0), slice(200), slice(200, None)][index]]
model = jg.Regression(jg.Exponential(), ph="center(age) + C(np.floor(age / 30)) + x")
clustered = jg.fit(model, share, distributed=True, cluster="scheme")
interval = jg.profile(jg.fit(model, share, distributed=True), "ph.x")
spline = jg.fit(jg.RoystonParmar(1), share, distributed=True)
training = {"optimizer": optax.adam(optax.cosine_decay_schedule(0.05, 300)), "batch_size": 128, "epochs": 40}
trained = jg.fit(jg.Regression(jg.Exponential(), ph="x"), share, distributed=True, **training)
found = [clustered.standard_errors, [interval.lower, interval.upper], spline.model.knots.tolist()]
print(json.dumps([*found, spline.log_likelihood, trained.log_likelihood]), flush=True)
"""


@pytest.mark.slow
def test_three_processes_of_which_one_has_no_rows():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    options = {"cwd": ROOT, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([sys.executable, "-c", PROCESS, str(port), str(i)], **options) for i in range(3)]
    try:
        outputs = [process.communicate(timeout=400) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0, 0], [each[1][-1500:] for each in outputs]
    (printed,) = {out.splitlines()[-1] for out, _ in outputs}
    errors, limits, knots, spline, trained = json.loads(printed)
    model = jg.Regression(jg.Exponential(), ph="center(age) + C(np.floor(age / 30)) + x")
    assert errors == pytest.approx(dict(jg.fit(model, LIVES, cluster="scheme").standard_errors), rel=1e-6)
    interval = jg.profile(jg.fit(model, LIVES), "ph.x")
    np.testing.assert_allclose(limits, [interval.lower, interval.upper], rtol=1e-6)
    assert spline == pytest.approx(jg.fit(jg.RoystonParmar(knots=knots), LIVES).log_likelihood)
    assert 0 <= jg.fit(jg.Regression(jg.Exponential(), ph="x"), LIVES).log_likelihood - trained < 0.1
