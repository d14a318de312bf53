"""The trust region's model for a black box: `curved_model.py` in place of secant updates.

B is the Jacobian of the curved model at x. A step is the dogleg step for B, improved by a few more
dogleg steps on the curved model, which cost no evaluation. That takes O(n³) work for each step.
"""

from typing import ClassVar, Self

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import fori_loop
from jaxqn._jax.pytree import select
from jaxqn._linalg.matrices import DenseMatrix
from jaxqn._linalg.vectors import norm, one_if_zero
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.trust_region.curved_model import CurvedModel, SecantPairs
from jaxqn._solver.trust_region.dogleg import DenseDogleg
from jaxqn._solver.trust_region.local_model import ModelUpdate, Prediction, RegionStep
from jaxqn._solver.trust_region.scaling import ScalingPolicy

# The steps on the curved model. One that fails is tried again, cut to this share.
_REFINEMENTS, _BACKTRACK = 8, 0.3


class CurvedDogleg(DenseDogleg):
    """A `DenseDogleg` whose matrix comes from the `curved` model of the `pairs`.

    Attributes:
        taken_at: The point of the last true Jacobian.
    """

    # The model learns from each poor step, so it gets more of them than `hybrd` allows.
    poor_steps: ClassVar[int] = 4

    pairs: SecantPairs
    curved: CurvedModel
    taken_at: Array

    @staticmethod
    def placeholder(x: Array) -> "CurvedDogleg":
        pairs, linear = SecantPairs.none(x), DenseDogleg.placeholder(x)
        curved = CurvedModel(linear.matrix, pairs.steps, pairs.steps, pairs.steps)
        return CurvedDogleg(**vars(linear), pairs=pairs, curved=curved, taken_at=x)

    def _fitted(self, it: Iterate, pairs: SecantPairs, first: Array) -> Self:
        noise = jnp.maximum(it.noise_levels.relative, jnp.finfo(it.query.dtype).eps)
        curved = CurvedModel.of(pairs, first, it.point.x, self.scales.metric, noise)
        return self.replace(pairs=pairs, curved=curved)

    def finish_renewal(
        self, problem: Problem, it: Iterate, jacobian: DenseMatrix, policy: ScalingPolicy
    ) -> tuple[Iterate, Self, Array]:
        """Add the columns of a new Jacobian to the pairs. An attempt begins without others."""
        it, local, is_newton = super().finish_renewal(problem, it, jacobian, policy)
        x, old = it.point.x, self.after_leap(policy.at_first_step).pairs
        new = old.add(SecantPairs.of_jacobian(x, jacobian.entries), x, local.scales.metric)
        is_known = jnp.all(x == self.taken_at) & ~policy.at_first_step
        first = jacobian.entries / local.scales.metric[None]
        local = local._fitted(it, select(is_known, old, new), first)
        return it, local.replace(taken_at=x), is_newton

    def after_leap(self, has_leapt: Array) -> Self:
        return self.replace(pairs=self.pairs.replace(is_used=self.pairs.is_used & ~has_leapt))

    def _linearised(self, it: Iterate, p: Array) -> tuple[Iterate, Self]:
        """Return the iterate and the linear model at the end of the scaled step p."""
        metric = self.scales.metric
        point = it.point.replace(x=it.point.x + p / metric, f=it.point.f + self.curved.change(p))
        it, matrix = it.replace(point=point), DenseMatrix(self.curved.jacobian(p) * metric[None])
        local, direction, _ = self._reset(it, matrix, jnp.zeros_like(p))
        return it.with_direction(direction), local

    def _merit(self, it: Iterate, p: Array) -> Array:
        return norm(self.scales.weights * (it.point.f + self.curved.change(p)))

    def step(
        self, problem: Problem, it: Iterate, jacobian: DenseMatrix, radius: Array, merit: Array
    ) -> RegionStep:
        first, metric = super().step(problem, it, jacobian, radius, merit), self.scales.metric
        radius = jnp.where(radius < jnp.inf, radius, first.length)

        def refine(_: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            (p, share), old = carry, self._merit(it, carry[0])
            there, local = self._linearised(it, p)
            new = (
                p
                + share * metric * DenseDogleg.step(local, problem, there, jacobian, norm(p), old).s
            )
            new *= jnp.minimum(1, radius / norm(new))
            is_better = self._merit(it, new) < old
            return jnp.where(is_better, new, p), jnp.where(is_better, 1, _BACKTRACK * share)

        p = fori_loop(_REFINEMENTS, refine, (metric * first.s, jnp.ones_like(merit)))[0]
        # The step keeps its share of the full one, so that a full step stays one.
        curved = RegionStep(
            p / metric, norm(p), norm(p) * (first.full_length / one_if_zero(first.length))
        )
        return select(self._merit(it, p) < merit, curved, first)

    def predict(
        self, problem: Problem, it: Iterate, jacobian: DenseMatrix, trial: Point
    ) -> Prediction:
        """Return the curved model's value, unless that promises no gain."""
        linear = super().predict(problem, it, jacobian, trial)
        p = self.scales.metric * (trial.x - it.point.x)
        promises = self._merit(it, p) < self._merit(it, jnp.zeros_like(p))
        return linear._replace(f=jnp.where(promises, it.point.f + self.curved.change(p), linear.f))

    def update(
        self, it: Iterate, trial: Point, prediction: Prediction, accepted: Array, is_near: Array
    ) -> tuple[Iterate, Self, ModelUpdate]:
        moved, pair = it.move_to(trial, accepted), SecantPairs.between(it.point, trial)
        pairs = self.pairs.add(pair, moved.point.x, self.scales.metric)
        fitted = self._fitted(moved, pairs, self.curved.first)
        local = fitted._linearised(moved, jnp.zeros_like(trial.x))[1]
        is_sound = jnp.isfinite(local.matrix).all()
        local = select((accepted | is_near) & jnp.any(pair.steps != 0) & is_sound, local, self)
        direction = -local.model.apply(moved.point.f)
        result = ModelUpdate(
            changed=is_near,
            exhausted=accepted & ~is_sound,
            newton_step_length=norm(direction),
            theta=jnp.ones_like(trial.norm),
        )
        return it.with_direction(direction), local, result
