"""The user's functions, with their arguments, as functions of one real vector."""
