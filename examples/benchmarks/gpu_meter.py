"""Timing one job of `gpu.py` on some devices and on the processor, and counting what passes between them."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator
from typing import Any
from unittest import mock

import gpu_jobs
import jax
import numpy as np

import jaxgrad as jg
from jaxgrad.engine.flat import flatten

Figures = dict[str, Any]
# Two results agree if they are within this many standard errors.
AGREEMENT = 1e-3


@dataclasses.dataclass
class Traffic:
    """The bytes sent to the devices and fetched, the seconds in all, and those spent sending or waiting."""

    sent: int = 0
    fetched: int = 0
    seconds: float = 0.0
    waiting: float = 0.0


def _bytes(tree: Any, kind: type) -> int:
    return sum(leaf.nbytes for leaf in jax.tree.leaves(tree) if isinstance(leaf, kind))


@contextlib.contextmanager
def metered() -> Iterator[Traffic]:
    """jaxgrad moves every array by `device_put` or `device_get`, and waits for a device only in the second."""
    traffic = Traffic()
    put, get = jax.device_put, jax.device_get

    def sending(tree: Any, *arguments: Any, **options: Any) -> Any:
        start = time.perf_counter()
        there = jax.block_until_ready(put(tree, *arguments, **options))
        traffic.sent += _bytes(tree, np.ndarray)
        traffic.waiting += time.perf_counter() - start
        return there

    def fetching(tree: Any) -> Any:
        start = time.perf_counter()
        here = get(tree)
        traffic.fetched += _bytes(tree, jax.Array)
        traffic.waiting += time.perf_counter() - start
        return here

    with mock.patch.object(jax, "device_put", sending), mock.patch.object(jax, "device_get", fetching):
        start = time.perf_counter()
        yield traffic
        traffic.seconds = time.perf_counter() - start


def devices() -> list[Any]:
    """The accelerators; or without any, the processor's devices but the first, which is the host."""
    local = jax.local_devices()
    return local[1:] or local if local[0].platform == "cpu" else local


def describe() -> Figures:
    return {"jax": jax.__version__, "devices": [str(each) for each in devices()], "card": devices()[0].device_kind}


def on_processor() -> contextlib.AbstractContextManager[Any]:
    """As if there were no accelerator, which a large fit would take by default."""
    return mock.patch.object(jax, "default_backend", return_value="cpu")


def twice(work: Callable[[], Any]) -> tuple[Any, float, Traffic]:
    """The result, the seconds of the first call, which compiles, and the traffic of the second."""
    with metered() as first:
        work()
    with metered() as warm:
        result = work()
    return result, first.seconds, warm


def _compared(on_devices: Callable[[], Any], on_host: Callable[[], Any] | None, gap: Callable[..., Any]) -> Figures:
    result, first, warm = twice(on_devices)
    figures = {"result": result, "device_first": first, "device": warm.seconds}
    figures |= {"sent": warm.sent, "fetched": warm.fetched, "host_share": max(1 - warm.waiting / warm.seconds, 0.0)}
    if on_host is not None:
        with on_processor():
            plain, first, warm = twice(on_host)
        figures |= {"processor_first": first, "processor": warm.seconds, "gap": float(np.max(gap(result, plain)))}
        if not figures["gap"] < AGREEMENT:
            figures["failure"] = f"The devices and the processor differ by {figures['gap']:.2g} standard errors."
    return figures


def _gaps_of_fits(fit: jg.Fit, plain: jg.Fit) -> np.ndarray:
    ours, theirs = (each.summary()[["estimate", "standard_error"]].to_numpy() for each in (fit, plain))
    return np.append(abs(ours - theirs) / theirs[:, 1:], abs(fit.log_likelihood - plain.log_likelihood))


def _one_pass(fit: jg.Fit) -> Figures:
    """For value, gradient and Hessian, once the rows are there. The point is new, so nothing is remembered."""
    with jax.enable_x64(True):
        sums = fit._source.sums(flatten(fit.model), {})
        sums.derivatives(fit.free)
        with metered() as traffic:
            sums.derivatives(fit.free + 1e-9)
    return {"pass": traffic.seconds, "pass_bytes": traffic.sent + traffic.fetched}


def fit(name: str, rows: int) -> Figures:
    job = (gpu_jobs.FITS | gpu_jobs.LARGE)[name]
    model, data = job.make(int(rows * job.share))
    figures = _compared(
        lambda: jg.fit(model, data, devices=devices(), precision=job.precision),
        (lambda: jg.fit(model, data)) if name in gpu_jobs.FITS else None,
        _gaps_of_fits,
    )
    return figures | _one_pass(figures.pop("result")) | {"rows": len(data)}


def _small_fits() -> tuple[jg.Fit, jg.Fit]:
    """The same fit on the devices and on the processor. What is asked of each is worked out where it was made."""
    model, data = gpu_jobs.weibull(2_000)
    return jg.fit(model, data, devices=devices()), jg.fit(model, data)


def prediction(rows: int) -> Figures:
    """Survival with its interval, for each row of a book."""
    there, here = _small_fits()
    book = gpu_jobs.lives(max(rows, 50_000), seed=1)
    figures = _compared(
        lambda: jg.predict(there, jg.survival, 10, covariates=book),
        lambda: jg.predict(here, jg.survival, 10, covariates=book),
        lambda ours, theirs: abs(np.subtract(ours, theirs)) / theirs.standard_error,
    )
    return figures | {"rows": len(figures.pop("result").value)}


def bootstrap(rows: int) -> Figures:
    """Of 2,000 lives, with as many rows in all its replicates as the other jobs have."""
    there, here = _small_fits()
    replicates = max(rows // 2_000, 2)
    figures = _compared(
        lambda: jg.bootstrap(there, replicates),
        lambda: jg.bootstrap(here, replicates),
        lambda ours, theirs: abs(ours.samples - theirs.samples) / list(here.standard_errors.values()),
    )
    return figures | {"rows": 2_000 * len(figures.pop("result").samples)}


def measure(name: str, rows: int) -> Figures:
    others = {"prediction": prediction, "bootstrap": bootstrap}
    figures = others[name](rows) if name in others else fit(name, rows)
    figures.pop("result", None)
    return figures


def job_names(accelerated: bool) -> list[str]:
    """The commonest work first, in case the time runs out."""
    fits = list(gpu_jobs.FITS)
    return [*fits[:7], "prediction", "bootstrap", *fits[7:], *(gpu_jobs.LARGE if accelerated else ())]
