"""Damped Newton methods for systems with a sparse Jacobian."""
