"""The one place that chooses between the program for a CPU and that for an accelerator.

A CPU likes branches, small chunks and hints to its compiler. An accelerator likes wide arrays and
few loops, since each test of a loop waits for the host. Each driver is wrapped in
`on_each_platform`, and the code below it asks `for_cpu`. JAX keeps the right program when it lowers
the computation, so the choice follows the placement of the inputs, and `jax.export`.
"""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax
from jax.extend import core
from jax.interpreters import batching, mlir

from jaxqn._jax.thread_settings import with_present_settings

T = TypeVar("T")

# Within `with shaped_for_cpu(flag)`, only that one program is traced, whatever the device. JAX's
# caches of traces tell its values apart.
shaped_for_cpu = jax.make_user_context(None)


def for_cpu() -> bool:
    """Return whether the code being traced will run on a CPU and nowhere else."""
    return shaped_for_cpu.value is True


def expects_cpu() -> bool:
    """Return whether a CPU is the likely platform, for choices that must precede the lowering."""
    if shaped_for_cpu.value is not None:
        return for_cpu()
    device = jax.config.jax_default_device or jax.default_backend()  # type: ignore[attr-defined]
    return getattr(device, "platform", device) == "cpu"


def on_each_platform(function: Callable[..., T], static: int = 0) -> Callable[..., T]:
    """Return `function` with a program for a CPU and one for other platforms.

    It must not close over traced values. Its first `static` arguments need not be arrays. The
    program for the unlikely platform is traced only if it is lowered or vmapped.
    """

    @functools.wraps(function)
    def call(*arguments: Any) -> T:
        if shaped_for_cpu.value is not None:
            return function(*arguments)
        fixed, (leaves, structure) = arguments[:static], jax.tree.flatten(arguments[static:])

        def program(is_cpu: bool, leaves: list[Any]) -> T:
            with shaped_for_cpu(is_cpu):
                return function(*fixed, *jax.tree.unflatten(structure, leaves))

        is_cpu = expects_cpu()
        likely: Callable[[Any], T] = jax.jit(functools.partial(program, is_cpu))
        unlikely: Callable[[Any], T] = functools.partial(program, not is_cpu)
        closed, shapes = jax.make_jaxpr(likely, return_shape=True)(leaves)
        if not closed.effects:
            unlikely = _postponed(unlikely, closed.out_avals, jax.tree.structure(shapes))
        cpu, other = (likely, unlikely) if is_cpu else (unlikely, likely)
        return lax.platform_dependent(leaves, cpu=cpu, default=other)

    return call


def _postponed(function: Callable[[Any], T], types: Any, structure: Any) -> Callable[[Any], T]:
    """Return `function` as one operation, whose results have these `types` and this `structure`."""
    flat = with_present_settings(lambda leaves: jax.tree.leaves(function(list(leaves))))
    return lambda leaves: jax.tree.unflatten(
        structure, _untraced.bind(*leaves, function=flat, types=tuple(types))
    )


def _evaluate(*leaves: Any, function: Callable[[Any], Any], types: Any) -> Any:
    return function(leaves)


def _batched(axis: Any, leaves: Any, axes: Any, *, function: Any, types: Any) -> Any:
    if all(i is None for i in axes):
        return _untraced.bind(*leaves, function=function, types=types), [None] * len(types)
    return jax.vmap(function, (tuple(axes),))(tuple(leaves)), [0] * len(types)


_untraced = core.Primitive("jaxqn_untraced")
_untraced.multiple_results = True
_untraced.def_impl(_evaluate)
_untraced.def_abstract_eval(lambda *_, function, types: list(types))
mlir.register_lowering(_untraced, mlir.lower_fun(_evaluate))
batching.fancy_primitive_batchers[_untraced] = _batched
