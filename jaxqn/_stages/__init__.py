"""The stages of a solve. Each owns a typed state, and asks for values of F without calling it."""
