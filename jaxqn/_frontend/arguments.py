"""How the user's `args` reach a function that is traced. `docs/api.md` states the rule."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxqn._jax.sharding import mark_varying, varying_axes
from jaxqn._jax.tracing.traced_function import TracedFunction, trace_function
from jaxqn._jax.user_trees import user_leaves, user_map, with_leaves

Args = tuple[Any, ...]


def as_tuple(args: Any) -> Args:
    """A named tuple is a record of parameters, so it is one argument."""
    return args if type(args) is tuple else (args,)


def is_array_like(leaf: Any) -> bool:
    """Whether NumPy can make an array of numbers of it, as of a pandas `Series`."""
    convertible = hasattr(leaf, "__array__") and not isinstance(leaf, type | jax.Array)
    return convertible and np.asarray(leaf).dtype.kind in "biufc"


def _is_float(leaf: Any) -> bool:
    """A traced float compiles nothing when it changes. Without x64 it would lose digits."""
    return type(leaf) is float and jax.dtypes.canonicalize_dtype(float) == np.float64


def _is_convertible(kinds: Any, leaf: Any) -> bool:
    numeric = is_array_like(leaf) or type(leaf) in (int, float, complex)
    if np.ma.isMaskedArray(leaf) or not numeric:
        return False
    return isinstance(leaf, np.ndarray | np.generic | float | complex) or kinds(leaf)


# What becomes a JAX array after f has failed on its own objects. The less is converted, the more of
# them keep their methods: first NumPy's arrays, then all that is like one, and last the integers.
_CONVERSIONS = [
    functools.partial(_is_convertible, kinds)
    for kinds in (lambda _: False, is_array_like, lambda _: True)
]


def _call_with(function: Callable[..., Any], args: Args, taken: Any, x: Any, *values: Any) -> Any:
    return function(x, *with_leaves(args, taken, values))


def trace_with_args(
    function: Callable[..., Any], x: Any, args: Args, **options: Any
) -> tuple[TracedFunction, Args]:
    """Trace `function(x, *args)`. Also returns the `args` with which to call it on values."""
    if axes := varying_axes(x):
        # So that each device can keep its own failures out of a shared gradient.
        args = user_map(lambda a: mark_varying(a, axes) if isinstance(a, jax.Array) else a, args)
    leaves, errors = user_leaves(args), {}
    ways: list[Any] = [_is_float, lambda _: False, *_CONVERSIONS]
    for taken in ways:
        if (marks := tuple(map(taken, leaves))) in errors:
            continue
        values = [a if np.isscalar(a) else np.asarray(a) for a in filter(taken, leaves)]
        try:
            staged = trace_function(
                functools.partial(_call_with, function, args, taken), x, *values, **options
            )
        except Exception as error:
            errors[marks] = error
            continue
        if taken in _CONVERSIONS:
            args = with_leaves(args, taken, map(jax.numpy.asarray, values))
        return staged, args
    own, last = errors[(False,) * len(leaves)], errors[marks]
    if isinstance(own, jax.errors.JAXTypeError):
        own.add_note("jaxqn traces it. Write it with jax.numpy, or wrap it in jaxqn.blackbox.")
    if type(last) is not type(own):
        own.add_note(f"With JAX arrays in args it raised {last!r}.")
    raise own
