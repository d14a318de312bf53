"""The derivative rule. It knows F and the root, and nothing of how the root was found."""

import functools
import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from jaxqn._core.status import Status
from jaxqn._derivative.lanes import borrow_success
from jaxqn._derivative.linear import Linearised
from jaxqn._plumbing.autodiff import supported_mode
from jaxqn._plumbing.pytree import Record, take_leaves
from jaxqn._plumbing.sharding import varying_axes
from jaxqn._plumbing.staging import Staged
from jaxqn._sparse.analysis import Sparsity

T = TypeVar("T")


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
    lane = (primals[0], root.x, jax.lax.stop_gradient(primals[2]))
    (function, x, preconditioner), any_success = borrow_success(root.success, lane)
    mode = supported_mode(function, x)
    if mode is None:
        raise TypeError(
            "The solve cannot be differentiated, because JAX cannot differentiate f, as with "
            "blackbox or a callback. Write f in JAX, give it a jax.custom_jvp, or apply "
            "jax.lax.stop_gradient to its parameters."
        )
    rebuild, values, changes = _perturbed(function, tangents[0])
    # A value that all devices of a `shard_map` share cannot take a mask of one device.
    changes = [
        jnp.where(any_success, t, 0) if varying_axes(any_success) <= varying_axes(t) else t
        for t in changes
    ]
    forcing = jax.jvp(lambda v: rebuild(v)(x)[0], (values,), (changes,))[1]
    forcing = jnp.where(root.success, forcing, 0)
    dx = -Linearised(function, x, preconditioner, root.num_jacobians > 0, mode, sparsity).solve(
        forcing, linear_solver
    )
    daux = root.aux
    if jax.tree.leaves(daux):
        daux = jax.jvp(lambda v, x: rebuild(v)(x)[1], (values, x), (changes, dx))[1]

    def masked(tangent: Array) -> Array:
        if jax.typeof(tangent).dtype == jax.float0:
            return tangent
        return jnp.where(root.success, tangent, 0)

    return root, tangents[1].replace(x=masked(dx), aux=jax.tree.map(masked, daux))


differentiable.defjvp(_differentiable_jvp, symbolic_zeros=True)


def _perturbed(tree: T, tangents: T) -> tuple[Callable[[list[Array]], T], list[Array], list[Array]]:
    """Return the leaves that have a tangent, those tangents, and a way to put the leaves back.

    Differentiating with respect to the other leaves could give 0 * inf.
    """
    changes = jax.tree.leaves(tangents)
    active = [
        not isinstance(t, SymbolicZero) and jax.typeof(t).dtype != jax.float0 for t in changes
    ]
    values, rebuild = take_leaves(tree, active)
    return rebuild, values, list(itertools.compress(changes, active))
