"""The Jacobian of a black box: forward differences now and then, and secant updates in between.

The paper's update applies to a rectangular B as it stands:

    B ← B + (y − B s) cᵀ / (cᵀs).

The method chooses c from the scaled steps D s. The step of a difference is hⱼ = √(δ uⱼ wⱼ), where
uⱼ is the size of xⱼ, and wⱼ the change in it that would change r by the size of its terms. That
balances the error from curvature, hⱼ / uⱼ, against that from noise, δ wⱼ / hⱼ. The relative noise δ
in F is the machine epsilon, unless the user has given more, or `noise_check.py` has measured more.

References:
    Burdakov and Kamandi, equation (3).
"""

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._linalg.vectors import dot, matvec, max_norm, norm, one_if_zero, zero_nonfinite
from jaxqn._quasi_newton.method import DEFAULT_DEPTH, History
from jaxqn._solver.jacobian import differences
from jaxqn._solver.least_squares.fit_problem import FitProblem
from jaxqn._solver.state.problem import Point


class SecantJacobian(Record):
    """B, and the state of the differences. It is for one system, and a batch goes through `vmap`.

    Attributes:
        matrix: B.
        history: What the method keeps of earlier steps.
        steps: hⱼ, for the columns that are done, and the first one to try for the others.
        is_guessed: For each column, whether nothing is known of the scale of its step.
        column: The column that is being taken.
        failures: The steps that have failed for it.
        noise: δ.
    """

    matrix: Array
    history: History
    steps: Array
    is_guessed: Array
    column: Array
    failures: Array
    noise: Array

    @staticmethod
    def placeholder(problem: FitProblem, x: Array, m: int) -> "SecantJacobian":
        history = problem.method._init(x, min(len(x), problem.method._depth(DEFAULT_DEPTH)))
        return SecantJacobian(
            matrix=jnp.zeros((m, len(x)), x.dtype),
            history=history,
            steps=x,
            is_guessed=x == x,
            column=jnp.int32(0),
            failures=jnp.int32(0),
            noise=jnp.full((), problem.eps, x.dtype),
        )

    @property
    def is_complete(self) -> Array:
        return self.column == len(self.steps)

    def errors(self, matrix: Array, terms: Array) -> Array:
        """Return the norm of the error in each column of `matrix`, given the `terms` of r."""
        is_taken = self.steps != 0
        rounding = jnp.where(is_taken, self.noise * terms / jnp.abs(self.steps), 0)
        return rounding + jnp.sqrt(self.noise) * norm(matrix)

    def begin(
        self, problem: FitProblem, x: Array, x0: Array, reach: Array, noise: Array
    ) -> "SecantJacobian":
        """Begin a new Jacobian, with δ = `noise`. `reach` is w, or infinite if that is unknown."""
        size = jnp.maximum(jnp.abs(x), noise**0.5 * reach)
        steps = (noise * size) ** 0.5 * jnp.maximum(size, reach) ** 0.5
        is_known = (steps > 0) & (steps < jnp.inf)
        steps = jnp.where(is_known, steps, differences.first_steps(x, x0, 0 * x, noise))
        history = self.history.replace(count=jnp.zeros_like(self.history.count))
        return self.replace(
            history=history,
            steps=jnp.where(problem.lower == problem.upper, 0, steps),
            is_guessed=~is_known,
            noise=noise,
            failures=jnp.zeros_like(self.failures),
        )._at_first_free(problem, 0)

    def _at_first_free(self, problem: FitProblem, first: Array | int) -> "SecantJacobian":
        """Go to the first column from `first` on that its bounds do not fix."""
        index = jnp.arange(len(self.steps), dtype=jnp.int32)
        is_next = (index >= first) & (problem.lower < problem.upper)
        return self.replace(column=jnp.min(jnp.where(is_next, index, len(index))))

    def query(self, problem: FitProblem, x: Array) -> Array:
        """Return the point that the present column needs."""
        steps = differences.steps_after_failures(self.steps, self.failures, self.noise)
        return problem.perturb(
            x, jnp.where(jnp.arange(len(x), dtype=jnp.int32) == self.column, steps, 0)
        )

    def take_column(self, problem: FitProblem, point: Point, trial: Point) -> "SecantJacobian":
        """Store the difference to `trial`, and go on to the next column unless it has failed."""
        j, change = self.column, trial.f - point.f
        step = trial.x[j] - point.x[j]
        is_seen = max_norm(differences.significant_change(change, point.f, self.noise)) > 0
        is_done = ((is_seen | ~self.is_guessed[j]) & (trial.norm < jnp.inf)) | (
            self.failures == differences.TRIES - 1
        )
        taken = self.replace(
            matrix=self.matrix.at[:, j].set(zero_nonfinite(change / step)),
            steps=self.steps.at[j].set(jnp.where(is_done, step, self.steps[j])),
            failures=jnp.where(is_done, 0, self.failures + 1),
        )
        return taken._at_first_free(problem, jnp.where(is_done, j + 1, j))

    def updated(
        self, problem: FitProblem, scales: Array, point: Point, trial: Point
    ) -> "SecantJacobian":
        """Return B after an accepted step to `trial`."""
        s, history = trial.x - point.x, self.history
        length = one_if_zero(norm(scales * s))
        unit = scales * s / length
        c, history = problem.method._select_in_lanes(history, unit, jnp.ones_like(length))
        miss = (trial.f - point.f - matvec(self.matrix, s)) / length
        change = miss[:, None] * (scales * c / one_if_zero(dot(c, unit)))[None]
        return self.replace(matrix=self.matrix + zero_nonfinite(change), history=history)
