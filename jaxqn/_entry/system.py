"""The user's functions, matrix and bounds, checked and restated for flat real vectors."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._entry.arguments import Arguments, is_python_integer
from jaxqn._entry.layout import Layout, as_arrays, broadcast_prefix
from jaxqn._kernels.control import vary, varying_axes
from jaxqn._kernels.staging import Staged, stage


class System:
    """F traced once.

    Attributes:
        unknowns: The layout of x.
        equations: The layout of F(x).
        x0: The flat start.
        function: Maps a flat x to the flat F(x) and aux.
    """

    equations: Layout

    def __init__(self, f: Callable[..., Any], x0: Any, args: Any, has_aux: bool) -> None:
        if not callable(f):
            raise TypeError(f"f must be a function f(x, *args), got {f!r}.")
        x0 = as_arrays(x0, "x0")
        self.unknowns = Layout.of(x0)
        if self.unknowns.size == 0:
            raise ValueError("x0 is empty. A system needs at least one unknown.")
        self._f, self._has_aux = f, has_aux
        self.x0 = vary(self.unknowns.flatten(x0), varying_axes((x0, args)))
        try:
            self._stage(args, integers=True)
        except (TypeError, IndexError):
            # Traced integers spare a compilation for each value, but f may need one as a shape.
            if not any(map(is_python_integer, jax.tree.leaves(args))):
                raise
            self._stage(args, integers=False)

    def _stage(self, args: Any, *, integers: bool) -> None:
        self.arguments, arrays = Arguments.split(args, integers=integers)
        self._trace([jnp.asarray(array) for array in arrays])
        self.vary_with(self.function)

    def _trace(self, arrays: list[Array]) -> None:
        try:
            self.function = stage(self._residual, self.x0, *vary(arrays, varying_axes(self.x0)))
        except jax.errors.JAXTypeError as error:
            error.add_note("jaxqn traces f. Write it with jax.numpy, or wrap it in jaxqn.blackbox.")
            raise

    def vary_with(self, tree: Any) -> None:
        """Under `shard_map`, let x differ between devices wherever anything in `tree` does."""
        axes = varying_axes(tree)
        if not axes <= varying_axes(self.x0):
            self.x0 = vary(self.x0, axes)
            self._trace(self.function.arguments)

    def _residual(self, x: Array, *arrays: Array) -> tuple[Array, Any]:
        value, aux = self._f(self.unknowns.unflatten(x), *self.arguments.join(arrays)), None
        if self._has_aux:
            if not (isinstance(value, tuple | list) and len(value) == 2):
                raise TypeError("With has_aux=True, f must return a pair (residual, aux).")
            value, aux = value
        value = as_arrays(value, "The result of f")
        self.equations = Layout.of(value)
        if self.equations.size != x.size:
            raise ValueError(self._not_square())
        aux = jax.tree.map(jnp.asarray, aux)
        return vary((self.equations.flatten(value, x.dtype), aux), varying_axes(x))

    def _not_square(self) -> str:
        hint = " If f also returns auxiliary data, pass has_aux=True." * (
            len(self.equations.shapes) > len(self.unknowns.shapes) and not self._has_aux
        )
        if self.equations.is_complex or self.unknowns.is_complex:
            hint = " A complex entry counts twice; complex equations need a complex x0."
        return (
            f"The system is not square: f returns {self.equations.size} equation(s) for "
            f"{self.unknowns.size} unknown(s).{hint}"
        )

    def jacobian(self, choice: Any) -> Staged | Array | None:
        if isinstance(choice, str):
            return None
        if not callable(choice):
            return self._matrix(choice)

        def flat(x: Array, *arrays: Array) -> Array:
            return self._matrix(choice(self.unknowns.unflatten(x), *self.arguments.join(arrays)))

        return stage(flat, self.x0, *self.function.arguments)

    def _matrix(self, given: Any) -> Array:
        """Accept a matrix, or the blocks that `jax.jacobian(f)` returns."""
        rows, columns = self.equations, self.unknowns
        blocks = jax.tree.leaves(as_arrays(given, "jacobian"))
        shapes = [a + b for a in rows.shapes for b in columns.shapes]
        if [block.shape for block in blocks] == shapes:
            grid = iter(blocks)
            blocks = [
                jnp.block([[next(grid).reshape(m, n) for n in columns.sizes] for m in rows.sizes])
            ]
        elif len(blocks) != 1 and len({block.shape for block in blocks}) == 1:
            blocks = [jnp.stack(blocks).reshape(len(given), -1)]
        n = columns.size
        matrix = jnp.atleast_2d(blocks[0])
        if len(blocks) == 1 and n == 2 * sum(columns.sizes) and matrix.shape == (n // 2, n // 2):
            matrix = jnp.block([[matrix.real, -matrix.imag], [matrix.imag, matrix.real]])
        if len(blocks) != 1 or matrix.shape != (n, n) or jnp.iscomplexobj(matrix):
            size = sum(columns.sizes)
            raise ValueError(
                f"jacobian must be a matrix of shape ({size}, {size}), real unless x is complex, "
                f"but has shape {', '.join(str(block.shape) for block in blocks)}."
            )
        return matrix.astype(columns.dtype)

    def preconditioner(self, function: Callable[[Any], Any] | None) -> Staged | None:
        if function is None:
            return None

        def flat(v: Array) -> Array:
            value = as_arrays(function(self.equations.unflatten(v)), "The preconditioner's result")
            layout = Layout.of(value)
            if layout.size != v.size:
                raise ValueError(
                    f"preconditioner returns {layout.size} entries for {v.size} unknowns."
                )
            return layout.flatten(value, v.dtype)

        return stage(flat, self.x0)

    def bounds(self, pair: Any) -> tuple[Array, Array] | None:
        if pair is None:
            return None
        if not (isinstance(pair, tuple | list) and len(pair) == 2):
            raise TypeError(f"bounds must be a pair (lower, upper), got {pair!r}.")
        if self.unknowns.is_complex:
            raise ValueError("bounds need real unknowns. Solve for real and imaginary parts.")
        lower, upper = self._bound(pair[0], -np.inf), self._bound(pair[1], np.inf)
        for low, high in zip(lower, upper, strict=True):
            known = isinstance(low, np.ndarray) and isinstance(high, np.ndarray)
            if known and not np.all(low <= high):
                raise ValueError("bounds must have lower <= upper, and no NaN, in every entry.")
        return self.unknowns.flatten(lower), self.unknowns.flatten(upper)

    def _bound(self, side: Any, default: float) -> list[Any]:
        """Return one array for each leaf of x: a NumPy array where the values are known."""
        layout = self.unknowns
        if jax.tree_util.treedef_is_leaf(layout.structure):
            values = [side]
        else:
            template = jax.tree.unflatten(layout.structure, range(len(layout.shapes)))
            values = broadcast_prefix(side, template, "bounds must be scalars or pytrees like x0.")
        arrays = []
        for value, shape in zip(values, layout.shapes, strict=True):
            traced = any(isinstance(a, jax.core.Tracer) for a in jax.tree.leaves(value))
            xp: Any = jnp if traced else np
            if isinstance(value, list | tuple):
                value = [default if entry is None else entry for entry in value]
            array = xp.asarray(default if value is None else value, layout.dtype)
            try:
                arrays.append(xp.broadcast_to(array, shape))
            except ValueError as error:
                raise ValueError(
                    f"bounds of shape {array.shape} do not fit x0 of shape {shape}."
                ) from error
        return arrays
