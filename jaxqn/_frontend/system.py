"""The user's f, with its arguments, as a function of one real vector."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._frontend.arguments import Args, trace_with_args
from jaxqn._frontend.blackbox import Blackbox, ResultFormat, on_host
from jaxqn._jax.debug_modes import callers_debug_modes
from jaxqn._jax.layout import Layout, as_arrays
from jaxqn._jax.sharding import Axes, mark_varying
from jaxqn._jax.tracing.callback import Callback
from jaxqn._jax.tracing.program import warn_if_recompiling
from jaxqn._jax.tracing.traced_function import TracedFunction, inside_jit, is_traced
from jaxqn._jax.user_trees import KeyOrder, key_order


@dataclasses.dataclass(frozen=True)
class System:
    """The flat start, the layouts of x and F(x), and the map from a flat x to a flat F and aux.

    Attributes:
        function: That map as a program, if f is traced.
        evaluate: That map in Python, if f should be called on values.
        aux: Zeros in the shapes of aux, for `evaluate`.
    """

    x0: Array
    unknowns: Layout
    equations: Layout
    args: Args = ()
    function: TracedFunction | None = None
    evaluate: Callable[[np.ndarray], Any] | None = None
    aux: Any = None
    aux_order: KeyOrder = ()

    @staticmethod
    def without_f(x0: Any, axes: Axes, args: Args = ()) -> "System":
        x0 = as_arrays(x0, "x0")
        layout = Layout.of(x0)
        if layout.size == 0:
            raise ValueError("x0 is empty. A system needs at least one unknown.")
        return System(mark_varying(layout.flatten(x0), axes), layout, layout, args)


@dataclasses.dataclass(frozen=True)
class Residual:
    """f, or x - f(x) if f is an `iteration`."""

    f: Callable[..., Any]
    has_aux: bool
    iteration: bool = False

    def __post_init__(self) -> None:
        if not callable(self.f):
            raise TypeError(f"f must be a function f(x, *args), got {self.f!r}.")

    def system(self, bare: System, axes: Axes, *, known: bool, needs_trace: bool) -> System:
        """Add F to a `bare` system. Python may call f itself if all inputs are `known`."""
        if known and isinstance(self.f, Blackbox) and self.f.has_aux == self.has_aux:
            return self._of_blackbox(self.f, bare)
        debugged = (
            known and callers_debug_modes().no_jit and not needs_trace and self._on_values(bare)
        )
        return debugged or self._traced(bare, axes)

    def _of_blackbox(self, box: Blackbox, bare: System) -> System:
        """Nothing is traced, so a new blackbox costs no time."""
        layout, args, result = (
            bare.unknowns,
            on_host(bare.args),
            ResultFormat(bare.unknowns, box.aux),
        )

        def evaluate(x: np.ndarray) -> tuple[Any, Any]:
            value, aux = box.f(layout.unflatten(x.copy()), *args), None
            # Checking anything but a vector like x takes longer than a cheap F.
            if not (type(value) is np.ndarray and (value.shape, value.dtype) == (x.shape, x.dtype)):
                value, aux = result.of(value)
                value = layout.flatten(value)
            elif box.has_aux or layout.is_complex:
                result.of(value)  # Such a vector is then a mistake, which this names.
            return x - value if self.iteration else value.copy(), aux

        aux = box.aux.zeros()
        return dataclasses.replace(bare, evaluate=evaluate, aux=aux, aux_order=box.aux.order)

    def _on_values(self, bare: System) -> System | None:
        """Call f in the user's modes, for debugging. That cannot be done if it closes over a value
        that is being differentiated or vmapped."""
        modes = callers_debug_modes()._replace(transfers=None)

        def call(x: np.ndarray) -> tuple[Any, Any, System]:
            with modes.applied():
                return self._flat(bare, jnp.asarray(x), *bare.args)

        first = call(np.asarray(bare.x0))
        if is_traced(first[:2]):
            return None
        unused = {np.asarray(bare.x0).tobytes(): first}
        return dataclasses.replace(
            first[2],
            evaluate=lambda x: (unused.pop(x.tobytes(), None) or call(x))[:2],
            aux=jax.tree.map(jnp.zeros_like, first[1]),
        )

    def _traced(self, bare: System, axes: Axes) -> System:
        seen: list[System] = []

        def flat(x: Array, *args: Any) -> tuple[Array, Any]:
            f, aux, system = self._flat(bare, x, *args)
            seen.append(system)
            return mark_varying((f, aux), axes)

        function, args = trace_with_args(flat, bare.x0, bare.args, lifted="fciu")
        named = {getattr(effect, "name", None) for effect in function.program.jaxpr.effects}
        if named := named - {None, *jax.sharding.get_abstract_mesh().manual_axes}:
            raise ValueError(
                f"f uses the axis {named.pop()!r} of a vmap, but each system is solved by itself. "
                "Call axis_index or the collective outside f, and pass its result in args."
            )
        system = dataclasses.replace(seen[-1], function=function)
        if not any(isinstance(callback, Callback) for callback in function.program.callbacks):
            if not inside_jit():
                warn_if_recompiling(self.f, function.program)
            return system
        # An f that wraps a blackbox is best called as the user would, operation by operation.
        return dataclasses.replace(
            system,
            evaluate=lambda x: self._flat(bare, jnp.asarray(x), *args)[:2],
            aux=jax.tree.map(np.zeros_like, jax.eval_shape(function.blank_output)[1]),
        )

    def _flat(self, bare: System, x: Array, *args: Any) -> tuple[Array, Any, System]:
        """Return F, aux, and the system with their forms."""
        name = "g" if self.iteration else "f"
        returned, aux = self.f(bare.unknowns.unflatten(x), *args), None
        if self.has_aux:
            if not (isinstance(returned, tuple | list) and len(returned) == 2):
                raise TypeError(f"With has_aux=True, {name} must return a pair (value, aux).")
            returned, aux = returned
        value = as_arrays(returned, f"The result of {name}")
        equations = Layout.of(value)
        if equations.size != x.size:
            raise ValueError(self._not_square(bare.unknowns, equations, returned))
        f = equations.flatten(value, x.dtype)
        if self.iteration:
            f, equations = x - f, bare.unknowns
        system = dataclasses.replace(bare, equations=equations, aux_order=key_order(aux))
        return f, jax.tree.map(jnp.asarray, aux), system

    def _not_square(self, unknowns: Layout, equations: Layout, value: Any) -> str:
        if self.iteration:
            return f"g returns {equations.size} real entries for {unknowns.size} unknowns."
        hint = " Fix an unknown, or add an equation."
        if equations.size > unknowns.size:
            hint = (
                " Drop an equation that depends on the others, or use least squares, such as "
                "optimistix.least_squares."
            )
        # Only a pair whose first part would do as the residual looks like one with aux.
        pair = isinstance(value, tuple | list) and len(value) == 2 and not self.has_aux
        if pair and Layout.of(as_arrays(value[0], "The result of f")).size == unknowns.size:
            hint += " If the second result of f is auxiliary data, pass has_aux=True."
        if equations.is_complex or unknowns.is_complex:
            hint = " A complex entry counts twice; complex equations need a complex x0."
        return (
            f"The system is not square: f returns {equations.size} equation(s) for "
            f"{unknowns.size} unknown(s).{hint}"
        )
