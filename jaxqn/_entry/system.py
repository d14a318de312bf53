"""A call with an f: the system on flat real vectors, and the choice of its driver."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array

from jaxqn._core.problem import Plan
from jaxqn._core.secant import Factorised, Warm
from jaxqn._drivers import batch, loop
from jaxqn._drivers.host import Host
from jaxqn._drivers.sizes import KEPT_BYTES, factor_bytes, model_bytes
from jaxqn._drivers.task import Outcome, Schedule, Task
from jaxqn._entry import hosts
from jaxqn._entry.blackbox import Blackbox
from jaxqn._entry.jacobians import JacobianSource
from jaxqn._entry.options import Options
from jaxqn._entry.residual import Residual
from jaxqn._entry.results import Frame, Solution
from jaxqn._entry.settings import make_task
from jaxqn._entry.sparsity import detected, may_detect, sparsity_for
from jaxqn._plumbing.bridge import Callback, original_errors
from jaxqn._plumbing.layout import Layout, as_arrays
from jaxqn._plumbing.modes import users_modes
from jaxqn._plumbing.sharding import Axes, settle_axes, vary
from jaxqn._plumbing.staging import Staged, inside_jit, is_traced, without_tangents
from jaxqn._sparse.analysis import Sparsity

T = TypeVar("T")

# Room for factors of this size takes no time to speak of, even in a solve that makes none.
_TRACED_BYTES = 2**23


def flat_start(x0: Any) -> tuple[Array, Layout]:
    x0 = as_arrays(x0, "x0")
    layout = Layout.of(x0)
    if layout.size == 0:
        raise ValueError("x0 is empty. A system needs at least one unknown.")
    return layout.flatten(x0), layout


class System:
    """F with the settings of its solve.

    Attributes:
        eager: Whether all values are known, so that Python can look at results.
        host: F for the Python driver, if that is the one to use.
    """

    def __init__(
        self,
        f: Callable[..., Any],
        x0: Any,
        args: Any,
        options: Options,
        *,
        stepwise: bool = False,
        begun: Plan | None = None,
    ) -> None:
        """A `stepwise` solve has a state, which may have been `begun` with a plan."""
        if not callable(f):
            raise TypeError(f"f must be a function f(x, *args), got {f!r}.")
        self._options, self._stepwise, self._begun = options, stepwise, begun
        x0, unknowns = flat_start(x0)
        self._residual, self._staging = Residual(f, args, unknowns, options.has_aux), inside_jit()
        known = not (self._staging or is_traced((x0, args, vars(options))))
        self.host: Host | None = None
        if known and isinstance(f, Blackbox) and f.has_aux == options.has_aux:
            self.task = self._task(x0, None)
            self.host = hosts.for_blackbox(f, self._source(x0), self.task)
        else:
            if known and users_modes().no_jit and options.jacobian_kind != "autodiff":
                self.host = hosts.for_debugging(self._residual, x0)
            trace = functools.partial(self._trace, x0)
            self.task = self._task(x0, None) if self.host else settle_axes(trace, (x0, args))
        self.eager = known and not is_traced(self.task)
        if self.eager and self.host is None and self._on_host:
            self.host = hosts.for_wrapper(self._residual, self.task)
        if not callable(options.jacobian) and may_detect(options, x0, self.task.function):
            self._look_for_pattern()
        self._make_room_for_factors()
        options.chosen_linear_solver(x0.size, self.task.problem.plan)  # Refuses one that cannot be.

    @property
    def frame(self) -> Frame:
        f, plan = self._residual, self.task.problem.plan
        solver = self._options.chosen_linear_solver(f.unknowns.size, plan)
        return Frame(f.unknowns, f.equations, solver, plan.sparsity)

    def solve(self, schedule: Schedule | None = None) -> Solution:
        if self.host is not None:
            return self.solution(self.host.solve(self.task))
        task = self.task if schedule is None else self.task.replace(schedule=schedule)
        outcome = self.run(self._compiled_solve, task)
        earlier, warm = self._earlier, outcome.warm
        if not self.eager and isinstance(earlier, Factorised) and type(warm) is Warm:
            # Factors that do not fit this solve stay, so that it can be the body of a loop.
            spare = earlier.factors.replace(valid=jnp.zeros_like(warm.usable))
            outcome = outcome.replace(warm=warm.with_factors(spare))
        return self.solution(outcome)

    def _compiled_solve(self, task: Task) -> Outcome:
        # Under `grad` alone, the values are known once their tangents are gone.
        staged = self._staging or is_traced(task)
        return batch.solve(task) if staged else loop.solve_lazily(task, self._decided)

    @property
    def _earlier(self) -> Warm | None:
        previous = self._options.warm_start
        return None if previous is None else previous._learned()

    def _look_for_pattern(self) -> None:
        """Detect it now, unless Python can wait and see whether the search needs one."""
        waits = self.eager and self.task.has_fallback and not self._stepwise
        if waits and not isinstance(self._earlier, Factorised):
            self.task = self.task.replace(problem=self.task.problem.planned(undecided=True))
        elif self._begun is None:
            self._decided()

    def _decided(self) -> Task:
        function, x0 = self.task.function, self.task.x0
        assert function is not None
        pattern, near = detected(function, x0, self.task.problem.bounds), self._host_is_near
        sparsity = (
            sparsity_for(self._options, pattern, function, x0, on_host=near) if pattern else None
        )
        self.task = self._task(x0, function, sparsity)
        self._make_room_for_factors()
        return self.task

    @property
    def _host_is_near(self) -> bool:
        """A state may go into a compiled program later, so it gets no callback by default."""
        return not (self._staging or self._stepwise)

    def _make_room_for_factors(self) -> None:
        """A traced result has that room whether or not it is used, so it must be small. After a
        warm start it has the same as the earlier result."""
        problem, size = self.task.problem, factor_bytes(self.task)
        if problem.plan.sparsity is None or self._stepwise:
            return
        keeps = size <= (KEPT_BYTES if self.eager else max(model_bytes(self.task), _TRACED_BYTES))
        if not self.eager and isinstance(self._options.warm_start, Solution):
            keeps = problem.earlier is not None
        self.task = self.task.replace(problem=problem.planned(keeps_factors=keeps))

    def run(self, driver: Callable[..., T], *inputs: Any) -> T:
        """Call a compiled driver. Nothing is differentiated through its loop."""
        inputs = inputs if self.eager else without_tangents(inputs)
        return original_errors(self._callbacks, lambda: driver(*inputs))

    def solution(self, outcome: Outcome) -> Solution:
        """Give `outcome` the user's structure, and its derivative."""
        if self.eager:
            return self.frame.solution(outcome)
        return self.frame.solution(outcome, self.task.function, self.task.problem.preconditioner)

    @property
    def _callbacks(self) -> list[Any]:
        staged = (self.task.function, self.task.problem.jacobian, self.task.problem.preconditioner)
        return [c for s in staged if isinstance(s, Staged) for c in s.program.callbacks]

    @property
    def _on_host(self) -> bool:
        callbacks = self.task.function.program.callbacks if self.task.function else []
        return any(isinstance(callback, Callback) for callback in callbacks)

    def _trace(self, x0: Array, axes: Axes) -> Task:
        x0 = vary(x0, axes)
        return self._task(x0, self._residual.traced(x0, axes, self._staging))

    def _source(self, x0: Array) -> JacobianSource:
        f = self._residual
        return JacobianSource(self._options, (f.unknowns, f.equations), x0, f.holes, f.arrays)

    def _task(self, x0: Array, function: Staged | None, found: Sparsity | None = None) -> Task:
        """Build the task, with a pattern that has been `found` in F or else the user's."""
        options, begun, source = self._options, self._begun, self._source(x0)
        if begun is not None and (options.has_pattern or options.wants_detection(x0.size)):
            found = begun.sparsity
        elif found is None:
            found = source.sparsity(function, on_host=self._host_is_near)
        # The driver of a blackbox calls a Jacobian of that kind itself.
        direct = function is None and all(
            isinstance(f, Blackbox) for f in (self._residual.f, options.jacobian)
        )
        jacobian = None if direct else source.staged(found)
        return make_task(
            options, x0, source.layouts, function, jacobian, found, stepwise=self._stepwise
        )
