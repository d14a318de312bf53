"""A traced program that compares equal to others that compute the same.

It is the key under which a compiled solve is cached. Comparing the user's Python functions would
not do: a new lambda would compile again, and a function whose globals had changed would not.
"""

import functools
import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Literal

import jax
import numpy as np
from jax.extend import core

from jaxqn._jax.caches import LruCache
from jaxqn._jax.checks import warn
from jaxqn._jax.pytree import take_leaves

Mode = Literal["forward", "reverse"]
MODES: tuple[Mode, ...] = ("forward", "reverse")
_WITH_RULES = core.primitives.custom_jvp_call_p, core.primitives.custom_vjp_call_p


class Program:
    """A jaxpr of a function of x. Equal programs have the same value and first derivative by x.

    Whatever cannot be compared counts as different.

    Attributes:
        literals: The scalar constants that are *lifted*: turned into inputs, so that a new value of
            one gives an equal program.
        outline: A hash of the types of the inputs and of the outermost operations. It is the same
            for programs that differ only in details.
        callbacks: The Python functions that the program calls.
        batch_sensitive: Whether it draws random numbers by a generator whose results `vmap`
            changes.
        has_rules: Whether it holds custom derivative rules. Equal programs may then differ in their
            derivatives by anything but x, and in higher ones.
    """

    def __init__(self, jaxpr: Any, lifted: str, x_place: int) -> None:
        """`lifted` lists the kinds of dtype to lift, such as "fc". x is the input at `x_place`."""
        description = _Description(jaxpr, lifted)
        self._source, self._lifts, self._key = jaxpr, lifted, description.key
        self.literals, self.callbacks = description.literals, description.callbacks
        self.has_rules, self.batch_sensitive = description.has_rules, description.batch_sensitive
        outline = *(v.aval for v in jaxpr.invars), *(eqn.primitive for eqn in jaxpr.eqns)
        self.outline = hash(outline)
        if self.has_rules and jaxpr.outvars:
            self._key = self._key, self._derivative(x_place)
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return other is self or (isinstance(other, Program) and self._key == other._key)

    @functools.cached_property
    def jaxpr(self) -> Any:
        """The jaxpr. Its inputs are the lifted literals, the constants, and then the arguments."""
        source, literals = self._source, []

        def lifted(atom: Any) -> Any:
            if _is_lifted_literal(atom, self._lifts):
                literals.append(atom := core.Var(atom.aval))
            return atom

        eqns = [eqn.replace(invars=list(map(lifted, eqn.invars))) for eqn in source.eqns]
        names = source.debug_info.with_unknown_names()
        return source.replace(invars=[*literals, *source.invars], eqns=eqns, debug_info=names)

    def _derivative(self, x_place: int) -> Hashable:
        """Return a description of the derivative of the first output by x.

        Custom rules are new Python objects in every trace, and may read anything. So only the
        program that they produce tells them apart.
        """
        jaxpr, place = self.jaxpr, len(self.literals) + x_place
        kinds = [variable.aval for variable in jaxpr.invars]
        moving = [i == place for i in range(len(kinds))]
        for mode in MODES[::-1]:
            # The description holds the `id` of objects in this jaxpr, so they must be kept alive.
            self._kept = closed = derivative_if_allowed(
                lambda inputs: jax.core.eval_jaxpr(jaxpr, [], *inputs)[:1], kinds, moving, mode
            )
            if closed is not None:
                return _Description(closed.jaxpr, "").key, tuple(map(_content, closed.consts))
        return None


def derivative_if_allowed(
    outputs: Callable[[Any], list[Any]], inputs: Any, moving: Sequence[bool], mode: Mode
) -> Any:
    """Return the jaxpr of the derivative of `outputs(inputs)` by the leaves flagged `moving`.

    The result is None if that `mode` does not work. A missing rule may raise any kind of error. A
    rule for reverse mode alone objects to forward mode only when its tangents are batched, so the
    trial runs under `vmap`.
    """

    def derivative(inputs: Any) -> Any:
        values, rebuild = take_leaves(inputs, moving)

        def moved(values: list[Any]) -> list[Any]:
            return outputs(rebuild(values))

        if mode == "reverse":
            values, product = jax.vjp(moved, values)
        else:
            product = functools.partial(lambda at, v: jax.jvp(moved, (at,), (v,))[1], values)
        return jax.vmap(product)([value[None] for value in values])

    try:
        return jax.make_jaxpr(derivative)(inputs)
    except Exception:
        return None


