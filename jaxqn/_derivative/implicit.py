"""The derivative of a root with respect to the parameters p of F.

Differentiating F(x(p), p) = 0 gives

    J dx = −(∂F/∂p) dp,

where J is the true Jacobian at the root. So the derivative needs only F and the root, and no step
of the solver is differentiated or stored. This module is the forward-mode rule. JAX gets reverse
mode by transposing it, and higher derivatives by differentiating it.

The linear system is solved by a `TangentRule`: that of `linear_solve.py` for a regular J, and that
of `conservation.py` for a steady state.
"""

import functools
from typing import Any, Protocol

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxqn._derivative.failed_lanes import borrow_success, nan_derivative_if
from jaxqn._derivative.tangents import Perturbation, nonzero_tangents, tangents_of
from jaxqn._jax.pytree import Record, take_leaves
from jaxqn._jax.sharding import varying_axes
from jaxqn._jax.tracing.autodiff import residual_of, supported_modes
from jaxqn._jax.tracing.program import Mode
from jaxqn._jax.tracing.traced_function import TracedFunction
from jaxqn._solver.state.status import Status


class TangentRule(Protocol):
    """A way to compute the change in a root. It must be hashable, since it is a static argument."""

    def tangent(self, at: Perturbation) -> Array:
        """Return dx, as a linear function of `at.df`, `at.changes` and `at.dx0`."""


class Root(Record):
    """The flat result of a solve, which has no derivative yet, and its start `x0`."""

    x: Array
    aux: Any
    status: Array
    num_jacobians: Array
    x0: Array

    @property
    def success(self) -> Array:
        return self.status == int(Status.SUCCESS)

    @property
    def units(self) -> Array:
        """The size of each unknown: |x|, or |x₀| where x has fallen below √ε of that."""
        size, start = jnp.abs(self.x), jnp.abs(self.x0)
        return jnp.where(size > jnp.finfo(size.dtype).eps ** 0.5 * start, size, start)


def attach_derivative(
    rule: TangentRule,
    if_failed: str,
    function: TracedFunction,
    root: Root,
    preconditioner: TracedFunction | None,
) -> Root:
    """Return `root`, with the implicit derivative of x and the total derivative of aux.

    `if_failed` is the option `failed_derivative`.
    """
    counted = jnp.where(has_derivative(root.status, if_failed), int(Status.SUCCESS), root.status)
    new = _with_derivative(rule, function, root.replace(status=counted), preconditioner)
    if if_failed != "zero":
        x, aux = nan_derivative_if(~new.success, (new.x, new.aux), (function, root.x0))
        new = new.replace(x=x, aux=aux)
    return new.replace(status=root.status)


def has_derivative(status: Array, if_failed: str) -> Array:
    """Return whether the result counts as a root. One from an unusable start never does."""
    if if_failed != "implicit":
        return status == int(Status.SUCCESS)
    return (status != int(Status.NONFINITE_START)) & (status != int(Status.INVALID_BOUNDS))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _with_derivative(
    rule: TangentRule,
    function: TracedFunction,
    root: Root,
    preconditioner: TracedFunction | None,
) -> Root:
    """Return `root` with those derivatives if it is a success, and otherwise with zeros."""
    return root


def _implicit_jvp(rule: TangentRule, primals: Any, tangents: Any) -> tuple[Root, Root]:
    (function, _, preconditioner), (function_tangent, root_tangent, _) = primals, tangents
    # The root goes through this rule again, which gives the higher derivatives.
    root = _with_derivative(rule, *primals)
    # Only leaves are passed to `borrow_success`. Given the function itself, JAX's caches could
    # return an earlier one that compares as equal, but has other custom derivative rules.
    fixed = lax.stop_gradient((preconditioner, root.units))
    lane, structure = jax.tree.flatten((function, root.x, root.x0, fixed))
    lane, any_success = borrow_success(root.success, lane)
    function, x, x0, (preconditioner, units) = jax.tree.unflatten(structure, lane)
    modes = require_modes(function, x)
    moving, changes = nonzero_tangents(function_tangent)
    # If all lanes have failed, dp is masked here. Under `shard_map` that is not possible for a
    # parameter that all devices share, since each device has its own mask.
    changes = [
        jnp.where(any_success, t, 0) if varying_axes(any_success) <= varying_axes(t) else t
        for t in changes
    ]
    # If F has only reverse mode, x gets an explicit zero tangent. With x held fixed instead, a
    # second derivative would apply forward mode to F's own rule, and fail.
    still = [jnp.zeros_like(x)] if modes == ("reverse",) else []
    (df,) = tangents_of(residual_of, (function, x), (*moving, bool(still)), changes + still)
    dx0 = root_tangent.x0
    dx0 = jnp.zeros_like(x) if isinstance(dx0, SymbolicZero) else jnp.where(root.success, dx0, 0)
    perturbation = Perturbation(
        function=function,
        x=x,
        x0=x0,
        units=units,
        preconditioner=preconditioner,
        took_jacobian=root.num_jacobians > 0,
        moving=tuple(moving),
        changes=changes,
        df=jnp.where(root.success, df, 0),
        dx0=dx0,
    )
    dx = rule.tangent(perturbation)

    daux = root_tangent.aux
    if any(smooth := _are_smooth(root.aux)):
        changed = tangents_of(_smooth_aux, (function, x), (*moving, True), [*changes, dx])
        daux = take_leaves(daux, smooth)[1](changed)

    def masked(tangent: Array) -> Array:
        if isinstance(tangent, SymbolicZero):
            return tangent
        return jnp.where(root.success, tangent, 0)

    return root, root_tangent.replace(x=masked(dx), aux=jax.tree.map(masked, daux))


_with_derivative.defjvp(_implicit_jvp, symbolic_zeros=True)


def require_modes(function: TracedFunction, x: Array) -> tuple[Mode, ...]:
    """Return the modes in which F can be differentiated, and raise an error if there is none."""
    if not (modes := supported_modes(function, x)):
        raise TypeError(
            "The solve cannot be differentiated, because JAX cannot differentiate f, as with "
            "blackbox or a callback. Write f in JAX, give it a jax.custom_jvp, or apply "
            "jax.lax.stop_gradient to its parameters."
        )
    return modes


def _are_smooth(aux: Any) -> list[bool]:
    """Return which leaves of aux can have a derivative: those that are real or complex."""
    return [jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in jax.tree.leaves(aux)]


def _smooth_aux(inputs: tuple[TracedFunction, Array]) -> list[Array]:
    aux = inputs[0](inputs[1])[1]
    return take_leaves(aux, _are_smooth(aux))[0]
