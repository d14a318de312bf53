"""The loops that evaluate F where the solver asks: compiled, batched, or in Python."""
