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


@pytest.fixture(autouse=True)
def _optimisation(request, monkeypatch):
    quick = not request.node.get_closest_marker("optimised")
    monkeypatch.setitem(os.environ, _QUICK.upper(), str(quick))
    jax.config.update(_QUICK, quick)
