"""Gaussian elimination of the unknowns with few neighbours, before the rest is factorised.

It goes in rounds. Each picks an *independent set* of pivots: unknowns k of which no two are
neighbours in the
graph of the matrix. Their updates

    aᵢⱼ ← aᵢⱼ − aᵢₖ aₖⱼ / aₖₖ

do not depend on each other, so they are done all at once. On a chain this is cyclic reduction. A
tree vanishes in a few rounds with no fill, however wide its band is, and a mesh shrinks to about
half.

The pivots are on the diagonal, with no search. A tiny one is replaced by √ε.
"""

import dataclasses
from collections.abc import Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxqn._jax.loops import scan
from jaxqn._jax.pytree import Record
from jaxqn._jax.xla.fusion import compute_once
from jaxqn._linalg.sparse.pattern import Pattern, add_at, constant, take

# The most neighbours of a pivot. Its elimination takes the square of that many updates.
_MOST_NEIGHBOURS = 16
# The most updates in all. Each puts 16 bytes of indices into the program.
_MOST_UPDATES = 2**22
# A round must remove this share of the unknowns that are left.
_LEAST_SHARE = 0.02
# One update, with its part in the solves, takes as long as this many operations of a band LU.
_UPDATE_COST = 400


@dataclasses.dataclass(frozen=True)
class EliminationRound:
    """One round. Unknowns have their original numbers, except in `graph`.

    Attributes:
        pivots: The unknowns that it eliminates.
        links: Two rows, with a column (k, i) for each neighbour i of each pivot k, sorted by k.
        left: The unknowns that remain.
        graph: The pattern of the remaining matrix, with its fill, numbered as in `left`.
        updates: The number of updates in this and all earlier rounds.
    """

    pivots: np.ndarray
    links: np.ndarray
    left: np.ndarray
    graph: Pattern
    updates: int

    @property
    def cost(self) -> int:
        return _UPDATE_COST * self.updates


def elimination_rounds(graph: Pattern, has_pivot: np.ndarray) -> Iterator[EliminationRound]:
    """Yield rounds for a symmetric pattern with a full diagonal, for as long as they are
    worthwhile.

    `has_pivot` flags the unknowns whose diagonal entry is in the pattern of the matrix itself.
    """
    left, updates = np.arange(graph.n, dtype=np.int32), 0
    while graph.n > _MOST_NEIGHBOURS:
        chosen = _independent_set(graph, has_pivot[left])
        updates += int(np.sum((graph.row_counts[chosen] - 1) ** 2))
        if not _LEAST_SHARE <= chosen.mean() < 1 or updates > _MOST_UPDATES:
            return
        linked = chosen[graph.rows] & (graph.rows != graph.columns)
        links = left[np.stack([graph.rows[linked], graph.columns[linked]])]
        kept = graph.matrix()[~chosen]
        filled = (kept[:, ~chosen] + kept[:, chosen] @ kept[:, chosen].T).tocoo()
        graph = Pattern(filled.shape[0], *filled.coords)
        yield EliminationRound(left[chosen], links, left := left[~chosen], graph, updates)


def _independent_set(graph: Pattern, allowed: np.ndarray) -> np.ndarray:
    """Choose pivots greedily, among the `allowed` unknowns that have the fewest neighbours."""
    degrees, chosen = graph.row_counts - 1, np.zeros(graph.n, bool)
    if not allowed.any():
        return chosen
    few = min(max(np.quantile(degrees[allowed], 0.3), 2), _MOST_NEIGHBOURS)
    candidates = np.flatnonzero(allowed & (degrees <= few))
    blocked, starts = np.zeros(graph.n, bool), graph.starts.tolist()
    for node in candidates.tolist():
        if not blocked[node]:
            chosen[node] = blocked[graph.columns[starts[node] : starts[node + 1]]] = True
    return chosen


class ReducedFactors(Record):
    """The factors of the rounds, and of what they leave.

    Attributes:
        scales: 1 / aₖₖ for each pivot k, and zero for the other unknowns.
        lower: aᵢₖ / aₖₖ for each link (k, i), cut into chunks.
        upper: aₖᵢ / aₖₖ in the same way.
        core: The factors of the remaining matrix.
    """

    scales: Array
    lower: Array
    upper: Array
    core: Any


