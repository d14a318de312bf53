"""The drivers in which Python evaluates F: one compiled call for each value."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._core.phase import wants_derivative, wants_value
from jaxqn._core.problem import Problem
from jaxqn._drivers.loop import Derivative
from jaxqn._drivers.task import Outcome, Task
from jaxqn._plumbing.control import repeat
from jaxqn._plumbing.one_kernel import one_kernel
from jaxqn._solver.solver import Solver
from jaxqn._solver.strategies import Strategy


def tell(
    problem: Problem, strategy: Strategy, solver: Solver, f: Array, aux: Any, pause: Array | None
) -> Solver:
    """Give the solver F and aux at its query, if it wants them, and go on to its next request."""

    def working(carry: tuple[Array, Solver]) -> Array:
        phase = carry[1].iterate.phase
        return carry[0] | (carry[1].busy(pause) & ~wants_value(phase) & ~wants_derivative(phase))

    def advance(carry: tuple[Array, Solver]) -> tuple[Array, Solver]:
        return jnp.bool_(False), carry[1].advanced(problem, strategy, f, aux, pause)

    solver = solver.searched(problem, strategy, f, aux, solver.searching(pause))
    return repeat(working, advance, (jnp.bool_(True), solver))[1]


class Host:
    """F in Python, on flat vectors.

    Attributes:
        evaluate: Maps x to F(x) and aux.
        aux: Zeros in the shape of aux.
    """

    def __init__(
        self, evaluate: Callable[[np.ndarray], Any], aux: Any, derivative: Derivative | None
    ) -> None:
        self.evaluate, self.aux, self._derivative = evaluate, aux, derivative

    def solve(self, task: Task) -> Outcome:
        """Solve one system. The fallback is not compiled until it is reached."""
        solver = self._run(task, _first(_bare(task), self.aux), None)
        if int(solver.iterate.phase) < 0:
            solver = self._run(task, _fallback_only(task.problem, task.strategy, solver), None)
        return _final(solver)

    def drive(self, task: Task, solver: Solver, pause: Array) -> Solver:
        """Answer the solver's requests until it has ended, or has taken `pause` steps."""
        return self._run(task, _copied(solver), pause)

    def _run(self, task: Task, solver: Solver, pause: Array | None) -> Solver:
        """Do as `drive`, and reuse the solver's arrays."""
        problem = task.problem.planned(derivatives=self._derivative is not None)
        # Flattening these pytrees for every call would cost more than the call.
        settings, fixed = jax.tree.flatten((problem, task.strategy, pause))
        leaves, structure = jax.tree.flatten(solver)
        settings, nothing = _copied(settings), (np.zeros(task.x0.shape, task.x0.dtype), self.aux)
        request = np.array(solver.iterate.phase), np.array(solver.iterate.query)
        busy = _busy(solver, pause)
        while busy:
            phase, x = map(np.array, request)
            if self._derivative is not None and wants_derivative(phase):
                solver = jax.tree.unflatten(structure, leaves)
                leaves = jax.tree.leaves(_given(problem, solver, self._derivative(solver.iterate)))
            value = self.evaluate(x) if wants_value(phase) else nothing
            leaves, busy, request = _exchange(fixed, structure, settings, leaves, *value)
        return jax.tree.unflatten(structure, leaves)


@functools.partial(jax.jit, static_argnums=(0, 1), donate_argnums=3)
def _exchange(
    fixed: Any, structure: Any, settings: list[Array], leaves: list[Array], f: Array, aux: Any
) -> tuple[list[Array], Array, tuple[Array, Array]]:
    problem, strategy, pause = jax.tree.unflatten(fixed, settings)
    solver = one_kernel(
        tell, problem, strategy, jax.tree.unflatten(structure, leaves), f, aux, pause
    )
    return jax.tree.leaves(solver), solver.busy(pause), (solver.iterate.phase, solver.iterate.query)


def _bare(task: Task) -> Task:
    """Drop F, so that all functions share the solver's compilation."""
    return task.replace(function=None)


def _copy(tree: Any) -> Any:
    """Give each leaf a buffer of its own, which can then be donated."""
    return jax.tree.map(jnp.copy, tree)


_copied = jax.jit(_copy)
_first = jax.jit(lambda task, aux: _copy(task.solver(aux)))
_fallback_only = jax.jit(lambda problem, strategy, s: _copy(s.fallback_only(problem, strategy)))
_given = jax.jit(lambda problem, solver, derivative: _copy(solver.given(problem, derivative)))
_busy, _final = jax.jit(Solver.busy), jax.jit(Outcome.final)
