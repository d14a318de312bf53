"""The stage that evaluates the true Jacobian, and its dense form.

It begins at `Phase.JACOBIAN`, and ends at `Phase.FACTORISE` with a finite matrix. The matrix comes
from the driver's autodiff or the user's function, if there is one. Columns that are then still
missing are found by forward differences, one *colour* at a time. A colour is a group of columns
that share no row, so that one evaluation gives them all. In a dense matrix, each column is a
colour.

References:
    Curtis, Powell and Reid, On the estimation of sparse Jacobian matrices, Journal of the Institute
        of Mathematics and its Applications 13 (1974), 117-120.
"""

from typing import Generic, Self, TypeVar, cast

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.loops import when
from jaxqn._jax.pytree import Record, select
from jaxqn._jax.tracing.traced_function import TracedFunction
from jaxqn._linalg.inverse import invert
from jaxqn._linalg.matrices import DenseMatrix
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._linalg.sparse.triplets import Triplets
from jaxqn._linalg.vectors import one_if_zero, reduce_axis, row_indices, zero_nonfinite
from jaxqn._solver.jacobian import differences
from jaxqn._solver.state.approximation import WarmStart
from jaxqn._solver.state.iterate import Iterate, transition
from jaxqn._solver.state.phase import Kind, Phase, new_phase
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.thresholds import SIGNIFICANCE

DIFFERENCE = new_phase(Kind.VALUE, "Jacobian")  # x + h eⱼ
_NEXT_COLUMN = new_phase(Kind.WORK)  # choose the next columns to difference

M = TypeVar("M", bound=DenseMatrix | Factors)


class JacobianStage(Record, Generic[M]):
    """The latest true Jacobian, and the state of the differences that complete it.

    Subclasses know how the matrix is stored.

    Attributes:
        matrix: The Jacobian.
        missing: The columns that are yet to be found.
        current: Those of them that the present difference is for.
        failures: The steps that have already failed for the `current` columns.
    """

    matrix: M
    missing: Array
    current: Array
    failures: Array

    @classmethod
    def holding(cls, matrix: M, x: Array) -> Self:
        """Return a stage with this `matrix` and no work to do, for an iterate like x."""
        none = jnp.zeros(len(x), bool)
        return cls(matrix=matrix, missing=none, current=none, failures=jnp.int32(0))

    def advance(self, problem: Problem, it: Iterate, trial: Point) -> tuple[Iterate, Self]:
        """Take in F at `trial` if it is a difference, and ask for the next one, if any."""
        cls, pair, has_difference = type(self), (it, self), it.at(DIFFERENCE)
        if not problem.plan.driver_differentiates:
            pair = transition(it.at(Phase.JACOBIAN), cls.take_derivative, problem, pair, None)
        goes_on = has_difference | pair[0].at(_NEXT_COLUMN)
        return transition(goes_on, cls._continue_differences, problem, pair, trial)

    def take_derivative(
        self, problem: Problem, it: Iterate, values: Array | Triplets | None
    ) -> tuple[Iterate, Self]:
        """Begin a Jacobian with the driver's `values`, and mark the columns to be differenced.

        If `values` is None, they come from the user's function. If there is none, all columns are
        missing. An exact derivative is NaN at a kink such as that of √(x²), and zero at a
        stationary point, where a difference is neither. So such columns are missing too.
        """
        it = it.replace(num_jacobians=it.num_jacobians + 1).enter(_NEXT_COLUMN)
        is_from_user = problem.plan.jacobian == "function"
        if values is None and not is_from_user:
            return it, self.replace(missing=self._colours() >= 0)
        if values is None:
            values = cast(TracedFunction, problem.jacobian)(it.point.x)
        elif not is_from_user:
            it = it.replace(num_evals=it.num_evals + 1)
        matrix = self._with_values(values, it.point.x)
        column_sizes = matrix.magnitudes().transposed_times(jnp.ones_like(it.query))
        missing = ~self._is_usable_column(column_sizes)
        if is_from_user:
            missing |= self._omits_an_equation(matrix, it.point.f)
        return it, self.replace(matrix=matrix, missing=missing & (self._colours() >= 0))

    def _continue_differences(
        self, problem: Problem, it: Iterate, trial: Point
    ) -> tuple[Iterate, Self]:
        return self._record_difference(problem, it, trial)._request_difference(problem, it)

    def _record_difference(self, problem: Problem, it: Iterate, trial: Point) -> Self:
        """Fill in the `current` columns. Before the first difference, there are none."""
        step, change = trial.x - it.point.x, trial.f - it.point.f
        significant = differences.significant_change(change, it.point.f, problem.plan.eps)
        if it.noise is not None:
            is_noise = jnp.abs(change) < SIGNIFICANCE * it.noise.sizes(problem)
            significant = jnp.where(is_noise, 0, significant)
        matrix, column_sizes = self._with_columns(step, change, significant)
        is_last_try = (step == 0) | (self.failures == differences.TRIES - 1)
        retried = self.current & ~(self._is_usable_column(column_sizes) | is_last_try)
        return self.replace(
            matrix=matrix,
            missing=retried | (self.missing & ~self.current),
            failures=jnp.where(reduce_axis(jnp.logical_or, retried), self.failures + 1, 0),
        )

    def _request_difference(self, problem: Problem, it: Iterate) -> tuple[Iterate, Self]:
        """Ask for a difference in the first colour with missing columns.

        If none has any, finish.
        """
        x, colours, eps = it.point.x, self._colours(), it.precision(problem)
        colour = reduce_axis(jnp.minimum, jnp.where(self.missing, colours, len(x)))
        current, is_complete = self.missing & (colours == colour), colour == len(x)
        steps = differences.steps_after_failures(self._first_steps(problem, it), self.failures, eps)
        it = it.request(DIFFERENCE, problem.perturb(x, jnp.where(current, steps, 0)))
        stage = self.replace(current=current, matrix=self._finish(is_complete))
        if it.noise is not None:
            noise = it.noise.after_jacobian(problem, it.point, stage.matrix.magnitudes())
            it = it.replace(noise=select(is_complete, noise, it.noise))
        return it.finish_jacobian(is_complete), stage

    def _first_steps(self, problem: Problem, it: Iterate) -> Array:
        """Return the step that is tried first for each column.

        Spare workers take differences before F(x) is known, so the direction cannot guide those.
        """
        direction = it.direction if problem.plan.workers == 1 else jnp.zeros_like(it.direction)
        precision = it.precision(problem)
        steps = differences.first_steps(it.point.x, it.baseline.x, direction, precision)
        return steps if it.noise is None else jnp.maximum(steps, precision**0.5 * it.noise.reach)

    def _is_usable_column(self, size: Array) -> Array:
        """Return whether columns with these 1-norms will do. A zero column makes J singular."""
        return (size > 0) & (size < jnp.inf)

    def _omits_an_equation(self, matrix: M, f: Array) -> Array | bool:
        """Return whether the user's matrix has a row of zeros where F is not zero.

        No step could then satisfy that equation, so the whole matrix is replaced by differences.
        """
        is_zero_row = matrix.magnitudes().times(jnp.ones_like(f)) == 0
        return reduce_axis(jnp.logical_or, is_zero_row & (f != 0))

    def reuse_known_matrix(self, problem: Problem, it: Iterate) -> tuple[Iterate, Self]:
        """Answer the fallback's first request for free, if a matrix was known from the start."""
        raise NotImplementedError

    def improve_warm_start(self, warm: WarmStart) -> WarmStart:
        """Add to `warm` what a later solve can reuse of this stage."""
        return warm

    def _colours(self) -> Array:
        """Return the colour of each column, or −1 for one that needs no difference."""
        raise NotImplementedError

    def _with_values(self, values: Array | Triplets, x: Array) -> M:
        """Return the matrix with these entries."""
        raise NotImplementedError

    def _with_columns(self, step: Array, change: Array, significant: Array) -> tuple[M, Array]:
        """Return the matrix with `change` / `step` in the `current` columns.

        The second result sums `significant` over the rows of each of those columns.
        """
        raise NotImplementedError

    def _finish(self, is_complete: Array) -> M:
        """Return the matrix ready for use if it `is_complete`, with zeros for failed entries."""
        raise NotImplementedError


