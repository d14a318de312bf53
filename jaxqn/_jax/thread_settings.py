"""Passing JAX's settings on to a worker thread. Its context managers hold for one thread only."""

import contextlib
import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

import jax

from jaxqn._jax.debug_modes import DebugModes

T = TypeVar("T")

# The context managers, in `jax`, that change what a solve computes or where it runs.
_SETTINGS = """
    default_device default_matmul_precision default_prng_impl enable_x64 numpy_dtype_promotion
    numpy_rank_promotion threefry_partitionable
"""


def with_present_settings(function: Callable[[Any], T]) -> Callable[[Any], T]:
    """Wrap `function`, so that in any thread it runs with the settings that hold here and now."""
    values = {name: getattr(jax.config, f"jax_{name}") for name in _SETTINGS.split()}
    modes, context = DebugModes.current(), contextvars.copy_context()

    def call(item: Any) -> T:
        with contextlib.ExitStack() as stack:
            for name, value in values.items():
                stack.enter_context(getattr(jax, name)(value))
            stack.enter_context(modes.activate())
            return context.copy().run(function, item)

    return call
