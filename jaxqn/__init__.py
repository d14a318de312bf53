"""Quasi-Newton root finding for JAX, with as few evaluations of F as possible."""

from jaxqn._api.asking import ask, begin, tell
from jaxqn._api.batch import solve_batch
from jaxqn._api.restore import restore
from jaxqn._api.results import Solution, State
from jaxqn._api.roots import Roots, find_roots
from jaxqn._api.scalar import solve_scalar
from jaxqn._api.solve import fixed_point, solve
from jaxqn._api.steady import steady_state
from jaxqn._api.stepping import init, step
from jaxqn._base.pickling import _unpickle as _unpickle
from jaxqn._core.status import ConvergenceWarning, Status
from jaxqn._core.trace import Trace
from jaxqn._flat.blackbox import blackbox
from jaxqn._methods.broyden import Broyden
from jaxqn._methods.gay_schnabel import GaySchnabel
from jaxqn._methods.interpolation import Interpolation
from jaxqn._methods.multipoint_secant import MultipointSecant
from jaxqn._solver.strategies import Auto, Iteration, LiFukushima, TrustRegion
from jaxqn._stored.resuming import register_old_names as _register_old_names

_register_old_names()

__all__ = [
    "Auto",
    "Broyden",
    "ConvergenceWarning",
    "GaySchnabel",
    "Interpolation",
    "Iteration",
    "LiFukushima",
    "MultipointSecant",
    "Roots",
    "Solution",
    "State",
    "Status",
    "Trace",
    "TrustRegion",
    "ask",
    "begin",
    "blackbox",
    "find_roots",
    "fixed_point",
    "init",
    "restore",
    "solve",
    "solve_batch",
    "solve_scalar",
    "steady_state",
    "step",
    "tell",
]

_SUBMODULES = ("benchmarks", "interop", "plot", "problems")


def __getattr__(name: str) -> object:
    # These load on first use, since some need optional packages.
    if name in _SUBMODULES:
        return __import__(f"{__name__}.{name}", fromlist=["_"])
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
