"""The loop in which Python evaluates F, for a solve or a fit of a `blackbox` outside `jit`.

The solver is compiled without F, so all functions of one size share one compilation. Each value of
F then takes one compiled call, which returns the next request. Between the calls, Python holds the
`Run` as a few packed arrays.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._drivers.handover import Handover
from jaxqn._drivers.loop import Derivative
from jaxqn._drivers.packing import Packed
from jaxqn._drivers.runs import RootRun, Run
from jaxqn._drivers.task import Outcome, Task
from jaxqn._jax.xla.one_kernel import one_kernel
from jaxqn._jax.xla.platforms import on_each_platform, on_host
from jaxqn._solver.solver import Solver
from jaxqn._solver.state.phase import AWAITS_DERIVATIVE, AWAITS_VALUE, Phase
from jaxqn._solver.state.status import Status

T = TypeVar("T")

# Is given the iterate, F there and the full step from it. Returns whether to stop there.
Watch = Callable[[np.ndarray, np.ndarray, np.ndarray], bool]


@dataclasses.dataclass(frozen=True)
class HostLoop:
    """The functions that answer the requests of a run.

    Attributes:
        evaluate: Maps a flat x to F(x) and aux.
        blank: Zeros with the shapes of F and aux.
        derivative: Answers requests for derivatives, or is None.
    """

    evaluate: Callable[[np.ndarray], Any]
    blank: tuple[Any, Any]
    derivative: Derivative | None

    def run(self, begin: Callable[..., Run], end: Callable[[Any], T], *inputs: Any) -> T:
        """Answer the requests of the run `begin(*inputs)`, and return `end` of its last state."""
        return on_host(lambda *inputs: _read(end, self._answer(begin, inputs)[0]), *inputs)

    def drive(self, task: Task, solver: Solver, pause: Array) -> Solver:
        """Answer the solver's requests until it has ended, or has taken `pause` steps."""
        return self.run(RootRun, _solver, self._without_function(task).problem, solver, pause)

    def solve(self, task: Task, watch: Watch | None = None) -> Outcome:
        """Solve one system. The fallback is not compiled until it is reached.

        `watch` is called at the start and after each step. If it stops the solve, the result is
        that iterate, with the status `RUNNING`.
        """
        watcher = watch and _Watcher(watch)

        def solve(task: Task) -> Outcome:
            begin = _begin_watched if watch else _begin
            packed, phase = self._answer(begin, (task, self.blank[1]), watcher)
            if phase < 0 and not (watcher and watcher.stop):
                packed, _ = self._answer(_hand_over, (task, packed), watcher)
            return _read(_outcome, packed, task)

        outcome = on_host(solve, self._without_function(task))
        if watcher and watcher.stop:
            return outcome.replace(x=watcher.stop[0], f=watcher.stop[1], status=Status.RUNNING)
        return outcome

    def _without_function(self, task: Task) -> Task:
        """Drop the traced F from the task, so that all functions share the solver's compilation."""
        problem = task.problem.with_plan(driver_differentiates=self.derivative is not None)
        return task.replace(function=None, problem=problem)

    def _answer(
        self, begin: Callable[..., Run], inputs: Any, watcher: "_Watcher | None" = None
    ) -> tuple[Packed, int]:
        """Answer requests while there are any. Return the run and its phase."""
        packed, request = _begun(begin, *inputs)
        while True:
            rows = np.asarray(request)
            vectors, (is_busy, may_fail, phase, steps) = rows[:, :-4], rows[0, -4:].tolist()
            if (watcher and watcher.stops(vectors[1:], phase, steps)) or not is_busy:
                return packed, int(phase)
            if self.derivative is not None and AWAITS_DERIVATIVE.contains(phase):
                derivative = self.derivative(vectors[1].copy(), vectors[0].copy())
                packed, request = _take_derivative(packed, np.asarray(derivative))
            elif AWAITS_VALUE.contains(phase):
                packed, request = _tell(packed, *self._value_at(vectors[0], may_fail, phase))
            else:
                packed, request = _tell(packed, *self.blank)

    def _value_at(self, x: np.ndarray, may_fail: bool, phase: int) -> Any:
        try:
            return jax.device_get(self.evaluate(x))
        except (ValueError, ArithmeticError) as error:
            if not counts_as_nan(error, may_fail, phase == Phase.START):
                raise
            return np.full_like(self.blank[0], np.nan), self.blank[1]


def counts_as_nan(error: BaseException, may_fail: Any, is_start: Any) -> bool:
    """Return whether an exception from F stands for NaN, and so is not passed on.

    An overflow does anywhere but at x₀, since it follows a long step. Any error in a value or in
    arithmetic does at a point that `may_fail`, as a probe beyond the edge of the domain.
    """
    overflows = isinstance(error, OverflowError) and not is_start
    return bool(overflows or (may_fail and isinstance(error, ValueError | ArithmeticError)))


@dataclasses.dataclass
class _Watcher:
    """Calls `watch` once for each count of `steps`, and keeps the vectors at which it stops."""

    watch: Watch
    steps: float = -1
    stop: tuple[np.ndarray, ...] = ()

    def stops(self, vectors: np.ndarray, phase: int, steps: float) -> bool:
        if phase != Phase.START and steps > self.steps:
            self.steps, self.stop = steps, tuple(vectors) if self.watch(*vectors) else ()
        return bool(self.stop)


def _with_request(run: Run) -> tuple[Packed, Array]:
    """Pack the run, and put its request into one array, so that it takes one transfer.

    The rows are the query and the `shown` vectors, and each ends in the same four numbers.
    """
    flags = jnp.array([run.is_busy, run.may_fail, run.phase, run.num_steps], run.query.dtype)
    return Packed.of(run), jnp.stack([jnp.append(v, flags) for v in (run.query, *run.shown)])


@functools.partial(jax.jit, static_argnums=0)
def _begun(begin: Callable[..., Run], *inputs: Any) -> tuple[Packed, Array]:
    return _with_request(begin(*inputs))


@functools.partial(jax.jit, donate_argnums=0)
@on_each_platform
def _tell(packed: Packed, f: Array, aux: Any) -> tuple[Packed, Array]:
    def exchange(packed: Packed, f: Array, aux: Any) -> tuple[Packed, Array]:
        run = packed.unpack().tell(f, aux)
        run.show_progress()
        return _with_request(run)

    is_small = jax.eval_shape(Packed.unpack, packed).is_small
    return one_kernel(exchange, packed, f, aux) if is_small else exchange(packed, f, aux)


@jax.jit
@on_each_platform
def _take_derivative(packed: Packed, derivative: Array) -> tuple[Packed, Array]:
    return _with_request(packed.unpack().take_derivative(derivative))


@functools.partial(jax.jit, static_argnums=0)
def _read(end: Callable[..., T], packed: Packed, *more: Any) -> T:
    return end(packed.unpack(), *more)


def _begin(task: Task, aux: Any) -> RootRun:
    return RootRun(task.problem, task.solver(aux))


def _begin_watched(task: Task, aux: Any) -> RootRun:
    return _begin(task, aux).replace(is_watched=True)


def _hand_over(task: Task, packed: Packed) -> RootRun:
    run = packed.unpack()
    return run.replace(solver=Handover.of(run.solver).resume(task, task.outcome(run.solver)))


def _solver(run: RootRun) -> Solver:
    return run.solver


def _outcome(run: RootRun, task: Task) -> Outcome:
    return task.outcome(run.solver)
