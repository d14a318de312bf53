"""Scaling the rows and columns of a Jacobian, so that its units do not matter.

The scaled entries are aᵢⱼ exp(rᵢ + cⱼ). Curtis and Reid choose r and c to minimise

    Σ (log |aᵢⱼ| + rᵢ + cⱼ)²   over the nonzero entries.

That result is the same in all units, but a few minute entries can pull it far off. So sweeps follow
that bring the norms of all rows and columns near 1, as Ruiz's do.

References:
    Curtis and Reid, On the automatic scaling of matrices for Gaussian elimination, Journal of the
        Institute of Mathematics and its Applications 10 (1972), 118-124.
    Ruiz, A scaling algorithm to equilibrate both rows and columns norms in matrices, report
        RAL-TR-2001-034 (2001).
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import cg, splu

# Each sweep halves the logarithm of what is left to scale.
_SWEEPS = 16
# Conjugate gradients take fewer steps than this on a dense matrix. A mesh needs a factorisation.
_FEW_STEPS = 60


class Scaling(NamedTuple):
    """The logarithms r of the factors of the `rows`, and c of those of the `columns`."""

    rows: np.ndarray
    columns: np.ndarray

    def apply(self, matrix: Any) -> Any:
        """Return the scaled SciPy `matrix`. Along a chain, the factors alone could overflow."""
        entries = matrix.tocoo()
        logs = np.log(np.abs(entries.data)) + self.rows[entries.row] + self.columns[entries.col]
        values = np.sign(entries.data) * np.exp(logs)
        return scipy.sparse.csr_array((values, (entries.row, entries.col)), matrix.shape)


def least_squares_scaling(matrix: Any) -> Scaling:
    """Return the scaling of Curtis and Reid, for a SciPy `matrix` with no stored zeros."""
    entries, (m, n) = matrix.tocoo(), matrix.shape
    ends, logs = (entries.row, m + entries.col), np.log(np.abs(entries.data))
    links = scipy.sparse.csr_array((np.ones(len(logs)), ends), (m + n, m + n))
    links = links + links.T
    diagonal = links.sum(axis=1)
    # A constant can move from r to c in each connected part, so one node of each is held at zero.
    diagonal[np.unique(connected_components(links, directed=False)[1], return_index=True)[1]] += 1
    normal = links + scipy.sparse.diags_array(diagonal)
    right = -sum(np.bincount(end, logs, m + n) for end in ends)
    jacobi = scipy.sparse.diags_array(1 / diagonal)
    solution, has_failed = cg(normal, right, rtol=1e-12, maxiter=_FEW_STEPS, M=jacobi)
    if has_failed:
        # Minimum degree gives far less fill on a mesh, but takes quadratic time with a dense row.
        order = "MMD_AT_PLUS_A" if diagonal.max() ** 2 < m + n else "COLAMD"
        options = {"SymmetricMode": True}
        solution = splu(normal.tocsc(), order, diag_pivot_thresh=0, options=options).solve(right)
    return Scaling(solution[:m], solution[m:])


def equilibrate(matrix: Any, column_logs: np.ndarray) -> Scaling:
    """Begin with these logarithms c, and bring the 2-norms of the rows and the columns near 1."""
    entries = matrix.tocoo()
    logs = np.log(np.abs(entries.data))
    rows, columns = np.zeros(matrix.shape[0]), np.array(column_logs)
    sides = (rows, entries.row), (columns, entries.col)
    # Largest entries come first, since squares could overflow.
    for factors, index in sides:
        largest = np.full(len(factors), -np.inf)
        np.maximum.at(largest, index, logs + rows[entries.row] + columns[entries.col])
        factors -= np.where(largest > -np.inf, largest, 0)
    for _ in range(_SWEEPS):
        squares = np.exp(2 * (logs + rows[entries.row] + columns[entries.col]))
        for factors, index in sides:
            sums = np.bincount(index, squares, len(factors))
            factors -= np.log(np.where(sums > 0, sums, 1)) / 4
    return Scaling(rows, columns)
