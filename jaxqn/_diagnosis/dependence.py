"""The equations that depend on each other, and the unknowns that they leave free.

Let A be the scaled Jacobian, E the errors of its entries, and W and V the left and right singular
vectors of its small singular values. Independent errors change those values by about

    t = (Σᵢⱼ Eᵢⱼ² ‖Wᵢ‖² ‖Vⱼ‖²)^½,

where Wᵢ is a row of W, so a value below t counts as zero. On a fine mesh t is far below ‖E‖, which
keeps a sound but ill-conditioned system from being called singular.

The null vectors are then reduced to a basis with a unit matrix in some rows. Each of its vectors is
a minimal dependent set, and those that overlap make one group. An entry belongs to a vector if
random errors of the size of E do not account for it.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse
from scipy.sparse.csgraph import connected_components

from jaxqn._diagnosis.equilibration import Scaling, equilibrate, least_squares_scaling
from jaxqn._diagnosis.spectrum import SingularVectors, Solve, Spectrum, small_spectrum

# The error of our own arithmetic in A, whose norm is about 1.
ARITHMETIC = 16 * np.finfo(float).eps
# No larger singular value is taken for zero, however inexact the entries are.
_MOST_LEVEL = 1e-3
# The random errors that are tried on each null vector.
_SAMPLES = 6


class Uncertain(NamedTuple):
    """A Jacobian and its uncertainty, as SciPy matrices with no stored zeros.

    Attributes:
        errors: Generous estimates of the errors of the entries.
        drift: A change in the whole matrix that the uncertainty in x may cause.
        real_share: A share of the `errors` that the true ones seldom exceed.
        floor: A singular value of A that counts as zero in any case.
    """

    jacobian: Any
    errors: Any
    drift: Any
    real_share: float
    floor: float = ARITHMETIC

    def map(self, function: Callable[[Any], Any]) -> "Uncertain":
        matrices = map(function, (self.jacobian, self.errors, self.drift))
        return self._replace(**dict(zip(("jacobian", "errors", "drift"), matrices, strict=True)))


@dataclasses.dataclass(frozen=True)
class Dependence:
    """The analysis of a Jacobian. Its vectors are in the units of A.

    Attributes:
        scaling: What turns the Jacobian into A.
        equations: The groups of dependent rows, as arrays of indices.
        unknowns: The groups of free columns.
        left: The left null vectors, as columns. Those of empty rows are left out.
        solve: Maps b to the least-norm solution z of A z ≈ b.
        least: The least singular value of A that does not count as zero.
        condition: The largest divided by that.
    """

    scaling: Scaling
    equations: list[np.ndarray]
    unknowns: list[np.ndarray]
    left: np.ndarray
    solve: Solve
    least: float
    condition: float


@dataclasses.dataclass(frozen=True)
class _Scaled:
    """The likely `errors` in A, and the parts of its spectrum that count as zero."""

    scaling: Scaling
    errors: Any
    spectrum: Spectrum
    left: SingularVectors
    right: SingularVectors
    level: float

    @property
    def is_doubtful(self) -> bool:
        """Whether A seems singular only because t, the `level`, is lost in our own rounding.

        A poor scaling can do that. Above that floor, the test does not depend on the scaling.
        """
        is_singular = len(self.left.values) and len(self.right.values)
        return bool(is_singular and self.level < 1.1 * ARITHMETIC * len(self.right.values))


def analyse_dependence(given: Uncertain, x: np.ndarray, f: np.ndarray) -> Dependence:
    """Analyse the Jacobian at a point x where the residual is f."""
    jacobian, (m, n) = given.jacobian, given.jacobian.shape
    rows, columns = (np.flatnonzero(abs(jacobian).sum(axis=axis)) for axis in (1, 0))
    equations = list(np.setdiff1d(np.arange(m), rows)[:, None])
    unknowns = list(np.setdiff1d(np.arange(n), columns)[:, None])
    scaling = Scaling(np.zeros(m), np.zeros(n))
    if not len(rows):
        return Dependence(scaling, equations, unknowns, np.zeros((m, 0)), lambda _: 0 * x, 1, 1)
    given = given.map(lambda matrix: matrix[rows][:, columns])
    found = _null_spaces(given, least_squares_scaling(given.jacobian).columns, f[rows])
    if found.is_doubtful and given.floor == ARITHMETIC:
        # A matrix that is regular in some units is regular. The sizes of x are a second guess.
        other = _null_spaces(given, np.log(np.where(x == 0, 1, np.abs(x)))[columns], f[rows])
        found = other if len(other.right.values) < len(found.right.values) else found
    spectrum = found.spectrum
    equations += [rows[g] for g in groups_in(found.left, found.errors.T, spectrum.solve_transposed)]
    unknowns += [columns[g] for g in groups_in(found.right, found.errors, spectrum.solve)]
    scaling.rows[rows], scaling.columns[columns] = found.scaling
    left = np.zeros((m, len(found.left.values)))
    left[rows] = found.left.vectors

    def solve(b: np.ndarray) -> np.ndarray:
        return np.bincount(columns, spectrum.solve(b[rows]), n)

    is_regular = spectrum.right.values > found.right.values.max(initial=0)
    least = float(np.min(spectrum.right.values[is_regular], initial=spectrum.least))
    return Dependence(scaling, equations, unknowns, left, solve, least, spectrum.largest / least)


def _null_spaces(given: Uncertain, column_logs: np.ndarray, f: np.ndarray) -> _Scaled:
    """Equilibrate from these scales of the columns, and apply the module's test."""
    scaling = equilibrate(given.jacobian, column_logs)
    matrix, errors, drift, real_share, floor = given.map(scaling.apply)
    level = min(np.max((errors + abs(drift)).sum(axis=1)), _MOST_LEVEL) + floor
    spectrum = small_spectrum(matrix, level, _scaled_residual(f, scaling.rows))
    left, right, count = spectrum.left, spectrum.right, -1
    while count != (count := len(left.values) + len(right.values)):
        w, v = left.vectors, right.vectors
        level = np.sqrt(np.sum(w * w, axis=1) @ (errors.power(2) @ np.sum(v * v, axis=1)))
        level += np.linalg.norm(w.T @ (drift @ v)) + floor
        left, right = left.below(level), right.below(level)
    return _Scaled(scaling, real_share * errors, spectrum, left, right, level)


