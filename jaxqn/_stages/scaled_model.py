"""What the dense and the sparse model of the trust region share."""

import jax.numpy as jnp
from jax import Array

from jaxqn._core.iterate import Iterate
from jaxqn._core.problem import Point, Problem
from jaxqn._core.runaway import grew_in_vain
from jaxqn._core.secant import SecantPair
from jaxqn._core.stopping import FALL
from jaxqn._linalg.vectors import largest
from jaxqn._models.dense import Dense
from jaxqn._models.limited import Limited
from jaxqn._stages.scales import Scales

# J is singular if the rounding of F leaves x open by so much as to change F's terms by this share.
_UNDETERMINED = 0.25


def with_doubt(problem: Problem, it: Iterate, doubt: Array, terms: Array) -> Iterate:
    """Note whether J is singular, given the share by which rounding leaves F's `terms` open."""
    assert it.monitor is not None
    plan = problem.plan
    # Near overflow, the doubt itself cannot be computed.
    singular = ~(doubt <= _UNDETERMINED) | ~(largest(terms) < plan.eps * jnp.finfo(terms.dtype).max)
    if not (plan.derivatives or plan.jacobian == "function"):
        # Differences lose half the digits, so a singular J looks only ill-conditioned.
        singular |= (doubt > plan.eps ** (2 / 3)) & grew_in_vain(it, 1 / FALL)
    return it.replace(monitor=it.monitor.replace(singular=singular))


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
