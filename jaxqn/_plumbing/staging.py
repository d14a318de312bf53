"""Python functions traced once into pytrees, with everything they close over as leaves."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jaxqn._plumbing.fusion import row_major
from jaxqn._plumbing.pytree import Record, static


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def inside_jit() -> bool:
    """Return whether operations are being staged, even those on known values."""
    return isinstance(jax.lax.neg(np.int32(0)), jax.core.Tracer)


class Program:
    """A jaxpr that compares by what it computes, so that `jax.jit` can reuse its compilation.

    Comparing the Python functions would not do: a new lambda would compile again, and a function
    whose globals had changed would not.

    Attributes:
        numbers: The real and complex literals that are inputs and not part of the program.
        callbacks: The Python functions that the program calls.
        has_rules: Whether it holds custom derivative rules, which equal programs need not share.
    """

    def __init__(self, jaxpr: Any, lift_numbers: bool) -> None:
        self._source, self._lifts = jaxpr, lift_numbers
        self.numbers: list[Any] = []
        self.callbacks: list[Any] = []
        self.has_rules = False
        self._key = self._describe_jaxpr(jaxpr, lift_numbers)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    @functools.cached_property
    def jaxpr(self) -> Any:
        """The jaxpr, whose inputs are the numbers, the constants and then the arguments."""
        source, numbers = self._source, []

        def lifted(atom: Any) -> Any:
            if self._lifts and _is_number(atom):
                numbers.append(atom := core.Var(atom.aval))
            return atom

        eqns = [eqn.replace(invars=list(map(lifted, eqn.invars))) for eqn in source.eqns]
        names = source.debug_info.with_unknown_names()
        return source.replace(invars=[*numbers, *source.invars], eqns=eqns, debug_info=names)

    def _describe_jaxpr(self, jaxpr: Any, lift: bool = False) -> Hashable:
        order: dict[Any, int] = {}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, core.Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return atom.aval, order.setdefault(atom, len(order))

        def operand(atom: Any) -> Hashable:
            if lift and _is_number(atom):
                self.numbers.append(atom)
                return atom.aval
            return name(atom)

        inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
        body = tuple(
            (e.primitive, self._describe_params(e), *map(operand, e.invars), *map(name, e.outvars))
            for e in jaxpr.eqns
        )
        return inputs, body, tuple(map(name, jaxpr.outvars))

    def _describe_params(self, eqn: Any) -> Hashable:
        params = eqn.params
        if eqn.primitive.name == "pure_callback":
            self.callbacks.append(params["callback"].callback_func)
        if eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            # The derivative rules are new objects in every trace. They do not change the value, and
            # implicit derivatives use the latest trace, so their names are enough.
            self.has_rules = True
            names = [getattr(rule, "debug_info", None) for rule in params.values()]
            return self._describe(params["call_jaxpr"]), *(n.func_src_info for n in names if n)
        return tuple((key, self._describe(value)) for key, value in sorted(params.items()))

    def _describe(self, value: Any) -> Hashable:
        if isinstance(value, core.ClosedJaxpr):
            return self._describe_jaxpr(value.jaxpr), tuple(map(id, value.consts))
        if isinstance(value, core.Jaxpr):
            return self._describe_jaxpr(value)
        if isinstance(value, tuple | list):
            return tuple(map(self._describe, value))
        try:
            hash(value)
        except TypeError:
            return id(value)
        return value


def _is_number(atom: Any) -> bool:
    aval: Any = atom.aval
    return isinstance(atom, core.Literal) and not aval.shape and aval.dtype.kind in "fc"


class Staged(Record):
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
            return self.apply(Staged.__call__, x)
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

    def with_arguments(self, arguments: list[Any]) -> "Staged":
        return self.replace(inputs=[*self.inputs[: self.num_captured], *arguments])

    def blank_output(self) -> Any:
        """Return zeros with the types of one system's output."""

        def zeros(aval: Any) -> jax.Array:
            sharding = aval.sharding if any(aval.sharding.spec) else None
            return jnp.zeros(aval.shape, aval.dtype, out_sharding=sharding)

        outputs = [zeros(atom.aval) for atom in self.program.jaxpr.outvars]
        return jax.tree.unflatten(self.out_tree, outputs)


def stage(function: Callable[..., Any], x: Any, *arguments: Any) -> Staged:
    """Trace `function(x, *arguments)`, whose inputs are all arrays or numbers.

    Outside `jit` its literals become inputs, so that a new Python number compiles nothing.
    """
    # The new wrapper keeps JAX from returning an earlier trace of the same function.
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(x, *arguments)
    inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    program = Program(
        closed.jaxpr.replace(constvars=[], invars=inputs), lift_numbers=not inside_jit()
    )
    numbers: dict[str, list[Any]] = {}
    for atom in program.numbers:
        numbers.setdefault(atom.aval.dtype.name, []).append(atom.val)
    return Staged(
        numbers={name: np.array(values, name) for name, values in numbers.items()},
        inputs=[*closed.consts, *arguments],
        program=program,
        num_captured=len(closed.consts),
        out_tree=jax.tree.structure(shapes),
    )