def is_first_request(it: Iterate) -> Array:
    """Return whether a Jacobian is wanted at x₀, before any step or other Jacobian."""
    return it.at(Phase.JACOBIAN) & (it.num_steps == 0) & (it.num_jacobians == 0)


class DenseJacobianStage(JacobianStage[DenseMatrix]):
    """The Jacobian as an n × n array."""

    @classmethod
    def placeholder(cls, x: Array) -> Self:
        return cls.holding(DenseMatrix(jnp.zeros((len(x), len(x)), x.dtype)), x)

    def reuse_known_matrix(self, problem: Problem, it: Iterate) -> tuple[Iterate, Self]:
        """With no search before it, the trust region starts from B₀, if the user supplied one."""
        plan, approximation = problem.plan, it.approximation
        may_have_model = plan.first_model != "none" or plan.warm_started
        if problem.strategy._has_search or plan.storage != "dense" or not may_have_model:
            return it, self
        reuses = is_first_request(it) & approximation.initialised
        inverse = jnp.asarray(approximation.model.inverse)
        matrix = when(reuses, lambda _: DenseMatrix(invert(inverse)), self.matrix)
        return it.enter(Phase.FACTORISE, reuses), self.replace(matrix=matrix)

    def _colours(self) -> Array:
        return row_indices(self.missing)

    def _with_values(self, values: Array | Triplets, x: Array) -> DenseMatrix:
        return DenseMatrix(cast(Array, values))

    def _with_columns(
        self, step: Array, change: Array, significant: Array
    ) -> tuple[DenseMatrix, Array]:
        slopes = change[:, None] / one_if_zero(step)[None]
        entries = jnp.where(self.current[None], slopes, self.matrix.entries)
        return DenseMatrix(entries), reduce_axis(jnp.add, significant)

    def _finish(self, is_complete: Array) -> DenseMatrix:
        return DenseMatrix(zero_nonfinite(self.matrix.entries))
