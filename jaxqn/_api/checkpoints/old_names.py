"""The names under which pickles of earlier releases refer to our classes, fields and modules.

Whoever renames a class that a result can hold, or one of its fields, adds the old name here. An
old name must never be given a new meaning. The stages of the solver need no entries, since their
state is dropped from an old pickle.
"""

import types

from jaxqn._jax.pickling import CLASSES
from jaxqn._solver.state.status import ConvergenceWarning, Status

# The present name of each class that was once called otherwise.
RENAMED_CLASSES = {
    "Dense": "DenseInverse",
    "Factorised": "WarmStart",
    "Limited": "LimitedInverse",
    "PeeledFactors": "ReducedFactors",
    "Sources": "OptionFunctions",
    "Warm": "WarmStart",
}
# For a class, the present name of each field that was once called otherwise, or None if it is gone.
RENAMED_FIELDS: dict[str, dict[str, str | None]] = {
    "Approximation": {"informed": "initialised"},
    "Plan": {
        "warm": "warm_started",
        "derivatives": "driver_differentiates",
        "unaided": "unstructured",
        "undecided": "pattern_pending",
        "detected": "pattern_detected",
        "window": "iteration_memory",
        "flow": None,
    },
    "Problem": {
        "earlier": "warm_factors",
        "atols": "equation_atols",
        "spare_evals": "reserved_evals",
        "pauses": "pauses_for_pattern",
        "latest": None,
    },
    "State": {"_sources": "_option_functions"},
}

# Releases 0.1 and 0.2 pickled each class by its module, as every release does `Status`. These are
# the modules that no longer exist. No new module may take one of their names.
_MODULES = """
    _core _core.iterate _core.phase _core.problem _core.secant _core.status _core.trace _entry
    _entry.blackbox _entry.results _loop _loop.carry _loop.first_model _loop.status _methods
    _methods.base _methods.broyden _methods.gay_schnabel _methods.interpolation
    _methods.multipoint_secant _models _models.dense _models.limited _plumbing _plumbing.layout
    _solver.sparse _sparse _sparse.analysis _sparse.band _sparse.bordered _sparse.factors
    _sparse.pattern _sparse.peeling _stages _stages.attempts _stages.dogleg _stages.evidence
    _stages.extrapolation _stages.hybrid _stages.independent _stages.jacobian _stages.li_fukushima
    _stages.newton_krylov _stages.progress _stages.region _stages.restarts _stages.root_test
    _stages.scales _stages.search _stages.sparse_dogleg _stages.sparse_jacobian
    _stages.sparse_newton _stages.start _strategies _strategies.auto _strategies.li_fukushima
    _strategies.trust_region
"""
FORMER_MODULES = frozenset(f"jaxqn.{name}" for name in _MODULES.split())


def find_class(name: str) -> type:
    """Return the class that a pickle means. One that is gone becomes a plain namespace."""
    if name.startswith("__"):
        raise AttributeError(name)
    present = CLASSES | {"Status": Status, "ConvergenceWarning": ConvergenceWarning}
    return present.get(RENAMED_CLASSES.get(name, name), types.SimpleNamespace)
