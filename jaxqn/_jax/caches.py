"""Caches of bounded size, which threads may share."""

import collections
import functools
import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import jax

T = TypeVar("T")

# A compiled solve takes about 10 MB.
_KEPT_PROGRAMS = 32


class LruCache:
    """A cache that keeps the values of the `size` keys that were used most recently."""

    def __init__(self, size: int) -> None:
        self._size, self._lock = size, threading.Lock()
        self._values: collections.OrderedDict[Hashable, Any] = collections.OrderedDict()

    def get(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return the value for `key`. If there is none, call `compute` and keep its result."""
        with self._lock:
            if key in self._values:
                self._values.move_to_end(key)
                return self._values[key]
        value = compute()
        with self._lock:
            self._values[key] = value
            if len(self._values) > self._size:
                self._values.popitem(last=False)
        return value


def bounded_jit(function: Callable[..., T], static: int = 0, **options: Any) -> Callable[..., T]:
    """Compile `function` as `jax.jit` does, but keep only the most recent compilations.

    The first `static` arguments are static. JAX's own cache keeps thousands of programs, and here
    each new F makes another, so memory would grow without a useful limit.
    """
    jitted = LruCache(_KEPT_PROGRAMS)

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        fixed, (leaves, structure) = arguments[:static], jax.tree.flatten(arguments[static:])

        # JAX is given only the leaves. Its own caches then hold no reference to the structure,
        # which contains F's program, so dropping an entry here frees the memory.
        def solve(*leaves: Any) -> T:
            return function(*fixed, *jax.tree.unflatten(structure, leaves))

        return jitted.get((fixed, structure), lambda: jax.jit(solve, **options))(*leaves)

    return call
