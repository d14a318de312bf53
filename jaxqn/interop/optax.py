"""Root finding in an optax loop, where the caller evaluates F once for each update."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

import jaxqn

__all__ = ["QuasiNewtonState", "quasi_newton"]


class _Solve(NamedTuple):
    """A solve by `ask` and `tell`, and the largest entry of the first residual that it was told."""

    state: jaxqn.State
    first_size: Array


class QuasiNewtonState(NamedTuple):
    """The state of `quasi_newton`.

    Attributes:
        done: Whether the solver has ended, so that the parameters are its result.
        internal: Private.
    """

    done: Array
    internal: Any


def quasi_newton(method: Any = "auto", **options: Any) -> optax.GradientTransformationExtraArgs:
    """Return a transformation that drives a residual to zero.

    Pass F(params) to `update` where a gradient would go, with `params`. Each update moves to the
    next point that `jaxqn.solve` would evaluate in a `blackbox`, so the residual need not fall
    every time. Once the tolerance or the limit of precision is reached the parameters stay put,
    until the residual there changes. F must be deterministic.

    Args:
        method: As for `jaxqn.solve`.
        **options: `strategy`, `atol` (0 by default) and `rtol`, as for `jaxqn.solve`.
    """
    if unknown := options.keys() - {"strategy", "atol", "rtol"}:
        raise TypeError(f"quasi_newton takes method, strategy, atol and rtol, got {unknown}.")
    if options.get("atol") is None:
        options["atol"] = 0.0

    def init(params: optax.Params) -> QuasiNewtonState:
        x = _flat(params)
        state = jaxqn.begin(x, method=method, **options)
        return QuasiNewtonState(state.done, _Solve(state, jnp.zeros((), x.dtype)))

    @jax.jit
    def advance(residual: Any, solve: _Solve, params: Any) -> tuple[Any, QuasiNewtonState]:
        x, state = _flat(params), solve.state
        value = _flat(residual).astype(x.dtype)
        if value.size != x.size:
            raise ValueError(f"The residual has {value.size} entries for {x.size} parameters.")
        # Another transformation may have shortened the update, which is then simply repeated.
        eps, scale = jnp.finfo(x.dtype).eps, jnp.maximum(_size(x), _size(state.x))
        arrived = _size(x - jaxqn.ask(state)) <= 4 * eps * scale
        changed = _size(value - state.residual) > eps**0.5 * solve.first_size
        anew = (state.num_evals == 0) | (state.done & arrived & changed)
        solve = jax.lax.cond(
            anew, lambda: _Solve(init(params).internal.state, _size(value)), lambda: solve
        )
        state = jax.lax.cond(anew | arrived, jaxqn.tell, lambda s, _: s, solve.state, value)
        change = ravel_pytree(params)[1](jaxqn.ask(state) - x)
        return change, QuasiNewtonState(state.done, solve._replace(state=state))

    def update(updates: Any, state: Any, params: Any = None, **extra_args: Any) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("quasi_newton needs the parameters: update(residual, state, params).")
        return advance(updates, state.internal, params)

    return optax.GradientTransformationExtraArgs(init, update)


def _flat(tree: Any) -> Array:
    flat = ravel_pytree(tree)[0]
    if not jnp.issubdtype(flat.dtype, jnp.floating):
        raise TypeError(f"quasi_newton needs real floating-point arrays, got {flat.dtype}.")
    return flat


def _size(v: Array) -> Array:
    return jnp.max(jnp.abs(v))
