"""Root finding in an optax loop, where the caller evaluates F once for each update."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jax.flatten_util import ravel_pytree

import jaxqn
from jaxqn._api.ask_tell import restart_at, with_tolerances

__all__ = ["QuasiNewtonState", "quasi_newton"]

_AUTO = jaxqn.Auto()
# If the root has moved by this many rounding errors of x, then F has changed.
_ROUNDINGS = 64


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


def quasi_newton(
    method: Any = "auto", *, strategy: Any = _AUTO, atol: Any = 0.0, rtol: Any = 0.0
) -> optax.GradientTransformationExtraArgs:
    """Return a transformation that drives a residual to zero.

    Pass F(params) to `update` where a gradient would go, with `params`. Each update moves to the
    next point that `jaxqn.solve` would evaluate in a `blackbox`, so the residual need not fall
    every time. Once the tolerance or the limit of precision is reached the parameters stay put,
    until the residual there changes. F must be deterministic.

    Args:
        method: As for `jaxqn.solve`.
        strategy: As for `jaxqn.solve`.
        atol: The norm of F at which to stop. With `optax.inject_hyperparams` it may change.
        rtol: The same, as a share of the norm at the start.
    """
    options = {"method": method, "strategy": strategy, "atol": 0.0 if atol is None else atol}
    options["rtol"] = rtol

    def init(params: optax.Params) -> QuasiNewtonState:
        if not jax.tree.leaves(params):
            return QuasiNewtonState(jnp.bool_(True), jnp.zeros(()))
        x = _flat(params)
        state = jaxqn.begin(x, **options)
        # A state that is donated must share no array with itself or with the parameters.
        return jax.tree.map(jnp.copy, QuasiNewtonState(state.done, _Solve(state, _size(0 * x))))

    def update(updates: Any, state: Any, params: Any = None, **extra_args: Any) -> tuple[Any, Any]:
        if params is None:
            raise ValueError("quasi_newton needs the parameters: update(residual, state, params).")
        if not jax.tree.leaves(params):
            return updates, state
        return _advance(updates, state.internal, params, options["atol"], rtol)

    return optax.GradientTransformationExtraArgs(init, update)


@jax.jit
def _advance(
    residual: Any, solve: _Solve, params: Any, atol: Array, rtol: Array
) -> tuple[Any, QuasiNewtonState]:
    """Tell the solver the `residual` at `params`, and return the update to the next point it asks
    for.

    A finished solve starts again if F has changed, or if the tolerance has become stricter.
    """
    x, (state, misses_tolerance) = _flat(params), with_tolerances(solve.state, atol, rtol)
    value = _flat(residual).astype(x.dtype)
    if value.size != x.size:
        raise ValueError(f"The residual has {value.size} entries for {x.size} parameters.")
    # A later transformation in a chain may have shortened the last update. Until the parameters
    # have arrived at the point that was asked for, the update towards it is repeated.
    eps, scale = jnp.finfo(x.dtype).eps, jnp.maximum(_size(x), _size(state.x))
    arrived = _size(x - jaxqn.ask(state)) <= 4 * eps * scale
    changed = _has_changed(state, value, solve.first_size)
    restarts = (state.num_evals == 0) | (state.done & arrived & (changed | misses_tolerance))
    state, size = jax.lax.cond(
        restarts, lambda: (restart_at(state, x), _size(value)), lambda: (state, solve.first_size)
    )
    state = jax.lax.cond(restarts | arrived, jaxqn.tell, lambda s, _: s, state, value)
    change = ravel_pytree(params)[1](jaxqn.ask(state) - x)
    return change, QuasiNewtonState(state.done, _Solve(state, size))


def _has_changed(state: Any, value: Array, first_size: Array) -> Array:
    """Return whether F, now `value` at the result, is another function that needs a new solve.

    It is if ‖F‖ is beyond the tolerance, and has changed by more than rounding explains: either the
    Newton step for that change moves x, or the change is over √ε of the first residual.
    """
    change, eps = value - state.residual, jnp.finfo(value.dtype).eps
    moves = _size(state._warm_start().model.apply(change)) > _ROUNDINGS * eps * _size(state.x)
    moves &= _size(change) > eps**0.5 * _size(state.residual)
    beyond = ~(jnp.linalg.norm(value) <= state._solver.iterate.target)
    return beyond & (moves | (_size(change) > eps**0.5 * first_size))


def _flat(tree: Any) -> Array:
    flat = ravel_pytree(tree)[0]
    if not jnp.issubdtype(flat.dtype, jnp.floating):
        raise TypeError(f"quasi_newton needs real floating-point arrays, got {flat.dtype}.")
    return flat


def _size(v: Array) -> Array:
    return jnp.max(jnp.abs(v))
