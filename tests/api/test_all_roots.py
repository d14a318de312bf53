"""`find_roots`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import RECORDER, slow

import jaxqn
from jaxqn import find_roots


def found(roots):
    assert np.isnan(roots.x[roots.count :]).all() and not roots.full
    return np.asarray(roots.x[: roots.count])


def scalar(x, kind):
    cases = [
        x * jnp.cos(x - 4),
        (x - 1) * (x - 1 - 1e-6) * (x - 1 - 3e-6),
        (x - 1) ** 2 * (x + 1) ** 3,
        x**3 - 3 * x**2 + 3 * x - 1,
        jnp.sin(20 * x),
        (x - 1e-7) * (x + 1e-4) * (x - 2.5),
        jnp.tan(x) - 1,
        (x - 0.1) * jnp.exp(-400 * x**2),
        x**2 + 1e-9,
    ]
    return jnp.stack(cases)[kind]


SCALAR_ROOTS = [
    [4 - 3 * np.pi / 2, 0, 4 - np.pi / 2],
    [1, 1 + 1e-6, 1 + 3e-6],
    [-1, 1],
    [1],
    np.arange(-15, 16) * np.pi / 20,
    [-1e-4, 1e-7, 2.5],
    [-3 * np.pi / 4, np.pi / 4],
    [0.1],
    [],
]


@slow
@pytest.mark.parametrize("kind", range(len(SCALAR_ROOTS)))
def test_close_roots_are_told_apart_and_a_multiple_one_counts_once(kind):
    roots = find_roots(scalar, (-2.5, 2.5), jnp.int32(kind))
    np.testing.assert_allclose(found(roots), SCALAR_ROOTS[kind], atol=1e-4 if kind == 3 else 1e-10)
    assert not roots.still_finding


def flattened(x, kind, a):
    """All but the last have one multiple root, beside which their terms cancel."""
    cases = [
        jnp.exp(x) - 1 - x,
        jnp.log(1 + x / 3) - x / 3,
        jnp.cosh(x) - 1 - x * x / 2,
        a * (jnp.exp(x - 0.7) - 1) - a * x + a * 0.7,
        (((x - 4 * a) * x + 6 * a**2) * x - 4 * a**3) * x + a**4 * (1 - 1e-16),
        (x + a) * (x + a - 1e-6),
    ]
    return jnp.stack(cases)[kind]


@slow
def test_cancellation_neither_hides_a_multiple_root_nor_repeats_it():
    def search(kind, a):
        return find_roots(flattened, (-a, a + 0.3), (kind, a), max_roots=4)

    a = np.linspace(1, 1.5, 8)
    kinds, values = np.repeat(np.arange(6), 8), np.tile(a, 6)
    roots = jax.vmap(search)(kinds, values)
    np.testing.assert_array_equal(roots.count, np.where(kinds < 5, 1, 2))
    expected = np.r_[np.zeros(24), np.full(8, 0.7), a, -a]
    np.testing.assert_allclose(roots.x[:, 0], expected, atol=1e-3)


@slow
@pytest.mark.parametrize("dtype, gap", [(np.float64, 1e-11), (np.float32, 1e-4)])
def test_a_tangent_meets_a_circle_once_and_a_chord_twice(dtype, gap):
    def f(x, angle, distance):
        return jnp.stack([x @ x - 1, jnp.cos(angle) * x[0] + jnp.sin(angle) * x[1] - distance])

    angles, distances = np.arange(16, dtype=dtype) + 1, np.tile(np.array([1, 1 - gap], dtype), 8)
    box = np.full(2, -3, dtype), dtype(3)
    roots = jax.vmap(lambda *args: find_roots(f, box, args, max_roots=4))(angles, distances)
    assert roots.count.tolist() == [1, 2] * 8


@slow
def test_roots_are_told_apart_in_a_box_far_from_the_origin():
    roots = find_roots(lambda x: jnp.sin(np.pi * (x - 1e7 - 0.3)), (1e7, 1e7 + 8))
    np.testing.assert_allclose(found(roots) - 1e7, np.arange(8) + 0.3, atol=1e-4)


@slow
def test_close_roots_far_from_the_origin_are_told_apart_in_float32():
    planted = np.float32([999.0616, 999.2244, 999.3742, 999.9632])
    roots = find_roots(lambda x: jnp.prod(x - planted), tuple(np.float32([999, 1001])))
    np.testing.assert_allclose(found(roots), planted, rtol=1e-6)


@slow
def test_a_double_root_on_the_edge_of_the_box_is_found():
    np.testing.assert_allclose(found(find_roots(lambda x: jnp.cosh(x) - 1, (0, 1))), [0], atol=1e-7)


@slow
def test_a_box_far_larger_than_the_domain_gives_the_root_or_a_warning():
    def search(centre):
        return found(find_roots(lambda x: jnp.arcsin(x - centre) - 0.5, (-1e12, 1e12)))

    np.testing.assert_allclose(search(0.0), [np.sin(0.5)])
    with pytest.warns(jaxqn.ConvergenceWarning, match="NaN or infinite at every start"):
        assert not search(1e5).size


def himmelblau(v, a):
    return jax.grad(lambda v: (v[0] ** 2 + v[1] - a) ** 2 + (v[0] + v[1] ** 2 - 7) ** 2)(v)


@slow
@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_all_nine_in_order_under_jit_and_vmap_with_derivatives(dtype):
    def search(a):
        roots = find_roots(himmelblau, (dtype(-5), np.full(2, 5, dtype)), a, max_roots=12)
        return roots.x, roots

    slopes, batch = jax.jit(jax.vmap(jax.jacfwd(search, has_aux=True)))(np.array([11, -3], dtype))
    assert batch.count.tolist() == [9, 3] and batch.x.dtype == dtype
    x = found(jax.tree.map(lambda a: a[0], batch))
    assert np.all(np.diff(x[:, 0]) > 0.05) and np.allclose(x[6], [3, 2], rtol=1e-5)
    for root, slope in zip(x, slopes[0], strict=False):
        exact = -np.linalg.solve(*jax.jacfwd(himmelblau, (0, 1))(root, dtype(11)))
        np.testing.assert_allclose(slope, exact, atol=100 * np.finfo(dtype).eps ** 0.75)
    assert np.isnan(slopes[0, 9:]).all()


def test_pytrees_aux_ties_and_a_list_that_is_full():
    def f(x):
        return [x["v"] ** 3 - x["v"], jnp.sin(3 * x["u"])], x["u"] + x["v"]

    box, grid = ({"v": -2.0, "u": 0.5}, {"v": 2.0, "u": 2.5}), np.mgrid[1:3, -1:2].reshape(2, 6)
    roots = find_roots(f, box, has_aux=True, max_roots=6)
    assert (roots.count, roots.full, list(roots.x)) == (6, True, ["v", "u"])
    np.testing.assert_allclose([roots.x["u"] * 3 / np.pi, roots.x["v"]], grid, atol=1e-10)
    np.testing.assert_array_equal(roots.aux, roots.x["u"] + roots.x["v"])
    np.testing.assert_array_equal(
        roots.x["u"], find_roots(f, box, has_aux=True, max_roots=6).x["u"]
    )


@slow
def test_a_blackbox_stays_in_the_box_and_too_few_starts_are_reported():
    roots = find_roots(RECORDER.use(np.sin), (1, 1000), starts=4)
    assert roots.still_finding and 12 < roots.count <= 48
    assert min(RECORDER.points) >= 1 and max(RECORDER.points) <= 1000


@slow
def test_eighty_one_roots_of_four_coupled_unknowns():
    def f(x):
        return x**3 - x + 0.05 * jnp.roll(x, 1)

    assert len(found(find_roots(f, (np.full(4, -2), 2), max_roots=100))) == 81


@pytest.mark.parametrize(
    "bounds, options, message",
    [
        ((0, np.inf), {}, "bounds must be finite"),
        ((-1e308, 1e308), {}, "half of the largest"),
        ((0, None), {}, "both corners"),
        ((1, 0), {}, "lower <= upper"),
        (3, {}, "pair"),
        ((0, 1), {"max_roots": 0}, "max_roots"),
        ((0, 1), {"atol": 1e-3}, "Unknown option 'atol'"),
    ],
)
def test_bad_calls(bounds, options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxqn.find_roots(jnp.sin, bounds, **options)


@slow
@pytest.mark.parametrize("count", [4, 6])
def test_a_cluster_of_simple_roots_is_no_multiple_root(count):
    planted = 0.13 + 4e-7 * np.arange(count)
    roots = find_roots(lambda x: jnp.prod(x - planted), (-1.1, 1.1))
    np.testing.assert_allclose(found(roots), planted, rtol=1e-11)
