"""The command line of the benchmarks."""

import argparse
import importlib
from collections.abc import Sequence
from pathlib import Path

import jax

from jaxqn.benchmarks._sparse_systems import SYSTEMS
from jaxqn.benchmarks._workloads import WORKLOADS


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="python -m jaxqn.benchmarks")
    commands = parser.add_subparsers(dest="command", required=True)
    robustness = commands.add_parser("robustness", help="runs solved and evaluations, beside SciPy")
    robustness.add_argument("--seeds", type=int, default=5, help="moved suites, and draws of a map")
    robustness.add_argument("--methods", action="store_true", help="add jaxqn's other settings")
    robustness.add_argument("--starts", type=int, default=1000, help="near roots, of each size")
    robustness.add_argument("--solves", type=int, default=10**6, help="verdicts to judge")
    tables = [
        "classics",
        "newton",
        "near-root",
        "verdicts",
        "singular",
        "functions",
        "brackets",
        "iterations",
        "fits",
        "curves",
        "expensive",
    ]
    robustness.add_argument(
        "--only", nargs="+", choices=tables, default=tables, help="parts to run"
    )
    speed = commands.add_parser("speed", help="time and memory, beside other solvers")
    parts = [*WORKLOADS, "scaling", "newton", "stepper", "sweep", "methods", "cores"]
    parts += ["fits", "growth", "networks", "overheads"]
    speed.add_argument("--only", nargs="+", choices=parts, help="parts to run")
    sparse = commands.add_parser("sparse", help="large sparse systems, beside Newton with SuperLU")
    sparse.add_argument("--only", nargs="+", choices=list(SYSTEMS), help="systems to run")
    sparse.add_argument("--scaling", action="store_true", help="time and memory at ten times n")
    paper = commands.add_parser("paper", help="the experiment of Burdakov and Kamandi")
    paper.add_argument("--output", type=Path, default=Path(), help="the folder for the figures")
    device = commands.add_parser("device", help="answers and times on the default device")
    device.add_argument("--minutes", type=float, default=8, help="the time that it may take")
    halves = ["checks", "times"]
    device.add_argument("--only", nargs="+", choices=halves, default=halves, help="parts to run")
    commands.add_parser("continuation", help="evaluations saved by warm starts")
    return parser


def main(argv: Sequence[str] | None = None) -> None:
    options = vars(_parser().parse_args(argv))
    try:
        module = importlib.import_module(f"jaxqn.benchmarks._{options.pop('command')}")
    except ImportError as error:
        raise SystemExit(f'{error}. From a clone, run: pip install ".[benchmarks]"') from error
    with jax.enable_x64(True):
        module.main(**options)


if __name__ == "__main__":
    main()
