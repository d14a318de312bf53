"""Steps in time with error control. As the motion dies they grow, and become Newton's method."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import when
from jaxqn._jax.pytree import Record, select
from jaxqn._linalg.resolvent import DenseResolvent, Resolvent, SparseResolvent
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._linalg.vectors import dot, max_norm, maxima, norm, one_if_zero, reduce_axis
from jaxqn._solver.state.approximation import WarmStart
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Plan, Point, Problem
from jaxqn._solver.state.status import Status
from jaxqn._solver.steady_state import rosenbrock
from jaxqn._solver.steady_state.error_control import TrajectoryHistory
from jaxqn._solver.termination import stopping

# The first step is this share of the shortest time scale at x0.
_FIRST = 0.03
# The next step aims at this share of the length that would just pass, within these factors.
_SAFETY, _MOST_SHRINKING, _MOST_GROWTH = 0.85, 0.1, 6
# Sparse factors are kept unless the step could grow by this factor.
_WORTH_FACTORS = 1.5
# The most steps on one Jacobian.
_OLDEST = 10
# The rounding of an equation, in machine epsilons of its terms.
_ROUNDINGS = 8


class TimeStepper(Record):
    """A `Fallback`, and the only stage of its strategy.

    Attributes:
        h: The length of the step in time, or zero before the first.
        growth: The factor for the next.
        number: That of the stage under way.
        noise: How far rounding in F moves each entry in this step.
        age: The steps since the last true Jacobian, or -1 while one is awaited.
        retried: Whether the last step was rejected.
        ahead: The `course` after this step.
        sizes: What the changes in this step are relative to.
    """

    resolvent: Resolvent
    course: TrajectoryHistory
    ahead: TrajectoryHistory
    h: Array
    growth: Array
    number: Array
    stages: rosenbrock.Stages
    noise: Array
    sizes: Array
    age: Array
    retried: Array

    @staticmethod
    def blank(plan: Plan, x: Array) -> "TimeStepper":
        zeros, zero, count = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.int32(0)
        if plan.sparsity is None:
            square = jnp.zeros((len(x), len(x)), x.dtype)
            resolvent: Resolvent = DenseResolvent(square, zero, square)
        else:
            factors = Factors.blank(plan.sparsity, x.dtype)
            resolvent = SparseResolvent(factors.values, zero, factors)
        course, stages = TrajectoryHistory.at(zeros, zeros), (zeros,) * rosenbrock.STAGES
        return TimeStepper(
            resolvent=resolvent,
            course=course,
            ahead=course,
            h=zero,
            growth=zero + 1,
            number=count,
            stages=stages,
            noise=zeros,
            sizes=zeros,
            age=count - 1,
            retried=zero != 0,
        )

    def advance(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "TimeStepper"]:
        pair = transition(
            it.at(Phase.REGION_TRIAL), TimeStepper._arrived, problem, (it, self), trial
        )
        pair = transition(it.at(Phase.FACTORISE), TimeStepper._begun, problem, pair)
        staging = it.at(Phase.FACTORISE) | it.at(Phase.NEWTON_TRIAL)
        pair = transition(staging, TimeStepper._staged, problem, pair, trial)
        done = staging & (pair[1].number == rosenbrock.STAGES)
        return transition(done, TimeStepper._judged, problem, pair)

    def next_step(
        self, problem: Problem, it: Iterate, allowed: Array
    ) -> tuple[Iterate, "TimeStepper"]:
        spent = (it.phase == int(Status.MAX_EVALS)) | (it.phase == int(Status.MAX_STEPS))
        if it.monitor is not None:
            it = it.entering(Status.PLATEAU, it.at(Phase.REGION_STEP) & (it.point.norm == 0))
        due = allowed & (it.at(Phase.STUCK) | it.at(Phase.REGION_STEP))
        # Autodiff is cheap beside a factorisation. Lanes that all ask for it also stay in step.
        lifetime = min(problem.plan.price(len(it.query)) // 2 + 1, _OLDEST)
        if problem.plan.derivatives or problem.plan.jacobian == "function":
            lifetime = 0 if problem.plan.sparsity is None else _OLDEST
        stale = (self.age < 0) | (self.age >= lifetime) | (self.retried & (self.age > 0))
        if problem.plan.sparsity is not None and problem.plan.derivatives:
            stale |= (self.growth != 1) & (self.age > 0)
        it = it.entering(Phase.FACTORISE, due).entering(Phase.JACOBIAN, due & stale)
        return it.entering(Status.NO_REST, spent), self.replace(
            age=jnp.where(due & stale, -1, self.age)
        )

    def learned(self, warm: WarmStart) -> WarmStart:
        return warm

    def _begun(self, problem: Problem, it: Iterate) -> tuple[Iterate, "TimeStepper"]:
        """Take over a new Jacobian, and factorise for the new length."""
        x, f, kind, fresh = it.point.x, it.point.f, jnp.finfo(self.h.dtype), self.age < 0
        latest = problem.latest.entries if problem.plan.sparsity is None else problem.latest.values
        resolvent = self.resolvent.replace(values=jnp.where(fresh, latest, self.resolvent.values))
        rates = maxima(jnp.abs(resolvent.diagonal()), jnp.where(x == 0, 0, jnp.abs(f / x)))
        opening = self.h == 0
        h = jnp.where(opening, _FIRST / one_if_zero(jnp.maximum(*rates)), self.growth * self.h)
        h = jnp.clip(h, kind.tiny / kind.eps, kind.eps / kind.tiny)

        def factorised(resolvent: Resolvent) -> Resolvent:
            return resolvent.shifted(1 / (rosenbrock.GAMMA * h))

        if problem.plan.sparsity is None:
            resolvent = factorised(resolvent)
        else:
            resolvent = when(fresh | (h != self.h), factorised, resolvent)
        rounding = _ROUNDINGS * problem.plan.eps
        return it, self.replace(
            resolvent=resolvent,
            course=select(opening, TrajectoryHistory.at(x, f), self.course),
            h=h,
            number=jnp.zeros_like(self.number),
            stages=tuple(map(jnp.zeros_like, self.stages)),
            noise=rounding * (resolvent.spread(resolvent.terms(x) + jnp.abs(f)) + jnp.abs(x)),
            age=jnp.maximum(self.age, 0),
        )

    def _staged(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "TimeStepper"]:
        """Solve for a stage, and ask for F at the next. NaN there ends the step at once."""
        number, f = self.number, jnp.where(self.number == 0, it.point.f, trial.f)
        u = self.resolvent.solve_keeping_zeros(f + rosenbrock.carried(number, self.stages) / self.h)
        stages = tuple(jnp.where(number == j, u, old) for j, old in enumerate(self.stages))
        x = it.point.x + rosenbrock.offset(number + 1, stages)
        x = self.course.signed(x, it.point.x, self.noise)
        number = jnp.where(
            reduce_axis(jnp.logical_and, jnp.isfinite(x)), number + 1, rosenbrock.STAGES
        )
        it = it.asking(Phase.NEWTON_TRIAL, jnp.where(jnp.isfinite(x), problem.clip(x), jnp.nan))
        return it, self.replace(stages=stages, number=number)

    def _judged(self, problem: Problem, it: Iterate) -> tuple[Iterate, "TimeStepper"]:
        """Choose the next length, and ask for F at the end of a step that is good enough."""
        error, feeds_itself = rosenbrock.error(self.stages), self.resolvent.diagonal() > 0
        step = self.course.judged(problem, it, self.h, it.query, error, self.noise, feeds_itself)
        # Rounding in J adds this much to a conserved total, and no estimate of the error sees it.
        leak = problem.plan.eps * self.resolvent.spread(self.resolvent.terms(it.query - it.point.x))
        # The total is as large as the entries that the step mixes, even where one of them is zero.
        totals = jnp.maximum(step.sizes, self.resolvent.shift * self.resolvent.spread(step.sizes))
        leak = max_norm(leak / totals) / problem.strategy.accuracy
        step = step._replace(error=jnp.maximum(step.error, leak))
        passes = (step.error <= 1) & reduce_axis(jnp.logical_and, jnp.isfinite(it.query))
        growth = jnp.clip(_SAFETY / jnp.cbrt(step.error), _MOST_SHRINKING, _MOST_GROWTH)
        growth = jnp.where(growth > 0, growth, _MOST_SHRINKING)
        # Once only rounding moves x, longer steps would only make the conserved totals drift.
        drifts = max_norm(it.query - it.point.x) > _ROUNDINGS * problem.plan.eps * max_norm(
            it.query
        )
        growth = jnp.where((step.motion == 0) & drifts, 1 / 2, growth)
        growth = jnp.where(self.retried | ~passes, jnp.minimum(growth, 1), growth)
        if problem.plan.sparsity is not None:
            growth = jnp.where(passes & (growth > _SAFETY) & (growth < _WORTH_FACTORS), 1, growth)
        stage = self.replace(growth=growth, ahead=step.history, sizes=step.sizes)
        query = jnp.where(self.course.first_to_cross(step.history), 0, it.query)
        asking = it.asking(Phase.REGION_TRIAL, query)
        return select(passes, (asking, stage), stage._rejected(it))

    def _rejected(self, it: Iterate) -> tuple[Iterate, "TimeStepper"]:
        """The motion ends at a step that fails although it is too short to move x."""
        x, kind, zero = it.point.x, jnp.finfo(self.h.dtype), jnp.zeros_like(self.h)
        ends = reduce_axis(jnp.logical_and, self.h * jnp.abs(it.point.f) <= kind.eps * jnp.abs(x))
        ends |= self.h <= kind.tiny / kind.eps
        it = it.entering(Phase.REGION_STEP).entering(Status.NO_REST, ends)
        growth = jnp.where(self.growth < _SAFETY, self.growth, _MOST_SHRINKING)
        return it.stepped(zero, zero + 1), self.replace(growth=growth, retried=zero == 0)

    def _arrived(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "TimeStepper"]:
        resolvent, s, one = self.resolvent, trial.x - it.point.x, jnp.ones_like(self.h)
        if problem.plan.sparsity is None and not problem.plan.derivatives:
            resolvent = self._updated(problem, s, trial.f - it.point.f)
        stage = self.replace(
            resolvent=resolvent, course=self.ahead, age=self.age + 1, retried=one == 0
        )
        moved = it.replace(point=trial).stepped(one, one).entering(Phase.REGION_STEP)
        moved = moved.replace(approximation=it.approximation.replace(direction=s))
        if it.monitor is not None:
            moved = self._observed(problem, moved, it.point)
        # The first change of sign has been stopped at zero. Unless the rate there leads on, it is
        # an error, so a flow that keeps its signs never loses them. Either way the step is redone.
        course, stopped = self.course, self.course.first_to_cross(self.ahead)
        leads_on = reduce_axis(jnp.logical_or, stopped & ~(jnp.sign(course.peak) * trial.f >= 0))
        course = course.replace(one_signed=course.one_signed & ~(stopped & leads_on))
        arrives = (trial.norm < jnp.inf) & ~reduce_axis(jnp.logical_or, stopped)
        return select(arrives, (moved, stage), self.replace(course=course)._rejected(it))

    def _updated(self, problem: Problem, s: Array, y: Array) -> Any:
        """Broyden's update, in relative changes. It adds values of F, and so keeps the laws."""
        c = s / self.sizes
        square = dot(c, c)
        c = jnp.where(square > problem.plan.eps, c / self.sizes / square, 0)
        change = (y - self.resolvent.times(s))[:, None] * c[None]
        return self.resolvent.replace(values=self.resolvent.values + change)

    def _observed(self, problem: Problem, it: Iterate, before: Point) -> Iterate:
        """Ask for the default test once each entry is still, or on its way to zero."""
        x, f, s, limits = it.point.x, it.point.f, it.approximation.direction, problem.limits
        vanishes = jnp.abs(x) <= limits.tolerance * jnp.abs(self.course.peak)
        vanishes &= jnp.abs(s) > limits.tolerance * jnp.abs(x)
        # A decay may end far below its start. So it is followed a long way down, or until it
        # underflows, or until rounding moves it against its rate.
        deep = jnp.abs(x) <= limits.eps**2 * jnp.abs(self.course.peak)
        deep |= jnp.abs(f) < jnp.finfo(x.dtype).tiny / limits.eps**2
        # In a spiral some entry always grows.
        decays = (jnp.abs(x) < jnp.abs(before.x)) | (deep & ~self.ahead.one_signed)
        gone = jnp.where(decays, deep, jnp.sign(x) * before.f < 0)
        still = jnp.abs(s) <= jnp.minimum(self.noise, limits.noise * max_norm(x))
        rests = reduce_axis(jnp.logical_and, still | (vanishes & gone))
        # The test asks that F has fallen since the start, where it may have been minute. Here it
        # must have fallen from its peak, which fades as x grows so that a drift gets no credit.
        fading = one_if_zero(max_norm(self.course.peak)) / one_if_zero(max_norm(self.ahead.peak))
        peak = jnp.maximum(jnp.minimum(fading, 1) * jnp.abs(it.start.f), jnp.abs(f))
        is_off = (f == 0) & (before.f == 0) & (self.resolvent.terms(jnp.ones_like(x)) > 0)
        # Likewise, an entry that rose before it vanished is small beside its peak.
        origin = jnp.where(vanishes & gone, self.course.peak, it.start.x)
        it = it.replace(
            start=Point.at(origin, jnp.where(is_off, 0, peak), it.start.aux),
            approximation=it.approximation.replace(direction=jnp.where(vanishes, -x, s)),
        )
        size = norm(x)
        step = jnp.where(it.point.norm == 0, 0, jnp.where(rests, limits.eps * size, jnp.inf))
        return stopping.observe(problem, it, size, step, idle=rests)
