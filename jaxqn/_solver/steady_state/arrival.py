"""When the integration has come to a steady state, so that the root test is worth running.

The test is run once every entry either has stopped moving, to rounding level, or has decayed to
nothing. It judges a point by how far x and F have fallen since a baseline. For a trajectory the
start is a poor baseline, since an entry may begin at zero, rise and decay again. So this module
also keeps the baseline at the peaks of the trajectory. These rules are our own.
"""

from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import when
from jaxqn._linalg.resolvent import Resolvent
from jaxqn._linalg.vectors import max_norm, norm, one_if_zero, reduce_axis
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.monitor import Trigger
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import RUNAWAY_GROWTH
from jaxqn._solver.steady_state.accuracy import StrategyInTime
from jaxqn._solver.steady_state.error_control import TrajectoryHistory
from jaxqn._solver.termination import stopping


def test_if_steady(
    problem: Problem,
    it: Iterate,
    before: Point,
    histories: tuple[TrajectoryHistory, TrajectoryHistory],
    rounding: Array,
    resolvent: Resolvent,
) -> Iterate:
    """After a step in time, run the root test if the motion has ended.

    Args:
        it: The iterate after the step.
        before: The point before the step.
        histories: The history of the trajectory before the step, and after it.
        rounding: How far rounding errors in F move each entry in one step.
        resolvent: It holds the Jacobian.
    """
    (old, new), x, limits = histories, it.point.x, problem.thresholds
    s = x - before.x
    is_tiny = jnp.abs(x) <= limits.tolerance * jnp.abs(old.peak)
    tends_to_zero = is_tiny & (jnp.abs(s) > limits.tolerance * jnp.abs(x))
    has_decayed = tends_to_zero & _is_decay_over(it.point, before, old.peak, new, limits.eps)
    has_stopped = jnp.abs(s) <= jnp.minimum(rounding, limits.noise * max_norm(x))
    is_steady = reduce_axis(jnp.logical_and, has_stopped | has_decayed)

    base_x = jnp.where(has_decayed, old.peak, it.baseline.x)
    base_f = _peak_rates(it, before, histories, resolvent)
    it = it.replace(moving_baseline=Point.at(base_x, base_f, it.baseline.aux))
    it = it.with_direction(jnp.where(tends_to_zero, -x, s))
    return test_if(problem, it, is_steady, rounding, resolvent)


def test_if(
    problem: Problem, it: Iterate, is_steady: Array, rounding: Array, resolvent: Resolvent
) -> Iterate:
    """Run the root test if the motion `is_steady`, or if F is zero."""
    is_zero, size = it.point.norm == 0, norm(it.point.x)
    it = when(is_steady | is_zero, lambda it: _trust_if_held(it, rounding, resolvent), it)
    # The length of the step is no guide here, so `test_if_converged` gets one that says the result.
    step = jnp.where(is_zero, 0, jnp.where(is_steady, problem.plan.eps * size, jnp.inf))
    return stopping.test_if_converged(problem, it, size, step, was_idle=is_steady)


def _trust_if_held(it: Iterate, rounding: Array, resolvent: Resolvent) -> Iterate:
    """Tell the root test if the rates hold x where it is, however far it has come.

    A drift can carry x so far that its rate is lost in rounding, so the root test doubts entries
    that have grown tenfold. But a drift runs along the null space of J. Such an entry is trusted if
    a long step in time would undo half of a displacement from x₀ to x. That step is as long as it
    can be without `rounding` moving such an entry by over ⅛ of its size.
    """
    x, x0 = it.point.x, it.start.x
    has_grown = jnp.abs(x) > RUNAWAY_GROWTH * jnp.abs(x0)
    share = max_norm(jnp.where(has_grown, 8 * rounding / one_if_zero(jnp.abs(x)), 0))
    resolvent = resolvent.factorise(resolvent.shift * one_if_zero(share), x)
    is_held = 2 * jnp.abs(resolvent.null_part(x - x0)) <= jnp.abs(x)
    return it.note_jacobian(is_singular=reduce_axis(jnp.logical_or, has_grown & ~is_held))


