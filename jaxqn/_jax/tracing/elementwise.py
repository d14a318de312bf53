"""Turning a function that acts entry by entry on an array into a function of one entry.

`solve_scalar` can then solve each part of a large array at its own pace, since it no longer has to
evaluate F on the whole array at once.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core

_ELEMENTWISE = """
    abs acos acosh add and asin asinh atan atan2 atanh cbrt ceil clamp convert_element_type copy cos
    cosh digamma div eq erf erf_inv erfc exp exp2 expm1 floor ge gt integer_pow is_finite le lgamma
    log log1p logistic lt max min mul ne neg not or pow rem round rsqrt select_n sign sin sinh sqrt
    square stop_gradient sub tan tanh
"""
_NAMES = frozenset(_ELEMENTWISE.split())


class _NotElementwise(Exception):
    """Raised at an operation that may mix the entries of x."""

    pass


def as_scalar_function(
    function: Callable[[Array], Array], x: Array
) -> tuple[Any, list[Array]] | None:
    """Return g and a list of operands such that `function(x)` equals g(x, operands) in each entry.

    The operands are the values that do not depend on x. Each is a scalar, or has the shape of x. g
    does not keep the function's custom derivative rules. The result is None if any operation on x
    is not known to be elementwise.
    """
    closed = jax.make_jaxpr(function)(x)
    steps: list[tuple[Any, list[int]]] = []
    operands: list[Array] = []

    def place(value: Any) -> int:
        """Return the index of a value: 0 for x, k for the result of step k, −1 − k for operand
        k."""
        if type(value) is _DependsOnX:
            return value.place
        operands.append(jnp.broadcast_to(value, x.shape) if jnp.ndim(value) else jnp.asarray(value))
        return -len(operands)

    def run(closed: Any, inputs: list[Any]) -> list[Any]:
        """Go through a jaxpr. Record the operations on x as `steps`, and evaluate all others."""
        jaxpr = closed.jaxpr
        values = dict(
            zip([*jaxpr.constvars, *jaxpr.invars], [*closed.consts, *inputs], strict=True)
        )

        def read(atom: Any) -> Any:
            is_number = isinstance(atom, core.Literal)
            return jnp.asarray(atom.val, atom.aval.dtype) if is_number else values[atom]

        for eqn in jaxpr.eqns:
            given, name = list(map(read, eqn.invars)), eqn.primitive.name
            if not any(type(value) is _DependsOnX for value in given):
                alone = jaxpr.replace(
                    constvars=[],
                    invars=_variables(eqn),
                    outvars=eqn.outvars,
                    eqns=[eqn],
                    debug_info=jaxpr.debug_info.with_unknown_names(),
                )
                results = jax.core.eval_jaxpr(alone, [], *map(read, alone.invars))
            elif name in ("jit", "custom_jvp_call"):
                results = run(eqn.params.get("jaxpr") or eqn.params["call_jaxpr"], given)
            elif name in _NAMES and eqn.outvars[0].aval.shape == x.shape:
                steps.append((eqn, list(map(place, given))))
                results = [_DependsOnX(len(steps))]
            else:
                raise _NotElementwise
            values.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    try:
        last = place(run(closed, [_DependsOnX(0)])[0])
    except _NotElementwise:
        return None

    def entry(x: Array, operands: list[Array]) -> Array:
        values = [x, *[None] * len(steps), *operands[::-1]]
        for k, (eqn, places) in enumerate(steps, start=1):
            values[k] = eqn.primitive.bind(*(values[i] for i in places), **eqn.params)
        return values[last]  # type: ignore[return-value]

    return entry, operands


def _variables(eqn: Any) -> list[Any]:
    """Return the distinct variables that an equation of a jaxpr reads."""
    return list(dict.fromkeys(a for a in eqn.invars if not isinstance(a, core.Literal)))


class _DependsOnX:
    """Stands for a value that depends on x. `place` is its index."""

    def __init__(self, place: int) -> None:
        self.place = place
