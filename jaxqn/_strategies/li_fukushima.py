"""Algorithms 1 and 2 of Burdakov and Kamandi."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxqn._kernels.checks import require_fraction, require_positive
from jaxqn._kernels.control import repeat
from jaxqn._kernels.pytree import Record, select, static
from jaxqn._kernels.vectors import norm
from jaxqn._loop import stopping
from jaxqn._loop.carry import Carry, Phase
from jaxqn._loop.driver import Ready, Stage, Strategy, iterate
from jaxqn._loop.learning import Lesson
from jaxqn._loop.problem import Ledger, Point, Problem
from jaxqn._models.secant import THETA_BAR


class LiFukushima(Strategy):
    """The paper's nonmonotone line search, with no restarts and no safeguards of jaxqn's own.

    The full step p is taken if |F(x + p)| <= rho |F| - sigma2 |p|^2. Otherwise the step length is
    the first of 1, beta, beta^2, ... with |F(x + l p)| <= (1 + eta_k) |F| - sigma1 |l p|^2. These
    tests depend on the units of F and x.

    Args:
        sigma1: The weight of the step in the line search test.
        sigma2: The weight of the step in the test of the full step.
        rho: The reduction that accepts the full step at once.
        beta: The backtracking factor.
        eta: A summable positive function of the step number k, such as an optax schedule.
            The default is |F(x0)| / (k + 1)^2.
        theta_bar: An update that would make B singular is damped by theta = 1 - theta_bar.
    """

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

    def _first_model(self, problem: Problem) -> str:
        return "auto" if problem.plan.storage == "dense" else "identity"

    def _prepare(self, problem: Problem, carry: Carry) -> Carry:
        return stopping.observe(problem, carry)

    def _stages(self) -> tuple[Stage, ...]:
        return (_LineSearch(self),)


class _Backtracking(Record):
    length: Array
    trial: Point
    accepted: Array
    ledger: Ledger


# A bound on Algorithm 1 for any beta. With beta = 0.1 the step underflows long before.
_MAX_TRIALS = 1000


class _LineSearch(Stage):
    def __init__(self, settings: LiFukushima) -> None:
        self.settings = settings

    def owns(self, carry: Carry) -> Array:
        return jnp.bool_(True)

    def advance(self, problem: Problem, carry: Carry, ready: Ready) -> Carry:
        carry = iterate(
            lambda c: ready(c) & c.in_phase(Phase.SEARCH), lambda c: self.step(problem, c), carry
        )
        stuck = ready(carry) & carry.in_phase(Phase.STUCK)
        return stopping.give_up(carry, stuck, stopping.at_noise_level(problem, carry))

    def step(self, problem: Problem, carry: Carry) -> Carry:
        """One iteration of Algorithm 2."""
        search = self.backtrack(problem, carry)
        carry = carry.replace(ledger=search.ledger)
        taken = search.accepted & jnp.any(search.trial.x != carry.point.x)
        lesson = Lesson(problem, carry, select(taken, search.trial, carry.point))
        learned, update = lesson.learn(taken, theta_bar=self.settings.theta_bar)
        learned = learned.stepped(jnp.where(taken, search.length, 0), update.theta)
        learned = stopping.observe(problem, learned).entering(Phase.STUCK, ~taken)
        return stopping.stuck(problem, learned, ~taken, norm(carry.direction))

    def backtrack(self, problem: Problem, carry: Carry) -> _Backtracking:
        """Algorithm 1. Its first trial also serves the rho test of Algorithm 2."""
        settings, point, p = self.settings, carry.point, carry.direction
        if problem.eta is None:
            eta = carry.start.norm / (carry.num_steps.astype(p.dtype) + 1) ** 2
        else:
            eta = problem.eta(carry.num_steps)

        def trials(search: _Backtracking) -> Array:
            return search.ledger.num_evals - carry.ledger.num_evals

        def unfinished(search: _Backtracking) -> Array:
            moving = (trials(search) == 0) | jnp.any(search.trial.x != point.x)
            funded = problem.affords(search.ledger) & (trials(search) < _MAX_TRIALS)
            return ~search.accepted & moving & funded

        def attempt(search: _Backtracking) -> _Backtracking:
            first = trials(search) == 0
            length = jnp.where(first, 1, settings.beta * search.length)
            ledger, trial = problem.evaluate(search.ledger, problem.move(point.x, length * p))
            square = (length * norm(p)) ** 2
            full = first & (trial.norm <= settings.rho * point.norm - settings.sigma2 * square)
            enough = trial.norm <= point.norm - settings.sigma1 * square + eta * point.norm
            accepted = (full | enough) & (trial.norm < jnp.inf)
            return _Backtracking(length=length, trial=trial, accepted=accepted, ledger=ledger)

        untried = _Backtracking(
            length=jnp.ones_like(point.norm),
            trial=point,
            accepted=jnp.bool_(False),
            ledger=carry.ledger,
        )
        return repeat(unfinished, attempt, untried)
