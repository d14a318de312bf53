"""`blackbox`, which makes a function of NumPy arrays usable as F or as its Jacobian.

If all inputs are known, the function is simply called. In a traced program it becomes a callback to
the host. Arrays among its arguments then pass through the program, and all other objects stay on
the host.
"""

import dataclasses
import types
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._frontend.arguments import Args
from jaxqn._frontend.matching import require_like_x
from jaxqn._frontend.sparse_input import densified, values_at
from jaxqn._jax.checks import require_size
from jaxqn._jax.layout import Layout, as_array, as_arrays
from jaxqn._jax.pickling import PickledByName
from jaxqn._jax.tracing.callback import Callback
from jaxqn._jax.tracing.traced_function import inside_jit, is_traced
from jaxqn._jax.user_trees import key_order, user_leaves, user_map, with_leaves
from jaxqn._linalg.sparse.pattern import Pattern

# Marks an argument whose value the program passes to the callback.
_FROM_PROGRAM = object()


def blackbox(
    f: Callable[..., Any], *, aux: Any = None, workers: int = 1, executor: Executor | None = None
) -> Callable[..., Any]:
    """Make a function of NumPy arrays usable as `f` or `jacobian`, also under `jit` and `vmap`.

    A solve calls it exactly `num_evals` times. It is not called to learn its shapes: it must
    return as many numbers as x has, and they are given the structure of x. The solve cannot be
    differentiated.

    Args:
        f: A function f(x, *args). It gets its own copy of x, and NumPy's arrays for JAX's.
        aux: If f returns a pair (residual, aux), an example of aux, for its shapes and dtypes.
        workers: How many calls `solve`, `fixed_point` and `least_squares` may keep running at once.
        executor: Any `concurrent.futures.Executor`, to run the calls. Without one, several workers
            are threads.
    """
    require_size("workers", workers)
    if executor is not None and not isinstance(executor, Executor):
        raise TypeError(f"executor must be a concurrent.futures.Executor, got {executor!r}.")
    if not callable(f):
        raise TypeError(f"blackbox needs a function, got {f!r}.")
    return Blackbox(f, aux, workers, executor)


class Blackbox(PickledByName):
    """The function that `blackbox` returns. `aux` is the layout of its auxiliary output."""

    workers = 1
    executor: Executor | None = None

    def __init__(
        self, f: Callable[..., Any], aux: Any, workers: int = 1, executor: Executor | None = None
    ) -> None:
        self.f, self.has_aux, self.workers, self.executor = (
            f,
            aux is not None,
            int(workers),
            executor,
        )
        self.aux = Layout.of(user_map(as_array, aux))

    @property
    def run(self) -> Callable[..., Any]:
        """The function that makes one call, on the executor if there is one."""
        return self.f if self.executor is None else self._submit

    def _submit(self, *inputs: Any) -> Any:
        future = cast(Executor, self.executor).submit(self.f, *inputs)
        try:
            return future.result()
        finally:
            future.cancel()

    def __call__(self, x: Any, *args: Any, _like_x: bool = False) -> Any:
        x = as_arrays(x, "x")
        result = ResultFormat(Layout.of(x), self.aux, is_like_x=_like_x)
        return self.call_in_format(result, x, *args)

    def call_in_format(self, result: "ResultFormat", x: Any, *args: Any) -> Any:
        """Return what the function does, as JAX arrays in the format `result`."""
        value = user_map(jnp.asarray, self.call_as(result, x, args))
        return value if self.has_aux else value[0]

    def call_as(self, result: "ResultFormat", x: Any, args: Args) -> tuple[Any, Any]:
        """Return the value at x and aux, in the format `result`."""
        leaves = user_leaves(args)
        if not (is_traced((x, leaves)) or inside_jit()):
            return result.of(self.run(user_map(np.array, x), *on_host(args)))
        inputs = x, [as_array(leaf) for leaf in leaves if _passes_through_program(leaf)]
        template = user_map(
            lambda leaf: _FROM_PROGRAM if _passes_through_program(leaf) else leaf, args
        )
        outputs = Layout.of((result.layout.zeros(), self.aux.zeros()))
        return Callback(
            _Call(self.run, template, result), Layout.of(inputs), outputs
        ).call_in_program(inputs)


def on_host(args: Args) -> Args:
    """Return `args` with NumPy arrays in place of JAX's."""
    return user_map(lambda leaf: np.array(leaf) if _is_jax_numbers(leaf) else leaf, args)


def with_stand_ins(tree: Any) -> Any:
    """Do as `on_host`, with ones in place of the values that are traced."""

    def known(leaf: Any) -> Any:
        return np.ones(leaf.shape, leaf.dtype) if isinstance(leaf, jax.core.Tracer) else leaf

    return on_host(user_map(known, tree))


