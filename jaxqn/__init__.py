"""Quasi-Newton root finding for JAX, with as few evaluations of F as possible."""

from jaxqn._entry.batch import solve_batch
from jaxqn._entry.blackbox import blackbox
from jaxqn._entry.results import Solution, State
from jaxqn._entry.solve import fixed_point, solve
from jaxqn._entry.stepping import init, step
from jaxqn._loop.carry import Trace
from jaxqn._loop.status import ConvergenceWarning, Status
from jaxqn._methods.broyden import Broyden
from jaxqn._methods.gay_schnabel import GaySchnabel
from jaxqn._methods.interpolation import Interpolation
from jaxqn._methods.multipoint_secant import MultipointSecant
from jaxqn._strategies.auto import Auto
from jaxqn._strategies.li_fukushima import LiFukushima
from jaxqn._strategies.trust_region import TrustRegion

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
    "blackbox",
    "fixed_point",
    "init",
    "solve",
    "solve_batch",
    "step",
]

_SUBMODULES = ("benchmarks", "interop", "plot", "problems")


def __getattr__(name: str) -> object:
    # These load on first use, since some need optional packages.
    if name in _SUBMODULES:
        return __import__(f"{__name__}.{name}", fromlist=["_"])
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
