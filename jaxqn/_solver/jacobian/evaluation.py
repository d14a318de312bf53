"""The true Jacobian: from the driver, with finite differences for the columns that it lacks."""

from typing import Any, Self

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import when
from jaxqn._jax.pytree import Record
from jaxqn._linalg.inverse import invert
from jaxqn._linalg.matrices import DenseMatrix
from jaxqn._linalg.vectors import one_if_zero, reduce_axis, row_indices, zero_nonfinite
from jaxqn._solver.jacobian.differences import TRIES, beyond_rounding, difference_steps
from jaxqn._solver.state.approximation import WarmStart
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Point, Problem


class JacobianStage(Record):
    """The `latest` true Jacobian, with finite entries. Its subclasses know how that is stored.

    Attributes:
        missing: The columns that are yet to be found.
        here: Those of them that the present difference is for. They share no row.
        tries: The steps that have been tried for those.
    """

    latest: Any
    missing: Array
    here: Array
    tries: Array

    @classmethod
    def of(cls, latest: Any, x: Array) -> Self:
        return cls(latest, jnp.zeros(len(x), bool), jnp.zeros(len(x), bool), jnp.int32(0))

    def advance(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, Self]:
        stage = type(self)
        pair, told = (it, self), it.at(Phase.DIFFERENCE)
        if not problem.plan.derivatives:
            pair = transition(it.at(Phase.JACOBIAN), stage.given, problem, pair, None)
        return transition(
            told | pair[0].at(Phase.NEXT_COLUMN), stage._went_on, problem, pair, trial
        )

    def _went_on(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, Self]:
        return self._differenced(problem, it, trial)._next_difference(problem, it)

    def given(self, problem: Problem, it: Iterate, values: Any) -> tuple[Iterate, Self]:
        """Start from the driver's `values`, from those of the user's function, or from nothing."""
        it = it.replace(num_jacobians=it.num_jacobians + 1).entering(Phase.NEXT_COLUMN)
        if problem.plan.jacobian == "function":
            values = problem.jacobian(it.point.x) if values is None else values
        elif values is None:
            return it, self.replace(missing=self._colours() >= 0)
        else:
            it = it.replace(num_evals=it.num_evals + 1)
        latest, ones = self._holding(values, it.point.x), jnp.ones_like(it.query)
        # Exact derivatives are NaN at kinks and zero at stationary points. Differences are neither.
        sizes = latest.magnitudes().transposed_times(ones)
        missing = ~_is_slope(problem, sizes)
        if problem.plan.jacobian == "function" and not problem.plan.flow:
            # A function that leaves out an equation that is not met gives no way to meet it.
            missing |= reduce_axis(
                jnp.logical_or, (latest.magnitudes().times(ones) == 0) & (it.point.f != 0)
            )
        return it, self.replace(latest=latest, missing=missing & (self._colours() >= 0))

    def _next_difference(self, problem: Problem, it: Iterate) -> tuple[Iterate, Self]:
        """Ask for a forward difference in the first colour that is missing, if there is one."""
        x, colours = it.point.x, self._colours()
        colour = reduce_axis(jnp.minimum, jnp.where(self.missing, colours, len(x)))
        here, done = self.missing & (colours == colour), colour == len(x)
        query = problem.nudge(x, jnp.where(here, difference_steps(problem, it, self.tries), 0))
        it = it.asking(Phase.DIFFERENCE, query).entering(Phase.FACTORISE, done)
        return it, self.replace(here=here, latest=self._finished(done))

    def _differenced(self, problem: Problem, it: Iterate, trial: Point) -> Self:
        """Fill in the columns `here`. Before the first difference there are none."""
        taken, change = trial.x - it.point.x, trial.f - it.point.f
        shown = jnp.where(
            beyond_rounding(problem, change, it.point.f) | (change != change), change, 0
        )
        latest, seen = self._with_columns(taken, change, jnp.abs(shown))
        found = _is_slope(problem, seen) | (taken == 0) | (self.tries == TRIES - 1)
        again = self.here & ~found
        return self.replace(
            latest=latest,
            missing=again | (self.missing & ~self.here),
            tries=jnp.where(reduce_axis(jnp.logical_or, again), self.tries + 1, 0),
        )

    def spared(self, problem: Problem, it: Iterate) -> tuple[Iterate, Self]:
        """Answer the fallback's first request with a Jacobian that is known from the start."""
        raise NotImplementedError

    def learned(self, warm: WarmStart) -> WarmStart:
        return warm

    def _colours(self) -> Array:
        """Return a number for each column, or -1 if no difference can give it."""
        raise NotImplementedError

    def _holding(self, values: Any, x: Array) -> Any:
        raise NotImplementedError

    def _with_columns(self, taken: Array, change: Array, shown: Array) -> tuple[Any, Array]:
        """Fill in the columns `here`, and sum for each how much it has `shown`."""
        raise NotImplementedError

    def _finished(self, done: Array) -> Any:
        raise NotImplementedError


def _is_slope(problem: Problem, size: Array) -> Array:
    """A root finder needs a column that is not zero. In a flow, many an unknown affects nothing."""
    return ((size > 0) | problem.plan.flow) & (size < jnp.inf)


def is_first_request(it: Iterate) -> Array:
    return it.at(Phase.JACOBIAN) & (it.num_steps == 0) & (it.num_jacobians == 0)


class DenseJacobianStage(JacobianStage):
    """Each column has its own colour."""

    @staticmethod
    def blank(x: Array) -> "DenseJacobianStage":
        return DenseJacobianStage.of(DenseMatrix(jnp.zeros((len(x), len(x)), x.dtype)), x)

    def spared(self, problem: Problem, it: Iterate) -> tuple[Iterate, Self]:
        """With no search before it, the trust region starts from B_0 if there is one."""
        plan, known = problem.plan, it.approximation
        uninformed = plan.first_model == "none" and not plan.warm
        if problem.strategy._search or plan.storage != "dense" or uninformed:
            return it, self
        adopts = is_first_request(it) & known.informed
        latest = when(
            adopts, lambda _: DenseMatrix(invert(jnp.asarray(known.model.inverse))), self.latest
        )
        return it.entering(Phase.FACTORISE, adopts), self.replace(latest=latest)

    def _colours(self) -> Array:
        return row_indices(self.missing)

    def _holding(self, values: Array, x: Array) -> DenseMatrix:
        return DenseMatrix(values)

    def _with_columns(self, taken: Array, change: Array, shown: Array) -> tuple[Any, Array]:
        slopes = change[:, None] / one_if_zero(taken)[None]
        entries = jnp.where(self.here[None], slopes, self.latest.entries)
        return DenseMatrix(entries), reduce_axis(jnp.add, shown)

    def _finished(self, done: Array) -> DenseMatrix:
        return DenseMatrix(zero_nonfinite(self.latest.entries))
