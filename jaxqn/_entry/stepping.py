"""`init` and `step`: the solver one iteration at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from jaxqn._drivers import loop
from jaxqn._drivers.task import Task
from jaxqn._entry.options import Options
from jaxqn._entry.results import State, outcome_of, plan_of, signature
from jaxqn._entry.system import System
from jaxqn._plumbing.caches import bounded_jit
from jaxqn._plumbing.modes import in_plain_modes
from jaxqn._solver.solver import Solver


@in_plain_modes
def init(f: Callable[..., Any], x0: Any, args: Any = (), **options: Any) -> State:
    """Evaluate f at x0 and build the first Jacobian approximation. See `solve` for arguments."""
    system = System(f, x0, args, Options.of(options), stepwise=True)
    if system.host is None:
        return _advanced(system, system.run(_new, system.task, None), 0)
    return _advanced(system, _new(system.task.replace(function=None), system.host.aux), 0)


@in_plain_modes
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
    if state._solver is None:
        return state
    if state._settings is not None:
        raise TypeError("step needs the State that init returns. One from begin goes to tell.")
    system = System(f, state.x, args, Options.of(options), stepwise=True, begun=plan_of(state))
    for name, value in signature(system.task):
        if value != dict(state._signature)[name]:
            raise ValueError(f"step needs the same options as init, but they differ in {name}.")
    return _advanced(system, state._solver, 1)


def _advanced(system: System, solver: Solver, steps: int) -> State:
    if system.host is None:
        solver = system.run(_drive, system.task, solver, np.int32(steps))
    else:
        solver = system.host.drive(system.task, solver, solver.iterate.num_steps + steps)
    return State._of(system.solution(outcome_of(solver)), solver, signature(system.task))


@bounded_jit
def _new(task: Task, aux: Any) -> Solver:
    return task.solver(aux).with_fallback(task.problem, task.strategy)


@bounded_jit
def _drive(task: Task, solver: Solver, steps: Array) -> Solver:
    return loop.drive(task, solver, solver.iterate.num_steps + steps)
