"""`diagnose` and its result. The analysis is in `_diagnosis`."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse

from jaxqn._api.fit import Fit
from jaxqn._api.results import Solution, State
from jaxqn._diagnosis.examination import examine
from jaxqn._diagnosis.host_model import HostModel
from jaxqn._diagnosis.report import Report
from jaxqn._frontend.arguments import as_tuple
from jaxqn._frontend.bounds import flat_bounds
from jaxqn._frontend.options import Options
from jaxqn._frontend.system import Residual, System
from jaxqn._jax.debug_modes import without_debug_modes
from jaxqn._jax.names import Names
from jaxqn._jax.pickling import PickledByName
from jaxqn._jax.tracing.traced_function import inside_jit, is_traced
from jaxqn._jax.user_trees import user_leaves
from jaxqn._solver.state.status import Status

_NEEDS_VALUES = "diagnose needs known values. Call it outside jit, vmap and grad."


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Diagnosis(PickledByName):
    """What `diagnose` has found. Print it for a report with remedies.

    Attributes:
        nonfinite: The names of the equations that are NaN or infinite.
        dependent: Those of the equations that are linearly dependent at x.
        undetermined: Those of the unknowns that the equations leave free there.
        equations: The names of all equations.
        unknowns: The names of all unknowns.
        pattern: A boolean SciPy matrix that says which of those equations depends on which unknown.
    """

    nonfinite: tuple[str, ...]
    dependent: tuple[str, ...]
    undetermined: tuple[str, ...]
    equations: tuple[str, ...]
    unknowns: tuple[str, ...]
    pattern: Any
    _report: str

    def __repr__(self) -> str:
        return self._report


@without_debug_modes
def diagnose(
    f: Callable[..., Any],
    x: Any,
    args: Any = (),
    *,
    has_aux: bool = False,
    bounds: tuple[Any, Any] | None = None,
    jacobian: Any = "auto",
    sparsity: Any = "auto",
) -> Diagnosis:
    """Look for the equations and unknowns that are at fault in f(x, *args) = 0.

    Use it outside `jit`: at a start, at a root, or at the end of a solve that has failed.

    Args:
        f: The residual, or a `blackbox`. It may return more or fewer entries than x has. Names come
            from the pytrees x and f(x).
        x: The point, or a `Solution`, a `State` or a `Fit`. The residuals of a fit are not expected
            to vanish. Nor are those of over three equations for each unknown, or at a minimum.
        args: Further arguments of f, as for `solve`.
        has_aux: Whether f returns a pair (residual, aux).
        bounds: As for `solve`. x is moved within them, and f is called only there.
        jacobian: As for `solve`. A function or a matrix is compared with the derivatives of f.
        sparsity: As for `solve`. A pattern is checked against f too.
    """
    # A solve takes no pattern with a constant matrix, so the two are checked apart.
    Options(jacobian=jacobian), Options(sparsity=sparsity)
    args, failure, has_stalled = as_tuple(args), None, False
    if inside_jit() or is_traced((x, user_leaves(args), bounds)):
        raise TypeError(_NEEDS_VALUES)
    is_held = np.asarray(x._covariance.is_held) if isinstance(x, Fit) and x._covariance else None
    if isinstance(x, Solution | State | Fit):
        if np.ndim(x.status):
            raise ValueError(
                "diagnose takes one system, but this result is a batch. Pick one, as by "
                "jax.tree.map(lambda a: a[i], solution), and pass its args."
            )
        failure = x.message if x.status > 0 else None
        has_stalled, x = int(x.status) in (Status.STALLED, Status.NEWTON_STUCK), x.x
    bare = System.without_f(x, frozenset(), args)
    if (limits := flat_bounds(bounds, bare.unknowns)) is not None:
        bare = bare.within(limits)
    residual = Residual(f, has_aux, is_square=False)
    system = residual.system(bare, frozenset(), known=True, needs_trace=True)
    if is_traced(system.function):
        raise TypeError(_NEEDS_VALUES)
    with np.errstate(all="ignore"):
        facts = examine(HostModel(system, limits, jacobian, sparsity), has_stalled, is_held)

    equations, unknowns = Names(system.equations), Names(system.unknowns)
    places = equations.places[facts.pattern[0]], unknowns.places[facts.pattern[1]]
    shape = len(equations.all), len(unknowns.all)
    return Diagnosis(
        nonfinite=equations.of(facts.nonfinite),
        dependent=equations.of(
            np.concatenate([facts.nonfinite[:0], *facts.redundant, *facts.conflicts])
        ),
        undetermined=unknowns.of(np.concatenate([facts.unused, facts.flat, *facts.free])),
        equations=equations.all,
        unknowns=unknowns.all,
        pattern=scipy.sparse.csr_array((np.ones(len(places[0]), bool), places), shape),
        _report=str(Report(facts, equations, unknowns, failure)),
    )
