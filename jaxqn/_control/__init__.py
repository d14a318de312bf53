"""Loops, branches and batches, with a condition for each lane."""
