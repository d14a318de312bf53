"""Acceleration of a fixed-point iteration x ← g(x)."""
