import fnmatch
import gc
import os
import tempfile
import time
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxqn

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")

# Nearly all of the tests' time is compilation, and half of that is LLVM's optimiser. XLA's own
# passes run either way. Tests marked `optimised` keep both, as users do.
_QUICK = "jax_disable_most_optimizations"
jax.config.update(_QUICK, True)
# Nor do they need a traceback for each operation of a program.
jax.config.update("jax_include_full_tracebacks_in_locations", False)
# Tracing makes many objects and little garbage.
gc.set_threshold(200_000, 50, 50)
# With a worker on each core, splitting a compilation only adds work. JAX 0.10 also has an older way
# to write kernels, which is twice as quick.
_FLAGS = "--xla_cpu_parallel_codegen_split_count=1"
if jax.__version_info__ < (0, 11):
    _FLAGS += " --xla_cpu_use_fusion_emitters=false"
os.environ.setdefault("XLA_FLAGS", _FLAGS)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
_LONGEST = (
    "sparse",
    "notebooks",
    "solve",
    "transforms",
    "docs",
    "batch",
    "cases",
    "stored",
    "format_3",
)


def pytest_configure(config):
    """Let the workers, and the processes that they start, share what they compile."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", folder.name)
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Mark the slow cases. Start the long files first, so that both workers finish together."""
    for item in items:
        mark = item.get_closest_marker("slow_except")
        if mark and not any(fnmatch.fnmatchcase(item.callspec.id, quick) for quick in mark.args):
            item.add_marker("slow")
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in _LONGEST)


@pytest.fixture(autouse=True)
def _optimisation(request, monkeypatch):
    quick = not request.node.get_closest_marker("optimised")
    monkeypatch.setitem(os.environ, _QUICK.upper(), str(quick))
    jax.config.update(_QUICK, quick)
    if not quick:
        jax.devices()  # This process has now read the flags, and only those it starts lose them.
        monkeypatch.delenv("XLA_FLAGS")
    # JAX's caches grow with each test, and the collector would go through them again and again.
    gc.freeze()


@pytest.fixture(autouse=True)
def _room_to_compile():
    """Drop old programs in time. Each kernel takes memory maps, and XLA crashes beyond 65,530."""
    began, maps = time.monotonic(), Path("/proc/self/maps")
    yield
    may_have_compiled = time.monotonic() - began > 1 and maps.exists()
    if may_have_compiled and maps.read_bytes().count(b"\n") > 35_000:
        jax.clear_caches()
        gc.unfreeze()
        gc.collect()


def pytest_make_parametrize_id(val):
    """Name a strategy by its class."""
    return (
        type(val).__name__
        if isinstance(val, jaxqn.Auto | jaxqn.Newton | jaxqn.TrustRegion | jaxqn.LiFukushima)
        else None
    )
