"""The choices that the options leave to jaxqn. `docs/large.md` has them as a table."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from jaxqn._frontend.options import Options
from jaxqn._linalg.sparse.analysis import Sparsity
from jaxqn._quasi_newton.gay_schnabel import GaySchnabel
from jaxqn._quasi_newton.method import Method
from jaxqn._solver.line_search.scale_free import ScaleFreeSearch
from jaxqn._solver.state.problem import KEPT_BYTES, Plan
from jaxqn._solver.strategies import Auto

# Above this size a dense step costs more than most evaluations of F.
_DENSE_SEARCH_SIZE = 128
# Above this size a dense factorisation is dear, and a sparsity pattern is looked for.
DENSE_SIZE = 1024
# Without one, the fallback is dense while its eight matrices fit into 1 GiB.
_DENSE_BYTES = 2**30 // 8
# Above this size a float64 matrix passes 800 MB, and a solve holds several.
_DENSE_LIMIT = 10_000
# Room for factors of this size takes no time to speak of, even in a solve that makes none.
_TRACED_BYTES = 2**23
# Rank-one factors of the limited-memory model. Well-preconditioned systems finish within them.
_CAPACITY = 16
# Steps kept by default. Older ones seldom stay independent enough to be kept anyway.
_DEPTH = 3
# A large black box keeps so many, if they are independent at all. Its Jacobian costs n evaluations,
# so a search that goes on for hundreds of steps is still worth dearer ones. In float32 such
# steps would teach B mostly rounding.
_DEEP, _DEEP_METHOD = 32, GaySchnabel(sigma=1e-3)
# The paper's algorithm has no test for a stall, so a count of steps must end it.
_PAPER_STEPS = 500
_TRACE_STEPS = 1000
_UNLIMITED = 2**31 - 2
# The search for an iteration ends within so many steps, which the fallback must not lack.
_ITERATION_STEPS = 2500
# Enough for a spiral to come to rest that loses a tenth in each turn.
_FLOW_STEPS = 4000


@dataclasses.dataclass(frozen=True)
class CallContext:
    """What a plan depends on beside the options.

    Attributes:
        opaque: Whether F calls Python.
        eager: Whether all values are known, so that Python can look at results.
        stepwise: Whether there is a `State`. Every call copies it, so it holds no large matrix.
        undecided: Whether a pattern will be looked for once the search needs one.
        had_factors: Whether a `Solution` that is the warm start has room for factors, or None.
    """

    n: int
    itemsize: int
    eps: float
    opaque: bool
    sharded: bool
    eager: bool
    stepwise: bool
    sparsity: Sparsity | None
    undecided: bool
    had_factors: bool | None


def make_plan(options: Options, facts: CallContext) -> Plan:
    n, sparsity = facts.n, facts.sparsity
    if options.linear_solver == "dense":
        _require_dense_fits(n, 'linear_solver="matrix-free"')
    storage: Any = "sparse" if sparsity else _storage(options, facts)
    unaided = storage == "limited" and not (options.against_factors or facts.sharded)
    if unaided and not facts.stepwise and n * n * facts.itemsize <= _DENSE_BYTES:
        storage = "mixed"
    depth = options.chosen_method._depth(n if options.is_paper and storage == "dense" else _DEPTH)
    depth, given = min(n, depth), options.limited_memory
    capacity = max(_CAPACITY, depth) if isinstance(given, bool | None) else int(given)
    depth = depth if storage == "dense" else min(depth, capacity)
    by_default = options.method == "auto" and options.strategy._search is ScaleFreeSearch
    if by_default and unaided and facts.opaque and not facts.stepwise and facts.eps < 1e-10:
        depth = _DEEP
    rows = _TRACE_STEPS
    if options.max_steps is not None and not isinstance(options.max_steps, jax.core.Tracer):
        rows = min(_capped(options.max_steps), 100 * _TRACE_STEPS)
    if traces_x := options.trace == "iterates":
        rows = min(rows, KEPT_BYTES // (n * facts.itemsize))
    plan = Plan(
        jacobian=options.jacobian_kind,
        first_model=_first_model(options, storage),
        storage=storage,
        capacity=capacity,
        depth=depth,
        trace_rows=rows + 1 if options.trace else 0,
        eps=facts.eps,
        traces_x=traces_x,
        flow=options.strategy._is_flow,
        window=options.strategy._window,
        warm=options.warm_start is not None,
        unaided=unaided,
        undecided=facts.undecided,
        sparsity=sparsity,
        detected=sparsity is not None and not (options.has_pattern or callable(options.jacobian)),
    )
    return dataclasses.replace(plan, keeps_factors=_keeps_factors(plan, facts))


def method_for(options: Options, plan: Plan) -> Method:
    return _DEEP_METHOD if plan.unaided and plan.depth > plan.capacity else options.chosen_method


def _keeps_factors(plan: Plan, facts: CallContext) -> bool:
    """A traced result has its room for factors whether or not it is used, so that must be small.
    After a warm start it has that of the earlier result, so that it can be the carry of a loop."""
    if facts.had_factors is not None and not (facts.eager or facts.stepwise):
        return facts.had_factors
    most = max(plan.model_size(facts.n) * facts.itemsize, _TRACED_BYTES)
    size = plan.factors_size * facts.itemsize
    return not facts.stepwise and 0 < size <= (KEPT_BYTES if facts.eager else most)


def _storage(options: Options, facts: CallContext) -> str:
    if options.strategy._is_flow:
        _require_dense_fits(facts.n, "sparsity")
        return "dense"
    dense = options.jacobian_kind not in ("auto", "identity") or options.limited_memory is False
    if options.limited_memory or options.preconditioner is not None:
        if dense:
            raise ValueError(
                "A preconditioner or limited_memory cannot be combined with a dense Jacobian. "
                'Use jacobian="auto" and do not set limited_memory=False.'
            )
        return "limited"
    if dense:
        _require_dense_fits(facts.n, 'jacobian="auto" and limited_memory=None, or give sparsity')
        return "dense"
    if facts.n > DENSE_SIZE:
        return "limited"
    # Beside a callback, the cost of dense algebra does not show.
    cheap = isinstance(options.strategy, Auto) and not facts.opaque
    return "mixed" if cheap and facts.n > _DENSE_SEARCH_SIZE else "dense"


def _first_model(options: Options, storage: str) -> Any:
    kind = options.jacobian_kind
    if kind in ("identity", "matrix"):
        return kind
    if options.strategy._window is not None:
        return "identity"
    if not options.strategy._search or (storage == "sparse" and kind != "auto"):
        return "none"  # The fallback begins with the true Jacobian.
    if kind != "auto" or (options.is_paper and storage == "dense"):
        return "jacobian"
    return "identity" if options.is_paper or options.preconditioner is not None else "probe"


def beats_dense(sparsity: Sparsity, n: int) -> bool:
    """Whether a pattern is of use to a system that could have dense matrices."""
    return bool(sparsity.blocks) or (n > _DENSE_SEARCH_SIZE and sparsity.size < n * n // 2)


def wants_pattern(options: Options, n: float) -> bool:
    """Whether to look for a pattern, in F or in the result of a `jacobian` function."""
    dense = options.jacobian_kind in ("finite-difference", "autodiff") or options.against_factors
    # A flow factorises in every step.
    most = _DENSE_SEARCH_SIZE if options.strategy._is_flow else DENSE_SIZE
    return isinstance(options.sparsity, str) and n > most and not dense


def budgets(options: Options, n: int) -> tuple[Any, Any, int | None]:
    """Return the most steps, the most evaluations, and any more for plain steps at the end."""
    steps, evals = options.max_steps, options.max_evals
    spare = None if options.strategy._window is None else 0
    if steps is None and evals is None and options.is_paper:
        steps = max(_PAPER_STEPS, 2 * min(n, DENSE_SIZE))
    elif steps is None and evals is None and options.strategy._is_flow:
        # The steps of a method of order 3 shrink so with the accuracy. A front needs some for each
        # node that it passes.
        finer = jnp.maximum(1e-3 / options.strategy.accuracy, 1) ** (1 / 3)  # type: ignore[attr-defined]
        steps = jnp.minimum((_FLOW_STEPS + 10 * min(n, DENSE_SIZE)) * finer, 1e9)
    elif steps is None and evals is None:
        # MINPACK's budget, with room for the fallbacks at small n and a ceiling at large n.
        evals = max(1000, 200 * (min(n, DENSE_SIZE) + 1))
        if spare is not None:
            evals, spare = evals + _ITERATION_STEPS, evals
    return _capped(steps), _capped(evals), spare


def _capped(count: Any) -> Any:
    if isinstance(count, jax.core.Tracer):
        return count
    return _UNLIMITED if count is None else int(min(float(count), _UNLIMITED))


def _require_dense_fits(n: int, remedy: str) -> None:
    if n > _DENSE_LIMIT:
        raise ValueError(
            f"A dense {n} x {n} matrix is refused: the limit is {_DENSE_LIMIT} unknowns. "
            f"For limited memory, use {remedy}."
        )
