"""Newton's method for an F that consists of many small independent systems, such as a diagonal one.

One step length for all would hold every system to the pace of the hardest. So system i has its own
radius Δᵢ, and tries its Newton step pᵢ shortened to that length. One evaluation of F tries a step
of each system. A system accepts its trial if its own ‖Fᵢ‖ falls. For a trial step sᵢ,

    Δᵢ ← max(Δᵢ, 4‖sᵢ‖)   if it is accepted,   Δᵢ ← ‖sᵢ‖ / 3   if not.

The solver's iterate is always the last trial as a whole, and a system that rejects it goes back in
the next step. So the iterate is a point at which F was evaluated, even if a wrong pattern has made
the systems look independent. These rules are our own.
"""

from typing import cast

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import select
from jaxqn._linalg.sparse.blocks import Blocks
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._linalg.sparse.pattern import take
from jaxqn._linalg.vectors import norm, norms, one_if_zero, reduce_axis
from jaxqn._solver.stage import Fallback
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.monitor import Trigger
from jaxqn._solver.state.phase import Kind, Phase, new_phase
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.progress import STEP_CAP, ProgressCounter
from jaxqn._solver.state.status import Status
from jaxqn._solver.termination import stopping

_TRIAL = new_phase(Kind.VALUE, "Newton steps")  # the end of each system's step

# The radius grows by no more than this, since a leap onto a plateau can lower ‖F‖ too.
_GROWTH, _SHRINKING = 4, 3
# A step of this share of the radius was limited by it.
_AT_RADIUS = 0.9
# A system ends after this many trials in a row without progress. They shorten a step 500,000-fold.
_PATIENCE = 12
# Systems that still run after this many trials are left to the trust region, which extrapolates.
_MOST_TRIALS = 100


class IndependentNewton(Fallback[Factors]):
    """The state of the method. Its arrays have the systems on their last axis.

    Attributes:
        base: The last point that each system has accepted.
        merit: ‖Fᵢ‖ there.
        step: The Newton step pᵢ there.
        radius: Δᵢ. It is zero once the system has ended.
        progress: Counts each system's trials since its merit last fell by 10%.
        trials: The number of trials so far.
    """

    base: Array
    merit: Array
    step: Array
    radius: Array
    progress: ProgressCounter
    trials: Array

    @staticmethod
    def placeholder(blocks: Blocks, x: Array) -> "IndependentNewton":
        zeros = jnp.zeros(blocks.unknowns.shape, x.dtype)
        unknown = zeros[0] + jnp.inf
        return IndependentNewton(
            base=zeros,
            merit=unknown,
            step=zeros,
            radius=unknown,
            progress=ProgressCounter.new(unknown),
            trials=jnp.int32(0),
        )

    def advance(
        self, problem: Problem, it: Iterate, trial: Point, jacobian: Factors
    ) -> tuple[Iterate, "IndependentNewton"]:
        cls, pair = IndependentNewton, (it, self)
        pair = transition(it.at(_TRIAL), cls._move, problem, pair, trial, jacobian)
        return transition(it.at(Phase.FACTORISE), cls._request_trial, problem, pair, jacobian)

    def request_step(
        self, problem: Problem, it: Iterate, allowed: Array, jacobian: Factors
    ) -> tuple[Iterate, "IndependentNewton"]:
        """Ask for a Jacobian. The first is at x₀, since the search may have thrown systems off."""
        is_stuck = allowed & it.at(Phase.STUCK)
        begins = is_stuck & (self.trials == 0)
        it = it.replace(point=select(begins, it.start, it.point)).enter(Status.STALLED, is_stuck)
        return it.enter(Phase.JACOBIAN, begins | (allowed & it.at(Phase.RENEW_JACOBIAN))), self

    def _move(
        self, problem: Problem, it: Iterate, trial: Point, factors: Factors
    ) -> tuple[Iterate, "IndependentNewton"]:
        """Make the trial the iterate. Once all systems have ended, run the root test."""
        one, any_runs = jnp.ones_like(trial.norm), jnp.any(self.radius > 0)
        it = it.replace(point=trial).count_step(one, one)
        it = it.enter(Phase.STUCK).enter(Phase.RENEW_JACOBIAN, any_runs)
        it = it.with_direction(cast(Blocks, factors.sparsity.blocks).join(self.step))
        size, full = norms(trial.x, it.direction)
        it = stopping.test_if_converged(problem, it, size, full, is_premature=any_runs)
        it = stopping.test_if_stalled(problem, it, ~any_runs, size, full, Trigger.STALLED)
        return it, self.replace(trials=self.trials + 1)

    def _request_trial(
        self, problem: Problem, it: Iterate, factors: Factors
    ) -> tuple[Iterate, "IndependentNewton"]:
        """With the Jacobian at the last trial, let each system judge that and choose its next."""
        blocks, limits = cast(Blocks, factors.sparsity.blocks), problem.thresholds
        x, f = take(it.point.x, blocks.unknowns), take(it.point.f, blocks.equations)
        newton = take(-factors.solve(it.point.f), blocks.unknowns)
        merit, taken, size, start = norms(f, x - self.base, x, take(it.start.x, blocks.unknowns))
        runs, is_first = self.radius > 0, self.trials == 0
        has_step = reduce_axis(jnp.logical_and, jnp.isfinite(newton))
        accepted = is_first | (runs & (merit < self.merit) & has_step)
        base, step = select(accepted, (x, newton), (self.base, self.step))
        merit = jnp.where(accepted, merit, self.merit)

        first_radius = jnp.where(start > 0, start, STEP_CAP)
        grown = jnp.where(is_first, first_radius, jnp.maximum(_GROWTH * taken, self.radius))
        grown = jnp.minimum(grown, STEP_CAP * one_if_zero(size))
        radius = jnp.where(accepted, grown, taken / _SHRINKING)
        # Far from its root, a system gains little while its radius is still growing.
        progress, is_growing = self.progress.update(merit), taken >= _AT_RADIUS * self.radius
        progress = progress.replace(idle=jnp.where(accepted & is_growing, 0, progress.idle))
        # If a step at the level of noise is rejected, that is as near as the system will get.
        tolerance = jnp.where(accepted, limits.tolerance, limits.jump)
        has_converged = reduce_axis(jnp.logical_and, jnp.abs(step) <= tolerance * jnp.abs(base))
        gives_up = (progress.idle >= _PATIENCE) | (self.trials >= _MOST_TRIALS)
        radius = jnp.where(has_converged | gives_up | ~runs, 0, radius)

        fraction = jnp.minimum(1, radius / one_if_zero(norm(step)))
        query = problem.add_step(blocks.join(base), blocks.join(fraction * step))
        return it.request(_TRIAL, query), self.replace(
            base=base, merit=merit, step=step, radius=radius, progress=progress
        )
