"""Finding the equations and unknowns that are at fault in a model.

This is host code in NumPy and SciPy. `examination.py` finds the facts, and `report.py` words them.
"""
