"""Shared by the tests."""

import itertools
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn.benchmarks._overheads import compilations as compilations

METHODS = ["broyden", "gay-schnabel", "multipoint-secant", "interpolation"]
STRATEGIES = [jaxqn.Auto(), jaxqn.TrustRegion(), jaxqn.LiFukushima()]
COMBINATIONS = list(itertools.product(METHODS, STRATEGIES))
DTYPES = [np.float64, np.float32]
PAPER = {"strategy": jaxqn.LiFukushima(), "jacobian": "identity", "atol": 1e-10, "rtol": 1e-10}
# The quickest to compile, for tests of what lies outside the solver.
QUICK = {"strategy": jaxqn.LiFukushima(), "jacobian": "identity", "atol": 1e-6}

slow, slow_except = pytest.mark.slow, pytest.mark.slow_except
tridiagonal = jaxqn.problems.get("broyden_tridiagonal").f


def shifted_tridiagonal(x, offset):
    return tridiagonal(x) + offset


def freudenstein(v):
    x, y = v
    return v.__array_namespace__().stack(
        [x - y**3 + 5 * y**2 - 2 * y - 13, x + y**3 + y**2 - 14 * y - 29]
    )


def quiet(function, *args, **options):
    """Call a solver that may fail."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", jaxqn.ConvergenceWarning)
        return function(*args, **options)


class Recorder:
    """A NumPy function that keeps its calls. `use` swaps the function without a compilation."""

    def use(self, f):
        self.f, self.points, self.values = f, [], []
        return jaxqn.blackbox(self)

    def __call__(self, x, *args):
        with np.errstate(all="ignore"):
            value = self.f(x, *args)
        self.points.append(x.copy())
        self.values.append(value)
        return value


RECORDER = Recorder()


def states(f, x0, args=(), *, steps, **options):
    """Return the states from the start to step `steps`, stacked."""

    def advance(state, _):
        return jaxqn.step(f, state, args, **options), state

    return jax.lax.scan(advance, jaxqn.init(f, x0, args, **options), length=steps + 1)[1]


def bratu(u, load):
    padded = jnp.pad(u, 1)
    return 2 * u - padded[:-2] - padded[2:] - load * jnp.exp(u) / (u.size + 1) ** 2


def poisson(v):
    """Solve with the second-difference matrix, by summing twice."""
    sums = jnp.cumsum(v)
    return jnp.cumsum(jnp.sum(sums) / (v.size + 1) - (sums - v))


def doubled_thrice(x):
    return jax.lax.while_loop(lambda c: c[0] < 3, lambda c: (c[0] + 1, 2 * c[1]), (0, x))[1]


@jax.custom_vjp
def cube(x):
    return x**3


cube.defvjp(lambda x: (x**3, x), lambda x, weight: (3 * x**2 * weight,))
