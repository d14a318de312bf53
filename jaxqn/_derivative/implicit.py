"""The derivative rule. It knows F and the root, and nothing of how the root was found."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxqn._derivative.conservation import steady_state_tangent
from jaxqn._derivative.failed_lanes import borrow_success
from jaxqn._derivative.linear_solve import JacobianAtRoot, LinearSolver
from jaxqn._derivative.tangents import tangents_of
from jaxqn._jax.pytree import Record, take_leaves
from jaxqn._jax.sharding import varying_axes
from jaxqn._jax.tracing.autodiff import residual_of, supported_modes
from jaxqn._jax.tracing.program import Mode
from jaxqn._jax.tracing.traced_function import TracedFunction
from jaxqn._solver.state.status import Status


class Root(Record):
    """A result of the loop, which has no derivative of its own."""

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
        """The size of each unknown: that at the root or, if it has vanished, that at the start."""
        size, start = jnp.abs(self.x), jnp.abs(self.x0)
        return jnp.where(size > jnp.finfo(size.dtype).eps ** 0.5 * start, size, start)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def attach_derivative(
    solver: LinearSolver,
    function: TracedFunction,
    root: Root,
    preconditioner: TracedFunction | None,
) -> Root:
    """Return `root`, with dx = -J^-1 dF and the total derivative of aux; zero after a failure."""
    return root


def _implicit_jvp(solver: LinearSolver, primals: Any, tangents: Any) -> tuple[Root, Root]:
    # Going through the rule again gives higher derivatives.
    root = attach_derivative(solver, *primals)
    # JAX's caches would put an equal function, with other rules, in the place of this one. So only
    # its leaves go in.
    fixed = lax.stop_gradient((primals[2], root.units))
    lane, structure = jax.tree.flatten((primals[0], root.x, root.x0, fixed))
    lane, any_success = borrow_success(root.success, lane)
    function, x, x0, (preconditioner, units) = jax.tree.unflatten(structure, lane)
    modes = require_modes(function, x)
    moving, changes = nonzero_tangents(tangents[0])
    # A value that all devices of a `shard_map` share cannot take a mask of one device.
    changes = [
        jnp.where(any_success, t, 0) if varying_axes(any_success) <= varying_axes(t) else t
        for t in changes
    ]
    # Were x held fixed, F's rule for reverse mode would be met again in a second derivative.
    still = [jnp.zeros_like(x)] if modes == ("reverse",) else []
    (forcing,) = tangents_of(residual_of, (function, x), (*moving, bool(still)), changes + still)
    forcing = jnp.where(root.success, forcing, 0)
    if solver.kind == "flow":
        dx0 = tangents[1].x0
        dx0 = (
            jnp.zeros_like(x) if isinstance(dx0, SymbolicZero) else jnp.where(root.success, dx0, 0)
        )
        dx = steady_state_tangent(
            function, x, x0, solver.sparsity, (tuple(moving), changes), forcing, dx0
        )
    else:
        at_root = JacobianAtRoot(function, x, units, preconditioner, root.num_jacobians > 0, solver)
        dx = -at_root.solve(forcing)

    daux = tangents[1].aux
    if any(smooth := _are_smooth(root.aux)):
        changed = tangents_of(_smooth_aux, (function, x), (*moving, True), [*changes, dx])
        daux = take_leaves(daux, smooth)[1](changed)

    def masked(tangent: Array) -> Array:
        if isinstance(tangent, SymbolicZero):
            return tangent
        return jnp.where(root.success, tangent, 0)

    return root, tangents[1].replace(x=masked(dx), aux=jax.tree.map(masked, daux))


attach_derivative.defjvp(_implicit_jvp, symbolic_zeros=True)


def require_modes(function: TracedFunction, x: Array) -> tuple[Mode, ...]:
    if not (modes := supported_modes(function, x)):
        raise TypeError(
            "The solve cannot be differentiated, because JAX cannot differentiate f, as with "
            "blackbox or a callback. Write f in JAX, give it a jax.custom_jvp, or apply "
            "jax.lax.stop_gradient to its parameters."
        )
    return modes


def _are_smooth(aux: Any) -> list[bool]:
    return [jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in jax.tree.leaves(aux)]


def _smooth_aux(inputs: tuple[TracedFunction, Array]) -> list[Array]:
    aux = inputs[0](inputs[1])[1]
    return take_leaves(aux, _are_smooth(aux))[0]


def nonzero_tangents(tangents: Any) -> tuple[list[bool], list[Array]]:
    """Return which leaves have a tangent, and those tangents.

    Differentiating with respect to the other leaves could give 0 * inf.
    """
    changes = jax.tree.leaves(tangents)
    active = [
        not isinstance(t, SymbolicZero) and jax.typeof(t).dtype != jax.float0 for t in changes
    ]
    return active, list(itertools.compress(changes, active))
