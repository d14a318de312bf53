"""Compile a small computation, loops and all, into one CPU kernel.

XLA's CPU runtime launches each fused operation separately. For a few unknowns the launches cost
far more than the arithmetic. XLA compiles tiny loops whole for that reason, by marking them as
"small calls", and this module puts the same mark on a solve. Other platforms never see it.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
from jax import lax
from jax.custom_batching import custom_vmap
from jax.experimental.xla_metadata import set_xla_metadata

from jaxqn._kernels.pytree import take_leaves
from jaxqn._kernels.staging import Staged, stage, staged_equations

Function = Callable[[Any], Any]

# The mark is not a documented part of XLA, so it is used only with releases that were tested.
_NEWEST_TESTED = (0, 12)
# Larger arrays may be handed to library routines, which a single kernel cannot call.
_LARGEST_ARRAY = 1024
_PLAIN_NAMES = """
    abs acos acosh add add_any and asin asinh atan atan2 atanh broadcast_in_dim cbrt ceil clamp
    complex concatenate cond conj convert_element_type copy cos cosh cumsum custom_jvp_call div
    dot_general dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1 floor ge gt imag
    integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not or pad pow
    pvary real reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev
    round rsqrt scan select_n sign sin sinh slice split sqrt square squeeze stack stop_gradient
    sub tan tanh transpose unstack while
"""
_PLAIN_PRIMITIVES = frozenset(_PLAIN_NAMES.split())


def has_loop(tree: Any) -> bool:
    """Return whether a staged function in `tree` loops."""
    return any(eqn.primitive.name in ("scan", "while") for eqn in staged_equations(tree))


def fits(tree: Any) -> bool:
    """Return whether every staged function in `tree` can be part of a single kernel.

    That holds for the functions as they are, not once they are batched.
    """
    mesh = jax.sharding.get_abstract_mesh()
    per_device = not mesh.empty and set(mesh.manual_axes) == set(mesh.axis_names)
    if jax.__version_info__[:2] > _NEWEST_TESTED or (jax.device_count() > 1 and not per_device):
        return False
    return all(map(_is_plain, staged_equations(tree)))


def derivative_fits(function: Staged, x: jax.Array) -> bool:
    """Return whether the custom derivative rules in a function that `fits` do so too."""
    if all(eqn.primitive.name != "custom_jvp_call" for eqn in staged_equations(function)):
        return True
    try:
        return fits(stage(lambda x: jax.jvp(function, (x,), (x,))[1][0], x))
    except (NotImplementedError, TypeError, ValueError):
        return False


def _is_plain(eqn: Any) -> bool:
    shapes = [atom.aval.shape for atom in [*eqn.invars, *eqn.outvars]]
    if eqn.primitive.name == "dot_general" and min(len(shapes[0]), len(shapes[1])) > 1:
        return False  # Even small matrix products go to a library.
    small = all(math.prod(shape) <= _LARGEST_ARRAY for shape in shapes)
    return small and eqn.primitive.name in _PLAIN_PRIMITIVES


def single_kernel(function: Function) -> Function:
    """Wrap a function of one pytree. On a CPU, `vmap` then becomes a loop inside the kernel.

    That is faster than batched arithmetic at these sizes, and no lane waits for another.
    """
    traced_once = jax.jit(function)
    return _by_platform(traced_once, traced_once)


def single_kernel_unless_batched(function: Function) -> Function:
    """Wrap a function of one pytree that loops for long. Its lanes are faster side by side."""
    dispatch = _marked_on_cpu(function, function)

    @dispatch.def_vmap
    def batched(size: int, is_batched: list[Any], inputs: Any) -> tuple[Any, Any]:
        outputs = _over_lanes(function, jax.tree.leaves(is_batched), _vmap)(inputs)
        return outputs, jax.tree.map(lambda _: True, outputs)

    return dispatch


def _marked_on_cpu(cpu: Function, other: Function) -> Any:
    def marked(inputs: Any) -> Any:
        return set_xla_metadata(jax.jit(cpu)(inputs), xla_cpu_small_call="true", inlineable="false")

    return custom_vmap(lambda inputs: lax.platform_dependent(inputs, cpu=marked, default=other))


def _by_platform(cpu: Function, other: Function) -> Function:
    dispatch = _marked_on_cpu(cpu, other)

    @dispatch.def_vmap
    def batched(size: int, is_batched: list[Any], inputs: Any) -> tuple[Any, Any]:
        flags = jax.tree.leaves(is_batched)
        outputs = _by_platform(_over_lanes(cpu, flags, lax.map), _over_lanes(other, flags, _vmap))(
            inputs
        )
        return outputs, jax.tree.map(lambda _: True, outputs)

    return dispatch


def _vmap(function: Function, lanes: Any) -> Any:
    return jax.vmap(function)(lanes)


def _over_lanes(function: Function, flags: list[bool], mapper: Callable[..., Any]) -> Function:
    def mapped(inputs: Any) -> Any:
        lanes, assemble = take_leaves(inputs, flags)
        return mapper(lambda lane: function(assemble(lane)), lanes)

    return mapped
