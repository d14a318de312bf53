"""A jaxpr that compares by what it computes."""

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
    """Equal programs have the same value and first derivative, so they can share a compilation.

    Comparing the Python functions would not do: a new lambda would compile again, and a function
    whose globals had changed would not. What cannot be compared counts as different.

    Attributes:
        numbers: The literals that are inputs and not part of the program.
        outline: A hash of the types of its inputs and of its outermost operations.
        callbacks: The Python functions that the program calls.
        batch_sensitive: Whether it draws random numbers by a generator that `vmap` changes.
        has_rules: Whether it holds custom derivative rules. Equal programs may then differ in
            their derivatives by anything but x, and in higher ones.
    """

    def __init__(self, jaxpr: Any, lifted: str, x_place: int) -> None:
        """Literals whose dtype is of a `lifted` kind become inputs. x is the input at `x_place`."""
        description = _Description(jaxpr, lifted)
        self._source, self._lifts, self._key = jaxpr, lifted, description.key
        self.numbers, self.callbacks = description.numbers, description.callbacks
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
        """The jaxpr, whose inputs are the numbers, the constants and then the arguments."""
        source, numbers = self._source, []

        def lifted(atom: Any) -> Any:
            if _is_number(atom, self._lifts):
                numbers.append(atom := core.Var(atom.aval))
            return atom

        eqns = [eqn.replace(invars=list(map(lifted, eqn.invars))) for eqn in source.eqns]
        names = source.debug_info.with_unknown_names()
        return source.replace(invars=[*numbers, *source.invars], eqns=eqns, debug_info=names)

    def _derivative(self, x_place: int) -> Hashable:
        """Describe what the rules make of the first output. They are new objects in every trace,
        and may read anything, so only their result tells them apart."""
        jaxpr, place = self.jaxpr, len(self.numbers) + x_place
        kinds = [variable.aval for variable in jaxpr.invars]
        moving = [i == place for i in range(len(kinds))]
        for mode in MODES[::-1]:
            self._kept = closed = (
                derivative_if_allowed(  # It keeps alive what is known by identity.
                    lambda inputs: jax.core.eval_jaxpr(jaxpr, [], *inputs)[:1], kinds, moving, mode
                )
            )
            if closed is not None:
                return _Description(closed.jaxpr, "").key, tuple(map(_content, closed.consts))
        return None


def derivative_if_allowed(
    outputs: Callable[[Any], list[Any]], inputs: Any, moving: Sequence[bool], mode: Mode
) -> Any:
    """Return the jaxpr of a derivative of `outputs(inputs)` by the `moving` leaves, or None.

    This is the one trial of whether a mode works. A missing rule may raise any error, and one for
    reverse mode alone objects only when its tangents are batched.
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
    def __init__(self, jaxpr: Any, lift: str) -> None:
        self.numbers: list[Any] = []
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
            if _is_number(atom, lift):
                self.numbers.append(atom)
                return atom.aval
            return name(atom)

        inputs = tuple(map(name, [*jaxpr.constvars, *jaxpr.invars]))
        body = tuple(
            (e.primitive, self._of_params(e), *map(operand, e.invars), *map(name, e.outvars))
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
            # The coming form of custom rules: one object holds the function and its rules.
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
    """Return what tells an array from those with other values."""
    kind = jax.typeof(array)
    if isinstance(array, jax.core.Tracer) or not isinstance(getattr(kind, "dtype", 0), np.dtype):
        return id(array)
    return kind, hashlib.sha1(np.asarray(array).tobytes()).digest()


def _is_number(atom: Any, kinds: str) -> bool:
    aval: Any = atom.aval
    is_scalar = isinstance(atom, core.Literal) and not aval.shape
    return is_scalar and getattr(aval.dtype, "kind", "?") in kinds


# Two programs in a row may be a change of mind. This many are a habit.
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
