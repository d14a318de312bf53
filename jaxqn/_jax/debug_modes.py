"""JAX's debugging modes, which are meant for the user's F and not for the solver.

The solver must stay compiled, meets NaN and infinity on purpose, and moves its settings and its
status between host and device. So each public function switches these modes off, and remembers them
for the places where it calls F on values.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


class DebugModes(NamedTuple):
    """The settings of `jax.disable_jit`, `debug_nans`, `debug_infs` and `transfer_guard`."""

    no_jit: bool = False
    nans: bool = False
    infs: bool = False
    transfers: str | None = None

    @staticmethod
    def current() -> "DebugModes":
        config: Any = jax.config
        guard = config.jax_transfer_guard_host_to_device or config.jax_transfer_guard_device_to_host
        modes = config.jax_disable_jit, config.jax_debug_nans, config.jax_debug_infs
        return DebugModes(*modes, None if guard == "allow" else guard)

    @contextlib.contextmanager
    def activate(self) -> Iterator[None]:
        with (
            jax.disable_jit(self.no_jit),
            jax.debug_nans(self.nans),
            jax.debug_infs(self.infs),
            jax.transfer_guard(self.transfers or "allow"),
        ):
            yield


_ALL_OFF = DebugModes()
_CALLERS = contextvars.ContextVar("users_modes", default=_ALL_OFF)


def callers_debug_modes() -> DebugModes:
    """Return the modes that were on when the user called the present public function."""
    return _CALLERS.get()


def without_debug_modes(function: Callable[P, T]) -> Callable[P, T]:
    """Wrap a public function, so that it runs with all debugging modes off."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if (modes := DebugModes.current()) == _ALL_OFF:
            return function(*args, **kwargs)
        token = _CALLERS.set(modes)
        try:
            with _ALL_OFF.activate():
                return function(*args, **kwargs)
        finally:
            _CALLERS.reset(token)

    return wrapped
