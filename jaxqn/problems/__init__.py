"""Test systems: the square ones and the fits of Moré, Garbow and Hillstrom, and the H-equation."""

from jaxqn.problems._catalogue import NAMES, Problem, get, minpack55, paper22
from jaxqn.problems._fit_catalogue import least_squares53

__all__ = ["NAMES", "Problem", "get", "least_squares53", "minpack55", "paper22"]
