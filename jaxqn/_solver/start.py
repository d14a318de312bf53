"""The start of a solve: F(x₀), and then the first approximation B₀.

B₀ is the identity, the user's matrix, the true Jacobian, the result of an earlier solve or, as a
rule, αI. The slope α comes from one more evaluation, at x₀ + s for a short step s:

    α = sᵀy / sᵀs,   y = F(x₀ + s) − F(x₀).

This is the multiple of the identity that fits the secant equation best. It makes the first step
independent of a common factor in F, which the choice B₀ = I does not.
"""

from typing import Any, cast

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import when
from jaxqn._jax.pytree import select
from jaxqn._linalg.inverse import invert
from jaxqn._linalg.singularity import is_inverse
from jaxqn._linalg.vectors import (
    dot,
    norm,
    norms,
    one_if_zero,
    pseudo_random,
    reduce_axis,
    row_indices,
)
from jaxqn._quasi_newton.dense_inverse import DenseInverse
from jaxqn._quasi_newton.limited_inverse import LimitedInverse
from jaxqn._quasi_newton.update import secant_update
from jaxqn._solver.state.approximation import Approximation, WarmStart
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.monitor import ConvergenceMonitor
from jaxqn._solver.state.noise_levels import NoiseLevels
from jaxqn._solver.state.phase import Kind, Phase, new_phase
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.trace import empty_trace

SLOPE_PROBE = new_phase(Kind.VALUE, "search")  # a point near x₀, whose secant gives α

# Beyond this size, the slope along one random direction gives the mean slope to about 10%.
_FEW_UNKNOWNS = 128
# F must change by this many rounding errors for the slope to be known to 1%.
_ROUNDINGS = 100
# If the cosine between s and y is smaller, the secant equation would make B₀ all but singular.
_LEAST_COSINE = 0.1


def new_iterate(problem: Problem, x0: Array, aux: Any, warm: WarmStart | None) -> Iterate:
    """Return the iterate that asks for F(x₀), for one system. `aux` has the shapes of F's aux."""
    plan, x0, zero = problem.plan, problem.clip(x0), jnp.int32(0)
    unknown, zeros = jnp.full((), jnp.inf, x0.dtype), jnp.zeros_like(x0)
    point = Point(x=x0, f=jnp.full_like(x0, jnp.inf), norm=unknown, aux=aux)
    model = _identity(problem, x0)
    if warm is not None:
        model = select(warm.usable, warm.model.resize(plan.search_capacity), model)
    is_warm = False if warm is None else warm.usable
    return Iterate(
        phase=jnp.int32(Phase.START),
        query=x0,
        point=point,
        approximation=Approximation(
            model=model,
            initialised=is_warm | jnp.bool_(plan.first_model == "identity"),
            history=problem.method._init(x0, plan.depth),
            direction=zeros,
            preconditioned=None if problem.preconditioner is None else zeros,
        ),
        best=point,
        start=point,
        start_size=unknown,
        target=-jnp.ones_like(unknown),
        num_steps=zero,
        num_evals=zero,
        num_jacobians=zero,
        monitor=ConvergenceMonitor.new(x0) if problem.atol is None else None,
        trace=empty_trace(plan.trace_rows, x0, plan.traces_x) if plan.trace_rows else None,
        noise=NoiseLevels.new(x0) if plan.has_noise or plan.measures_noise else None,
    )


def _identity(problem: Problem, x: Array) -> DenseInverse | LimitedInverse:
    if problem.plan.storage == "dense":
        return DenseInverse(inverse=jnp.eye(len(x), dtype=x.dtype))
    return LimitedInverse.identity(x, problem.plan.search_capacity)


def set_start(problem: Problem, it: Iterate, start: Point) -> Iterate:
    """Record F(x₀) and the target for ‖F‖. Fail at once if the start or the bounds are unusable."""
    is_finite = (start.norm < jnp.inf) & reduce_axis(jnp.logical_and, jnp.isfinite(start.x))
    has_valid_bounds = jnp.bool_(True)
    if problem.bounds is not None:
        lower, upper = problem.bounds
        has_valid_bounds = reduce_axis(jnp.logical_and, lower <= upper)
    it = it.start_from(start).replace(
        best=select(it.best.norm < start.norm, it.best, start),
        start_size=norm(start.x),
        target=jnp.where(is_finite & has_valid_bounds, problem.target(start.norm), -1),
    )
    it = it.apply_equation_atols(problem, start)
    it = it.enter(Phase.FIRST_DIRECTION).enter(Status.NONFINITE_START, ~is_finite)
    return it.enter(Status.INVALID_BOUNDS, ~has_valid_bounds)


