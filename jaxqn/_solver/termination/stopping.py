"""When to stop: the user's tolerance, the budgets, and the moments for the root test.

The root test costs evaluations, so it is run only when it is likely to pass: when the next step is
tiny, when a stage can get no further, and once more before a failure is reported. Below, p is the
next step, ε the machine epsilon, τ the test's tolerance and ν its threshold for noise.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import select_by_branch
from jaxqn._linalg.vectors import norms, reduce_axis
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.monitor import Trigger
from jaxqn._solver.state.phase import AWAITS_TEST_VALUE, BETWEEN_STEPS, DECIDING_TEST, Phase
from jaxqn._solver.state.problem import Problem
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import RESIDUAL_REDUCTION

# Near a root, some of the budget is kept back for a last test: one pair of probes, and one more
# evaluation for every 50 in the budget, up to the 8 more that noise may need.
_BUDGET_PER_RESERVED, _MOST_RESERVED = 50, 8


def apply_tolerance_and_budgets(problem: Problem, it: Iterate) -> Iterate:
    """End the solve if ‖F‖ has reached the target, or if its steps or evaluations are spent."""
    if it.noise is not None and it.monitor is not None:
        is_due = it.noise.has_candidate & (it.phase != int(Status.SUCCESS))
        it = it.replace(noise=it.noise.replace(has_candidate=jnp.zeros_like(is_due)))
        it = it.interrupt(Phase.WITHIN_NOISE, is_due & it.can_afford(problem, 2))
    phase = it.phase
    has_no_steps = BETWEEN_STEPS.contains(phase) & (it.num_steps >= problem.max_steps)
    it = it.enter(Status.MAX_STEPS, has_no_steps)
    has_no_evals = ~it.can_afford(problem)
    if it.monitor is not None:
        reserved = 2 + jnp.minimum(problem.max_evals // _BUDGET_PER_RESERVED, _MOST_RESERVED)
        needs_reserve = _may_be_root(problem, it) & ~AWAITS_TEST_VALUE.contains(phase)
        has_no_evals |= needs_reserve & ~it.can_afford(problem, reserved + 1)
    it = it.enter(Status.MAX_EVALS, (phase < 0) & ~DECIDING_TEST.contains(phase) & has_no_evals)
    return it.enter(Status.SUCCESS, it.best.norm <= it.target)


def _may_be_root(problem: Problem, it: Iterate) -> Array:
    """Return whether the least ‖F‖ is at most √ε times the first, or 10⁻⁴ times in float32."""
    return it.best.norm <= problem.thresholds.negligible * it.baseline.norm


def test_if_converged(
    problem: Problem,
    it: Iterate,
    size: Array,
    step: Array,
    was_idle: Array | None = None,
    is_premature: Array | None = None,
) -> Iterate:
    """After a step, interrupt the stage for the root test if the next step is small.

    With ‖x‖ = `size` and ‖p‖ = `step`, the test is run if

        ‖p‖ ≤ (τ / 4) max(‖x‖, ‖x₀‖),

    unless the stage knows that this `is_premature`. The quarter makes it likely that the first test
    passes. A stage that says whether its last step `was_idle`, with no progress, also gets the test
    when it stagnates: ‖p‖ ≤ ν‖x‖ after an idle step, or ‖p‖ ≤ ε‖x‖ after any.

    If the test fails, the solve goes on in the phase that `it` has now.
    """
    monitor, limits = it.monitor, problem.thresholds
    if monitor is None:
        return it
    is_due = step <= limits.tolerance / 4 * jnp.maximum(size, it.start_size)
    is_due = is_due if is_premature is None else is_due & ~is_premature
    trigger = jnp.full_like(monitor.trigger, int(Trigger.CONVERGING))
    if was_idle is not None:
        stagnates = step <= jnp.where(was_idle, limits.noise, limits.eps) * size
        is_due, trigger = is_due | stagnates, jnp.where(stagnates, int(Trigger.STAGNATING), trigger)
    is_due &= (it.num_steps >= monitor.earliest_step) | (step == 0)
    # The test will overwrite `query`, so a search must propose its trial again.
    resume_phase = it.enter(Phase.SEARCH_STEP, it.at(Phase.SEARCH_TRIAL)).phase
    monitor = monitor.replace(resume_phase=resume_phase, trigger=trigger)
    return it.replace(monitor=monitor).enter(Phase.BEGIN_TEST, is_due)


def test_if_stalled(
    problem: Problem, it: Iterate, has_stalled: Array, size: Array, step: Array, trigger: Trigger
) -> Iterate:
    """Run the root test if the stage `has_stalled` at a point that may be a root.

    With ‖x‖ = `size` and the length ‖p‖ = `step` of the latest Newton step, that means

        ‖p‖ ≤ ε^⅓ max(‖x‖, ‖x₀‖),

    or that ‖F‖ has all but vanished. The step can stay long at a root that is not isolated. Call
    this after `test_if_converged`, which records where to go on.
    """
    if (monitor := it.monitor) is None:
        return it
    has_short_step = step <= problem.plan.eps ** (1 / 3) * jnp.maximum(size, it.start_size)
    has_vanished = it.point.norm <= problem.thresholds.negligible * it.baseline.norm
    monitor = monitor.replace(trigger=jnp.where(has_stalled, int(trigger), monitor.trigger))
    is_due = has_stalled & (has_short_step | has_vanished)
    return it.replace(monitor=monitor).enter(Phase.BEGIN_TEST, is_due)


def test_before_failing(problem: Problem, it: Iterate) -> Iterate:
    """If the solve has just failed with a very small ‖F‖, run the root test one last time.

    The status of the failure is stored as the phase in which to resume. So it stands if the test
    fails too, and shows that the last test has been had.
    """
    if (monitor := it.monitor) is None:
        return it
    has_failed = (
        (it.phase > 0) & (it.phase != int(Status.JUMP)) & (it.phase != int(Status.SINGULAR))
    )
    is_untested = monitor.resume_phase <= 0
    is_promising = _may_be_root(problem, it) & (it.baseline.norm < jnp.inf)
    is_due = has_failed & is_untested & is_promising & it.can_afford(problem, 2)
    monitor = monitor.replace(resume_phase=jnp.where(is_due, it.phase, monitor.resume_phase))
    return it.replace(monitor=monitor).enter(Phase.BEGIN_TEST, is_due)


def move_last_test_to_best(it: Iterate) -> Iterate:
    """If this is the test of `test_before_failing`, make the best point the iterate.

    No step is known there. And J is assumed singular, which makes the test stricter, unless a
    regular Jacobian has just been taken at that very point.
    """
    monitor = it.test_monitor
    is_last = monitor.resume_phase > 0
    moves = is_last & (it.best.norm < it.point.norm)
    is_unknown = moves | (is_last & (monitor.jacobian_step != it.num_steps))
    at_best = it.replace(point=it.best).with_direction(jnp.zeros_like(it.query))
    monitor = monitor.replace(
        singular=monitor.singular | is_unknown,
        jacobian_step=jnp.where(is_unknown, -1, monitor.jacobian_step),
    )
    return select_by_branch(moves, at_best, it).replace(monitor=monitor)


def give_up(
    problem: Problem, it: Iterate, has_tiny_step: Array, is_on_plateau: Array | bool = False
) -> Iterate:
    """End a solve that cannot go on, as `PRECISION_LIMIT`, `PLATEAU` or `STALLED`.

    The first needs more than a Newton step at the level of noise (`has_tiny_step`), since that is
    also found at a jump and on a steep wave. F must have fallen too.
    """
    has_fallen = _has_fallen_in_norm if it.monitor is None else _has_fallen_in_each_equation
    is_at_limit = has_tiny_step & has_fallen(problem, it) & (it.best.norm > 0)
    it = it.enter(Status.STALLED).enter(Status.PLATEAU, is_on_plateau | it.has_met_plateau)
    if it.monitor is not None:
        # ‖F‖ sees only the largest equations, so its least value may be far from the root.
        it = it.replace(best=select_by_branch(is_at_limit, it.point, it.best))
    return it.enter(Status.PRECISION_LIMIT, is_at_limit)


def _has_fallen_in_norm(problem: Problem, it: Iterate) -> Array:
    """Return whether ‖F‖ has fallen 100-fold, or x₀ was already too near to x for that."""
    point, start = it.point, it.start
    distance, size = norms(point.x - start.x, point.x)
    began_near = distance <= RESIDUAL_REDUCTION * problem.thresholds.negligible * size
    return (RESIDUAL_REDUCTION * point.norm <= start.norm) | began_near


def _has_fallen_in_each_equation(problem: Problem, it: Iterate) -> Array:
    """Return whether every equation has all but vanished, and none is merely fading away.

    An equation that is below ε² of its first value, or about to underflow, is far below any
    rounding error, and so is on an asymptote. Nor can such an equation be ruled out if J is
    singular, or if the step comes from GMRES, which does not see it beside the noise of the others.
    """
    f, eps = it.point.f, problem.plan.eps
    least = jnp.maximum(eps**2 * jnp.abs(it.start.f), jnp.finfo(f.dtype).tiny / eps)
    is_fading = reduce_axis(jnp.logical_or, (f != 0) & (jnp.abs(f) < least))
    is_reliable = ~it.test_monitor.singular & (problem.plan.storage != "limited")
    return it.has_fallen_to(problem.thresholds.negligible) & ~is_fading & is_reliable


def is_step_at_noise_level(problem: Problem, it: Iterate) -> Array:
    """Return whether |p| ≤ √ε |x| in every entry, or |p| ≤ 10⁻⁴ |x| in float32."""
    distance = problem.thresholds.negligible * jnp.abs(it.point.x)
    return reduce_axis(jnp.logical_and, jnp.abs(it.direction) <= distance)


def is_any_entry_converging(problem: Problem, it: Iterate) -> Array:
    """Return whether τ|x| < |p| < ν|x| in some entry.

    Such an entry is nearly found, but would fail the root test, however small ‖p‖ is.
    """
    size, step, limits = jnp.abs(it.point.x), jnp.abs(it.direction), problem.thresholds
    is_converging = (step > limits.tolerance * size) & (step < limits.noise * size)
    return reduce_axis(jnp.logical_or, is_converging)
