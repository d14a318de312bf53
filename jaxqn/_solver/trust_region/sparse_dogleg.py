"""The dogleg of `dogleg.py` for a sparse Jacobian J, with the updates stored beside its factors.

After k updates,

    B = J + Σᵢ aᵢcᵢᵀ   and   B⁻¹ = (I + uₖcₖᵀ) ⋯ (I + u₁c₁ᵀ) J⁻¹.

So J keeps its sparsity and its factors. When the room for updates is full, J is renewed.
"""

from collections.abc import Callable
from typing import Self

import jax.numpy as jnp
from jax import Array

from jaxqn._jax.lanes import lane_max
from jaxqn._jax.loops import fori_loop, scan
from jaxqn._jax.pytree import Record
from jaxqn._linalg.matrices import Matrix
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._linalg.vectors import dot, pseudo_random, zero_rows
from jaxqn._quasi_newton.limited_inverse import LimitedInverse
from jaxqn._quasi_newton.update import RankOneUpdate
from jaxqn._solver.state.iterate import Iterate
from jaxqn._solver.state.problem import Plan, Problem
from jaxqn._solver.state.progress import first_radius
from jaxqn._solver.trust_region.dogleg import DoglegModel
from jaxqn._solver.trust_region.scaling import Scales


class SparseDogleg(DoglegModel[Factors, LimitedInverse]):
    """`model` holds the vectors uᵢ and cᵢ, and the rows of `changes` are the aᵢ."""

    changes: Array

    @staticmethod
    def placeholder(plan: Plan, x: Array) -> "SparseDogleg":
        model, rows = LimitedInverse.identity(x, plan.capacity), zero_rows(plan.capacity, x)
        return SparseDogleg(model=model, scales=Scales.identity(x), changes=rows)

    def _first_radius(self, problem: Problem, full: Array, size: Array, to_cauchy: Array) -> Array:
        """Use the Newton step as the guide, since on a fine mesh the Cauchy step is minute."""
        by_newton = first_radius(full, size, problem.strategy._radius_factor)
        by_cauchy = super()._first_radius(problem, full, size, to_cauchy)
        return jnp.where(full < jnp.inf, by_newton, by_cauchy)

    def _preconditioner(self, jacobian: Factors) -> Callable[[Array], Array]:
        return jacobian.solve

    def _matrix(self, jacobian: Factors) -> Matrix:
        return _UpdatedMatrix(jacobian.matrix, self.changes, self.model.c, self.model.count)

    def _reset(self, it: Iterate, jacobian: Factors, errors: Array) -> tuple[Self, Array, Array]:
        # |J⁻¹| is not available, so the errors get random signs. Only the root test needs them.
        sides = [-it.point.f]
        if it.monitor is not None:
            sides.append(errors * pseudo_random(errors, it.num_evals))
        # A loop compiles the sparse solve only once.
        solutions = scan(lambda _, b: (None, jacobian.solve(b)), None, jnp.stack(sides))[1]
        return self.replace(model=self.model.drop_updates()), solutions[0], solutions[-1]

    def _add_update(
        self, model: LimitedInverse, update: RankOneUpdate, column: Array
    ) -> tuple[Self, Array]:
        # An update that is not valid is zero, and need not take up a row.
        model = model.replace(count=jnp.where(update.valid, model.count, self.model.count))
        local = self.replace(model=model, changes=self.changes.at[self.model.count].set(column))
        return local, model.is_full


class _UpdatedMatrix(Record):
    """`matrix` + Σᵢ leftᵢ rightᵢᵀ, summed over the first `count` rows of `left` and `right`."""

    matrix: Matrix
    left: Array
    right: Array
    count: Array

    def times(self, v: Array) -> Array:
        return self._add_terms(self.matrix.times(v), self.left, self.right, v)

    def transposed_times(self, v: Array) -> Array:
        return self._add_terms(self.matrix.transposed_times(v), self.right, self.left, v)

    def _add_terms(self, total: Array, left: Array, right: Array, v: Array) -> Array:
        def add_term(i: Array, total: Array) -> Array:
            return total + jnp.where(i < self.count, dot(right[i], v), 0) * left[i]

        return fori_loop(lane_max(self.count), add_term, total)
