"""Linear solves with the true Jacobian at a root."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxqn._derivative.modes import tangents_of
from jaxqn._linalg.gmres import RECYCLED, SHORT_RESTART, gmres
from jaxqn._linalg.vectors import nonzero, norm
from jaxqn._plumbing.autodiff import Mode, jacobian, supported_modes
from jaxqn._plumbing.caches import bounded_jit
from jaxqn._plumbing.chunks import in_chunks, lanes_that_fit
from jaxqn._plumbing.control import if_any, when, while_any
from jaxqn._plumbing.pytree import Record, static
from jaxqn._plumbing.sharding import lapack_safe
from jaxqn._plumbing.staging import Staged
from jaxqn._sparse.analysis import Sparsity
from jaxqn._sparse.factors import Factors, numbers_held

Linear = Callable[[Array], Array]

# GMRES keeps this many vectors, and ends after this many products.
_RESTART, _MAX_PRODUCTS = 40, 4000
# The matrices that a Jacobian and its factorisation take, with their working copies.
_MATRICES = 4
# LGMRES does not stall so soon.
_MAX_RECYCLED_PRODUCTS = 40_000
# The products that a sparse system gets before it is factorised, and with its factors.
_FEW_PRODUCTS = 200


class Linearised(Record):
    """F at a root. A batch of these is solved in chunks, which bounds its memory.

    Attributes:
        hard: Whether the solve needed a Jacobian, so that GMRES alone is unlikely to do.
    """

    function: Staged
    x: Array
    preconditioner: Staged | None
    hard: Array
    mode: Mode = static()
    sparsity: Sparsity | None = static()

    def solve(self, b: Array, solver: str) -> Array:
        """Return J^-1 b as a linear, differentiable function of b. It is NaN if the solve fails.

        `solver` is "dense", "sparse", "matrix-free" for GMRES, "recycling" for LGMRES, or "mixed"
        for GMRES with a dense solve to fall back on.
        """
        fixed = lax.stop_gradient(self)

        def solver_for(transposed: bool) -> Callable[[Linear, Array], Array]:
            # `custom_linear_solve` changes the `shard_map` types of what a solver closes over. Only
            # behind a `jit` does F keep those that it was traced with.
            return lambda _, b: _compiled_solve(solver, transposed, fixed, b)

        return lax.custom_linear_solve(self._product(False), b, solver_for(False), solver_for(True))

    def _product(self, transposed: bool) -> Linear:
        def first(x: Array) -> Array:
            return self.function(x)[0]

        if len(supported_modes(self.function, self.x)) == 1:
            inputs = self.function, self.x
            moving = [False] * len(jax.tree.leaves(self.function)) + [True]

            def product(v: Array) -> Array:
                return tangents_of(residual_of, inputs, moving, [v])[0]

            return (lambda v: jax.linear_transpose(product, v)(v)[0]) if transposed else product
        if transposed:
            pull_back = jax.vjp(first, self.x)[1]
            return lambda v: pull_back(v)[0]
        return jax.linearize(first, self.x)[1]

    def _solve(self, b: Array, solver: str, transposed: bool) -> Array:
        vector = b.size * b.dtype.itemsize
        few = lanes_that_fit(_MATRICES * b.size * vector)
        by_lu = functools.partial(Linearised._by_lu, transposed=transposed)
        by_gmres = functools.partial(Linearised._by_gmres, transposed=transposed)
        if solver == "dense":
            solution = in_chunks(by_lu, few)(self, b)
        elif solver == "sparse":
            assert self.sparsity is not None
            by_factors = functools.partial(Linearised._by_factors, transposed=transposed)
            numbers = 2 * numbers_held(self.sparsity) + 2 * _RESTART * b.size
            solution = in_chunks(by_factors, lanes_that_fit(numbers * b.dtype.itemsize))(self, b)
        else:
            by_gmres = functools.partial(by_gmres, recycling=solver == "recycling")
            solution = in_chunks(by_gmres, lanes_that_fit(_RESTART * vector))(self, b)
        if solver == "mixed":

            def mend(system: Linearised, pair: tuple[Array, Array]) -> Array:
                return when(_failed(pair[1]), lambda _: by_lu(system, pair[0]), pair[1])

            solution = if_any(
                _failed(solution), lambda s: in_chunks(mend, few)(self, (b, s)), solution
            )
        # A lane that the loss ignores must give zero even where J is singular.
        return jnp.where(jnp.all(b == 0), 0, solution)

    def _by_lu(self, b: Array, transposed: bool) -> Array:
        matrix = jacobian(self.function, self.x, self.mode)
        rows = nonzero(jnp.max(jnp.abs(matrix), axis=1))
        factors = lapack_safe(lu_factor)(matrix / rows[:, None])
        substitute = lapack_safe(lambda factors, b: lu_solve(factors, b, int(transposed)))
        return substitute(factors, b) / rows if transposed else substitute(factors, b / rows)

    def _by_gmres(self, b: Array, transposed: bool, recycling: bool) -> Array:
        limit = _MAX_RECYCLED_PRODUCTS if recycling else _MAX_PRODUCTS
        return _iterated(
            self._product(transposed), self._oriented(b, transposed), b, limit, recycling
        )

    def _by_factors(self, b: Array, transposed: bool) -> Array:
        """Try LGMRES briefly unless that is `hard`, then with factors, and last at length.

        The factors only precondition, so a pattern that misses entries gives no wrong answer.
        """
        assert self.sparsity is not None
        sparsity = self.sparsity
        if self.mode == "reverse":
            sparsity = dataclasses.replace(sparsity, forward=False, reverse=True)

        def factorised(_: Factors) -> Factors:
            return Factors.of(
                sparsity, jnp.nan_to_num(sparsity.colouring.of(self.function, self.x))
            )

        def attempt(state: tuple[Array, Array]) -> tuple[Array, Array]:
            (number, solution), going = state, unsolved(state)
            wanted = going & (number == 1)
            factors = when(wanted, factorised, Factors.blank(sparsity, b.dtype))
            sizes = factors.matrix.magnitudes()
            limit = jnp.where(number == 2, _MAX_RECYCLED_PRODUCTS, _FEW_PRODUCTS)
            found = _iterated(
                self._product(transposed),
                lambda v: when(wanted, lambda v: factors.solve(v, transposed), v),
                b,
                jnp.where(going, limit, 0),
                recycling=True,
                terms=sizes.transposed_times if transposed else sizes.times,
            )
            return number + 1, jnp.where(going, found, solution)

        def unsolved(state: tuple[Array, Array]) -> Array:
            return (state[0] <= 2) & _failed(state[1])

        return while_any(unsolved, attempt, (self.hard.astype(jnp.int32), b + jnp.nan))[1]

    def _oriented(self, b: Array, transposed: bool) -> Linear:
        """Return the preconditioner or its transpose. Without a transpose, it stands for both."""
        preconditioner = self.preconditioner
        if preconditioner is None:
            return lambda v: v

        def transpose(v: Array) -> Array:
            return jax.vjp(preconditioner, jnp.zeros_like(v))[1](v)[0]

        try:
            return transpose if transposed and jax.eval_shape(transpose, b) else preconditioner
        except (NotImplementedError, TypeError, ValueError):
            return preconditioner


_compiled_solve = bounded_jit(
    lambda solver, transposed, system, b: system._solve(b, solver, transposed), static=2
)


def residual_of(inputs: tuple[Staged, Array]) -> list[Array]:
    return [inputs[0](inputs[1])[0]]


def _iterated(
    product: Linear,
    precondition: Linear,
    b: Array,
    limit: Array | int,
    recycling: bool,
    terms: Linear | None = None,
) -> Array:
    """Run GMRES or LGMRES, and keep the answer only if the true residual confirms it.

    With the `terms` of the product, which are |J| |x|, their rounding counts as no residual.
    """
    eps, restart = float(jnp.finfo(b.dtype).eps), SHORT_RESTART if recycling else _RESTART
    settings = {
        "restart": min(restart, b.size),
        "recycled": recycling * RECYCLED,
        "limit": limit,
    }
    solution = precondition(
        gmres(lambda v: product(precondition(v)), b, rtol=eps**0.8, **settings).x
    )
    allowed = eps**0.5 * norm(b) + (
        0 if terms is None else 16 * eps * norm(terms(jnp.abs(solution)))
    )
    return jnp.where(norm(product(solution) - b) <= allowed, solution, jnp.nan)


def _failed(solution: Array) -> Array:
    return jnp.any(jnp.isnan(solution))
