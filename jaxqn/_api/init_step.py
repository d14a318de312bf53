"""`init` and `step`: the solver one iteration at a time."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqn._api.dispatch import host_loop_for, run_compiled, solution_of
from jaxqn._api.hidden_nans import hide_nans, reveal_nans
from jaxqn._api.results import State
from jaxqn._drivers import loop
from jaxqn._drivers.task import Outcome, Task
from jaxqn._frontend.call import Call, prepare
from jaxqn._frontend.options import Options
from jaxqn._frontend.settings import Signature
from jaxqn._frontend.system import Residual
from jaxqn._jax.caches import bounded_jit
from jaxqn._jax.debug_modes import without_debug_modes
from jaxqn._jax.user_trees import in_key_order
from jaxqn._solver.solver import Solver


@without_debug_modes
def init(f: Callable[..., Any], x0: Any, args: Any = (), **options: Any) -> State:
    """Evaluate f at x0 and build the first Jacobian approximation. See `solve` for arguments."""
    checked = Options.of(options)
    call = prepare(Residual(f, checked.has_aux), x0, args, checked, stepwise=True)
    if host_loop_for(call) is None:
        return _take_steps(call, run_compiled(call, _new, None), 0)
    return _take_steps(call, _new(call.task.replace(function=None), call.system.aux), 0)


@without_debug_modes
def step(f: Callable[..., Any], state: State, args: Any = (), **options: Any) -> State:
    """Take one step. Repeating it until `state.done` gives what `solve` gives.

    Args:
        f: The function given to `init`.
        state: The result of `init` or `step`. A finished state comes back unchanged.
        args: The arguments given to `init`.
        **options: The options given to `init`. The state does not hold them.
    """
    if not isinstance(state, State):
        raise TypeError(f"step needs the State that init returns, got {type(state).__name__}.")
    if state._settings is not None:
        raise TypeError("step needs the State that init returns. One from begin goes to tell.")
    if state._solver is None or state._signature is None:
        return state
    checked, x = Options.of(options), in_key_order(state.x, state._order)
    residual, plan = Residual(f, checked.has_aux), state._signature.plan
    call = prepare(residual, x, args, checked, stepwise=True, earlier_plan=plan)
    if name := state._signature.difference(Signature.of(call.task.problem)):
        raise ValueError(f"step needs the same options as init, but they differ in {name}.")
    return _take_steps(call, state._solver, 1)


def _take_steps(call: Call, solver: Solver, steps: int) -> State:
    """Let the solver take this many `steps`, and return its state. With 0, it gets as far as B₀."""
    task, solver = call.task, reveal_nans(solver)
    if (host := host_loop_for(call)) is None:
        solver = run_compiled(call, _drive, solver, np.int32(steps))
    else:
        solver = host.drive(task, solver, solver.iterate.num_steps + steps)
    return solution_of(call, _current_outcome(solver.iterate))._with_solver(
        hide_nans(solver),
        _signature=Signature.of(task.problem),
        _order=call.system.unknowns.order,
    )


_current_outcome = jax.jit(Outcome.of)


@bounded_jit
def _new(task: Task, aux: Any) -> Solver:
    return task.solver(aux).with_all_stages(task.problem)


@bounded_jit
def _drive(task: Task, solver: Solver, steps: Array) -> Solver:
    return loop.drive(task, solver, solver.iterate.num_steps + steps)
