"""Different code for a CPU and for other platforms, chosen when the program is lowered."""

import contextvars
from collections.abc import Callable
from typing import Any, TypeVar

from jax import lax

T = TypeVar("T")

_FOR_CPU: contextvars.ContextVar[bool | None] = contextvars.ContextVar("for_cpu", default=None)


def for_cpu() -> bool | None:
    """Return whether the code being traced is for a CPU, or None if it is for any platform."""
    return _FOR_CPU.get()


def by_platform(*inputs: Any, cpu: Callable[..., T], default: Callable[..., T]) -> T:
    """Return `cpu(*inputs)` in a program for a CPU, and `default(*inputs)` in any other.

    The outermost call uses `lax.platform_dependent`, which traces both functions. A call nested in
    either of them already knows its platform, and traces only one. So no `jax.jit` that caches its
    trace may stand between two such calls, or one platform would get the other's code.
    """
    if (known := for_cpu()) is not None:
        return (cpu if known else default)(*inputs)

    def traced_for(is_cpu: bool, function: Callable[..., T]) -> Callable[..., T]:
        def branch(*inputs: Any) -> T:
            token = _FOR_CPU.set(is_cpu)
            try:
                return function(*inputs)
            finally:
                _FOR_CPU.reset(token)

        return branch

    return lax.platform_dependent(
        *inputs, cpu=traced_for(True, cpu), default=traced_for(False, default)
    )
