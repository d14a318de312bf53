"""Test systems: the 14 square ones of Moré, Garbow and Hillstrom, and the H-equation."""

from jaxqn.problems._catalogue import NAMES, Problem, get, minpack55, paper22

__all__ = ["NAMES", "Problem", "get", "minpack55", "paper22"]
