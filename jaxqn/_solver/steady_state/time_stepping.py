"""Integration of dx/dt = F(x) to a steady state, with steps that grow as the motion dies.

Each step is one of the method in `rosenbrock.py`. If its error is r times the allowed one
(`error_control.py`), the step is accepted for r ≤ 1, and the next has the length

    h ← h · min(max(0.85 / ∛r, 0.1), 6).

Near a steady state the error vanishes and h grows without bound, so the steps become those of
Newton's method. This is pseudo-transient continuation, but with error control, so that the state it
finds is the one that the trajectory from x₀ reaches. `arrival.py` says when to stop.

References:
    Kelley and Keyes, Convergence analysis of pseudo-transient continuation, SIAM Journal on
        Numerical Analysis 35 (1998), 508-523.
"""

from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import when
from jaxqn._jax.pytree import select
from jaxqn._linalg.matrices import DenseMatrix
from jaxqn._linalg.resolvent import Resolvent
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._linalg.vectors import dot, max_norm, maxima, one_if_zero, reduce_axis
from jaxqn._solver.stage import Fallback
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.phase import Kind, Phase, new_phase
from jaxqn._solver.state.problem import Plan, Point, Problem
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import ROUNDINGS
from jaxqn._solver.steady_state import arrival, rosenbrock
from jaxqn._solver.steady_state.accuracy import accuracy_of
from jaxqn._solver.steady_state.error_control import ErrorEstimate, TimeStep, TrajectoryHistory
from jaxqn._solver.steady_state.step_rounding import drift_ratio, rounding_of_step

_END = new_phase(Kind.VALUE, "steps in time")  # the end of a step
TIME_STEP = new_phase(Kind.BETWEEN_STEPS, "steps in time")  # take the next step
_INNER_POINT = new_phase(Kind.VALUE, "steps in time")  # the point of a Rosenbrock stage

# The first step is this share of the shortest time scale at x₀.
_FIRST_STEP = 0.03
# The next step aims at this share of the length that would just pass, within these factors.
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.85, 0.1, 6
# A new h needs new sparse factors, so it is kept unless it could grow by this factor.
_GROWTH_WORTH_FACTORS = 1.5
# The most steps on one Jacobian.
_MOST_STEPS_PER_JACOBIAN = 10


