"""Newton's method on many small independent systems at once, each with its own step length.

One length for all would hold every system to the pace of the hardest. One evaluation of F tries a
step of each. A system that rejects its step retreats in the next, so the iterate is always a point
that was evaluated, whether or not the systems are truly independent.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record, select
from jaxqn._linalg.sparse.blocks import Blocks
from jaxqn._linalg.sparse.pattern import take
from jaxqn._linalg.vectors import norms, one_if_zero, reduce_axis
from jaxqn._solver.state.approximation import WarmStart
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.phase import Phase, Trigger
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.progress import STEP_CAP, ProgressCounter
from jaxqn._solver.state.status import Status
from jaxqn._solver.termination import stopping

# Trials in a row without progress that end a system. They shorten a step a million times.
_PATIENCE = 12
# A system that is still going after so many trials is left to the trust region and its strides.
_MOST_TRIALS = 100


class IndependentNewton(Record):
    """A `Fallback`. The systems, side by side on a last axis.

    Attributes:
        base: The point that each system has accepted.
        merit: The norm of its residual there.
        step: Its Newton step there.
        radius: The longest step that it may take. It is zero once the system has ended.
        trials: The trials so far.
    """

    base: Array
    merit: Array
    step: Array
    radius: Array
    progress: ProgressCounter
    trials: Array

    @staticmethod
    def blank(blocks: Blocks, x: Array) -> "IndependentNewton":
        lanes = jnp.zeros(blocks.unknowns.shape, x.dtype)
        unknown = lanes[0] + jnp.inf
        return IndependentNewton(
            base=lanes,
            merit=unknown,
            step=lanes,
            radius=unknown,
            progress=ProgressCounter.new(unknown),
            trials=jnp.int32(0),
        )

    def advance(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "IndependentNewton"]:
        told = it.at(Phase.NEWTON_TRIAL)
        pair = transition(told, IndependentNewton._arrived, problem, (it, self), trial)
        return transition(it.at(Phase.FACTORISE), IndependentNewton._propose, problem, pair)

    def next_step(
        self, problem: Problem, it: Iterate, allowed: Array
    ) -> tuple[Iterate, "IndependentNewton"]:
        """It begins at x0, since the search may have thrown some systems far from their roots."""
        stuck = allowed & it.at(Phase.STUCK)
        begins = stuck & (self.trials == 0)
        it = it.replace(point=select(begins, it.start, it.point)).entering(Status.STALLED, stuck)
        return it.entering(Phase.JACOBIAN, begins | (allowed & it.at(Phase.REBUILD))), self

    def learned(self, warm: WarmStart) -> WarmStart:
        return warm

    def _arrived(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "IndependentNewton"]:
        one, going = jnp.ones_like(trial.norm), jnp.any(self.radius > 0)
        it = (
            it.replace(point=trial)
            .stepped(one, one)
            .entering(Phase.STUCK)
            .entering(Phase.REBUILD, going)
        )
        known = it.approximation.replace(direction=problem.latest.sparsity.blocks.joined(self.step))
        size, full = norms(trial.x, known.direction)
        it = stopping.observe(problem, it.replace(approximation=known), size, full, premature=going)
        it = stopping.last_chance(problem, it, ~going, size, full, Trigger.STALLED)
        return it, self.replace(trials=self.trials + 1)

    def _propose(self, problem: Problem, it: Iterate) -> tuple[Iterate, "IndependentNewton"]:
        """Judge the trial of each system, and make its next."""
        blocks = problem.latest.sparsity.blocks
        x, f = take(it.point.x, blocks.unknowns), take(it.point.f, blocks.equations)
        newton = take(-problem.latest.solve(it.point.f), blocks.unknowns)
        merit, taken, size, start = norms(f, x - self.base, x, take(it.start.x, blocks.unknowns))
        going = self.radius > 0
        accepted = going & (merit < self.merit) & reduce_axis(jnp.logical_and, jnp.isfinite(newton))
        accepted |= self.trials == 0
        base, step = select(accepted, (x, newton), (self.base, self.step))
        merit = jnp.where(accepted, merit, self.merit)

        # A step grows fourfold at most, as one that leaps onto a plateau can gain too.
        first = jnp.where(start > 0, start, STEP_CAP)
        radius = jnp.where(self.trials == 0, first, jnp.maximum(4 * taken, self.radius))
        radius = jnp.where(accepted, jnp.minimum(radius, STEP_CAP * one_if_zero(size)), taken / 3)
        progress = self.progress.after(merit)
        # Far from its root, a system whose steps are still growing gains little at first.
        progress = progress.replace(
            idle=jnp.where(accepted & (taken >= 0.9 * self.radius), 0, progress.idle)
        )
        limit = jnp.where(accepted, problem.limits.tolerance, problem.limits.jump)
        settled = reduce_axis(jnp.logical_and, jnp.abs(step) <= limit * jnp.abs(base))
        ended = settled | ~going | (progress.idle >= _PATIENCE) | (self.trials >= _MOST_TRIALS)
        radius = jnp.where(ended, 0, radius)

        share = jnp.minimum(1, radius / one_if_zero(norms(step)[0]))
        query = problem.move(blocks.joined(base), blocks.joined(share * step))
        return it.asking(Phase.NEWTON_TRIAL, query), self.replace(
            base=base, merit=merit, step=step, radius=radius, progress=progress
        )
