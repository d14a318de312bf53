"""Pytrees, checks, caches and the types of `shard_map`. It knows no mathematics."""
