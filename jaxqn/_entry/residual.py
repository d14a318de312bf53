"""The user's f, with its arguments, as a function of one real vector."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxqn._entry.arguments import Arguments
from jaxqn._entry.tracing import Traced, faithful
from jaxqn._plumbing.layout import Layout, as_arrays
from jaxqn._plumbing.purity import is_plain, remembered
from jaxqn._plumbing.sharding import Axes, vary
from jaxqn._plumbing.staging import Staged, stage


class Residual:
    """The attributes follow the latest trace or call.

    Attributes:
        equations: The layout of F(x).
        holes: The arguments that f gets as they are.
        arrays: The others.
    """

    def __init__(self, f: Callable[..., Any], args: Any, unknowns: Layout, has_aux: bool) -> None:
        self.f, self._args, self._has_aux = f, args, has_aux
        self.unknowns = self.equations = unknowns
        self.holes, self.arrays = Arguments.split(args)

    def __call__(self, x: Array, *arrays: Any) -> tuple[Array, Any]:
        value, aux = self.f(self.unknowns.unflatten(x), *self.holes.join(arrays)), None
        if self._has_aux:
            if not (isinstance(value, tuple | list) and len(value) == 2):
                raise TypeError("With has_aux=True, f must return a pair (residual, aux).")
            value, aux = value
        returned, value = value, as_arrays(value, "The result of f")
        self.equations = Layout.of(value)
        if self.equations.size != x.size:
            raise ValueError(self._not_square(returned))
        return self.equations.flatten(value, x.dtype), jax.tree.map(jnp.asarray, aux)

    def traced(self, x0: Array, axes: Axes, staging: bool) -> Staged:
        """Return F, varying along the `axes` of a `shard_map`. `staging` says if in `jit`."""

        def trace(holes: Arguments, arrays: list[Any]) -> Traced:
            self.holes, arrays = holes, vary(arrays, axes)
            staged = functools.partial(self._stage, x0, arrays, axes)
            if axes or staging or not is_plain(holes.structure):
                return staged()
            context = self.unknowns, self._has_aux, holes.structure, holes.positions
            return remembered(staged, self.f, holes.others, [x0, *arrays], context)

        found = faithful(self._args, trace)
        assert found.traced is not None
        function, self.equations = found.traced
        self.holes, self.arrays = found.holes, vary(found.arrays, axes)
        return function.with_arguments(self.arrays)

    def _stage(self, x0: Array, arrays: list[Any], axes: Axes) -> Traced:
        try:
            function = stage(lambda *inputs: vary(self(*inputs), axes), x0, *arrays)
        except jax.errors.JAXTypeError as error:
            error.add_note("jaxqn traces f. Write it with jax.numpy, or wrap it in jaxqn.blackbox.")
            raise
        return function.with_arguments([]), self.equations

    def _not_square(self, value: Any) -> str:
        unknowns, equations = self.unknowns, self.equations
        hint = " Fix an unknown, or add an equation."
        if equations.size > unknowns.size:
            hint = (
                " Drop an equation that depends on the others, or use least squares, such as "
                "optimistix.least_squares."
            )
        # Only a pair whose first part would do as the residual looks like one with aux.
        pair = isinstance(value, tuple | list) and len(value) == 2 and not self._has_aux
        if pair and Layout.of(as_arrays(value[0], "The result of f")).size == unknowns.size:
            hint += " If the second result of f is auxiliary data, pass has_aux=True."
        if equations.is_complex or unknowns.is_complex:
            hint = " A complex entry counts twice; complex equations need a complex x0."
        return (
            f"The system is not square: f returns {equations.size} equation(s) for "
            f"{unknowns.size} unknown(s).{hint}"
        )
