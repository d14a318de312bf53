"""What a solve knows of the noise in F. The stages in `_solver/noise` act on it.

Let η hold the standard deviation of the errors in each equation, as given or as measured. The
*relative noise* δ is the largest share that η has of an equation's terms, |J||x| + |F|. It takes
the place of the machine epsilon in the length of differences.
"""

import math

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import Record
from jaxqn._linalg.matrices import Matrix
from jaxqn._linalg.vectors import max_norm, one_if_zero, reduce_axis, zero_nonfinite
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.thresholds import MOST_NOISE, SIGNIFICANCE


class NoiseLevels(Record):
    """The noise, and the requests that other stages make of those in `_solver/noise`.

    Attributes:
        measured: The part of η that was measured.
        relative: δ, or zero.
        terms: Those at the last Jacobian, or zero.
        reach: For each unknown, the change in it that changed F by about its terms there, or zero.
        is_suspected: Whether a stage has met what noise would cause.
        has_candidate: Whether the best point is zero within the noise, and is yet to be tested.
        earliest: The count of evaluations before which no further point becomes a candidate.
        resume_phase: The phase that was interrupted.
        resume_query: Its query.
    """

    measured: Array
    relative: Array
    terms: Array
    reach: Array
    is_suspected: Array
    has_candidate: Array
    earliest: Array
    resume_phase: Array
    resume_query: Array

    @staticmethod
    def new(x: Array) -> "NoiseLevels":
        zeros, zero, no = jnp.zeros_like(x), jnp.int32(0), jnp.bool_(False)
        return NoiseLevels(zeros, jnp.zeros((), x.dtype), zeros, zeros, no, no, zero, zero, zeros)

    def sizes(self, problem: Problem) -> Array:
        """Return η."""
        return self.measured if problem.noise is None else jnp.maximum(self.measured, problem.noise)

    def precision(self, problem: Problem) -> Array:
        """Return δ, but no less than ε."""
        return jnp.clip(self.relative, problem.plan.eps, MOST_NOISE)

    def at_start(self, problem: Problem, start: Point) -> "NoiseLevels":
        """Before any Jacobian, F(x₀) stands in for the terms."""
        return self.replace(relative=max_norm(self.sizes(problem)) / one_if_zero(max_norm(start.f)))

    def after_jacobian(self, problem: Problem, point: Point, magnitudes: Matrix) -> "NoiseLevels":
        terms = magnitudes.times(jnp.abs(point.x)) + jnp.abs(point.f)
        relative = max_norm(self.sizes(problem) / one_if_zero(terms))
        reach = zero_nonfinite(1 / magnitudes.transposed_times(1 / one_if_zero(terms)))
        return self.replace(relative=relative, terms=terms, reach=jnp.where(relative > 0, reach, 0))

    def allowed(self, problem: Problem) -> Array:
        """Return the |F| that counts as zero: (2 + 2√(ln n)) η + (16 δ^1.5 + τ) · terms.

        A step from a noisy value leaves √2 η, and the factor covers the worst of n such errors. The
        rest is what that step, from a Jacobian with errors of √δ, leaves in an exact equation.
        """
        factor = 2 + 2 * math.log(max(len(self.terms), 2)) ** 0.5
        share = SIGNIFICANCE * self.precision(problem) ** 1.5 + problem.thresholds.tolerance
        return factor * self.sizes(problem) + share * self.terms

    def covers(self, problem: Problem, f: Array, factor: int = 1) -> Array:
        """Return whether there is noise, and |F| is within this `factor` of what is `allowed`."""
        is_within = reduce_axis(jnp.logical_and, jnp.abs(f) <= factor * self.allowed(problem))
        return is_within & (max_norm(self.sizes(problem)) > 0)
