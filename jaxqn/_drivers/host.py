"""The drivers in which Python evaluates F: one compiled call for each value."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._drivers.loop import Derivative
from jaxqn._drivers.packing import Packing, pack
from jaxqn._drivers.task import Outcome, Task, is_small
from jaxqn._jax.chunks import plain_vmap, with_batch_rule
from jaxqn._jax.loops import while_loop
from jaxqn._jax.pytree import Record, static
from jaxqn._jax.xla.one_kernel import one_kernel
from jaxqn._solver.solver import Solver
from jaxqn._solver.state.phase import Phase, is_probe, wants_derivative, wants_value
from jaxqn._solver.state.problem import Problem
from jaxqn._solver.state.status import Status


def tell(problem: Problem, solver: Solver, f: Array, aux: Any) -> Solver:
    """Do as `_tell`, compiled as for a blackbox so that both round alike."""

    def plain(inputs: Any) -> Solver:
        return _tell(*inputs)

    inputs = problem, solver, f, aux, None
    if not is_small(problem, f):
        return plain(inputs)
    return with_batch_rule(functools.partial(one_kernel, plain), plain_vmap(plain))(inputs)


def _tell(problem: Problem, solver: Solver, f: Array, aux: Any, pause: Array | None) -> Solver:
    """Give the solver F and aux at its query, if it wants them, and go on to its next request."""

    def working(carry: tuple[Array, Solver]) -> Array:
        phase = carry[1].iterate.phase
        waiting = wants_value(phase) | (wants_derivative(phase) & problem.plan.derivatives)
        return carry[0] | (carry[1].busy(pause) & ~waiting)

    def advance(carry: tuple[Array, Solver]) -> tuple[Array, Solver]:
        return jnp.bool_(False), carry[1].advanced(problem, f, aux, pause)

    solver = solver.searched(problem, f, aux, pause)
    return while_loop(working, advance, (jnp.bool_(True), solver))[1]


class HostLoop:
    """F in Python. `evaluate` maps a flat x to F(x) and aux, and `aux` is zeros in that shape."""

    def __init__(
        self, evaluate: Callable[[np.ndarray], Any], aux: Any, derivative: Derivative | None
    ) -> None:
        self._evaluate, self._aux, self._derivative = evaluate, aux, derivative

    def solve(self, task: Task, watch: Callable[..., bool] | None = None) -> Outcome:
        """Solve one system. The fallback is not compiled until it is reached.

        `watch` is given the iterate, F there and the full step from it, at the start and after
        each step. If it returns True, the solve is left running there.
        """
        seen = -1.0
        stopped: list[np.ndarray] = []

        def stops(vectors: np.ndarray, phase: int, steps: float) -> bool:
            nonlocal seen
            if watch and phase != Phase.START and steps > seen:
                seen, step = steps, vectors[1:]
                stopped.extend(step if watch(*step) else ())
            return bool(stopped)

        task = self._bare(task)
        packed, phase = self._run(_begin(task, self._aux, None, None, bool(watch)), stops)
        if phase < 0 and not stopped:
            packed, _ = self._run(_fallen_back(*packed), stops)
        outcome = _outcome(task, *packed)
        return (
            outcome.replace(x=stopped[0], f=stopped[1], status=Status.RUNNING)
            if stopped
            else outcome
        )

    def drive(self, task: Task, solver: Solver, pause: Array) -> Solver:
        """Answer the solver's requests until it has ended, or has taken `pause` steps."""
        begun = _begin(self._bare(task), None, solver, pause, False)
        return _solver(*self._run(begun, lambda *_: False)[0])

    def _bare(self, task: Task) -> Task:
        """Drop F, so that all functions share the solver's compilation."""
        problem = task.problem.planned(derivatives=self._derivative is not None)
        return task.replace(function=None, problem=problem)

    def _run(self, begun: Any, stops: Callable[..., bool]) -> tuple[Any, int]:
        """Answer requests while there are any. Also returns the last phase."""
        packing, arrays, request = begun
        while True:
            rows = np.asarray(request)
            vectors, (busy, phase, steps) = rows[:, :-3], rows[0, -3:].tolist()
            x, phase = vectors[0], int(phase)
            if stops(vectors, phase, steps) or not busy:
                return (packing, arrays), phase
            if self._derivative is not None and wants_derivative(phase):
                derivative = self._derivative(_solver(packing, arrays).iterate)
                arrays = _take_derivative(packing, arrays, derivative)
            value = self._value(x, phase) if wants_value(phase) else (x, self._aux)
            arrays, request = _exchange(packing, arrays, *value)

    def _value(self, x: np.ndarray, phase: int) -> Any:
        """An overflow far from x0 is no reason to fail, nor is a probe beyond the domain."""
        try:
            return self._evaluate(x)
        except (ValueError, ArithmeticError) as error:
            overflows = isinstance(error, OverflowError) and phase != Phase.START
            if not (overflows or is_probe(phase)):
                raise
            return np.full_like(x, np.nan), self._aux


class _HostState(Record):
    """All that passes from one compiled call to the next."""

    problem: Problem
    solver: Solver
    pause: Array | None
    watched: bool = static()

    def packed(self) -> tuple[Packing, list[Array], Array]:
        """The last array has a row for the query, and for each vector that is `watched`. A row
        ends in whether the solver is busy, its phase, and its number of steps."""
        it = self.solver.iterate
        flags = jnp.stack([self.solver.busy(self.pause).astype(jnp.int32), it.phase, it.num_steps])
        vectors = it.query, *(it.point.x, it.point.f, it.approximation.direction) * self.watched
        return *pack(self), jnp.stack([jnp.append(v, flags.astype(v.dtype)) for v in vectors])


@functools.partial(jax.jit, static_argnums=4)
def _begin(task: Task, aux: Any, solver: Solver | None, pause: Any, watched: bool) -> Any:
    return _HostState(task.problem, solver or task.solver(aux), pause, watched).packed()


@jax.jit
def _fallen_back(packing: Packing, arrays: list[Array]) -> Any:
    run = packing.unpack(arrays)
    return run.replace(solver=run.solver.fallback_only(run.problem)).packed()


@functools.partial(jax.jit, donate_argnums=1)
def _exchange(packing: Packing, arrays: list[Array], f: Array, aux: Any) -> Any:
    def exchange(arrays: list[Array], f: Array, aux: Any) -> Any:
        run = packing.unpack(arrays)
        return run.replace(solver=_tell(run.problem, run.solver, f, aux, run.pause)).packed()[1:]

    small = is_small(jax.eval_shape(packing.unpack, arrays).problem, f)
    return one_kernel(exchange, arrays, f, aux) if small else exchange(arrays, f, aux)


@jax.jit
def _take_derivative(packing: Packing, arrays: list[Array], derivative: Array) -> list[Array]:
    run = packing.unpack(arrays)
    return pack(run.replace(solver=run.solver.given(run.problem, derivative)))[1]


_solver = jax.jit(lambda packing, arrays: packing.unpack(arrays).solver)
_outcome = jax.jit(lambda task, packing, arrays: task.outcome(packing.unpack(arrays).solver))
