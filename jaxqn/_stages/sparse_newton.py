"""The first stage with sparse factors: Newton steps, and secant updates while they contract well.

Steps are judged by Deuflhard's natural monotonicity test, and are damped along a straight line. On
a mesh or a network |F| is a poor guide, and its steepest descent, on which a dogleg relies, moves
only a few unknowns.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._core import stopping
from jaxqn._core.iterate import Iterate, transition
from jaxqn._core.phase import Phase
from jaxqn._core.problem import Point, Problem
from jaxqn._core.secant import BLOW_UP, SecantPair
from jaxqn._linalg.vectors import nonzero, norm, norms
from jaxqn._models.limited import Limited
from jaxqn._plumbing.pytree import Record, select
from jaxqn._stages.progress import STEP_CAP, SUFFICIENT, WORTH_KEEPING, Progress

# The factors are renewed once the steps shrink by less than this factor, on average.
_CONTRACTION = 0.6
# A shorter share of a Newton step shows that J is all but singular.
_SHORTEST = 1e-6
# Factorisations in a row without progress that leave the system to the trust region.
_PATIENCE = 8


class SparseNewton(Record):
    """H is the limited-memory model of the search, emptied, times the inverse of the factors.

    Attributes:
        active: Whether this stage has the solve.
        step_length: The next step as a fraction of the full one.
        fresh: Whether the factors are those of the Jacobian at the iterate.
        allowance: The longest full step with which the factors are kept.
        progress: Counts factorisations.
    """

    active: Array
    step_length: Array
    fresh: Array
    allowance: Array
    progress: Progress

    @staticmethod
    def blank(x: Array) -> "SparseNewton":
        unknown, no = jnp.full((), jnp.inf, x.dtype), jnp.bool_(False)
        return SparseNewton(no, jnp.ones((), x.dtype), no, unknown, Progress.new(unknown))

    def advance(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "SparseNewton"]:
        told = it.at(Phase.NEWTON_TRIAL)
        pair = transition(told, SparseNewton._judged, problem, (it, self), trial)
        return transition(
            self.active & it.at(Phase.FACTORISE), SparseNewton._renewed, problem, pair
        )

    def next_step(
        self, problem: Problem, it: Iterate, allowed: Array, first: Array
    ) -> tuple[Iterate, "SparseNewton"]:
        """Take over a search that is stuck, if this is the `first` stage after it."""
        stuck = allowed & it.at(Phase.STUCK)
        begins = stuck & first & ~self.active
        it, stage = transition(begins, SparseNewton._begun, problem, (it, self))
        stage = stage.replace(active=jnp.where(stuck, begins, self.active))
        ours = allowed & stage.active
        it = it.entering(Phase.JACOBIAN, ours & it.at(Phase.REBUILD))
        return transition(
            ours & it.at(Phase.REGION_STEP), SparseNewton._propose, problem, (it, stage)
        )

    def _begun(self, problem: Problem, it: Iterate) -> tuple[Iterate, "SparseNewton"]:
        point = select(it.best.norm <= WORTH_KEEPING * it.start.norm, it.best, it.start)
        return it.replace(point=point).entering(Phase.REBUILD), self

    def _renewed(self, problem: Problem, it: Iterate) -> tuple[Iterate, "SparseNewton"]:
        known, point = it.approximation, it.point
        model = known.model.replace(
            count=jnp.zeros_like(it.num_steps), scale=jnp.ones_like(point.norm)
        )
        known = known.forgetting().replace(model=model, direction=-problem.precondition(point.f))
        full, size = norms(known.direction, point.x)
        # As in the search, an x near the origin says nothing of the scale.
        limit = STEP_CAP * jnp.maximum(size, it.start_size)
        length = jnp.where(full < STEP_CAP * limit, limit / nonzero(full), 1)
        it = it.replace(approximation=known).entering(Phase.REGION_STEP)
        progress = self.progress.after(point.norm)
        it = it.entering(Phase.STUCK, (progress.idle >= _PATIENCE) | ~(full < jnp.inf))
        return stopping.observe(problem, it, size, full), self.replace(
            step_length=jnp.minimum(length, jnp.minimum(10 * self.step_length, 1)),
            fresh=it.num_jacobians > 0,
            allowance=full,
            progress=progress,
        )

    def _propose(self, problem: Problem, it: Iterate) -> tuple[Iterate, "SparseNewton"]:
        x = it.towards(problem, self.step_length * it.approximation.direction)
        return it.asking(Phase.NEWTON_TRIAL, x), self

    def _judged(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "SparseNewton"]:
        pair, length = SecantPair(problem, it.approximation, it.point, trial), self.step_length
        ratio, at_noise = trial.norm / it.point.norm, stopping.at_noise_level(problem, it)
        natural = (pair.remaining < (1 - length / 4) * pair.full_length) & (ratio < BLOW_UP)
        accepted = (natural | (ratio < 1 - SUFFICIENT * length)) & (pair.length > 0)
        # The least of the bound on the correction that its curvature so far gives.
        curvature = norm(pair.correction + (1 - length) * it.approximation.direction)
        best = jnp.nan_to_num(pair.full_length * length**2 / (2 * curvature), nan=0)

        learned, update = pair.learn(accepted, near=False)
        assert isinstance(learned.model, Limited) and isinstance(it.approximation.model, Limited)
        # A rejected trial teaches nothing, and need not keep its row.
        count = jnp.where(accepted, learned.model.count, it.approximation.model.count)
        model = learned.model.replace(count=count)
        learned = learned.replace(model=model)
        it = it.moved(trial, accepted).replace(approximation=learned)
        it = it.stepped(jnp.where(accepted, length, 0), update.theta)

        full, allowance = norm(learned.direction), _CONTRACTION * self.allowance
        allowance = jnp.minimum(allowance, 2 * pair.full_length)
        keeps = jnp.where(accepted, (length == 1) & (full <= allowance) & ~model.full, self.fresh)
        shorter = jnp.clip(best, length / 10, length / 2)
        hopeless = ~accepted & self.fresh & ((shorter < _SHORTEST) | at_noise | (pair.length == 0))
        it = it.entering(Phase.REBUILD).entering(Phase.REGION_STEP, keeps)
        size = jnp.where(accepted, pair.size_after, pair.size_before)
        it = stopping.observe(problem, it.entering(Phase.STUCK, hopeless), size, full, ratio > 0.9)
        return it, self.replace(
            step_length=jnp.where(accepted | ~self.fresh, length, shorter),
            fresh=self.fresh & ~accepted,
            allowance=jnp.where(accepted, allowance, self.allowance),
        )