def doubts_zeros(problem: Problem) -> bool:
    """Return whether a root with entries that have died out gets one more Jacobian.

    A decay cannot be followed for ever, so it may be taken to end at zero where it ends at a tiny
    positive value, as x(10⁻¹⁶ − x) does. That zero repels, which only an exact derivative can show.
    """
    is_stable = cast(StrategyInTime, problem.strategy).stable
    return is_stable and problem.atol is None and problem.plan.has_exact_jacobian


def request_jacobian_at_zeros(problem: Problem, it: Iterate, history: TrajectoryHistory) -> Iterate:
    """If the root test has just passed, and some entry has died out, ask for J at the root."""
    monitor, has_died = it.test_monitor, _has_died_out(it.best.x, history)
    is_due = (it.phase == int(Status.SUCCESS)) & ~monitor.has_trigger(Trigger.IN_DOUBT)
    is_due &= reduce_axis(jnp.logical_or, has_died) & it.can_afford(problem)
    monitor = monitor.replace(trigger=jnp.where(is_due, int(Trigger.IN_DOUBT), monitor.trigger))
    return it.move_to(it.best, is_due).replace(monitor=monitor).enter(Phase.JACOBIAN, is_due)


def judge_zeros(it: Iterate, history: TrajectoryHistory, diagonal: Array) -> Iterate:
    """Succeed, unless Jᵢᵢ > 0 in an entry that has died out. The failure is final."""
    revives = reduce_axis(jnp.logical_or, _has_died_out(it.point.x, history) & (diagonal > 0))
    it = it.replace(best=it.point).enter(Status.SUCCESS).enter(Status.PRECISION_LIMIT, revives)
    return it.replace(monitor=it.test_monitor.replace(resume_phase=it.phase))


def _has_died_out(x: Array, history: TrajectoryHistory) -> Array:
    return (x == 0) & (history.peak != 0) & history.keeps_sign


def _is_decay_over(
    point: Point, before: Point, peak: Array, history: TrajectoryHistory, eps: float
) -> Array:
    """Return the tiny entries that need not be followed any further.

    A decay may end at a positive value far below its peak. So a shrinking entry is followed down to
    ε² of its peak, or until its rate is about to underflow. One that grows although its rate says
    that it shrinks is moved only by rounding. In a spiral some entry always grows, so one that has
    changed its sign is treated as shrinking.
    """
    size = jnp.abs(point.x)
    is_negligible = size <= eps**2 * jnp.abs(peak)
    is_negligible |= jnp.abs(point.f) < jnp.finfo(size.dtype).tiny / eps**2
    shrinks = (size < jnp.abs(before.x)) | (is_negligible & ~history.keeps_sign)
    return jnp.where(shrinks, is_negligible, jnp.sign(point.x) * before.f < 0)


def _peak_rates(
    it: Iterate,
    before: Point,
    histories: tuple[TrajectoryHistory, TrajectoryHistory],
    resolvent: Resolvent,
) -> Array:
    """Return the largest |Fᵢ| so far, as the baseline for F.

    Earlier values are discounted by the factor by which x has grown since, so that a drift to
    infinity gets no credit for its rate falling. An equation that has been exactly zero for a whole
    step, although its row of J is not, is switched off, and gets the baseline zero. The root test
    then does not suspect it of underflow.
    """
    (old, new), f = histories, it.point.f
    discount = one_if_zero(max_norm(old.peak)) / one_if_zero(max_norm(new.peak))
    peak = jnp.maximum(jnp.minimum(discount, 1) * jnp.abs(it.baseline.f), jnp.abs(f))
    is_off = (f == 0) & (before.f == 0) & (resolvent.terms(jnp.ones_like(f)) > 0)
    return jnp.where(is_off, 0, peak)
