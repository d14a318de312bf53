"""Turns the user's call into a problem on flat real vectors, and a plan for solving it."""
