"""The derivative rule. It knows F and the root, and nothing of how the root was found."""

import functools
import itertools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxqn._core.status import Status
from jaxqn._derivative.lanes import borrow_success
from jaxqn._derivative.linear import Linearised, residual_of
from jaxqn._derivative.modes import tangents_of
from jaxqn._plumbing.autodiff import supported_mode
from jaxqn._plumbing.pytree import Record, take_leaves
from jaxqn._plumbing.sharding import varying_axes
from jaxqn._plumbing.staging import Staged
from jaxqn._sparse.analysis import Sparsity


class Root(Record):
    """A result of the loop, which has no derivative of its own."""

    x: Array
    aux: Any
    status: Array
    num_jacobians: Array

    @property
    def success(self) -> Array:
        return self.status == int(Status.SUCCESS)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def differentiable(
    linear_solver: str,
    sparsity: Sparsity | None,
    function: Staged,
    root: Root,
    preconditioner: Staged | None,
) -> Root:
    """Return `root`, with dx = -J^-1 dF and the total derivative of aux; zero after a failure."""
    return root


def _differentiable_jvp(
    linear_solver: str, sparsity: Sparsity | None, primals: Any, tangents: Any
) -> tuple[Root, Root]:
    # Going through the rule again gives higher derivatives.
    root = differentiable(linear_solver, sparsity, *primals)
    # JAX's caches would put an equal function, with other rules, in the place of this one. So only
    # its leaves go in.
    lane, structure = jax.tree.flatten((primals[0], root.x, jax.lax.stop_gradient(primals[2])))
    lane, any_success = borrow_success(root.success, lane)
    function, x, preconditioner = jax.tree.unflatten(structure, lane)
    mode = supported_mode(function, x)
    if mode is None:
        raise TypeError(
            "The solve cannot be differentiated, because JAX cannot differentiate f, as with "
            "blackbox or a callback. Write f in JAX, give it a jax.custom_jvp, or apply "
            "jax.lax.stop_gradient to its parameters."
        )
    moving, changes = _perturbed(tangents[0])
    # A value that all devices of a `shard_map` share cannot take a mask of one device.
    changes = [
        jnp.where(any_success, t, 0) if varying_axes(any_success) <= varying_axes(t) else t
        for t in changes
    ]
    # Were x held fixed, F's rule for reverse mode would be met again in a second derivative.
    still = [jnp.zeros_like(x)] if mode == "reverse" else []
    (forcing,) = tangents_of(residual_of, (function, x), [*moving, bool(still)], changes + still)
    forcing = jnp.where(root.success, forcing, 0)
    dx = -Linearised(function, x, preconditioner, root.num_jacobians > 0, mode, sparsity).solve(
        forcing, linear_solver
    )
    daux = tangents[1].aux
    smooth = [jnp.issubdtype(leaf.dtype, jnp.inexact) for leaf in jax.tree.leaves(root.aux)]
    if any(smooth):

        def aux_of(inputs: tuple[Staged, Array]) -> list[Array]:
            return take_leaves(inputs[0](inputs[1])[1], smooth)[0]

        daux = take_leaves(daux, smooth)[1](
            tangents_of(aux_of, (function, x), [*moving, True], [*changes, dx])
        )

    def masked(tangent: Array) -> Array:
        if isinstance(tangent, SymbolicZero):
            return tangent
        return jnp.where(root.success, tangent, 0)

    return root, tangents[1].replace(x=masked(dx), aux=jax.tree.map(masked, daux))


differentiable.defjvp(_differentiable_jvp, symbolic_zeros=True)


def _perturbed(tangents: Any) -> tuple[list[bool], list[Array]]:
    """Return which leaves have a tangent, and those tangents.

    Differentiating with respect to the other leaves could give 0 * inf.
    """
    changes = jax.tree.leaves(tangents)
    active = [
        not isinstance(t, SymbolicZero) and jax.typeof(t).dtype != jax.float0 for t in changes
    ]
    return active, list(itertools.compress(changes, active))
