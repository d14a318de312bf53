"""Each kind of finding, on a small model with named parts, and sound systems that get none."""

import pickle
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from support import DTYPES, QUICK, RECORDER, bratu, cube, doubled_thrice, quiet, slow, tridiagonal

import jaxqn
import jaxqn.plot


def report(*args, **options):
    return " ".join(str(jaxqn.diagnose(*args, **options)).split())


def fields(found):
    return found.nonfinite, found.dependent, found.undetermined


def either(is_black_box, f):
    return jaxqn.blackbox(f) if is_black_box else f


both_ways = pytest.mark.parametrize("box", [False, True], ids=["autodiff", "differences"])


class Firm(NamedTuple):
    capital: jax.Array
    labour: float


def test_names_follow_the_users_trees_and_order():
    def f(x):
        firm = x["firm"]
        return {"z": firm.capital[0, 0] - 1, "pair": (2 * firm.capital[0, 0] - 2, x["b"] - 1)}

    x = {"firm": Firm(np.ones((1, 2)), 1.0), "b": 1.0, "a": {3: 1.0}}
    found = jaxqn.diagnose(f, x)
    assert fields(found) == ((), ("z", "pair[0]"), ("firm.capital[0, 1]", "firm.labour", "a[3]"))
    assert "3 equations for 5 unknowns" in str(found)
    assert found.pattern.toarray()[found.equations.index("pair[1]"), found.unknowns.index("b")]
    assert str(pickle.loads(pickle.dumps(found))) == repr(found)


@both_ways
def test_separate_faults_are_grouped_apart_and_the_likeliest_comes_first(box):
    def f(x):
        a, b, c = x[0] * x[1] - 1, x[2] + x[3] + x[0], x[4] - x[0]
        return {"a": a, "twice_a": 2 * a, "b": b - 3, "other_b": b - 4, "c": c, "d": x[1] - 1}

    text = report(either(box, f), np.array([1.1, 0.9, 1, 2, 3, 4]))
    parts = (
        "in no equation: [5].",
        "agree: (b, other_b).",
        "equations: (a, twice_a).",
        "([2], [3]).",
    )
    places = [text.index(part) for part in parts]
    assert places == sorted(places) and text.count("Remedy") == 4


def excess_demand(prices, tastes, goods):
    return tastes.T @ (goods @ prices) / prices - goods.sum(0)


@both_ways
@pytest.mark.parametrize("distance", [0, 0.1])
def test_markets_are_redundant_by_walras_law_also_away_from_the_root(box, distance):
    random = np.random.default_rng(0)
    data = random.dirichlet(np.ones(4), 3), random.uniform(1, 2, (3, 4))
    prices = np.linalg.svd(data[0].T @ data[1] - np.diag(data[1].sum(0)))[2][-1]
    found = jaxqn.diagnose(either(box, excess_demand), prices * (1 + distance * np.arange(4)), data)
    assert len(found.dependent) == len(found.undetermined) == 4
    assert "Redundant" in str(found) and "conflict" not in str(found)


def test_equations_that_depend_on_each_other_only_at_a_root():
    def f(x):
        g = x[0] ** 2 + x[1] - 2
        return jnp.array([g, g * jnp.exp(x[2]), x[2] - x[1]])

    assert jaxqn.diagnose(f, np.array([1 + 1e-9, 1, 1])).dependent == ("[0]", "[1]")


@slow
def test_a_stalled_solve_names_the_equations_that_cannot_both_hold():
    def f(x):
        return {"circle": x[0] ** 2 + x[1] ** 2 - 1, "line": x[0] + x[1] - 5, "rest": x[2] - x[0]}

    found = jaxqn.diagnose(f, quiet(jaxqn.solve, f, np.array([1.0, 0.5, 0.0])))
    assert found.dependent == ("circle", "line") and "in conflict" in str(found)


def test_nonfinite_equations_derivatives_and_unknowns():
    def f(x):
        return {"log": jnp.log(x["a"]), "root": jnp.sqrt(x["b"]) + x["c"], "fine": x["c"] - 1}

    found = jaxqn.diagnose(f, {"a": -1.0, "b": 0.0, "c": 1.0})
    assert fields(found) == (("log",), (), ())
    assert "Derivatives that are NaN or infinite: root by b." in str(found)
    assert report(f, {"a": 1.0, "b": 1.0, "c": np.nan}).startswith("1. x is NaN or infinite in: c.")


