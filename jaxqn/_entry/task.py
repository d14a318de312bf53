"""A checked call as one pytree, and the compiled functions that work on it."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._core.status import Status
from jaxqn._derivative.implicit import Root, differentiable
from jaxqn._entry.options import Options
from jaxqn._entry.results import Solution, State
from jaxqn._entry.system import System
from jaxqn._kernels import single_kernel
from jaxqn._loop import driver
from jaxqn._loop.carry import Carry, Trace
from jaxqn._loop.first_model import Warm, identity
from jaxqn._loop.problem import Problem
from jaxqn._plumbing.control import vary, varying_axes
from jaxqn._plumbing.layout import Layout
from jaxqn._plumbing.pytree import Record, static
from jaxqn._plumbing.staging import Staged, stage, staged_equations
from jaxqn._strategies.li_fukushima import LiFukushima


class Outcome(Record):
    """What a solve returns, on flat vectors."""

    root: Root
    f: Array
    status: Array
    num_steps: Array
    num_evals: Array
    num_jacobians: Array
    trace: Trace | None
    warm: Warm | None

    @staticmethod
    def of(carry: Carry) -> "Outcome":
        point = carry.point
        return Outcome(
            root=Root(x=point.x, aux=point.aux, success=carry.status == int(Status.SUCCESS)),
            f=point.f,
            status=carry.status,
            num_steps=carry.num_steps,
            num_evals=carry.ledger.num_evals,
            num_jacobians=carry.num_jacobians,
            trace=carry.trace,
            warm=driver.learned(carry),
        )


def _to_the_end(busy: Array) -> Array:
    return busy


class Task(Record):
    """One system, its start and its settings."""

    problem: Problem
    strategy: driver.Strategy
    x0: Array
    warm: Warm | None
    unknowns: Layout = static()
    equations: Layout = static()
    linear_solver: str = static()

    def start(self) -> Carry:
        return driver.start(self.problem, self.strategy, self.x0, self.warm)

    def run(self, proceed: driver.Proceed = _to_the_end) -> Outcome:
        return Outcome.of(driver.finish(self.problem, self.strategy, self.start(), proceed))

    def differentiable(self, root: Root) -> Root:
        problem = self.problem
        return differentiable(self.linear_solver, problem.function, root, problem.preconditioner)

    def solution(self, outcome: Outcome) -> Solution:
        return Solution(
            x=self.unknowns.unflatten(outcome.root.x),
            residual=self.equations.unflatten(outcome.f),
            aux=outcome.root.aux,
            status=outcome.status,
            num_steps=outcome.num_steps,
            num_evals=outcome.num_evals,
            num_jacobians=outcome.num_jacobians,
            trace=outcome.trace,
            _warm=outcome.warm,
        )


def run(task: Task) -> Outcome:
    """Solve a task that has no tangents."""
    traced = jax.tree.leaves((task, jnp.add(0, 0)))  # The sum is traced inside any jit.
    if any(isinstance(leaf, jax.core.Tracer) for leaf in traced):
        return _run_whole(task)
    # The status can be read here, so a fallback is not even compiled until it is needed.
    carry: Any = None
    for index in range(len(task.strategy._stages())):
        carry = _run_stage(task, carry, index)
        if carry.status != int(Status.RUNNING):
            break
    return Outcome.of(carry)


@jax.jit
def _run_whole(task: Task) -> Outcome:
    small = task.problem.is_one_kernel(task.x0)
    return single_kernel.single_kernel(Task.run)(task) if small else task.run()


@functools.partial(jax.jit, static_argnums=2)
def _run_stage(task: Task, carry: Carry, index: int) -> Carry:
    stage = task.strategy._stages()[index]
    return driver.through(task.problem, stage, _to_the_end, task.start() if index == 0 else carry)


def is_opaque(function: Staged) -> bool:
    return any(eqn.primitive.name == "pure_callback" for eqn in staged_equations(function))


def make_task(f: Callable[..., Any], x0: Any, args: Any, options: Options) -> tuple[Task, System]:
    """Check a call and trace its functions."""
    system = System(f, x0, args, options.has_aux)
    task = _assemble(system, options)
    if not varying_axes(task) <= varying_axes(system.x0):
        system.vary_with(task)
        task = _assemble(system, options)
    return task, system


def _assemble(system: System, options: Options) -> Task:
    n, dtype = system.unknowns.size, system.unknowns.dtype
    eps = max(system.unknowns.eps, system.equations.eps)
    plan = options.plan(n, eps, is_opaque(system.function))
    max_steps, max_evals = options.budgets(n)

    def as_real(value: Any) -> Array:
        if jnp.ndim(value):
            raise ValueError(
                f"Settings must be scalars, got shape {jnp.shape(value)}. Use jax.vmap to vary one."
            )
        return jnp.asarray(value, dtype)

    strategy, eta = options.strategy, None
    if isinstance(strategy, LiFukushima) and (schedule := strategy.eta) is not None:
        eta = stage(lambda k: as_real(schedule(k)), vary(jnp.int32(0), varying_axes(system.x0)))
        strategy = dataclasses.replace(strategy, eta=None)
    problem = Problem(
        function=system.function,
        method=jax.tree.map(as_real, options.chosen_method),
        jacobian=system.jacobian(options.jacobian),
        preconditioner=system.preconditioner(options.preconditioner),
        eta=eta,
        bounds=system.bounds(options.bounds),
        atol=None if options.atol is None else as_real(options.atol),
        rtol=as_real(options.rtol),
        max_steps=jnp.asarray(max_steps).astype(jnp.int32),
        max_evals=jnp.asarray(max_evals).astype(jnp.int32),
        plan=plan,
    )
    return Task(
        problem=problem,
        strategy=jax.tree.map(as_real, strategy),
        x0=system.x0,
        warm=_checked_warm(problem, system.x0, options.warm_start),
        unknowns=system.unknowns,
        equations=system.equations,
        linear_solver=options.chosen_linear_solver(n, plan),
    )


def _checked_warm(problem: Problem, x0: Array, previous: Any) -> Warm | None:
    if previous is None:
        return None
    if not isinstance(previous, Solution | State):
        raise TypeError(f"warm_start must be a Solution or a State, got {type(previous).__name__}.")
    warm = previous._learned()
    if warm is None:
        return None
    expected = jax.eval_shape(lambda: identity(problem, x0))
    shapes = [[leaf.shape for leaf in jax.tree.leaves(model)] for model in (warm.model, expected)]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"warm_start holds a Jacobian model with shapes {shapes[0]}, but this solve needs "
            f"{shapes[1]}. Use a solve of the same size, with the same limited_memory."
        )
    model = jax.tree.map(lambda leaf, like: jnp.asarray(leaf, like.dtype), warm.model, expected)
    return warm.replace(model=model)
