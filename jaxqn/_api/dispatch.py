"""From a planned call to its driver, and from the driver's outcome to a `Solution`."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._api.results import Solution, _Result
from jaxqn._derivative.implicit import Root, TangentRule, attach_derivative
from jaxqn._derivative.linear_solve import LinearSolver
from jaxqn._drivers import batch, eager, loop, rounds
from jaxqn._drivers.host import HostLoop
from jaxqn._drivers.runs import RootRun
from jaxqn._drivers.task import Outcome, Task
from jaxqn._frontend.call import Call, prepare, python_calls_jacobian
from jaxqn._frontend.jacobians import jacobian_at
from jaxqn._frontend.options import Options
from jaxqn._frontend.system import Residual, System
from jaxqn._frontend.workers import round_evaluator
from jaxqn._jax.caches import bounded_jit
from jaxqn._jax.checks import warn
from jaxqn._jax.debug_modes import callers_debug_modes
from jaxqn._jax.layout import Layout
from jaxqn._jax.tracing.callback import with_original_errors
from jaxqn._jax.tracing.traced_function import TracedFunction, is_traced, without_tangents
from jaxqn._jax.user_trees import in_key_order
from jaxqn._solver.state.status import ConvergenceWarning
from jaxqn._solver.strategies import Iteration

T = TypeVar("T")
Result = TypeVar("Result", bound=_Result)
_SEE_DIAGNOSE = "jaxqn.diagnose(f, x, args) looks for equations or unknowns that are at fault."


def host_loop_for(call: Call) -> HostLoop | None:
    """Return the loop in Python if F is to be called on values, and otherwise None."""
    system, sparsity = call.system, call.context.sparsity
    if system.evaluate is None or (system.function and not call.context.eager):
        return None

    def jacobian(x: Any, _: Any) -> Array:
        pattern = sparsity.pattern if sparsity else None
        return jacobian_at(call.options.jacobian, system, pattern, x, *system.args)

    derivative = (
        jacobian if python_calls_jacobian(system, call.options) else loop.derivative_of(call.task)
    )
    return HostLoop(system.evaluate, system.blank, derivative)


def run_compiled(call: Call, driver: Callable[..., T], *inputs: Any) -> T:
    """Return `driver(task, *inputs)`. Tangents are removed first, so no loop is differentiated."""
    task = call.task
    inputs = (task, *inputs) if call.context.eager else without_tangents((task, *inputs))
    return with_original_errors(task.callbacks, lambda: driver(*inputs))


def run_solve(
    call: Call,
    traced_driver: Callable[[Task], Outcome] = batch.solve,
    rule: TangentRule | None = None,
) -> Solution:
    """Run a whole solve, as `run_driver` and `solution_of` describe."""
    return solution_of(call, run_driver(call, traced_driver), rule)


def run_driver(call: Call, traced_driver: Callable[[Task], Outcome] = batch.solve) -> Outcome:
    """Solve in Python for a black box, and otherwise compiled.

    `traced_driver` is used if any input is traced.
    """
    if (host := host_loop_for(call)) is not None:
        return host.solve(call.task)

    def solve(task: Task) -> Outcome:
        # Under `grad` alone, the values are known once their tangents are gone.
        if call.in_jit or is_traced(task):
            return traced_driver(task)
        with jax.core.eval_context():
            return eager.solve(task, call.plan_again, call.may_replan)

    return run_compiled(call, solve)


def run_in_rounds(call: Call, residual: Residual) -> Outcome:
    """Solve with the workers of a black box."""
    task, aux = without_tangents(call.task).replace(function=None), residual.blackbox.aux.zeros()
    run, request = _new_run(task, aux)
    evaluate = round_evaluator(residual, call.system, run.query)
    return _outcome(task, rounds.drive(run, request, evaluate, call.context.eager).solver)


@jax.jit
def _new_run(task: Task, aux: Any) -> tuple[RootRun, rounds.Request]:
    run = RootRun(task.problem, task.solver(aux).with_all_stages(task.problem))
    return run, rounds.Request.of(run.query, task.problem.plan.workers, 0)


_outcome = jax.jit(Task.outcome)


def solution_of(call: Call, outcome: Outcome, rule: TangentRule | None = None) -> Solution:
    """Return `outcome` in the structure of the user's x0 and F.

    If any input is traced, the result gets a derivative from the `rule`. The default is that for a
    regular Jacobian.
    """
    system, problem = call.system, call.task.problem
    function, preconditioner = system.function, problem.preconditioner
    if call.context.eager or function is None:
        rule = function = preconditioner = None
    elif rule is None:
        rule = LinearSolver.of(call.options.linear_solver, problem.plan, _solve_by_iteration)
    # Equal programs may have different custom rules, so a cached derivative could be another's.
    has_rules = any(f is not None and f.program.has_rules for f in (function, preconditioner))
    root = Root(outcome.x, outcome.aux, outcome.status, outcome.num_jacobians, system.x0)
    x, residual, aux = (_unflatten_root if has_rules else _compiled_unflatten_root)(
        (system.unknowns, system.equations),
        rule,
        call.options.failed_derivative,
        root,
        outcome.f,
        function,
        preconditioner,
    )
    return Solution(**result_fields(system, outcome, x, residual, aux), _noise=outcome.noise)


def result_fields(
    system: System, outcome: Outcome, x: Any, residual: Any, aux: Any
) -> dict[str, Any]:
    """Return the fields of a result, with the pytrees x, F and aux in the user's order of keys."""
    orders = system.unknowns.order, system.equations.order, system.aux_order
    x, residual, aux = map(in_key_order, (x, residual, aux), orders)
    x, trace = system.sharded_like_x0(x), outcome.trace
    if trace is not None and callers_debug_modes().nans:
        trace = jax.tree.map(lambda a: jnp.where(a != a, -1, a), trace)
    outcome = outcome.replace(trace=trace, aux=aux)
    return Solution._of(outcome, x, residual, system.unknowns)._shared_fields()


def _solve_by_iteration(product: Callable[[Array], Array], b: Array) -> Array:
    """Solve the linear system `product`(z) = b, by the search of the strategy `Iteration`."""
    tolerance = float(np.finfo(b.dtype).eps) ** 0.8
    options = Options(
        strategy=Iteration(fallback=False), atol=0.0, rtol=tolerance, limited_memory=True
    )
    call = prepare(Residual(lambda z: product(z) - b, False), jnp.zeros_like(b), (), options)
    return loop.solve(call.task, vmapped=True).x


def _unflatten_root(
    layouts: tuple[Layout, Layout],
    rule: TangentRule | None,
    if_failed: str,
    root: Root,
    f: Array,
    function: TracedFunction | None,
    preconditioner: TracedFunction | None,
) -> tuple[Any, Any, Any]:
    """Return x, F and aux in the `layouts` of x and F, with derivatives if there is a `rule`."""
    if rule is not None and function is not None:
        root = attach_derivative(rule, if_failed, function, root, preconditioner)
    unknowns, equations = layouts
    return unknowns.unflatten(root.x), equations.unflatten(f), root.aux


_compiled_unflatten_root = bounded_jit(_unflatten_root, static=3)


def warn_of_failure(solution: Result) -> Result:
    """Warn the caller of the public function, if the status is known to be a failure."""
    status = solution.status
    known = not isinstance(status, jax.core.Tracer) and status.is_fully_addressable
    if known and np.any(np.asarray(status)):
        warn(f"{solution.message} {_SEE_DIAGNOSE}", ConvergenceWarning)
    return solution
