"""When to stop: the explicit tolerance, the budgets, and when the default test is worth running."""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import select_by_branch
from jaxqn._linalg.vectors import norms, reduce_axis
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.phase import Phase, Trigger, between_steps, is_probe, judging
from jaxqn._solver.state.problem import Problem
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import RESIDUAL_REDUCTION

# Beside one pair of probes, a last test gets this share of the budget, up to what noise may need.
_BUDGET_PER_PROBE, _MOST_KEPT = 50, 8


def conclude(problem: Problem, it: Iterate) -> Iterate:
    """Apply the tolerance and the budgets."""
    phase = it.phase
    it = it.entering(Status.MAX_STEPS, between_steps(phase) & (it.num_steps >= problem.max_steps))
    spent = ~it.affords(problem)
    if it.monitor is not None:
        kept = 2 + jnp.minimum(problem.max_evals // _BUDGET_PER_PROBE, _MOST_KEPT)
        spent |= ~it.affords(problem, kept + 1) & _may_be_root(problem, it) & ~is_probe(phase)
    it = it.entering(Status.MAX_EVALS, (phase < 0) & ~judging(phase) & spent)
    return it.entering(Status.SUCCESS, it.best.norm <= it.target)


def _may_be_root(problem: Problem, it: Iterate) -> Array:
    return it.best.norm <= problem.limits.jump * it.origin.norm


def last_resort(problem: Problem, it: Iterate) -> Iterate:
    """Put the default test before a failure. It resumes with that status, and so runs only once."""
    if (monitor := it.monitor) is None:
        return it
    due = (it.phase > 0) & (it.phase != int(Status.JUMP))
    due &= (monitor.resume <= 0) & it.affords(problem, 2)
    due &= _may_be_root(problem, it) & (it.start.norm < jnp.inf)
    monitor = monitor.replace(resume=jnp.where(due, it.phase, monitor.resume))
    return it.replace(monitor=monitor).entering(Phase.TEST, due)


def at_best(it: Iterate) -> Iterate:
    """Turn a last test to the best point. Only a Jacobian there can say that J is regular."""
    last, monitor = it.watched.resume > 0, it.watched
    moves = last & (it.best.norm < it.point.norm)
    unsure = moves | (last & (monitor.vouched != it.num_steps))
    known = it.approximation.replace(direction=jnp.zeros_like(it.query))
    it = select_by_branch(moves, it.replace(point=it.best, approximation=known), it)
    vouched = jnp.where(unsure, -1, monitor.vouched)
    return it.replace(monitor=monitor.replace(singular=monitor.singular | unsure, vouched=vouched))


def give_up(
    problem: Problem, it: Iterate, at_noise: Array, fading: Array | bool = False
) -> Iterate:
    """End a solve that cannot go on, with the status that says why.

    A tiny Newton step is also found at a jump and on a steep wave, so F must have fallen too.
    """
    point, start = it.point, it.start
    if it.monitor is None:
        distance, size = norms(point.x - start.x, point.x)
        near = (RESIDUAL_REDUCTION * point.norm <= start.norm) | (
            distance <= RESIDUAL_REDUCTION * problem.limits.jump * size
        )
    else:
        # So it is where an equation is about to underflow, which no rounding comes near.
        eps, tiny = problem.plan.eps, jnp.finfo(point.f.dtype).tiny
        least = jnp.maximum(eps**2 * jnp.abs(start.f), tiny / eps)
        sunk = (point.f != 0) & (jnp.abs(point.f) < least)
        near = it.has_fallen_to(problem.limits.jump) & ~reduce_axis(jnp.logical_or, sunk)
        # GMRES does not see a faded equation beside the noise of the others.
        near &= ~it.monitor.singular & (problem.plan.storage != "limited")
    limit = at_noise & near & (it.best.norm > 0)
    it = it.entering(Status.STALLED).entering(Status.PLATEAU, fading | it.is_flat)
    if it.monitor is not None:
        # |F| sees only the largest equations, so its least value may be far from the root.
        it = it.replace(best=select_by_branch(limit, point, it.best))
    return it.entering(Status.PRECISION_LIMIT, limit)


def at_noise_level(problem: Problem, it: Iterate) -> Array:
    """Whether every entry of the direction is small enough for noise in F to explain it."""
    distance = problem.limits.jump * jnp.abs(it.point.x)
    return reduce_axis(jnp.logical_and, jnp.abs(it.approximation.direction) <= distance)


def still_moves(problem: Problem, it: Iterate) -> Array:
    """Whether the next step changes some entry by little, but by more than the tolerance."""
    size, change = jnp.abs(it.point.x), jnp.abs(it.approximation.direction)
    moves = (change > problem.limits.tolerance * size) & (change < problem.limits.noise * size)
    return reduce_axis(jnp.logical_or, moves)


def observe(
    problem: Problem,
    it: Iterate,
    size: Array,
    step: Array,
    idle: Array | None = None,
    premature: Array | None = None,
) -> Iterate:
    """Put the default test before the next phase, if the next `step` is tiny beside |x| = `size`
    and that is not known to be `premature`.

    A short one is enough if the last was `idle`, and one below rounding counts as idle itself.
    """
    monitor = it.monitor
    if monitor is None:
        return it
    # A quarter of the test's tolerance, so that the first test usually passes.
    due = step <= problem.limits.tolerance / 4 * jnp.maximum(size, it.start_size)
    due = due if premature is None else due & ~premature
    cause = jnp.full_like(monitor.cause, int(Trigger.CONVERGING))
    if idle is not None:
        stagnating = step <= jnp.where(idle, problem.limits.noise, problem.plan.eps) * size
        due, cause = due | stagnating, jnp.where(stagnating, int(Trigger.STAGNATING), cause)
    due &= (it.num_steps >= monitor.earliest) | (step == 0)
    # The test will overwrite `query`, so the search must propose its trial again.
    resume = it.entering(Phase.SEARCH_STEP, it.at(Phase.SEARCH_TRIAL)).phase
    return it.replace(monitor=monitor.replace(resume=resume, cause=cause)).entering(Phase.TEST, due)


def last_chance(
    problem: Problem, it: Iterate, condition: Array, size: Array, step: Array, cause: Trigger
) -> Iterate:
    """After `observe`, ask for the default test if `condition`: the iterate cannot be improved.

    `step` is the length of the latest Newton step. A long one rules a root out, unless F has
    fallen to rounding level, as it does at roots that are not isolated.
    """
    if it.monitor is None:
        return it
    due = step <= problem.plan.eps ** (1 / 3) * jnp.maximum(size, it.start_size)
    due |= it.point.norm <= problem.limits.jump * it.origin.norm
    monitor = it.monitor.replace(cause=jnp.where(condition, int(cause), it.monitor.cause))
    return it.replace(monitor=monitor).entering(Phase.TEST, condition & due)
