"""The first stage of `Auto`: a nonmonotone line search that does not depend on units.

Each step evaluates F once, at x + λp with p = −B⁻¹F(x), and updates B whether or not the trial is
accepted. After k accepted steps, a trial is accepted if

    ‖F(x + λp)‖ ≤ (1 + 1 / (k + 1)² − 10⁻⁴ λ) ‖F(x)‖,

or if λ = 1 and it passes the natural monotonicity test, ‖B⁻¹F(x + p)‖ < ‖p‖. The first test is Li
and Fukushima's, with two changes of ours that free it from the units of F and x: ηₖ is a pure
number, and Armijo's term replaces σ₁‖λp‖².

The search needs no Jacobian. It gives up as soon as going on looks dearer than one, and the trust
region takes over. The rules for that are our heuristics, and each has a function below.

References:
    Burdakov and Kamandi, inequality (13).
    Li and Fukushima, A derivative-free line search and global convergence of Broyden-like method
        for nonlinear equations, Optimization Methods and Software 13 (2000), 181-201.
    Deuflhard, Newton Methods for Nonlinear Problems (2004).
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

# After a rejected trial, the next step is at most this fraction as long.
_BACKTRACK = 0.25
# A step that shrinks ‖x‖ to this fraction is taken to be on the way in from a distant start.
_INWARD = 0.97
# The rejected trials in all, and the steps in a row without progress, that end the search.
_REJECTIONS, _IDLE_STEPS = 3, 5
# Both limits grow with n, as the cost of a Jacobian does: by one for every 32 unknowns, up to 10.
_UNKNOWNS_PER_EXTRA_TRY, _MOST_EXTRA_TRIES = 32, 10
# With up to this many unknowns, a rise of ‖F‖ within this many first steps ends the search.
_FEW_UNKNOWNS, _FIRST_STEPS = 16, 3
# The steps that a search gets before its rate of convergence is judged.
_SPARE_STEPS = 10
# A step above this share of ‖x‖ shows that the fast final convergence has not begun.
_STILL_FAR = 1e-3
# Sparse factors are quicker than a search that needs this many steps for each digit of ‖F‖.
_STEPS_PER_DIGIT = 12


class ScaleFreeSearch(Record):
    """The state of the search. It is a `Search`.

    Attributes:
        step_length: λ for the next trial.
        progress: Counts the steps since ‖F‖ last fell by 10%.
        rejections: The number of rejected trials so far.
    """

    step_length: Array
    progress: ProgressCounter
    rejections: Array

    @staticmethod
    def placeholder(x: Array) -> "ScaleFreeSearch":
        one = jnp.ones((), x.dtype)
        progress = ProgressCounter.new(one)
        return ScaleFreeSearch(step_length=one, progress=progress, rejections=jnp.int32(0))

    def begin(self, problem: Problem, it: Iterate) -> tuple[Iterate, "ScaleFreeSearch"]:
        size, full = it.start_size, norm(it.direction)
        it = it.enter(Phase.SEARCH_STEP).enter(Phase.STUCK, ~it.approximation.initialised)
        return stopping.test_if_converged(problem, it, size, full), self.replace(
            step_length=jnp.minimum(1, first_radius(full, size) / one_if_zero(full)),
            progress=ProgressCounter.new(it.point.norm),
        )

    def request_step(
        self, problem: Problem, it: Iterate, allowed: Array
    ) -> tuple[Iterate, "ScaleFreeSearch"]:
        is_due = allowed & it.at(Phase.SEARCH_STEP)
        return select(is_due, self._request_trial(problem, it), it), self

    def _request_trial(self, problem: Problem, it: Iterate) -> Iterate:
        x = problem.add_step(it.point.x, self.step_length * it.direction)
        return it.request(Phase.SEARCH_TRIAL, x)

    def assess_trial(
        self, problem: Problem, it: Iterate, trial: Point, active: Array
    ) -> tuple[Iterate, "ScaleFreeSearch"]:
        pair = SecantPair(problem, it.approximation, it.point, trial)
        ratio = trial.norm / it.point.norm
        accepted = compute_once(self._is_acceptable(it, pair, ratio))
        size = jnp.where(accepted, pair.size_after, pair.size_before)
        is_inward = size < _INWARD * pair.size_before if _is_first_model_a_guess(problem) else None
        approximation, update = pair.update(accepted, active=active, may_rescale=is_inward)
        it = it.move_to(trial, accepted).replace(approximation=approximation)
        it = it.count_step(jnp.where(accepted, self.step_length, 0), update.theta)

        cap, full = STEP_CAP * jnp.maximum(size, it.start_size), norm(it.direction)
        longest = jnp.where(accepted, cap, _BACKTRACK * pair.length)
        search = ScaleFreeSearch(
            step_length=jnp.minimum(1, longest / one_if_zero(full)),
            progress=self.progress.update(it.point.norm),
            rejections=jnp.where(accepted, self.rejections, self.rejections + 1),
        )
        it = search._request_trial(problem, it)

        n, plan = len(trial.x), problem.plan
        if plan.sparsity is not None or plan.pattern_pending:
            is_slow = is_slower_than_factorising(it.num_steps, it.best.norm, it.start.norm)
            it = it.enter(Phase.AWAIT_PATTERN if plan.pattern_pending else Phase.STUCK, is_slow)
        gives_up = is_beyond_repair(search.rejections, search.progress.idle, n) | ~(pair.length > 0)
        if plan.storage == "dense":
            gives_up |= converges_slowly(it.num_steps, full, size, n)
        # Without a fallback, going on from a warm start is better than failing.
        if _checks_first_steps(plan, n) and (
            problem.strategy._has_fallback or not plan.warm_started
        ):
            gives_up |= has_set_off_uphill(it.num_steps, ratio)
        it = it.enter(Phase.STUCK, gives_up)

        # With limited memory, the lanes of a batch store their updates in the same row. One that
        # left for a test and failed it would have to wait until the others reach its row again.
        is_dense = plan.storage == "dense"
        is_premature = None if is_dense else stopping.is_any_entry_converging(problem, it)
        was_idle = search.progress.idle > 0
        return stopping.test_if_converged(problem, it, size, full, was_idle, is_premature), search

    def _is_acceptable(self, it: Iterate, pair: SecantPair, ratio: Array) -> Array:
        """Apply the module's two tests. `ratio` is ‖F‖ at the trial over ‖F‖ at the iterate."""
        eta = 1 / (it.num_steps - self.rejections + 1).astype(ratio.dtype) ** 2
        decreases = ratio <= 1 + eta - ARMIJO * self.step_length
        contracts = (self.step_length == 1) & pair.passes_natural_monotonicity_test(True)
        return (decreases | contracts) & (pair.length > 0)


