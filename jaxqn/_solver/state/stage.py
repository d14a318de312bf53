"""What the solver asks of its stages. Each acts only in its own phases, and returns its new state
beside the iterate."""

from typing import Protocol, Self

from jax import Array

from jaxqn._solver.state.approximation import WarmStart
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.problem import Point, Problem


class Search(Protocol):
    """The first stage. It hands over to the fallback by entering `Phase.STUCK`."""

    def opened(self, problem: Problem, it: Iterate) -> tuple[Iterate, Self]:
        """Begin at x0, with B_0 and its direction."""

    def next_step(self, problem: Problem, it: Iterate, allowed: Array) -> tuple[Iterate, Self]:
        """Ask for a trial at `Phase.SEARCH_STEP`, if another step is `allowed`."""

    def judged(
        self, problem: Problem, it: Iterate, trial: Point, active: Array
    ) -> tuple[Iterate, Self]:
        """Take in a trial, and ask for the next. The result is used in the `active` lanes."""


class Fallback(Protocol):
    """A stage that begins at `Phase.STUCK`, and gives up by ending the solve."""

    def advance(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, Self]:
        """Take in the `trial`, or the Jacobian in `problem.latest`, that was asked for."""

    def next_step(self, problem: Problem, it: Iterate, allowed: Array) -> tuple[Iterate, Self]:
        """Make the next request, if another step is `allowed`."""

    def learned(self, warm: WarmStart) -> WarmStart:
        """Improve on what the search leaves to a later solve."""
