"""Quasi-Newton root finding for JAX, with as few evaluations of F as possible."""

from jaxqn._core.status import ConvergenceWarning, Status
from jaxqn._core.trace import Trace
from jaxqn._entry.asking import ask, begin, tell
from jaxqn._entry.batch import solve_batch
from jaxqn._entry.blackbox import blackbox
from jaxqn._entry.results import Solution, State
from jaxqn._entry.solve import fixed_point, solve
from jaxqn._entry.stepping import init, step
from jaxqn._methods.broyden import Broyden
from jaxqn._methods.gay_schnabel import GaySchnabel
from jaxqn._methods.interpolation import Interpolation
from jaxqn._methods.multipoint_secant import MultipointSecant
from jaxqn._solver.strategies import Auto, LiFukushima, TrustRegion
from jaxqn._stored.format1 import register_pickled_names as _register_pickled_names
from jaxqn._stored.restore import restore

_register_pickled_names()

__all__ = [
    "Auto",
    "Broyden",
    "ConvergenceWarning",
    "GaySchnabel",
    "Interpolation",
    "LiFukushima",
    "MultipointSecant",
    "Solution",
    "State",
    "Status",
    "Trace",
    "TrustRegion",
    "ask",
    "begin",
    "blackbox",
    "fixed_point",
    "init",
    "restore",
    "solve",
    "solve_batch",
    "step",
    "tell",
]

_SUBMODULES = ("benchmarks", "interop", "plot", "problems")


def __getattr__(name: str) -> object:
    # These load on first use, since some need optional packages.
    if name in _SUBMODULES:
        return __import__(f"{__name__}.{name}", fromlist=["_"])
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
