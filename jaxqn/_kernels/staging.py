"""Python functions traced once into pytrees, with everything they close over as leaves."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxqn._kernels.pytree import Record, static


class Program:
    """A jaxpr that compares by what it computes, so that `jax.jit` can reuse its compilation.

    Comparing the Python functions would not do: a new lambda would compile again, and a function
    whose globals had changed would not.
    """

    def __init__(self, jaxpr: Any) -> None:
        self.jaxpr = jaxpr
        self._key = _describe_jaxpr(jaxpr)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key


class Staged(Record):
    """A function of one array. `captured` and `arguments` hold all else that it reads."""

    captured: list[Any]
    arguments: list[Any]
    program: Program = static()
    out_tree: Any = static()

    def __call__(self, x: Any) -> Any:
        inputs = [*self.captured, x, *self.arguments]
        outputs = jax.core.eval_jaxpr(self.program.jaxpr, [], *inputs)
        return jax.tree.unflatten(self.out_tree, outputs)


def stage(function: Callable[..., Any], x: Any, *arguments: Any) -> Staged:
    """Trace `function(x, *arguments)`, whose inputs are all arrays."""
    # The new wrapper keeps JAX from returning an earlier trace of the same function.
    closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(x, *arguments)
    inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    return Staged(
        captured=list(closed.consts),
        arguments=list(arguments),
        program=Program(closed.jaxpr.replace(constvars=[], invars=inputs)),
        out_tree=jax.tree.structure(shapes),
    )


def staged_equations(tree: Any) -> Iterator[Any]:
    """Yield the equations of every staged function in `tree`."""
    for node in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Staged)):
        if isinstance(node, Staged):
            yield from _equations(node.program.jaxpr)


def _equations(jaxpr: Any) -> Iterator[Any]:
    """Yield the equations of `jaxpr` and of all that is nested in it."""
    for eqn in jaxpr.eqns:
        yield eqn
        for inner in core.jaxprs_in_params(eqn.params):
            yield from _equations(inner)


def _describe_jaxpr(jaxpr: Any) -> Hashable:
    numbers: dict[Any, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
    body = tuple(
        (eqn.primitive, _describe_params(eqn), *map(name, [*eqn.invars, *eqn.outvars]))
        for eqn in jaxpr.eqns
    )
    return inputs, body, tuple(map(name, jaxpr.outvars))


def _describe_params(eqn: Any) -> Hashable:
    params = eqn.params
    if eqn.primitive.name in ("custom_jvp_call", "custom_vjp_call"):
        # The derivative rules are new objects in every trace. They do not change the value, and
        # implicit derivatives use the latest trace, so their names are enough.
        names = [getattr(rule, "debug_info", None) for rule in params.values()]
        return _describe(params["call_jaxpr"]), *(n.func_src_info for n in names if n)
    return tuple((key, _describe(value)) for key, value in sorted(params.items()))


def _describe(value: Any) -> Hashable:
    if isinstance(value, core.ClosedJaxpr):
        return _describe_jaxpr(value.jaxpr), tuple(map(id, value.consts))
    if isinstance(value, core.Jaxpr):
        return _describe_jaxpr(value)
    if isinstance(value, tuple | list):
        return tuple(map(_describe, value))
    try:
        hash(value)
    except TypeError:
        return id(value)
    return value
