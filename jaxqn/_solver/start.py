"""F at x_0, and then B_0: the identity, a probed multiple of it, a matrix or an earlier model."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import when
from jaxqn._jax.pytree import select
from jaxqn._linalg.inverse import invert
from jaxqn._linalg.vectors import dot, norm, norms, one_if_zero, pseudo_random, reduce_axis
from jaxqn._quasi_newton.dense_inverse import DenseInverse
from jaxqn._quasi_newton.limited_inverse import LimitedInverse
from jaxqn._solver.state.approximation import Approximation, WarmStart
from jaxqn._solver.state.iterate import ConvergenceMonitor, Iterate
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.trace import empty_trace

# Beyond this size, one scattered probe gives the mean slope to about 10%.
_FEW_UNKNOWNS = 128
# A probe must change F by this many roundings to give its slope to 1%.
_ROUNDINGS = 100
# If F turns further away from the probe, its secant equation would make B_0 all but singular.
_LEAST_COSINE = 0.1


def _identity(problem: Problem, x: Array) -> DenseInverse | LimitedInverse:
    if problem.plan.storage == "dense":
        return DenseInverse(inverse=jnp.eye(len(x), dtype=x.dtype))
    return LimitedInverse.identity(x, problem.plan.rows)


def before_start(problem: Problem, x0: Array, aux: Any, warm: WarmStart | None) -> Iterate:
    """Return one system's request for F at x0. `aux` is a placeholder for F's own."""
    plan, x0, zero = problem.plan, problem.clip(x0), jnp.int32(0)
    unknown, blank = jnp.full((), jnp.inf, x0.dtype), jnp.zeros_like(x0)
    point = Point(x=x0, f=jnp.full_like(x0, jnp.inf), norm=unknown, aux=aux)
    model = _identity(problem, x0)
    if warm is not None:
        model = select(warm.usable, warm.model.resized(plan.rows), model)
    return Iterate(
        phase=jnp.int32(Phase.START),
        query=x0,
        point=point,
        approximation=Approximation(
            model=model,
            informed=(False if warm is None else warm.usable)
            | jnp.bool_(plan.first_model == "identity"),
            history=problem.method._init(x0, plan.depth),
            direction=blank,
            preconditioned=None if problem.preconditioner is None else blank,
        ),
        best=point,
        start=point,
        start_size=unknown,
        target=-jnp.ones_like(unknown),
        num_steps=zero,
        num_evals=zero,
        num_jacobians=zero,
        monitor=ConvergenceMonitor.new() if problem.atol is None else None,
        trace=empty_trace(plan.trace_rows, x0, plan.traces_x) if plan.trace_rows else None,
        peak=None if plan.window is None else unknown,
    )


def at_start(problem: Problem, it: Iterate, start: Point) -> Iterate:
    """Take in the first evaluation, and end at once if it is of no use."""
    finite = (start.norm < jnp.inf) & reduce_axis(jnp.logical_and, jnp.isfinite(start.x))
    bounds = problem.bounds
    valid = (
        jnp.bool_(True) if bounds is None else reduce_axis(jnp.logical_and, bounds[0] <= bounds[1])
    )
    target = problem.rtol * start.norm
    if problem.atol is None:
        target = jnp.where((target > 0) | (start.norm == 0), target, -1)
    else:
        target = jnp.maximum(problem.atol, target)
    it = it.replace(
        point=start,
        best=start,
        start=start,
        start_size=norm(start.x),
        peak=None if it.peak is None else start.norm,
        target=jnp.where(finite & valid & (target >= 0), target, -1),
    )
    it = it.meeting(problem, start)
    it = it.entering(Phase.FIRST_DIRECTION).entering(Status.NONFINITE_START, ~finite)
    return it.entering(Status.INVALID_BOUNDS, ~valid)


def with_matrix(it: Iterate, matrix: Array) -> Iterate:
    """Make `matrix` B_0."""
    known = it.approximation
    known = known.replace(
        model=DenseInverse(invert(matrix)), informed=jnp.ones_like(known.informed)
    )
    return it.replace(approximation=known).entering(Phase.FIRST_DIRECTION)


def advance(problem: Problem, it: Iterate, trial: Point) -> Iterate:
    """Take in F at x0 or at the probe, and go on until B_0 is known."""
    if problem.plan.first_model == "probe":
        it = when(it.at(Phase.PROBE), lambda it: _probed(problem, it, trial), it)
    # A solve that was stored with a query has its start already.
    pending = it.at(Phase.PENDING)
    it = it.entering(Phase.FIRST_DIRECTION, pending)
    if problem.plan.first_model == "jacobian":
        it = it.entering(Phase.JACOBIAN, pending & ~it.approximation.informed)
    return when(it.at(Phase.START), lambda it: _started(problem, it, trial), it)


def _started(problem: Problem, it: Iterate, trial: Point) -> Iterate:
    it = at_start(problem, it, trial).recorded()
    choice, wanted = problem.plan.first_model, it.running & ~it.approximation.informed
    if (factors := problem.reusable) is not None:
        wanted &= ~factors.valid
    if choice == "matrix":
        return when(wanted, lambda it: with_matrix(it, problem.jacobian), it)
    if choice == "probe":
        return it.replace(query=_probe(problem, it)).entering(Phase.PROBE, wanted)
    return it.entering(Phase.JACOBIAN, wanted) if choice == "jacobian" else it


def _probe(problem: Problem, it: Iterate) -> Array:
    """Return the point that gives B_0 = alpha I.

    In a small system the slope along -F matters most, as the first step goes there. In a large one
    most directions are never visited. The slope along a scattered direction estimates their mean,
    trace(J) / n, which gives the multiple of the identity that is nearest to J.
    """
    start, length = it.start, problem.plan.eps**0.25 * one_if_zero(it.start_size)
    if len(start.x) <= _FEW_UNKNOWNS:
        return problem.nudge(start.x, length * (-start.f / start.norm))
    pattern = pseudo_random(start.x, jnp.int32(0))
    return problem.nudge(start.x, length / norm(pattern) * pattern)


def _probed(problem: Problem, it: Iterate, trial: Point) -> Iterate:
    """Take B_0 from the slope of F along the probe. If it shows none, a Jacobian has to.

    A dense B_0 also meets the probe's secant equation, which is paid for.
    """
    s, y = trial.x - it.start.x, trial.f - it.start.f
    length, height = norms(s, y)
    unit = s / one_if_zero(length)
    along = dot(unit, y)
    found = (jnp.abs(along) >= _ROUNDINGS * problem.plan.eps * it.start.norm) & (height < jnp.inf)
    scale = jnp.where(found, length / along, 1)
    model = it.approximation.model.scaled(scale)
    if problem.plan.storage == "dense":
        aligned = found & (jnp.abs(along) > _LEAST_COSINE * height)
        model = model.appended(jnp.where(aligned, unit - y / along, 0), jnp.where(found, unit, 0))
    it = it.replace(approximation=it.approximation.replace(model=model, informed=found))
    return it.entering(Phase.FIRST_DIRECTION)