class _Description:
    """A walk through a jaxpr. It makes a hashable `key`, and collects the attributes of `Program`.

    In the key, variables are numbered in the order in which they appear, and a lifted literal
    stands for its type alone. Each operation comes with its context: the settings under which it
    was traced, such as `jax.threefry_partitionable`, which its lowering follows.
    """

    def __init__(self, jaxpr: Any, lift: str) -> None:
        self.literals: list[Any] = []
        self.callbacks: list[Any] = []
        self.has_rules = self.batch_sensitive = False
        self.key = self._of_jaxpr(jaxpr, lift)

    def _of_jaxpr(self, jaxpr: Any, lift: str = "") -> Hashable:
        order: dict[Any, int] = {}

        def name(atom: Any) -> Hashable:
            if isinstance(atom, core.Literal):
                return atom.aval, np.asarray(atom.val).tobytes()
            return atom.aval, order.setdefault(atom, len(order))

        def operand(atom: Any) -> Hashable:
            if _is_lifted_literal(atom, lift):
                self.literals.append(atom)
                return atom.aval
            return name(atom)

        inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
        body = tuple(
            (
                e.primitive,
                self._of_params(e),
                e.ctx,
                *map(operand, e.invars),
                *map(name, e.outvars),
            )
            for e in jaxpr.eqns
        )
        return inputs, body, tuple(map(name, jaxpr.outvars))

    def _of_params(self, eqn: Any) -> Hashable:
        if eqn.primitive.name.startswith("random_"):
            self.batch_sensitive |= any("rbg" in str(a.aval) for a in [*eqn.invars, *eqn.outvars])
        if eqn.primitive in _WITH_RULES:
            self.has_rules = True
            return self._of(eqn.params["call_jaxpr"])
        return tuple((key, self._of(value)) for key, value in sorted(eqn.params.items()))

    def _of(self, value: Any) -> Any:
        if isinstance(value, core.ClosedJaxpr):
            return self._of_jaxpr(value.jaxpr), tuple(map(_content, value.consts))
        if isinstance(value, core.Jaxpr):
            return self._of_jaxpr(value)
        if isinstance(value, tuple | list):
            return tuple(map(self._of, value))
        if isinstance(traced := getattr(value, "traced", None), jax.stages.Traced):
            # With the flags JAX_CUSTOM_JVP3 and JAX_CUSTOM_VJP3, one object holds a function and
            # its rules.
            self.has_rules = True
            return type(value), self._of(traced.jaxpr)
        if hasattr(value, "callback_func"):
            self.callbacks.append(value.callback_func)
        try:
            hash(value)
        except TypeError:
            return id(value)
        return type(value), value


def _content(array: Any) -> Hashable:
    """Return a key for the values of an array: their hash if they are known, or else its
    identity."""
    kind = jax.typeof(array)
    if isinstance(array, jax.core.Tracer) or not isinstance(getattr(kind, "dtype", 0), np.dtype):
        return id(array)
    return kind, hashlib.sha1(np.asarray(array).tobytes()).digest()


def _is_lifted_literal(atom: Any, kinds: str) -> bool:
    aval: Any = atom.aval
    is_scalar = isinstance(atom, core.Literal) and not aval.shape
    return is_scalar and getattr(aval.dtype, "kind", "?") in kinds


# Two different programs in a row may be an edit by the user. This many suggest a mistake.
_RECOMPILATIONS = 3
_seen = LruCache(256)


def warn_if_recompiling(f: Any, program: Program) -> None:
    """Warn once if `f` keeps giving programs that have the same outline, but are not equal."""
    code: Any = getattr(f, "__code__", type(f))
    hashes: list[int] = _seen.get((code, program.outline), list)
    if len(hashes) >= _RECOMPILATIONS:
        return
    if hash(program) in hashes:
        hashes.clear()
    hashes.append(hash(program))
    if len(hashes) == _RECOMPILATIONS:
        warn(
            "f keeps compiling, because its program is new in each call. If it builds new "
            "functions, as for diffrax, or has changing numbers inside its loops, wrap it in "
            "jax.jit once, and pass what changes in args."
        )
