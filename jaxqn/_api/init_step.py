"""`init` and `step`: the solver one iteration at a time."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqn._api.checkpoints.record import Checkpoint, Private, joined, split
from jaxqn._api.dispatch import host_loop_for, run_compiled, solution_of
from jaxqn._api.hidden_nans import hide_nans, reveal_nans
from jaxqn._api.results import State, stored_fields
from jaxqn._drivers import loop, quick
from jaxqn._drivers.host import HostLoop
from jaxqn._drivers.task import Outcome, Task
from jaxqn._frontend.call import Call, prepare
from jaxqn._frontend.options import Options
from jaxqn._frontend.settings import Signature
from jaxqn._frontend.system import Residual
from jaxqn._jax.caches import bounded_jit
from jaxqn._jax.debug_modes import without_debug_modes
from jaxqn._jax.user_trees import in_key_order
from jaxqn._jax.xla.platforms import on_each_platform
from jaxqn._solver.quick.newton import QuickNewton
from jaxqn._solver.solver import Solver
from jaxqn._solver.state.problem import Plan

# The public and the stored fields of a `State`.
_Result = tuple[Outcome, dict[str, Any]]


@without_debug_modes
def init(f: Callable[..., Any], x0: Any, args: Any = (), **options: Any) -> State:
    """Evaluate f at x0 and build the first Jacobian approximation. See `solve` for arguments."""
    checked = Options.of(options)
    call = prepare(Residual(f, checked.has_aux), x0, args, checked, stepwise=True)
    if (host := host_loop_for(call)) is None:
        return _state(call, *run_compiled(call, _begin))
    solver = _new_solver(call.task.replace(function=None), call.system.aux)
    return _step_on_host(call, host, solver, 0)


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
    if state._signature is None:
        return state
    checked, x = Options.of(options), in_key_order(state.x, state._order)
    residual, plan = Residual(f, checked.has_aux), state._signature.plan
    call = prepare(residual, x, args, checked, stepwise=True, earlier_plan=plan)
    if name := state._signature.difference(Signature.of(call.task.problem)):
        raise ValueError(f"step needs the same options as init, but they differ in {name}.")
    if (host := host_loop_for(call)) is not None:
        return _step_on_host(call, host, reveal_nans(state._solver), 1)
    return _state(call, *run_compiled(call, _step, state._record, state._private))


def _step_on_host(call: Call, host: HostLoop, solver: Solver, steps: int) -> State:
    solver = host.drive(call.task, solver, solver.iterate.num_steps + steps)
    return _state(call, *_compiled_result(call.task.problem.plan, solver, None))


def _state(call: Call, outcome: Outcome, stored: dict[str, Any]) -> State:
    signature, order = Signature.of(call.task.problem), call.system.unknowns.order
    return State(
        **solution_of(call, outcome)._shared_fields(), **stored, _signature=signature, _order=order
    )


def _result(plan: Plan, solver: Solver, stage: QuickNewton | None) -> _Result:
    return Outcome.of(solver.iterate), stored_fields(*split(hide_nans(solver), stage, plan))


_compiled_result = jax.jit(_result, static_argnums=0)


@bounded_jit
def _new_solver(task: Task, aux: Any) -> Solver:
    return task.solver(aux).with_all_stages(task.problem)


def _begin(task: Task) -> _Result:
    return _take_steps(task, *_new_stages(task), np.int32(0))


def _step(task: Task, record: Checkpoint, private: Private) -> _Result:
    return _take_steps(task, reveal_nans(joined(record, private)), private.quick, np.int32(1))


@bounded_jit
def _new_stages(task: Task) -> tuple[Solver, QuickNewton | None]:
    return _new_solver(task, None), quick.begin(task).stage if task.problem.plan.quick else None


@bounded_jit
@on_each_platform
def _take_steps(task: Task, solver: Solver, stage: QuickNewton | None, steps: Array) -> _Result:
    """Take one step or, if `steps` is 0, get as far as B₀. `init` and `step` share this program."""
    pause = solver.iterate.num_steps + steps
    if stage is not None:
        stage, it = quick.take_step(task, stage, solver.iterate)
        solver = solver.replace(iterate=it)
    if stage is None or task.problem.strategy._hands_over:
        solver = loop.drive(task, solver, pause)
    return _result(task.problem.plan, solver, stage)
