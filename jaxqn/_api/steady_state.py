"""`steady_state`. The integration is in `_solver/steady_state`."""

import dataclasses
from collections.abc import Callable
from typing import Any

from jax.typing import ArrayLike

from jaxqn._api.dispatch import run_solve, warn_of_failure
from jaxqn._api.results import Solution
from jaxqn._derivative.conservation import SteadyStateRule
from jaxqn._drivers.task import BatchSchedule
from jaxqn._frontend.call import prepare
from jaxqn._frontend.options import Options
from jaxqn._frontend.system import Residual
from jaxqn._jax.debug_modes import without_debug_modes
from jaxqn._solver.steady_state.flow import Flow

_OPTIONS = """
    jacobian atol max_steps max_evals has_aux bounds trace linear_solver sparsity progress
    failed_derivative
"""


@without_debug_modes
def steady_state(
    f: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    accuracy: ArrayLike = 1e-3,
    stable: bool = True,
    **options: Any,
) -> Solution:
    """Return the steady state that the solution of dx/dt = f(x, *args) approaches from x0.

    It keeps every linear conservation law. `x` and `aux` of the result can be differentiated, also
    with respect to x0. If the state depends on the path that leads to it, and not only on the
    conserved totals, their derivatives are NaN.

    Args:
        f: The rates, in the structure of x.
        x0: The start, as for `solve`.
        args: Further arguments of f, as for `solve`.
        accuracy: The relative error of each step in time. It does not limit the accuracy of a
            steady state that is isolated, or that the conserved totals determine.
        stable: With False, the result may also be a steady state that repels. It still has the
            conserved totals of x0, but need not be the one that the solution approaches.
        **options: Those of `solve` that apply: `jacobian`, `atol`, `max_steps`, `max_evals`,
            `has_aux`, `bounds`, `trace`, `linear_solver`, `sparsity`, `progress` and
            `failed_derivative`.

    Returns:
        A `Solution`. Its status is `NO_REST` if x was still moving when the budget was spent.
    """
    checked = dataclasses.replace(
        Options.of(options, _OPTIONS.split()), strategy=Flow(accuracy=accuracy, stable=stable)
    )
    if checked.jacobian_kind in ("identity", "matrix"):
        raise ValueError("steady_state needs true Jacobians. Give a function for jacobian.")
    call = prepare(Residual(f, checked.has_aux, belongs_to_x=True), x0, args, checked)
    task = call.task.replace(schedule=BatchSchedule(keep_models=False))
    rule = SteadyStateRule(task.problem.plan.sparsity)
    return warn_of_failure(run_solve(dataclasses.replace(call, task=task), rule=rule))
