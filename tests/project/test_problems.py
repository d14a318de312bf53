import csv
from pathlib import Path

import jax
import numpy as np
import pytest

from jaxqn import problems


def test_minpack_suite_matches_the_published_runs():
    rows = csv.DictReader(
        (Path(__file__).parents[1] / "data/minpack55.csv").read_text().splitlines()
    )
    for row, p in zip(rows, problems.minpack55(), strict=True):
        assert (p.name, p.n, p.start_factor) == (
            row["problem"],
            int(row["n"]),
            int(row["start_factor"]),
        )
        assert np.linalg.norm(p.f(p.x0)) == pytest.approx(float(row["initial_norm"]), rel=1e-6)


@pytest.mark.parametrize("name", problems.NAMES)
def test_jax_and_numpy_agree_and_keep_float32(name):
    p = problems.get(name)
    x = p.x0 + np.random.default_rng(0).uniform(0, 0.1, p.n)
    np.testing.assert_allclose(jax.jit(p.f)(x), p.f(x), rtol=1e-10, atol=1e-12)
    assert jax.eval_shape(p.f, x.astype(np.float32)).dtype == np.float32


@pytest.mark.parametrize(
    "name, root",
    [
        ("rosenbrock", [1, 1]),
        ("powell_singular", [0, 0, 0, 0]),
        ("wood", [1, 1, 1, 1]),
        ("helical_valley", [1, 0, 0]),
        ("brown_almost_linear", [1] * 10),
        ("variably_dimensioned", [1] * 10),
        ("trigonometric", [0] * 10),
    ],
)
def test_known_roots(name, root):
    np.testing.assert_allclose(problems.get(name).f(np.array(root, float)), 0, atol=1e-14)


def test_h_equation_has_its_known_mean():
    import scipy.optimize

    p = problems.get("chandrasekhar", 40)
    h = scipy.optimize.root(p.f, p.x0, args=(0.9,), tol=1e-13).x
    assert h.mean() == pytest.approx(2 / 0.9 * (1 - np.sqrt(1 - 0.9)), rel=1e-10)


@pytest.mark.parametrize("args", [("nope",), ("wood", 5), ("watson", 1), ("chebyquad", 0)])
def test_bad_requests_name_the_problem(args):
    with pytest.raises(ValueError, match=args[0]):
        problems.get(*args)
