"""Linear solves with the true Jacobian at a root."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve

from jaxqn._kernels.autodiff import Mode, VectorFunction, jacobian, supported_mode
from jaxqn._kernels.control import lapack_safe, when
from jaxqn._kernels.gmres import gmres
from jaxqn._kernels.vectors import nonzero, norm

Solve = Callable[[VectorFunction, Array], Array]

# GMRES keeps this many vectors, and ends after this many products.
_RESTART, _MAX_PRODUCTS = 40, 4000


def solve_linear(
    residual: VectorFunction,
    x: Array,
    b: Array,
    solver: str,
    mode: Mode,
    preconditioner: VectorFunction | None,
) -> Array:
    """Return J^-1 b as a linear, differentiable function of b. It is NaN if the solve fails.

    `solver` is "dense", "matrix-free", or "mixed" for GMRES with a dense solve to fall back on.
    """
    product = jax.linearize(residual, x)[1]

    def factorise() -> Callable[[Array, int], Array]:
        matrix = lax.stop_gradient(jacobian(residual, x, mode))
        rows = nonzero(jnp.max(jnp.abs(matrix), axis=1))
        factors = lapack_safe(lu_factor)(matrix / rows[:, None])

        def solve(b: Array, trans: int) -> Array:
            substitute = lapack_safe(lambda factors, b: lu_solve(factors, b, trans))
            return substitute(factors, b) / rows if trans else substitute(factors, b / rows)

        return solve

    dense = factorise() if solver == "dense" else None

    def solver_for(trans: int) -> Solve:
        def solve(product: VectorFunction, b: Array) -> Array:
            if dense is not None:
                solution = dense(b, trans)
            else:
                solution = _iterate(product, b, _oriented(preconditioner, b, trans))
            if solver == "mixed":
                failed = jnp.any(jnp.isnan(solution))
                solution = when(failed, lambda _: factorise()(b, trans), solution)
            # A lane that the loss ignores must give zero even where J is singular.
            return jnp.where(jnp.all(b == 0), 0, solution)

        return solve

    return lax.custom_linear_solve(product, b, solver_for(0), solver_for(1))


def _oriented(preconditioner: VectorFunction | None, b: Array, trans: int) -> VectorFunction:
    """Return the preconditioner or its transpose. Without a transpose, it stands for both."""
    if preconditioner is None:
        return lambda v: v
    if trans and supported_mode(preconditioner, b):
        return lambda v: jax.vjp(preconditioner, jnp.zeros_like(v))[1](v)[0]
    return preconditioner


def _iterate(product: VectorFunction, b: Array, preconditioner: VectorFunction) -> Array:
    """Run GMRES, and keep its answer only if the true residual confirms it."""
    eps = float(jnp.finfo(b.dtype).eps)
    run = gmres(
        lambda tally, v: (tally, product(preconditioner(v))),
        b,
        None,
        rtol=eps**0.8,
        restart=min(_RESTART, b.size),
        limit=_MAX_PRODUCTS,
    )
    solution = preconditioner(run.x)
    converged = norm(product(solution) - b) <= eps**0.5 * norm(b)
    return jnp.where(converged, solution, jnp.nan)