class TimeStepper(Fallback[DenseMatrix | Factors]):
    """The state of the integration. It is a `Fallback`, and the only stage of its strategy.

    Attributes:
        resolvent: J, and the factors of I / (γh) − J.
        history: The record of the accepted steps.
        next_history: That record with the present step, in case it is accepted.
        h: The length of the present step, or zero before the first.
        growth: The factor by which h changes for the next step.
        stage_index: The number of Rosenbrock stages that are complete.
        stages: Their vectors uᵢ.
        rounding: How far rounding errors in F move each entry in this step.
        scales: The scales of the entries in this step's error test.
        age: The steps since the last true Jacobian, or −1 while a new one is awaited.
        was_rejected: Whether the last step was rejected.
    """

    resolvent: Resolvent
    history: TrajectoryHistory
    next_history: TrajectoryHistory
    h: Array
    growth: Array
    stage_index: Array
    stages: rosenbrock.Stages
    rounding: Array
    scales: Array
    age: Array
    was_rejected: Array

    @staticmethod
    def placeholder(resolvent: Resolvent, x: Array) -> "TimeStepper":
        zeros, zero, none = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.int32(0)
        history = TrajectoryHistory.begin(zeros, zeros)
        return TimeStepper(
            resolvent=resolvent,
            history=history,
            next_history=history,
            h=zero,
            growth=zero + 1,
            stage_index=none,
            stages=(zeros,) * rosenbrock.STAGES,
            rounding=zeros,
            scales=zeros,
            age=none - 1,
            was_rejected=zero != 0,
        )

    def advance(
        self, problem: Problem, it: Iterate, trial: Point, jacobian: DenseMatrix | Factors
    ) -> tuple[Iterate, Self]:
        if arrival.doubts_zeros(problem):
            diagonal = self.resolvent.replace(values=jacobian.entries).diagonal
            has_jacobian = it.at(Phase.JUDGE_JACOBIAN)
            it = when(
                has_jacobian, lambda it: arrival.judge_zeros(it, self.history, diagonal()), it
            )
        cls, pair, begins = type(self), (it, self), it.at(Phase.FACTORISE)
        pair = transition(it.at(_END), cls._finish_step, problem, pair, trial)
        pair = transition(begins, cls._begin_step, problem, pair, jacobian)
        has_stage = begins | it.at(_INNER_POINT)
        pair = transition(has_stage, cls._solve_stage, problem, pair, trial)
        is_complete = has_stage & (pair[1].stage_index == rosenbrock.STAGES)
        return transition(is_complete, cls._assess_step, problem, pair)

    def request_step(
        self, problem: Problem, it: Iterate, allowed: Array, jacobian: DenseMatrix | Factors
    ) -> tuple[Iterate, Self]:
        """Begin the next step, with a new Jacobian if one is due. A spent budget is `NO_REST`."""
        is_spent = (it.phase == int(Status.MAX_EVALS)) | (it.phase == int(Status.MAX_STEPS))
        if it.monitor is not None:
            # Where F = 0, the root test has just failed, and no step can move x.
            it = it.enter(Status.PLATEAU, it.at(TIME_STEP) & (it.point.norm == 0))
        if arrival.doubts_zeros(problem):
            it = arrival.request_jacobian_at_zeros(problem, it, self.history)
        is_due = allowed & (it.at(Phase.STUCK) | it.at(TIME_STEP))
        renews = is_due & self._needs_jacobian(problem.plan, len(it.query))
        it = it.enter(Phase.FACTORISE, is_due).enter(Phase.JACOBIAN, renews)
        return it.enter(Status.NO_REST, is_spent), self.replace(age=jnp.where(renews, -1, self.age))

    def _needs_jacobian(self, plan: Plan, n: int) -> Array:
        """Return whether J is too old, or is a likely cause of the last rejection.

        An exact dense Jacobian is cheap beside its factorisation, and is taken in every step. That
        also keeps the lanes of a batch together. One by sparse autodiff is taken whenever h
        changes, since new factors are needed anyway. Differences are reused for longer the more
        they cost.
        """
        lifetime = min(plan.jacobian_cost(n) // 2 + 1, _MOST_STEPS_PER_JACOBIAN)
        if plan.has_exact_jacobian:
            lifetime = 0 if plan.sparsity is None else _MOST_STEPS_PER_JACOBIAN
        is_old = self.age > 0
        needs = (self.age < 0) | (self.age >= lifetime) | (self.was_rejected & is_old)
        if plan.sparsity is not None and plan.driver_differentiates:
            needs |= (self.growth != 1) & is_old
        return needs

    def _begin_step(
        self, problem: Problem, it: Iterate, jacobian: DenseMatrix | Factors
    ) -> tuple[Iterate, Self]:
        """Choose h, and factorise I / (γh) − J with the new `jacobian`, if there is one."""
        x, f, kind, is_new = it.point.x, it.point.f, jnp.finfo(self.h.dtype), self.age < 0
        values = jnp.where(is_new, jacobian.entries, self.resolvent.values)
        resolvent, is_first = self.resolvent.replace(values=values), self.h == 0
        rates = maxima(jnp.abs(resolvent.diagonal()), jnp.where(x == 0, 0, jnp.abs(f / x)))
        h = jnp.where(
            is_first, _FIRST_STEP / one_if_zero(jnp.maximum(*rates)), self.growth * self.h
        )
        h = jnp.clip(h, kind.tiny / kind.eps, kind.eps / kind.tiny)

        def factorise(resolvent: Resolvent) -> Resolvent:
            return resolvent.factorise(1 / (rosenbrock.GAMMA * h), x)

        if problem.plan.sparsity is None:
            resolvent = factorise(resolvent)
        else:
            resolvent = when(is_new | (h != self.h), factorise, resolvent)

        return it, self.replace(
            resolvent=resolvent,
            history=select(is_first, TrajectoryHistory.begin(x, f), self.history),
            h=h,
            stage_index=jnp.zeros_like(self.stage_index),
            stages=tuple(map(jnp.zeros_like, self.stages)),
            rounding=rounding_of_step(resolvent, it.point, problem.plan.eps),
            age=jnp.maximum(self.age, 0),
        )

    def _solve_stage(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, Self]:
        """Solve for the next uᵢ, and ask for F at the point of the stage after it.

        After the last stage, that point is the end of the step. A NaN skips the remaining stages.
        """
        index, f = self.stage_index, jnp.where(self.stage_index == 0, it.point.f, trial.f)
        right_side = f + rosenbrock.coupling_term(index, self.stages) / self.h
        u = self.resolvent.solve_keeping_zeros(right_side)
        stages = tuple(jnp.where(index == j, u, old) for j, old in enumerate(self.stages))
        x = it.point.x + rosenbrock.offset(index + 1, stages)
        x = self.history.undo_rounded_signs(x, it.point.x, self.rounding)
        index = jnp.where(
            reduce_axis(jnp.logical_and, jnp.isfinite(x)), index + 1, rosenbrock.STAGES
        )
        it = it.request(_INNER_POINT, jnp.where(jnp.isfinite(x), problem.clip(x), jnp.nan))
        return it, self.replace(stages=stages, stage_index=index)

    def _assess_step(self, problem: Problem, it: Iterate) -> tuple[Iterate, Self]:
        """Test the step that ends at `it.query`. If it passes, ask for F there.

        The first step in which any entry changes its sign is cut off at zero in that entry.
        `_finish_step` then sees whether the rate there leads on.
        """
        accuracy = accuracy_of(problem)
        step = TimeStep(
            h=self.h,
            x=it.query,
            error=rosenbrock.error(self.stages),
            rounding=self.rounding,
            is_autocatalytic=self.resolvent.diagonal() > 0,
        )
        estimate = self.history.estimate_error(it.point, step, accuracy)
        x, eps = it.point.x, problem.plan.eps
        drift = drift_ratio(self.resolvent, x, step.x - x, estimate.scales, accuracy, eps)
        estimate = estimate._replace(ratio=jnp.maximum(estimate.ratio, drift))
        passes = (estimate.ratio <= 1) & reduce_axis(jnp.logical_and, jnp.isfinite(step.x))
        stepper = self.replace(
            growth=self._next_growth(problem.plan, it, estimate, passes),
            next_history=estimate.history,
            scales=estimate.scales,
        )
        end = jnp.where(self.history.first_to_change_sign(estimate.history), 0, step.x)
        return select(passes, (it.request(_END, end), stepper), stepper._reject(it))

    def _next_growth(
        self, plan: Plan, it: Iterate, estimate: ErrorEstimate, passes: Array
    ) -> Array:
        """Return the factor for h by the module's formula. It is at most 1 around a rejection."""
        growth = jnp.clip(_SAFETY / jnp.cbrt(estimate.ratio), _MOST_SHRINKING, _MOST_GROWTH)
        growth = jnp.where(growth > 0, growth, _MOST_SHRINKING)  # The ratio may be NaN.
        # Once only rounding errors move x, longer steps would just make the conserved totals drift.
        moves = max_norm(it.query - it.point.x) > ROUNDINGS * plan.eps * max_norm(it.query)
        growth = jnp.where((estimate.motion == 0) & moves, 1 / 2, growth)
        growth = jnp.where(self.was_rejected | ~passes, jnp.minimum(growth, 1), growth)
        if plan.sparsity is None:
            return growth
        return jnp.where(passes & (growth > _SAFETY) & (growth < _GROWTH_WORTH_FACTORS), 1, growth)

    def _reject(self, it: Iterate) -> tuple[Iterate, Self]:
        """Count a rejected step, and shorten the next.

        Give up if this one could not even move x.
        """
        x, kind, zero = it.point.x, jnp.finfo(self.h.dtype), jnp.zeros_like(self.h)
        is_futile = reduce_axis(
            jnp.logical_and, self.h * jnp.abs(it.point.f) <= kind.eps * jnp.abs(x)
        )
        is_futile |= self.h <= kind.tiny / kind.eps
        it = it.enter(TIME_STEP).enter(Status.NO_REST, is_futile).count_step(zero, zero + 1)
        growth = jnp.where(self.growth < _SAFETY, self.growth, _MOST_SHRINKING)
        return it, self.replace(growth=growth, was_rejected=zero == 0)

    def _finish_step(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, Self]:
        """Move to the end of the step, unless F is not finite there or it was cut off at zero.

        A step that was cut off is taken again. If the rate at zero leads on across it, the entry
        may then change its sign. Otherwise the change was an error of the method. So a flow that
        keeps its concentrations positive is never given a negative one.
        """
        resolvent, s, one = self.resolvent, trial.x - it.point.x, jnp.ones_like(self.h)
        if problem.plan.sparsity is None and not problem.plan.driver_differentiates:
            resolvent = self._broyden_update(s, trial.f - it.point.f, problem.plan.eps)
        stepper = self.replace(
            resolvent=resolvent, history=self.next_history, age=self.age + 1, was_rejected=one == 0
        )
        # The best guess of the next step is the last one.
        moved = it.replace(point=trial).count_step(one, one).enter(TIME_STEP).with_direction(s)
        if it.monitor is not None:
            histories = self.history, self.next_history
            moved = arrival.test_if_steady(
                problem, moved, it.point, histories, self.rounding, self.resolvent
            )

        history, is_cut = self.history, self.history.first_to_change_sign(self.next_history)
        leads_on = reduce_axis(jnp.logical_or, is_cut & ~(jnp.sign(history.peak) * trial.f >= 0))
        history = history.replace(keeps_sign=history.keeps_sign & ~(is_cut & leads_on))
        accepted = (trial.norm < jnp.inf) & ~reduce_axis(jnp.logical_or, is_cut)
        return select(accepted, (moved, stepper), self.replace(history=history)._reject(it))

    def _broyden_update(self, s: Array, y: Array, eps: float) -> Resolvent:
        """Return J + (y − J s) cᵀ, Broyden's update in the scaled variables of the error test.

        If wᵀF = 0 and wᵀJ = 0, the same holds after it, so the conservation laws are kept.
        """
        scaled = s / self.scales
        square = dot(scaled, scaled)
        c = jnp.where(square > eps, scaled / self.scales / square, 0)
        change = (y - self.resolvent.times(s))[:, None] * c[None]
        return self.resolvent.replace(values=self.resolvent.values + change)
