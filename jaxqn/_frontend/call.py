"""The way down from a call: a flat system, a plan, and the task for a driver."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._drivers.task import Task
from jaxqn._frontend import jacobians
from jaxqn._frontend import pattern_choice as patterns
from jaxqn._frontend.arguments import as_tuple
from jaxqn._frontend.blackbox import Blackbox
from jaxqn._frontend.bounds import flat_bounds, flat_tolerances
from jaxqn._frontend.options import Options
from jaxqn._frontend.planning import (
    CallContext,
    beats_dense,
    budgets,
    make_plan,
    method_for,
    wants_pattern,
)
from jaxqn._frontend.system import Residual, System
from jaxqn._jax.chunks import is_sharded
from jaxqn._jax.layout import as_array, namespace
from jaxqn._jax.sharding import Axes, mark_varying, trace_with_all_axes, varying_axes
from jaxqn._jax.tracing.traced_function import inside_jit, is_traced, trace_function
from jaxqn._jax.user_trees import user_leaves
from jaxqn._linalg.sparse.pattern import Pattern
from jaxqn._solver.state.approximation import WarmStart
from jaxqn._solver.state.problem import Plan, Problem


@dataclasses.dataclass(frozen=True)
class Call:
    """A checked call. `staging` says whether it is inside `jit`."""

    system: System
    options: Options
    facts: CallContext
    task: Task
    staging: bool

    def second_plan(self, task: Task) -> Task:
        """Look for the pattern of F, and plan the `task` again with it."""
        system, problem, n = self.system, task.problem, self.facts.n
        found = patterns.detect_in_f(task.function, task.x0, problem.bounds)
        sparsity = patterns.sparsity_for(found, system, self.options, may_call_host=True)
        sparsity = (
            sparsity if sparsity and (self.facts.undecided or beats_dense(sparsity, n)) else None
        )
        facts = dataclasses.replace(self.facts, sparsity=sparsity, undecided=False)
        return task.replace(problem=problem.replace(plan=make_plan(self.options, facts)))

    @property
    def may_replan(self) -> bool:
        """Whether a system that could do without a pattern gets one if it stalls."""
        small = self.facts.n > 1 and not wants_pattern(self.options, self.facts.n)
        return small and patterns.may_detect(self.system, self.options)


def prepare(
    residual: Residual | None,
    x0: Any,
    args: Any,
    options: Options,
    *,
    stepwise: bool = False,
    begun: Plan | None = None,
) -> Call:
    """Check and plan a call. A `stepwise` one has a state, which may have `begun` with a plan."""
    args, staging = as_tuple(args), inside_jit()
    given = x0, user_leaves(args), vars(options)
    known = not (staging or is_traced(given))

    def planned(axes: Axes) -> Call:
        system = System.without_f(x0, axes, args)
        if residual is not None:
            needs_trace = options.jacobian_kind == "autodiff"
            system = residual.system(system, axes, known=known, needs_trace=needs_trace)
        facts, task = _plan_task(system, options, known, staging, stepwise, begun)
        return Call(system, options, facts, task, staging)

    return trace_with_all_axes(planned, given, lambda call: call.task)


def _plan_task(
    system: System, options: Options, known: bool, staging: bool, stepwise: bool, begun: Plan | None
) -> tuple[CallContext, Task]:
    x0, function, earlier = system.x0, system.function, _read_warm_start(options, system.x0)
    bounds = flat_bounds(options.bounds, system.unknowns)
    # A state may go into a compiled program later, so it gets no callback by default.
    may_call_host = not (staging or stepwise)
    if begun is not None and (options.has_pattern or wants_pattern(options, x0.size)):
        sparsity = begun.sparsity
    else:
        pattern = patterns.stated_pattern(system, options, bounds)
        sparsity = patterns.sparsity_for(pattern, system, options, may_call_host=may_call_host)
    functions = trace_option_functions(system, options, sparsity.pattern if sparsity else None)
    eager = known and not is_traced((function, functions))

    # Python can wait and see whether the search needs a pattern, unless there are factors to reuse.
    probes = (
        begun is None and wants_pattern(options, x0.size) and patterns.may_detect(system, options)
    )
    factors = earlier.factors if earlier else None
    waits = eager and options.strategy._has_fallback and not stepwise and factors is None
    if probes and not waits:
        pattern = patterns.detect_in_f(function, x0, bounds)
        sparsity = patterns.sparsity_for(pattern, system, options, may_call_host=may_call_host)
    facts = CallContext(
        n=x0.size,
        itemsize=x0.dtype.itemsize,
        eps=max(system.unknowns.eps, system.equations.eps),
        opaque=function is None or bool(function.program.callbacks),
        sharded=is_sharded(x0),
        eager=eager,
        stepwise=stepwise,
        sparsity=sparsity,
        undecided=probes and waits,
        had_factors=None if earlier is None else factors is not None,
    )
    plan = make_plan(options, facts)
    if factors is not None and factors.sparsity != sparsity:
        # Those of another pattern only keep their room, and only in a traced result.
        factors = None if eager or stepwise else factors.replace(valid=factors.valid & False)
    return facts, _task(system, options, plan, earlier, bounds=bounds, earlier=factors, **functions)


def trace_option_functions(
    system: System, options: Options, pattern: Pattern | None
) -> dict[str, Any]:
    """Trace the functions among the options."""
    jacobian, preconditioner, x0 = options.jacobian, options.preconditioner, system.x0
    functions: dict[str, Any] = dict.fromkeys(("jacobian", "preconditioner", "eta"))
    if options.jacobian_kind == "matrix":
        functions["jacobian"] = jacobians.flat_matrix(jacobian, system)
    elif callable(jacobian) and not python_calls_jacobian(system, options):
        functions["jacobian"] = jacobians.trace_jacobian(jacobian, system, pattern)
    if preconditioner is not None:
        functions["preconditioner"] = jacobians.trace_preconditioner(preconditioner, system)
    if (eta := getattr(options.strategy, "eta", None)) is not None:
        step = mark_varying(jnp.int32(0), varying_axes(x0))
        functions["eta"] = trace_function(lambda k: _scalar(eta(k), x0.dtype), step)
    return functions


def python_calls_jacobian(system: System, options: Options) -> bool:
    """Whether Python calls the `jacobian` itself, as it does an F that is not traced."""
    untraced = system.function is None and system.evaluate is not None
    return untraced and isinstance(options.jacobian, Blackbox)


def _task(
    system: System, options: Options, plan: Plan, warm: WarmStart | None, **parts: Any
) -> Task:
    dtype, n = system.x0.dtype, system.x0.size
    method, strategy = jax.tree.map(
        lambda value: _scalar(value, dtype),
        (method_for(options, plan), options.strategy._numbers()),
    )
    max_steps, max_evals, spare_evals = budgets(options, n)
    is_tree = not jax.tree_util.treedef_is_leaf(jax.tree.structure(options.atol))
    each = is_tree or np.ndim(options.atol)
    problem = Problem(
        method=method,
        atol=None if options.atol is None else _scalar(0 if each else options.atol, dtype),
        atols=flat_tolerances(options.atol, system.equations).astype(dtype) if each else None,
        progress=bool(options.progress),
        rtol=_scalar(options.rtol, dtype),
        max_steps=_scalar(max_steps, np.int32),
        max_evals=_scalar(max_evals, np.int32),
        spare_evals=None if spare_evals is None else _scalar(spare_evals, np.int32),
        strategy=strategy,
        plan=plan,
        **parts,
    )
    if warm is not None:
        shapes, rows = [np.shape(a) for a in jax.tree.leaves(warm.model)], (plan.capacity, n)
        if shapes != (needed := [(n, n)] if plan.storage == "dense" else [(), rows, rows, ()]):
            raise ValueError(
                f"warm_start holds a Jacobian model with shapes {shapes}, but this solve needs "
                f"{needed}. Use a solve of the same size, with the same limited_memory and "
                "sparsity."
            )
    return Task(problem, system.function, system.x0, warm and warm.replace(factors=None))


def _scalar(value: Any, dtype: Any) -> Array:
    if np.ndim(value):
        raise ValueError(
            f"Settings must be scalars, got shape {np.shape(value)}. Use jax.vmap to vary one."
        )
    return namespace(value).asarray(value).astype(dtype)


def _read_warm_start(options: Options, x0: Array) -> WarmStart | None:
    """Return what the warm start has learned, in the dtype of `x0`."""
    if (previous := options.warm_start) is None:
        return None
    if not hasattr(previous, "_learned"):
        raise TypeError(f"warm_start must be a Solution or a State, got {type(previous).__name__}.")
    warm = jax.tree.map(as_array, previous._learned())
    return jax.tree.map(lambda a: a.astype(x0.dtype) if a.dtype.kind == "f" else a, warm)