@both_ways
def test_an_unknown_that_is_only_flat_here_is_not_called_unused(box):
    text = report(either(box, lambda x: (x[0].clip(0) - 1, x[1] - 1)), np.array([-1.0, 2.0]))
    assert "have no effect here: [0]." in text and "in no equation" not in text


def test_a_bound_that_holds_an_unknown_and_is_never_crossed():
    box = RECORDER.use(lambda x: x - np.array([-1.0, 0.5, 3.0]))
    text = report(box, np.array([-5.0, 0.0, 1 - 1e-9]), bounds=(0, 1))
    assert "lower bound: [0]." in text and "upper bound: [2]." in text
    assert np.min(RECORDER.points) >= 0 and np.max(RECORDER.points) <= 1


@both_ways
@pytest.mark.parametrize("dtype", DTYPES)
def test_noise_and_jumps_are_told_apart_and_a_kink_is_neither(box, dtype):
    def f(x):
        xp = x.__array_namespace__()
        noise = 0.01 * xp.sign(xp.sin(1e12 * x[0]))
        jump, kink = xp.where(x[1] > 1, 0.5, -0.5), xp.maximum(x[2] - 1, 0)
        return {"noisy": x[0] + noise, "jumping": x[1] + jump, "kinked": x[2] + kink}

    found = jaxqn.diagnose(either(box, f), np.ones(3, dtype))
    text = " ".join(str(found).split())
    assert "jump here, in: jumping." in text and "of its terms, in: noisy." in text
    assert fields(found) == ((), (), ())


@both_ways
@pytest.mark.parametrize("form", [np.asarray, scipy.sparse.csr_array])
def test_wrong_entries_of_a_jacobian_in_any_units(box, form):
    units, x = 10.0 ** np.array([-9, 0, 9, 3]), np.linspace(-1, -0.5, 4)

    def f(x):
        return units[::-1] * tridiagonal(x / units)

    matrix = np.array(jax.jacfwd(f)(x * units))
    assert "Nothing" in report(either(box, f), x * units, jacobian=lambda _: form(matrix))
    matrix[3, 2] *= 1.001
    text = report(either(box, f), x * units, jacobian=lambda _: form(matrix))
    assert "F: [3] by [2] is -1.001e-18, but F gives -1e-18." in text


@both_ways
def test_a_pattern_that_lacks_an_entry(box):
    pattern, x = np.abs(np.subtract.outer(*2 * [np.arange(6)])) <= 1, -np.ones(6)
    assert "Nothing" in report(either(box, tridiagonal), x, sparsity=pattern)
    pattern[4, 5] = False
    assert "lacks entries in: [4]." in report(either(box, tridiagonal), x, sparsity=pattern)


def test_aux_complex_numbers_and_a_single_mode_of_autodiff():
    def f(x):
        return {"square": x["z"] ** 2 + 1, "again": 1j * x["z"] ** 2 + 1j}, x["w"]

    found = jaxqn.diagnose(f, {"z": 1j, "w": 2j}, has_aux=True)
    assert fields(found) == ((), ("square", "again"), ("w",))
    for g in (cube, doubled_thrice):
        assert fields(jaxqn.diagnose(lambda x, g=g: g(x[:2]), np.ones(3))) == ((), (), ("[2]",))


def test_long_lists_are_cut_in_the_report_and_whole_in_the_fields():
    found = jaxqn.diagnose(lambda x: x[:2] - 1, np.ones(500))
    assert len(found.undetermined) == 498 and "and 490 more" in str(found) and len(str(found)) < 400


SOUND = {
    "a long chain of ratios": (lambda x: x - 10 * x[np.r_[0, :199]] * (np.arange(200) > 0), 200),
    "a kernel with minute tails": (
        lambda x: (
            np.exp(-(np.subtract.outer(*2 * [np.arange(25.0)]) ** 2) / 8).astype(x.dtype) @ x + x
        ),
        25,
    ),
    "a fine mesh": (
        lambda x: 2 * x - x[np.r_[0, :149]] - x[np.r_[1:150, 149]] + x * (np.arange(150) == 0),
        150,
    ),
}


