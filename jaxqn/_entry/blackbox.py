"""NumPy and external functions as residuals."""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._entry.arguments import Arguments
from jaxqn._entry.layout import Layout, as_arrays
from jaxqn._kernels.staging import staged_equations

T = TypeVar("T")


def blackbox(f: Callable[..., Any], *, aux: Any = None) -> Callable[..., Any]:
    """Make a function of NumPy arrays usable as `f`, also under `jit` and `vmap`.

    An unbatched solve calls it exactly `num_evals` times. It is not called to learn its shapes:
    it must return as many numbers as x has, and they are given the structure of x. The solve
    cannot be differentiated.

    Args:
        f: A function f(x, *args). It gets its own copies of the arrays.
        aux: If f returns a pair (residual, aux), an example of aux, for its shapes and dtypes.
    """
    if not callable(f):
        raise TypeError(f"blackbox needs a function, got {f!r}.")

    def residual(x: Any, *args: Any) -> Any:
        x = as_arrays(x, "x")
        holes, arrays = Arguments.split(args, integers=False)
        inputs = (x, [jnp.asarray(array) for array in arrays])
        outputs = (x, jax.tree.map(jnp.asarray, aux))
        host = _Host(f, holes, Layout.of(inputs), Layout.of(x), Layout.of(outputs[1]))
        value = _call(host, inputs, outputs)
        return value[0] if aux is None else value

    return residual


def _call(host: "_Host", inputs: Any, outputs: Any) -> Any:
    templates, structure = jax.tree.flatten(outputs)

    @jax.custom_jvp
    def call(leaves: list[Array]) -> list[Array]:
        shapes = jax.eval_shape(lambda: [_to_words(jnp.zeros(t.shape, t.dtype)) for t in templates])
        words = jax.pure_callback(host, shapes, *map(_to_words, leaves), vmap_method="sequential")
        return [_from_words(w, t.shape, t.dtype) for w, t in zip(words, templates, strict=True)]

    @call.defjvp
    def refuse(primals: Any, tangents: Any) -> Any:
        raise TypeError("A blackbox cannot be differentiated: JAX cannot see inside it.")

    templates = [jax.ShapeDtypeStruct(t.shape, t.dtype) for t in templates]
    return jax.tree.unflatten(structure, call(jax.tree.leaves(inputs)))


# Values cross to the host as bytes. A callback may run on another thread, where the caller's
# `jax.enable_x64` does not hold and float64 would be cut to float32.
def _to_words(array: Array) -> Array:
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag], axis=-1)
    if array.dtype == bool:
        array = array.astype(jnp.uint8)
    return jax.lax.bitcast_convert_type(array, jnp.uint8).reshape(-1)


def _from_words(words: Array, shape: tuple[int, ...], dtype: np.dtype) -> Array:
    if dtype.kind == "c":
        parts = _from_words(words, (*shape, 2), np.finfo(dtype).dtype)
        return jax.lax.complex(parts[..., 0], parts[..., 1])
    if dtype.itemsize == 1:
        return words.reshape(shape).astype(dtype)
    return jax.lax.bitcast_convert_type(words.reshape(*shape, dtype.itemsize), dtype)


# The exception that each host raised last. JAX passes on only its text.
_RAISED: "weakref.WeakKeyDictionary[_Host, BaseException]" = weakref.WeakKeyDictionary()


class _Host:
    """The host side of a call. Equal hosts share a compilation."""

    def __init__(
        self, f: Callable[..., Any], holes: Arguments, inputs: Layout, value: Layout, aux: Layout
    ) -> None:
        self.f, self.holes, self.inputs, self.value, self.aux = f, holes, inputs, value, aux
        function = (id(f.__self__), f.__name__) if hasattr(f, "__self__") else id(f)
        self._key = (function, holes.structure, tuple(map(id, holes.others)), inputs, value, aux)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Host) and self._key == other._key

    def __call__(self, *words: Any) -> list[np.ndarray]:
        try:
            return [array.reshape(-1).view(np.uint8) for array in self._evaluate(words)]
        except BaseException as error:
            _RAISED[self] = error
            raise

    def _evaluate(self, words: tuple[Any, ...]) -> list[np.ndarray]:
        layout = self.inputs
        leaves = [
            np.array(part).view(dtype).reshape(shape)
            for part, dtype, shape in zip(words, layout.dtypes, layout.shapes, strict=True)
        ]
        x, arrays = jax.tree.unflatten(layout.structure, leaves)
        result = self.f(x, *self.holes.join(arrays))
        if not self.aux.shapes:
            return _shaped(result, self.value, "residual")
        value, aux = result
        return _shaped(value, self.value, "residual") + _shaped(aux, self.aux, "aux")


def _shaped(result: Any, layout: Layout, name: str) -> list[np.ndarray]:
    """Deal the numbers in `result` out to arrays with the given layout."""
    flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(result)] or [np.zeros(0)])
    if flat.size != sum(layout.sizes):
        raise ValueError(
            f"The blackbox returned {flat.size} numbers as its {name}, "
            f"but {sum(layout.sizes)} are needed."
        )
    if np.iscomplexobj(flat) and not layout.is_complex:
        raise TypeError(f"The blackbox returned a complex {name} where a real one is needed.")
    parts = np.split(flat, np.cumsum(layout.sizes)[:-1])
    with np.errstate(over="ignore"):
        return [
            (part if dtype.kind == "c" else part.real).astype(dtype)
            for part, dtype in zip(parts, layout.dtypes, strict=True)
        ]


def original_errors(tree: Any, compute: Callable[[], T]) -> T:
    """Return `compute()`. Outside `jit`, raise what a blackbox in `tree` raised, as it was."""
    callbacks = [eqn.params.get("callback") for eqn in staged_equations(tree)]
    hosts = [getattr(callback, "callback_func", None) for callback in callbacks]
    if not any(isinstance(host, _Host) for host in hosts):
        return compute()
    try:
        return jax.block_until_ready(compute())
    except Exception:
        for host in hosts:
            if isinstance(host, _Host) and host in _RAISED:
                raise _RAISED.pop(host) from None
        raise
