"""The paper's algorithm: quasi-Newton steps with Li and Fukushima's nonmonotone line search.

From xₖ, with the direction pₖ = −Bₖ⁻¹Fₖ, the full step is taken at once if

    ‖F(xₖ + pₖ)‖ ≤ ρ‖Fₖ‖ − σ₂‖pₖ‖².

Otherwise the step length λ is the first of 1, β, β², ... that satisfies

    ‖F(xₖ + λpₖ)‖ ≤ ‖Fₖ‖ − σ₁‖λpₖ‖² + ηₖ‖Fₖ‖.

The last term lets ‖F‖ rise, so a small enough λ always passes, even though pₖ need not be a descent
direction. By default ηₖ = ‖F₀‖ / (k + 1)², as in the paper's experiments. B is then updated with
the step that was taken. This module adds no heuristic.

References:
    Burdakov and Kamandi, Algorithms 1 and 2, and inequality (13).
    Li and Fukushima, A derivative-free line search and global convergence of Broyden-like method
        for nonlinear equations, Optimization Methods and Software 13 (2000), 181-201.
"""

import dataclasses
from collections.abc import Callable
from typing import ClassVar, Self, cast

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._jax.checks import require_fraction, require_positive
from jaxqn._jax.lanes import select_given_any
from jaxqn._jax.loops import if_any
from jaxqn._jax.pytree import Record, select, static
from jaxqn._linalg.vectors import norm, reduce_axis
from jaxqn._quasi_newton.update import THETA_BAR
from jaxqn._solver.stage import Search, Strategy
from jaxqn._solver.state.approximation import SecantPair
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.monitor import Trigger
from jaxqn._solver.state.phase import Kind, Phase, new_phase
from jaxqn._solver.state.problem import Plan, Point, Problem
from jaxqn._solver.state.progress import ProgressCounter
from jaxqn._solver.termination import stopping

_FAILED = new_phase(Kind.BETWEEN_STEPS)  # end, since the line search cannot move x

# A bound on the trials of Algorithm 1, for any β. With β = 0.1 the step underflows long before.
_MAX_TRIALS = 1000
# The algorithm has no test for a stall, so a count of steps must end it: 2n, but at least this.
_LEAST_STEPS = 500


class LiFukushima(Strategy):
    """The paper's nonmonotone line search, with no restarts and no safeguards of jaxqn's own.

    The full step p is taken if ‖F(x + p)‖ ≤ ρ‖F‖ − σ₂‖p‖². Otherwise the step length λ is the first
    of 1, β, β², ... with ‖F(x + λp)‖ ≤ (1 + ηₖ)‖F‖ − σ₁‖λp‖². These tests depend on the units of F
    and x.

    Args:
        sigma1: σ₁, the weight of the step in the line search's test.
        sigma2: σ₂, the weight of the step in the test of the full step.
        rho: ρ, the reduction of ‖F‖ that accepts the full step at once.
        beta: β, the backtracking factor.
        eta: A summable positive function k ↦ ηₖ of the step number, such as an optax schedule. The
            default is ‖F(x₀)‖ / (k + 1)².
        theta_bar: θ̄. An update that would make B singular is damped by θ = 1 − θ̄.
    """

    _has_search: ClassVar[bool] = True

    sigma1: ArrayLike = 1e-3
    sigma2: ArrayLike = 1e-3
    rho: ArrayLike = 0.9
    beta: ArrayLike = 0.1
    eta: Callable[[Array], ArrayLike] | None = static(default=None)
    theta_bar: ArrayLike = THETA_BAR

    def __post_init__(self) -> None:
        for name in ("sigma1", "sigma2"):
            require_positive(name, getattr(self, name))
        for name in ("rho", "beta", "theta_bar"):
            require_fraction(name, getattr(self, name))
        if self.eta is not None and not callable(self.eta):
            raise TypeError(f"eta must be a function of the step number k, got {self.eta!r}.")

    def _new_search(self, x: Array, plan: Plan) -> Search:
        return LiFukushimaSearch(step_length=jnp.ones((), x.dtype), trials=jnp.int32(0))

    def _default_max_steps(self, n: int) -> int:
        return max(_LEAST_STEPS, 2 * n)

    def _without_functions(self) -> Self:
        return dataclasses.replace(self, eta=None)


