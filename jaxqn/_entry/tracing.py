"""Tracing f so that it computes what a call with the user's own `args` would.

A traced argument can take new values without a new trace. But Python's integers never overflow, and
its floats and NumPy's arrays may be wider than JAX's. So such values are traced only where that
makes no difference, or where f cannot do without.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.extend import core

from jaxqn._entry.arguments import Arguments, is_array_like, is_numeric
from jaxqn._plumbing.layout import Layout
from jaxqn._plumbing.staging import Staged

Traced = tuple[Staged, Layout]
Choice = Callable[[Any], bool]

_CONVERSIONS = {
    getattr(core.primitives, name, None)
    for name in ("convert_element_type_p", "broadcast_in_dim_p", "copy_p")
}


@dataclasses.dataclass(frozen=True)
class Attempt:
    """The result of `trace` for one way to split the arguments, or its error."""

    holes: Arguments
    arrays: list[Any]
    traced: Traced | None = None
    error: Exception | None = None


def faithful(args: Any, trace: Callable[[Arguments, list[Any]], Traced]) -> Attempt:
    """Return the best attempt that works, or raise the error of the first."""
    attempts: dict[tuple[int, ...], Attempt] = {}

    def attempt(choice: Choice) -> Attempt:
        holes, arrays = Arguments.split(args, choice)
        if holes.positions not in attempts:
            try:
                attempts[holes.positions] = Attempt(holes, arrays, trace(holes, arrays))
            except Exception as error:
                attempts[holes.positions] = Attempt(holes, arrays, error=error)
        return attempts[holes.positions]

    usual = attempt(is_numeric)
    if usual.traced and not _computes_narrowly(usual.traced[0], usual.arrays):
        return usual
    choices: list[Choice] = [
        lambda leaf: isinstance(leaf, jax.Array),
        is_numeric,
        lambda leaf: is_numeric(leaf) or is_array_like(leaf),
        lambda leaf: is_numeric(leaf) or is_array_like(leaf) or type(leaf) is int,
    ]
    for choice in choices:
        if (found := attempt(choice)).traced:
            return found
    assert usual.error is not None
    raise usual.error


def is_narrowed(value: Any) -> bool:
    """Whether JAX would give a value from the host a narrower type."""
    if isinstance(value, jax.Array):
        return False
    dtype = np.asarray(value).dtype
    return jax.dtypes.canonicalize_dtype(dtype) != dtype


def _computes_narrowly(function: Staged, arrays: list[Any]) -> bool:
    """Whether F does arithmetic on narrowed arguments alone, which the host would do exactly."""
    narrowed = list(map(is_narrowed, arrays))
    if not any(narrowed):
        return False
    jaxpr = function.program.jaxpr
    inputs = jaxpr.invars[len(jaxpr.invars) - len(arrays) :]
    hosts = {variable for variable, flag in zip(inputs, narrowed, strict=True) if flag}
    return _meet_only_each_other(jaxpr, hosts, set(jaxpr.invars[: len(function.program.numbers)]))


def _meet_only_each_other(jaxpr: Any, hosts: set[Any], numbers: set[Any]) -> bool:
    for eqn in jaxpr.eqns:
        operands = {a for a in eqn.invars if not isinstance(a, core.Literal)} - numbers
        if not operands & hosts:
            continue
        if operands <= hosts and eqn.primitive not in _CONVERSIONS:
            return True
        # Which inputs of a loop or branch they become is not known, only their types.
        kinds = {variable.aval for variable in operands & hosts}
        for inner in core.jaxprs_in_params(eqn.params):
            if _meet_only_each_other(inner, {v for v in inner.invars if v.aval in kinds}, set()):
                return True
    return False
