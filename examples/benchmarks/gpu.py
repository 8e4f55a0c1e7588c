"""Fit every kind of model on JAX's devices and on the processor, and check that they agree.

    python examples/benchmarks/gpu.py

It runs from a bare checkout, ends within eight minutes, and carries on past a job that fails, crashes or hangs. With no
accelerator, a second device on the processor stands in for one. The exit status is 1 if any job did not pass.
"""

import argparse
import importlib
import json
import multiprocessing
import os
import sys
import time
import traceback
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

sys.path.insert(0, str(Path(__file__).resolve().parents[2]))

# No job may take more than this share of all the time.
LONGEST_JOB = 0.25
HEADINGS = {
    "rows": "rows",
    "processor": "processor",
    "device": "device",
    "device_first": "device, first",
    "pass": "one pass",
    "sent": "sent",
    "fetched": "fetched",
    "pass_bytes": "moved in a pass",
    "host_share": "on the host",
    "gap": "gap",
}


def call(function: str, *arguments: Any) -> Any:
    """Only the worker imports JAX, so that the command itself holds no device and cannot be brought down by one."""
    return getattr(importlib.import_module("gpu_meter"), function)(*arguments)


class Worker:
    """A process that runs one job after another, and is replaced after any failure."""

    def __init__(self) -> None:
        self.pool: ProcessPoolExecutor | None = None

    def run(self, seconds: float, function: str, *arguments: Any) -> Any:
        self.pool = self.pool or ProcessPoolExecutor(1, multiprocessing.get_context("spawn"))
        try:
            return self.pool.submit(call, function, *arguments).result(seconds)
        except BaseException:
            self.stop()
            raise

    def stop(self) -> None:
        for process in multiprocessing.active_children():
            process.kill()
        if self.pool is not None:
            self.pool.shutdown(cancel_futures=True)
        self.pool = None


def attempt(worker: Worker, name: str, rows: int, seconds: float) -> dict[str, Any]:
    if seconds < 1:
        return {"failure": "There was no time left."}
    try:
        return worker.run(seconds, "measure", name, rows)
    except TimeoutError:
        return {"failure": f"It did not end in {seconds:.0f} s."}
    except Exception as error:
        return {"failure": f"{type(error).__name__}: {error}", "traceback": traceback.format_exc()}


def shown(key: str, value: float | None) -> str:
    if value is None:
        return ""
    if key in ("sent", "fetched", "pass_bytes"):
        return f"{value / 1e6:,.1f} MB" if value >= 1e6 else f"{value / 1e3:.1f} kB"
    if key in ("processor", "device", "device_first", "pass"):
        return f"{value:.3g} s" if value >= 1 else f"{value * 1000:.3g} ms"
    return format(value, {"rows": ",", "host_share": ".0%", "gap": ".0e"}[key])


def arguments() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("rows", type=int, nargs="?", help="by default 10^6 with an accelerator, and 50,000 without")
    parser.add_argument("--jobs", nargs="+", help="the names of some jobs, instead of all")
    parser.add_argument("--seconds", type=float, default=460, help="the most time to take in all")
    parser.add_argument("--save", type=Path, help="where to write the figures; by default gpu.json, in $OUT if set")
    return parser.parse_args()


def main() -> int:
    options = arguments()
    deadline = time.monotonic() + options.seconds
    path = options.save or Path(os.environ.get("OUT", ".")) / "gpu.json"
    os.environ.setdefault("JAX_NUM_CPU_DEVICES", "2")
    worker = Worker()
    report = worker.run(options.seconds, "describe") | {"jobs": {}}
    accelerated = report["card"] != "cpu"
    rows = options.rows or (10**6 if accelerated else 50_000)
    print(f"jax {report['jax']} on {len(report['devices'])} x {report['card']}")
    if not accelerated:
        print("JAX sees no accelerator, so this compares the processor with itself.")
    print("Times are warm unless they say first. The gap is the largest difference, in standard errors.\n")
    print(f"| job | {' | '.join(HEADINGS.values())} | outcome |\n{'|---' * (len(HEADINGS) + 2)}|")
    for name in options.jobs or worker.run(options.seconds, "job_names", accelerated):
        figures = attempt(worker, name, rows, min(deadline - time.monotonic(), LONGEST_JOB * options.seconds))
        cells = [shown(key, figures.get(key)) for key in HEADINGS]
        outcome = figures.get("failure", "passed").splitlines()[0][:200]
        print(f"| {name} | {' | '.join(cells)} | {outcome} |", flush=True)
        report["jobs"][name] = figures
        path.write_text(json.dumps(report, indent=1))
    worker.stop()
    failed = [name for name, figures in report["jobs"].items() if "failure" in figures]
    print(f"\nThe figures are in {path}." + f" These did not pass: {', '.join(failed)}." * bool(failed))
    return int(bool(failed))


if __name__ == "__main__":
    sys.exit(main())
