"""What the dense and the sparse model of the trust region share."""

from jax import Array

from jaxqn._core.iterate import Iterate
from jaxqn._core.problem import Point, Problem
from jaxqn._core.secant import SecantPair
from jaxqn._models.dense import Dense
from jaxqn._models.limited import Limited
from jaxqn._stages.scales import Scales

# J is singular if the rounding of F leaves x open by so much as to change F's terms by this share.
UNDETERMINED = 0.25


class ScaledModel:
    """A `model` of B^-1 with secant updates, and the `scales` in which steps are taken."""

    model: Dense | Limited
    scales: Scales

    def weighted(self, f: Array) -> Array:
        return self.scales.weights * f

    def scaled(self, v: Array) -> Array:
        return self.scales.metric * v

    def secant_pair(self, problem: Problem, it: Iterate, trial: Point) -> SecantPair:
        known = it.approximation.replace(model=self.model)
        return SecantPair(problem, known, it.point, trial, self.scales.metric)
