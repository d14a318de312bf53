import gc
import os

import jax
import matplotlib
import pytest

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")

# Nearly all of the tests' time is compilation, and half of that is LLVM's optimiser. XLA's own
# passes run either way. Tests marked `optimised` keep both, as users do.
_QUICK = "jax_disable_most_optimizations"
jax.config.update(_QUICK, True)
# Nor do they need a traceback for each operation of a program.
jax.config.update("jax_include_full_tracebacks_in_locations", False)
_LONGEST = (
    "notebooks",
    "verdicts",
    "solve",
    "transforms",
    "benchmarks",
    "batch",
    "docs",
    "devices",
)


def pytest_collection_modifyitems(items):
    """Start the long files first, so that both workers finish together."""
    items.sort(key=lambda item: item.path.stem.removeprefix("test_") not in _LONGEST)


@pytest.fixture(autouse=True)
def _optimisation(request, monkeypatch):
    quick = not request.node.get_closest_marker("optimised")
    monkeypatch.setitem(os.environ, _QUICK.upper(), str(quick))
    jax.config.update(_QUICK, quick)
    # JAX's caches grow with each test, and the collector would go through them again and again.
    gc.freeze()