class LiFukushimaSearch(Record):
    """The state of the line search. It is a `Search`.

    Attributes:
        step_length: λ for the next trial.
        trials: The trials that have been rejected along the present direction.
    """

    step_length: Array
    trials: Array

    def begin(self, problem: Problem, it: Iterate) -> tuple[Iterate, "LiFukushimaSearch"]:
        it = it.enter(Phase.SEARCH_STEP)
        return stopping.test_if_converged(problem, it, it.start_size, norm(it.direction)), self

    def request_step(
        self, problem: Problem, it: Iterate, allowed: Array
    ) -> tuple[Iterate, "LiFukushimaSearch"]:
        has_failed, is_due = (allowed & it.at(phase) for phase in (_FAILED, Phase.SEARCH_STEP))
        pair = transition(has_failed, LiFukushimaSearch._give_up, problem, (it, self))
        return transition(is_due, LiFukushimaSearch._request_trial, problem, pair)

    def _give_up(self, problem: Problem, it: Iterate) -> tuple[Iterate, "LiFukushimaSearch"]:
        # If there is a root test, it has just looked for noise and failed. A short step from B is
        # weaker evidence than that, and must not turn the status into `PRECISION_LIMIT`.
        has_tiny_step = stopping.is_step_at_noise_level(problem, it) & (it.monitor is None)
        return stopping.give_up(problem, it, has_tiny_step), self

    def _request_trial(self, problem: Problem, it: Iterate) -> tuple[Iterate, "LiFukushimaSearch"]:
        x = problem.add_step(it.point.x, self.step_length * it.direction)
        return it.request(Phase.SEARCH_TRIAL, x), self

    def assess_trial(
        self, problem: Problem, it: Iterate, trial: Point, active: Array
    ) -> tuple[Iterate, "LiFukushimaSearch"]:
        """Do one pass of Algorithm 1. If that ends the line search, finish the step."""
        accepted = self._is_acceptable(problem, it, trial)
        moves = reduce_axis(jnp.logical_or, trial.x != it.point.x)
        is_over = accepted | ~moves | (self.trials == _MAX_TRIALS - 1)

        def finish(it: Iterate) -> Iterate:
            new = self._finish_step(problem, it, trial, accepted & moves, active & is_over)
            return select_given_any(active & is_over, new, it.with_rows_of(new))

        it = if_any(active & is_over, finish, it)
        search = LiFukushimaSearch(
            step_length=jnp.where(is_over, 1, _constants(problem).beta * self.step_length),
            trials=jnp.where(is_over, 0, self.trials + 1),
        )
        return it.replace(query=search._request_trial(problem, it)[0].query), search

    def _is_acceptable(self, problem: Problem, it: Iterate, trial: Point) -> Array:
        """Apply the module's two tests. Both begin with λ = 1, which is evaluated only once."""
        c, norm_before = _constants(problem), it.point.norm
        square = (self.step_length * norm(it.direction)) ** 2
        if problem.eta is None:
            eta = it.start.norm / (it.num_steps.astype(square.dtype) + 1) ** 2
        else:
            eta = problem.eta(it.num_steps)
        passes_at_once = (self.trials == 0) & (
            trial.norm <= c.rho * norm_before - c.sigma2 * square
        )
        passes_search = trial.norm <= norm_before - c.sigma1 * square + eta * norm_before
        return (passes_at_once | passes_search) & (trial.norm < jnp.inf)

    def _finish_step(
        self, problem: Problem, it: Iterate, trial: Point, taken: Array, active: Array
    ) -> Iterate:
        """Do the rest of an iteration of Algorithm 2: move if the step is `taken`, and update B."""
        point = select(taken, trial, it.point)
        was_idle = ProgressCounter.new(it.point.norm).update(point.norm).idle > 0
        pair = SecantPair(problem, it.approximation, it.point, point)
        new, update = pair.update(taken, active=active, theta_bar=_constants(problem).theta_bar)
        it = it.replace(point=point, approximation=new).enter(_FAILED, ~taken)
        it = it.count_step(jnp.where(taken, self.step_length, 0), update.theta)
        it = stopping.test_if_converged(problem, it, pair.size_after, norm(it.direction), was_idle)
        return stopping.test_if_stalled(
            problem, it, ~taken, pair.size_after, pair.full_length, Trigger.STAGNATING
        )


def _constants(problem: Problem) -> LiFukushima:
    return cast(LiFukushima, problem.strategy)
