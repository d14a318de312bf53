"""Linear solves with the true Jacobian at a root."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxqn._linalg.gmres import gmres
from jaxqn._linalg.vectors import nonzero, norm
from jaxqn._plumbing.autodiff import Mode, jacobian
from jaxqn._plumbing.chunks import in_chunks, lanes_that_fit
from jaxqn._plumbing.control import if_any, when
from jaxqn._plumbing.pytree import Record, static
from jaxqn._plumbing.sharding import lapack_safe
from jaxqn._plumbing.staging import Staged

Linear = Callable[[Array], Array]

# GMRES keeps this many vectors, and ends after this many products.
_RESTART, _MAX_PRODUCTS = 40, 4000
# The matrices that a Jacobian and its factorisation take, with their working copies.
_MATRICES = 4


class Linearised(Record):
    """F at a root. A batch of these is solved in chunks, which bounds its memory."""

    function: Staged
    x: Array
    preconditioner: Staged | None
    mode: Mode = static()

    def solve(self, b: Array, solver: str) -> Array:
        """Return J^-1 b as a linear, differentiable function of b. It is NaN if the solve fails.

        `solver` is "dense", "matrix-free", or "mixed" for GMRES with a dense solve to fall back on.
        """
        fixed = lax.stop_gradient(self)

        def solver_for(transposed: bool) -> Callable[[Linear, Array], Array]:
            # `custom_linear_solve` changes the `shard_map` types of what a solver closes over. Only
            # behind a `jit` does F keep those that it was traced with.
            jitted = jax.jit(lambda system, b: system._solve(b, solver, transposed))
            return lambda _, b: jitted(fixed, b)

        return lax.custom_linear_solve(self._product(False), b, solver_for(False), solver_for(True))

    def _product(self, transposed: bool) -> Linear:
        if transposed:
            pull_back = jax.vjp(lambda x: self.function(x)[0], self.x)[1]
            return lambda v: pull_back(v)[0]
        return jax.linearize(lambda x: self.function(x)[0], self.x)[1]

    def _solve(self, b: Array, solver: str, transposed: bool) -> Array:
        vector = b.size * b.dtype.itemsize
        few = lanes_that_fit(_MATRICES * b.size * vector)
        by_lu = functools.partial(Linearised._by_lu, transposed=transposed)
        by_gmres = functools.partial(Linearised._by_gmres, transposed=transposed)
        if solver == "dense":
            solution = in_chunks(by_lu, few)(self, b)
        else:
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

    def _by_gmres(self, b: Array, transposed: bool) -> Array:
        """Run GMRES, and keep its answer only if the true residual confirms it."""
        product, precondition = self._product(transposed), self._oriented(b, transposed)
        eps = float(jnp.finfo(b.dtype).eps)
        run = gmres(
            lambda v: product(precondition(v)),
            b,
            rtol=eps**0.8,
            restart=min(_RESTART, b.size),
            limit=_MAX_PRODUCTS,
        )
        solution = precondition(run.x)
        converged = norm(product(solution) - b) <= eps**0.5 * norm(b)
        return jnp.where(converged, solution, jnp.nan)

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


def _failed(solution: Array) -> Array:
    return jnp.any(jnp.isnan(solution))
