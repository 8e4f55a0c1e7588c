"""Devices, processes and streams give the fit that one device gives, and the kernels lower for CUDA."""

import functools
import json
import socket
import subprocess
import sys

import jax
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import jaxgrad as jg
from jaxgrad.engine.flat import flatten
from jaxgrad.engine.kernels import derivative_kernel
from jaxgrad.engine.sums import PackedSums
from jaxgrad.kinds.lives.packed import PackedLives
from tests.hazards.table import CASES as FAMILIES
from tests.support import (
    COUPLED_COLUMNS,
    ROOT,
    assert_same_fit,
    coupled_model,
    coupled_table,
    run_python,
    weibull_lives,
    weibull_table,
)


@pytest.fixture(scope="module")
def plain():
    return jg.fit(coupled_model(), jg.intervals(coupled_table(), **COUPLED_COLUMNS))


@pytest.mark.slow
def test_three_devices_with_rows_that_do_not_divide(plain, tmp_path):
    code = """
import sys, jax, jaxgrad as jg
from tests.support import COUPLED_COLUMNS, coupled_model, coupled_table
assert len(jax.devices()) == 3
jg.save(jg.fit(coupled_model(), jg.intervals(coupled_table(), **COUPLED_COLUMNS), devices=jax.devices()), sys.argv[1])
"""
    run_python(code, tmp_path / "fit", JAX_NUM_CPU_DEVICES="3")
    assert_same_fit(jg.load(tmp_path / "fit"), plain)


def test_a_sandwich_on_a_device():
    data = weibull_lives(1300, weight=np.arange(1300) % 7)
    assert_same_fit(jg.fit(jg.Exponential(), data, devices=jax.devices()[0]), jg.fit(jg.Exponential(), data))


@pytest.mark.slow
def test_mixed_precision(plain):
    assert_same_fit(jg.fit(coupled_model(), plain.data, precision="mixed"), plain)


def test_a_float32_pass_works_in_float32_and_sums_in_float64():
    flat = flatten(jg.Weibull(1.3, 9.0))
    with jax.enable_x64(True):
        sums = PackedSums(PackedLives(flat, weibull_lives()))
        single, double = (sums.derivatives(flat.free, single=single) for single in (True, False))
    assert single.dtype == np.float64
    assert 1e-9 < np.abs(single / double - 1).max() < 1e-4


@pytest.mark.slow
def test_a_stream_whose_files_and_batches_each_lack_some_categories(plain, tmp_path):
    pq.write_to_dataset(pa.table(coupled_table()), tmp_path, partition_cols=["group"])
    fit = jg.fit(coupled_model(), jg.stream(tmp_path, batch_rows=150, **COUPLED_COLUMNS))
    assert_same_fit(fit, plain)
    assert jg.compare({"streamed": fit, "plain": plain}).delta_aic.max() < 1e-6


def test_a_stream_with_weights_rare_codes_and_a_bad_row(tmp_path):
    table = weibull_table()
    table |= {
        "status": np.where(table["event"] & (np.arange(400) < 200), "dead", "alive"),
        "w": np.exp(table["x"]),
        "k": np.arange(400) // 150,
    }
    table["time"][333] = -1
    pq.write_table(pa.table(table), tmp_path / "lives.parquet")
    columns = {"exit": "time", "event": "status", "event_value": "dead", "weight": "w"}
    model, streamed = (
        jg.Regression(jg.Exponential(), ph="I(x - 1) + C(k > 0)"),
        functools.partial(jg.stream, tmp_path / "lives.parquet", batch_rows=100),
    )
    with pytest.raises(jg.DataError, match=r"lives.parquet: 'time' is before 'entry' in 1 row \(row 334"):
        jg.fit(model, streamed(**columns))
    with pytest.warns(jg.DataWarning, match="Dropped 1 "):
        fits = [
            jg.fit(model, data)
            for data in (streamed(**columns, invalid="drop"), jg.lifetimes(table, **columns, invalid="drop"))
        ]
    assert_same_fit(*fits)
    with pytest.raises(jg.DataError, match="event_value='gone' is found nowhere"):
        jg.fit(model, streamed(**columns | {"event_value": "gone"}, invalid="drop"))


PROCESS = """
import json, os, sys, time, jax
port, index, folder, fate = sys.argv[1], int(sys.argv[2]), sys.argv[3], sys.argv[4]
address = f"127.0.0.1:{port}"
jax.distributed.initialize(address, 2, index, coordinator_bind_address=address, cluster_detection_method="deactivate")
import jaxgrad as jg
from tests.support import COUPLED_COLUMNS, coupled_model, coupled_table
share = jg.intervals(coupled_table(), **COUPLED_COLUMNS)[slice(300, None) if index else slice(300)]
errors = []

def attempt(model, **options):
    try:
        jg.fit(model, share, distributed=True, **options)
    except (jg.DataError, jg.FitError) as error:
        errors.append(str(error))

if fate == "dies":
    jg.save(jg.fit(coupled_model(), share, distributed=True), f"{folder}/{index}")
attempt(jg.Decrements(death=jg.Exponential()) if index else jg.Exponential())
if index:
    time.sleep(0 if fate == "dies" else 8)
else:
    attempt(jg.Exponential(), timeout=60 if fate == "dies" else 2)
print(json.dumps(errors), flush=True)
os._exit(0)
"""


@pytest.mark.slow
@pytest.mark.parametrize(("fate", "message"), [("dies", "has died"), ("hangs", "did not answer within 2 seconds")])
def test_two_processes_and_what_one_is_told_when_the_other_fails(fate, message, plain, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    options = {"cwd": ROOT, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [
        subprocess.Popen([sys.executable, "-c", PROCESS, str(port), str(i), tmp_path, fate], **options)
        for i in range(2)
    ]
    try:
        outputs = [process.communicate(timeout=300) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert processes[0].returncode == 0, outputs
    shared, last = json.loads(outputs[0][0].splitlines()[-1])
    assert "In process 1: DataError: The model has no cause 'lapse'" in shared
    assert message in last
    for index in range(2) if fate == "dies" else ():
        assert_same_fit(jg.load(tmp_path / str(index)), plain)


def lowered_for_cuda(function, *arguments):
    """The module's operations, without the source locations, which name this test."""
    text = jax.export.export(jax.jit(function), platforms=["cuda"])(*arguments).mlir_module()
    return "\n".join(line for line in text.splitlines() if not line.startswith("#loc"))


@pytest.mark.parametrize("name", FAMILIES)
def test_every_familys_pass_lowers_for_cuda_without_a_host_callback(name):
    case = FAMILIES[name]
    flat = flatten(case.model)
    with jax.enable_x64(True):
        packed = PackedLives(flat, jg.lifetimes(entry=case.times[0], exit=case.times[-1:]))
        packed.prepare(flat.free)
        (chunk,), knowns = packed.chunks, packed.knowns(derivative_kernel, flat.free)
        text = lowered_for_cuda(
            functools.partial(derivative_kernel, chunk.recipe), flat.free, knowns, chunk.blocks, chunk.used
        )
    assert "stablehlo.while" in text
    assert "callback" not in text


@pytest.mark.slow
def test_maximize_of_a_coupled_model_lowers_for_cuda_without_a_host_callback(plain):
    text = lowered_for_cuda(lambda data: jg.maximize(plain.model, data).covariance, plain.data)
    assert "cusolver" in text
    assert "callback" not in text