class ReducedSystem:
    """A `Factoriser` that does the rounds `steps`, and gives the rest to the factoriser `core`.

    The updates are cut into chunks of one size, none of which spans two rounds. So the program is
    one loop, however many rounds there are.
    """

    def __init__(self, pattern: Pattern, steps: list[EliminationRound], core: Any) -> None:
        n, last, self._core = pattern.n, steps[-1], core
        self._left, self._pivots = last.left, np.concatenate([step.pivots for step in steps])
        links = np.concatenate([step.links for step in steps], axis=1)
        remains = last.left[last.graph.rows], last.left[last.graph.columns]
        parts = links, links[::-1], (self._pivots, self._pivots), remains
        filled = Pattern(n, *np.concatenate(parts, axis=1))
        self._sources = np.full(len(filled), len(pattern), np.int32)
        self._sources[filled.positions(pattern.rows, pattern.columns)] = range(len(pattern))
        self._remains, self._diagonal = filled.positions(*remains), np.zeros(n, np.int32)
        self._diagonal[self._pivots] = filled.positions(self._pivots, self._pivots)
        tables = [self._tables(filled, *step.links) for step in steps]
        self._links = _cut_into_chunks([links for links, _ in tables], max(len(filled), n))
        self._updates = _cut_into_chunks([updates for _, updates in tables], len(filled))
        self.size = core.size + n + 2 * self._links[:, 0].size

    def _tables(self, filled: Pattern, k: np.ndarray, i: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the index tables of one round, given its links (k, i) and the pattern with all
        fill.

        The first has a column for each link: k, i, and the positions of aᵢₖ and aₖᵢ. The second has
        one for each update: the positions of aᵢⱼ, aᵢₖ, aₖⱼ and aₖₖ.
        """
        below, beside = filled.positions(i, k), filled.positions(k, i)
        first, count = np.searchsorted(k, k), np.bincount(k)[k]
        a = np.repeat(np.arange(len(k)), count)
        b = first[a] + np.arange(len(a)) - np.repeat(np.cumsum(count) - count, count)
        updates = filled.positions(i[a], i[b]), below[a], beside[b], self._diagonal[k[a]]
        return np.stack([k, i, below, beside]), np.stack(updates)

    def factorise(self, values: Array) -> ReducedFactors:
        least = float(jnp.finfo(values.dtype).eps) ** 0.5

        def reciprocal(pivots: Array) -> Array:
            return 1 / jnp.where(jnp.abs(pivots) < least**1.5, least, pivots)

        def update(entries: Array, places: Array) -> tuple[Array, None]:
            below, beside, pivots = (take(entries, row) for row in places[1:])
            return add_at(
                entries, places[0], compute_once(-below * beside * reciprocal(pivots))
            ), None

        entries = scan(update, take(values, self._sources), constant(self._updates))[0]
        pivots = take(entries, self._diagonal[self._pivots])
        scales = add_at(
            jnp.zeros(len(self._diagonal), values.dtype), self._pivots, reciprocal(pivots)
        )
        lower, upper = (
            take(entries, self._links[:, row]) * take(scales, self._links[:, 0]) for row in (2, 3)
        )
        core = self._core.factorise(take(entries, self._remains))
        return ReducedFactors(scales, lower, upper, core)

    def solve(self, factors: ReducedFactors, b: Array, transposed: bool) -> Array:
        """Substitute forwards, solve the core, and substitute back. The transpose swaps L and U."""

        def subtract(v: Array, chunk: tuple[Array, ...]) -> tuple[Array, None]:
            source, target, multipliers = chunk
            return add_at(v, target, compute_once(-multipliers * take(v, source))), None

        pivots, others = constant(self._links[:, 0]), constant(self._links[:, 1])
        lower, upper = (factors.lower, factors.upper)[:: -1 if transposed else 1]
        y = scan(subtract, b, (pivots, others, lower))[0]
        rest = self._core.solve(factors.core, take(y, self._left), transposed)
        x = add_at(factors.scales * y, self._left, rest)
        return scan(subtract, x, (others, pivots, upper), reverse=True)[0]


def _cut_into_chunks(tables: list[np.ndarray], padding: int) -> np.ndarray:
    """Cut the tables of the rounds, which have a column for each item, into chunks of one size.

    The last chunk of each round is filled up with the index `padding`. The size is chosen so that
    about a quarter at most is padding.
    """
    total = sum(table.shape[1] for table in tables)
    size = min(max(total // (4 * len(tables)), 64), 4096)
    padded = [np.pad(t, ((0, 0), (0, -t.shape[1] % size)), constant_values=padding) for t in tables]
    joined = np.concatenate(padded, axis=1).astype(np.int32)
    return joined.reshape(len(joined), -1, size).swapaxes(0, 1)
