"""The steps of finite differences."""

import jax.numpy as jnp
from jax import Array

from jaxqn._linalg.vectors import max_norm, one_if_zero
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.problem import Problem

# Steps tried for one column. They span twelve orders of magnitude in float64.
TRIES = 4
_OF_STEP = 1 / 16


def difference_steps(problem: Problem, it: Iterate, tries: Array) -> Array:
    """Return a step for each column.

    One may fail by leaving the domain of F or by being too short, so later `tries` go the other
    way and then further.
    """
    eps = problem.plan.eps
    h = eps**0.5 * _typical_sizes(it.point.x, it.start.x, it.approximation.direction, eps)
    if problem.plan.flow:
        # Rounding in a difference breaks the conservation laws, the more so the shorter it is
        # beside the steps that it serves.
        step = jnp.where(it.num_steps == 0, _OF_STEP * it.point.x, it.approximation.direction)
        h = jnp.maximum(h, _OF_STEP * jnp.abs(step))
    longer = longer_step(h, eps**0.5, eps)
    for number, growth in enumerate([-1, eps**-0.25, -(eps**-0.5)], start=1):
        h = jnp.where(tries == number, growth * longer, h)
    return h


def beyond_rounding(problem: Problem, change: Array, f: Array) -> Array:
    return jnp.abs(change) > problem.plan.eps**0.75 * jnp.abs(f)


def longer_step(h: Array, usual: float, eps: float) -> Array:
    """Return the step to try after `h` changed F by no more than rounding.

    Such a step shows that the size of x is no guide, so the `usual` step for x = 1 is the least.
    """
    return jnp.maximum(jnp.abs(h) * eps**-0.25, usual)


def _typical_sizes(x: Array, x0: Array, step: Array, eps: float) -> Array:
    """Return |x_j|, unless it is so near zero that its start or the other entries say more.

    They do not if the latest Newton `step` shows that the entry belongs where it is.
    """
    outer = max_norm(x)
    outer = jnp.where(outer > 0, outer, one_if_zero(max_norm(x0)))
    reference = jnp.where(x0 == 0, outer, jnp.minimum(jnp.abs(x0), outer))
    floor = eps**0.25 * reference
    floor = jnp.where(jnp.abs(step) > 0, jnp.minimum(floor, eps**-0.25 * jnp.abs(step)), floor)
    return jnp.where(x == 0, reference, jnp.maximum(jnp.abs(x), floor))
