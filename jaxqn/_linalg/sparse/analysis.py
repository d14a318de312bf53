"""The choice of a colouring and a factorisation for a sparsity pattern.

The factorisation is the first of these that applies:

1. Many small independent blocks are inverted one by one (`blocks.py`).
2. If the matrix is small, or has a narrow band after reordering, it gets a band LU, with a dense
   border for a few long rows and columns (`bordered.py`).
3. Otherwise, unknowns with few neighbours are eliminated first (`elimination.py`), for as many
   rounds as give the least estimated cost, and the rest gets a band LU.
4. If no band fits into memory, SuperLU on the host takes over where that is allowed (`superlu.py`),
   and otherwise a Krylov method (`iterative.py`).

If most of the diagonal is zero, the rows are first permuted by a bipartite matching.
"""

import dataclasses
import functools
from typing import Any, Literal, Protocol

import numpy as np
from jax import Array
from scipy.sparse.csgraph import maximum_bipartite_matching

from jaxqn._jax.pickling import PickledByName
from jaxqn._jax.tracing.autodiff import product_with_jacobian, supported_modes
from jaxqn._jax.tracing.traced_function import TracedFunction
from jaxqn._linalg.sparse import elimination
from jaxqn._linalg.sparse.blocks import Blocks
from jaxqn._linalg.sparse.bordered import Bordered, Ordering
from jaxqn._linalg.sparse.colouring import Colouring
from jaxqn._linalg.sparse.iterative import Iterative
from jaxqn._linalg.sparse.pattern import Pattern, take
from jaxqn._linalg.sparse.superlu import SuperLU

# A pattern is too wide for factors in JAX beyond 512 MiB in float64, or a few seconds on a CPU.
_MOST_ENTRIES, _MOST_OPERATIONS = 2**26, 1e11
# A factorisation with fewer operations than this is too quick to be worth improving.
_FEW_OPERATIONS = 1e7
# Up to this width the band is factorised whole, with pivoting throughout.
_NARROW = 32
# If the band is over this share of n, or wider than this, even SuperLU's factors are nearly dense.
_WIDE_SHARE, _WIDEST = 1 / 8, 3000


class Factoriser(Protocol):
    """A method for linear solves with the matrices of one pattern."""

    @property
    def size(self) -> int:
        """How many numbers its factors hold."""

    def factorise(self, values: Array) -> Any:
        """Return the factors, a pytree of its own choice, of the matrix with these `values`."""

    def solve(self, factors: Any, b: Array, transposed: bool) -> Array:
        """Return A⁻¹b or, if `transposed`, A⁻ᵀb."""


@dataclasses.dataclass(frozen=True)
class Sparsity(PickledByName):
    """A pattern, and the tools that may be used on it. The analysis follows, and is cached.

    Attributes:
        pattern: The pattern of the Jacobian.
        forward: Whether products J v can be had, by autodiff or by differences.
        reverse: Whether products Jᵀv can be had.
        superlu: When to factorise with SuperLU on the host.
        on_cpu: Whether the factors have the form that suits a CPU. Either form runs anywhere.
    """

    pattern: Pattern
    forward: bool
    reverse: bool
    superlu: Literal["never", "if too wide", "always"]
    on_cpu: bool = True

    def decide_superlu(self) -> "Sparsity":
        """Replace "if too wide" by "always" or "never", so that equal choices compare as equal."""
        if self.superlu != "if too wide":
            return self
        return dataclasses.replace(
            self, superlu="always" if _choose_factoriser(self.pattern, self.on_cpu)[1] else "never"
        )

    @property
    def size(self) -> int:
        """About how many numbers its `Factors` hold."""
        return self.factoriser.size + len(self.pattern) + 2 * self.pattern.n

    @property
    def colouring(self) -> Colouring:
        return _colouring(self.pattern, forward=self.forward, reverse=self.reverse)

    def entries(self, function: TracedFunction, x: Array) -> Array:
        """Return the entries of the Jacobian of `function` at x, by a mode of autodiff that it
        allows."""
        forward = self.forward and "forward" in supported_modes(function, x)
        usable = self if forward else dataclasses.replace(self, forward=False, reverse=True)
        products = (
            product_with_jacobian(function, x, False),
            product_with_jacobian(function, x, True),
        )
        return usable.colouring.values(x, *products)

    @property
    def blocks(self) -> Blocks | None:
        """The independent systems, if there are many small ones."""
        found = _choose_factoriser(self.pattern, self.on_cpu)[0]
        return found if isinstance(found, Blocks) else None

    @property
    def factoriser(self) -> Factoriser:
        in_jax, too_wide = _choose_factoriser(self.pattern, self.on_cpu)
        if self.superlu != "always":
            return in_jax
        width = too_wide.width + too_wide.border if too_wide else 0
        return SuperLU(self.pattern, width > min(_WIDE_SHARE * self.pattern.n, _WIDEST))


