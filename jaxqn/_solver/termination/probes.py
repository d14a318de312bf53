"""Where the root test evaluates F beside its candidate."""

import jax.numpy as jnp
from jax import Array

from jaxqn._linalg.vectors import maxima, one_if_zero, pseudo_random, reduce_axis
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.phase import Trigger
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.thresholds import MARGIN
from jaxqn._solver.termination.evidence import NOISE_FACTOR, Evidence, ProbeKind, is_ray


def first_probe(
    problem: Problem, it: Iterate, point: Point, evidence: Evidence, reach: Array, again: Array
) -> Array:
    """Return x + d, for a kind of probe that may be tried `again`."""
    x, exact = point.x, ~reduce_axis(jnp.logical_or, evidence.unexplained(point.f))
    eps, step, stalled = (
        problem.plan.eps,
        it.approximation.direction,
        it.watched.at(Trigger.STALLED),
    )
    size, change, start = jnp.abs(x), jnp.abs(step), jnp.abs(it.start.x)
    own, limit = jnp.maximum(size, start), problem.limits.noise

    # An entry that the solver would still move explains nothing: in an ill-conditioned system, and
    # far out, any residual is small beside the terms of F.
    settled, singular = change < limit * size, it.watched.singular
    firm = (settled | (stalled & (MARGIN * change < size))) & ~singular
    firm |= (stalled | singular) & it.has_fallen_to(problem.limits.jump)
    loose = jnp.where(MARGIN * change >= size, jnp.maximum(change, jnp.abs(it.point.x)), 0)
    doubtful = 8 * change >= limit * size
    pace, doubt, outer = maxima(
        jnp.where(settled, change / one_if_zero(size), 0),
        jnp.where(doubtful, change + loose, 0),
        size,
    )

    scale = jnp.where(exact, jnp.where(x == 0, own, size), jnp.where(firm, size, 0))
    length = jnp.where(reach == int(ProbeKind.STEP), 4 * pace, 0)
    scale *= jnp.maximum(problem.limits.ray, length)
    back = jnp.maximum(change / MARGIN, MARGIN * eps * size)
    # Near zero, a staircase of rounding is as coarse as it was at x0.
    floor = jnp.where(evidence.sticks | exact, MARGIN * eps * start, 0)
    unproven = jnp.maximum(problem.limits.jump * size, floor)
    # Only here is an unknown measured by others: one that holds nothing but noise has no size.
    borrowed = jnp.minimum(NOISE_FACTOR * doubt, 4 * limit * jnp.maximum(outer, start))
    # Among many such, one may have a tiny step by chance. A second pair of probes allows for that.
    doubtful |= again & (size <= doubt)
    proven = jnp.maximum(4 * limit * size, jnp.where(doubtful, borrowed, 0))
    proven = jnp.maximum(proven, NOISE_FACTOR * loose)
    noise = MARGIN * jnp.where(evidence.irregular, proven, 2 * unproven)
    # An entry that is zero now and was at the start has no size. Its equation may hold no other.
    own = jnp.where(own == 0, outer, own)
    d = jnp.where(reach == int(ProbeKind.NOISE), noise, problem.limits.wide * own)
    pattern = pseudo_random(x, it.num_evals)
    inward = jnp.where(it.start.x == x, pattern, jnp.sign(it.start.x - x) * jnp.abs(pattern))
    d = jnp.where(reach == int(ProbeKind.STAIR), jnp.where(step > 0, -back, back), d * pattern)
    d = jnp.where(reach <= int(ProbeKind.STEP), scale * inward, d)
    # A ray needs room for both its points.
    return jnp.where(is_ray(reach), x + (problem.nudge(x, 2 * d) - x) / 2, problem.clip(x + d))


def second_probe(problem: Problem, x: Array, offset: Array, reach: Array) -> Array:
    return problem.clip(x + jnp.where(is_ray(reach), 2 * offset, -offset))
