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


def full_precision() -> Any:
    """Return a context in which matrix products have the precision of their dtype, by default.

    A GPU would round float32 to the 11 bits of TF32, as soon as a batch turns W x into a product of
    two matrices. A CPU rounds nothing, and would be up to six times slower if it were asked not to.
    """
    chosen = jax.config.jax_default_matmul_precision  # type: ignore[attr-defined]
    return jax.default_matmul_precision(chosen if expects_cpu() else chosen or "highest")


def on_each_platform(function: Callable[..., T], static: int = 0) -> Callable[..., T]:
    """Return `function` with a program for a CPU and one for other platforms.

    It must not close over traced values. Its first `static` arguments need not be arrays. The
    program for the unlikely platform is traced only if it is lowered.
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


def on_host(function: Callable[..., T], *inputs: Any) -> T:
    """Return `function(*inputs)`, a loop in Python whose compiled calls are to run on the CPU.

    On an accelerator, each call would wait for two transfers. The results are on the default device
    again. The loop stays there if JAX was told to leave out its CPU backend.
    """
    platforms = jax.config.jax_platforms or "cpu"  # type: ignore[attr-defined]
    if expects_cpu() or "cpu" not in platforms:
        return function(*inputs)
    results = function(*jax.device_put(inputs, jax.local_devices(backend="cpu")[0]))
    return jax.device_put(jax.device_get(results))


def _postponed(function: Callable[[Any], T], types: Any, structure: Any) -> Callable[[Any], T]:
    """Return `function` as one operation, whose results have these `types` and this `structure`."""
    flat = with_present_settings(lambda leaves: jax.tree.leaves(function(list(leaves))))
    return lambda leaves: jax.tree.unflatten(
        structure, _untraced.bind(*leaves, function=flat, types=tuple(types))
    )


def _evaluate(*leaves: Any, function: Callable[[Any], Any], types: Any) -> Any:
    return function(leaves)


def _batched(_: Any, leaves: Any, axes: Any, *, function: Any, types: Any) -> Any:
    """Batch: the same operation, with its function vmapped and the batch on the first axis."""
    if all(axis is None for axis in axes):
        return _untraced.bind(*leaves, function=function, types=types), [None] * len(types)
    leaves, axes = tuple(leaves), tuple(axes)
    stacked = jax.make_jaxpr(jax.vmap(lambda _, results: results, (axes, None)))(leaves, types)
    mapped, types = jax.vmap(function, (axes,)), tuple(stacked.out_avals)
    return _untraced.bind(*leaves, function=mapped, types=types), [0] * len(types)


_untraced = core.Primitive("jaxqn_untraced")
_untraced.multiple_results = True
_untraced.def_impl(_evaluate)
_untraced.def_abstract_eval(lambda *_, function, types: list(types))
mlir.register_lowering(_untraced, mlir.lower_fun(_evaluate))
batching.fancy_primitive_batchers[_untraced] = _batched
