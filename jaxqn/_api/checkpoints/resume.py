"""Going on from the named record alone, when the private rest of a `State` is of no use.

The solve keeps its points, its counts and B, and asks for the same value of F. Its first stage then
begins afresh at the iterate.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from jaxqn._api.checkpoints.record import SHARED_FIELDS, Checkpoint, Private, split
from jaxqn._api.hidden_nans import hide_nans
from jaxqn._frontend.settings import Settings, Signature
from jaxqn._jax.pytree import select
from jaxqn._linalg.vectors import norm
from jaxqn._solver.quick.newton import QuickNewton
from jaxqn._solver.solver import Solver
from jaxqn._solver.start import SLOPE_PROBE
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Plan, Problem


def for_each_system(function: Callable[..., Any], status: Any) -> Callable[..., Any]:
    """Map a function of one system over the batch axes, which are those of a state's `status`."""
    for _ in status.shape:
        function = jax.vmap(function)
    return function


def resume(record: Checkpoint, options: Settings | Signature) -> tuple[Checkpoint, Private]:
    """Return the stored parts of a `State` with these `options`, which may hold a batch."""
    problem = options.outline()
    if isinstance(options, Signature):
        # `step` evaluates F itself, so nobody is working on the query.
        record = record.replace(is_asking=jnp.zeros_like(record.is_asking))
    one = jax.jit(for_each_system(lambda record: _resume_one(record, problem), record.status))
    return one(record)


def _resume_one(record: Checkpoint, problem: Problem) -> tuple[Checkpoint, Private]:
    plan, start = problem.plan, record.start
    solver = Solver.new(problem, start.x, start.aux, None).with_all_stages(problem)
    it = solver.iterate.start_from(start)
    known = it.approximation.replace(
        model=record.model, initialised=record.has_model, history=record.history
    )
    if plan.sparsity is not None:
        # After the first Jacobian, the model holds only updates of factors that are now gone.
        known = select(record.num_jacobians > 0, it.approximation, known)
    it = it.replace(
        approximation=known,
        start_size=norm(start.x),
        **{name: getattr(record, name) for name in SHARED_FIELDS},
    )
    it = it.replace(phase=jnp.where(record.status < 0, _phase(record, it, plan), record.status))
    quick = QuickNewton.resumed(problem, it) if plan.quick else None
    return split(hide_nans(solver.replace(iterate=it)), quick, plan)


def _phase(record: Checkpoint, it: Iterate, plan: Plan) -> jax.Array:
    """Return the phase in which a solve that has not ended goes on."""
    if plan.quick:
        return it.enter(Phase.QUICK_STEP).phase
    it = it.enter(Phase.FIRST_DIRECTION).enter(Phase.RESUMED_QUERY, record.is_asking)
    if plan.first_model == "probe":
        it = it.enter(SLOPE_PROBE, record.is_asking & ~record.has_model & (it.num_evals == 1))
    return it.enter(Phase.START, it.num_evals == 0).phase
