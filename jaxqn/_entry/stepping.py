"""`init` and `step`: the solver one iteration at a time."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax

from jaxqn._entry.blackbox import original_errors
from jaxqn._entry.options import Options
from jaxqn._entry.results import State
from jaxqn._entry.task import Outcome, Task, make_task
from jaxqn._loop import driver
from jaxqn._loop.carry import Carry


def init(f: Callable[..., Any], x0: Any, args: Any = (), **options: Any) -> State:
    """Evaluate f at x0 and build the first Jacobian approximation. See `solve` for arguments."""
    task, _ = make_task(f, x0, args, Options.of(options))
    return _state(task, original_errors(task.problem, lambda: _init(jax.lax.stop_gradient(task))))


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
    if state._carry is None:
        return state
    task, _ = make_task(f, state.x, args, Options.of(options))
    for name, value in _signature(task):
        if value != dict(state._signature)[name]:
            raise ValueError(f"step needs the same options as init, but they differ in {name}.")
    inputs = jax.lax.stop_gradient((task, state._carry))
    return _state(task, original_errors(task.problem, lambda: _step(*inputs)))


@jax.jit
def _init(task: Task) -> Carry:
    return driver.equip(task.problem, task.strategy, task.start())


@jax.jit
def _step(task: Task, carry: Carry) -> Carry:
    return driver.step(task.problem, task.strategy, carry)


def _signature(task: Task) -> tuple[tuple[str, Any], ...]:
    problem = task.problem
    return (
        ("method", type(problem.method).__name__),
        ("strategy", type(task.strategy).__name__),
        ("atol", problem.atol is None),
        ("bounds", problem.bounds is None),
        ("preconditioner", problem.preconditioner is None),
        ("warm_start", problem.plan.warm),
        ("jacobian", problem.plan.jacobian),
        ("memory, limited_memory, trace or dtype", dataclasses.astuple(problem.plan)),
    )


def _state(task: Task, carry: Carry) -> State:
    outcome = Outcome.of(carry.replace(recovery=None)).replace(warm=None)
    solution = task.solution(outcome.replace(root=task.differentiable(outcome.root)))
    return State(**vars(solution), _carry=carry, _signature=_signature(task))
