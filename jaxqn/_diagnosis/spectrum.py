"""The small singular values of a scaled matrix A, with their vectors, and least-squares solves.

A small or dense matrix gets an SVD. A large sparse one gets inverse iteration with the matrix

    K = [δI  A; Aᵀ  −δI],

which is regular whatever the shape and the rank of A. The upper part of δ K⁻¹[w; 0] is w with its
component along each left singular vector multiplied by δ² / (σ² + δ²). So it keeps the vectors with
σ ≪ δ and removes the others. The lower part of −δ K⁻¹[0; v] does the same on the right.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from scipy.sparse.linalg import splu

from jaxqn._frontend.planning import DENSE_SIZE
from jaxqn._linalg.sparse.superlu import lu_if_regular

# Inverse iteration takes this many steps, first on a few vectors and, if all of those turn out to
# belong to small singular values, on many. A larger null space is only sampled.
_STEPS, _FEW_VECTORS, _MANY_VECTORS = 3, 4, 32
# Power iteration has a norm to within a few percent after this many steps.
_POWER_STEPS = 12
# Up to this many rows and columns, an SVD is quicker than sparse factors that fill in.
_MOST_DENSE = 4096

Solve = Callable[[np.ndarray], np.ndarray]


class SingularVectors(NamedTuple):
    """Orthonormal `vectors`, as columns, and their singular `values`."""

    vectors: np.ndarray
    values: np.ndarray

    def below(self, level: float) -> "SingularVectors":
        is_kept = self.values <= level
        return SingularVectors(self.vectors[:, is_kept], self.values[is_kept])


class Spectrum(NamedTuple):
    """What is known of A.

    Attributes:
        left: The left vectors with σ up to the level that was asked for.
        right: The same on the right.
        solve: Maps b to A⁺b, for the pseudo-inverse A⁺ that leaves out those singular values.
        solve_transposed: The same for Aᵀ.
        least: The least of the other singular values.
        largest: The largest.
    """

    left: SingularVectors
    right: SingularVectors
    solve: Solve
    solve_transposed: Solve
    least: float
    largest: float


def small_spectrum(matrix: Any, level: float, seed: np.ndarray) -> Spectrum:
    """Find the singular values up to `level`.

    If there are too many to find all, the left vectors still span the part of `seed` along them.
    """
    m, n = matrix.shape
    is_dense = 10 * matrix.nnz > m * n
    if max(m, n) <= (_MOST_DENSE if is_dense else DENSE_SIZE):
        return _by_svd(matrix.toarray(), level)
    return (m == n and _if_regular(matrix, level)) or _by_inverse_iteration(matrix, level, seed)


def _by_svd(matrix: np.ndarray, level: float) -> Spectrum:
    u, sigma, vt = np.linalg.svd(matrix)
    rank = np.count_nonzero(sigma > level)
    left, right = (
        SingularVectors(basis, np.pad(sigma, (0, len(basis) - len(sigma)))).below(level)
        for basis in (u, vt.T)
    )
    inverse = vt[:rank].T / sigma[:rank] @ u[:, :rank].T
    return Spectrum(
        left, right, inverse.__matmul__, inverse.T.__matmul__, sigma[rank - 1], sigma[0]
    )


def _if_regular(matrix: Any, level: float) -> Spectrum | None:
    """Return the spectrum of a square matrix with no small singular value, from its own factors."""
    if (factors := lu_if_regular(matrix)) is None:
        return None

    def solve_transposed(b: np.ndarray) -> np.ndarray:
        return factors.solve(b, "T")

    inverse_norm = _norm(factors.solve, solve_transposed, matrix.shape[0])
    if not inverse_norm * level < 1:
        return None
    none = SingularVectors(np.zeros((matrix.shape[0], 0)), np.zeros(0))
    largest = _norm(matrix.dot, matrix.T.dot, matrix.shape[1])
    return Spectrum(none, none, factors.solve, solve_transposed, 1 / inverse_norm, largest)


def _by_inverse_iteration(matrix: Any, level: float, seed: np.ndarray) -> Spectrum:
    (m, n), random = matrix.shape, np.random.default_rng(0)
    upper, lower = (level * scipy.sparse.eye_array(size) for size in (m, n))
    factors = splu(scipy.sparse.block_array([[upper, matrix], [matrix.T, -lower]], format="csc"))
    top, bottom = slice(None, m), slice(m, None)

    def block(given: slice, wanted: slice, b: np.ndarray) -> np.ndarray:
        """Multiply by one of the four blocks of K⁻¹."""
        whole = np.zeros((m + n, *b.shape[1:]))
        whole[given] = b
        return factors.solve(whole)[wanted]

    def vectors(side: slice, image: Any, first: np.ndarray) -> SingularVectors:
        for count in (_FEW_VECTORS, _MANY_VECTORS):
            basis = np.column_stack([first, random.normal(size=(len(first), count - 1))])
            for _ in range(_STEPS):
                basis = np.linalg.qr(block(side, side, basis))[0]
            triangle = np.linalg.qr(image @ basis, mode="r")
            _, sigma, rotation = np.linalg.svd(triangle)
            sigma = np.pad(sigma, (0, len(rotation) - len(sigma)))
            found = SingularVectors(basis @ rotation.T, sigma).below(level)
            if len(found.values) < count:
                break
        return found

    left = vectors(top, matrix.T, seed if seed.any() else random.normal(size=m))
    right = vectors(bottom, matrix, random.normal(size=n))

    def without(small: SingularVectors, b: np.ndarray) -> np.ndarray:
        return b - small.vectors @ (small.vectors.T @ b)

    def solve(b: np.ndarray) -> np.ndarray:
        return without(right, block(top, bottom, without(left, b)))

    def solve_transposed(b: np.ndarray) -> np.ndarray:
        return without(left, block(bottom, top, without(right, b)))

    least, largest = 1 / _norm(solve, solve_transposed, m), _norm(matrix.dot, matrix.T.dot, n)
    return Spectrum(left, right, solve, solve_transposed, least, largest)


def _norm(times: Solve, transposed_times: Solve, size: int) -> float:
    """Estimate the 2-norm of a linear map of vectors of this `size`, by power iteration."""
    v = np.random.default_rng(0).normal(size=size)
    for _ in range(_POWER_STEPS):
        image = times(v / np.linalg.norm(v))
        v = transposed_times(image / np.linalg.norm(image))
    return float(np.linalg.norm(v))
