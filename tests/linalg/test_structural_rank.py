"""A matrix that is singular by its pattern alone, on which SuperLU can crash the process."""

import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO
from support import quiet, slow

import jaxqn
from jaxqn._linalg.sparse import superlu

N = 1100


def singular_matrix(seed):
    """It has an entry in each row and each column, but no perfect matching."""
    random, index = np.random.default_rng(seed), np.arange(N)
    places = np.r_[index, random.integers(N, size=N)], np.r_[random.integers(N, size=N), index]
    return scipy.sparse.csr_array((random.normal(size=2 * N), places), (N, N))


def test_superlu_is_never_given_one(monkeypatch):
    given = []
    monkeypatch.setattr(superlu, "splu", given.append)
    superlu.lu_if_regular(singular_matrix(378))
    superlu.lu_if_regular(scipy.sparse.csr_array(np.eye(3)[::-1]))
    assert [matrix.shape for matrix in given] == [(3, 3)]


@slow
def test_it_gets_a_diagnosis_and_a_status():
    matrix = BCOO.from_scipy_sparse(singular_matrix(378))

    def f(x):
        return matrix @ x - 1

    assert "singular" in str(jaxqn.diagnose(f, np.zeros(N)))
    assert not quiet(jaxqn.solve, f, np.zeros(N), linear_solver="superlu", max_evals=300).success
