"""Sparse Jacobians: their patterns, colourings and factorisations.

Whatever depends on the pattern alone is worked out in NumPy, before a program is traced.
"""
