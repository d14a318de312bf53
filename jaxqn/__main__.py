"""A short demonstration: `python -m jaxqn`."""

import jax
import jax.numpy as jnp
import numpy as np

import jaxqn
from jaxqn import problems

METHODS = ("broyden", "gay-schnabel", "multipoint-secant", "interpolation")


def main() -> None:
    problem = problems.get("broyden_banded", 20)
    print(f"Broyden's banded system, n = {problem.n}\n")
    print(f"{'method':<19}{'status':<9}{'steps':>6}{'evals':>7}{'|F|':>10}")
    for method in METHODS:
        sol = jaxqn.solve(problem.f, problem.x0, method=method, atol=1e-10)
        status, norm = jaxqn.Status(int(sol.status)).name, np.linalg.norm(sol.residual)
        print(f"{method:<19}{status:<9}{sol.num_steps:>6}{sol.num_evals:>7}{norm:>10.1e}")

    equation = problems.get("chandrasekhar", 16)
    albedos = jnp.linspace(0.01, 0.99, 1000)
    batch = jax.vmap(lambda c: jaxqn.solve(equation.f, equation.x0, c, atol=1e-10))(albedos)
    print(f"\nChandrasekhar's H-equation, n = {equation.n}, vmapped over the albedo\n")
    print(batch)


if __name__ == "__main__":
    with jax.enable_x64(True):
        main()
