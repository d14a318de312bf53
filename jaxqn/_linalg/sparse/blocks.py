"""The inverse of a matrix that is block diagonal after reordering, with many small blocks.

The blocks are the connected components of the graph that links each row to its columns. A diagonal
matrix is the simplest case.
"""

import numpy as np
import scipy.sparse
from jax import Array
from scipy.sparse.csgraph import connected_components

from jaxqn._linalg.inverse import invert
from jaxqn._linalg.sparse.pattern import Pattern, padded_groups, take
from jaxqn._linalg.vectors import matvec, vecmat

# The largest block. Beyond this, a band LU is as quick, and wastes nothing on padding smaller
# blocks.
_LARGEST = 32
_MOST_ENTRIES = 2**25


class Blocks:
    """A `Factoriser` that inverts the blocks side by side, along a last axis.

    Each block is padded with the identity to the size of the largest.

    Attributes:
        equations: A table whose column k lists the rows of block k, padded with n.
        unknowns: The same for the blocks' columns.
    """

    def __init__(self, pattern: Pattern, equations: np.ndarray, unknowns: np.ndarray) -> None:
        self.equations, self.unknowns = equations, unknowns
        (size, count), n = equations.shape, pattern.n
        self._row_places, self._places = _places(equations, n), _places(unknowns, n)
        self._entries = np.full((size, size, count), len(pattern), np.int32)
        row, block = np.divmod(self._row_places[pattern.rows], count)
        self._entries[row, self._places[pattern.columns] // count, block] = range(len(pattern))
        self.size = self._entries.size

    @staticmethod
    def of(pattern: Pattern) -> "Blocks | None":
        """Return the blocks, if there are several and all are small and square."""
        n = pattern.n
        links = np.ones(len(pattern), bool), (pattern.rows, pattern.columns + n)
        count, labels = connected_components(
            scipy.sparse.csr_array(links, (2 * n, 2 * n)), directed=False
        )
        sizes = np.bincount(labels[:n], minlength=count)
        square = np.array_equal(sizes, np.bincount(labels[n:], minlength=count))
        if count == 1 or not square or sizes.max() > _LARGEST:
            return None
        if count * int(sizes.max()) ** 2 > _MOST_ENTRIES:
            return None
        return Blocks(pattern, *(padded_groups(part, count).T for part in (labels[:n], labels[n:])))

    def factorise(self, values: Array) -> Array:
        size = len(self._entries)
        padding = np.eye(size, dtype=bool)[..., None] & (self.equations == len(self._places))
        return invert(take(values, self._entries) + padding.astype(values.dtype))

    def solve(self, inverse: Array, b: Array, transposed: bool) -> Array:
        if transposed:
            return take(vecmat(take(b, self.unknowns), inverse).reshape(-1), self._row_places)
        return self.join(matvec(inverse, take(b, self.equations)))

    def join(self, lanes: Array) -> Array:
        """Return the whole vector of unknowns, given the part of each block in a column of
        `lanes`."""
        return take(lanes.reshape(-1), self._places)


def _places(table: np.ndarray, n: int) -> np.ndarray:
    """Return where each of the indices 0, ..., n − 1 stands in the flattened `table`."""
    return np.argsort(table.ravel(), kind="stable")[:n].astype(np.int32)
