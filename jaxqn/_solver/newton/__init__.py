"""Damped Newton methods: the strategy `Newton`, and the stages of `Auto` for sparse systems."""
