"""The names under which pickles of earlier releases refer to our classes, fields and modules.

Whoever renames a class that a result can hold, or one of its fields, adds the old name here. An
old name must never be given a new meaning.
"""

import sys
import types

from jaxqn._jax.pickling import CLASSES, RENAMED_FIELDS
from jaxqn._solver.state.status import ConvergenceWarning, Status

# For each class, by its present name: its former names, and then "old=new" for each field that was
# renamed, or "old=" for one that was dropped. A subclass inherits the entries for fields.
FORMER_NAMES = {
    "AcceleratedIteration": "IterationSearch added=correction_length least=least_norm",
    "Approximation": "informed=initialised",
    "BracketSearch": """Interval gallop=growth misses=failed_steps quick=secant_steps_left
        run=inverse_slope shrinking=sign_change limits=thresholds""",
    "ConvergenceMonitor": """Monitor resume=resume_phase cause=trigger vouched=last_trusted_step
        earliest=earliest_step""",
    "DampedNewton": "SparseNewton begun=has_begun fresh=has_true_jacobian allowance=longest_step",
    "DenseInverse": "Dense",
    "DenseJacobianStage": "DenseJacobian",
    "Evidence": "irregular=oscillates sticks=on_staircase blunt=too_far_from_start",
    "Extrapolation": "stride=multiple",
    "FallbackChain": "InTurn late=on_second",
    "Gmres": "remaining=residual_norm",
    "IndependentNewton": "Independent",
    "Iterate": "peak=peak_norm",
    "JacobianStage": "Jacobian latest=matrix here=current tries=failures",
    "LiFukushimaSearch": "LineSearch",
    "LimitedInverse": "Limited",
    "OptionFunctions": "Sources",
    "PlainIteration": "Orbit",
    "Plan": """warm=warm_started derivatives=driver_differentiates unaided=unstructured
        undecided=pattern_pending detected=pattern_detected window=iteration_memory flow=""",
    "PowellHybrid": """Hybrid strides=extrapolation opening=at_first_step at_noise=has_tiny_step
        length=trial_length fraction=trial_fraction course=last_step""",
    "Problem": """earlier=warm_factors atols=equation_atols spare_evals=reserved_evals
        pauses=pauses_for_pattern latest=""",
    "ProgressCounter": "Progress",
    "ReducedFactors": "PeeledFactors",
    "RootTest": "reach=kind rounds=repeats first=first_value",
    "ScalarSearch": "interval=bracket_search",
    "ScaleFreeSearch": "SecantSearch Search",
    "SecantWindow": "Window first=first_norm",
    "SignChangeHistory": "Shrinking",
    "Solver": "orbit=plain_iteration",
    "SparseJacobianStage": "SparseJacobian",
    "State": "_sources=_option_functions",
    "Thresholds": "Limits",
    "TrustRadius": "Region poor=poor_steps moved=has_moved",
    "WarmStart": "Warm Factorised",
}

# Releases 0.1 and 0.2 pickled each class by its module, as every release does `Status`. These are
# the modules that no longer exist. No new module may take one of their names.
FORMER_MODULES = """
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
# Classes of release 0.2 that have no successor. `migration.py` only reads their fields.
_REMOVED_CLASSES = "SparseStages", "Dogleg", "Start"


def register_old_names() -> None:
    """Let `pickle` find classes and fields under their former names."""
    for name, former in FORMER_NAMES.items():
        cls = CLASSES[name]
        for old, is_field, new in (word.partition("=") for word in former.split()):
            if is_field:
                RENAMED_FIELDS.setdefault(cls, {})[old] = new or None
            else:
                CLASSES[old] = cls
    contents = CLASSES | dict.fromkeys(_REMOVED_CLASSES, types.SimpleNamespace)
    contents |= {"Status": Status, "ConvergenceWarning": ConvergenceWarning}
    for name in map("jaxqn.{}".format, FORMER_MODULES.split()):
        vars(sys.modules.setdefault(name, types.ModuleType(name))).update(contents)
