"""Evaluation of the true Jacobian, by the driver or by finite differences."""