def is_beyond_repair(rejections: Array, idle_steps: Array, n: int) -> Array:
    """Return whether B has failed so often that a true Jacobian is the cheaper cure.

    That takes 3 + e rejections in all, or 5 + e steps in a row without progress, where
    e = min(⌊n / 32⌋, 10). It is the usual end when J is far from any multiple of the identity.
    """
    extra = min(n // _UNKNOWNS_PER_EXTRA_TRY, _MOST_EXTRA_TRIES)
    return (rejections >= _REJECTIONS + extra) | (idle_steps >= _IDLE_STEPS + extra)


def converges_slowly(num_steps: Array, full_length: Array, size: Array, n: int) -> Array:
    """Return whether ‖p‖ > 10⁻³‖x‖ after 2n + 10 steps, with ‖p‖ = `full_length`, ‖x‖ = `size`.

    Secant updates solve a linear system in about 2n steps. A search that takes longer is making
    steady but small gains, as on a high power of x far from its root.
    """
    return (num_steps >= 2 * n + _SPARE_STEPS) & (full_length > _STILL_FAR * size)


def has_set_off_uphill(num_steps: Array, ratio: Array) -> Array:
    """Return whether one of the first three trials has raised ‖F‖, by the factor `ratio` > 1.

    A guessed B₀ is then poor. In a system with many roots, as one with sines, going on with it
    tends to lead to a distant root. With few unknowns, a Jacobian is a cheap way to avoid that.
    """
    return (num_steps <= _FIRST_STEPS) & (ratio > 1)


def is_slower_than_factorising(num_steps: Array, least_norm: Array, first_norm: Array) -> Array:
    """Return whether ‖F‖ > 10^(−(k − 10) / 12) ‖F₀‖ after k steps.

    On a fine mesh, secant steps only smooth the error, and the search would take thousands.
    """
    digits = (num_steps - _SPARE_STEPS).astype(least_norm.dtype) / _STEPS_PER_DIGIT
    return least_norm > 0.1**digits * first_norm


def is_unchecked_guess(plan: Plan, it: Iterate) -> Array | bool:
    """Return whether a guessed B has yet to get through its first three steps, or its first n.

    A solve that begins at its root ends with such a B. It is little more than αI, with an α that
    suits only the last residual. A long step from that can land on another branch of roots, so a
    later solve does better to make its own guess.
    """
    n = len(it.query)
    if not _checks_first_steps(plan, n) or n == 1:
        return False
    return (it.num_steps < min(n, _FIRST_STEPS)) & (it.num_jacobians == 0)


def _checks_first_steps(plan: Plan, n: int) -> bool:
    """Return whether B₀ may be a guess, and a true Jacobian is a cheap alternative to it."""
    return (
        plan.storage == "dense" and plan.first_model in ("probe", "identity") and n <= _FEW_UNKNOWNS
    )


def _is_first_model_a_guess(problem: Problem) -> bool:
    """Return whether B₀ is a multiple of the identity, and so knows nothing of the coupling."""
    has_help = problem.plan.warm_started or problem.preconditioner is not None
    return problem.plan.first_model in ("probe", "identity") and not has_help
