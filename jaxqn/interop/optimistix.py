"""jaxqn as a root finder for optimistix and diffrax."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

import jaxqn

try:
    import equinox as eqx
    import optimistix as optx
except ImportError as error:
    raise ImportError("This adapter needs optimistix: pip install optimistix") from error

__all__ = ["QuasiNewton"]

# Up to this size the first Jacobian is exact. Implicit ODE solvers allow too few steps to learn it.
_EXACT_SIZE = 128


class _State(eqx.Module):
    solver: jaxqn.State
    converged: Array


class QuasiNewton(optx.AbstractRootFinder):
    """An `optimistix.AbstractRootFinder` whose steps are those of `jaxqn.step`.

    It stops as `optimistix.Newton` does: when norm(F / atol) <= 1 and the last change in y is
    within atol + rtol |y|. It takes the options `lower` and `upper`, and reuses the Jacobian of an
    `init_state`.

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
        def ratio(value: Array, scale: Any) -> Array:
            return jnp.where(value == 0, 0, jnp.abs(value) / scale)

        return self.norm(jax.tree.map(ratio, values, scales)) <= 1

    def _is_root(self, solver: jaxqn.State) -> Array:
        return self._is_small(solver.residual, jax.tree.map(lambda _: self.atol, solver.residual))

    def init(
        self, fn: Any, y: Any, args: Any, options: Any, f_struct: Any, aux_struct: Any, tags: Any
    ) -> _State:
        solver = jaxqn.init(lambda y: fn(y, args), _strong(y), **self._options(y, options))
        return _State(solver, solver.done & self._is_root(solver))

    def step(
        self, fn: Any, y: Any, args: Any, options: Any, state: _State, tags: Any
    ) -> tuple[Any, _State, Any]:
        solver = jaxqn.step(lambda y: fn(y, args), state.solver, **self._options(y, options))
        change = jax.tree.map(jnp.subtract, solver.x, state.solver.x)
        scales = jax.tree.map(lambda x: self.atol + self.rtol * jnp.abs(x), solver.x)
        converged = self._is_root(solver) & (solver.done | self._is_small(change, scales))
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
        return state.solver.x, state.solver.aux, {"num_evals": state.solver.num_evals}


def _strong(y: Any) -> Any:
    """Drop weak types, so that a list of scalars stays a list."""
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), y)
