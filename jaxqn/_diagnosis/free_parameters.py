"""The unknowns that the data of a fit leave free, in time linear in the number of residuals.

The residuals of a fit always depend on each other, so only the columns of its Jacobian are
analysed, by the rules of `dependence.py`. The rows keep their sizes, since those are the weights.
"""

import numpy as np
import scipy.sparse

from jaxqn._diagnosis.dependence import ARITHMETIC, Dependence, Uncertain, groups_in
from jaxqn._diagnosis.equilibration import Scaling
from jaxqn._diagnosis.spectrum import SingularVectors


def analyse_columns(given: Uncertain, is_held: np.ndarray) -> Dependence:
    """Analyse the Jacobian of a fit. The unknowns that are held, as by a bound, count as known."""
    m, n = given.jacobian.shape
    sizes = abs(given.jacobian).max(axis=0).toarray().ravel()
    columns, empty = np.flatnonzero((sizes > 0) & ~is_held), np.flatnonzero(sizes == 0)
    scaling = Scaling(np.zeros(m), -np.log(np.where(sizes > 0, sizes, 1)))
    if not len(columns):
        return Dependence(
            scaling, [], list(empty[:, None]), np.zeros((m, 0)), lambda _: 0 * sizes, 1, 1
        )
    matrix, errors, drift = (a[:, columns].toarray() / sizes[columns] for a in given[:3])
    u, sigma, vt = np.linalg.svd(matrix, full_matrices=m < len(columns))
    sigma = np.pad(sigma, (0, len(vt) - len(sigma)))
    # The errors can give a vector v at most the image ‖E|v|‖.
    level = np.linalg.norm(errors @ np.abs(vt.T), axis=0) + np.linalg.norm(drift @ vt.T, axis=0)
    rank = max(int(np.sum(sigma > given.real_share * level + ARITHMETIC * sigma[0])), 1)

    def solve_for_columns(b: np.ndarray) -> np.ndarray:
        return vt[:rank].T / sigma[:rank] @ (u[:, :rank].T @ b)

    def solve(b: np.ndarray) -> np.ndarray:
        return np.bincount(columns, solve_for_columns(b), n)

    null, likely = SingularVectors(vt[rank:].T, sigma[rank:]), given.real_share * errors
    groups = groups_in(null, scipy.sparse.csr_array(likely), solve_for_columns)
    unknowns, least = [*empty[:, None], *(columns[group] for group in groups)], sigma[rank - 1]
    return Dependence(scaling, [], unknowns, np.zeros((m, 0)), solve, least, sigma[0] / least)
