"""What the trust region asks of its local model of F."""

from typing import Any, NamedTuple, Protocol, Self

from jax import Array

from jaxqn._solver.state.approximation import WarmStart
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.trust_region.scaling import Scales, ScalingPolicy


class ModelUpdate(NamedTuple):
    """What a model made of a trial.

    Attributes:
        taught: Whether a rejected trial has changed it.
        spent: Whether it can take no further step.
        full: The length of its next full step, or infinity if that is unknown.
    """

    taught: Array
    spent: Array
    full: Array
    theta: Array


class LocalModel(Protocol):
    """It measures steps and residuals in its `scales`. Its Newton step is the direction."""

    @property
    def scales(self) -> Scales: ...

    def renewing(
        self, problem: Problem, it: Iterate, stale: Array, moved: Array, manner: ScalingPolicy
    ) -> tuple[Iterate, Self]:
        """Where it is `stale`, ask for what a new model needs. x may not have `moved` since."""

    def advance(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, Self]:
        """Work towards `Phase.FACTORISE`, unless the Jacobian's own stage does."""

    def rebuilt(
        self, problem: Problem, it: Iterate, manner: ScalingPolicy
    ) -> tuple[Iterate, Self, Array]:
        """Set the direction, and say whether it is a true Newton step."""

    def step(self, problem: Problem, it: Iterate, radius: Array, merit: Array) -> tuple[Array, ...]:
        """Return a step within the `radius`, its length, and that of the Newton step."""

    def compared(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Array, Any]:
        """Return its prediction of F at the trial, and the `SecantPair` if it learns from one."""

    def learn(
        self, it: Iterate, pair: Any, miss: Array, accepted: Array, near: Array
    ) -> tuple[Iterate, Self, ModelUpdate]:
        """Take in the `miss` of that prediction, unless the trial is rejected and not `near`."""

    def learned(self, warm: WarmStart, has_stepped: Array) -> WarmStart: ...
