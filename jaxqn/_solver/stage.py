"""The interfaces of the two main stages, and of the strategy that chooses them.

A solve has a *search*, which takes cheap quasi-Newton steps, or a *fallback*, which uses true
Jacobians, or first one and then the other. A stage is an immutable record. Its methods act only in
its own phases, and return the new iterate with the stage's new state.
"""

from typing import Any, Generic, Protocol, Self, TypeVar, cast

from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._solver.jacobian.evaluation import JacobianStage
from jaxqn._solver.state.approximation import WarmStart
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.problem import Plan, Point, Problem
from jaxqn._solver.state.rules import StrategyRules

# The form in which a fallback gets the true Jacobian: `DenseMatrix`, `Factors`, or None if it asks
# for products instead.
J_contra = TypeVar("J_contra", contravariant=True)


class Search(Protocol):
    """The first stage. Each step costs one evaluation. It gives up by entering `Phase.STUCK`."""

    def begin(self, problem: Problem, it: Iterate) -> tuple[Iterate, Self]:
        """Start at x₀, where B₀ and the first direction are known."""

    def request_step(self, problem: Problem, it: Iterate, allowed: Array) -> tuple[Iterate, Self]:
        """At `Phase.SEARCH_STEP`, ask for F at a trial point, if another step is `allowed`."""

    def assess_trial(
        self, problem: Problem, it: Iterate, trial: Point, active: Array
    ) -> tuple[Iterate, Self]:
        """Accept or reject the `trial`, update B, and ask for the next trial.

        The caller keeps the result only in the `active` lanes.
        """


class Fallback(Record, Generic[J_contra]):
    """A stage that begins at `Phase.STUCK`, and gives up by ending the solve with a status.

    Its methods get the latest true `jacobian`. To renew that, it enters `Phase.JACOBIAN`, and finds
    the new one ready at `Phase.FACTORISE`.
    """

    def advance(
        self, problem: Problem, it: Iterate, trial: Point, jacobian: J_contra
    ) -> tuple[Iterate, Self]:
        """Take in the value of F at `trial`, or the new Jacobian, whichever was asked for."""
        raise NotImplementedError

    def take_product(self, problem: Problem, it: Iterate, product: Array) -> tuple[Iterate, Self]:
        """Take in J v, if the stage has asked for that at `Phase.PRODUCT`."""
        raise NotImplementedError

    def request_solve(self, problem: Problem, it: Iterate, b: Array) -> tuple[Iterate, Self]:
        """Begin to solve J z = b for the root test, if the stage works with products.

        At `Phase.JUDGE_JACOBIAN`, z is the `query`. It is infinite if the solve has failed.
        """
        raise NotImplementedError

    def request_step(
        self, problem: Problem, it: Iterate, allowed: Array, jacobian: J_contra
    ) -> tuple[Iterate, Self]:
        """Between two steps, ask for what the next one needs, if another step is `allowed`."""
        raise NotImplementedError

    def improve_warm_start(self, warm: WarmStart) -> WarmStart:
        """Return what a later solve should start from, given what the search has left."""
        return warm


class Strategy(StrategyRules):
    """A way to make quasi-Newton steps safe: a line search, a trust region, or both in turn.

    A strategy says which stages a solve has, and holds their constants.
    """

    def _new_search(self, x: Array, plan: Plan) -> Search | None:
        """Return a placeholder with the shapes of the search's state, for an iterate like x."""
        return None

    def _new_fallback(
        self, x: Array, plan: Plan, factors: Factors | None
    ) -> tuple[JacobianStage[Any] | None, Fallback[Any]]:
        """Return placeholders for the stage that evaluates Jacobians, if any, and the fallback.

        A sparse Jacobian stage starts from the `factors` of a warm start, if there are any.
        """
        raise NotImplementedError

    def _extend_iterate(self, it: Iterate) -> Iterate:
        """Fill in the optional fields of a new iterate that this strategy's stages use."""
        return it


def strategy_of(problem: Problem) -> Strategy:
    return cast(Strategy, problem.strategy)
