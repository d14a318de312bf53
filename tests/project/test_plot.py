import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxqn
from jaxqn import plot


def solve(x0, trace=True):
    return jaxqn.solve(jnp.log, x0, strategy=jaxqn.LiFukushima(), atol=1e-9, trace=trace)


def test_convergence_draws_each_step_of_each_system():
    sol = solve(2.0)
    ax = plot.convergence({"one": sol, "two": jax.vmap(solve)(jnp.array([2.0, 3.0])).trace})
    evals, norms = ax.lines[0].get_data()
    assert (len(ax.lines), len(evals), evals[-1]) == (3, sol.num_steps + 1, sol.num_evals)
    assert norms[0] == pytest.approx(np.log(2))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["one", "two"]
    with pytest.raises(ValueError, match="trace=True"):
        plot.convergence(solve(2.0, trace=False))


def test_a_profile_worked_by_hand():
    ax = plot.performance_profile({"a": [1, 4, np.nan, np.inf], "b": [2, 1, 5, np.inf]})
    np.testing.assert_allclose(ax.lines[0].get_data(), [[1, 2, 4, 4.8], [0.25, 0.25, 0.5, 0.5]])
    np.testing.assert_allclose(ax.lines[1].get_ydata(), [0.5, 0.75, 0.75, 0.75])


@pytest.mark.parametrize("costs", [{}, {"a": [1], "b": [1, 2]}, {"a": [0]}])
def test_bad_costs(costs):
    with pytest.raises(ValueError, match="[Cc]ost"):
        plot.performance_profile(costs)
