"""Calling a Python function from inside a compiled program."""

import dataclasses
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._jax.layout import Layout

T = TypeVar("T")

# The exception that each callback raised last. JAX passes on only its text.
_RAISED: "weakref.WeakKeyDictionary[Callback, BaseException]" = weakref.WeakKeyDictionary()


@dataclasses.dataclass(frozen=True)
class Callback:
    """A function of NumPy arrays, with the layouts of its arguments and of its result.

    Values cross to the host as bytes. A callback may run on another thread, where the caller's
    `jax.enable_x64` does not hold and float64 would be cut to float32.
    """

    function: Callable[..., Any]
    inputs: Layout
    outputs: Layout

    def call_in_program(self, inputs: Any) -> Any:
        """Add a call of the function to the program that is being traced, and return its
        results."""
        types = list(zip(self.outputs.shapes, self.outputs.dtypes, strict=True))
        sizes = [size * d.itemsize for size, (_, d) in zip(self.outputs.sizes, types, strict=True)]

        @jax.custom_jvp
        def call(leaves: list[Array]) -> list[Array]:
            shapes = [jax.ShapeDtypeStruct((size,), np.uint8) for size in sizes]
            parts = jax.pure_callback(
                self, shapes, *map(_to_bytes, leaves), vmap_method="sequential"
            )
            return [_from_bytes(part, *kind) for part, kind in zip(parts, types, strict=True)]

        @call.defjvp
        def refuse(primals: Any, tangents: Any) -> Any:
            raise TypeError("A blackbox cannot be differentiated: JAX cannot see inside it.")

        leaves = [jnp.asarray(leaf) for leaf in jax.tree.leaves(inputs)]
        return self.outputs.tree(call(leaves))

    def __call__(self, *parts: Any) -> list[np.ndarray]:
        """Run on the host: decode the bytes of the arguments, and encode those of the results."""
        layout = self.inputs
        leaves = [
            np.asarray(part).view(dtype).reshape(shape)
            for part, dtype, shape in zip(parts, layout.dtypes, layout.shapes, strict=True)
        ]
        try:
            result = self.function(*layout.tree(leaves))
        except BaseException as error:
            _RAISED[self] = error
            raise
        return [array.reshape(-1).view(np.uint8) for array in jax.tree.leaves(result)]


def _to_bytes(array: Array) -> Array:
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag], axis=-1)
    if array.dtype == bool:
        array = array.astype(jnp.uint8)
    return jax.lax.bitcast_convert_type(array, jnp.uint8).reshape(-1)


def _from_bytes(data: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    if dtype.kind == "c":
        parts = _from_bytes(data, (*shape, 2), np.finfo(dtype).dtype)
        return jax.lax.complex(parts[..., 0], parts[..., 1])
    if dtype.itemsize == 1:
        return data.reshape(shape).astype(dtype)
    return jax.lax.bitcast_convert_type(data.reshape(*shape, dtype.itemsize), dtype)


def with_original_errors(callbacks: list[Any], compute: Callable[[], T]) -> T:
    """Return `compute()`. If one of the `callbacks` fails in it, raise the original exception.

    That is possible if the program runs at once, as it does under `vmap` without `jit`.
    """
    ours = [callback for callback in callbacks if isinstance(callback, Callback)]
    if not ours:
        return compute()
    try:
        return jax.block_until_ready(compute())
    except Exception:
        for callback in ours:
            if callback in _RAISED:
                raise _RAISED.pop(callback) from None
        raise
