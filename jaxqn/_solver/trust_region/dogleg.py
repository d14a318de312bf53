"""Powell's dogleg step, on a Jacobian that secant updates keep up to date.

In the scaled variables of `scaling.py`, let p = −B⁻¹F be the Newton step, and g = BᵀF the gradient
of ½‖F + B s‖². That function is least along −g at the Cauchy point

    c = −(‖g‖² / ‖B g‖²) g.

The step is p if ‖p‖ ≤ Δ. Otherwise it is the point at distance Δ on the path from 0 to c to p. Both
B and B⁻¹ are updated after each trial, so a step costs O(n²) and no factorisation.

References:
    Powell, A hybrid method for nonlinear equations, in Rabinowitz (ed.), Numerical Methods for
        Nonlinear Algebraic Equations (1970).
    Burdakov and Kamandi, equation (11), for the update.
"""

from collections.abc import Callable
from typing import Generic, Self, TypeVar, cast

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.pytree import select
from jaxqn._linalg.inverse import invert
from jaxqn._linalg.matrices import DenseMatrix, Matrix
from jaxqn._linalg.singularity import is_inverse
from jaxqn._linalg.vectors import (
    matvec,
    max_norm,
    norm,
    norms,
    one_if_zero,
    pseudo_random,
    reduce_axis,
    row_indices,
    sums,
)
from jaxqn._quasi_newton.dense_inverse import DenseInverse
from jaxqn._quasi_newton.limited_inverse import LimitedInverse
from jaxqn._quasi_newton.update import RankOneUpdate
from jaxqn._solver.jacobian.evaluation import M
from jaxqn._solver.state.approximation import SecantPair, WarmStart
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.phase import Phase
from jaxqn._solver.state.problem import Point, Problem
from jaxqn._solver.state.thresholds import SIGNIFICANCE
from jaxqn._solver.trust_region.local_model import LocalModel, ModelUpdate, Prediction, RegionStep
from jaxqn._solver.trust_region.scaling import Scales, ScalingPolicy

H = TypeVar("H", bound=DenseInverse | LimitedInverse)

# J seems singular if rounding errors in F leave x uncertain by this relative amount.
_SINGULAR = 1 / SIGNIFICANCE


class DoglegModel(LocalModel[M], Generic[M, H]):
    """A model with a matrix B. Subclasses know how B is stored.

    Attributes:
        model: B⁻¹.
    """

    model: H

    def request_renewal(
        self, problem: Problem, it: Iterate, is_due: Array, has_moved: Array, policy: ScalingPolicy
    ) -> tuple[Iterate, Self]:
        """Ask for a Jacobian. If x has not moved, the last one is still right, and is reused."""
        return it.enter(Phase.FACTORISE, is_due).enter(Phase.JACOBIAN, is_due & has_moved), self

    def finish_renewal(
        self, problem: Problem, it: Iterate, jacobian: M, policy: ScalingPolicy
    ) -> tuple[Iterate, Self, Array]:
        point, eps, magnitudes = it.point, problem.plan.eps, jacobian.magnitudes()
        terms = magnitudes.times(jnp.abs(point.x)) + jnp.abs(point.f)
        even = Scales.equilibrate(magnitudes, terms)
        local = self.replace(scales=self.scales.review(even, magnitudes, point.f, eps, policy))
        local, direction, uncertainty = local._reset(it, jacobian, eps * terms)
        it = it.replace(approximation=it.approximation.clear_history()).with_direction(direction)
        if it.monitor is not None:
            # Differences lose half the digits, so they make a singular J look only ill-conditioned.
            most = _SINGULAR * (1 if problem.plan.has_exact_jacobian else eps**0.5)
            is_regular = local._is_inverted() & (max_norm(even.metric * uncertainty) <= most)
            it = it.note_jacobian(is_singular=~is_regular)
        # If no Jacobian has been taken yet, this matrix is B₀ or comes from a warm start.
        return it, local, it.num_jacobians > 0

    def step(
        self, problem: Problem, it: Iterate, jacobian: M, radius: Array, merit: Array
    ) -> RegionStep:
        metric = self.scales.metric
        newton = metric * it.direction
        full, size = norms(newton, metric * it.typical_sizes)
        downhill, to_cauchy = self._cauchy_point(problem, it, jacobian, one_if_zero(merit), size)
        first_radius = self._first_radius(problem, full, size, to_cauchy)
        radius = jnp.where(radius < jnp.inf, radius, first_radius)

        # In units of the radius, so that no square overflows: the corner of the path, the direction
        # of its second leg, and the distance along that to the boundary.
        corner = jnp.minimum(to_cauchy / radius, 1) * downhill
        # If the Newton step has overflowed, any direction will do to get off a stationary point.
        random = pseudo_random(it.point.x, it.num_steps)
        leg = jnp.where(full < jnp.inf, newton - radius * corner, random)
        leg = leg / one_if_zero(norm(leg))
        along, square = sums(corner * leg, corner * corner)
        further = jnp.where(to_cauchy < radius, jnp.sqrt(along**2 + jnp.abs(1 - square)) - along, 0)

        fits = full <= radius
        s = jnp.where(fits, it.direction, radius * (corner + further * leg) / metric)
        return RegionStep(s=s, length=jnp.where(fits, full, radius), full_length=full)

    def _cauchy_point(
        self, problem: Problem, it: Iterate, jacobian: M, merit: Array, size: Array
    ) -> tuple[Array, Array]:
        """Return the unit vector −g / ‖g‖ and the distance ‖c‖, in scaled variables.

        An entry that a bound blocks within √ε of the scaled `size` of x is left out of g.
        """
        matrix, weights, metric = self._matrix(jacobian), self.scales.weights, self.scales.metric
        descent = -matrix.transposed_times(weights * (weights * it.point.f / merit)) / metric
        if problem.bounds is not None:
            x, (lower, upper) = it.point.x, problem.bounds
            room = jnp.where(descent < 0, x - lower, upper - x)
            descent = jnp.where(metric * room > problem.plan.eps**0.5 * size, descent, 0)
        slope = norm(descent)
        unit = descent / one_if_zero(slope)
        stretch = one_if_zero(norm(weights * matrix.times(unit / metric)))
        return unit, (merit / stretch) * (slope / stretch)

    def predict(self, problem: Problem, it: Iterate, jacobian: M, trial: Point) -> Prediction:
        pair = SecantPair(
            problem,
            it.approximation.replace(model=self.model),
            it.point,
            trial,
            metric=self.scales.metric,
            precondition=self._preconditioner(jacobian),
        )
        return Prediction(f=it.point.f + self._matrix(jacobian).times(pair.s), pair=pair)

    def update(
        self, it: Iterate, trial: Point, prediction: Prediction, accepted: Array, is_near: Array
    ) -> tuple[Iterate, Self, ModelUpdate]:
        new, update = cast(SecantPair, prediction.pair).update(accepted, learns_if_rejected=is_near)
        # F at the trial less its prediction is y − B s.
        column = jnp.where(update.valid, update.weight * (trial.f - prediction.f), 0)
        local, exhausted = self._add_update(cast(H, new.model), update, column)
        # The iterate's own model belongs to the search, and may be stored in another way.
        it = it.replace(approximation=new.replace(model=it.approximation.model))
        result = ModelUpdate(
            changed=is_near,
            exhausted=exhausted,
            newton_step_length=norm(new.direction),
            theta=update.theta,
        )
        return it, local, result

    def _first_radius(self, problem: Problem, full: Array, size: Array, to_cauchy: Array) -> Array:
        """Return a multiple of ‖x‖ = `size` or, near the origin, of the Cauchy step's length."""
        return problem.strategy._radius_factor * one_if_zero(jnp.maximum(size, to_cauchy))

    def _preconditioner(self, jacobian: M) -> Callable[[Array], Array] | None:
        """Return the function that `model` must be composed with to give B⁻¹, if there is one."""
        return None

    def _is_inverted(self) -> Array:
        """Return False if `model` is known to be no inverse of B, because that is singular."""
        return jnp.bool_(True)

    def _matrix(self, jacobian: M) -> Matrix:
        """Return B."""
        raise NotImplementedError

    def _reset(self, it: Iterate, jacobian: M, errors: Array) -> tuple[Self, Array, Array]:
        """Set B = J. Also return the Newton step, and how far these `errors` in F move it."""
        raise NotImplementedError

    def _add_update(self, model: H, update: RankOneUpdate, column: Array) -> tuple[Self, Array]:
        """Take the updated B⁻¹ from `model`, and add `column` · cᵀ to B.

        The second result says whether the storage for updates is now full.
        """
        raise NotImplementedError


