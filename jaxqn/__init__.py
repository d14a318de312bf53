"""Quasi-Newton root finding for JAX, with as few evaluations of F as possible."""

from jaxqn._api.ask_tell import ask, begin, tell
from jaxqn._api.checkpoints.former_modules import serve_former_modules as _serve_former_modules
from jaxqn._api.checkpoints.restore import restore
from jaxqn._api.complementarity import complementarity
from jaxqn._api.diagnose import Diagnosis, diagnose
from jaxqn._api.find_roots import Roots, find_roots
from jaxqn._api.fit import Fit
from jaxqn._api.init_step import init, step
from jaxqn._api.least_squares import least_squares
from jaxqn._api.release import __version__ as __version__
from jaxqn._api.results import Solution, State
from jaxqn._api.solve import fixed_point, solve
from jaxqn._api.solve_batch import solve_batch
from jaxqn._api.solve_scalar import solve_scalar
from jaxqn._api.steady_state import steady_state
from jaxqn._frontend.blackbox import blackbox
from jaxqn._jax.pickling import _unpickle as _unpickle
from jaxqn._quasi_newton.broyden import Broyden
from jaxqn._quasi_newton.gay_schnabel import GaySchnabel
from jaxqn._quasi_newton.interpolation import Interpolation
from jaxqn._quasi_newton.multipoint_secant import MultipointSecant
from jaxqn._solver.line_search.li_fukushima import LiFukushima
from jaxqn._solver.state.status import ConvergenceWarning, Status
from jaxqn._solver.state.trace import Trace
from jaxqn._solver.strategies import Auto, Iteration, Newton, TrustRegion

_serve_former_modules()

__all__ = [
    "Auto",
    "Broyden",
    "ConvergenceWarning",
    "Diagnosis",
    "Fit",
    "GaySchnabel",
    "Interpolation",
    "Iteration",
    "LiFukushima",
    "MultipointSecant",
    "Newton",
    "Roots",
    "Solution",
    "State",
    "Status",
    "Trace",
    "TrustRegion",
    "ask",
    "begin",
    "blackbox",
    "complementarity",
    "diagnose",
    "find_roots",
    "fixed_point",
    "init",
    "least_squares",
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
