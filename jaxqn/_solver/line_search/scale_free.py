"""The first stage of `Auto`: a unit-free nonmonotone line search that needs no Jacobian.

A step is one evaluation. The stage ends as soon as it looks dearer than a Jacobian.
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record, select
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._linalg.vectors import norm, one_if_zero
from jaxqn._solver.state.approximation import SecantPair
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Plan, Point, Problem
from jaxqn._solver.state.progress import ARMIJO, STEP_CAP, ProgressCounter, first_radius
from jaxqn._solver.termination import stopping

# Rejected trials, and steps in a row without progress, that show B to be beyond cheap repair.
# Both grow with n, as the price of a Jacobian does.
_REJECTIONS, _IDLE_STEPS = 3, 5
_UNKNOWNS_PER_EXTRA_TRY = 32
_MOST_EXTRA_TRIES = 10
# A rejected trial is followed by one this much shorter.
_BACKTRACK = 0.25
# A step that shrinks |x| to this fraction is on the way in from far out.
_INWARD = 0.97
# With so few unknowns a Jacobian is cheap. If one of the first steps then raises |F|, the guess for
# B_0 is poor, and to go on with it is to wander off to another root.
_FEW_UNKNOWNS, _FIRST_STEPS = 16, 3
# Secant updates converge in about 2n steps. A search that has had these more, and whose steps are
# still above this share of |x|, is crawling.
_SPARE_STEPS, _STILL_FAR = 10, 1e-3
# Sparse factors are quicker than a search that, after the spare steps, needs this many for a digit.
_STEPS_PER_DIGIT = 12


class ScaleFreeSearch(Record):
    """The next step as a fraction of the full one, and the record of progress."""

    step_length: Array
    progress: ProgressCounter
    rejections: Array

    @staticmethod
    def blank(x: Array, plan: Plan) -> "ScaleFreeSearch":
        one = jnp.ones((), x.dtype)
        return ScaleFreeSearch(
            step_length=one, progress=ProgressCounter.new(one), rejections=jnp.int32(0)
        )

    def opened(self, problem: Problem, it: Iterate) -> tuple[Iterate, "ScaleFreeSearch"]:
        size, full = it.start_size, norm(it.approximation.direction)
        it = it.entering(Phase.SEARCH_STEP).entering(Phase.STUCK, ~it.approximation.informed)
        return stopping.observe(problem, it, size, full), self.replace(
            step_length=jnp.minimum(1, first_radius(full, size) / one_if_zero(full)),
            progress=ProgressCounter.new(it.point.norm),
        )

    def next_step(
        self, problem: Problem, it: Iterate, allowed: Array
    ) -> tuple[Iterate, "ScaleFreeSearch"]:
        asked = self._propose(problem, it)[0]
        return select(allowed & it.at(Phase.SEARCH_STEP), asked, it), self

    def _propose(self, problem: Problem, it: Iterate) -> tuple[Iterate, "ScaleFreeSearch"]:
        x = problem.move(it.point.x, self.step_length * it.approximation.direction)
        return it.asking(Phase.SEARCH_TRIAL, x), self

    def judged(
        self, problem: Problem, it: Iterate, trial: Point, active: Array
    ) -> tuple[Iterate, "ScaleFreeSearch"]:
        """Accept or reject a trial, learn from it either way, and ask for the next."""
        pair = SecantPair(problem, it.approximation, it.point, trial)
        length, ratio = self.step_length, trial.norm / it.point.norm
        # Li and Fukushima's test, with a pure number for eta and Armijo's term for sigma |l p|^2.
        eta = 1 / (it.num_steps - self.rejections + 1).astype(ratio.dtype) ** 2
        accepted = (ratio <= 1 + eta - ARMIJO * length) | ((length == 1) & pair.contracts(True))
        accepted = compute_once(accepted & (pair.length > 0))
        size = jnp.where(accepted, pair.size_after, pair.size_before)
        n = len(trial.x)
        inward = size < _INWARD * pair.size_before if _is_guess(problem) else None
        learned, update = pair.learn(accepted, active=active, inward=inward)
        it = it.moved(trial, accepted).replace(approximation=learned)
        it = it.stepped(jnp.where(accepted, length, 0), update.theta)

        cap, full = STEP_CAP * jnp.maximum(size, it.start_size), norm(learned.direction)
        it, search = ScaleFreeSearch(
            step_length=jnp.minimum(
                1, jnp.where(accepted, cap, _BACKTRACK * pair.length) / one_if_zero(full)
            ),
            progress=self.progress.after(it.point.norm),
            rejections=jnp.where(accepted, self.rejections, self.rejections + 1),
        )._propose(problem, it)
        extra = min(n // _UNKNOWNS_PER_EXTRA_TRY, _MOST_EXTRA_TRIES)
        failing = search.rejections >= _REJECTIONS + extra
        failing |= (search.progress.idle >= _IDLE_STEPS + extra) | ~(pair.length > 0)
        if problem.plan.storage == "dense":
            failing |= (it.num_steps >= 2 * n + _SPARE_STEPS) & (full > _STILL_FAR * size)
            if _is_guess(problem) and n <= _FEW_UNKNOWNS:
                failing |= (it.num_steps <= _FIRST_STEPS) & (ratio > 1)
        if problem.plan.sparsity is not None or problem.plan.undecided:
            digits = (it.num_steps - _SPARE_STEPS).astype(ratio.dtype) / _STEPS_PER_DIGIT
            slow = it.best.norm > 0.1**digits * it.start.norm
            it = it.entering(Phase.SLOW if problem.plan.undecided else Phase.STUCK, slow)
        it = it.entering(Phase.STUCK, failing)
        # The test would send such a lane back, by then out of step with the rows of the others.
        early = None if problem.plan.storage == "dense" else stopping.still_moves(problem, it)
        return stopping.observe(problem, it, size, full, search.progress.idle > 0, early), search


def _is_guess(problem: Problem) -> bool:
    told = problem.plan.warm or problem.preconditioner is not None
    return problem.plan.jacobian in ("auto", "identity") and not told