def _is_jax_numbers(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and isinstance(leaf.dtype, np.dtype)


def _passes_through_program(leaf: Any) -> bool:
    """Return whether an argument is an array or a float that JAX can hold without changing it."""
    if type(leaf) not in (np.ndarray, float):
        return isinstance(leaf, jax.Array)
    dtype = np.result_type(leaf)
    return dtype.kind in "biufc" and jax.dtypes.canonicalize_dtype(dtype) == dtype


@dataclasses.dataclass(frozen=True)
class ResultFormat:
    """The form in which a blackbox's result is wanted.

    Attributes:
        layout: That of its value.
        aux: That of its auxiliary output.
        name: What error messages call the value.
        pattern: For a sparse Jacobian, the positions of the entries that are wanted.
        unknowns: With a pattern, the layout of x.
        is_like_x: Whether the value belongs to x entry by entry; see `matching.py`.
    """

    layout: Layout
    aux: Layout
    name: str = "residual"
    pattern: Pattern | None = None
    unknowns: Layout | None = None
    is_like_x: bool = False

    @staticmethod
    def like(returned: Any, aux: Layout, dtype: np.dtype) -> "ResultFormat":
        """Return the format of a result that was `returned`, with no more precision than x has."""
        value = as_arrays(_without_aux(returned, aux), "The blackbox's result")
        if dtype == np.float32:
            narrow = {"f": np.float32, "c": np.complex64}
            value = user_map(lambda a: np.empty(a.shape, narrow[a.dtype.kind]), value)
        if (layout := Layout.of(value)).size == 0:
            raise ValueError("The blackbox returns no entries. A system needs an equation.")
        return ResultFormat(layout, aux)

    def of(self, returned: Any) -> tuple[Any, Any]:
        """Check what the blackbox has returned, and return its value and aux in this format."""
        value = _without_aux(returned, self.aux)
        aux = None if value is returned else _distribute(returned[1], self.aux, "aux")
        if self.pattern and self.unknowns:
            value = values_at(self.pattern, value, self.unknowns)
        arranged = _distribute(densified(value), self.layout, self.name)
        # External code often returns an array of any shape as a flat vector.
        is_flat = len(self.layout.shapes) == 1 and isinstance(value, np.ndarray) and value.ndim == 1
        if self.is_like_x and not is_flat:
            require_like_x(
                as_arrays(value, "The blackbox's result"), arranged, "The blackbox's result"
            )
        return arranged, aux


def _without_aux(returned: Any, aux: Layout) -> Any:
    if aux.structure == jax.tree.structure(None):
        return returned
    if not (isinstance(returned, tuple | list) and len(returned) == 2):
        raise TypeError("A blackbox with aux must return a pair (residual, aux).")
    return returned[0]


class _Call:
    """A blackbox with the arguments that stay on the host. Equal calls share a compilation.

    `template` is its `args`, with `_FROM_PROGRAM` in place of those that the program supplies.
    """

    def __init__(self, f: Callable[..., Any], template: Args, result: ResultFormat) -> None:
        self._f, self._template, self._result = f, template, result
        function = (id(f.__self__), id(f.__func__)) if isinstance(f, types.MethodType) else id(f)
        # A container that stays on the host as a whole is the user's own object. It may change
        # between calls, so it is compared by identity, and not by its contents.
        parts, structure = jax.tree.flatten(
            template, lambda n: n is not template and _stays_on_host(n)
        )
        self._key = function, structure, key_order(template), tuple(map(_identity, parts)), result

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Call) and self._key == other._key

    def __call__(self, x: Any, arrays: list[Any]) -> tuple[Any, Any]:
        args = with_leaves(
            self._template, lambda leaf: leaf is _FROM_PROGRAM, map(np.array, arrays)
        )
        return self._result.of(self._f(user_map(np.array, x), *args))


def _stays_on_host(node: Any) -> bool:
    return all(leaf is not _FROM_PROGRAM for leaf in user_leaves(node))


def _identity(argument: Any) -> Any:
    """Return a key for an argument: its value if that is immutable, and otherwise its `id`.

    A `_Call` keeps its arguments alive, so no other object can get the same `id`.
    """
    immutable = type(argument) in (bool, int, float, complex, str)
    return (type(argument), repr(argument)) if immutable else id(argument)


def _distribute(result: Any, layout: Layout, name: str) -> Any:
    """Put the numbers in `result` into arrays with this `layout`, and check that they fit."""
    leaves = jax.tree.leaves(result)
    numbers = leaves and all(isinstance(leaf, float) for leaf in leaves)
    leaves = [np.array(leaves)] if numbers else [np.asarray(leaf) for leaf in leaves]
    size, needed = sum(leaf.size for leaf in leaves), sum(layout.sizes)
    if size != needed:
        raise ValueError(
            f"The blackbox returned {size} numbers as its {name}, but {needed} are needed."
        )
    if any(map(np.iscomplexobj, leaves)) and not layout.is_complex:
        raise TypeError(f"The blackbox returned a complex {name} where a real one is needed.")
    arranged = layout.distribute(leaves)
    if name == "aux":
        # Casting to the integer dtypes of the example must not have changed a value.
        kept, given = (
            np.hstack([0, *map(np.ravel, jax.tree.leaves(t))]) for t in (arranged, leaves)
        )
        whole = np.repeat([False, *(d.kind in "biu" for d in layout.dtypes)], [1, *layout.sizes])
        if np.any(kept[whole] != given[whole]):
            raise TypeError("The blackbox's aux has fractions, but its example has integers there.")
    return arranged
