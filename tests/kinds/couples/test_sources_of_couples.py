"""Couples in a stream, and couples, groups and lives in two processes, against the fits in memory."""

import json
import socket
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import jaxgrad as jg
from jaxgrad import cli
from tests.support import ROOT, assert_same_fit

SIZE = 400


def frame():
    """Clayton's couples, from a gamma factor that they share. The two lives' x have different means."""
    random = np.random.default_rng(0)
    factor = random.gamma(1.0, size=SIZE)
    level = 0.2 * random.gamma(3, 1 / 3, SIZE // 20).repeat(20)
    columns = {"scheme": np.arange(SIZE) // 20}
    for life in (1, 2):
        x = random.normal(life, size=SIZE)
        time = np.log1p(random.exponential(size=SIZE) / factor) / (level * np.exp(0.3 * x))
        columns |= {f"x{life}": x, f"exit{life}": np.minimum(time, 8), f"died{life}": np.where(time < 8, "yes", "no")}
    return pd.DataFrame(columns)


def life(table, number):
    return jg.lifetimes(table, exit=f"exit{number}", event=f"died{number}", event_value="yes")


def model(first, second):
    laws = (jg.Regression(jg.Exponential(), ph=formula) for formula in (first, second))
    return jg.JointLives(*laws, "clayton")


def own_tables(table):
    """Couples whose lives each have a column x of their own."""
    return jg.couples(*(life(table.rename(columns={f"x{number}": "x"}), number) for number in (1, 2)))


@pytest.mark.slow
def test_a_stream_of_couples(tmp_path, capsys):
    path = tmp_path / "couples.parquet"
    frame().to_parquet(path)
    columns = {"exit": "exit1", "event": "died1", "second_exit": "exit2", "second_event": "died2", "event_value": "yes"}
    expected = jg.fit(model("x1", "x2"), jg.couples(life(frame(), 1), life(frame(), 2)))
    assert_same_fit(jg.fit(model("x1", "x2"), jg.stream(path, batch_rows=150, **columns)), expected)

    flags = [part for name, value in columns.items() for part in (f"--{name.replace('_', '-')}", value)]
    flags += ["--model", "Exponential", "--ph", "first=x1", "--ph", "second=x2", "--copula", "clayton"]
    cli.main(["fit", str(path), "--stream", "--json", *flags])
    assert json.loads(capsys.readouterr().out)["estimates"] == pytest.approx(dict(expected.estimates), rel=1e-6)


@pytest.mark.parametrize("role", ["entry", "event"])
def test_the_first_lifes_column_is_not_taken_for_the_seconds(role, tmp_path):
    frame().to_parquet(tmp_path / "couples.parquet")
    with pytest.raises(jg.DataError, match=f"Add second_{role}="):
        jg.stream(tmp_path / "couples.parquet", exit="exit1", second_exit="exit2", **{role: "died1"})


COUPLES = model("center(x)", "center(x)")
SCHEMES = jg.SharedFrailty(jg.Exponential(), by="scheme")
PROCESS = """
import json, sys, jax
address, index = f"127.0.0.1:{sys.argv[1]}", int(sys.argv[2])
jax.distributed.initialize(address, 2, index, coordinator_bind_address=address, cluster_detection_method="deactivate")
import jaxgrad as jg
from tests.kinds.couples.test_sources_of_couples import COUPLES, SCHEMES, frame, life, own_tables

def share(cut):
    return frame()[cut:] if index else frame()[:cut]

def refusal(model, data):
    try:
        jg.fit(model, data, distributed=True)
    except jg.DataError as error:
        return str(error)

fits = [jg.fit(COUPLES, own_tables(share(150)), distributed=True)]
fits.append(jg.fit(SCHEMES, life(share(160), 1), distributed=True, robust=True))
rows = {"id": [7, 7], "time": [2 * index, 2 * index + 1], "exit": [2 * index + 1, 2 * index + 2], "x": [0, 1]}
refusals = [
    refusal(SCHEMES, life(share(150), 1)),
    refusal(jg.Regression(jg.Weibull(), aft="x"), jg.lifetimes(rows, id="id", entry="time", exit="exit")),
    refusal(jg.MultiState({(0, 1): jg.Exponential()}), jg.panel(rows, id="id", time="time", state="x")),
]
print(json.dumps([[[dict(fit.estimates), dict(fit.standard_errors)] for fit in fits], refusals]), flush=True)
"""


@pytest.mark.slow
def test_two_processes_fit_couples_and_whole_groups_and_refuse_to_part_one():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    options = {"cwd": ROOT, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    processes = [subprocess.Popen([sys.executable, "-c", PROCESS, str(port), str(i)], **options) for i in range(2)]
    try:
        outputs = [process.communicate(timeout=400) for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [0, 0], [errors[-1500:] for _, errors in outputs]
    (printed,) = {output.splitlines()[-1] for output, _ in outputs}
    fits, refusals = json.loads(printed)
    in_memory = [jg.fit(COUPLES, own_tables(frame())), jg.fit(SCHEMES, life(frame(), 1), robust=True)]
    for (estimates, errors), expected in zip(fits, in_memory, strict=True):
        assert estimates == pytest.approx(dict(expected.estimates), rel=1e-5)
        assert errors == pytest.approx(dict(expected.standard_errors), rel=1e-5)
    for message, unit in zip(refusals, ["group 7", "life 7", "life 7"], strict=True):
        assert f"The {unit} has rows in several processes" in message
