"""The pattern of a sparse square matrix, and indexing by the tables that are made from it."""

import functools
import hashlib
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax import Array, lax

from jaxqn._jax.pickling import PickledByName


class Pattern(PickledByName):
    """The places at which an n × n matrix may be nonzero, sorted by row and then by column.

    A matrix with this pattern is a vector of values in that order, as in the CSR format. Patterns
    compare by their places, so equal ones share an analysis and a compilation.

    Attributes:
        rows: The row of each place.
        columns: Its column.
        starts: The position at which each row begins, and then the number of places.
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
        """Return a SciPy matrix with these `values` in the places, or with True in each."""
        values = np.ones(len(self), bool) if values is None else values
        return scipy.sparse.csr_array((values, self.columns, self.starts), (self.n, self.n))

    @property
    def row_counts(self) -> np.ndarray:
        return np.diff(self.starts)

    def transposed(self) -> "Pattern":
        return Pattern(self.n, self.columns, self.rows)

    def symmetric(self) -> "Pattern":
        """Return the union with the transpose and the diagonal, which is the graph of the
        matrix."""
        rows, columns, all_ = self.rows, self.columns, np.arange(self.n, dtype=np.int32)
        return Pattern(self.n, np.r_[rows, columns, all_], np.r_[columns, rows, all_])

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Return the positions of the places (`rows`, `columns`), all of which must be in the
        pattern."""
        if not len(rows):
            return np.zeros(0, np.int32)
        return self.matrix(np.arange(len(self), dtype=np.int32))[rows, columns]


def constant(indices: np.ndarray) -> Array:
    """Return a table of indices for use in a program.

    A barrier hides its values from XLA, which would spend seconds on folding what is computed from
    them.
    """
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
    """Return a table with one row for each of `count` groups, which lists the members' indices.

    `group` has the group of each item. Rows are padded with the index len(group), which `take`
    reads as zero.
    """
    order, sizes = np.argsort(group, kind="stable"), np.bincount(group, minlength=count)
    table = np.full((count, int(sizes.max(initial=1))), len(group), np.int32)
    table[np.arange(table.shape[1]) < sizes[:, None]] = order
    return table
