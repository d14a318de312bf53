"""The drivers in which Python evaluates F, for a `blackbox` outside `jit` and for `tell`.

The solver is compiled without F, so all functions of one size share one compilation. Each value of
F then takes one compiled call, which returns the next request.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._drivers.handover import Handover
from jaxqn._drivers.loop import Derivative
from jaxqn._drivers.packing import Packing, pack
from jaxqn._drivers.task import Outcome, Task, is_small
from jaxqn._jax.chunks import plain_vmap, with_batch_rule
from jaxqn._jax.loops import when, while_loop
from jaxqn._jax.pytree import Record, static
from jaxqn._jax.xla.one_kernel import one_kernel
from jaxqn._jax.xla.platforms import on_each_platform
from jaxqn._solver import start
from jaxqn._solver.solver import Solver
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.monitor import Trigger
from jaxqn._solver.state.phase import (
    AWAITS_DERIVATIVE,
    AWAITS_TEST_VALUE,
    AWAITS_VALUE,
    Phase,
)
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.status import Status
from jaxqn._solver.termination.jacobian_check import TANGENT_PROBE

# A packed `_HostState`, and the solver's request.
_Packed = tuple[Packing, list[Array], Array]


def tell(problem: Problem, solver: Solver, f: Array, aux: Any) -> Solver:
    """Give the solver F and aux at its query, and run it until its next request.

    It is compiled in the same way as `HostLoop`'s call, so that the two have the same rounding.
    """

    def plain(inputs: Any) -> Solver:
        problem, solver, f, aux = inputs
        it, trial = solver.iterate, Point.at(solver.iterate.query, f, aux)
        it = when(it.at(Phase.RESUMED_QUERY), lambda it: start.resume(problem, it, trial), it)
        return _tell(problem, solver.replace(iterate=it), f, aux, None)

    inputs = problem, solver, f, aux
    if not is_small(problem, f):
        return plain(inputs)
    return with_batch_rule(functools.partial(one_kernel, plain), plain_vmap(plain))(inputs)


def _tell(problem: Problem, solver: Solver, f: Array, aux: Any, pause: Array | None) -> Solver:
    """Give the solver F and aux at its query, and advance it until it waits for something again."""

    def working(carry: tuple[Array, Solver]) -> Array:
        phase = carry[1].iterate.phase
        awaits_derivative = AWAITS_DERIVATIVE.contains(phase) & problem.plan.driver_differentiates
        waits = AWAITS_VALUE.contains(phase) | awaits_derivative
        return carry[0] | (carry[1].is_busy(pause) & ~waits)

    def advance(carry: tuple[Array, Solver]) -> tuple[Array, Solver]:
        return jnp.bool_(False), carry[1].advance(problem, f, aux, pause)

    # The flag in the carry forces the first pass, which takes in the value.
    with jax.numpy_rank_promotion("allow"):
        solver = solver.search_step(problem, f, aux, pause)
        return while_loop(working, advance, (jnp.bool_(True), solver))[1]


class HostLoop:
    """A loop in Python around the compiled solver.

    Args:
        evaluate: Maps a flat x to F(x) and aux.
        aux: Zeros with the shapes of aux.
        derivative: Answers requests for derivatives, or is None.
    """

    def __init__(
        self, evaluate: Callable[[np.ndarray], Any], aux: Any, derivative: Derivative | None
    ) -> None:
        self._evaluate, self._aux, self._derivative = evaluate, aux, derivative

    def solve(self, task: Task, watch: Callable[..., bool] | None = None) -> Outcome:
        """Solve one system. The fallback is not compiled until it is reached.

        `watch` is given the iterate, F there and the full step from it, at the start and after each
        step. If it returns True, the result is that iterate, with the status `RUNNING`.
        """
        seen = -1.0
        stopped: list[np.ndarray] = []

        def stops(vectors: np.ndarray, phase: int, steps: float) -> bool:
            nonlocal seen
            if watch and phase != Phase.START and steps > seen:
                seen, step = steps, vectors[1:]
                stopped.extend(step if watch(*step) else ())
            return bool(stopped)

        task = self._without_function(task)
        packed, phase = self._run(_begin(task, self._aux, None, None, bool(watch)), stops)
        if phase < 0 and not stopped:
            packed, _ = self._run(_hand_over(task, *packed), stops)
        outcome = _outcome(task, *packed)
        if not stopped:
            return outcome
        x, f, _ = stopped
        return outcome.replace(x=x, f=f, status=Status.RUNNING)

    def drive(self, task: Task, solver: Solver, pause: Array) -> Solver:
        """Answer the solver's requests until it has ended, or has taken `pause` steps."""
        begun = _begin(self._without_function(task), None, solver, pause, False)
        return _solver(*self._run(begun, lambda *_: False)[0])

    def _without_function(self, task: Task) -> Task:
        """Drop the traced F from the task, so that all functions share the solver's compilation."""
        problem = task.problem.with_plan(driver_differentiates=self._derivative is not None)
        return task.replace(function=None, problem=problem)

    def _run(
        self, begun: _Packed, stops: Callable[..., bool]
    ) -> tuple[tuple[Packing, list[Array]], int]:
        """Answer requests while there are any. Return the packed state and its phase.

        `stops(vectors, phase, steps)` sees each request first, and can end the loop.
        """
        packing, arrays, request = begun
        while True:
            rows = np.asarray(request)
            vectors, (busy, phase, steps) = rows[:, :-3], rows[0, -3:].tolist()
            x, phase = vectors[0], int(phase)
            if stops(vectors, phase, steps) or not busy:
                return (packing, arrays), phase
            if self._derivative is not None and AWAITS_DERIVATIVE.contains(phase):
                derivative = self._derivative(_solver(packing, arrays).iterate)
                arrays = _take_derivative(packing, arrays, derivative)
            # If no value is wanted, any arrays of the right shapes will do.
            value = self._evaluate_at(x, phase) if AWAITS_VALUE.contains(phase) else (x, self._aux)
            arrays, request = _exchange(packing, arrays, *value)

    def _evaluate_at(self, x: np.ndarray, phase: int) -> Any:
        """Return F and aux at x."""
        try:
            return self._evaluate(x)
        except (ValueError, ArithmeticError) as error:
            if not counts_as_nan(error, AWAITS_TEST_VALUE.contains(phase), phase == Phase.START):
                raise
            return np.full_like(x, np.nan), self._aux


