"""Linear solves with the true Jacobian J at a root, for its derivative.

Forward mode solves J z = b, and reverse mode Jᵀz = b. The method follows the storage of the solve
itself, so a derivative never needs more memory than the solve might have. Each solution is checked
by `verification.py`, and computed again with other weights for the equations if it fails. One that
never passes is replaced by NaN.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxqn._derivative import verification
from jaxqn._derivative.tangents import Perturbation, jacobian_product
from jaxqn._derivative.verification import CheckedSolution, Linear
from jaxqn._jax.caches import bounded_jit
from jaxqn._jax.chunks import lanes_that_fit, vmap_in_chunks
from jaxqn._jax.loops import if_any, scan, when
from jaxqn._jax.pytree import Record, static
from jaxqn._jax.tracing.autodiff import jacobian, supported_modes
from jaxqn._jax.tracing.traced_function import TracedFunction
from jaxqn._jax.xla.platforms import on_each_platform
from jaxqn._linalg.dense_solve import solve_if_regular
from jaxqn._linalg.gmres import RECYCLED, SHORT_RESTART, gmres
from jaxqn._linalg.sparse.analysis import Sparsity
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._linalg.vectors import fill_unknown_sizes, matvec, one_if_zero, pseudo_random
from jaxqn._solver.state.problem import Plan

# The length of a cycle of GMRES, and its most products. LGMRES gets more, as it seldom stalls.
_RESTART, _MAX_PRODUCTS, _MAX_RECYCLED_PRODUCTS = 40, 4000, 40_000
# The most products of an attempt on a sparse system, apart from the last.
_FEW_PRODUCTS = 200
# A dense Jacobian and its factors take the memory of this many matrices, with their working copies.
_MATRICES = 4
# The products that estimate the size of each row: for checking a solution, and for scaling the
# matrix, where a rough estimate would slow GMRES down.
_FEW_SAMPLES, _MANY_SAMPLES = 2, 16


@dataclasses.dataclass(frozen=True)
class LinearSolver:
    """The `TangentRule` for a regular Jacobian, with its choice of method.

    Attributes:
        kind: "dense" for LU, "limited" for GMRES, "recycling" for LGMRES, "mixed" for GMRES and
            then LU if that fails, or "sparse" for LGMRES with sparse factors as its preconditioner.
        sparsity: The pattern, if the kind is "sparse".
        iterate: For a fixed-point iteration, the last resort if GMRES fails. Given v ↦ A v and b,
            it solves A z = b by accelerating z ← z − (A z − b).
    """

    kind: str
    sparsity: Sparsity | None
    iterate: Callable[[Linear, Array], Array] | None = None

    @staticmethod
    def of(choice: str, plan: Plan, iterate: Callable[[Linear, Array], Array]) -> "LinearSolver":
        """Choose the method, from the option `linear_solver` and the plan of the solve."""
        usual = "recycling" if plan.storage == "limited" and plan.unstructured else plan.storage
        kind = {"dense": "dense", "matrix-free": "limited"}.get(choice, usual)
        iterates = plan.iteration_memory is not None and kind in ("limited", "recycling")
        return LinearSolver(
            kind, plan.sparsity if kind == "sparse" else None, iterate if iterates else None
        )

    def tangent(self, at: Perturbation) -> Array:
        """Return dx = −J⁻¹ dF."""
        jacobian = JacobianAtRoot(
            function=at.function,
            x=at.x,
            units=at.units,
            preconditioner=at.preconditioner,
            took_jacobian=at.took_jacobian,
            solver=self,
        )
        return -jacobian.solve(at.df)


class JacobianAtRoot(Record):
    """J, as F and the point at which it is linearised. A batch of these is solved in chunks.

    Attributes:
        units: The sizes of the unknowns, or zero where there is none.
        took_jacobian: Whether the solve needed a Jacobian, so that GMRES alone is unlikely to do.
        transposed: Whether the system to solve is that with Jᵀ.
    """

    function: TracedFunction
    x: Array
    units: Array
    preconditioner: TracedFunction | None
    took_jacobian: Array
    solver: LinearSolver = static()
    transposed: bool = static(default=False)

    def solve(self, b: Array) -> Array:
        """Return J⁻¹b as a linear, differentiable function of b.

        It is NaN if it cannot be verified.
        """
        fixed = lax.stop_gradient(self)
        # The solves are jitted for the sake of `shard_map`. `custom_linear_solve` changes the types
        # of the values that they close over, and F must keep those that it was traced with.
        return lax.custom_linear_solve(
            self._product(False),
            b,
            lambda _, b: _compiled_solve(fixed, b),
            lambda _, b: _compiled_solve(fixed.replace(transposed=True), b),
        )

    def _product(self, transposed: bool) -> Linear:
        """Return v ↦ J v or, if `transposed`, v ↦ Jᵀv."""
        function, x = self.function, self.x
        if len(supported_modes(function, x)) == 2:
            product = jax.linearize(lambda x: function(x)[0], x)[1]
        else:

            def product(v: Array) -> Array:
                return jacobian_product((function, x, v))[0]

        return (lambda v: jax.linear_transpose(product, v)(v)[0]) if transposed else product

    def _solve(self, b: Array) -> Array:
        kind, sparsity, vector = self.solver.kind, self.solver.sparsity, b.size * b.dtype.itemsize
        by_lu = vmap_in_chunks(JacobianAtRoot._by_lu, lanes_that_fit(_MATRICES * b.size * vector))
        if kind == "dense":
            found = by_lu(self, b)
        else:
            factors = 2 * sparsity.size * b.dtype.itemsize if sparsity else 0
            by_gmres = vmap_in_chunks(
                JacobianAtRoot._by_gmres, lanes_that_fit(_RESTART * vector + factors)
            )
            found = self._if_regular(by_gmres, b)
        if kind == "mixed" or self.solver.iterate:
            last = by_lu if kind == "mixed" else JacobianAtRoot._by_iteration
            found = if_any(_failed(found), lambda z: jnp.where(_failed(z), last(self, b), z), found)
        # A lane that the loss ignores must give zero even where J is singular.
        return jnp.where(jnp.all(b == 0), 0, found)

    def _if_regular(self, by_gmres: Callable[..., tuple[Array, Array]], b: Array) -> Array:
        """Return the solution by GMRES, or NaN if a second solve shows that J is singular.

        That solve has a random right-hand side, for which a singular system has no solution, or
        only a huge one. Forward mode always needs it: a change in the parameters can keep the
        system consistent, and GMRES then finds one of its many solutions. Reverse mode needs it
        only if its own solution is doubtful.
        """

        def solve(side: Array, is_first: Array) -> tuple[Array, tuple[Array, Array]]:
            z, is_doubtful = by_gmres(self, side)
            checks = is_first & (is_doubtful if self.transposed else True)
            other = when(checks, lambda _: self._random_right_side(), jnp.zeros_like(side))
            return other, (z, is_doubtful)

        (found, other), is_doubtful = scan(solve, b, jnp.array([True, False]))[1]
        return jnp.where(_failed(other) | is_doubtful[1], jnp.nan, found)

    def _random_right_side(self) -> Array:
        """Return a random vector whose entries are as large as the terms of their equations."""
        terms = fill_unknown_sizes(self.units)
        for transposed in (False, True)[: 1 + self.transposed]:
            sizes = verification.estimated_sizes(self._product(transposed), _FEW_SAMPLES)
            terms = fill_unknown_sizes(sizes(1 / terms if transposed else terms))
        return terms * pseudo_random(terms, jnp.int32(_FEW_SAMPLES))

    def _verified(
        self, solve: verification.Attempt, product: Linear, b: Array, attempts: int
    ) -> CheckedSolution:
        return verification.solve_and_verify(
            solve, product, b, self.units, self.transposed, attempts
        )

    def _by_lu(self, b: Array) -> Array:
        """Solve by LU. Each attempt weights the rows in another way, and so has other pivots."""
        matrix = jacobian(self.function, self.x, supported_modes(self.function, self.x)[0])
        if b.size == 1:
            return b / matrix[0]
        matrix = matrix.T if self.transposed else matrix
        sizes = jnp.abs(matrix)

        def solve(last: CheckedSolution) -> tuple[Array, Linear]:
            even = 1 / one_if_zero(jnp.max(sizes, axis=1))
            rows = jnp.where(last.number == 0, even, last.weights[last.number % verification.EVEN])
            return solve_if_regular(matrix, rows, b), functools.partial(matvec, sizes)

        return self._verified(solve, functools.partial(matvec, matrix), b, 3).z

    def _by_gmres(self, b: Array) -> tuple[Array, Array]:
        """Solve by GMRES or LGMRES, with the user's, the natural and then the even weights.

        A sparse system has four attempts: a brief one without factors, two with factors in
        different units, and a long one without. The factors only precondition, so a wrong pattern
        cannot give a wrong answer. The second result is `CheckedSolution.is_doubtful`.
        """
        kind, product = self.solver.kind, self._product(self.transposed)
        recycles, eps = kind in ("recycling", "sparse"), float(jnp.finfo(b.dtype).eps)
        most = _MAX_RECYCLED_PRODUCTS if recycles else _MAX_PRODUCTS

        def solve(last: CheckedSolution) -> tuple[Array, Linear]:
            sizes, number = verification.estimated_sizes(product, _FEW_SAMPLES), last.number
            limit: Any = most
            rows = last.weights[number]
            if kind == "sparse":
                rows, factored = last.weights[jnp.minimum(number, 1)], (number == 1) | (number == 2)
                limit = jnp.where((number == 0) & self.took_jacobian, 0, _FEW_PRODUCTS)
                limit = jnp.where(number == 3, most, limit)
                right, sizes = self._with_factors(factored, number == 2, sizes)
            else:
                factored, right = (
                    jnp.bool_(self.preconditioner is not None),
                    self._preconditioner_for(b),
                )
            columns = 1 / rows
            if self.preconditioner is None and kind != "mixed":
                scales = (number > 0) & ~factored
                rows, columns = if_any(scales, lambda p: self._equilibrate(p[0]), (rows, columns))
            run = gmres(
                lambda v: rows * product(right(columns * v)),
                rows * b,
                rtol=eps**0.8,
                restart=min(SHORT_RESTART if recycles else _RESTART, b.size),
                recycled=recycles * RECYCLED,
                limit=jnp.where(last.is_verified, 0, limit),
            )
            return right(columns * run.x), sizes

        found = self._verified(solve, product, b, {"mixed": 1, "sparse": 4}.get(kind, 3))
        z = jnp.where(found.is_verified, found.z, jnp.nan) if kind == "mixed" else found.z
        return z, found.is_doubtful

    def _by_iteration(self, b: Array) -> Array:
        """Solve by the fixed-point iteration itself.

        Restarted GMRES can stall on an iteration that contracts only after many steps, or only in
        another norm, as a Bellman operator does.
        """
        iterate: Any = self.solver.iterate
        product = self._product(self.transposed)
        sizes = verification.estimated_sizes(product, _FEW_SAMPLES)
        return self._verified(lambda _: (iterate(product, b), sizes), product, b, 1).z

    def _equilibrate(self, weights: Array) -> tuple[Array, Array]:
        products = map(self._product, (self.transposed, not self.transposed))
        return verification.equilibrate(
            weights, *(verification.estimated_sizes(p, _MANY_SAMPLES) for p in products)
        )

    def _with_factors(self, wanted: Array, natural: Array, sizes: Linear) -> tuple[Linear, Linear]:
        """Return the preconditioner from sparse factors, and the exact v ↦ |A| v, if they are
        `wanted`.

        If not, return the identity and the estimate `sizes`. With `natural`, the columns are first
        scaled by the sizes of the unknowns, which changes the pivots.
        """
        sparsity, function, x = self.solver.sparsity, self.function, self.x
        assert sparsity is not None
        units = jnp.where(natural, fill_unknown_sizes(self.units), 1)

        def factorised(_: Factors) -> Factors:
            return Factors.in_units(sparsity, jnp.nan_to_num(sparsity.entries(function, x)), units)

        factors = if_any(wanted, factorised, Factors.placeholder(sparsity, x.dtype))
        exact = factors.magnitudes()
        times = exact.transposed_times if self.transposed else exact.times
        return (
            lambda v: if_any(wanted, lambda v: factors.solve(v, self.transposed), v),
            lambda v: lax.cond(wanted, times, sizes, v),
        )

    def _preconditioner_for(self, b: Array) -> Linear:
        """Return the user's preconditioner, or its transpose if that is needed and JAX can form
        it."""
        preconditioner = self.preconditioner
        if preconditioner is None:
            return lambda v: v
        if not (self.transposed and "reverse" in supported_modes(preconditioner, b)):
            return preconditioner
        return lambda v: jax.vjp(preconditioner, jnp.zeros_like(v))[1](v)[0]


_compiled_solve = bounded_jit(on_each_platform(JacobianAtRoot._solve))


def _failed(solution: Array) -> Array:
    return jnp.any(jnp.isnan(solution))
