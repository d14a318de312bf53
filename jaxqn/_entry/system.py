"""A call with an f: the system on flat real vectors, and the choice of its driver."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxqn._core.problem import Plan
from jaxqn._core.secant import Factorised, Warm
from jaxqn._drivers import batch, loop
from jaxqn._drivers.host import Host
from jaxqn._drivers.sizes import KEPT_BYTES, factor_bytes, model_bytes
from jaxqn._drivers.task import Outcome, Schedule, Task
from jaxqn._entry.arguments import Arguments
from jaxqn._entry.blackbox import Blackbox, Call
from jaxqn._entry.jacobians import JacobianSource
from jaxqn._entry.options import Options
from jaxqn._entry.results import Frame, Solution
from jaxqn._entry.settings import make_task
from jaxqn._entry.sparsity import detected, may_detect, sparsity_for
from jaxqn._entry.tracing import Traced, faithful
from jaxqn._plumbing.bridge import Callback, original_errors
from jaxqn._plumbing.layout import Layout, as_arrays
from jaxqn._plumbing.modes import users_modes
from jaxqn._plumbing.purity import is_plain, remembered
from jaxqn._plumbing.sharding import Axes, settle_axes, vary
from jaxqn._plumbing.staging import Staged, inside_jit, is_traced, stage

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
    """F, traced at most once, with the settings of its solve.

    Attributes:
        eager: Whether all values are known, so that Python can look at results.
        host: F for the Python driver, if it is or calls a blackbox and all values are known.
    """

    _equations: Layout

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
        self._f, self._options, self._stepwise, self._begun = f, options, stepwise, begun
        x0, self._unknowns = flat_start(x0)
        self._staging = inside_jit()
        known = not (self._staging or is_traced((x0, args, vars(options))))
        self.host: Host | None = None
        if known and isinstance(f, Blackbox) and f.has_aux == options.has_aux:
            self._use_blackbox(f, x0, args)
        elif not (known and self._debugs(x0, args)):
            self.task = settle_axes(functools.partial(self._trace, x0, args), (x0, args))
        self.eager = known and not is_traced(self.task)
        if self.eager and self.host is None and self._on_host:
            self._use_python()
        if not callable(options.jacobian) and may_detect(options, x0, self.task.function):
            self._look_for_pattern()
        self._make_room_for_factors()
        options.chosen_linear_solver(x0.size, self.task.problem.plan)  # Refuses one that cannot be.

    @property
    def frame(self) -> Frame:
        plan = self.task.problem.plan
        solver = self._options.chosen_linear_solver(self._unknowns.size, plan)
        return Frame(self._unknowns, self._equations, solver, plan.sparsity)

    def solve(self, schedule: Schedule | None = None) -> Solution:
        if self.host is not None:
            return self.solution(self.host.solve(self.task))
        task = self.task if schedule is None else self.task.replace(schedule=schedule)
        outcome = self.run(self._compiled_solve, task)
        earlier, warm = self._earlier, outcome.warm
        if not self.eager and isinstance(earlier, Factorised) and type(warm) is Warm:
            # Factors that do not fit this solve stay, so that it can be the body of a loop.
            spare = earlier.factors.replace(valid=jnp.zeros_like(warm.usable))
            outcome = outcome.replace(warm=Factorised(warm.model, warm.usable, spare))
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
        pattern, sparsity = detected(function, x0, self.task.problem.bounds), None
        if pattern:
            sparsity = sparsity_for(
                self._options, pattern, function, x0, on_host=self._host_is_near
            )
        layouts = self._unknowns, self._equations
        self.task = make_task(self._options, x0, layouts, function, None, sparsity)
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
        if not self.eager:
            inputs = jax.tree.map(lambda a: lax.stop_gradient(a) if is_traced(a) else a, inputs)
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

    def _use_blackbox(self, box: Blackbox, x0: Array, args: Any) -> None:
        """Set up a blackbox without tracing anything, so that a new one costs no time."""
        layout = self._equations = self._unknowns
        self._arguments, self._arrays = Arguments.split(args)
        call = Call(box, self._arguments, layout, "residual")

        def evaluate(x: np.ndarray) -> tuple[Any, Any]:
            value, aux = call(layout.unflatten(x), self._arrays)
            return layout.flatten(value), aux

        boxed, source = isinstance(self._options.jacobian, Blackbox), self._source(x0)
        self.task = self._task(source, None, staged=not boxed)
        loop.derivative_of(self.task, None)  # Refuses jacobian="autodiff".

        def derivative(it: Any) -> Array:
            return source.at(np.array(it.point.x), self._arrays, self.task.problem.plan.sparsity)

        self.host = Host(evaluate, box.aux.zeros(), derivative if boxed else None)

    def _use_python(self) -> None:
        """Call an f that wraps a blackbox as the user would, operation by operation."""
        function = self.task.function
        assert function is not None

        def evaluate(x: np.ndarray) -> tuple[Any, Any]:
            return self._residual(jnp.asarray(x), *map(jnp.asarray, self._arrays))

        derivative = loop.derivative_of(self.task, function)
        self.host = Host(evaluate, function.blank_output()[1], derivative)

    def _debugs(self, x0: Array, args: Any) -> bool:
        """Under `jax.disable_jit`, set up to call f on values. Returns whether that is done."""
        if not users_modes().no_jit or self._options.jacobian_kind == "autodiff":
            return False
        self._arguments, self._arrays = Arguments.split(args, lambda _: False)
        modes, start = users_modes(), np.asarray(x0).tobytes()

        def call(x: np.ndarray) -> tuple[Any, Any]:
            x = jnp.asarray(x)
            with modes._replace(transfers=None).applied():
                return self._residual(x)

        unused = {start: call(np.asarray(x0))}
        if is_traced(unused):
            return False  # It closes over a value that is being differentiated or vmapped.
        aux = jax.tree.map(jnp.zeros_like, unused[start][1])
        source = self._source(x0)
        self.task = self._task(source, None, staged=True)
        self.host = Host(lambda x: unused.pop(x.tobytes(), None) or call(x), aux, None)
        return True

    def _trace(self, x0: Array, args: Any, axes: Axes) -> Task:
        x0 = vary(x0, axes)

        def trace(holes: Arguments, arrays: list[Any]) -> Traced:
            self._arguments, arrays = holes, vary(arrays, axes)
            if self._staging or axes or not is_plain(holes.structure):
                return self._stage(x0, arrays, axes)
            context = self._unknowns, self._options.has_aux, holes.structure, holes.positions
            staged = functools.partial(self._stage, x0, arrays, axes)
            return remembered(staged, self._f, holes.others, [x0, *arrays], context)

        found = faithful(args, trace)
        assert found.traced is not None
        function, self._equations = found.traced
        self._arguments, self._arrays = found.holes, vary(found.arrays, axes)
        return self._task(self._source(x0), function.with_arguments(self._arrays), staged=True)

    def _source(self, x0: Array) -> JacobianSource:
        layouts = self._unknowns, self._equations
        return JacobianSource(self._options, layouts, x0, self._arguments, self._arrays)

    def _task(self, source: JacobianSource, function: Staged | None, *, staged: bool) -> Task:
        options, begun = self._options, self._begun
        if begun is not None and (options.has_pattern or options.wants_detection(source.x0.size)):
            sparsity = begun.sparsity
        else:
            sparsity = source.sparsity(function, on_host=self._host_is_near)
        jacobian = source.staged(sparsity) if staged else None
        return make_task(options, source.x0, source.layouts, function, jacobian, sparsity)

    def _stage(self, x0: Array, arrays: list[Any], axes: Axes) -> Traced:
        """Return F without its arguments, and the layout of its value."""
        try:
            function = stage(lambda *inputs: vary(self._residual(*inputs), axes), x0, *arrays)
        except jax.errors.JAXTypeError as error:
            error.add_note("jaxqn traces f. Write it with jax.numpy, or wrap it in jaxqn.blackbox.")
            raise
        return function.with_arguments([]), self._equations

    def _residual(self, x: Array, *arrays: Array) -> tuple[Array, Any]:
        value, aux = self._f(self._unknowns.unflatten(x), *self._arguments.join(arrays)), None
        if self._options.has_aux:
            if not (isinstance(value, tuple | list) and len(value) == 2):
                raise TypeError("With has_aux=True, f must return a pair (residual, aux).")
            value, aux = value
        returned, value = value, as_arrays(value, "The result of f")
        self._equations = Layout.of(value)
        if self._equations.size != x.size:
            raise ValueError(self._not_square(returned))
        return self._equations.flatten(value, x.dtype), jax.tree.map(jnp.asarray, aux)

    def _not_square(self, value: Any) -> str:
        unknowns, equations = self._unknowns, self._equations
        hint = " Fix an unknown, or add an equation."
        if equations.size > unknowns.size:
            hint = (
                " Drop an equation that depends on the others, or use least squares, such as "
                "optimistix.least_squares."
            )
        # Only a pair whose first part would do as the residual looks like one with aux.
        pair = isinstance(value, tuple | list) and len(value) == 2 and not self._options.has_aux
        if pair and Layout.of(as_arrays(value[0], "The result of f")).size == unknowns.size:
            hint += " If the second result of f is auxiliary data, pass has_aux=True."
        if equations.is_complex or unknowns.is_complex:
            hint = " A complex entry counts twice; complex equations need a complex x0."
        return (
            f"The system is not square: f returns {equations.size} equation(s) for "
            f"{unknowns.size} unknown(s).{hint}"
        )
