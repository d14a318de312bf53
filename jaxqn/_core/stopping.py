"""When to stop: the explicit tolerance, the budgets, and when the default test is worth running."""

import jax.numpy as jnp
from jax import Array

from jaxqn._core.iterate import Iterate
from jaxqn._core.phase import Phase, between_steps, judging
from jaxqn._core.problem import Problem
from jaxqn._core.status import Status
from jaxqn._linalg.vectors import fold, largest, norm
from jaxqn._plumbing.pytree import select

# The root test probes this many times as far as its tolerance, and F must grow as many times. A
# bounded oscillation or a jump cannot do that.
MARGIN = 16
# Noise never excuses a relative error in x above this, even in float32.
_MOST_NOISE = 1e-4


def conclude(problem: Problem, it: Iterate) -> Iterate:
    """Apply the tolerance and the budgets."""
    phase = it.phase
    it = it.entering(Status.MAX_STEPS, between_steps(phase) & (it.num_steps >= problem.max_steps))
    it = it.entering(Status.MAX_EVALS, (phase < 0) & ~judging(phase) & ~it.affords(problem))
    return it.entering(Status.SUCCESS, it.best.norm <= it.target)


def give_up(it: Iterate, condition: Array, at_noise: Array) -> Iterate:
    """End a solve that cannot go on, if `condition`, with the status that says why."""
    it = it.entering(Status.STALLED, condition)
    it = it.entering(Status.PRECISION_LIMIT, condition & at_noise)
    return it.entering(Status.PLATEAU, condition & (it.best.norm == 0))


def tolerance(problem: Problem) -> float:
    """Return the relative change in x that may explain a residual.

    It is 4e-12 in float64 and 1e-5 in float32: room for the rounding of a long expression.
    """
    return 2 * problem.plan.eps**0.75


def outer_size(it: Iterate) -> Array:
    """Return, for each entry, the larger of its size at the start and the largest entry of x."""
    return jnp.maximum(jnp.abs(it.start.x), largest(it.point.x))


def noise_distance(problem: Problem, it: Iterate) -> Array:
    """Return, for each entry, the change in x that may explain the residual of a noisy F."""
    eps = problem.plan.eps
    relative = min(eps**0.5, _MOST_NOISE) * jnp.abs(it.point.x)
    return jnp.maximum(relative, MARGIN * eps * outer_size(it))


def at_noise_level(problem: Problem, it: Iterate) -> Array:
    """Whether every entry of the direction is small enough for noise in F to explain it."""
    return fold(jnp.logical_and, jnp.abs(it.approximation.direction) <= noise_distance(problem, it))


def observe(
    problem: Problem, it: Iterate, size: Array, step: Array, fresh: bool = False
) -> Iterate:
    """Put the default test before the next phase, if the next `step` is tiny beside |x| = `size`.

    After a failed test the step must shrink tenfold, or come from a `fresh` Jacobian.
    """
    monitor, point = it.monitor, it.point
    if monitor is None:
        return it
    # An eighth of the test's tolerance, so that the first test usually passes.
    due = step <= tolerance(problem) / 8 * jnp.maximum(size, it.start_size)
    if not fresh:
        due &= step < 0.1 * monitor.step
    # The test will overwrite `query`, so the search must propose its trial again.
    resume = it.entering(Phase.SEARCH_STEP, it.at(Phase.SEARCH_TRIAL)).phase
    monitor = monitor.replace(resume=resume, step=jnp.where(due, step, monitor.step))
    marked = monitor.replace(milestone=point.norm, reach=jnp.abs(point.x))
    monitor = select(point.norm < 0.5 * monitor.milestone, marked, monitor)
    return it.replace(monitor=monitor).entering(Phase.TEST, due)


def last_chance(
    problem: Problem, it: Iterate, condition: Array, size: Array, step: Array
) -> Iterate:
    """After `observe`, ask for a last default test if `condition`: the iterate cannot be improved.

    `step` is the length of the latest Newton step. A long one rules a root out, unless F has
    fallen to rounding level, as it does at roots that are not isolated.
    """
    if it.monitor is None:
        return it
    near = step <= problem.plan.eps ** (1 / 3) * jnp.maximum(size, it.start_size)
    due = near | (it.point.norm <= tolerance(problem) * it.start.norm)
    monitor = it.monitor.replace(
        noisy=due & (step <= norm(noise_distance(problem, it))), step=jnp.where(near, step, 0)
    )
    request = it.replace(monitor=monitor, phase=monitor.resume).entering(Phase.TEST, due)
    return select(condition, request, it)
