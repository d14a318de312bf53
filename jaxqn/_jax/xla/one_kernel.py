"""Compile a small computation, loops and all, into one CPU kernel.

XLA's CPU runtime launches each fused operation separately, and may wake other threads for them.
For small arrays that costs far more than the arithmetic. XLA compiles tiny loops whole for this
reason, by marking them as "small calls", and this module puts the same mark on more. The mark is
not documented, but an XLA that does not know it just runs the operations one by one. Other
platforms never see it.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core

from jaxqn._jax.pytree import take_leaves
from jaxqn._jax.sharding import is_unpartitioned
from jaxqn._jax.xla.platforms import for_cpu

T = TypeVar("T")

# The most entries of an array in a kernel, and of one that is reduced. Larger arrays are worth
# several threads. Larger sums and products go to a library, which a kernel cannot call.
_LARGEST_ARRAY, _LARGEST_SUM = 2**15, 2**11
# The operations that are known to work in such a kernel. With any other, nothing is marked.
_PLAIN_NAMES = """
    abs acos acosh add add_any and argmax asin asinh atan atan2 atanh broadcast_in_dim cbrt ceil
    clamp complex concatenate cond conj convert_element_type copy cos cosh custom_jvp_call
    custom_vmap_call div dynamic_slice dynamic_update_slice eq erf erfc exp exp2 expm1 floor ge gt
    imag integer_pow iota is_finite jit le log log1p logistic lt max min mul ne neg not
    optimization_barrier or pad platform_index pow pvary real reduce rem reshape rev round rsqrt
    scan select_n shift_left shift_right_arithmetic shift_right_logical sign sin sinh slice split
    sqrt square squeeze stack stop_gradient sub tan tanh transpose unstack while xla_metadata_value
    xor jaxqn_untraced
"""
_SUM_NAMES = "cumsum dot_general reduce_and reduce_max reduce_min reduce_or reduce_prod reduce_sum"


def _primitives(names: str) -> frozenset[Any]:
    """Return JAX's public objects for these primitives, or the name where it exports none."""
    return frozenset(
        getattr(core.primitives, f"{name}_p", None) or getattr(lax, f"{name}_p", name)
        for name in names.split()
    )


# From JAX 0.12 on, XLA merges small loops by itself. Before that, a loop with a scatter needs our
# mark, and a marked kernel must use all its operands.
_BEFORE_0_12 = jax.__version_info__ < (0, 12)
_SCATTERS = lax.scatter_p, lax.scatter_add_p
_PLAIN, _SUMS, _LOOPS = map(_primitives, (_PLAIN_NAMES, _SUM_NAMES, "scan while"))


def one_kernel(function: Callable[..., T], *inputs: Any, only_loops: bool = False) -> T:
    """Return `function(*inputs)`, computed in one CPU kernel if all its operations allow that.

    The call must not be under `vmap`. With `only_loops`, a function without a loop is not marked,
    since XLA fuses that well by itself. Nor is a program that may be split between devices, since a
    kernel cannot communicate.
    """
    if not (for_cpu() and is_unpartitioned()):
        return function(*inputs)
    traced_once = jax.jit(lambda *inputs: function(*inputs))
    equations = list(_equations(traced_once.trace(*inputs).jaxpr.jaxpr))
    loops = any(eqn.primitive in _LOOPS for eqn in equations)
    if (only_loops and not loops) or not all(map(_fits_in_kernel, equations)):
        return traced_once(*inputs)
    if _BEFORE_0_12:
        return _mark_using_all_operands(traced_once, inputs)
    return _mark_as_kernel(traced_once(*inputs))


def has_products_that_fit(jaxpr: Any) -> bool:
    """Return whether `jaxpr` fits into a kernel, but has a product that would not under `vmap`."""
    equations = list(_equations(jaxpr))
    has_product = any(eqn.primitive is lax.dot_general_p for eqn in equations)
    return has_product and all(map(_fits_in_kernel, equations))


def _mark_as_kernel(results: T) -> T:
    """Mark the call that gave `results` as one kernel."""
    return set_xla_metadata(results, xla_cpu_small_call="true", inlineable="false")


def _mark_using_all_operands(function: Callable[..., T], inputs: Any) -> T:
    """Call `function` as a marked kernel, with an extra result that reads each of its operands.

    JAX 0.10 aborts the process if XLA finds that a marked kernel does not use one of them.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*inputs)
    arrays = [*closed.consts, *jax.tree.leaves(inputs)]
    operands, assemble = take_leaves(arrays, [jnp.size(array) > 0 for array in arrays])

    def kernel(operands: list[Any]) -> Any:
        values = [a if jnp.size(a) else jnp.zeros_like(a) for a in assemble(operands)]
        count = len(closed.consts)
        results = jax.core.eval_jaxpr(closed.jaxpr, values[:count], *values[count:])
        numeric = (a for a in operands if isinstance(a.dtype, np.dtype))
        firsts = [(a.reshape(-1)[0] != 0).astype(jnp.int32) for a in numeric]
        return results, sum(firsts, jnp.int32(0))

    # XLA would copy a constant into the kernel, and leave its operand unused after all.
    operands = list(map(lax.optimization_barrier, operands))
    results, _ = lax.optimization_barrier(_mark_as_kernel(jax.jit(kernel)(operands)))
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def _equations(jaxpr: Any) -> Iterator[Any]:
    """Yield the equations of `jaxpr` and of all that is nested in it."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from _equations(inner)


def _fits_in_kernel(eqn: Any) -> bool:
    """Return whether an equation of a jaxpr can be part of a marked kernel."""
    kind = {eqn.primitive, eqn.primitive.name}
    shapes = [atom.aval.shape for atom in [*eqn.invars, *eqn.outvars]]
    if eqn.primitive is lax.dot_general_p and min(len(shapes[0]), len(shapes[1])) > 1:
        return False  # Even small matrix products go to a library.
    if eqn.primitive is lax.reduce_p and len(eqn.outvars) == 1:
        kind = set(_SUMS)  # XLA treats it as it does the named ones.
    if eqn.primitive in _SCATTERS and _BEFORE_0_12:
        # XLA turns a scatter at a single index into the update of a slice.
        return len(shapes[1]) == 1 and math.prod(shapes[0]) <= _LARGEST_ARRAY
    limit = _LARGEST_SUM if kind & _SUMS else _LARGEST_ARRAY if kind & _PLAIN else -1
    return max(map(math.prod, shapes), default=0) <= limit
