"""Hints to the XLA compiler. They change the speed of a program, and never its meaning."""
