"""Derivatives of a root with respect to parameters, by the implicit function theorem."""
