"""The benchmarks count correctly, and the targets that are counts hold."""

import numpy as np
import pytest
from support import slow

import jaxqn
from jaxqn import problems
from jaxqn.benchmarks import (
    _contenders,
    _continuation,
    _device,
    _paper,
    _robustness,
    _timing,
    _workloads,
)
from jaxqn.benchmarks.__main__ import main


@slow
@pytest.mark.optimised
@pytest.mark.filterwarnings("ignore")
def test_the_default_beats_hybr():
    counter, minpack = _robustness.Counter(), problems.minpack55()
    for suite, least_solved, most_cost in [
        (minpack, 53, 0.85),
        (problems.paper22(), 22, 0.70),
        (_robustness.moved(minpack, 0), 50, 0.85),
    ]:
        ours = np.array([counter.cost({}, p) for p in suite])
        hybr = np.array([_robustness.scipy_cost("hybr", p) for p in suite])
        solved, _, ratio = _robustness.summary(ours, hybr).split()
        assert int(solved) >= least_solved and float(ratio) <= most_cost


def test_scipy_is_charged_once_for_the_start():
    assert _robustness.scipy_cost("hybr", problems.get("discrete_boundary_value")) == 14


@slow
def test_warm_starts_halve_the_evaluations():
    cold, warm = (_continuation.follow(_continuation.bratu, warm) for warm in (False, True))
    assert cold[0] == warm[0] == 100 and warm[1] <= cold[1] / 2


@slow
def test_the_paper_command_prints_tables_and_draws_profiles(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(problems, "paper22", lambda: [problems.get("rosenbrock")])
    main(["paper", "--output", str(tmp_path)])
    assert capsys.readouterr().out.count(" / 35") == 3 == len(_paper.METHODS) - 1
    assert len(list(tmp_path.glob("profile-*.png"))) == 2


@pytest.mark.parametrize("name, size", [("dense", 20), ("expensive", 4), ("large", 15)])
def test_workloads_have_roots(name, size):
    work = _workloads.WORKLOADS[name](size)
    options = {"atol": 1e-9, "preconditioner": work.preconditioner}
    assert jaxqn.solve(work.f, work.x0, (work.own, work.shared), **options).num_evals < 25


def test_the_device_command_survives_a_failing_row_and_keeps_to_its_time(capsys, monkeypatch):
    checks = {
        "raises": lambda _: 1 / 0,
        "fails": lambda a: (False, a),
        "sound": lambda a: (True, a),
    }
    monkeypatch.setattr(_device, "CHECKS", checks)
    with pytest.raises(SystemExit, match="4 of 6 rows"):
        main(["device", "--only", "checks"])
    assert capsys.readouterr().out.count("ok: differs by 0") == 2
    main(["device", "--minutes", "0"])
    assert capsys.readouterr().out.count("skipped") == 12


def test_the_poisson_solve_is_the_same_for_jax_and_scipy():
    work, v = _workloads.large(7), np.random.default_rng(0).normal(size=(7, 7))
    np.testing.assert_allclose(work.preconditioner(work.x0 + v), work.preconditioner(v), atol=1e-13)


def test_a_solver_is_credited_only_with_what_it_solves():
    work = _workloads.ragged(100)
    assert _timing.enter(work, _contenders.optimistix(work, "Newton")).solved == 0.99
