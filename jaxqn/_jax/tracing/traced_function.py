"""Python functions traced once into pytrees, with everything they close over as leaves."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._jax.pytree import Record, static
from jaxqn._jax.tracing.program import Program
from jaxqn._jax.xla.fusion import row_major


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def without_tangents(tree: Any) -> Any:
    """Stop the derivatives of all that is traced. Under `grad` alone, that makes it known."""
    return jax.tree.map(lambda a: jax.lax.stop_gradient(a) if is_traced(a) else a, tree)


def inside_jit() -> bool:
    """Return whether operations are being staged, even those on known values."""
    return isinstance(jax.lax.neg(np.int32(0)), jax.core.Tracer)


class TracedFunction(Record):
    """A function of one array. `numbers` and `inputs` hold all else that it reads.

    Attributes:
        numbers: The values of `program.numbers`, in one vector for each dtype.
        inputs: What the function closes over, and then its further arguments.
        lane_axes: If it acts on arrays that end in a lane axis, that axis of each leaf, or None.
    """

    numbers: dict[str, Any]
    inputs: list[Any]
    program: Program = static()
    num_captured: int = static()
    out_tree: Any = static()
    lane_axes: tuple[int | None, ...] | None = static(default=None)

    def __call__(self, x: Any) -> Any:
        if self.lane_axes is not None:
            return self.apply(TracedFunction.__call__, x)
        vectors = {name: iter(jnp.unstack(vector)) for name, vector in self.numbers.items()}
        numbers = [next(vectors[atom.aval.dtype.name]) for atom in self.program.numbers]
        captured, arguments = self.inputs[: self.num_captured], self.inputs[self.num_captured :]
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, [], *numbers, *captured, x, *arguments)
        return jax.tree.unflatten(self.out_tree, outputs)

    def apply(self, operation: Callable[..., Any], *arrays: Any) -> Any:
        """Return `operation(function, *arrays)` for each lane, with the function of that lane."""
        if self.lane_axes is None:
            return operation(self, *arrays)
        single = self.replace(lane_axes=None)
        axes = jax.tree.unflatten(jax.tree.structure(single), self.lane_axes)
        results = jax.vmap(operation, (axes, *[-1] * len(arrays)), -1)(single, *arrays)
        return jax.tree.map(row_major, results)

    def blank_output(self) -> Any:
        """Return zeros with the types of one system's output."""

        def zeros(aval: Any) -> jax.Array:
            sharding = aval.sharding if any(aval.sharding.spec) else None
            return jnp.zeros(aval.shape, aval.dtype, out_sharding=sharding)

        outputs = [zeros(atom.aval) for atom in self.program.jaxpr.outvars]
        return jax.tree.unflatten(self.out_tree, outputs)


def trace_function(
    function: Callable[..., Any], x: Any, *arguments: Any, lifted: str = "fc"
) -> TracedFunction:
    """Trace `function(x, *arguments)`, whose inputs are all arrays or numbers.

    Outside `jit` its literals of the `lifted` kinds become inputs, so new ones compile nothing.
    """
    # The new wrapper keeps JAX from returning an earlier trace of the same function.
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(x, *arguments)
    inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    program = Program(
        closed.jaxpr.replace(constvars=[], invars=inputs),
        lifted="" if inside_jit() else lifted,
        x_place=len(closed.consts),
    )
    numbers: dict[str, list[Any]] = {}
    for atom in program.numbers:
        numbers.setdefault(atom.aval.dtype.name, []).append(atom.val)
    return TracedFunction(
        numbers={name: np.array(values, name) for name, values in numbers.items()},
        inputs=[*closed.consts, *arguments],
        program=program,
        num_captured=len(closed.consts),
        out_tree=jax.tree.structure(shapes),
    )
