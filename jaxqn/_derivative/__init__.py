"""Derivatives of a root by the implicit function theorem."""
