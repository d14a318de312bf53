"""NumPy and external functions as residuals."""

import dataclasses
import types
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxqn._entry.arguments import Arguments, is_numeric
from jaxqn._entry.patterns import densified, values_at
from jaxqn._entry.tracing import is_narrowed
from jaxqn._plumbing.bridge import Callback
from jaxqn._plumbing.layout import Layout, as_array, as_arrays
from jaxqn._plumbing.staging import inside_jit, is_traced
from jaxqn._sparse.pattern import Pattern


def blackbox(f: Callable[..., Any], *, aux: Any = None) -> Callable[..., Any]:
    """Make a function of NumPy arrays usable as `f` or `jacobian`, also under `jit` and `vmap`.

    A solve calls it exactly `num_evals` times. It is not called to learn its shapes: it must
    return as many numbers as x has, and they are given the structure of x. The solve cannot be
    differentiated.

    Args:
        f: A function f(x, *args). It gets its own copies of the arrays.
        aux: If f returns a pair (residual, aux), an example of aux, for its shapes and dtypes.
    """
    if not callable(f):
        raise TypeError(f"blackbox needs a function, got {f!r}.")
    return Blackbox(f, aux)


class Blackbox:
    """A function of NumPy arrays. It is called directly if its inputs are known."""

    def __init__(self, f: Callable[..., Any], aux: Any) -> None:
        self.f, self.has_aux = f, aux is not None
        self.aux = Layout.of(jax.tree.map(as_array, aux))

    def __call__(self, x: Any, *args: Any) -> Any:
        x = as_arrays(x, "x")
        value = jax.tree.map(jnp.asarray, self.shaped(Layout.of(x), "residual", x, args))
        return value if self.has_aux else value[0]

    def shaped(
        self,
        layout: Layout,
        name: str,
        x: Any,
        args: tuple[Any, ...],
        pattern: Pattern | None = None,
    ) -> tuple[Any, Any]:
        """Return the result at x, called `name`, in the given `layout`, and aux.

        With a `pattern`, the result is a matrix, of which only those entries are returned.
        """
        staged = is_traced((x, args)) or inside_jit()
        # What would lose digits on its way through the program stays on the host.
        holes, arrays = Arguments.split(
            args, lambda a: is_numeric(a) and not (staged and is_narrowed(a))
        )
        call = Call(self, holes, layout, name, pattern)
        if not staged:
            return call(x, arrays)
        inputs = x, [as_array(array) for array in arrays]
        outputs = Layout.of((layout.zeros(), self.aux.zeros()))
        return Callback(call, Layout.of(inputs), outputs).staged(inputs)


class CheckedBlackbox(Blackbox):
    """One of x alone that checks its own result, which is a flat array of the right size."""


class Call:
    """A blackbox with its static arguments and the layout of its result.

    Equal calls share a compilation.
    """

    def __init__(
        self,
        box: Blackbox,
        holes: Arguments,
        layout: Layout,
        name: str,
        pattern: Pattern | None = None,
    ) -> None:
        self._box, self._holes, self._layout, self._name = box, holes, layout, name
        f, self._pattern = box.f, pattern
        function = (id(f.__self__), id(f.__func__)) if isinstance(f, types.MethodType) else id(f)
        self._key = (
            function,
            holes.structure,
            tuple(map(_identity, holes.others)),
            layout,
            box.aux,
            pattern,
        )

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Call) and self._key == other._key

    def __call__(self, x: Any, arrays: list[Any]) -> tuple[Any, Any]:
        x, arrays = jax.tree.map(np.array, (x, arrays))
        others = tuple(a.copy() if isinstance(a, np.ndarray) else a for a in self._holes.others)
        args = dataclasses.replace(self._holes, others=others).join(arrays)
        value, aux = self._box.f(x, *args), None
        if self._box.has_aux:
            if not (isinstance(value, tuple | list) and len(value) == 2):
                raise TypeError("A blackbox with aux must return a pair (residual, aux).")
            value, aux = value[0], _dealt(value[1], self._box.aux, "aux")
        if self._pattern is not None:
            value = values_at(self._pattern, value, Layout.of(x))
        return _dealt(densified(value), self._layout, self._name), aux


def _identity(argument: Any) -> Any:
    """A call keeps its arguments alive, so no other can have their ids."""
    immutable = type(argument) in (bool, int, float, complex, str)
    return (type(argument), repr(argument)) if immutable else id(argument)


def _dealt(result: Any, layout: Layout, name: str) -> Any:
    """Deal the numbers in `result` out to arrays with the given layout."""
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
    return layout.deal(leaves)
