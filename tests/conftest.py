"""Fixtures, and the settings that keep a run short. Most of its time goes into compiling."""

import gc
import os
import shutil
import tempfile
from pathlib import Path

import jax
import pytest

from jaxgrad.compat import xla
from jaxgrad.numerics import store

# Read by each worker as it starts. XLA's compiler allocates and frees all the time, which these make cheaper.
MALLOC = ("hugetlb=1", "tcache_count=2000", "mxfast=0", "top_pad=67108864")
# These take longest for the number of their tests, so they start first and no worker is left with one at the end.
FIRST = ("tests/test_examples.py", "tests/models/", "tests/fitting/", "tests/kinds/", "tests/engine/")
# These spend longer in their kernels than in compiling them, so `--unoptimized` would only slow them.
LONG_PASSES = (
    "tests/test_examples.py",
    "tests/fitting/test_bends.py",
    "tests/kinds/states/",
    "tests/hazards/",
    "tests/integration/",
    # And this compares every digit with another process's.
    "tests/saving/test_saving.py::test_a_new_process",
)
SHIPPED_LEVEL = xla.CPU_OPTIONS["xla_backend_optimization_level"]


def pytest_addoption(parser):
    parser.addoption(
        "--unoptimized",
        action="store_true",
        help="compile jaxgrad's kernels without LLVM's optimizations, which takes about half the time",
    )


def pytest_configure(config):
    if hasattr(config, "workerinput"):
        # The processes that tests start are to be like a user's.
        os.environ.pop("GLIBC_TUNABLES", None)
    else:
        prepare_for_workers(config)
    if not jax.config.jax_compilation_cache_dir:
        jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    # Tests come back to the same models, and a worker has memory to spare.
    store.CAPACITY *= 4
    # Tracing makes many small objects, and each full collection walks all the traces that are kept.
    gc.set_threshold(100_000, 20, 100)


def prepare_for_workers(config):
    """Set what the workers and the processes that they start inherit."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.mkdtemp(prefix="jaxgrad-tests-")
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    # Tests' own `jit`s run on few rows. jaxgrad's kernels name their own level.
    os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
    if config.getoption("numprocesses", None):
        os.environ["GLIBC_TUNABLES"] = ":".join(f"glibc.malloc.{setting}" for setting in MALLOC)
        # Idle threads of these libraries spin, on the core that the other worker needs.
        os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
        os.environ.setdefault("OMP_NUM_THREADS", "1")
        # Otherwise xdist would order the files by their number of tests.
        config.option.loadscopereorder = False


def pytest_collection_modifyitems(items):
    def rank(item):
        return next((place for place, start in enumerate(FIRST) if item.nodeid.startswith(start)), len(FIRST))

    items.sort(key=rank)


def pytest_collection_finish():
    # What has been imported stays, so the collector need not look at it again.
    gc.freeze()


def pytest_runtest_setup(item):
    """Unoptimized, the operations stay the same. Any process that a test starts compiles them as a user's does."""
    unoptimized = item.config.getoption("unoptimized") and not item.nodeid.startswith(LONG_PASSES)
    xla.CPU_OPTIONS["xla_backend_optimization_level"] = 0 if unoptimized else SHIPPED_LEVEL


def pytest_runtest_teardown(item, nextitem):
    """Tests' own `jit`s are outside jaxgrad's store, and XLA crashes once the process has no memory mappings left."""
    ends_file = nextitem is not None and nextitem.path != item.path
    if (ends_file or item.get_closest_marker("slow")) and store.share_of_mappings() > 0.7:
        jax.clear_caches()
        gc.collect()


@pytest.fixture(scope="session")
def shared():
    """The folder of real data (data/, tables/, cases/), which belongs to others and is not in the project."""
    folder = os.environ.get("JAXGRAD_DATA")
    if not folder:
        pytest.skip("needs the real data: set JAXGRAD_DATA to the folder that holds data/, tables/ and cases/")
    return Path(folder)
