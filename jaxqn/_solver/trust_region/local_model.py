"""What the trust region asks of its linear model of F around the iterate.

There are four such models: the dogleg with a dense Jacobian, that with curvature for a black box,
that with sparse factors, and the Newton-Krylov method, which has no matrix.
"""

from typing import ClassVar, Generic, NamedTuple, Self

from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._solver.stage import J_contra
from jaxqn._solver.state.approximation import SecantPair, WarmStart
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.trust_region.scaling import Scales, ScalingPolicy


class RegionStep(NamedTuple):
    """A step within the trust region. Its lengths are in the scaled norm.

    Attributes:
        s: The step.
        length: Its length.
        full_length: The length of the full Newton step.
    """

    s: Array
    length: Array
    full_length: Array


class Prediction(NamedTuple):
    """What a model expected at a trial point.

    Attributes:
        f: F(x) + B s.
        pair: The secant pair of the trial, if the model is updated from those.
    """

    f: Array
    pair: SecantPair | None


class ModelUpdate(NamedTuple):
    """What a trial has done to a model.

    Attributes:
        changed: Whether the model learns from this trial even if it is rejected.
        exhausted: Whether the model must be renewed before another step.
        newton_step_length: The length of its next full step, or infinity if that is unknown.
        theta: θ of the update, for the trace.
    """

    changed: Array
    exhausted: Array
    newton_step_length: Array
    theta: Array


class LocalModel(Record, Generic[J_contra]):
    """A model F(x + s) ≈ F(x) + B s. It keeps its full Newton step in `Iterate.direction`.

    Attributes:
        scales: The units in which the model measures residuals and steps.
    """

    # This many poor steps in a row call for a renewal.
    poor_steps: ClassVar[int] = 2

    scales: Scales

    def request_renewal(
        self, problem: Problem, it: Iterate, is_due: Array, has_moved: Array, policy: ScalingPolicy
    ) -> tuple[Iterate, Self]:
        """If a renewal `is_due`, start on it. `has_moved` says if x has changed since the last."""
        raise NotImplementedError

    def advance(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, Self]:
        """Go on with a renewal, until it reaches `Phase.FACTORISE`. A Jacobian needs no help."""
        return it, self

    def take_product(self, problem: Problem, it: Iterate, product: Array) -> tuple[Iterate, Self]:
        """Take in J v, if the renewal has asked for that at `Phase.PRODUCT`."""
        raise NotImplementedError

    def request_solve(self, problem: Problem, it: Iterate, b: Array) -> tuple[Iterate, Self]:
        """Do as `Fallback.request_solve`."""
        raise NotImplementedError

    def finish_renewal(
        self, problem: Problem, it: Iterate, jacobian: J_contra, policy: ScalingPolicy
    ) -> tuple[Iterate, Self, Array]:
        """Set the direction. The last result says whether that is a true Newton step."""
        raise NotImplementedError

    def step(
        self, problem: Problem, it: Iterate, jacobian: J_contra, radius: Array, merit: Array
    ) -> RegionStep:
        """Return a step within the `radius`. If that is infinite, choose a first one."""
        raise NotImplementedError

    def predict(
        self, problem: Problem, it: Iterate, jacobian: J_contra, trial: Point
    ) -> Prediction:
        """Return what the model expected at the `trial`."""
        raise NotImplementedError

    def update(
        self, it: Iterate, trial: Point, prediction: Prediction, accepted: Array, is_near: Array
    ) -> tuple[Iterate, Self, ModelUpdate]:
        """Learn from a trial that is `accepted`, or that `is_near` enough to show the slope at
        x."""
        raise NotImplementedError

    def after_leap(self, has_leapt: Array) -> Self:
        """Forget earlier points if x `has_leapt` far from them. A new Jacobian follows."""
        return self

    def improve_warm_start(self, warm: WarmStart, has_stepped: Array) -> WarmStart:
        """Put the model into `warm`, if it can be reused and the trust region `has_stepped`."""
        return warm
