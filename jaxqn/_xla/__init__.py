"""All hints to XLA. They change the speed of a program, and never its meaning."""
