"""`find_roots`."""

from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._api.dispatch import run_compiled, solution_of
from jaxqn._drivers.multistart import search_box
from jaxqn._drivers.task import BatchSchedule, Outcome, Task
from jaxqn._frontend.blackbox import Blackbox
from jaxqn._frontend.call import prepare
from jaxqn._frontend.options import Options
from jaxqn._frontend.system import Residual
from jaxqn._jax.checks import require, require_pair, require_size, warn
from jaxqn._jax.debug_modes import without_debug_modes
from jaxqn._jax.layout import Layout, as_arrays
from jaxqn._jax.pytree import Frozen
from jaxqn._jax.tracing.traced_function import TracedFunction, is_traced, without_tangents
from jaxqn._jax.user_trees import in_key_order, user_map
from jaxqn._solver.state.status import ConvergenceWarning, Status
from jaxqn._solver.strategies import TrustRegion

_STARTS_PER_UNKNOWN = 64
_NEVER_FINITE = (
    "F is NaN or infinite at every start, so no root could be found. Give a box within the domain "
    "of F."
)


class Roots(Frozen):
    """The result of `find_roots`. Nothing proves that it is complete.

    Attributes:
        x: The roots along a first axis of length `max_roots`, in ascending order, and then NaN.
        residual: F at each.
        aux: The auxiliary output of f at each, or None.
        count: The number of roots.
        full: Whether that is `max_roots`, so that the search was cut short.
        still_finding: Whether the last round of the search found a new root.
        num_evals: The calls of f in all solves.
    """

    x: Any
    residual: Any
    aux: Any
    count: Array
    full: Array
    still_finding: Array
    num_evals: Array


def _is_far_from_overflow(corner: np.ndarray) -> np.ndarray:
    """Return whether the width of a box with this corner is sure to be finite."""
    return np.abs(corner) < np.finfo(corner.dtype).max / 2


@without_debug_modes
def find_roots(
    f: Callable[..., Any],
    bounds: tuple[Any, Any],
    args: Any = (),
    *,
    max_roots: int = 64,
    starts: int | None = None,
    **options: Any,
) -> Roots:
    """Look for all distinct roots of f(x, *args) in a box, for up to about ten unknowns.

    It works under `jit` and `vmap`, and the roots can be differentiated as those of `solve` can.

    Args:
        f: The residual, as for `solve`.
        bounds: The finite corners (lower, upper). One has the structure of x, and the other may be
            a scalar. f is called only within them.
        args: Further arguments of f, as for `solve`.
        max_roots: The most roots, which fixes the shapes of the result.
        starts: The solves in each round. The default is 64 for each unknown.
        **options: `method`, `jacobian`, `max_evals` and `has_aux`, for each solve.
            `failed_derivative` applies to the unused rows, which have no implicit derivative.
    """
    require_size("max_roots", max_roots)
    require_pair("bounds", bounds)
    corners = [as_arrays(user_map(without_tangents, corner), "bounds") for corner in bounds]
    for leaf in jax.tree.leaves(corners):
        require("bounds", leaf, np.isfinite, "finite")
        require("bounds", leaf, _is_far_from_overflow, "below half of the largest float")
    if not all(sizes := [Layout.of(corner).size for corner in corners]):
        raise ValueError(f"find_roots needs both corners of a box, got {bounds!r}.")
    Options.of(options, ["method", "jacobian", "max_evals", "has_aux", "failed_derivative"])
    checked = Options(**options, strategy=TrustRegion(), bounds=tuple(corners), sparsity=None)

    # The search is one compiled program, so a blackbox is wrapped, to be traced as a callback.
    traced = (lambda x, *args: f(x, *args)) if isinstance(f, Blackbox) else f
    # x has the structure of the lower corner, unless that is a scalar to be broadcast.
    is_scalar = jax.tree.map(np.shape, corners[0]) == () and sizes[0] == 1
    like = corners[1] if is_scalar or sizes[1] > sizes[0] else corners[0]
    call = prepare(Residual(traced, checked.has_aux), like, args, checked)
    starts = _STARTS_PER_UNKNOWN * call.context.n if starts is None else starts
    require_size("starts", starts)

    def search(task: Task) -> tuple[Any, Any]:
        found = search_box(
            max_roots, starts, task.replace(schedule=BatchSchedule(keep_models=False))
        )
        return found, jax.vmap(cast(TracedFunction, task.function))(found.x)

    def root(x: Array, value: Array, aux: Any, is_root: Array) -> tuple[Any, Any, Any]:
        """Return one row of the result in the user's structure, with its derivative."""
        status = jnp.where(is_root, int(Status.SUCCESS), int(Status.NONFINITE_START))
        x, value = (jnp.where(is_root, v, jnp.nan) for v in (x, value))
        none = jnp.zeros_like(status)
        outcome = Outcome(
            x=x,
            f=value,
            aux=aux,
            status=status,
            num_steps=none,
            num_evals=none,
            num_jacobians=none,
            trace=None,
            warm=None,
        )
        sol = solution_of(call, outcome)
        return sol.x, sol.residual, sol.aux

    found, (values, aux) = run_compiled(call, search)
    if not is_traced(found) and not found.has_finite_start:
        warn(_NEVER_FINITE, ConvergenceWarning)
    results = jax.vmap(root)(
        found.x, values, aux, jnp.arange(max_roots, dtype=jnp.int32) < found.count
    )
    orders = call.system.unknowns.order, call.system.equations.order, call.system.aux_order
    x, residual, aux = map(in_key_order, results, orders)
    return Roots(x, residual, aux, found.count, found.full, found.idle_rounds == 0, found.num_evals)
