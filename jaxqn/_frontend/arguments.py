"""How the user's `args` reach a function that is traced. `docs/api.md` states the rule.

The function should see the user's own objects, so that it can call their methods or use an integer
as a shape. They are converted to JAX arrays only if it fails on them.
"""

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
    """Return `args` as a tuple of arguments. A named tuple is a record, and so is one argument."""
    return args if type(args) is tuple else (args,)


def is_array_like(leaf: Any) -> bool:
    """Return whether NumPy can make an array of numbers of `leaf`, as it can of a pandas
    `Series`."""
    convertible = hasattr(leaf, "__array__") and not isinstance(leaf, type | jax.Array)
    return convertible and np.asarray(leaf).dtype.kind in "biufc"


def _is_float(leaf: Any) -> bool:
    """Return whether `leaf` is a Python float that can be traced without losing digits.

    A new value of a traced float compiles nothing. Without x64, it would be cut to float32.
    """
    return type(leaf) is float and jax.dtypes.canonicalize_dtype(float) == np.float64


def _is_convertible(kinds: Any, leaf: Any) -> bool:
    """Return whether `leaf` is a NumPy value or a float, or other numbers that `kinds` accepts."""
    numeric = is_array_like(leaf) or type(leaf) in (int, float, complex)
    if np.ma.isMaskedArray(leaf) or not numeric:
        return False
    return isinstance(leaf, np.ndarray | np.generic | float | complex) or kinds(leaf)


# The sets of leaves that are converted, in turn, after f has failed on the user's objects. They
# grow slowly, so that as many objects as possible keep their methods: first NumPy's arrays, then
# all that is like an array, and last the integers.
_CONVERSIONS = [
    functools.partial(_is_convertible, kinds)
    for kinds in (lambda _: False, is_array_like, lambda _: True)
]


def _call_with(function: Callable[..., Any], args: Args, taken: Any, x: Any, *values: Any) -> Any:
    """Call `function` with `values` in place of the leaves of `args` that are `taken`."""
    return function(x, *with_leaves(args, taken, values))


def trace_with_args(
    function: Callable[..., Any], x: Any, args: Args, **options: Any
) -> tuple[TracedFunction, Args]:
    """Trace `function(x, *args)`, with as few of the arguments converted as it needs.

    The second result is `args` with those conversions, for calling the function on values. If no
    conversion helps, the error is the one that it raised on the user's own objects.
    """
    if axes := varying_axes(x):
        # Under `shard_map`, each device gets its own copy of a shared parameter. It can then mask
        # the derivatives of its own failed solves before the gradients are summed.
        args = user_map(lambda a: mark_varying(a, axes) if isinstance(a, jax.Array) else a, args)
    leaves, errors = user_leaves(args), {}
    choices: list[Any] = [_is_float, lambda _: False, *_CONVERSIONS]
    for taken in choices:
        if (flags := tuple(map(taken, leaves))) in errors:
            continue
        values = [a if np.isscalar(a) else np.asarray(a) for a in filter(taken, leaves)]
        try:
            traced = trace_function(
                functools.partial(_call_with, function, args, taken), x, *values, **options
            )
        except Exception as error:
            errors[flags] = error
            continue
        if taken in _CONVERSIONS:
            args = with_leaves(args, taken, map(jax.numpy.asarray, values))
        return traced, args
    own, last = errors[(False,) * len(leaves)], errors[flags]
    if isinstance(own, jax.errors.JAXTypeError):
        own.add_note("jaxqn traces it. Write it with jax.numpy, or wrap it in jaxqn.blackbox.")
    if type(last) is not type(own):
        own.add_note(f"With JAX arrays in args it raised {last!r}.")
    raise own
