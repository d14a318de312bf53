"""`solve_scalar`. The search is in `_solver/scalar`, and its loops in `_drivers/scalars.py`."""

import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxqn._api.dispatch import warn_of_failure
from jaxqn._api.results import Solution
from jaxqn._derivative.implicit import has_derivative
from jaxqn._derivative.scalar_roots import elementwise_roots
from jaxqn._drivers import scalars
from jaxqn._drivers.scalars import ScalarProblems, ScalarResults
from jaxqn._frontend.arguments import Args, as_tuple, trace_with_args
from jaxqn._frontend.blackbox import Blackbox, on_host
from jaxqn._frontend.options import require_failed_derivative
from jaxqn._frontend.system import Residual, refuse_refs
from jaxqn._jax.checks import require
from jaxqn._jax.debug_modes import without_debug_modes
from jaxqn._jax.layout import as_arrays, namespace
from jaxqn._jax.sharding import (
    Axes,
    explicit_shardings,
    mark_varying,
    trace_with_all_axes,
    with_shardings,
)
from jaxqn._jax.tracing.callback import with_original_errors
from jaxqn._jax.tracing.traced_function import (
    TracedFunction,
    inside_jit,
    is_traced,
    without_tangents,
)
from jaxqn._jax.user_trees import user_leaves
from jaxqn._solver.scalar import coupling


@without_debug_modes
def solve_scalar(
    f: Callable[..., Any],
    x0: ArrayLike | None = None,
    args: Any = (),
    *,
    bracket: tuple[ArrayLike, ArrayLike] | None = None,
    bounds: tuple[Any, Any] | None = None,
    atol: ArrayLike | None = None,
    rtol: ArrayLike = 0.0,
    max_evals: ArrayLike = 1000,
    failed_derivative: str = "nan",
) -> Solution:
    """Solve f(x, *args) = 0 in each entry of an array, from a start, a bracket, or both.

    It works under `jit`, `vmap` and `shard_map`, and `x` of the result can be differentiated.

    Args:
        f: An elementwise function. x has the shape to which x0, the ends and f's result broadcast.
        x0: The starts, which are real.
        args: Further arguments of f, as for `solve`.
        bracket: Two ends at which F has opposite signs, in either order. They may be infinite.
        bounds: A pair (lower, upper) within which f is called, for a start without a bracket.
        atol: Success means |F| <= max(atol, rtol |F(x0)|). With None it means a change of sign
            over a tiny interval, over which |F| has shrunk.
        rtol: See `atol`.
        max_evals: The most calls of f for each entry. It and the tolerances may be arrays.
        failed_derivative: As for `solve`, entry by entry.

    Returns:
        A `Solution` with a status and a count for each entry.
    """
    f, args = Residual(f, has_aux=False).f, as_tuple(args)
    if isinstance(f, Blackbox) and f.has_aux:
        raise TypeError("solve_scalar returns no aux. Make the blackbox without it.")
    require_failed_derivative(failed_derivative)
    problems = _check_arguments(x0, bracket, bounds, atol, rtol, max_evals)
    given = problems, user_leaves(args)
    if isinstance(f, Blackbox) and not (is_traced(given) or inside_jit()):
        return _solution(_on_host(f, on_host(args), problems))
    function, problems = trace_with_all_axes(
        lambda axes: _trace(f, args, problems, axes), given, lambda pair: pair
    )
    results, is_coupled = with_original_errors(
        function.program.callbacks, lambda: scalars.solve(*without_tangents((function, problems)))
    )
    if not is_traced(is_coupled) and is_coupled:
        raise ValueError(coupling.MESSAGE)
    if is_traced(function):
        is_root = has_derivative(results.status, failed_derivative)
        x = elementwise_roots(failed_derivative != "zero", function, results.best.x, is_root)
        results = results.replace(best=results.best.replace(x=x))
    return _solution(results)


def _check_arguments(
    x0: Any, bracket: Any, bounds: Any, atol: Any, rtol: Any, max_evals: Any
) -> ScalarProblems:
    """Check the arguments of `solve_scalar`, and return them as arrays of one floating-point
    dtype."""
    if x0 is None and bracket is None:
        raise TypeError("solve_scalar needs a start x0, a bracket, or both.")
    if bracket is not None and bounds is not None:
        raise TypeError("A bracket is its own bounds. Give one or the other.")
    name, ends = (
        ("bounds", (None, None) if bounds is None else bounds)
        if bracket is None
        else ("bracket", bracket)
    )
    is_sequence = isinstance(ends, Sequence) or getattr(ends, "ndim", 0) > 0
    if not is_sequence or len(ends) != 2:
        raise TypeError(f"{name} must be a pair (lower, upper), got {ends!r}.")
    lower, upper = (-np.inf if ends[0] is None else ends[0]), np.inf if ends[1] is None else ends[1]
    if isinstance(x0, tuple) and len(x0) == 2:
        raise TypeError(
            f"x0 is the pair {x0!r}. Give a bracket as bracket=..., or starts as an array."
        )
    xp = namespace((x0, lower, upper))
    arrays = [_one_array(*pair) for pair in ((x0, "x0"), (lower, name), (upper, name))]
    dtype = jnp.result_type(1.0, *(a for a in arrays if a is not None))
    if dtype.kind == "c":
        raise TypeError("solve_scalar needs real numbers. For a complex unknown, use jaxqn.solve.")
    start = None if x0 is None else xp.asarray(arrays[0], dtype)
    lower, upper = (xp.asarray(a, dtype) for a in arrays[1:])
    if bracket is not None:
        lower, upper = xp.minimum(lower, upper), xp.maximum(lower, upper)
    elif not is_traced((lower, upper)) and not np.all(np.asarray(lower) <= np.asarray(upper)):
        raise ValueError("bounds must have lower <= upper, and no NaN, in every entry.")
    require("atol", 0 if atol is None else atol, lambda v: v >= 0, "zero or more")
    require("rtol", rtol, lambda v: v >= 0, "zero or more")
    require("max_evals", max_evals, lambda v: (v >= 1) & (v == np.floor(v)), "a whole number >= 1")
    atol, rtol = (t if t is None else namespace(t).asarray(t, dtype) for t in (atol, rtol))
    most = namespace(max_evals).minimum(max_evals, 2**30).astype(np.int32)
    return ScalarProblems(
        x0=start,
        lower=lower,
        upper=upper,
        atol=atol,
        rtol=rtol,
        max_evals=most,
        is_bracket=bracket is not None,
        eps=float(np.finfo(dtype).eps),
    )


