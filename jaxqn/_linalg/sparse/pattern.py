"""Where a square matrix may be nonzero."""

import functools
import hashlib
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxqn._jax.pickling import PickledByName


class Pattern(PickledByName):
    """Distinct entries, sorted by row and then by column. A matrix lists its values in this order.

    Patterns compare by their entries, so equal ones share an analysis and a compilation.
    """

    def __init__(self, n: int, rows: Any, columns: Any) -> None:
        marks = scipy.sparse.csr_array((np.ones(len(rows), bool), (rows, columns)), shape=(n, n))
        self.n, self.starts = n, marks.indptr.astype(np.int32)
        self.rows = np.repeat(np.arange(n, dtype=np.int32), np.diff(self.starts))
        self.columns = marks.indices.astype(np.int32)

    def __len__(self) -> int:
        return len(self.rows)

    @functools.cached_property
    def _digest(self) -> bytes:
        return hashlib.sha1(self.starts.tobytes() + self.columns.tobytes()).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and self._digest == other._digest

    def matrix(self, values: np.ndarray | None = None) -> Any:
        """Return a SciPy matrix with these entries."""
        values = np.ones(len(self), bool) if values is None else values
        return scipy.sparse.csr_array((values, self.columns, self.starts), (self.n, self.n))

    @property
    def row_counts(self) -> np.ndarray:
        return np.diff(self.starts)

    def transposed(self) -> "Pattern":
        return Pattern(self.n, self.columns, self.rows)

    def symmetric(self) -> "Pattern":
        """Add the transpose and the diagonal."""
        rows, columns, all_ = self.rows, self.columns, np.arange(self.n, dtype=np.int32)
        return Pattern(self.n, np.r_[rows, columns, all_], np.r_[columns, rows, all_])

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return where these entries, which the pattern must have, stand in it."""
        if not len(rows):
            return np.zeros(0, np.int32)
        return self.matrix(np.arange(len(self), dtype=np.int32))[rows, columns]


def constant(indices: np.ndarray) -> Array:
    """Put a table into a program. XLA would take seconds to fold what is computed from it."""
    return lax.optimization_barrier(jnp.asarray(indices, jnp.int32))


def take(values: Array, indices: Array | np.ndarray) -> Array:
    """Return `values[indices]`, with zero for an index beyond the end."""
    indices = constant(indices) if isinstance(indices, np.ndarray) else indices
    return values.at[indices].get(mode="fill", fill_value=0, wrap_negative_indices=False)


def add_at(values: Array, indices: Array | np.ndarray, terms: Array) -> Array:
    """Add `terms` at `indices`, and drop those beyond the end."""
    indices = constant(indices) if isinstance(indices, np.ndarray) else indices
    return values.at[indices].add(terms, mode="drop", wrap_negative_indices=False)


def padded_groups(group: np.ndarray, count: int) -> np.ndarray:
    """Return a row for each of `count` groups with the indices of its members, then len(group)."""
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group, minlength=count)
    table = np.full((count, int(sizes.max(initial=1))), len(group), np.int32)
    table[np.arange(table.shape[1]) < sizes[:, None]] = order
    return table