def counts_as_nan(error: BaseException, may_fail: Any, is_start: Any) -> bool:
    """Return whether an exception from F stands for NaN, and so is not passed on.

    An overflow does anywhere but at x₀, since it follows a long step. Any error in a value or in
    arithmetic does at a point that `may_fail`, as a probe beyond the edge of the domain.
    """
    overflows = isinstance(error, OverflowError) and not is_start
    return bool(overflows or (may_fail and isinstance(error, ValueError | ArithmeticError)))


def shown_phase(it: Iterate) -> Array:
    """Return the phase, but count the differences for the root test's Jacobian as its probes."""
    if it.monitor is None:
        return it.phase
    is_for_test = it.monitor.has_trigger(Trigger.IN_DOUBT) & AWAITS_VALUE.contains(it.phase)
    return it.enter(TANGENT_PROBE, is_for_test).phase


class _HostState(Record):
    """All that passes from one compiled call to the next.

    Python holds it as a few packed arrays.
    """

    problem: Problem
    solver: Solver
    pause: Array | None
    is_watched: bool = static()

    def pack_with_request(self) -> _Packed:
        """Return the packed state, and the request as one array, so that it takes one transfer.

        Its first row is the query. If the solve `is_watched`, rows for x, F and the direction
        follow. Each row ends in three more numbers: whether the solver is busy, its phase, and its
        count of steps.
        """
        it = self.solver.iterate
        flags = jnp.stack(
            [self.solver.is_busy(self.pause).astype(jnp.int32), shown_phase(it), it.num_steps]
        )
        vectors = it.query, *(it.point.x, it.point.f, it.direction) * self.is_watched
        return *pack(self), jnp.stack([jnp.append(v, flags.astype(v.dtype)) for v in vectors])


@functools.partial(jax.jit, static_argnums=4)
def _begin(
    task: Task, aux: Any, solver: Solver | None, pause: Array | None, is_watched: bool
) -> _Packed:
    return _HostState(
        task.problem, solver or task.solver(aux), pause, is_watched
    ).pack_with_request()


@jax.jit
def _hand_over(task: Task, packing: Packing, arrays: list[Array]) -> _Packed:
    run = packing.unpack(arrays)
    solver = Handover.of(run.solver).resume(task, task.outcome(run.solver))
    return run.replace(solver=solver).pack_with_request()


@functools.partial(jax.jit, donate_argnums=1)
@on_each_platform
def _exchange(packing: Packing, arrays: list[Array], f: Array, aux: Any) -> Any:
    """Tell the packed solver a value of F, and return its new arrays and its next request."""

    def exchange(arrays: list[Array], f: Array, aux: Any) -> Any:
        run = packing.unpack(arrays)
        return run.replace(
            solver=_tell(run.problem, run.solver, f, aux, run.pause)
        ).pack_with_request()[1:]

    small = is_small(jax.eval_shape(packing.unpack, arrays).problem, f)
    return one_kernel(exchange, arrays, f, aux) if small else exchange(arrays, f, aux)


@jax.jit
def _take_derivative(packing: Packing, arrays: list[Array], derivative: Array) -> list[Array]:
    run = packing.unpack(arrays)
    return pack(run.replace(solver=run.solver.take_derivative(run.problem, derivative)))[1]


_solver = jax.jit(lambda packing, arrays: packing.unpack(arrays).solver)
_outcome = jax.jit(lambda task, packing, arrays: task.outcome(packing.unpack(arrays).solver))
