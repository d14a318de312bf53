"""The loops that evaluate F for the solver: compiled, batched, and in Python."""
