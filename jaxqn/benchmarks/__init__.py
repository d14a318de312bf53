"""Measurements of jaxqn. Run `python -m jaxqn.benchmarks --help`."""