_colouring = functools.lru_cache(maxsize=8)(Colouring)


@functools.lru_cache(maxsize=8)
def _choose_factoriser(pattern: Pattern, on_cpu: bool) -> tuple[Factoriser, Ordering | None]:
    """Return the cheapest method that runs in JAX.

    If that is only the Krylov method, the second result is the band that was too wide. Otherwise it
    is None.
    """
    if blocks := Blocks.of(pattern):
        return blocks, None
    rows = _match_rows(pattern)
    if rows is None:
        return _choose_for_diagonal(pattern, on_cpu)
    paired = _RowPermuted(pattern, rows)
    paired.inner, too_wide = _choose_for_diagonal(paired.pattern, on_cpu)
    return paired, too_wide


def _choose_for_diagonal(pattern: Pattern, on_cpu: bool) -> tuple[Factoriser, Ordering | None]:
    """Do as `_choose_factoriser`, for a pattern whose diagonal is mostly present."""
    graph = pattern.symmetric()
    whole = Ordering.best(graph)
    is_narrow = 0 < whole.width <= _NARROW and _fits(whole)
    if is_narrow or whole.cost < _FEW_OPERATIONS:
        return Bordered(pattern, whole, on_cpu), None
    steps = list(elimination.elimination_rounds(graph, pattern.matrix().diagonal()))
    orderings = [whole, *(Ordering.best(step.graph) for step in steps)]
    costs = np.add([0, *(step.cost for step in steps)], [choice.cost for choice in orderings])
    fitting = list(map(_fits, orderings))
    if any(fitting):
        best = int(np.argmin(np.where(fitting, costs, np.inf)))
        core: Factoriser = Bordered(
            steps[best - 1].graph if best else pattern, orderings[best], on_cpu
        )
        too_wide = None
    else:
        # Elimination makes the rest better conditioned. It goes on for as long as the rest has no
        # more entries than the whole, so that the Krylov method's products get no dearer.
        best = sum(len(step.graph) <= len(graph) for step in steps)
        core, too_wide = Iterative(steps[best - 1].graph if best else pattern), whole
    return elimination.ReducedSystem(pattern, steps[:best], core) if best else core, too_wide


def _fits(ordering: Ordering) -> bool:
    return ordering.size <= _MOST_ENTRIES and ordering.cost <= _MOST_OPERATIONS


def _match_rows(pattern: Pattern) -> np.ndarray | None:
    """Return an order of the rows that fills the diagonal, or None if half of it is filled
    already."""
    if pattern.matrix().diagonal().mean() >= 0.5:
        return None
    rows = maximum_bipartite_matching(pattern.matrix(), perm_type="row")
    rows[rows < 0] = np.setdiff1d(np.arange(pattern.n), rows)
    return rows


class _RowPermuted:
    """A `Factoriser` that applies an `inner` one to the matrix with its rows in another order."""

    inner: Factoriser

    def __init__(self, pattern: Pattern, rows: np.ndarray) -> None:
        self._rows, self._places = rows, np.argsort(rows)
        self.pattern = Pattern(pattern.n, self._places[pattern.rows], pattern.columns)
        self._entries = pattern.positions(rows[self.pattern.rows], self.pattern.columns)

    @property
    def size(self) -> int:
        return self.inner.size

    def factorise(self, values: Array) -> Any:
        return self.inner.factorise(take(values, self._entries))

    def solve(self, factors: Any, b: Array, transposed: bool) -> Array:
        if transposed:
            return take(self.inner.solve(factors, b, True), self._places)
        return self.inner.solve(factors, take(b, self._rows), False)
