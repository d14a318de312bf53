"""The Newton steps with which `solve_scalar` begins."""

import jax
import jax.numpy as jnp
import numpy as np
from support import slow

import jaxqn
from jaxqn import Status

# Each F(x, a), its start as a multiple of a, and how it must end. Any root is at a.
KINDS = [
    (lambda x, a: x**3 - a**3, 1.2, Status.SUCCESS),
    (lambda x, a: jnp.arctan(x - a), 9.0, Status.SUCCESS),
    (lambda x, a: jnp.log(x / a), 30.0, Status.SUCCESS),
    (lambda x, a: (x - a) ** 3, 2.0, Status.SUCCESS),
    (lambda x, a: 1 / (x - a), 1 + 1e-12, None),
    (lambda x, a: x - a + jnp.where(x > a, 1e-4, -1e-4), 1 + 1e-12, Status.JUMP),
    (lambda x, a: (x - a) ** 2 + 1e-30, 1 + 1e-13, Status.NO_SIGN_CHANGE),
    (lambda x, a: jnp.sqrt(a - x), 2.0, Status.NONFINITE_START),
]


def mixed(x, kind, a):
    return jnp.select([kind == k for k in range(len(KINDS))], [f(x, a) for f, _, _ in KINDS])


def test_entries_that_are_not_proven_get_the_search_and_keep_their_budget():
    kind, a = np.arange(800) % len(KINDS), np.random.default_rng(0).uniform(1, 2, 800)
    x0, budget = a * np.array([start for _, start, _ in KINDS])[kind], np.full(800, 1000)
    budget[:8] = 3
    sol = jax.jit(lambda x0: jaxqn.solve_scalar(mixed, x0, (kind, a), max_evals=budget))(x0)
    status, x, count = map(np.asarray, (sol.status, sol.x, sol.num_evals))
    for k, (_, _, expected) in enumerate(KINDS):
        found = status[(kind == k) & (budget > 3)]
        assert np.all(found != Status.SUCCESS if expected is None else found == expected), k
    np.testing.assert_allclose(x[status == 0], a[status == 0], rtol=4e-12)
    assert np.all(count <= budget) and count[(kind == 0) & (budget > 3)].max() <= 7


@slow
def test_f_is_called_only_within_the_bounds():
    # The only root is beyond the bound, and one Newton step would reach it.
    root = np.linspace(0.5, 1.5, 300)
    sol = jax.jit(lambda r: jaxqn.solve_scalar(lambda x: x - r, 0 * r, bounds=(0, 1.0)))(root)
    np.testing.assert_array_equal(sol.success, root < 1)
    assert sol.x.max() <= 1


def test_a_step_out_of_the_domain_is_cut_in_an_array_as_alone():
    def colebrook(x, roughness):
        return 1 / jnp.sqrt(x) + 2 * jnp.log10(roughness / 3.7 + 2.51 / (1e8 * jnp.sqrt(x)))

    roughness = np.geomspace(1e-7, 3e-2, 200)
    batch = jaxqn.solve_scalar(colebrook, 0.02, roughness)
    alone = jaxqn.solve_scalar(colebrook, 0.02, roughness[0])
    assert batch.success.all() and np.mean(batch.num_evals <= 11) > 0.95
    assert alone.num_evals == batch.num_evals[0]
    np.testing.assert_allclose(alone.x, batch.x[0], rtol=1e-14)
