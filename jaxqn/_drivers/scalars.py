"""The drivers of `solve_scalar`: the quick stage, and a `BracketSearch` for each entry it leaves.

One evaluation of F gives every entry its next value, and a loop runs until the slowest has ended.
So on a CPU, the search takes a large array in chunks that each have a loop of their own. That needs
an F that can be evaluated on part of the array, which `as_scalar_function` provides.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._jax import chunks
from jaxqn._jax.caches import bounded_jit
from jaxqn._jax.loops import compute_if_needed, if_any, while_any
from jaxqn._jax.pytree import Record, select, static, take_leaves
from jaxqn._jax.sharding import varying_axes
from jaxqn._jax.tracing.elementwise import as_scalar_function
from jaxqn._jax.tracing.program import Program, derivative_if_allowed
from jaxqn._jax.tracing.traced_function import TracedFunction, trace_function
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._jax.xla.one_kernel import one_kernel
from jaxqn._jax.xla.platforms import for_cpu
from jaxqn._linalg.vectors import one_if_zero
from jaxqn._solver.quick.entrywise import MOST_EVALS, solve_entries
from jaxqn._solver.scalar import exact_zero
from jaxqn._solver.scalar.bracket_search import BracketSearch, Sample
from jaxqn._solver.scalar.coupling import MESSAGE, is_coupled
from jaxqn._solver.scalar.dekker import secant_step
from jaxqn._solver.scalar.safeguarded_step import add_sample, choose_next
from jaxqn._solver.state.status import Status
from jaxqn._solver.state.thresholds import Thresholds

# On a CPU, this many entries search together. More would wait longer for the slowest.
_CHUNK = 128
# The quick stage may be in vain, so an entry takes it only with a budget this many times as large.
_SPARE_BUDGET = 7
Function = Callable[[Array], Array]


class ScalarProblems(Record):
    """The settings of each entry, as arrays of one shape.

    Attributes:
        x0: The start, if the user gave one.
        lower: The lower end of the bracket, or the lower bound. It may be infinite.
        upper: The upper one.
        is_bracket: Whether the user says that F changes sign between those two.
        eps: The largest machine epsilon of x and F.
    """

    x0: Array | None
    lower: Array
    upper: Array
    atol: Array | None
    rtol: Array
    max_evals: Array
    is_bracket: bool = static()
    eps: float = static()

    @property
    def first(self) -> Array:
        """The first point: a finite end of a bracket, or else the start, or else zero."""
        start = jnp.zeros_like(self.lower) if self.x0 is None else self.x0
        if self.is_bracket:
            start = jnp.where(jnp.isfinite(self.upper), self.upper, start)
            start = jnp.where(jnp.isfinite(self.lower), self.lower, start)
        return jnp.clip(start, self.lower, self.upper)

    def begin(self, f: Array) -> "ScalarRun":
        """Start with `f`, the value of F at the `first` point.

        The next point is the other end of a finite bracket, or else x0, or else a short step.
        """
        x, bounds = self.first, (self.lower, self.upper)
        step = self.eps**0.25 * one_if_zero(jnp.abs(x))
        search = BracketSearch.begin(Sample(x, f), step, bounds, self.eps)
        if self.is_bracket and self.x0 is not None:
            start = jnp.clip(self.x0, *bounds)
            search = search.replace(query=jnp.where(start != x, start, search.query))
        search = search.replace(query=jnp.where(self._has_finite_bracket, self.upper, search.query))
        unusable = ~jnp.isfinite(x) | (
            jnp.isnan(f) & ~self._has_finite_bracket if self.is_bracket else ~jnp.isfinite(f)
        )
        status = jnp.where(unusable, int(Status.NONFINITE_START), search.status)
        # A zero at the end of a bracket needs a check, which `_check_bracket` begins.
        is_end = self.is_bracket & ((x == self.lower) | (x == self.upper))
        status = jnp.where((f == 0) & ~is_end, int(Status.SUCCESS), status)
        status = jnp.where(self.lower <= self.upper, status, int(Status.INVALID_BOUNDS))
        return self._apply_tolerance_and_budget(
            ScalarRun(search.replace(status=status), jnp.ones_like(status))
        )

    @property
    def _has_finite_bracket(self) -> Array:
        return jnp.isfinite(self.lower) & jnp.isfinite(self.upper) & self.is_bracket

    def advance(self, run: "ScalarRun", f: Array) -> "ScalarRun":
        """Take in `f`, the value of F at the query, in the entries that are still running."""
        old, bounds, has_atol = run.search, (self.lower, self.upper), self.atol is not None
        new, usable = secant_step(old, f, bounds, has_atol)
        has_both_ends = self._has_finite_bracket & (run.count == 1)
        follows_zero_end = self.is_bracket & (run.count == 1) & (old.a.f == 0)

        def take_safeguarded_step() -> BracketSearch:
            sample = Sample(old.query, f)
            new = add_sample(old, sample, bounds)
            if self.is_bracket:
                checks = has_both_ends | follows_zero_end
                new = select(checks, _check_bracket(old, new, sample), new)
            return choose_next(old, new, bounds, has_atol)

        usable &= (new.has_bracket | ~has_both_ends) & ~follows_zero_end
        new = compute_if_needed(~usable & (old.status < 0), take_safeguarded_step, new)
        if self.is_bracket and self.x0 is not None:
            inside = (
                has_both_ends & ~new.has_zero_end & (self.lower < self.x0) & (self.x0 < self.upper)
            )
            new = new.replace(query=jnp.where(inside, self.x0, new.query))
        after = self._apply_tolerance_and_budget(ScalarRun(new, run.count + 1))
        # An entry that has ended keeps the fields of its result. The others no longer matter, and
        # keeping them too would cost a selection each.
        kept = {name: getattr(old, name) for name in ("a", "b", "query", "status")}
        ended = ScalarRun(after.search.replace(**kept), run.count)
        return select(old.status < 0, after, ended)

    def _apply_tolerance_and_budget(self, run: "ScalarRun") -> "ScalarRun":
        """End the entries that have |F| ≤ max(atol, rtol |F(first)|), or no evaluations left."""
        search = run.search
        target = self.rtol * jnp.abs(search.start.f)
        target = jnp.where((target > 0) & (target < jnp.inf), target, -1)
        target = target if self.atol is None else jnp.maximum(self.atol, target)
        running = search.status < 0
        status = jnp.where(
            running & (run.count >= self.max_evals), int(Status.MAX_EVALS), search.status
        )
        met = (jnp.abs(search.best.f) <= target) & (status != int(Status.INVALID_BOUNDS))
        status = jnp.where(met, int(Status.SUCCESS), status)
        return run.replace(search=search.replace(status=status))


def _check_bracket(old: BracketSearch, new: BracketSearch, second: Sample) -> BracketSearch:
    """Check the user's bracket, now that F is known at `old.a` and at the `second` end.

    Equal signs are a failure. If F is NaN at one end, the search goes on from the other, as it does
    when an end is infinite. If it is zero at one, `exact_zero.py` takes over.
    """
    first, is_first_nan = old.a, jnp.isnan(old.a.f)
    has_one_sign = ~(new.has_bracket | jnp.isnan(second.f) | is_first_nan)
    status = jnp.where(has_one_sign, int(Status.NO_SIGN_CHANGE), old.status)
    status = jnp.where(is_first_nan & jnp.isnan(second.f), int(Status.NAN_IN_BRACKET), status)
    a, start = select(is_first_nan, (second, second), (new.a, new.start))
    checked = new.replace(a=a, start=start, status=status)

    zero, end = select(first.f == 0, (first, second), (second, first))
    end = end.replace(f=jnp.where(end.f == 0, jnp.nan, end.f))
    with_zero = exact_zero.begin(new.replace(status=old.status), zero, end, old.c)
    return select(zero.f == 0, with_zero, checked)


class ScalarRun(Record):
    """The `search` of each entry, and the `count` of its evaluations."""

    search: BracketSearch
    count: Array

    @property
    def result(self) -> "ScalarResults":
        return ScalarResults(self.search.best, self.search.status, self.count)


class ScalarResults(Record):
    """For each entry: the `best` sample, its `status`, and the `count` of evaluations."""

    best: Sample
    status: Array
    count: Array


def _search(function: Function, problems: ScalarProblems) -> ScalarResults:
    """Run the compiled loop until all entries have ended."""

    def step(run: ScalarRun) -> ScalarRun:
        return problems.advance(run, compute_once(function(run.search.query)))

    first = problems.begin(function(problems.first))
    return while_any(lambda run: run.search.status < 0, step, first).result


def _quick_stage(function: Function, problems: ScalarProblems) -> ScalarResults:
    """Return the proven roots. The other entries are still running, with their counts so far."""
    has_budget = problems.max_evals >= _SPARE_BUDGET * MOST_EVALS
    bounds, limits = (problems.lower, problems.upper), Thresholds(problems.eps)
    best, is_proven, count = solve_entries(function, problems.first, bounds, has_budget, limits)
    status = jnp.where(is_proven, jnp.int32(Status.SUCCESS), jnp.int32(Status.RUNNING))
    return ScalarResults(best, status, count)


def _search_rest(function: Function, problems: ScalarProblems, old: ScalarResults) -> ScalarResults:
    """Search from x₀ in the entries that the quick stage has left running."""
    new = _search(function, problems.replace(max_evals=problems.max_evals - old.count))
    return select(old.status < 0, new.replace(count=old.count + new.count), old)


def _has_quick_stage(program: Program, function: Function, problems: ScalarProblems) -> bool:
    """Return whether only a start is given, and F has a derivative and calls no Python."""
    if problems.is_bracket or problems.atol is not None or program.callbacks:
        return False
    slope = derivative_if_allowed(lambda x: [function(x)], problems.lower, (True,), "forward")
    return slope is not None


def _solve_together(
    program: Program, function: Function, problems: ScalarProblems
) -> ScalarResults:
    if not _has_quick_stage(program, function, problems):
        return _search(function, problems)
    results = _quick_stage(function, problems)
    return if_any(results.status < 0, lambda old: _search_rest(function, problems, old), results)


def _solve_one(pair: tuple[TracedFunction, ScalarProblems]) -> ScalarResults:
    return _solve_together(pair[0].program, lambda x: pair[0](x)[0], pair[1])


def _solve_batch(
    pair: tuple[TracedFunction, ScalarProblems], mapped: tuple[bool, ...]
) -> ScalarResults:
    """Solve a batch. On a CPU, the search takes it in chunks that stay in the cache."""
    (rows, assemble), program = take_leaves(pair, mapped), pair[0].program

    def batch_of(rows: list[Array]) -> tuple[Function, ScalarProblems]:
        problems = jax.vmap(lambda row: assemble(row)[1])(rows)
        return lambda x: jax.vmap(lambda row, x: assemble(row)[0](x)[0])(rows, x), problems

    def as_kernel(search: Callable[..., ScalarResults], rows: list[Array], *more: Any) -> Any:
        return one_kernel(lambda rows, *more: search(*batch_of(rows), *more), rows, *more)

    size, length = rows[0].shape[0], max(_CHUNK // max(program.jaxpr.outvars[0].aval.size, 1), 1)
    if not for_cpu() or chunks.must_stay_whole(pair) or size <= length:
        return _solve_together(program, *batch_of(rows))
    if not _has_quick_stage(program, *batch_of(rows)):
        return chunks.map_chunks(lambda rows, _: as_kernel(_search, rows), rows, length)
    results = _quick_stage(*batch_of(rows))
    is_open = jnp.any(results.status.reshape(size, -1) < 0, axis=1)
    return chunks.update_in_chunks(
        lambda old, rows, _: as_kernel(_search_rest, rows, old), results, rows, is_open, length
    )


_solve = chunks.with_batch_rule(_solve_one, _solve_batch)


@bounded_jit
def solve(function: TracedFunction, problems: ScalarProblems) -> tuple[ScalarResults, Array]:
    """Solve problems that have no tangents, and return whether F mixes their entries too.

    If it does, all have failed. If its program shows that it cannot, they are solved in chunks.
    """
    x, bounds = problems.lower, (problems.lower, problems.upper)
    is_single = all(not jax.export.is_symbolic_dim(n) and n <= 1 for n in x.shape) or not x.size
    parts = None if is_single else as_scalar_function(lambda x: function(x)[0], x)
    if parts is not None:
        whole = chunks.must_stay_whole((function, problems)) or x.size <= _CHUNK or varying_axes(x)
        results = _solve((function, problems)) if whole else _solve_in_chunks(parts, problems)
        return results, jnp.bool_(False)
    results = _solve((function, problems))
    if is_single:
        return results, jnp.bool_(False)
    is_root, limits = results.status == int(Status.SUCCESS), Thresholds(problems.eps)
    mixes = is_coupled(lambda x: function(x)[0], results.best, is_root, bounds, limits)
    return results.replace(status=jnp.where(mixes, int(Status.STALLED), results.status)), mixes


def _solve_in_chunks(parts: tuple[Any, list[Array]], problems: ScalarProblems) -> ScalarResults:
    """Solve with the `parts` of F that `as_scalar_function` has returned."""
    shape = problems.lower.shape

    def one(operands: list[Array], problems: ScalarProblems) -> ScalarResults:
        return _solve(
            (trace_function(lambda x: (parts[0](x, operands),), problems.lower), problems)
        )

    operands, problems = jax.tree.map(
        lambda a: a.reshape(-1) if a.ndim else a, (parts[1], problems)
    )
    results = jax.vmap(one, ([0 if a.ndim else None for a in operands], 0))(operands, problems)
    return jax.tree.map(lambda a: a.reshape(shape), results)


def solve_on_host(
    evaluate: Callable[[np.ndarray], Any], problems: ScalarProblems, first: Any
) -> ScalarResults:
    """Solve with a loop in Python that calls `evaluate`. `first` is F at `problems.first`.

    An entry that has ended is evaluated again with the others. If its value then changes, one more
    call tells whether F is random, or mixes the entries.
    """
    run, x, f, is_random = _begin(problems, first), np.array(problems.first), first, False
    while np.any(np.asarray(run.search.status) < 0):
        old_x, old_f, x = x, f, np.array(run.search.query)
        f, least = evaluate(x.copy()), Thresholds(problems.eps).noise * np.abs(first)
        with np.errstate(invalid="ignore"):
            has_changed = np.any((x == old_x) & (np.abs(f - old_f) > least))
        if has_changed and not is_random:
            is_random = not np.array_equal(evaluate(x.copy()), f, equal_nan=True)
            if not is_random:
                raise ValueError(MESSAGE)
        run = _advance(problems, run, f)
    return run.result


_begin, _advance = jax.jit(ScalarProblems.begin), jax.jit(ScalarProblems.advance)
