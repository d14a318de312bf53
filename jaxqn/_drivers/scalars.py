"""The drivers of `solve_scalar`: an `BracketSearch` for each entry, and no other stage."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._jax import chunks
from jaxqn._jax.caches import bounded_jit
from jaxqn._jax.loops import compute_if_needed, while_any
from jaxqn._jax.pytree import Record, select, static, take_leaves
from jaxqn._jax.sharding import varying_axes
from jaxqn._jax.tracing.elementwise import as_scalar_function
from jaxqn._jax.tracing.traced_function import TracedFunction, trace_function
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._jax.xla.one_kernel import one_kernel
from jaxqn._linalg.vectors import one_if_zero
from jaxqn._solver.scalar.bracketing import BracketSearch, Sample
from jaxqn._solver.scalar.dekker import secant_step
from jaxqn._solver.state.status import Status

# On a CPU, so many entries search together. More would wait longer for the slowest.
_CHUNK = 128
Function = Callable[[Array], Array]


class ScalarProblems(Record):
    """The settings of each entry. `lower` and `upper` are the ends, if there is a `bracket`."""

    x0: Array | None
    lower: Array
    upper: Array
    atol: Array | None
    rtol: Array
    max_evals: Array
    bracket: bool = static()
    eps: float = static()

    @property
    def first(self) -> Array:
        """The first point: the start, a finite end, or zero."""
        start = jnp.zeros_like(self.lower) if self.x0 is None else self.x0
        if self.bracket:
            start = jnp.where(jnp.isfinite(self.upper), self.upper, start)
            start = jnp.where(jnp.isfinite(self.lower), self.lower, start)
        return jnp.clip(start, self.lower, self.upper)

    def opened(self, f: Array) -> "ScalarRun":
        """Begin with F at the `first` point."""
        x, bounds = self.first, (self.lower, self.upper)
        step = self.eps**0.25 * one_if_zero(jnp.abs(x))
        interval = BracketSearch.opened(Sample(x, f), step, bounds, self.eps)
        if self.bracket and self.x0 is not None:
            start = jnp.clip(self.x0, *bounds)
            interval = interval.replace(query=jnp.where(start != x, start, interval.query))
        interval = interval.replace(query=jnp.where(self._closed, self.upper, interval.query))
        unusable = ~jnp.isfinite(x) | (
            jnp.isnan(f) & ~self._closed if self.bracket else ~jnp.isfinite(f)
        )
        status = jnp.where(unusable, int(Status.NONFINITE_START), interval.status)
        status = jnp.where(f == 0, int(Status.SUCCESS), status)
        status = jnp.where(self.lower <= self.upper, status, int(Status.INVALID_BOUNDS))
        return self._concluded(ScalarRun(interval.replace(status=status), jnp.ones_like(status)))

    @property
    def _closed(self) -> Array:
        return jnp.isfinite(self.lower) & jnp.isfinite(self.upper) & self.bracket

    def told(self, run: "ScalarRun", f: Array) -> "ScalarRun":
        old, bounds, exact = run.interval, (self.lower, self.upper), self.atol is not None
        new, usable = secant_step(old, f, bounds, exact)
        at_ends = self._closed & (run.count == 1)

        def carefully() -> BracketSearch:
            new = old.told(f, bounds, exact)
            return select(at_ends, self._at_both_ends(old, new, f), new) if self.bracket else new

        usable &= new.held | ~at_ends
        new = compute_if_needed(~usable & (old.status < 0), carefully, new)
        if self.bracket and self.x0 is not None:
            inside = at_ends & (self.lower < self.x0) & (self.x0 < self.upper)
            new = new.replace(query=jnp.where(inside, self.x0, new.query))
        after = self._concluded(ScalarRun(new, run.count + 1))
        # An entry that has ended keeps its result. The rest of its state no longer matters.
        kept = {name: getattr(old, name) for name in ("a", "b", "query", "status")}
        ended = ScalarRun(after.interval.replace(**kept), run.count)
        return select(old.status < 0, after, ended)

    def _at_both_ends(self, old: BracketSearch, new: BracketSearch, f: Array) -> BracketSearch:
        """Judge the bracket. An end at which F is NaN is as one that is infinite."""
        upper, lost = Sample(self.upper, f), jnp.isnan(old.a.f)
        status = jnp.where(new.held | jnp.isnan(f), new.status, int(Status.NO_SIGN_CHANGE))
        status = jnp.where(
            lost, jnp.where(jnp.isnan(f), int(Status.NAN_IN_BRACKET), old.status), status
        )
        new = new.replace(status=jnp.where(f == 0, int(Status.SUCCESS), status))
        return new.replace(
            a=select(lost | (f == 0), upper, new.a), start=select(lost, upper, new.start)
        )

    def _concluded(self, run: "ScalarRun") -> "ScalarRun":
        interval = run.interval
        target = self.rtol * jnp.abs(interval.start.f)
        target = jnp.where((target > 0) & (target < jnp.inf), target, -1)
        target = target if self.atol is None else jnp.maximum(self.atol, target)
        running = interval.status < 0
        status = jnp.where(
            running & (run.count >= self.max_evals), int(Status.MAX_EVALS), interval.status
        )
        met = (jnp.abs(interval.best.f) <= target) & (status != int(Status.INVALID_BOUNDS))
        status = jnp.where(met, int(Status.SUCCESS), status)
        return run.replace(interval=interval.replace(status=status))


class ScalarRun(Record):
    interval: BracketSearch
    count: Array

    @property
    def result(self) -> "ScalarResults":
        return ScalarResults(self.interval.best, self.interval.status, self.count)


class ScalarResults(Record):
    best: Sample
    status: Array
    count: Array


def _search(function: Function, entries: ScalarProblems) -> ScalarResults:
    def step(run: ScalarRun) -> ScalarRun:
        return entries.told(run, compute_once(function(run.interval.query)))

    first = entries.opened(function(entries.first))
    return while_any(lambda run: run.interval.status < 0, step, first).result


def _solve_one(pair: tuple[TracedFunction, ScalarProblems]) -> ScalarResults:
    return _search(lambda x: pair[0](x)[0], pair[1])


def _solve_batch(
    pair: tuple[TracedFunction, ScalarProblems], mapped: tuple[bool, ...]
) -> ScalarResults:
    """Solve a batch, on a CPU in chunks that stay in its cache."""
    rows, assemble = take_leaves(pair, mapped)
    size, each = len(rows[0]), pair[0].program.jaxpr.outvars[0].aval.size
    length = max(_CHUNK // max(each, 1), 1)

    def chunk(rows: list[Array]) -> ScalarResults:
        entries = jax.vmap(lambda row: assemble(row)[1])(rows)
        return _search(lambda x: jax.vmap(lambda row, x: assemble(row)[0](x)[0])(rows, x), entries)

    if size <= length or not chunks.on_cpu() or chunks.is_sharded(pair):
        return chunk(rows)
    return chunks.map_chunks(lambda rows, _: one_kernel(chunk, rows), rows, length)


_solve = chunks.with_batch_rule(_solve_one, _solve_batch)


@bounded_jit
def solve(function: TracedFunction, entries: ScalarProblems) -> ScalarResults:
    """Solve entries that have no tangents. An elementwise F lets each go at its own pace."""
    x = entries.lower
    whole = x.size <= _CHUNK or varying_axes(x) or chunks.is_sharded((function, entries))
    if whole or (parts := as_scalar_function(lambda x: function(x)[0], x)) is None:
        return _solve((function, entries))

    def one(operands: list[Array], entries: ScalarProblems) -> ScalarResults:
        return _solve((trace_function(lambda x: (parts[0](x, operands),), entries.lower), entries))

    operands, entries = jax.tree.map(lambda a: a.reshape(-1) if a.ndim else a, (parts[1], entries))
    results = jax.vmap(one, ([0 if a.ndim else None for a in operands], 0))(operands, entries)
    return jax.tree.map(lambda a: a.reshape(x.shape), results)


def solve_on_host(
    evaluate: Callable[[np.ndarray], Any], entries: ScalarProblems, first: Any
) -> ScalarResults:
    """Call F in Python, given its value at the `first` point."""
    run = _begin(entries, first)
    while np.any(np.asarray(run.interval.status) < 0):
        run = _advance(entries, run, evaluate(np.array(run.interval.query)))
    return run.result


_begin, _advance = jax.jit(ScalarProblems.opened), jax.jit(ScalarProblems.told)
