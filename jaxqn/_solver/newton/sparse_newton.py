"""The first stage with sparse factors: Newton steps, and secant updates while they contract well.

Steps are judged by Deuflhard's natural monotonicity test, and are damped along a straight line. On
a mesh or a network |F| is a poor guide, and its steepest descent, on which a dogleg relies, moves
only a few unknowns.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._linalg.vectors import norm, norms, one_if_zero
from jaxqn._solver.state.approximation import BLOW_UP, SecantPair, WarmStart
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.progress import ARMIJO, ProgressCounter, first_radius
from jaxqn._solver.state.status import Status
from jaxqn._solver.termination import stopping

# The factors are renewed once the steps shrink by less than this factor, on average.
_CONTRACTION = 0.6
# New factors try ten times the last share of the Newton step, and at least this one. After a
# degenerate Jacobian, the last share says nothing.
_FIRST_SHARE = 0.1
# A shorter share of a Newton step shows that J is all but singular.
_SHORTEST = 1e-6
# Factorisations in a row without progress that leave the system to the trust region.
_PATIENCE = 8


class SparseNewton(Record):
    """A `Fallback`. H is the search's model, emptied, times the inverse of the factors.

    Attributes:
        begun: Whether this stage has taken over from the search.
        step_length: The next step as a fraction of the full one.
        fresh: Whether the factors are those of the Jacobian at the iterate.
        allowance: The longest full step with which the factors are kept.
        progress: Counts factorisations.
    """

    begun: Array
    step_length: Array
    fresh: Array
    allowance: Array
    progress: ProgressCounter

    @staticmethod
    def blank(x: Array) -> "SparseNewton":
        unknown, no = jnp.full((), jnp.inf, x.dtype), jnp.bool_(False)
        return SparseNewton(no, jnp.ones((), x.dtype), no, unknown, ProgressCounter.new(unknown))

    def advance(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "SparseNewton"]:
        problem, told = problem.on_factors(), it.at(Phase.NEWTON_TRIAL)
        pair = transition(told, SparseNewton._judged, problem, (it, self), trial)
        return transition(it.at(Phase.FACTORISE), SparseNewton._renewed, problem, pair)

    def next_step(
        self, problem: Problem, it: Iterate, allowed: Array
    ) -> tuple[Iterate, "SparseNewton"]:
        it, stage = transition(
            allowed & it.at(Phase.STUCK), SparseNewton._stuck, problem, (it, self)
        )
        it = it.entering(Phase.JACOBIAN, allowed & it.at(Phase.REBUILD))
        return transition(
            allowed & it.at(Phase.REGION_STEP), SparseNewton._propose, problem, (it, stage)
        )

    def learned(self, warm: WarmStart) -> WarmStart:
        return warm

    def _stuck(self, problem: Problem, it: Iterate) -> tuple[Iterate, "SparseNewton"]:
        """Take over from the search, or give up.

        It begins at x0. The search lowers |F| by smoothing alone, so its best point may be no
        nearer the root, and far outside the reach of Newton's method.
        """
        it = it.replace(point=it.start).entering(Phase.REBUILD).entering(Status.STALLED, self.begun)
        return it, self.replace(begun=jnp.ones_like(self.begun))

    def _renewed(self, problem: Problem, it: Iterate) -> tuple[Iterate, "SparseNewton"]:
        known, point = it.approximation, it.point
        model: Any = known.model.replace(
            count=jnp.zeros_like(it.num_steps), scale=jnp.ones_like(point.norm)
        )
        known = known.forgetting().replace(model=model, direction=-problem.precondition(point.f))
        full, size = norms(known.direction, point.x)
        length = first_radius(full, jnp.maximum(size, it.start_size)) / one_if_zero(full)
        it = it.replace(approximation=known).entering(Phase.REGION_STEP)
        progress = self.progress.after(point.norm)
        it = it.entering(Phase.STUCK, (progress.idle >= _PATIENCE) | ~(full < jnp.inf))
        return stopping.observe(problem, it, size, full), self.replace(
            step_length=jnp.minimum(length, jnp.clip(10 * self.step_length, _FIRST_SHARE, 1)),
            fresh=it.num_jacobians > 0,
            allowance=full,
            progress=progress,
        )

    def _propose(self, problem: Problem, it: Iterate) -> tuple[Iterate, "SparseNewton"]:
        x = problem.move(it.point.x, self.step_length * it.approximation.direction)
        return it.asking(Phase.NEWTON_TRIAL, x), self

    def _judged(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, "SparseNewton"]:
        pair, length = SecantPair(problem, it.approximation, it.point, trial), self.step_length
        ratio, at_noise = trial.norm / it.point.norm, stopping.at_noise_level(problem, it)
        natural = (pair.remaining < (1 - length / 4) * pair.full_length) & (ratio < BLOW_UP)
        accepted = (natural | (ratio < 1 - ARMIJO * length)) & (pair.length > 0)
        # The least of the bound on the correction that its curvature so far gives.
        curvature = norm(pair.correction + (1 - length) * it.approximation.direction)
        best = jnp.nan_to_num(pair.full_length * length**2 / (2 * curvature), nan=0)

        learned, update = pair.learn(accepted, near=False)
        # A rejected trial teaches nothing, and need not keep its row.
        model: Any = learned.model
        model = model.replace(count=jnp.where(accepted, model.count, model.count - 1))
        learned = learned.replace(model=model)
        it = it.moved(trial, accepted).replace(approximation=learned)
        it = it.stepped(jnp.where(accepted, length, 0), update.theta)

        full, allowance = norm(learned.direction), _CONTRACTION * self.allowance
        allowance = jnp.minimum(allowance, 2 * pair.full_length)
        keeps = jnp.where(accepted, (length == 1) & (full <= allowance) & ~model.full, self.fresh)
        shorter = jnp.clip(best, length / 10, length / 2)
        # A step at which |F| still doubles is too long, however small a share it is.
        singular = (shorter < _SHORTEST) & (ratio < 2)
        hopeless = ~accepted & self.fresh & (singular | at_noise | (pair.length == 0))
        it = it.entering(Phase.REBUILD).entering(Phase.REGION_STEP, keeps)
        size = jnp.where(accepted, pair.size_after, pair.size_before)
        it = stopping.observe(problem, it.entering(Phase.STUCK, hopeless), size, full, ratio > 0.9)
        return it, self.replace(
            step_length=jnp.where(accepted | ~self.fresh, length, shorter),
            fresh=self.fresh & ~accepted,
            allowance=jnp.where(accepted, allowance, self.allowance),
        )
