"""The stages, joined by a strategy into one pure function of a state and a value of F."""
