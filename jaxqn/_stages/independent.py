"""Newton's method on many small independent systems at once, each with its own step length.

One length for all would hold every system to the pace of the hardest. One evaluation of F tries a
step of each. A system that rejects its step retreats in the next, so the iterate is always a point
that was evaluated, whether or not the systems are truly independent.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._core import stopping
from jaxqn._core.iterate import Iterate, transition
from jaxqn._core.phase import Phase
from jaxqn._core.problem import Point, Problem
from jaxqn._linalg.vectors import fold, nonzero, norms
from jaxqn._plumbing.pytree import Record, select
from jaxqn._sparse.pattern import take
from jaxqn._stages.progress import STEP_CAP, Progress

# Trials in a row without progress that end a system. They shorten a step a million times.
_PATIENCE = 12
# A system that is still going after so many trials is left to the trust region and its strides.
_MOST_TRIALS = 100


class Independent(Record):
    """The systems, side by side on a last axis.

    Attributes:
        active: Whether this stage has the solve.
        base: The point that each system has accepted.
        merit: The norm of its residual there.
        step: Its Newton step there.
        radius: The longest step that it may take. It is zero once the system has ended.
        trials: The trials so far.
    """

    active: Array
    base: Array
    merit: Array
    step: Array
    radius: Array
    progress: Progress
    trials: Array

    @staticmethod
    def blank(shape: tuple[int, ...], x: Array) -> "Independent":
        lanes = jnp.zeros(shape, x.dtype)
        unknown = lanes[0] + jnp.inf
        return Independent(
            jnp.bool_(False), lanes, unknown, lanes, unknown, Progress.new(unknown), jnp.int32(0)
        )

    def advance(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, "Independent"]:
        told = it.at(Phase.NEWTON_TRIAL)
        pair = transition(told, Independent._arrived, problem, (it, self), trial)
        return transition(self.active & it.at(Phase.FACTORISE), Independent._propose, problem, pair)

    def next_step(
        self, problem: Problem, it: Iterate, allowed: Array, first: Array
    ) -> tuple[Iterate, "Independent"]:
        """Take over a search that is stuck, if this is the `first` stage after it.

        It begins at x0, since the search may have thrown some systems far from their roots.
        """
        begins = allowed & first & ~self.active & it.at(Phase.STUCK)
        it = it.replace(point=select(begins, it.start, it.point))
        goes_on = begins | (allowed & self.active & it.at(Phase.REBUILD))
        return it.entering(Phase.JACOBIAN, goes_on), self.replace(active=self.active | begins)

    def _arrived(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "Independent"]:
        one = jnp.ones_like(trial.norm)
        it = it.replace(point=trial).stepped(one, one).entering(Phase.REBUILD)
        return it, self.replace(trials=self.trials + 1, active=jnp.any(self.radius > 0))

    def _propose(self, problem: Problem, it: Iterate) -> tuple[Iterate, "Independent"]:
        """Judge the trial of each system, and make its next."""
        assert problem.factors is not None
        blocks = problem.factors.sparsity.blocks
        assert blocks is not None
        x, f = take(it.point.x, blocks.unknowns), take(it.point.f, blocks.equations)
        newton = take(-problem.factors.solve(it.point.f), blocks.unknowns)
        merit, taken, size, start = norms(f, x - self.base, x, take(it.start.x, blocks.unknowns))
        going = self.radius > 0
        accepted = going & (merit < self.merit) & fold(jnp.logical_and, jnp.isfinite(newton))
        accepted |= self.trials == 0
        base, step = select(accepted, (x, newton), (self.base, self.step))
        merit = jnp.where(accepted, merit, self.merit)

        # A step grows fourfold at most, as one that leaps onto a plateau can gain too.
        first = jnp.where(start > 0, start, STEP_CAP)
        radius = jnp.where(self.trials == 0, first, jnp.maximum(4 * taken, self.radius))
        radius = jnp.where(accepted, jnp.minimum(radius, STEP_CAP * nonzero(size)), taken / 3)
        progress = self.progress.after(merit)
        # Far from its root, a system whose steps are still growing gains little at first.
        progress = progress.replace(
            idle=jnp.where(accepted & (taken >= 0.9 * self.radius), 0, progress.idle)
        )
        limit = jnp.where(accepted, stopping.tolerance(problem), stopping.jump_limit(problem))
        settled = fold(jnp.logical_and, jnp.abs(step) <= limit * jnp.abs(base))
        ended = settled | ~going | (progress.idle >= _PATIENCE) | (self.trials >= _MOST_TRIALS)
        radius = jnp.where(ended, 0, radius)

        share = jnp.minimum(1, radius / nonzero(norms(step)[0]))
        query = problem.move(blocks.joined(base), blocks.joined(share * step))
        return it.asking(Phase.NEWTON_TRIAL, query), self.replace(
            base=base, merit=merit, step=step, radius=radius, progress=progress
        )
