"""The first stage of `Auto`: a unit-free nonmonotone line search that needs no Jacobian.

A step is one evaluation. The stage ends as soon as it looks dearer than a Jacobian.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._kernels.pytree import Record
from jaxqn._kernels.vectors import norm
from jaxqn._loop import stopping
from jaxqn._loop.carry import Carry, Phase
from jaxqn._loop.driver import Ready, Stage, iterate
from jaxqn._loop.learning import Lesson
from jaxqn._loop.problem import Point, Problem
from jaxqn._strategies.progress import STEP_CAP, SUFFICIENT, Progress

# Rejected trials, and steps in a row without progress, that show B to be beyond cheap repair.
# Both grow with n, as the price of a Jacobian does.
_REJECTIONS, _IDLE_STEPS = 3, 5
_UNKNOWNS_PER_EXTRA_TRY = 32
_MOST_EXTRA_TRIES = 10
# A step that shrinks |x| to this fraction is on the way in from far out.
_INWARD = 0.97


class Watch(Record):
    """|x|, the longest step allowed, and the record of progress."""

    size: Array
    radius: Array
    progress: Progress
    rejections: Array


def prepare(problem: Problem, carry: Carry) -> Carry:
    """Limit the first step to |x0|, since B_0 may be a guess.

    The limit is void where x0 is so near the origin that it says nothing of the scale.
    """
    size = norm(carry.point.x)
    radius = jnp.where(norm(carry.direction) < STEP_CAP * size, size, jnp.inf)
    if not _is_guess(problem):
        radius = STEP_CAP * radius
    progress = Progress.new(carry.point.norm)
    watch = Watch(size=size, radius=radius, progress=progress, rejections=jnp.int32(0))
    carry = stopping.observe(problem, carry.replace(watch=watch))
    return carry.entering(Phase.STUCK, ~carry.informed)


def _propose(problem: Problem, carry: Carry) -> tuple[Array, Array]:
    """Return the next trial point, and the fraction of the full step that it is."""
    length = jnp.minimum(1, carry.watch.radius / norm(carry.direction))
    return problem.move(carry.point.x, length * carry.direction), length


def _judge(problem: Problem, carry: Carry, trial: Point, length: Array) -> Carry:
    """Accept or reject a trial, and learn from it either way."""
    lesson = Lesson(problem, carry, trial)
    watch, ratio = carry.watch, trial.norm / carry.point.norm
    # Li and Fukushima's test, with a pure number for eta and Armijo's term for sigma |lambda p|^2.
    eta = 1 / ((carry.num_steps - watch.rejections).astype(ratio.dtype) + 1) ** 2
    taken = norm(lesson.s)
    accepted = (ratio <= 1 + eta - SUFFICIENT * length) | ((length == 1) & lesson.contracts(True))
    accepted &= taken > 0
    size = jnp.where(accepted, norm(trial.x), watch.size)
    inward = size < _INWARD * watch.size if _is_guess(problem) else None
    carry, update = lesson.learn(accepted, inward=inward)

    # The minimum of the parabola through |F|^2, within the usual safeguards. A value that is not
    # finite only shows that the domain ends somewhere before the trial.
    shrink = jnp.clip(length / (ratio**2 - 1 + 2 * length), 0.1, 0.5)
    shrink = jnp.where(trial.norm < jnp.inf, shrink, 0.25)
    cap = STEP_CAP * jnp.maximum(size, norm(carry.start.x))
    watch = Watch(
        size=size,
        radius=jnp.where(accepted, cap, shrink * taken),
        progress=watch.progress.after(carry.point.norm),
        rejections=jnp.where(accepted, watch.rejections, watch.rejections + 1),
    )
    extra = min(trial.x.size // _UNKNOWNS_PER_EXTRA_TRY, _MOST_EXTRA_TRIES)
    failing = watch.rejections >= _REJECTIONS + extra
    failing |= watch.progress.idle >= _IDLE_STEPS + extra
    carry = carry.replace(watch=watch).stepped(jnp.where(accepted, length, 0), update.theta)
    return stopping.observe(problem, carry).entering(Phase.STUCK, failing | ~(taken > 0))


def _is_guess(problem: Problem) -> bool:
    told = problem.plan.warm or problem.preconditioner is not None
    return problem.plan.jacobian in ("auto", "identity") and not told


class Search(Stage):
    def owns(self, carry: Carry) -> Array:
        return carry.in_phase(Phase.SEARCH)

    def advance(self, problem: Problem, carry: Carry, ready: Ready) -> Carry:
        def step(carry: Carry) -> Carry:
            x, length = _propose(problem, carry)
            ledger, trial = problem.evaluate(carry.ledger, x)
            return _judge(problem, carry.replace(ledger=ledger), trial, length)

        return iterate(ready, step, carry)