def _scaled_residual(f: np.ndarray, row_logs: np.ndarray) -> np.ndarray:
    """Return f with its rows scaled, and divided by its largest entry so that none overflows."""
    logs = np.log(np.abs(f)) + row_logs
    return np.sign(f) * np.exp(logs - logs.max()) if f.any() else f


def groups_in(null: SingularVectors, errors: Any, solve: Solve) -> list[np.ndarray]:
    """Return the groups of entries of the `null` vectors of A, given E and the product with A⁺."""
    size, count = null.vectors.shape
    if not count:
        return []
    pivots = scipy.linalg.qr(null.vectors.T, mode="r", pivoting=True)[1][:count]
    basis = null.vectors @ np.linalg.inv(null.vectors[pivots])
    random, noise = np.random.default_rng(0), np.zeros_like(basis)
    # The residuals of the vectors show how far A is from having them exactly.
    residual = ARITHMETIC + null.values.max()
    for _ in range(_SAMPLES):
        sample = errors.copy()
        sample.data *= random.normal(size=sample.nnz)
        image = sample @ basis
        image += residual * random.normal(size=image.shape) * np.sqrt(np.mean(basis**2, axis=0))
        change = solve(image)
        noise = np.maximum(noise, np.abs(change - basis @ change[pivots]))
    is_member = np.abs(basis) > noise + ARITHMETIC * count
    members = scipy.sparse.csr_array(is_member)
    graph = scipy.sparse.block_array([[None, members], [members.T, None]])
    labels = connected_components(graph, directed=False)[1]
    groups = (np.flatnonzero(labels[:size] == label) for label in np.unique(labels[size:]))
    return sorted((group for group in groups if len(group)), key=min)
