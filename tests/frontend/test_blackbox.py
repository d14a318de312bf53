import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import RECORDER, compilations, freudenstein, slow

import jaxqn


def test_it_gets_numpy_arrays_and_is_called_num_evals_times():
    def f(x):
        assert type(x) is np.ndarray
        value = freudenstein(x)
        x[:] = np.nan  # Its own copy.
        return list(value)

    box = RECORDER.use(f)
    for solve in (lambda x: jaxqn.solve(box, x), jax.jit(lambda x: jaxqn.solve(box, x))):
        RECORDER.use(f)
        sol = jax.block_until_ready(solve(jnp.array([0.5, -2.0])))
        assert len(RECORDER.points) == sol.num_evals and sol.num_jacobians > 0
        np.testing.assert_allclose(sol.x, [5, 4])


@slow
def test_vmap_pytrees_aux_and_other_arguments():
    def f(x, a, options):
        value = [x["z"] ** options["power"] - a, x["r"] - len(options["name"])]
        return value[::-1], {"big": a > 5, "count": 3}

    box = jaxqn.blackbox(f, aux={"big": False, "count": 0})
    x0, options = {"r": 1.0, "z": 1 + 1j}, {"power": 2, "name": "abc"}
    sol = jax.vmap(lambda a: jaxqn.solve(box, x0, (a, options), has_aux=True))(
        jnp.array([4.0, 9.0])
    )
    np.testing.assert_allclose(sol.x["z"], [2, 3], atol=1e-10)
    np.testing.assert_allclose(sol.x["r"], 3)
    assert sol.aux["big"].tolist() == [False, True] and sol.aux["count"].tolist() == [3, 3]


def test_an_exception_reaches_the_caller():
    def f(x):
        if x != 1:
            raise KeyError("the mesh is tangled")
        return x

    with pytest.raises(KeyError, match="tangled"):
        jaxqn.solve(RECORDER.use(f), [1.0])
    with pytest.raises(Exception, match="tangled"):
        jax.block_until_ready(jax.jit(lambda: jaxqn.solve(RECORDER.use(f), [1.0]).x)())
    assert jaxqn.solve(RECORDER.use(lambda x: x - 2), [1.0]).x == pytest.approx(2)


@pytest.mark.parametrize(
    "f, message", [(lambda x: [1, 2], "2 numbers.*1 are needed"), (lambda x: x + 1j, "complex")]
)
def test_a_wrong_result_is_explained(f, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jaxqn.solve(RECORDER.use(f), [1.0])


def test_a_second_solve_compiles_nothing_and_functions_are_not_confused():
    def f(x, a):
        return x - a

    jaxqn.solve(jaxqn.blackbox(f), 1.0, 2.0, atol=1e-9)
    with compilations() as compiled:
        assert jaxqn.solve(jaxqn.blackbox(f), 1.0, 3.0, atol=1e-9).x == pytest.approx(3)
    assert not compiled
    assert jaxqn.solve(jaxqn.blackbox(np.add), 1.0, 3.0, atol=1e-9).x == pytest.approx(-3)


def test_an_exception_reaches_the_caller_through_a_wrapper_and_vmap():
    box = RECORDER.use(lambda x: {}["the mesh is tangled"])
    options = {"strategy": jaxqn.LiFukushima(), "jacobian": "identity", "atol": 1e-9}
    with pytest.raises(KeyError, match="tangled"):
        jaxqn.solve(lambda x: 2 * box(x), [1.0], **options)
    with pytest.raises(KeyError, match="tangled"):
        jax.vmap(lambda x: jaxqn.solve(box, x, **options))(jnp.ones((2, 1)))


def test_a_jacobian_in_numpy():
    matrix = np.array([[2.0, 1.0], [-4.0, 3.0]])
    box, jacobian = jaxqn.blackbox(lambda x: matrix @ x - 1), jaxqn.blackbox(lambda x: matrix)

    def solve(x0):
        return jaxqn.solve(box, x0, jacobian=jacobian, strategy=jaxqn.LiFukushima(), atol=1e-9)

    for sol in (solve(np.ones(2)), jax.jit(solve)(np.ones(2))):
        assert (sol.success, sol.num_evals, sol.num_jacobians) == (True, 2, 1)
