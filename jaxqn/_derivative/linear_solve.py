"""Linear solves with the true Jacobian at a root."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxqn._derivative import verification
from jaxqn._derivative.tangents import jacobian_product
from jaxqn._derivative.verification import CheckedSolution, Linear
from jaxqn._jax.caches import bounded_jit
from jaxqn._jax.chunks import lanes_that_fit, vmap_in_chunks
from jaxqn._jax.loops import if_any
from jaxqn._jax.pytree import Record, static
from jaxqn._jax.sharding import lapack_safe
from jaxqn._jax.tracing.autodiff import jacobian, supported_modes
from jaxqn._jax.tracing.traced_function import TracedFunction
from jaxqn._linalg.gmres import RECYCLED, SHORT_RESTART, gmres
from jaxqn._linalg.sparse.analysis import Sparsity
from jaxqn._linalg.sparse.factors import Factors
from jaxqn._linalg.sparse.pattern import take
from jaxqn._linalg.vectors import fill_unknown_sizes, matvec, one_if_zero
from jaxqn._solver.state.problem import Plan

# GMRES keeps this many vectors, and ends after this many products. LGMRES does not stall so soon.
_RESTART, _MAX_PRODUCTS, _MAX_RECYCLED_PRODUCTS = 40, 4000, 40_000
# The products that a sparse system gets before it is factorised, and with its factors.
_FEW_PRODUCTS = 200
# The matrices that a Jacobian and its factorisation take, with their working copies.
_MATRICES = 4
# Products for the size of each row: to judge by, and to scale by, where noise would slow GMRES.
_FEW_SAMPLES, _MANY_SAMPLES = 2, 16


@dataclasses.dataclass(frozen=True)
class LinearSolver:
    """`kind` is a `Plan.storage`, "recycling" for LGMRES, or "flow". "mixed" is GMRES and then LU.

    `iterate` solves z = z - F(z) for a linear F, and is the last resort for an iteration.
    """

    kind: str
    sparsity: Sparsity | None
    iterate: Callable[[Linear, Array], Array] | None = None

    @staticmethod
    def of(choice: str, plan: Plan, iterate: Any) -> "LinearSolver":
        if plan.flow:
            return LinearSolver("flow", plan.sparsity)
        usual = "recycling" if plan.storage == "limited" and plan.unaided else plan.storage
        kind = {"dense": "dense", "matrix-free": "limited"}.get(choice, usual)
        iterates = plan.window is not None and kind in ("limited", "recycling")
        return LinearSolver(
            kind, plan.sparsity if kind == "sparse" else None, iterate if iterates else None
        )


class JacobianAtRoot(Record):
    """F at a root. A batch of these is solved in chunks, which bounds its memory.

    Attributes:
        units: The sizes of the unknowns, or zero where there is none.
        hard: Whether the solve needed a Jacobian, so that GMRES alone is unlikely to do.
    """

    function: TracedFunction
    x: Array
    units: Array
    preconditioner: TracedFunction | None
    hard: Array
    solver: LinearSolver = static()
    transposed: bool = static(default=False)

    def solve(self, b: Array) -> Array:
        """Return J^-1 b as a linear, differentiable function of b, or NaN if that is unsure."""
        fixed = lax.stop_gradient(self)
        # `custom_linear_solve` changes the `shard_map` types of what a solver closes over. Only
        # behind a `jit` does F keep those that it was traced with.
        return lax.custom_linear_solve(
            self._product(False),
            b,
            lambda _, b: _compiled_solve(fixed, b),
            lambda _, b: _compiled_solve(fixed.replace(transposed=True), b),
        )

    def _product(self, transposed: bool) -> Linear:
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
            found = by_gmres(self, b)
        if kind == "mixed" or self.solver.iterate:
            last = by_lu if kind == "mixed" else JacobianAtRoot._by_iteration
            found = if_any(_failed(found), lambda z: jnp.where(_failed(z), last(self, b), z), found)
        # A lane that the loss ignores must give zero even where J is singular.
        return jnp.where(jnp.all(b == 0), 0, found)

    def _trusted(
        self, solve: verification.Attempt, product: Linear, b: Array, attempts: int
    ) -> CheckedSolution:
        return verification.solve_and_verify(
            solve, product, b, self.units, self.transposed, attempts
        )

    def _by_lu(self, b: Array) -> Array:
        """The weights of the rows decide the pivots."""
        matrix = jacobian(self.function, self.x, supported_modes(self.function, self.x)[0])
        if b.size == 1:
            return b / matrix[0]
        matrix = matrix.T if self.transposed else matrix
        sizes = jnp.abs(matrix)

        def solve(last: CheckedSolution) -> tuple[Array, Linear]:
            even = 1 / one_if_zero(jnp.max(sizes, axis=1))
            rows = jnp.where(last.number == 0, even, last.weights[last.number % verification.EVEN])
            factors = lapack_safe(lu_factor)(rows[:, None] * matrix)
            return lapack_safe(lu_solve)(factors, rows * b), functools.partial(matvec, sizes)

        return self._trusted(solve, functools.partial(matvec, matrix), b, 3).z

    def _by_gmres(self, b: Array) -> Array:
        """Try each set of weights in turn. A sparse system has two attempts with factors after a
        brief first one. They only precondition, so a wrong pattern gives no wrong answer."""
        kind, product = self.solver.kind, self._product(self.transposed)
        recycles, eps = kind in ("recycling", "sparse"), float(jnp.finfo(b.dtype).eps)
        most = _MAX_RECYCLED_PRODUCTS if recycles else _MAX_PRODUCTS

        def solve(last: CheckedSolution) -> tuple[Array, Linear]:
            sizes, number = verification.estimated_sizes(product, _FEW_SAMPLES), last.number
            limit: Any = most
            rows = last.weights[number]
            if kind == "sparse":
                rows, factored = last.weights[jnp.minimum(number, 1)], (number == 1) | (number == 2)
                limit = jnp.where((number == 0) & self.hard, 0, _FEW_PRODUCTS)
                limit = jnp.where(number == 3, most, limit)
                right, sizes = self._with_factors(factored, number == 2, sizes)
            else:
                factored, right = jnp.bool_(self.preconditioner is not None), self._oriented(b)
            columns = 1 / rows
            if self.preconditioner is None and kind != "mixed":
                scales = (number > 0) & ~factored
                rows, columns = if_any(scales, lambda p: self._equilibrated(p[0]), (rows, columns))
            run = gmres(
                lambda v: rows * product(right(columns * v)),
                rows * b,
                rtol=eps**0.8,
                restart=min(SHORT_RESTART if recycles else _RESTART, b.size),
                recycled=recycles * RECYCLED,
                limit=jnp.where(last.sure, 0, limit),
            )
            return right(columns * run.x), sizes

        found = self._trusted(solve, product, b, {"mixed": 1, "sparse": 4}.get(kind, 3))
        return jnp.where(found.sure, found.z, jnp.nan) if kind == "mixed" else found.z

    def _by_iteration(self, b: Array) -> Array:
        """GMRES stalls if the iteration contracts in another norm, and only after many steps."""
        iterate: Any = self.solver.iterate
        product = self._product(self.transposed)
        sizes = verification.estimated_sizes(product, _FEW_SAMPLES)
        return self._trusted(lambda _: (iterate(product, b), sizes), product, b, 1).z

    def _equilibrated(self, weights: Array) -> tuple[Array, Array]:
        products = map(self._product, (self.transposed, not self.transposed))
        return verification.equilibrate(
            weights, *(verification.estimated_sizes(p, _MANY_SAMPLES) for p in products)
        )

    def _with_factors(self, wanted: Array, natural: Array, sizes: Linear) -> tuple[Linear, Linear]:
        """Return the solve with factors and their exact `sizes`, if they are `wanted`.

        Their pivots are those of the `natural` units of the unknowns, or of the user's.
        """
        sparsity, function, x = self.solver.sparsity, self.function, self.x
        assert sparsity is not None
        units = jnp.where(natural, fill_unknown_sizes(self.units), 1)

        def factorised(_: Factors) -> Factors:
            values = jnp.nan_to_num(sparsity.entries(function, x))
            factors = Factors.of(sparsity, values * take(units, sparsity.pattern.columns))
            return factors.replace(values=values, columns=units * factors.columns)

        factors = if_any(wanted, factorised, Factors.blank(sparsity, x.dtype))
        exact = factors.magnitudes()
        times = exact.transposed_times if self.transposed else exact.times
        return (
            lambda v: if_any(wanted, lambda v: factors.solve(v, self.transposed), v),
            lambda v: lax.cond(wanted, times, sizes, v),
        )

    def _oriented(self, b: Array) -> Linear:
        """Return the preconditioner or its transpose. Without a transpose, it stands for both."""
        preconditioner = self.preconditioner
        if preconditioner is None:
            return lambda v: v
        if not (self.transposed and "reverse" in supported_modes(preconditioner, b)):
            return preconditioner
        return lambda v: jax.vjp(preconditioner, jnp.zeros_like(v))[1](v)[0]


_compiled_solve = bounded_jit(JacobianAtRoot._solve)


def _failed(solution: Array) -> Array:
    return jnp.any(jnp.isnan(solution))