def _one_array(value: Any, name: str) -> Any:
    """Return `value` as an array. None stays, and so does a number, to take the arrays' dtype."""
    if value is None or isinstance(value, int | float | complex):
        return value
    array = as_arrays(value, name)
    if not hasattr(array, "dtype"):
        raise TypeError(
            f"{name} must be a number or an array, got {value!r}. For a pytree, use jaxqn.solve."
        )
    return array


def _broadcast(problems: ScalarProblems, *shapes: tuple[int, ...]) -> ScalarProblems:
    """Broadcast all settings to one shape, which the further `shapes` also broadcast to."""
    try:
        shape = jnp.broadcast_shapes(*shapes, *(a.shape for a in jax.tree.leaves(problems)))
    except ValueError as error:
        raise ValueError(
            f"x0, the ends, the tolerances and F must broadcast to one shape: {error}"
        ) from None
    is_symbolic = any(map(jax.export.is_symbolic_dim, shape))
    return jax.tree.map(
        lambda a: (jnp if is_symbolic else namespace(a)).broadcast_to(a, shape), problems
    )


def _trace(
    f: Callable[..., Any], args: Args, problems: ScalarProblems, axes: Axes, is_retry: bool = False
) -> tuple[TracedFunction, ScalarProblems]:
    """Trace f, and once more if its result shows that x needs a larger shape or a sharding."""
    problems, results = mark_varying(_split_alike(_broadcast(problems)), axes), []

    def residual(x: Array, *args: Any) -> tuple[Array]:
        value = f(x, *args)
        if getattr(value, "dtype", None) == np.bool_:
            raise TypeError("f returns booleans. It must return a residual, which changes sign.")
        results.append(_real(as_arrays(value, "The result of f")))
        return mark_varying((jnp.asarray(results[-1], x.dtype),), axes)

    function = trace_with_args(residual, problems.lower, args, lifted="fciu")[0]
    if jax.__version_info__ < (0, 12):
        refuse_refs(function)  # There, a ref cannot pass through our rule for `vmap`.
    wider = _split_alike(_broadcast(problems, results[-1].shape), results[-1])
    kinds = ((p.lower.shape, explicit_shardings(p.lower)) for p in (wider, problems))
    if not is_retry and operator.ne(*kinds):
        return _trace(f, args, wider, axes, is_retry=True)
    _require_elementwise(results[-1].shape, problems)
    return function, problems.replace(eps=max(problems.eps, float(np.finfo(results[-1].dtype).eps)))


def _split_alike(problems: ScalarProblems, result: Any = None) -> ScalarProblems:
    """Give all settings the sharding of the first of them, or of F's `result`, that has one."""
    has_shape = result is not None and result.shape == problems.lower.shape
    sharding = next(
        filter(None, explicit_shardings((problems, result if has_shape else None))), None
    )
    return with_shardings(problems, [sharding] * len(jax.tree.leaves(problems)))


def _require_elementwise(shape: tuple[int, ...], problems: ScalarProblems) -> None:
    if shape != problems.lower.shape:
        raise ValueError(
            f"f must be elementwise, but returns the shape {shape} for an x of shape "
            f"{problems.lower.shape}. Return a value for each entry of x, in that shape."
        )


def _real(value: Any) -> Any:
    if not hasattr(value, "dtype") or value.dtype.kind not in "fiu":
        raise TypeError("For solve_scalar, f must return one array of real numbers.")
    return value


def _on_host(box: Blackbox, args: Args, problems: ScalarProblems) -> ScalarResults:
    """Solve with a black box outside `jit`, by a loop in Python."""

    def evaluate(x: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            value = _real(np.asarray(box.run(x, *args))).astype(x.dtype)
        return value.reshape(x.shape) if value.size == x.size else value

    problems = _broadcast(problems)
    first = evaluate(np.array(problems.first))
    _require_elementwise(first.shape, problems := _broadcast(problems, first.shape))

    def evaluate_entries(x: np.ndarray) -> np.ndarray:
        _require_elementwise((value := evaluate(x)).shape, problems)
        return value

    return scalars.solve_on_host(evaluate_entries, problems, first)


def _solution(results: ScalarResults) -> Solution:
    solution = Solution(
        x=results.best.x,
        residual=results.best.f,
        aux=None,
        status=results.status,
        num_steps=results.count - 1,
        num_evals=results.count,
        num_jacobians=0 * results.count,
        trace=None,
        _warm=None,
    )
    return warn_of_failure(solution)
