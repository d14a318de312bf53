"""jaxqn as a root finder for optimistix and diffrax."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

import jaxqn
from jaxqn._jax.layout import Layout
from jaxqn._jax.sharding import explicit_shardings, replicated, with_shardings
from jaxqn._jax.tracing.traced_function import without_tangents

try:
    import equinox as eqx
    import optimistix as optx
except ImportError as error:
    raise ImportError("This adapter needs optimistix: pip install optimistix") from error

__all__ = ["QuasiNewton"]

# Up to this size the first Jacobian is exact. Implicit ODE solvers allow too few steps to learn it.
_EXACT_SIZE = 128


class _State(eqx.Module):
    """The solver's state, and whether it meets optimistix's stopping rule."""

    solver: jaxqn.State
    converged: Array


class QuasiNewton(optx.AbstractRootFinder):
    """An `optimistix.AbstractRootFinder` whose steps are those of `jaxqn.step`.

    It stops as `optimistix.Newton` does: when norm(F / atol) <= 1 and the change in y is within
    atol + rtol |y|, in the last step and in the next full one. An F that has stopped falling need
    only be within that second bound. It takes the options `lower` and `upper`, and reuses the
    Jacobian of an `init_state`.

    Args:
        rtol: The relative tolerance on the change in y.
        atol: The absolute tolerance on F and on the change in y.
        norm: A norm of pytrees.
        method: As for `jaxqn.solve`.
        strategy: As for `jaxqn.solve`.
        jacobian: A name that `jaxqn.solve` accepts. None is "autodiff" up to 128 unknowns, and
            "auto" beyond.
    """

    # diffrax puts placeholders in these three fields, so they must stay unchecked.
    rtol: float
    atol: float
    norm: Callable[[Any], Array] = optx.max_norm
    method: Any = "auto"
    strategy: Any = jaxqn.Auto()
    jacobian: str | None = None

    def _options(self, y: Any, options: dict[str, Any]) -> dict[str, Any]:
        """Return the options of `jaxqn.init` and `jaxqn.step`, given those of optimistix.

        `atol` is zero, so that only the stopping rule of this class ends a solve with success.
        """
        exact = sum(jnp.size(leaf) for leaf in jax.tree.leaves(y)) <= _EXACT_SIZE
        bounded = "lower" in options or "upper" in options
        earlier = options.get("init_state")
        return {
            "method": self.method,
            "strategy": self.strategy,
            "jacobian": self.jacobian or ("autodiff" if exact else "auto"),
            "atol": 0.0,
            "has_aux": True,
            "bounds": (options.get("lower"), options.get("upper")) if bounded else None,
            "warm_start": None if earlier is None else earlier.solver,
        }

    def _is_small(self, values: Any, scales: Any) -> Array:
        """Return whether norm(|values| / scales) ≤ 1."""

        def ratio(value: Array, scale: Any) -> Array:
            return jnp.where(value == 0, 0, jnp.abs(value) / scale)

        return self.norm(jax.tree.map(ratio, values, scales)) <= 1

    def _is_root(self, solver: jaxqn.State) -> Array:
        return self._is_small(solver.residual, jax.tree.map(lambda _: self.atol, solver.residual))

    def init(
        self, fn: Any, y: Any, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> _State:
        y, fn, args, options = without_tangents((y, fn, args, options))
        solver = jaxqn.init(lambda y: fn(y, args), _strong(y), **self._options(y, options))
        solver = without_tangents(solver)
        return _State(solver, solver.success)

    def step(
        self, fn: Any, y: Any, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[Any, _State, Any]:
        fn, args, options = without_tangents((fn, args, options))
        solver = jaxqn.step(lambda y: fn(y, args), state.solver, **self._options(y, options))
        solver = without_tangents(solver)
        change = jax.tree.map(jnp.subtract, solver.x, state.solver.x)
        scales = jax.tree.map(lambda x: self.atol + self.rtol * jnp.abs(x), solver.x)
        # A rejected or shortened step changes y by little, however far the root is.
        settled = self._is_small(change, scales) & self._is_small(_next_step(solver), scales)
        converged = self._is_root(solver) & (settled | _is_at_limit(solver))
        # Rounding may keep F above `atol`. It has then stopped falling, within the tolerance of y.
        before, after = (ravel_pytree(s.residual)[0] for s in (state.solver, solver))
        stays = 2 * jnp.linalg.norm(after) >= jnp.linalg.norm(before)
        converged |= settled & stays & self._is_small(after, ravel_pytree(scales)[0])
        return solver.x, _State(solver, converged), solver.aux

    def terminate(
        self, fn: Any, y: Any, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[Array, optx.RESULTS]:
        solver, results = state.solver, optx.RESULTS
        nonfinite = solver.status == int(jaxqn.Status.NONFINITE_START)
        failure = results.where(nonfinite, results.nonfinite, results.nonlinear_divergence)
        result = results.where(solver.done & ~state.converged, failure, results.successful)
        return state.converged | solver.done, result

    def postprocess(
        self, fn: Any, y: Any, aux: Any, args: Any, options: Any, state: Any, tags: Any, result: Any
    ) -> tuple[Any, Any, dict[str, Any]]:
        y, aux = _with_derivative(lambda y: fn(y, args), state.solver.x), state.solver.aux
        aux = fn(y, args)[1] if jax.tree.leaves(aux) else aux
        return y, aux, {"num_evals": state.solver.num_evals}


def _next_step(state: Any) -> Any:
    """Return the full quasi-Newton step from x, in its structure."""
    return Layout.of(state.x).unflatten(state._solver.iterate.direction)


def _is_at_limit(solver: jaxqn.State) -> Array:
    return solver.success | (solver.status == int(jaxqn.Status.PRECISION_LIMIT))


def _with_derivative(fn: Callable[[Any], Any], root: Any) -> Any:
    """Give `root` its implicit derivative, for the adjoints that would differentiate the steps."""
    flat, unravel_whole = ravel_pytree(replicated(root))

    def unravel(flat: Array) -> Any:
        return with_shardings(unravel_whole(flat), explicit_shardings(root))

    def residual(flat: Array) -> Array:
        return ravel_pytree(replicated(fn(unravel(flat))[0]))[0].astype(flat.dtype)

    def tangent(product: Callable[[Array], Array], b: Array) -> Array:
        matrix = jax.jacobian(product, holomorphic=jnp.iscomplexobj(b))(jnp.zeros_like(b))
        return jnp.linalg.solve(matrix, b)

    return unravel(jax.lax.custom_root(residual, flat, lambda _, flat: flat, tangent))


def _strong(y: Any) -> Any:
    """Drop the weak types of scalars. jaxqn would take a list of those for one array."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), y)
