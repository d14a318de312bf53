"""JAX's debugging modes apply to the user's F, and not to the solver."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, ParamSpec, TypeVar

import jax

P = ParamSpec("P")
T = TypeVar("T")


class DebugModes(NamedTuple):
    no_jit: bool = False
    nans: bool = False
    infs: bool = False
    transfers: str | None = None

    @staticmethod
    def present() -> "DebugModes":
        config: Any = jax.config
        guard = config.jax_transfer_guard_host_to_device or config.jax_transfer_guard_device_to_host
        modes = config.jax_disable_jit, config.jax_debug_nans, config.jax_debug_infs
        return DebugModes(*modes, None if guard == "allow" else guard)

    @contextlib.contextmanager
    def applied(self) -> Iterator[None]:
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
    """Return the modes in which the present public function was called."""
    return _CALLERS.get()


def without_debug_modes(function: Callable[P, T]) -> Callable[P, T]:
    """Wrap a public function. The solver is compiled, meets NaN and infinity on purpose, and moves
    its settings and its status between host and device."""

    @functools.wraps(function)
    def wrapped(*args: P.args, **kwargs: P.kwargs) -> T:
        if (modes := DebugModes.present()) == _ALL_OFF:
            return function(*args, **kwargs)
        token = _CALLERS.set(modes)
        try:
            with _ALL_OFF.applied():
                return function(*args, **kwargs)
        finally:
            _CALLERS.reset(token)

    return wrapped
