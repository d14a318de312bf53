"""Whether x has run so far out that a small residual says nothing.

There any residual is small beside the terms of F, so even contradictory equations look solved.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._core.iterate import Iterate
from jaxqn._core.phase import Cause
from jaxqn._core.problem import Point, Problem
from jaxqn._core.stopping import FALL, has_fallen_to, jump_limit
from jaxqn._linalg.vectors import fold

# What is this many times its size at the start may have run away.
_GROWTH = 100


def is_too_far_out(problem: Problem, it: Iterate, candidate: Point, change: Array) -> Array:
    """Whether a probe that makes this `change` in F proves nothing of the `candidate`.

    The residual of the start must exceed it, in some equation. But that one need not hold the
    entries that have run away, so F must also have fallen, unless a Jacobian determines them.
    """
    assert it.monitor is not None
    start, size = it.start, jnp.abs(candidate.x)
    # A small entry often grows this much on its way to a root, but not while |F| grows too.
    growth = jnp.where(candidate.norm > start.norm, _GROWTH, _GROWTH**2).astype(size.dtype)
    alone = (start.x != 0) & (size > growth * jnp.abs(start.x))
    far_out = fold(jnp.logical_or, alone | (size > _GROWTH * it.start_size))
    doubtful = fold(jnp.logical_and, jnp.abs(start.f) <= change)
    doubtful |= ~_has_new_dense_jacobian(problem, it) & _has_hardly_fallen(it, candidate)
    return (far_out & doubtful) | (it.monitor.singular & grew_in_vain(it, jump_limit(problem)))


def grew_in_vain(it: Iterate, share: float) -> Array:
    """Whether some entry may have run away, and some equation has not fallen to this `share`.

    Growth from zero says little, so then |F| must hardly have fallen.
    """
    grown = jnp.abs(it.point.x) > _GROWTH * jnp.abs(it.start.x)
    stays = ~has_fallen_to(share, it) & (it.start.x != 0)
    return fold(jnp.logical_or, grown & (stays | _has_hardly_fallen(it, it.point)))


def _has_hardly_fallen(it: Iterate, point: Point) -> Array:
    return FALL * point.norm > it.start.norm


def _has_new_dense_jacobian(problem: Problem, it: Iterate) -> Array:
    """The cause is `STALLED` only right after the model has been rebuilt."""
    assert it.monitor is not None
    stalled = it.monitor.at(Cause.STALLED) & (it.num_jacobians > 0)
    return stalled & (problem.plan.storage != "sparse")
