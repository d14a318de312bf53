"""Bad input is refused at trace time, with its cause."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn


def square(x):
    return x**2 - 2


BAD_OPTIONS = [
    ({"method": "newton"}, "Unknown method 'newton'.*broyden"),
    ({"method": jaxqn.Broyden}, "instance"),
    ({"strategy": "auto"}, "strategy must be"),
    ({"jacobian": "exact"}, "Unknown jacobian"),
    ({"jacobian": np.eye(3)}, r"shape \(2, 2\).*\(3, 3\)"),
    ({"jacobian": 1j * np.eye(2)}, "real unless"),
    ({"jacobian": lambda x: x}, r"shape \(2, 2\)"),
    ({"atol": -1.0}, "atol must be zero or more"),
    ({"atol": np.nan}, "atol must be zero or more"),
    ({"atol": np.ones(3)}, r"atol of shape \(3,\)"),
    ({"atol": [1.0, -1.0]}, "atol must be zero or more"),
    ({"trace": "all"}, "Unknown trace"),
    ({"rtol": "tight"}, "rtol must be a real number"),
    ({"max_steps": 1.5}, "max_steps must be a whole number"),
    ({"max_evals": 0}, "max_evals must be a whole number"),
    ({"has_aux": True}, "pair"),
    ({"bounds": 0}, "pair"),
    ({"bounds": (1, 0)}, "lower <= upper"),
    ({"bounds": (np.nan, 0)}, "NaN"),
    ({"bounds": (np.zeros(3), 1)}, r"shape \(3,\)"),
    ({"warm_start": np.ones(2)}, "warm_start must be a Solution"),
    ({"preconditioner": np.eye(2)}, "preconditioner must be a function"),
    ({"preconditioner": jnp.sum}, "1 entries for 2"),
    ({"preconditioner": jnp.negative, "jacobian": "autodiff"}, "dense Jacobian"),
    ({"limited_memory": 0}, "limited_memory must be positive"),
    ({"linear_solver": "lu"}, "Unknown linear_solver"),
    ({"method": jaxqn.GaySchnabel(np.array([0.1, 0.2]))}, "scalars"),
]


@pytest.mark.parametrize("options, message", BAD_OPTIONS, ids=lambda v: v if type(v) is str else "")
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        jax.eval_shape(lambda x: jaxqn.solve(square, x, **options), jnp.ones(2))


BAD_CALLS = {
    "empty": lambda: jaxqn.solve(square, []),
    "x0 is empty": lambda: jaxqn.solve(square, jnp.ones((0, 3))),
    "x0 must hold numbers": lambda: jaxqn.solve(square, "one"),
    "float32 or float64": lambda: jaxqn.solve(square, jnp.ones(2, jnp.bfloat16)),
    "f must be a function": lambda: jaxqn.solve(1.0, square),
    "wrap it in jaxqn.blackbox": lambda: jaxqn.solve(lambda x: np.sin(x), 1.0),
    "0 equation": lambda: jaxqn.solve(lambda x: None, 1.0),
    "^(?!.*has_aux).*depends on the others, or use least squares": lambda: jaxqn.solve(
        lambda x: [x[1] - x[0], x[2] - x[1], x[0] - x[2], x.sum() - 1], jnp.ones(3)
    ),
    "pass has_aux=True": lambda: jaxqn.solve(lambda x: (x, 2 * x), 1.0),
    "complex x0": lambda: jaxqn.solve(lambda x: x - 1j, 1.0),
    "real unknowns": lambda: jaxqn.solve(square, 1j, bounds=(0, 1)),
    "bounds names 'b'": lambda: jaxqn.solve(lambda x: x, {"a": 1.0}, bounds=({"b": 0}, 1)),
    "JAX can differentiate": lambda: jaxqn.solve(jaxqn.blackbox(square), 1.0, jacobian="autodiff"),
    "sigma must be in the open interval": lambda: jaxqn.Interpolation(sigma=1.0),
    "sigma must be in": lambda: jaxqn.GaySchnabel(sigma=0),
    "memory must be positive": lambda: jaxqn.MultipointSecant(memory=0),
    "memory fixes a shape": lambda: jaxqn.MultipointSecant(memory=2.0),
    "beta": lambda: jaxqn.LiFukushima(beta=1),
    "sigma1": lambda: jaxqn.LiFukushima(sigma1=0),
    "eta must be a function": lambda: jaxqn.LiFukushima(eta=0.1),
    "initial_radius": lambda: jaxqn.TrustRegion(initial_radius=-1),
    "Did you mean 'atol'": lambda: jaxqn.fixed_point(jnp.cos, 1.0, atoll=1e-3),
    "g returns 1 real": lambda: jaxqn.fixed_point(jnp.sum, jnp.ones(2)),
    "State that init returns": lambda: jaxqn.step(square, 1.0),
    "refused.*limited memory": lambda: jaxqn.solve(square, jnp.ones(10_001), jacobian="autodiff"),
    "matrix-free": lambda: jaxqn.solve(square, jnp.ones(10_001), linear_solver="dense"),
    r"sizes \[2, 3\]": lambda: jaxqn.solve_batch(jnp.subtract, jnp.ones(2), jnp.ones(3)),
    "Give None": lambda: jaxqn.solve_batch(jnp.subtract, jnp.ones(2), 1.0),
    "in_axes must be a pair": lambda: jaxqn.solve_batch(square, jnp.ones(2), in_axes=(0,)),
    "chunk_size": lambda: jaxqn.solve_batch(square, jnp.ones(2), chunk_size=0),
    "mesh must be": lambda: jaxqn.solve_batch(square, jnp.ones(2), mesh=jax.devices()),
}


@pytest.mark.parametrize("message", BAD_CALLS)
def test_bad_calls(message):
    with pytest.raises((TypeError, ValueError), match=message):
        BAD_CALLS[message]()
