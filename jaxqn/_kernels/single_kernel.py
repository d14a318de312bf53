"""Compile a small computation, loops and all, into one CPU kernel.

XLA's CPU runtime launches each fused operation separately. For a few unknowns the launches cost
far more than the arithmetic. XLA compiles tiny loops whole for that reason, by marking them as
"small calls", and this module puts the same mark on a solve. Other platforms never see it.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from jaxqn._kernels.staging import Staged, equations

# The mark is not a documented part of XLA, so it is used only with releases that were tested.
_NEWEST_TESTED = (0, 12)
# Larger arrays may be handed to library routines, which a single kernel cannot call.
_LARGEST_ARRAY = 1024
_PLAIN_PRIMITIVES = frozenset(
    """
    abs acos acosh add add_any and asin asinh atan atan2 atanh broadcast_in_dim cbrt ceil clamp
    complex concatenate cond conj convert_element_type copy cos cosh cumsum custom_jvp_call div
    dot_general dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1 floor ge gt imag
    integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not or pad pow pvary
    real reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round
    rsqrt scan select_n sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan
    tanh transpose unstack while
    """.split()
)


def fits(tree: Any) -> bool:
    """Return whether every staged function in `tree` can be part of a single kernel."""
    mesh = jax.sharding.get_abstract_mesh()
    per_device = not mesh.empty and set(mesh.manual_axes) == set(mesh.axis_names)
    if jax.__version_info__[:2] > _NEWEST_TESTED or (jax.device_count() > 1 and not per_device):
        return False
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Staged))
    jaxprs = [node.program.jaxpr for node in nodes if isinstance(node, Staged)]
    return all(_is_plain(eqn) for jaxpr in jaxprs for eqn in equations(jaxpr))


def _is_plain(eqn: Any) -> bool:
    sizes = (math.prod(atom.aval.shape) for atom in [*eqn.invars, *eqn.outvars])
    return eqn.primitive.name in _PLAIN_PRIMITIVES and all(s <= _LARGEST_ARRAY for s in sizes)


def single_kernel(function: Callable[[Any], Any]) -> Callable[[Any], Any]:
    """Wrap a function of one pytree. On a CPU, `vmap` then runs the kernel once for each lane.

    That is faster than batched arithmetic at these sizes, and no lane waits for another.
    """
    plain = jax.jit(function)

    def marked(inputs: Any) -> Any:
        return set_xla_metadata(plain(inputs), xla_cpu_small_call="true", inlineable="false")

    @custom_vmap
    def dispatch(inputs: Any) -> Any:
        return lax.platform_dependent(inputs, cpu=marked, default=plain)

    @dispatch.def_vmap
    def batched(size: int, is_batched: list[Any], inputs: Any) -> tuple[Any, Any]:
        leaves, structure = jax.tree.flatten(inputs)
        flags = jax.tree.leaves(is_batched)

        def lane(own: list[Any]) -> Any:
            merged = [a if flag else b for a, b, flag in zip(own, leaves, flags, strict=True)]
            return jax.tree.unflatten(structure, merged)

        lanes = [x if flag else jnp.zeros(size) for x, flag in zip(leaves, flags, strict=True)]
        outputs = lax.platform_dependent(
            lanes,
            cpu=lambda lanes: lax.map(lambda own: dispatch(lane(own)), lanes),
            default=jax.vmap(lambda own: plain(lane(own))),
        )
        return outputs, jax.tree.map(lambda _: True, outputs)

    return dispatch
