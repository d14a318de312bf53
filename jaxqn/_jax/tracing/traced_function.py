"""Python functions that are traced once, and from then on are pytrees.

The leaves of such a function are all the values that it reads, including those that it closes over.
So it can be passed through `jit`, `vmap` and a custom derivative rule like any other data.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._jax.pytree import Record, static
from jaxqn._jax.tracing.program import Program
from jaxqn._jax.xla.fusion import compute_once, row_major
from jaxqn._jax.xla.platforms import full_precision


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def without_tangents(tree: Any) -> Any:
    """Stop the derivative of each traced leaf.

    Under `grad` without `jit`, that leaves its value.
    """
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


def inside_jit() -> bool:
    """Return whether operations are being recorded for compilation, even those on known values."""
    return isinstance(jax.lax.neg(np.int32(0)), jax.core.Tracer)


class TracedFunction(Record):
    """A function of one array x, as a program and the values that it reads.

    Attributes:
        literals: The values of `program.literals`, in one vector for each dtype.
        inputs: What the function closes over, and then its arguments other than x.
        program: The operations.
        num_captured: How many of the `inputs` it closes over.
        out_tree: The structure of its result.
        lane_axes: None for one system. If x ends in an axis of lanes, this has an entry for each
            leaf: its axis of lanes, or None if all lanes share it.
    """

    literals: dict[str, Any]
    inputs: list[Any]
    program: Program = static()
    num_captured: int = static()
    out_tree: Any = static()
    lane_axes: tuple[int | None, ...] | None = static(default=None)

    def __call__(self, x: Any) -> Any:
        if self.lane_axes is not None:
            return self.apply(TracedFunction.__call__, x)
        vectors = {name: iter(jnp.unstack(vector)) for name, vector in self.literals.items()}
        literals = [next(vectors[atom.aval.dtype.name]) for atom in self.program.literals]
        captured, arguments = self.inputs[: self.num_captured], self.inputs[self.num_captured :]
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, [], *literals, *captured, x, *arguments)
        return jax.tree.unflatten(self.out_tree, outputs)

    def apply(self, operation: Callable[..., Any], *arrays: Any) -> Any:
        """Return `operation(function, *arrays)` in each lane, with the function of that lane."""
        if self.lane_axes is None:
            return operation(self, *arrays)
        single = self.replace(lane_axes=None)
        axes = jax.tree.unflatten(jax.tree.structure(single), self.lane_axes)

        def in_one_lane(*inputs: Any) -> Any:
            # Fused with the transposition that puts the lanes last, F would not be vectorised.
            return jax.tree.map(compute_once, operation(*inputs))

        results = jax.vmap(in_one_lane, (axes, *[-1] * len(arrays)), -1)(single, *arrays)
        return jax.tree.map(row_major, results)

    def zero_output(self) -> Any:
        """Return zeros with the shapes and dtypes of one system's output, without evaluating it."""

        def zeros(aval: Any) -> jax.Array:
            sharding = aval.sharding if any(aval.sharding.spec) else None
            return jnp.zeros(aval.shape, aval.dtype, out_sharding=sharding)

        outputs = [zeros(atom.aval) for atom in self.program.jaxpr.outvars]
        return jax.tree.unflatten(self.out_tree, outputs)


def callbacks_in(*functions: Any) -> list[Any]:
    """Return the Python callbacks in those of the `functions` that are traced."""
    return [c for f in functions if isinstance(f, TracedFunction) for c in f.program.callbacks]


def trace_function(
    function: Callable[..., Any], x: Any, *arguments: Any, lifted: str = "fc"
) -> TracedFunction:
    """Trace `function(x, *arguments)`, whose inputs are all arrays or numbers.

    Outside `jit`, scalar constants whose kind of dtype is in `lifted` become inputs, so that new
    values compile nothing. The default is real and complex floats.
    """
    # The new wrapper keeps JAX from returning an earlier trace of the same function.
    with full_precision():
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(x, *arguments)
    inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    program = Program(
        closed.jaxpr.replace(constvars=[], invars=inputs),
        lifted="" if inside_jit() else lifted,
        x_place=len(closed.consts),
    )
    literals: dict[str, list[Any]] = {}
    for atom in program.literals:
        literals.setdefault(atom.aval.dtype.name, []).append(atom.val)
    return TracedFunction(
        literals={name: np.array(values, name) for name, values in literals.items()},
        inputs=[*closed.consts, *arguments],
        program=program,
        num_captured=len(closed.consts),
        out_tree=jax.tree.structure(shapes),
    )