@both_ways
@pytest.mark.parametrize("dtype", DTYPES)
@pytest.mark.parametrize("name", SOUND)
def test_a_sound_model_gets_one_line(name, dtype, box):
    f, n = SOUND[name]
    for x in (np.zeros(n, dtype), np.ones(n, dtype)):
        text = str(jaxqn.diagnose(either(box, f), x))
        assert text.startswith("Nothing is wrong") and "\n" not in text


@slow
@both_ways
def test_the_standard_starts_of_the_classic_problems_are_sound(box):
    for name in jaxqn.problems.NAMES:
        problem = jaxqn.problems.get(name, 6 if name == "watson" else None)
        assert report(either(box, problem.f), problem.x0).startswith("Nothing is wrong"), name


def faulty_mesh(u):
    f = bratu(u["mesh"], 1.0)
    return {"mesh": f, "gauge": u["pair"].sum() - u["mesh"][7], "again": 3 * f[900] - f[40]}


@slow
@pytest.mark.parametrize("n", [2000, 30_000])
def test_large_sparse_systems(n):
    assert "Nothing" in report(bratu, np.zeros(n), 1.0)
    assert "Nothing" in report(jaxqn.blackbox(tridiagonal), -np.ones(n), sparsity=(1, 1))
    found = jaxqn.diagnose(faulty_mesh, {"mesh": np.full(n, 0.1), "pair": np.ones(2), "idle": 0.0})
    assert fields(found) == ((), ("mesh[40]", "mesh[900]", "again"), ("pair[0]", "pair[1]", "idle"))
    assert "Redundant" in str(found)


@slow
def test_a_fault_in_each_of_many_cells():
    def f(x):
        total = x["a"] + x["b"]
        return {"sum": total - 1, "same": total**2 - 1, "other": x["c"] - total}

    found = jaxqn.diagnose(f, {name: np.full(1000, 0.5) for name in "abc"})
    assert {name.split("[")[0] for name in found.dependent} == {"sum", "same"}
    assert len(found.dependent) == len(found.undetermined) == 2000


def test_bad_input_gets_a_clear_error():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda x: jaxqn.diagnose(tridiagonal, x))(np.ones(3))
    with pytest.raises(TypeError, match="outside jit"):
        jax.grad(lambda a: jaxqn.diagnose(lambda x: x - a, 1.0))(1.0)
    with pytest.raises(ValueError, match="is a batch"):
        jaxqn.diagnose(jnp.sin, jaxqn.solve_scalar(jnp.sin, np.zeros(2)))
    with pytest.raises(ValueError, match="as sparsity"):
        jaxqn.diagnose(jaxqn.blackbox(tridiagonal), np.ones(5000))
    with pytest.raises(ValueError, match=r"shape \(2, 3\)"):
        jaxqn.diagnose(lambda x: x[:2], np.ones(3), jacobian=np.eye(3))
    with pytest.raises(ValueError, match="no entries"):
        jaxqn.diagnose(lambda x: x[:0], np.ones(3))


def test_a_solve_names_what_is_not_finite_and_points_to_diagnose():
    def f(x):
        return {"supply": jnp.log(x[:2]), "demand": x[2]}

    with pytest.warns(jaxqn.ConvergenceWarning, match=r"infinite: supply\[1\]\. jaxqn.diagnose"):
        sol = jaxqn.solve(f, np.array([1.0, -1.0, 1.0]), **QUICK)
    assert jaxqn.diagnose(f, sol).nonfinite == ("supply[1]",)
    with pytest.raises(ValueError, match="not square.*jaxqn.diagnose"):
        jaxqn.solve(lambda x: x[:2], np.ones(3))


def test_the_picture_names_and_marks_the_faults():
    x = {"a": np.ones(200), "idle": 1.0}
    found = jaxqn.diagnose(lambda x: {"f": x["a"], "again": x["a"][77]}, x)
    ax = jaxqn.plot.diagnosis(found)
    rows, columns = (
        [segment[0][axis] for segment in lines.get_segments()]
        for lines, axis in zip(ax.collections, (1, 0), strict=True)
    )
    assert (rows, columns) == ([77, 200], [200])
    assert {"f[77]", "again"} <= {label.get_text() for label in ax.get_yticklabels()}
    assert "idle" in [label.get_text() for label in ax.get_xticklabels()]
    with pytest.raises(TypeError, match="jaxqn.diagnose"):
        jaxqn.plot.diagnosis(x)
