"""The covariance of the fitted unknowns, s²(JᵀJ)⁻¹ with s² = ‖r‖² / (m − rank J).

With J D⁻¹ = U Σ Vᵀ, that is W Wᵀ for W = s D⁻¹V Σ⁻¹. An unknown is determined if its unit vector
lies in the row space of J, so that its row of V has the norm 1.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxqn._jax.pytree import Record
from jaxqn._linalg.vectors import dot, one_if_zero
from jaxqn._solver.least_squares.gauss_newton import LinearModel
from jaxqn._solver.state.problem import Point
from jaxqn._solver.state.thresholds import SIGNIFICANCE


class Covariance(Record):
    """W as the `factor`, and two flags for each unknown. Leading axes are those of a batch."""

    factor: Array
    is_undetermined: Array
    is_held: Array

    @staticmethod
    def of(model: LinearModel, point: Point) -> "Covariance":
        freedom, right = len(point.f) - model.rank, jnp.where(model.is_kept[None], model.right, 0)
        deviation = point.norm / jnp.sqrt(one_if_zero(freedom))
        factor = right / one_if_zero(model.values)[None] * (deviation / model.scales)[:, None]
        # V is orthogonal to within a few roundings for each unknown.
        is_outside = (
            1 - dot(right, right, axis=1) > SIGNIFICANCE * len(right) * jnp.finfo(right.dtype).eps
        )
        is_undetermined = (is_outside | (freedom == 0)) & ~model.is_held
        return Covariance(
            jnp.where(is_undetermined[:, None], 0, factor), is_undetermined, model.is_held
        )

    def matrix(self) -> Array:
        product = jnp.matmul(self.factor, self.factor.mT, precision=lax.Precision.HIGHEST)
        n = product.shape[-1]
        is_diagonal = jnp.broadcast_to(jnp.eye(n, dtype=bool), product.shape)
        return jnp.where(is_diagonal & self.is_undetermined[..., None], jnp.inf, product)
