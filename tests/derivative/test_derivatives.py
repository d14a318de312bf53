import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads
from support import bratu, poisson, quiet, slow, slow_except

import jaxqn

MATRIX = np.array([[3.0, 1.0, -0.5], [-2.0, 4.0, 0.3], [0.7, -1.0, 2.0]])
B = np.array([1.0, -2.0, 0.5])
# The derivative does not depend on the strategy, and this one compiles fastest.
solve = functools.partial(jaxqn.solve, strategy=jaxqn.LiFukushima(), atol=1e-13)


def test_parameter_in_a_closure():
    assert jax.grad(lambda p: jaxqn.solve(lambda x: 2 * x - p, 0.0).x)(3.0) == pytest.approx(0.5)


def test_derivative_of_aux():
    def aux(a):
        return jaxqn.solve(lambda y: (y**2 - a, (y**2, jnp.int32(3))), 1.0, has_aux=True).aux

    assert jax.value_and_grad(lambda a: aux(a)[0])(2.0) == pytest.approx((2, 1))
    assert jax.jvp(aux, (2.0,), (1.0,))[1][0] == pytest.approx(1)


@slow_except("dense")
@pytest.mark.parametrize("linear_solver", ["dense", "matrix-free"])
def test_closed_form_on_a_nonsymmetric_system(linear_solver):
    def root(b):
        options = {"linear_solver": linear_solver, "method": "broyden"}
        return solve(lambda x, b: MATRIX @ x + x**3 - b, np.zeros(3), b, **options).x

    expected = np.linalg.inv(MATRIX + np.diag(3 * root(B) ** 2))
    for derivative in (jax.jacfwd(root), jax.jit(jax.jacrev(root)), jax.jacrev(jax.jit(root))):
        np.testing.assert_allclose(derivative(B), expected, rtol=1e-10)


@slow
@pytest.mark.parametrize("linear_solver", ["dense", "matrix-free"])
def test_second_order_on_pytrees(linear_solver):
    def root(matrix, b):
        def f(x, b):
            v = jnp.append(x["u"], x["v"])
            return matrix @ v + jnp.sin(v) * b - b, jnp.sum(v * b)

        sol = solve(f, {"u": jnp.zeros(2), "v": 0.0}, b, has_aux=True, linear_solver=linear_solver)
        return sol.x, sol.aux

    check_grads(root, (jnp.asarray(MATRIX), jnp.asarray(B)), order=2)


@slow
def test_complex_roots():
    def root(c):
        return solve(lambda z: z**2 - c, 1 + 1j).x

    assert jax.grad(root, holomorphic=True)(3 + 4j) == pytest.approx(0.5 / (2 + 1j))
    check_grads(
        lambda c: solve(lambda z: z * abs(z) + 0.3 * z.conj() - c, 1j).x, (1 + 2j,), order=2
    )


def test_hessians_in_any_order_with_vmap():
    def root(a):
        return solve(lambda x: x**3 - a, 1.0).x

    a = jnp.array([1.0, 8.0])
    expected = -2 / 9 * a ** (-5 / 3)
    np.testing.assert_allclose(jax.vmap(jax.hessian(root))(a), expected)
    together = jax.jit(jax.hessian(lambda a: jax.vmap(root)(a).sum()))(a)
    np.testing.assert_allclose(together, np.diag(expected), atol=1e-14)


def test_other_arguments_pass_through():
    def root(a, count, power, x0):
        def f(x, a, count, power, key, name):
            return x**power + a * count + 0 * jax.random.normal(key)

        return solve(f, x0, (a, count, power, jax.random.key(0), "name")).x

    # The derivative by the power is NaN at a negative root, and must not leak in.
    by_a, by_start = jax.grad(root, (0, 3))(4.0, jnp.int32(2), 3.0, -1.0)
    assert (by_a, by_start) == pytest.approx((-2 / 12, 0))


@slow
def test_one_lane_fails():
    def roots(a):
        return jax.vmap(lambda a: jaxqn.solve(lambda x: x**2 - a, 1.0))(a)

    a = jnp.array([4.0, -1.0, 9.0])
    sol = roots(a)
    assert sol.success.tolist() == [True, False, True]
    np.testing.assert_allclose(sol.x[::2], [2, 3])
    np.testing.assert_allclose(jax.jacrev(lambda a: roots(a).x)(a), np.diag([1 / 4, np.nan, 1 / 6]))