class DenseDogleg(DoglegModel[DenseMatrix, DenseInverse]):
    """B as the n × n array `matrix`."""

    matrix: Array

    @staticmethod
    def placeholder(x: Array) -> "DenseDogleg":
        zeros = jnp.zeros((len(x), len(x)), x.dtype)
        return DenseDogleg(model=DenseInverse(zeros), scales=Scales.identity(x), matrix=zeros)

    def improve_warm_start(self, warm: WarmStart, has_stepped: Array) -> WarmStart:
        if not isinstance(warm.model, DenseInverse):
            return warm  # The next search has limited memory, and cannot use a matrix.
        return select(has_stepped, WarmStart(model=self.model, usable=has_stepped), warm)

    def _is_inverted(self) -> Array:
        return is_inverse(self.model.inverse, self.matrix)

    def _matrix(self, jacobian: DenseMatrix) -> Matrix:
        return DenseMatrix(self.matrix)

    def _reset(
        self, it: Iterate, jacobian: DenseMatrix, errors: Array
    ) -> tuple[Self, Array, Array]:
        matrix, metric = jacobian.entries, self.scales.metric
        # `invert` scales the rows first, which would lose all but a huge column to rounding.
        inverse = _invert_holding_unused(matrix / metric[None], it.point.x) / metric[:, None]
        local = self.replace(model=DenseInverse(inverse), matrix=matrix)
        return local, -local.model.apply(it.point.f), matvec(jnp.abs(inverse), errors)

    def _add_update(
        self, model: DenseInverse, update: RankOneUpdate, column: Array
    ) -> tuple[Self, Array]:
        matrix = self.matrix + column[:, None] * update.c[None]
        return self.replace(model=model, matrix=matrix), jnp.zeros_like(update.valid)


def _invert_holding_unused(matrix: Array, x: Array) -> Array:
    """Return an inverse of J whose steps leave unused unknowns where they are.

    An unknown that appears in no equation has a column of zeros. Its pivot would take an equation
    from the others, and the step would throw it far out. So the column is replaced by an arbitrary
    one, which takes up whatever part of F the others cannot reach, and its row of J⁻¹ is dropped.
    An unknown at zero is not held, since it may be at a stationary point, as of x² − 1. Nor is any
    held if J = 0, since a step of zero would be taken for convergence.
    """
    sizes = jnp.abs(matrix)
    rows = reduce_axis(jnp.maximum, sizes, axis=1)
    is_held = (max_norm(sizes) == 0) & (x != 0) & (max_norm(rows) > 0)
    arbitrary = one_if_zero(rows)[:, None] * pseudo_random(matrix, len(x) * row_indices(x)[None])
    inverse = invert(jnp.where(is_held[None], arbitrary, matrix))
    return jnp.where(is_held[:, None], 0, inverse)
