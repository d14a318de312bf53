"""Whether a solve uses a sparse Jacobian, and with which pattern."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from jaxqn._entry.options import Options
from jaxqn._plumbing import autodiff
from jaxqn._plumbing.chunks import is_sharded
from jaxqn._plumbing.staging import Staged, without_tangents
from jaxqn._sparse.analysis import Sparsity
from jaxqn._sparse.matrix import Triplets
from jaxqn._sparse.pattern import Pattern
from jaxqn._sparse.probing import pattern_of


def sparsity_for(
    options: Options, pattern: Pattern, function: Staged | None, x0: Array, *, on_host: bool
) -> Sparsity:
    """Say what may be used on `pattern`. SuperLU is a default only if the solve is `on_host`."""
    if callable(options.jacobian):
        forward = reverse = True
    elif function is None or options.jacobian_kind == "finite-difference":
        forward, reverse = True, False
    else:
        modes = autodiff.supported_modes(function, x0)
        forward, reverse = modes != ("reverse",), "reverse" in modes
    superlu: Any = "if too wide" if on_host else "never"
    superlu = "always" if options.linear_solver == "superlu" else superlu
    return Sparsity(pattern, forward, reverse, superlu).settled()


def may_detect(options: Options, x0: Array, function: Staged | None) -> bool:
    """A function that calls Python must not be called at points that the user did not ask for."""
    if function is None or function.program.callbacks or function.program.jaxpr.effects:
        return False
    return options.wants_detection(x0.size) and not is_sharded((x0, function))


def detected(function: Staged, x0: Array, bounds: Any) -> Pattern | None:
    """Return the pattern of F, if it has a usable one."""
    modes = autodiff.supported_modes(function, x0)
    if not modes:
        return None
    function, x0, bounds = without_tangents((function, x0, bounds))
    forward, reverse = "forward" in modes, "reverse" in modes
    return pattern_of(function, autodiff.linearised, x0, bounds, forward=forward, reverse=reverse)


def detected_in_jacobian(jacobian: Staged, x0: Array, bounds: Any) -> Pattern | None:
    """Return the pattern of what a `jacobian` function returns, if that is sparse."""
    if not isinstance(jax.eval_shape(jacobian.blank_output), Triplets):
        return None
    jacobian, x0, bounds = without_tangents((jacobian, x0, bounds))
    return pattern_of(jacobian, _product_of, x0, bounds, forward=True, reverse=True)


def _product_of(jacobian: Staged, x: Array, transposed: bool) -> Callable[[Array], Array]:
    matrix = jacobian(x)
    return matrix.transposed_times if transposed else matrix.times