@slow
@pytest.mark.parametrize("linear_solver", ["dense", "matrix-free"])
def test_a_masked_loss_has_a_finite_gradient(linear_solver):
    def loss(w, a):
        def f(x):
            return x**2 - jnp.sqrt(w * a) + 1, jnp.log(w * x)

        sol = quiet(solve, f, 1.0, has_aux=True, linear_solver=linear_solver)
        return jnp.where(sol.success, sol.x + 0 * sol.aux, 0)

    def total(w, a):
        return jax.vmap(jax.vmap(loss, (None, 0)), (None, 0))(w, a).sum()

    gradient = jax.jit(jax.grad(total))
    assert gradient(1.0, jnp.array([[-1.0, 0.0], [jnp.nan, 4.0]])) == pytest.approx(0.5)
    assert gradient(1.0, -jnp.ones((2, 2))) == 0
    assert jax.grad(loss)(1.0, -1.0) == 0
    each = jax.vmap(jax.grad(loss), (None, 0))(1.0, jnp.array([-1.0, 4.0]))
    np.testing.assert_allclose(each, [0, 0.5])


def test_a_singular_root_does_not_spoil_its_neighbour():
    roots = jax.vmap(lambda x0, a: solve(lambda x: x**2 - a, x0).x)
    gradient = jax.grad(lambda w: roots(jnp.array([0.0, 1.0]), w * jnp.array([0.0, 4.0]))[1])(1.0)
    assert gradient == pytest.approx(1)


@slow
def test_an_unconverged_inner_solve_gives_nan_or_falls_back():
    # Restarted GMRES makes no progress at all on a cyclic shift.
    def first(b, linear_solver):
        return jaxqn.solve(lambda x: jnp.roll(x, 1) - b, 0 * b, linear_solver=linear_solver).x[0]

    assert np.isnan(jax.grad(first)(jnp.zeros(200), "matrix-free")).all()
    np.testing.assert_array_equal(jax.grad(first)(jnp.zeros(200), "auto"), np.eye(200)[1])


@slow
def test_the_preconditioner_serves_the_gradient():
    def peak(load):
        return jaxqn.solve(bratu, jnp.zeros(5000), load, preconditioner=poisson).x.max()

    slope = (peak(1.001) - peak(0.999)) / 0.002
    assert jax.grad(peak)(1.0) == pytest.approx(float(slope), rel=1e-4)


def test_the_backward_pass_stores_nothing_per_step():
    def stored(max_steps):
        def root(b):
            return solve(lambda x: MATRIX @ x + x**3 - b, np.zeros(3), max_steps=max_steps).x

        return sum(leaf.size for leaf in jax.tree.leaves(jax.vjp(root, B)[1]))

    assert stored(50) == stored(5000) < 100


@slow
def test_a_root_on_a_bound_has_the_unconstrained_derivative():
    gradient = jax.grad(lambda a: jaxqn.solve(lambda x: 2 * x - a, 3.0, bounds=(1, 5)).x)(2.0)
    assert gradient == pytest.approx(0.5)


def test_a_blackbox_cannot_be_differentiated():
    with pytest.raises(TypeError, match="cannot be differentiated.*blackbox"):
        jax.grad(lambda a: solve(jaxqn.blackbox(np.subtract), 1.0, a).x)(2.0)


@slow
@pytest.mark.parametrize("linear_solver", ["dense", "matrix-free"])
def test_prices_that_walras_law_leaves_free_have_no_derivative(linear_solver):
    random = np.random.default_rng(0)
    shares, goods = random.dirichlet(np.ones(30), 5), random.uniform(0.5, 2, (5, 30))

    def price(gift, x0):
        def excess(p):
            owned = goods + gift * (np.arange(30) == 0)
            return (owned @ p) @ shares / p - owned.sum(axis=0)

        sol = jaxqn.solve(excess, x0, atol=1e-13, linear_solver=linear_solver)
        return sol.x[1], sol.success

    for mode in (jax.jacfwd, jax.jacrev):
        slopes, success = jax.vmap(mode(price, has_aux=True), (None, 0))(
            0.0, random.uniform(0.5, 2, (8, 30))
        )
        assert success.sum() > 5 and not np.isfinite(slopes[success]).any()