def set_first_matrix(problem: Problem, it: Iterate, matrix: Array) -> Iterate:
    """Make `matrix` B₀.

    A singular Jacobian would throw x along its null space. So unless the user or the paper asks for
    it, it gives way to the nearest multiple of the identity, with α = trace(J) / n.
    """
    old, inverse = it.approximation, invert(matrix)
    if problem.plan.jacobian == "auto" and problem.strategy._has_fallback:
        is_diagonal = row_indices(matrix) == row_indices(matrix[0])[None]
        slope = reduce_axis(jnp.add, reduce_axis(jnp.add, jnp.where(is_diagonal, matrix, 0)))
        guess = jnp.where(is_diagonal, len(matrix) / one_if_zero(slope), 0)
        inverse = jnp.where(is_inverse(inverse, matrix), inverse, guess)
    new = old.replace(model=DenseInverse(inverse), initialised=jnp.ones_like(old.initialised))
    return it.replace(approximation=new).enter(Phase.FIRST_DIRECTION)


def advance(problem: Problem, it: Iterate, trial: Point) -> Iterate:
    """Take in F at `trial` if that is x₀ or the slope probe, and go on towards B₀."""
    if problem.plan.first_model == "probe":
        it = when(it.at(SLOPE_PROBE), lambda it: _take_slope(problem, it, trial), it)
    return when(it.at(Phase.START), lambda it: _take_first_value(problem, it, trial), it)


def _take_first_value(problem: Problem, it: Iterate, trial: Point) -> Iterate:
    """Record F(x₀), and ask for what B₀ needs, unless a warm start has supplied it."""
    it = set_start(problem, it, trial)
    it = it.replace(noise=it.noise and it.noise.at_start(problem, trial))
    it = it if problem.plan.quick else it.write_trace_row()
    source, needs_model = problem.plan.first_model, it.running & ~it.approximation.initialised
    if (factors := problem.reusable_factors) is not None:
        needs_model &= ~factors.valid
    if source == "matrix":
        return when(
            needs_model, lambda it: set_first_matrix(problem, it, cast(Array, problem.jacobian)), it
        )
    if source == "probe":
        return it.replace(query=_slope_probe(problem, it)).enter(SLOPE_PROBE, needs_model)
    return it.enter(Phase.JACOBIAN, needs_model) if source == "jacobian" else it


def _slope_probe(problem: Problem, it: Iterate) -> Array:
    """Return the point x₀ + s that gives α, with ‖s‖ = ε^¼ ‖x₀‖, or more if F is noisy.

    In a small system the slope along −F matters most, since the first step goes there. In a large
    one, most directions are never visited. The slope along a random direction estimates their mean,
    trace(J) / n, which is the α that brings αI nearest to J in the Frobenius norm.
    """
    start = it.start
    share: Array | float = problem.plan.eps**0.25
    if problem.noise is not None:
        share = jnp.maximum(share, it.precision(problem) ** 0.5)
    length = share * one_if_zero(it.start_size)
    if len(start.x) <= _FEW_UNKNOWNS:
        return problem.perturb(start.x, length * (-start.f / start.norm))
    random = pseudo_random(start.x, jnp.int32(0))
    return problem.perturb(start.x, length / norm(random) * random)


def _take_slope(problem: Problem, it: Iterate, trial: Point) -> Iterate:
    """Set B₀ = αI. If F shows no slope, B₀ stays uninitialised, and the fallback takes over.

    A dense B₀ also gets Broyden's update for this step, since its evaluation is already paid for.
    """
    s, y = trial.x - it.start.x, trial.f - it.start.f
    length, y_length = norms(s, y)
    unit = s / one_if_zero(length)
    along = dot(unit, y)
    rounding = _ROUNDINGS * problem.plan.eps * it.start.norm
    has_slope = (jnp.abs(along) >= rounding) & (y_length < jnp.inf)
    inverse_slope = jnp.where(has_slope, length / along, 1)
    model = it.approximation.model.times_scalar(inverse_slope)
    if problem.plan.storage == "dense":
        is_aligned = has_slope & (jnp.abs(along) > _LEAST_COSINE * y_length)
        # With c = s / ‖s‖ and H = I / α, both cᵀs and cᵀH y are ‖s‖.
        update = secant_update(s, inverse_slope * y, unit, (length, length), is_aligned)
        model = model.append(update.u, update.c)
    it = it.replace(approximation=it.approximation.replace(model=model, initialised=has_slope))
    return it.enter(Phase.FIRST_DIRECTION)


def resume(problem: Problem, it: Iterate, trial: Point) -> Iterate:
    """Take in the value that a checkpoint had asked for, and begin the first stage afresh."""
    it = it.count_evaluation(problem, trial).move_to(trial, trial.norm < it.point.norm)
    it = it.enter(Phase.FIRST_DIRECTION)
    if problem.plan.first_model == "jacobian":
        return it.enter(Phase.JACOBIAN, ~it.approximation.initialised)
    return it
