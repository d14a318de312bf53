"""Where the sparsity pattern of a solve comes from: the user, their Jacobian, or F itself."""

import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxqn._frontend.blackbox import Blackbox, on_host
from jaxqn._frontend.jacobians import trace_sparse_jacobian
from jaxqn._frontend.options import Options
from jaxqn._frontend.planning import wants_pattern
from jaxqn._frontend.sparse_input import given_pattern, is_sparse
from jaxqn._frontend.system import System
from jaxqn._jax.chunks import is_sharded
from jaxqn._jax.tracing import autodiff
from jaxqn._jax.tracing.traced_function import TracedFunction, is_traced, without_tangents
from jaxqn._jax.user_trees import user_leaves
from jaxqn._jax.xla.platforms import expects_cpu
from jaxqn._linalg.sparse.analysis import Sparsity
from jaxqn._linalg.sparse.detection import detect_pattern
from jaxqn._linalg.sparse.pattern import Pattern


def stated_pattern(system: System, options: Options, bounds: Any) -> Pattern | None:
    """Return the option `sparsity`, or else the pattern of the user's sparse `jacobian`, or
    None."""
    function, unknowns = options.jacobian, system.unknowns
    if options.has_pattern:
        return given_pattern(options.sparsity, unknowns)
    if not (callable(function) and wants_pattern(options, unknowns.size)):
        return None
    if isinstance(function, Blackbox):
        if is_traced((system.x0, user_leaves(system.args))):
            return None
        matrix = function.f(unknowns.unflatten(np.array(system.x0)), *on_host(system.args))
        return given_pattern(matrix, unknowns, "jacobian") if is_sparse(matrix) else None
    entries, x0, bounds = without_tangents(
        (trace_sparse_jacobian(function, system), system.x0, bounds)
    )
    if jax.eval_shape(entries.zero_output) is None:
        return None
    return detect_pattern(entries, _product_of, x0, bounds, forward=True, reverse=True)


def _product_of(jacobian: TracedFunction, x: Array, transposed: bool) -> Callable[[Array], Array]:
    """Return v ↦ J v, or the same for Jᵀ, for the sparse matrix that `jacobian` gives at x."""
    matrix = jacobian(x)
    return matrix.transposed_times if transposed else matrix.times


def may_detect(system: System, options: Options) -> bool:
    """Return whether F may be evaluated at random points, to detect its pattern.

    An F with a callback or any other effect must not be called where the user does not expect it.
    """
    program = system.function.program if system.function else None
    silent = program is not None and not (program.callbacks or program.jaxpr.effects)
    allowed = wants_pattern(options, math.inf) and not callable(options.jacobian)
    return silent and allowed and not is_sharded((system.x0, system.function))


def detect_in_f(function: Any, x0: Array, bounds: Any) -> Pattern | None:
    """Return the pattern of F's Jacobian, or None if it is dense or cannot be found."""
    modes = autodiff.supported_modes(function, x0)
    if not modes:
        return None
    function, x0, bounds = without_tangents((function, x0, bounds))
    forward, reverse = "forward" in modes, "reverse" in modes
    return detect_pattern(
        function, autodiff.product_with_jacobian, x0, bounds, forward=forward, reverse=reverse
    )


def sparsity_for(
    pattern: Pattern | None, system: System, options: Options, *, may_call_host: bool
) -> Sparsity | None:
    """Return `pattern` with the tools that may be used on it: the modes of autodiff, and SuperLU.

    SuperLU is a callback, so unless the user asks for it, it is used only if we `may_call_host`.
    """
    if pattern is None:
        return None
    pattern = options.strategy._factorised_pattern(pattern)
    if callable(options.jacobian):
        forward = reverse = True
    elif system.function is None or options.jacobian_kind == "finite-difference":
        forward, reverse = True, False
    else:
        modes = autodiff.supported_modes(system.function, system.x0)
        forward, reverse = modes != ("reverse",), "reverse" in modes
    superlu: Any = "if too wide" if may_call_host else "never"
    superlu = "always" if options.linear_solver == "superlu" else superlu
    return Sparsity(pattern, forward, reverse, superlu, expects_cpu()).decide_superlu()
