"""Sparse Jacobians: patterns, colourings and factorisations. It knows nothing of root finding.

Whatever depends on the pattern alone is worked out in NumPy, before a program is traced.
"""
